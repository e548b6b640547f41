"""Loops that apply users' functions to many samples side by side.

A lane map is the C function `failed = f(n, rows, normals, stride, out, p, t, h, scale)`. Sample i
has its inputs at `rows[j·ROW + i]` and `normals[j·stride + i]`, and its outputs at
`out[j·ROW + i]`. It fails if an output is not finite; a function that raises outputs NaN.

A *serial* map loops over the time steps of one sample instead. Step i has the normals that sample i
would, starts at t + i·h, and updates the outputs of sample 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils, registry
from numba.core.compiler_lock import global_compiler_lock

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler.translate import definition, translate
from mlsa_dist.kernels.compiler.vectorise import LaneLibrary, loop_hints, obstacle
from mlsa_dist.kernels.ir import BIT, DOUBLE, INT, Bits, Mask, Real
from mlsa_dist.kernels.memory import ROW

_NORMALS = types.Array(types.float64, 1, "A", readonly=True)
_SCALARS = (types.Float, types.Integer, types.Boolean)
_serial = itertools.count()


class Value(NamedTuple):
    """A number or nested tuples of numbers: its numba type, and its entries in order."""

    type: Any
    entries: Sequence[Real]


def floats(count: int | None) -> Any:
    """The numba type of `count` floats in a tuple, or of a single one for None."""
    return types.float64 if count is None else types.UniTuple(types.float64, count)


def size_of(kind: Any) -> int:
    return sum(map(size_of, kind)) if isinstance(kind, types.BaseTuple) else 1


def nest(kind: Any, entries: Iterator[float]) -> Any:
    """The Python value of a numba type, from its entries."""
    if isinstance(kind, types.BaseTuple):
        return tuple(nest(member, entries) for member in kind)
    return float(next(entries)) if isinstance(kind, types.Float) else int(next(entries))


@dataclass(frozen=True)
class LaneMap:
    address: int
    result: Any
    """The numba type of one sample's output."""
    normals: int
    """How many normals a sample reads through `Lane.noise`."""
    obstacle: str | None
    """The likely reason why the loop is slow, or None if it is fully vectorised."""
    keep: Any = field(repr=False)

    @property
    def outputs(self) -> int:
        return size_of(self.result)


class Lane:
    """One sample inside the loop, for the body of a lane map to describe."""

    def __init__(self, builder: Any, index: Any, params: np.dtype[Any], serial: bool) -> None:
        self._context = registry.cpu_target.target_context
        self._builder, self._index, self._params = builder, index, from_dtype(params)
        _, self._rows, self._normals, self._stride, self._out, self._p, *times = (
            builder.function.args
        )
        self.t, self.h, self.scale = (Real(builder, time) for time in times)
        self._sample = INT(0) if serial else index
        if serial:
            self.t = Bits(builder, index).to_real().muladd(self.h, self.t)
        self.raised = Mask(builder, BIT(0))
        self.noises = 0
        self.compiled: dict[tuple[Any, ...], Any] = {}

    def slot(self, base: Any, row: int, stride: Any = None) -> Any:
        """The place of an entry in rows of lanes, or in normals if they have a `stride`."""
        width, column = (INT(ROW), self._sample) if stride is None else (stride, self._index)
        offset = self._builder.add(self._builder.mul(INT(row), width), column)
        return self._builder.gep(base, [offset], inbounds=True)

    def _load(self, base: Any, kind: Any, stride: Any = None) -> Value:
        slots = (self.slot(base, row, stride) for row in range(size_of(kind)))
        return Value(kind, [Real(self._builder, self._builder.load(slot)) for slot in slots])

    def rows(self, kind: Any) -> Value:
        return self._load(self._rows, kind)

    def previous(self, kind: Any) -> Value:
        """What `out` holds on entry, for a map that updates in place."""
        return self._load(self._out, kind)

    def accumulated(self, value: Value) -> Value:
        """`value`, added to what `out` holds if the caller passes a positive `scale`."""
        pairs = zip(self.previous(value.type).entries, value.entries, strict=True)
        return Value(value.type, [(self.scale > 0.0).choose(old + new, new) for old, new in pairs])

    def noise(self, count: int) -> Sequence[Real]:
        self.noises = count
        return self._load(self._normals, floats(count), self._stride).entries

    def normals(self, count: int) -> tuple[Any, Any]:
        """An argument for `call`: this sample's normals, as an array of constant length."""
        array = self._context.make_array(_NORMALS)(self._context, self._builder)
        self._context.populate_array(
            array,
            data=self.slot(self._normals, 0, self._stride),
            shape=[INT(count)],
            strides=[self._builder.mul(self._stride, INT(8))],
            itemsize=INT(8),
            meminfo=None,
        )
        return _NORMALS, array._getvalue()

    def _pack(self, kind: Any, entries: Iterator[Real]) -> Any:
        if isinstance(kind, types.BaseTuple):
            members = [self._pack(member, entries) for member in kind]
            return self._context.make_tuple(self._builder, kind, members)
        return self._context.cast(self._builder, next(entries).raw, types.float64, kind)

    def _unpack(self, kind: Any, raw: Any) -> list[Real]:
        if isinstance(kind, types.BaseTuple):
            members = zip(kind, cgutils.unpack_tuple(self._builder, raw, len(kind)), strict=True)
            return [entry for member, part in members for entry in self._unpack(member, part)]
        return [Real(self._builder, self._context.cast(self._builder, raw, kind, types.float64))]

    def call(self, role: str, function: Any, *arguments: Value | tuple[Any, Any]) -> Value:
        """`function(*arguments, p)`."""
        kinds = (*(argument[0] for argument in arguments), self._params)
        if (key := (role, kinds)) not in self.compiled:
            self.compiled[key] = translate(role, function, kinds)
        compiled = self.compiled[key]
        result = compiled.signature.return_type
        if not _is_numeric(result):
            found = "nothing" if result == types.none else str(result)
            found = "nothing on some branch" if isinstance(result, types.Optional) else found
            raise ModelError(
                f"`{role}` must return a float or a tuple of floats, but returns {found}.\n"
                f"  at {definition(function)}"
            )
        raws = [
            self._pack(each.type, iter(each.entries)) if isinstance(each, Value) else each[1]
            for each in arguments
        ]
        raws.append(self._builder.bitcast(self._p, self._context.get_value_type(self._params)))
        status, raw = self._context.call_internal_no_propagate(
            self._builder, compiled.fndesc, compiled.signature, raws
        )
        self.raised |= Mask(self._builder, status.is_error)
        return Value(_plain_type(result), self._unpack(result, raw))

    def attempt(self, role: str, function: Any, *arguments: Value | tuple[Any, Any]) -> Value:
        """As `call`, but an error gives entries of NaN and does not fail the sample."""
        before, self.raised = self.raised, Mask(self._builder, BIT(0))
        value = self.call(role, function, *arguments)
        raised, self.raised = self.raised, before
        return Value(value.type, [raised.choose(np.nan, entry) for entry in value.entries])

    def repeat(
        self, count: int, start: Sequence[Real], body: Callable[[list[Real]], Sequence[Real]]
    ) -> list[Real]:
        """Apply `body` so many times in a loop. It may `attempt` functions, but not `call` any."""
        builder = self._builder
        cells = [cgutils.alloca_once_value(builder, entry.raw) for entry in start]

        def load() -> list[Real]:
            return [Real(builder, builder.load(cell)) for cell in cells]

        with cgutils.for_range(builder, INT(count)):
            for cell, entry in zip(cells, body(load()), strict=True):
                builder.store(entry.raw, cell)
        return load()


