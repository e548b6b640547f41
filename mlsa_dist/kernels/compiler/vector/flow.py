"""The way through a function's branches and loops, for all lanes at once.

Blocks are emitted one after another, each under the path of the lanes that reach it, and behind a
test that skips it if there are none. A loop runs until no lane is left in it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

from llvmlite import ir

from mlsa_dist.kernels.compiler.emitter import Cell, Path, Term, both, is_uniform, mask_of
from mlsa_dist.kernels.compiler.vector import slots
from mlsa_dist.kernels.compiler.vector.bytecode import Bytecode
from mlsa_dist.kernels.compiler.vector.context import (
    Context,
    NoReturnFromHere,
    OpenLoop,
    Unsupported,
)
from mlsa_dist.kernels.compiler.vector.merging import (
    Edge,
    Variables,
    merged,
    note_copies,
    store_all,
)
from mlsa_dist.kernels.compiler.vector.numbers import Number
from mlsa_dist.kernels.compiler.vector.sequences import MOST_TURNS, is_known, leaves
from mlsa_dist.kernels.compiler.vector.slots import UNSET, Same, Slot
from mlsa_dist.kernels.ir import Mask, Whole

RETURN = -1
"""The label that returning lanes go to."""
_CHEAP = 16
"""Up to so many instructions are run whether or not a lane needs them, since a test costs more."""
_LONGEST_LOOP = 2**44
"""A bound on a loop's counter: so many turns would take hours for one sample."""
_DIVERGES = " diverges"

Exits = list[tuple[int, Edge]]


def _is_cheap_and_harmless(block: Any) -> bool:
    def harmless(instruction: Any) -> bool:
        if isinstance(instruction, ir.CallInstr):
            return instruction.callee.name.startswith(("llvm.fabs", "llvm.floor", "llvm.copysign"))
        return instruction.opname not in ("load", "store", "sdiv")

    return len(block.instructions) <= _CHEAP and all(map(harmless, block.instructions))


