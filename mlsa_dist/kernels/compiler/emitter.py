"""Emitting the code of one group of samples: branches, loops, memory and errors.

Variables that outlive a branch or a loop are `Cell`s, which LLVM turns into registers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core.controlflow import CFGraph

from mlsa_dist.kernels.compiler.faults import Fault, Place, code_of
from mlsa_dist.kernels.ir import BIT, DOUBLE, INT, Mask, Real, Value, Whole, declared, shaped

BYTE = ir.IntType(8)
_STACK_BYTES = 2**15
"""Arrays go on the stack until they fill this much. Threads' stacks are small on some systems."""

Flag = bool | Mask
"""A truth value, which is a `bool` where it is known before the code runs."""


def both(a: Flag, b: Flag) -> Flag:
    if isinstance(a, bool) or isinstance(b, bool):
        return False if a is False or b is False else b if a is True else a
    return a & b


def either(a: Flag, b: Flag) -> Flag:
    if isinstance(a, bool) or isinstance(b, bool):
        return True if a is True or b is True else b if a is False else a
    return a | b


def opposite(a: Flag) -> Flag:
    return not a if isinstance(a, bool) else ~a


class Term(NamedTuple):
    """One of the conditions under which a lane reaches some code."""

    mask: Mask
    share: Fraction
    """Its part of the cases that were open before it. Parts that sum to 1 have all met again."""


Path = tuple[Term, ...]


def mask_of(path: Path) -> Flag:
    mask: Flag = True
    for term in path:
        mask = both(mask, term.mask)
    return mask


def is_uniform(path: Path) -> bool:
    """Whether all lanes take it or none does."""
    return not any(term.mask.width for term in path)


class Instruction(ir.Instruction):
    """An instruction that llvmlite lacks. `text` has {0} for the first operand, and so on."""

    def __init__(self, block: Any, kind: Any, text: str, *operands: Any) -> None:
        super().__init__(block, kind, text.partition(" ")[0], operands)
        self.text = text

    def descr(self, lines: list[str]) -> None:
        named = (f"{operand.type} {operand.get_reference()}" for operand in self.operands)
        lines.append(self.text.format(*named) + "\n")


class Cell:
    """A variable of the generated code."""

    def __init__(self, emit: Emitter, cls: type[Value], varying: bool = False) -> None:
        self._builder, self._cls, self._width = emit.builder, cls, emit.width * varying
        self._address = emit.on_stack(shaped(cls.element, self._width))

    def get(self) -> Any:
        return self._cls(self._builder, self._builder.load(self._address))

    def set(self, value: Value, where: Flag = True) -> None:
        if not isinstance(where, bool):
            value = where.pick(value, self.get())
        self._builder.store(value.widened(self._width).raw, self._address)