def _is_numeric(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return len(kind) > 0 and all(map(_is_numeric, kind))
    return isinstance(kind, _SCALARS)


def _plain_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([_plain_type(m) for m in kind], _tuple_class(kind))
    return types.unliteral(kind)


def _tuple_class(kind: Any) -> Any:
    return getattr(kind, "instance_class", None)


@global_compiler_lock
def compile_lanes(
    body: Callable[[Lane], Value], params: np.dtype[Any], serial: bool = False
) -> LaneMap:
    """The lane map whose outputs are `body(lane)`, for parameters of this record type."""
    context = registry.cpu_target.target_context
    context.refresh()
    library = LaneLibrary(context.codegen(), f"mlsa_lanes_{next(_serial)}")
    module = library.create_ir_module(library.name)
    rows = DOUBLE.as_pointer()
    signature = ir.FunctionType(INT, [INT, rows, rows, INT, rows, rows, DOUBLE, DOUBLE, DOUBLE])
    function = ir.Function(module, signature, library.name)
    # LLVM keeps to half of an AVX-512 register on Intel's CPUs unless told otherwise.
    set.add(function.attributes, '"prefer-vector-width"="512"')
    count, _, _, _, out, p, *_ = function.args
    for argument in function.args:
        if argument.type == rows:
            argument.add_attribute("noalias")
    # So that a parameter read in one branch only may still be loaded ahead of the loop.
    p.attributes.dereferenceable, p.attributes.align = params.itemsize, 8
    builder = ir.IRBuilder(function.append_basic_block())
    failed = cgutils.alloca_once_value(builder, INT(0))
    with cgutils.for_range(builder, count) as loop:
        lane = Lane(builder, loop.index, params, serial)
        result = body(lane)
        bad = Bits(builder, builder.load(failed))
        for row, entry in enumerate(result.entries):
            entry = lane.raised.choose(np.nan, entry)
            builder.store(entry.raw, lane.slot(out, row))
            bad |= (entry - entry).as_bits()  # all zeros if it is finite
        builder.store(bad.raw, failed)
        latch = builder.block
    if not serial:
        latch.terminator.set_metadata("llvm.loop", loop_hints(module))
    builder.ret(builder.load(failed))
    library.add_ir_module(module)
    for compiled in lane.compiled.values():
        library.add_linking_library(compiled.library)
    address = library.get_pointer_to_function(library.name)
    slow = None if serial else obstacle(library.get_llvm_str())
    return LaneMap(address, result.type, lane.noises, slow, (library, lane.compiled))
