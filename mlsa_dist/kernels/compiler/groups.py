"""Compiling a lane map: its loops over groups of samples, and the function that picks among them.

Most samples go in wide groups of several registers, whose independent instructions hide each
other's latency. The rest go in groups of one register, with a mask for the last. A lone sample,
as in a recursion that cannot look ahead, takes scalar code.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import registry
from numba.core.compiler_lock import global_compiler_lock

from mlsa_dist.kernels.compiler import records
from mlsa_dist.kernels.compiler.emitter import BYTE, Cell, carry_values_across_branches
from mlsa_dist.kernels.compiler.faults import FAULT, Place
from mlsa_dist.kernels.compiler.lanes import Lane, LaneMap, Value
from mlsa_dist.kernels.compiler.optimiser import LaneLibrary, size_in_instructions
from mlsa_dist.kernels.compiler.storage import Storage
from mlsa_dist.kernels.compiler.vector.context import Context, Facts, Restart
from mlsa_dist.kernels.compiler.vector.objects import Parameters
from mlsa_dist.kernels.ir import DOUBLE, INT, Bits, Real, Whole, declared
from mlsa_dist.kernels.memory import ROW

_ROWS, _BYTES = DOUBLE.as_pointer(), BYTE.as_pointer()
_ARGUMENTS = [INT, _ROWS, _ROWS, INT, _ROWS, _BYTES, DOUBLE, DOUBLE, DOUBLE]
_REGISTERS = ((2000, 4), (5000, 2))
"""A wide group has so many registers if its code has at most so many instructions. Longer code
has enough independent work of its own, and would be slow to compile several times over."""
_SHORT_CODE = 600
"""Code of up to so many instructions also gets a scalar version, for a lone sample."""
_WIDE_SCRATCH = 2**19
"""The most bytes of arrays in a wide group, which should stay in the L2 cache."""
_STOPPED = 2
"""What a loop returns after an error. After an output that is not finite, it ends with 1."""
_serial = itertools.count()

Body = Callable[[Lane], Value]


def _register_lanes(codegen: Any) -> int:
    return 8 if "+avx512f" in codegen.magic_tuple()[2] else 4


class _Loop:
    """The function `f(end, ..., first)`, which does the samples from `first` to `end` in groups.

    `width` is 0 for scalar code. Unless it is `ragged`, the groups must come out even.
    """

    def __init__(
        self, module: Any, facts: Facts, record: Any, width: int, ragged: bool = False
    ) -> None:
        self.function = ir.Function(
            module, ir.FunctionType(INT, [*_ARGUMENTS, INT]), f"group.{width}"
        )
        self.function.linkage = "internal"
        self.width, self._record, self._ragged = width, record, ragged
        for argument in self.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        self._p = self.function.args[5]
        # So that a parameter read in one branch only may still be loaded ahead of the loop.
        self._p.attributes.dereferenceable, self._p.attributes.align = record.dtype.itemsize, 8
        self._builder = builder = ir.IRBuilder(self.function.append_basic_block())
        self._request = declared(builder, "malloc", _BYTES, INT(0))
        padding = builder.and_(builder.neg(builder.ptrtoint(self._request, INT)), INT(63))
        scratch = builder.gep(self._request, [padding])
        self.emit = Context(builder, width, scratch, self._stop, facts)
        self.emit.go_to(self.emit.block())
        self._start = self.emit.whole(0)

    def _return(self, failed: Any) -> None:
        declared(self._builder, "free", ir.VoidType(), self._request)
        self._builder.ret(failed)

    def _stop(self, code: Whole) -> None:
        place = records.fields_of(self._record.dtype)[FAULT].locate(self._builder, self._p, INT)
        self._builder.store((code + self._start).raw, place)
        self._return(INT(_STOPPED))

    def fill(self, body: Body, serial: bool = False) -> None:
        emit, builder = self.emit, self._builder
        end, rows, normals, stride, out, p, *times, first = self.function.args
        t, h, scale = (Real(builder, time) for time in times)
        starved = Whole(builder, builder.ptrtoint(self._request, INT)).compare("==", 0)
        emit.fail(starved, "needs more memory for its arrays than there is")
        (bad := Cell(emit, Bits, varying=True)).set(Bits(builder, INT(0)))
        step, count = max(self.width, 1), Whole(builder, builder.sub(end, first))
        with emit.counting((count + (step - 1)) >> (step.bit_length() - 1)) as group:
            self._start = start = group * step + Whole(builder, first)
            if self._ragged:
                emit.present = emit.lanes() < Whole(builder, end) - start
            own = INT(0) if serial else start.raw
            memory = [
                Storage(emit, builder.gep(base, [column]), distance, borrowed=True)
                for base, column, distance in (
                    (rows, own, ROW),
                    (normals, start.raw, Whole(builder, stride)),
                    (out, own, ROW),
                )
            ]
            now = start.to_real().muladd(h, t) if serial else t
            lane = Lane(
                emit, memory, Parameters(self._record, p, emit.facts.varied), (now, h, scale)
            )
            result = body(lane)
            # x - x has no bits set if x is finite.
            lane.write(result, lambda x: bad.set(bad.get() | (x - x).as_bits()))
        self.result, self.normals = result.type, lane.noises
        self._return(Whole(builder, bad.get().raw).compare("!=", 0).any().to_whole().raw)
        self._request.operands = (self._request.callee, INT(emit.scratch_bytes + 64))
        carry_values_across_branches(self.function)


def _emit_loops(
    module: Any, facts: Facts, body: Body, record: Any, width: int, serial: bool
) -> list[_Loop]:
    """The loops that are worth having. The first can do any number of samples."""
    general = _Loop(module, facts, record, 0 if serial else width, ragged=not serial)
    general.fill(body, serial)
    if serial or facts.scalar:
        return [general]
    size, scratch = size_in_instructions(general.function), general.emit.scratch_bytes
    fitting = [n for most, n in _REGISTERS if size <= most and scratch * n <= _WIDE_SCRATCH]
    widths = [width * registers for registers in fitting[:1]]
    loops = [_Loop(module, facts, record, each) for each in widths + [0] * (size <= _SHORT_CODE)]
    for loop in loops:
        loop.fill(body)
    return [general, *loops]


def _emit_dispatch(module: Any, name: str, general: _Loop, *others: _Loop) -> None:
    function = ir.Function(module, ir.FunctionType(INT, _ARGUMENTS), name)
    builder = ir.IRBuilder(function.append_basic_block())
    count, *rest = function.args
    wide = next((loop.function for loop in others if loop.width), None)
    for lone in (loop.function for loop in others if not loop.width):
        with builder.if_then(builder.icmp_signed("==", count, INT(1))):
            builder.ret(builder.call(lone, [INT(1), *rest, INT(0)]))
    if wide is None:
        builder.ret(builder.call(general.function, [count, *rest, INT(0)]))
        return
    for loop_function in (wide, general.function):  # or a lone sample would pay for their prologues
        loop_function.attributes.add("noinline")
    done = builder.and_(count, INT(-max(loop.width for loop in others)))
    with builder.if_then(builder.icmp_signed("==", done, INT(0))):
        builder.ret(builder.call(general.function, [count, *rest, INT(0)]))
    failed = builder.call(wide, [done, *rest, INT(0)])
    stopped = builder.icmp_signed("==", failed, INT(_STOPPED))
    with builder.if_then(builder.or_(stopped, builder.icmp_signed("==", done, count))):
        builder.ret(failed)
    builder.ret(builder.or_(failed, builder.call(general.function, [count, *rest, done])))


def _notices(facts: Facts) -> tuple[str, ...]:
    def notice(place: Place, extent: str, reason: str) -> str:
        return f"`{place.role}` is not {extent}, and runs slower: at {place.briefly}, it {reason}."

    found = [notice(place, "vectorised", reason) for reason, place in facts.scalar.values()]
    for name, place in facts.remarks.items():
        if place.role not in facts.scalar:
            found.append(
                notice(place, "fully vectorised", f"calls {name}, which takes one sample at a time")
            )
    return tuple(found)


@global_compiler_lock
def compile_lanes(
    body: Body, record: np.ndarray[Any, Any], serial: bool = False, varied: Collection[str] = ()
) -> LaneMap:
    """The lane map whose outputs are `body(lane)`, for parameters like those of this record.

    Any of them that is not `varied` may be compiled in, and is then named in `pinned`.
    """
    context = registry.cpu_target.target_context
    context.refresh()
    library, facts = LaneLibrary(context.codegen(), f"mlsa_lanes_{next(_serial)}"), Facts(varied)
    while True:
        module = library.create_ir_module(library.name)
        try:
            loops = _emit_loops(
                module, facts, body, record, _register_lanes(context.codegen()), serial
            )
            break
        except Restart:
            continue
    _emit_dispatch(module, library.name, *loops)
    library.add_ir_module(module)
    for linked in facts.libraries:
        library.add_linking_library(linked)
    return LaneMap(
        library.get_pointer_to_function(library.name),
        loops[0].result,
        loops[0].normals,
        _notices(facts),
        {name: record[name].item() for name in facts.pinned},
        (library, facts.kept),
    )
