"""Calling a function that numba compiled for each lane of a group in turn."""

from __future__ import annotations

import ctypes
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler import kinds, records
from mlsa_dist.kernels.compiler.emitter import Cell
from mlsa_dist.kernels.compiler.faults import Fault, Place, code_of
from mlsa_dist.kernels.compiler.kinds import FixedArray, size_of
from mlsa_dist.kernels.compiler.scalar.compiling import compile_scalar
from mlsa_dist.kernels.compiler.scalar.parameters import ParametersType, array_at, array_type
from mlsa_dist.kernels.compiler.storage import Storage
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.compiler.usercode import is_installed, plain
from mlsa_dist.kernels.compiler.vector import arrays, boundary
from mlsa_dist.kernels.compiler.vector.context import Context
from mlsa_dist.kernels.compiler.vector.objects import Parameters
from mlsa_dist.kernels.ir import INT, Mask, Real, Whole

_IN_PYTHON = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 5)
_NUMBERS = (types.Float, types.Integer, types.Boolean)
_TRIES = 20
"""Arguments on which a function is tried in order to learn the shape of an array it returns."""


class _InPython:
    """The function itself, for the samples on which its compiled code gives up."""

    def __init__(self, function: Any, given: Sequence[Any], record: Any, place: Place) -> None:
        self._function, self._given, self._dtype, self._place = (
            plain(function),
            given,
            record.dtype,
            place,
        )
        self.inputs, self.outputs = sum(map(size_of, given)), 0
        self.callback = _IN_PYTHON(self._from_memory)

    def __call__(self, entries: Any, record: Any) -> Any:
        remaining = iter(entries)
        arguments = [kinds.nest(kind, remaining) for kind in self._given]
        with np.errstate(all="ignore"):
            return self._function(*arguments, records.Attributes(records.values_in(record)))

    def _from_memory(self, inputs: int, outputs: int, stride: int, p: int) -> int:
        def column(address: int, count: int) -> Any:
            return records.at_address(address, float, max((count - 1) * stride + 1, 0))[::stride]

        try:
            result = self(column(inputs, self.inputs), records.at_address(p, self._dtype, 1)[0])
            if len(entries := kinds.flatten(result)) != self.outputs:
                raise ValueError(f"the result has {len(entries)} entries, and not {self.outputs}")
            column(outputs, self.outputs)[:] = entries
        except BaseException as error:  # nothing can pass through the compiled code above
            own = [
                f
                for f in traceback.extract_tb(error.__traceback__)
                if not is_installed(f.filename) and not f.filename.startswith(_HOME)
            ]
            place = (
                Place(self._place.role, own[-1].filename, own[-1].lineno or 0)
                if own
                else self._place
            )
            return code_of(Fault(f"raised {type(error).__name__}: {error}", place))
        return 0

    def example(self, record: Any) -> Any:
        generator = np.random.default_rng(0)
        for _ in range(_TRIES):
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self(generator.uniform(0.1, 0.9, self.inputs), record[0])
        return None


_HOME = kinds.__file__.removesuffix("kinds.py")


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, FixedArray):
        return array_type(kind.element, len(kind.shape))
    if isinstance(kind, types.BaseTuple):
        return kinds.tuple_kind([*map(_numba_type, kind)], getattr(kind, "instance_class", None))
    return kinds.number_kind(kinds.element_of(kind))


def _leaves(kind: Any) -> list[Any]:
    return (
        [leaf for each in kind for leaf in _leaves(each)]
        if isinstance(kind, types.BaseTuple) and len(kind)
        else [kind]
    )


