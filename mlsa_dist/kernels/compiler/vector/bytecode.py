"""A function's blocks, loops and live variables, from numba's reading of its bytecode.

Bytecode exists for every function, with or without a source file, and cannot be out of date.
"""

from __future__ import annotations

import dis
import re
import warnings
from collections import Counter
from graphlib import TopologicalSorter
from types import FunctionType
from typing import Any

from numba.core import analysis, bytecode, interpreter, ir, postproc

from mlsa_dist.kernels.compiler.vector.context import Unsupported

RAISES = (ir.Raise, ir.StaticRaise)


def _read_by(statement: Any) -> list[str]:
    if not isinstance(statement, ir.Assign):
        return [variable.name for variable in statement.list_vars()]
    if isinstance(value := statement.value, ir.Var):
        return [value.name]
    return [variable.name for variable in value.list_vars()] if isinstance(value, ir.Inst) else []


def live_variables(blocks: dict[int, Any]) -> dict[int, set[str]]:
    """For each block, the variables that may be read after its start before they are assigned."""
    usage = analysis.compute_use_defs(blocks)
    live, growing = {label: set(usage.usemap[label]) for label in blocks}, True
    while growing:
        growing = False
        for label in sorted(blocks, reverse=True):
            later = set().union(*(live[to] for to in blocks[label].terminator.get_targets()))
            if more := later - usage.defmap[label] - live[label]:
                live[label] |= more
                growing = True
    return live


class _Verbatim(interpreter.Interpreter):
    def _remove_unused_temporaries(self) -> None:
        """numba's own version drops the value of `(x := ...)` although it is read later."""


def _instructions(identity: Any) -> Any:
    """From Python 3.12 on, a comprehension has a handler, which begins with SWAP and only restores
    variables. numba recognises some of those, and would take the others for a `try`."""
    found = bytecode.ByteCode(func_id=identity)
    entries = found.exception_entries
    found.exception_entries = tuple(e for e in entries if found[e.target].opname != "SWAP")
    return found


def _drop_idle_copies(blocks: dict[int, Any], cells: set[str]) -> None:
    """Remove the copies to and from the stack that feed nothing but each other.

    A comprehension saves and restores its variables even if they have no value, and such a copy
    would count as reading one.
    """
    live: dict[int, set[str]] = {label: set() for label in blocks}
    kept, growing = {}, True
    while growing:
        growing = False
        for label, block in blocks.items():
            needed, body = cells.union(*(live[to] for to in block.terminator.get_targets())), []
            for statement in reversed(block.body):
                if isinstance(statement, ir.Assign):
                    name, value = statement.target.name, statement.value
                    is_copy = isinstance(value, ir.Var) and "$" in (name[0], value.name[0])
                    if is_copy and name not in needed:
                        continue
                    needed -= {name} - cells
                needed.update(_read_by(statement))
                body.append(statement)
            growing |= needed != live[label]
            live[label], kept[label] = needed, body[::-1]
    for label, body in kept.items():
        blocks[label].body = body


def _read(function: FunctionType) -> dict[int, Any]:
    identity = bytecode.FunctionIdentity.from_function(function)
    for reader in (interpreter.Interpreter, _Verbatim):
        read = reader(identity).interpret(_instructions(identity))
        postproc.PostProcessor(read).run(emit_dels=False)
        if not any(name[0] == "$" for name in live_variables(read.blocks)[min(read.blocks)]):
            break
    if any(step.opname == "LOAD_FAST_AND_CLEAR" for step in dis.get_instructions(function)):
        _drop_idle_copies(read.blocks, set(function.__code__.co_cellvars))
    return read.blocks


def _check_instructions(function: FunctionType) -> None:
    code = function.__code__
    steps = list(dis.get_instructions(code))
    # Each `with` has one handler of its own. Any other belongs to a `try`.
    counts = Counter(step.opname for step in steps)
    if counts["PUSH_EXC_INFO"] > counts["WITH_EXCEPT_START"]:
        raise Unsupported("has a `try`")
    for step in steps:
        if step.opname == "STORE_GLOBAL" or (
            step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        ):
            raise Unsupported("assigns to a global or nonlocal variable")


class Bytecode:
    def __init__(self, function: FunctionType) -> None:
        _check_instructions(function)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.blocks: dict[int, Any] = _read(function)
        except Exception as error:  # numba raises many kinds, not all of them its own
            first = re.split(r"\n|\.? Raised from", str(error).strip())[0] or type(error).__name__
            raise Unsupported(f"has syntax that cannot be compiled: {first}") from None
        graph = analysis.compute_cfg_from_blocks(self.blocks)
        self.entry = graph.entry_point()
        self.bodies: dict[int, set[int]] = {
            top: set(loop.body) for top, loop in graph.loops().items()
        }
        """The blocks of each loop, by its first."""
        self.order: dict[int | None, list[int]] = {top: [] for top in (None, *self.bodies)}
        """The blocks that are directly in a loop or in none, each after those that lead to it.
        An inner loop counts as its first block."""
        for label in self._in_order():
            around = [top for top, body in self.bodies.items() if label in body]
            innermost = [*sorted(around, key=lambda top: len(self.bodies[top])), None]
            for top in innermost[: 1 + (label in self.bodies)]:
                self.order[top].append(label)
        self.iterators: dict[int, str] = {}
        """The variable that each `for` loop runs over, by its first block."""
        self.turn_of: dict[int, int] = {}
        """The loop of each block that takes a next item. One that never goes round has none."""
        for top in self.bodies:
            self._note_iterator(top)
        self.cells = set(function.__code__.co_cellvars)
        """Variables that inner functions read, at any time."""
        self.live = live_variables(self.blocks)
        self.doubtful = {name for name in self.live[self.entry] if name[0] != "$"}
        """Variables that may be read before they are assigned."""
        self.reads = Counter(
            name for block in self.blocks.values() for s in block.body for name in _read_by(s)
        )
        self.expiring: dict[int, list[set[str]]] = {}
        """For each statement of each block, the variables that are not needed after it."""
        for label, block in self.blocks.items():
            needed = self.cells.union(*(self.live[after] for after, _ in graph.successors(label)))
            self.expiring[label] = []
            for statement in reversed(block.body):
                written = {statement.target.name} if isinstance(statement, ir.Assign) else set()
                self.expiring[label].insert(0, {*written, *_read_by(statement)} - needed)
                needed = (needed - written) | {*_read_by(statement)} | self.cells

    def _in_order(self) -> list[int]:
        """The blocks, each after all that lead to it other than by going round a loop."""
        before: dict[int, set[int]] = {label: set() for label in self.blocks}
        for label, block in self.blocks.items():
            for target in block.terminator.get_targets():
                if label not in self.bodies.get(target, ()):
                    before[target].add(label)
        return list(TopologicalSorter(before).static_order())

    def _note_iterator(self, top: int) -> None:
        """A long `for` loop begins with blocks that only pass variables on."""
        renamed: dict[str, str] = {}
        label = top
        while True:
            for statement in self.blocks[label].body:
                value: Any = statement.value if isinstance(statement, ir.Assign) else None
                if isinstance(value, ir.Var):
                    renamed[statement.target.name] = renamed.get(value.name, value.name)
                elif getattr(value, "op", None) == "iternext":
                    self.iterators[top] = renamed.get(value.value.name, value.value.name)
                    self.turn_of[label] = top
                    return
                elif not isinstance(statement, ir.Jump) or statement.target == top:
                    return
            label = self.blocks[label].terminator.target

    def only_raises(self, label: int) -> bool:
        return isinstance(self.blocks[label].terminator, RAISES)