class Emitter:
    """Where the next instruction goes, and for which lanes it counts.

    All code is emitted on the promise that at least one lane is on the current `path`.
    """

    def __init__(
        self, builder: Any, width: int, scratch: Any, stop: Callable[[Whole], None]
    ) -> None:
        self.builder, self.function = builder, builder.function
        self.width = width
        """The lanes of a vector, or 0 for code that takes one sample at a time."""
        self.present: Flag = True
        """The lanes that hold samples of their own. The others repeat the first."""
        self.path: Path = ()
        self.excused: Cell | None = None
        """While errors are forgiven, the lanes that have met one. They run on harmless values."""
        self.place = Place("", "", 0)
        self.scratch_bytes = self._stack_bytes = 0
        self._scratch, self._stop = scratch, stop

    def real(self, number: float) -> Real:
        return Real(self.builder, DOUBLE(float(number)))

    def whole(self, number: Whole | int) -> Whole:
        return number if isinstance(number, Whole) else Whole(self.builder, INT(number))

    def mask(self, flag: Flag) -> Mask:
        return Mask(self.builder, BIT(int(flag))) if isinstance(flag, bool) else flag

    def lanes(self) -> Whole:
        """0, 1, 2 and so on."""
        if not self.width:
            return self.whole(0)
        return Whole(self.builder, shaped(INT, self.width)(list(range(self.width))))

    def instruction(self, kind: Any, text: str, *operands: Any) -> Any:
        self.builder._insert(made := Instruction(self.builder.block, kind, text, *operands))
        return made

    def on_stack(self, kind: Any, count: int | None = None) -> Any:
        entry = self.function.entry_basic_block
        address = ir.AllocaInstr(entry, kind, None if count is None else INT(count), "")
        entry.instructions.insert(0, address)
        return address

    def allocate(self, element: Any, count: int) -> Any:
        """Memory for so many elements, which is the same at each pass through this code."""
        size = -(-count * (1 if element == BYTE else 8) // 64) * 64
        if self._stack_bytes + size <= _STACK_BYTES:
            self._stack_bytes += size
            address = self.on_stack(element, max(count, 1))
            address.align = 64
            return address
        start, self.scratch_bytes = self.scratch_bytes, self.scratch_bytes + size
        with self.builder.goto_block(self._scratch.parent):
            place = self.builder.gep(self._scratch, [INT(start)])
            return self.builder.bitcast(place, element.as_pointer())

    def block(self) -> Any:
        return self.function.append_basic_block()

    def go_to(self, block: Any) -> None:
        """Jump to a block, and go on there."""
        self.builder.branch(block)
        self.builder.position_at_end(block)

    def leave_if(self, condition: Mask, target: Any) -> None:
        self.builder.cbranch(condition.raw, target, rest := self.block())
        self.builder.position_at_end(rest)

    @contextmanager
    def when(self, condition: Flag, rare: bool = False) -> Iterator[None]:
        """Code that is skipped unless the condition holds in some lane."""
        if condition is True:
            yield
            return
        inside, after = self.block(), self.block()
        branch = self.builder.cbranch(self.mask(condition).any().raw, inside, after)
        if rare:
            branch.set_weights([1, 2**20])
        self.builder.position_at_end(inside)
        yield
        if not self.builder.block.is_terminated:
            self.builder.branch(after)
        self.builder.position_at_end(after)

    @contextmanager
    def counting(self, count: Whole | int) -> Iterator[Whole]:
        """A loop from 0 to a count. Lanes whose own count is reached drop off the path."""
        counter, outside = Cell(self, Whole), self.path
        counter.set(self.whole(0))
        self.go_to(top := self.block())
        index, after = counter.get(), self.block()
        if (going := index < count).width:
            self.path = (*outside, Term(going, Fraction(1)))
            going = self.mask(mask_of(self.path)).any()
        self.leave_if(~going, after)
        yield index
        self.path = outside
        counter.set(index + 1)
        self.builder.branch(top)
        self.builder.position_at_end(after)

    def checkpoint(self) -> Callable[[], None]:
        """A function that takes back all that is emitted from now on."""
        self.go_to(block := self.block())
        state = len(self.function.blocks), self.scratch_bytes, self._stack_bytes, self.path

        def take_back() -> None:
            count, self.scratch_bytes, self._stack_bytes, self.path = state
            del self.function.blocks[count:]
            block.instructions, block.terminator = [], None
            self.builder.position_at_end(block)

        return take_back

    def fail(self, suspect: Flag, cause: str, confirm: Callable[[], Flag] | None = None) -> None:
        """Stop the lane map if a lane on the path is `suspect`, and `confirm` agrees.

        The second test is off the beaten track, so only the first costs time.
        """
        if suspect is False:
            return
        with self.when(suspect, rare=True):
            guilty = both(both(suspect, mask_of(self.path)), confirm() if confirm else True)
            self.stop(self.mask(guilty), self.whole(code_of(Fault(cause, self.place))))

    def stop(self, guilty: Mask, code: Whole) -> None:
        """Leave the lane map with the code of a fault, if any lane is guilty."""
        if self.excused is not None:
            self.excused.set(self.excused.get() | guilty)
            return
        with self.when(guilty, rare=True):
            self._stop(self._first_lane(guilty) + code)

    def _first_lane(self, mask: Mask) -> Whole:
        if not mask.width:
            return self.whole(0)
        bits = self.builder.zext(self.builder.bitcast(mask.raw, ir.IntType(mask.width)), INT)
        return Whole(self.builder, declared(self.builder, "llvm.cttz.i64", INT, bits, BIT(0)))


def carry_values_across_branches(function: Any) -> None:
    """Pass through memory every value that is used after code which may have been skipped.

    Such a value matters only in lanes that ran that code. Elsewhere it is arbitrary, and `freeze`
    tells LLVM that this is no licence to do as it likes.
    """
    graph, blocks = CFGraph(), function.blocks
    number = {block: i for i, block in enumerate(blocks)}
    for i in range(len(blocks)):
        graph.add_node(i)
    for i, block in enumerate(blocks):
        for target in block.terminator.operands:
            if isinstance(target, ir.Block):
                graph.add_edge(i, number[target])
    graph.set_entry_point(0)
    graph.process()
    # A block dominates those whose spans in a walk of the dominator tree lie within its own.
    opened: dict[int, int] = {}
    children, closed, pending = graph.dominator_tree(), {}, [0]
    while pending:
        if (node := pending[-1]) in opened:
            closed[pending.pop()] = len(opened)
        else:
            opened[node] = len(opened)
            pending.extend(children[node])
    homes: dict[Any, Any] = {}
    for i in sorted(opened):
        block, loaded, instructions = blocks[i], {}, []
        for instruction in block.instructions:
            for value in list(instruction.operands):
                if not isinstance(value, ir.Instruction) or value in loaded:
                    continue
                source = number[value.parent]
                if source in opened and opened[source] <= opened[i] < closed[source]:
                    continue
                if value not in homes:
                    homes[value] = ir.AllocaInstr(blocks[0], value.type, None, "")
                load = Instruction(block, value.type, f"load {value.type}, {{0}}", homes[value])
                loaded[value] = Instruction(block, value.type, "freeze {0}", load)
                instructions += [load, loaded[value]]
            if loaded:
                instruction.operands = [_replaced(each, loaded) for each in instruction.operands]
                if isinstance(instruction, ir.GEPInstr):
                    instruction.pointer, *instruction.indices = instruction.operands
            instructions.append(instruction)
        block.instructions = instructions
    for value, home in homes.items():
        blocks[0].instructions.insert(0, home)
        store = Instruction(value.parent, ir.VoidType(), "store {0}, {1}", value, home)
        value.parent.instructions.insert(-1, store)


def _replaced(operand: Any, loaded: dict[Any, Any]) -> Any:
    return loaded.get(operand, operand) if isinstance(operand, ir.Instruction) else operand