class Flow(ABC):
    """The control flow of one call of a function."""

    def __init__(self, emit: Context, code: Bytecode) -> None:
        self.emit, self.code = emit, code
        self.position: tuple[Any, int, int] = (code, code.entry, 0)
        self.counters: dict[int, int | Number] = {}
        """The turn of each loop that is running, by its first block."""

    @abstractmethod
    def statements(self, label: int, edge: Edge) -> Exits:
        """Emit a block, and say where its lanes go."""

    @abstractmethod
    def needed_at(self, label: int) -> set[str]: ...

    def region(self, top: int | None, start: Edge, leave: Callable[[int, Edge], bool]) -> None:
        """Emit the blocks of a loop's body or of the whole function.

        `leave` is given the edges that go elsewhere, and tells whether it made the code jump away.
        """
        emit, labels = self.emit, self.code.order[top]
        waiting = {labels[0]: [start]}
        for label in labels:
            if label not in waiting:
                continue
            self.position = self.code, label, -1
            edge = merged(emit, waiting.pop(label), self.needed_at(label))
            inner = label != top and label in self.code.bodies
            exits = self._guarded(start.path, label, edge, self._loop if inner else self.statements)
            staying = [(to, out) for to, out in exits if to in labels and to != top]
            jumps = [leave(to, out) for to, out in exits if to not in labels or to == top]
            if jumps == [True] and len(staying) == 1 and not inner:
                staying = [(staying[0][0], staying[0][1]._replace(path=edge.path))]
            for to, out in staying:
                waiting.setdefault(to, []).append(out)
        assert not waiting, "some lanes were left behind"

    def edges_out_of(self, top: int | None, start: Edge) -> Exits:
        """Emit a region that runs once."""
        found: Exits = []

        def keep(to: int, edge: Edge) -> bool:
            found.append((to, edge))
            return False

        self.region(top, start, keep)
        return found

    def _guarded(
        self, reached: Path, label: int, edge: Edge, emit_block: Callable[[int, Edge], Exits]
    ) -> Exits:
        """A block behind a test that some lane reaches it. Some lane is on the path `reached`."""
        emit, rest = self.emit, edge.path[len(reached) :]
        emit.path, before, exits = edge.path, emit.builder.block, []
        with emit.when(mask_of(rest if is_uniform(rest) else edge.path)):
            first = emit.builder.block
            with suppress(NoReturnFromHere):
                exits = emit_block(label, edge)
            cheap = rest and emit.builder.block is first and _is_cheap_and_harmless(first)
        if cheap:
            before.terminator.operands = [emit.mask(True).raw, *before.terminator.operands[1:]]
        return exits

    def _loop(self, top: int, entry: Edge) -> Exits:
        emit = self.emit
        site, name = emit.site, self.code.iterators.get(top)
        items: Any = entry.variables[name] if name else None
        if site in emit.facts.unrolled:
            return self._unrolled(top, entry, items.length)
        if site not in emit.facts.peeled:
            return self._rolled(site, items, 0, top, entry)
        exits, edge = self._turn(0, entry.path, top, entry)
        rest = partial(self._rolled, site, items, 1)
        return exits + (self._guarded(entry.path, top, edge, rest) if edge else [])

    def _rolled(self, site: Hashable, items: Any, first: int, top: int, entry: Edge) -> Exits:
        emit = self.emit
        forms = emit.facts.forms.setdefault((site, emit.turns, first), {})
        known = {id(leaf) for leaf in leaves(entry.variables)}
        while True:
            take_back = emit.checkpoint()
            emit.go_to(before := emit.block())
            emit.go_to(emit.block())
            loop = OpenLoop(site, 0, before, known, items, first)
            if (exits := _Loop(self, top, entry, loop, forms).emitted()) is not None:
                return exits
            take_back()

    def _unrolled(self, top: int, entry: Edge, length: int | Number) -> Exits:
        if isinstance(length, Number) or length > MOST_TURNS:
            raise Unsupported(f"needs the items of a loop of over {MOST_TURNS} turns as constants")
        exits: Exits = []
        edge: Edge | None = entry
        for turn in range(length + 1):
            if edge is not None:
                found, edge = self._turn(turn, entry.path, top, edge)
                exits += found
        return exits

    def _turn(self, turn: int, reached: Path, top: int, edge: Edge) -> tuple[Exits, Edge | None]:
        """Write out one turn. Gives the edges out of the loop, and the one to the next turn."""
        emit, turns = self.emit, self.emit.turns
        self.counters[top], emit.turns = turn, (*turns, turn)
        found = self._guarded(reached, top, edge, self.edges_out_of)
        again = [out for to, out in found if to == top]
        following = merged(emit, again, self.needed_at(top)) if again else None
        emit.turns = turns
        return [(to, out) for to, out in found if to != top], following