def _result_kind(kind: Any, example: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = [
            _result_kind(each, None if example is None else example[i])
            for i, each in enumerate(kind)
        ]
        return kinds.tuple_kind(members, getattr(kind, "instance_class", None))
    if isinstance(kind, types.Array):
        return FixedArray(np.shape(example), kinds.element_of(kind.dtype))
    return kinds.number_kind(kinds.element_of(kind))


def _compiled(
    emit: Context, function: Any, given: Sequence[Any], p: Parameters
) -> tuple[Any, Any, _InPython]:
    role = emit.place.role
    compiled = compile_scalar(
        role,
        function,
        [*map(_numba_type, given), ParametersType(p.record.dtype)],
        emit.facts.scalar[role],
    )
    result, example = compiled.signature.return_type, None
    in_python = _InPython(function, given, p.record, emit.place)
    if not all(
        isinstance(
            getattr(leaf, "dtype", leaf) if isinstance(leaf, types.Array) else leaf, _NUMBERS
        )
        for leaf in _leaves(result)
    ):
        found = "nothing" if result == types.none else str(result)
        found = "nothing on some branch" if isinstance(result, types.Optional) else found
        raise ModelError(
            f"`{role}` must return a float, a tuple of floats or an array, but returns {found}.\n"
            f"  at {definition(function)}"
        )
    if any(isinstance(leaf, types.Array) for leaf in _leaves(result)):
        # Any integer may have set the shape.
        fields = records.fields_of(p.record.dtype).items()
        emit.facts.pinned |= {
            n for n, f in fields if f.element is int and not f.shape and n.isidentifier()
        }
        if (example := in_python.example(p.record)) is None or not kinds.flatten(example):
            raise ModelError(
                f"`{role}` returns an array whose length cannot be told, since it is empty or the "
                f"function raises an error. Return a tuple instead.\n  at {definition(function)}"
            )
    kind = _result_kind(result, example)
    in_python.outputs = size_of(kind)
    emit.facts.libraries.append(compiled.library)
    emit.facts.kept += [compiled, in_python]
    return compiled, kind, in_python


class _Sample:
    """The arguments and the result of one lane, as numba holds them."""

    def __init__(self, emit: Context, inputs: Storage, outputs: Storage, lane: Whole) -> None:
        self.emit, self.builder, self.context = (
            emit,
            emit.builder,
            registry.cpu_target.target_context,
        )
        self.stride = max(emit.width, 1)
        self.inputs, self.outputs = (
            Storage(emit, self.builder.gep(each.address, [lane.raw])) for each in (inputs, outputs)
        )
        self.gave_up = Cell(emit, Mask)

    def _read(self, row: Whole | int, element: type) -> Any:
        x = self.inputs.load(self.emit.whole(row) * self.stride)
        if element is not int:
            return x if element is float else x.compare("!=", 0.0)
        exact = (abs(x) < 2.0**53) & x.floor().equals(x)
        self.gave_up.set(self.gave_up.get() | ~exact)
        return exact.choose(x, 0.0).to_whole()

    def argument(self, kind: Any, first: int) -> Any:
        if isinstance(kind, types.BaseTuple):
            starts = np.cumsum([first, *map(size_of, kind)]).tolist()
            members = [self.argument(each, at) for each, at in zip(kind, starts, strict=False)]
            return self.context.make_tuple(self.builder, _numba_type(kind), members)
        if not isinstance(kind, FixedArray):
            return self._read(first, kinds.element_of(kind)).raw
        entries = Storage.fresh(self.emit, kind.element, size_of(kind), varying=False)
        with self.emit.counting(size_of(kind)) as index:
            entries.store(index, self._read(index + first, kind.element))
        return array_at(self.context, self.builder, entries.address, kind.element, kind.shape)

    def _write(self, row: Whole | int, raw: Any, numba_type: Any) -> None:
        real = Real(self.builder, self.context.cast(self.builder, raw, numba_type, types.float64))
        self.outputs.store(self.emit.whole(row) * self.stride, real)

    def result(self, kind: Any, numba_type: Any, raw: Any, first: int = 0) -> None:
        builder = self.builder
        if isinstance(kind, types.BaseTuple):
            for each, member, part in zip(
                kind, numba_type, cgutils.unpack_tuple(builder, raw, len(kind)), strict=True
            ):
                self.result(each, member, part, first)
                first += size_of(each)
        elif isinstance(kind, FixedArray):
            array = self.context.make_array(numba_type)(self.context, builder, raw)
            for size, wanted in zip(
                cgutils.unpack_tuple(builder, array.shape), kind.shape, strict=True
            ):
                self.gave_up.set(self.gave_up.get() | Whole(builder, size).compare("!=", wanted))
            with (
                self.emit.when(~self.gave_up.get()),
                arrays.each_index(self.emit, kind.shape) as index,
            ):
                place = cgutils.get_item_pointer(
                    self.context, builder, numba_type, array, [i.raw for i in index]
                )
                entry = self.context.unpack_value(builder, numba_type.dtype, place)
                self._write(
                    arrays.offset_of(self.emit, index, kind.shape) + first, entry, numba_type.dtype
                )
        else:
            self._write(first, raw, numba_type)


def _starts(given: Sequence[Any]) -> Iterator[int]:
    return iter(np.cumsum([0, *map(size_of, given)]).tolist())


def call_one_by_one(
    emit: Context, function: Any, arguments: Sequence[tuple[Any, Any]], p: Parameters
) -> tuple[Any, Any]:
    """The type and the value of `function(*arguments, p)`. Each argument comes with its type."""
    builder, given = emit.builder, tuple(kind for kind, _ in arguments)
    if (key := ("scalar", emit.place.role, given)) not in emit.facts.cache:
        emit.facts.cache[key] = _compiled(emit, function, given, p)
    compiled, kind, in_python = emit.facts.cache[key]
    inputs, outputs = (
        Storage.fresh(emit, float, size, True) for size in (in_python.inputs, in_python.outputs)
    )
    boundary.visit_entries(emit, tuple(value for _, value in arguments), inputs.store)
    with emit.counting(max(emit.width, 1)) as lane:
        this = emit.lanes().compare("==", lane)
        sample = _Sample(emit, inputs, outputs, lane)
        with emit.when(this & emit.mask(emit.present)):
            sample.gave_up.set(emit.mask(False))
            raws = [sample.argument(*each) for each in zip(given, _starts(given), strict=False)]
            status, raw = sample.context.call_internal_no_propagate(
                builder, compiled.fndesc, compiled.signature, [*raws, p.address]
            )
            raised, returned = Mask(builder, status.is_error), compiled.signature.return_type
            with emit.when(~raised):
                sample.result(kind, returned, raw)
                compiled.target_context.nrt.decref(builder, returned, raw)
            with emit.when(raised | sample.gave_up.get(), rare=True):
                address = ctypes.cast(in_python.callback, ctypes.c_void_p).value
                callback = builder.inttoptr(
                    INT(address), ir.FunctionType(INT, [INT] * 4).as_pointer()
                )
                places = [
                    builder.ptrtoint(each, INT)
                    for each in (sample.inputs.address, sample.outputs.address, p.address)
                ]
                code = Whole(
                    builder, builder.call(callback, [*places[:2], INT(sample.stride), places[2]])
                )
                emit.stop(this & (code > 0), code)
        with emit.when(this & ~emit.mask(emit.present)), emit.counting(in_python.outputs) as row:
            sample.outputs.store(
                row * sample.stride, Storage(emit, outputs.address).load(row * sample.stride)
            )
    return kind, boundary.from_rows(emit, kind, outputs)