class _Loop:
    """One attempt at a loop, on the assumption that `forms` hold all that it changes.

    A loop *diverges* if lanes can leave it at different turns. It then keeps a mask of those that
    are left, and saves the variables of those that go.
    """

    def __init__(
        self, flow: Flow, top: int, entry: Edge, loop: OpenLoop, forms: dict[str, Any]
    ) -> None:
        self.flow, self.emit, self.top, self.entry = flow, flow.emit, top, entry
        self.loop, self.forms = loop, forms
        self.diverges, self.holds = _DIVERGES in forms, True
        self.after = self.emit.block()
        self.again: list[Edge] = []
        self.exits: list[tuple[int, Cell, Callable[[], Variables]]] = []

    def emitted(self) -> Exits | None:
        """The edges out of the loop, or None if the assumption was wrong and has been mended."""
        emit, entry, forms = self.emit, self.entry, self.forms
        for name in forms.keys() - {_DIVERGES}:
            forms[name] = slots.widened(emit, forms[name], entry.variables.get(name, UNSET))
        held = {name: Slot(emit, form) for name, form in forms.items() if name != _DIVERGES}
        store_all(emit, held, entry.variables)
        counter, left = Cell(emit, Whole), Cell(emit, Mask, varying=True)
        counter.set(emit.whole(self.loop.first))
        left.set(emit.mask(mask_of(entry.path)))
        emit.go_to(first := emit.block())
        self.loop.start, turn = next(emit.clock), counter.get()
        self.flow.counters[self.top] = self._counter(turn)
        self.inside = (*entry.path, Term(left.get(), Fraction(1))) if self.diverges else entry.path
        variables = entry.variables | {name: slot.load() for name, slot in held.items()}
        emit.loops.append(self.loop)
        self.flow.region(self.top, Edge(self.inside, variables), self._leave)
        if self.again and self.holds:
            self.flow.position = self.flow.code, self.top, -2
            path, variables = merged(emit, self.again, self.flow.needed_at(self.top))
            self._widen(variables)
        if self.again and self.holds:
            emit.path = path
            store_all(emit, held, variables)
            counter.set(turn + 1)
            going = mask_of(path[len(entry.path) :])
            if emit.excused is not None:
                going = both(both(going, mask_of(entry.path)), ~emit.excused.get())
            if self.diverges:
                left.set(emit.mask(going))
            emit.leave_if(emit.mask(going).any(), first)
        emit.loops.pop()
        emit.go_to(self.after)
        emit.path = entry.path
        if not self.holds:
            return None
        share, several = Fraction(1, max(len(self.exits), 1)), len(self.exits) > 1
        return [
            (to, Edge((*entry.path, Term(gone.get(), share)) if several else entry.path, saved()))
            for to, gone, saved in self.exits
        ]

    def _counter(self, turn: Whole) -> Number:
        if (items := self.loop.items) is None:
            return Number(turn, most=_LONGEST_LOOP)
        length = items.length
        if not isinstance(length, Number):
            sources = frozenset([self.loop.site]) if length <= MOST_TURNS else None
            return Number(turn, most=length, sources=sources)
        sources = None if length.sources is None else length.sources | {self.loop.site}
        return Number(turn, most=min(length.most, _LONGEST_LOOP), sources=sources)

    def _widen(self, variables: Variables) -> None:
        for name, value in variables.items():
            form = self.forms.get(name) or Same(self.entry.variables.get(name, UNSET))
            try:
                wider = slots.widened(self.emit, form, value, looping=True)
            except Unsupported:
                self._peel()
                raise
            if wider is not form:
                self.forms[name], self.holds = wider, False

    def _peel(self) -> None:
        """A total may start as 0 and become an array, if the first turn is certain to be taken.
        If that was tried, a short loop is written out in full."""
        if isinstance(length := getattr(self.loop.items, "length", 0), Number):
            with suppress(Unsupported):
                self.emit.make_known(length.sources, "")
        self.emit.learn(self.emit.facts.peeled, self.loop.site)
        if self.loop.items and isinstance(length, int) and length <= MOST_TURNS:
            self.emit.learn(self.emit.facts.unrolled, self.loop.site)

    def _leave(self, to: int, edge: Edge) -> bool:
        if to == self.top:
            self.again.append(edge)
            return False
        emit, together = self.emit, is_uniform(edge.path[len(self.inside) :])
        if not (together or self.diverges):
            self.forms[_DIVERGES], self.holds = True, False
        if not self.holds:
            return False
        gone = Cell(emit, Mask, self.diverges)
        with emit.builder.goto_block(self.loop.before):
            gone.set(emit.mask(False))
        leaving = emit.mask(mask_of(edge.path[len(self.entry.path) :]))
        gone.set(gone.get() | leaving)
        variables = {k: v for k, v in edge.variables.items() if k in self.flow.needed_at(to)}
        if together:
            self.exits.append((to, gone, lambda: variables))
            emit.leave_if(emit.mask(mask_of(edge.path[len(self.inside) :])), self.after)
            return True
        saved, emit.path = {}, self.entry.path
        for name, value in variables.items():
            saved[name] = Slot(emit, slots.for_each_lane(self._form_on_leaving(value)))
            note_copies(emit, saved[name], value, variables)
            saved[name].store(value, leaving)
        self.exits.append((to, gone, lambda: {name: slot.load() for name, slot in saved.items()}))
        return False

    def _form_on_leaving(self, value: Any) -> slots.Form:
        """What later turns cannot overwrite need not be saved."""
        if id(value) in self.loop.known or is_known(value) or isinstance(value, slots.Unset):
            return Same(value)
        if isinstance(value, tuple):
            return slots.TupleForm(type(value), tuple(map(self._form_on_leaving, value)))
        if isinstance(form := slots.open_form(self.emit, value), Same):
            raise Unsupported("takes an iterator or a function out of the loop that made it")
        return form
