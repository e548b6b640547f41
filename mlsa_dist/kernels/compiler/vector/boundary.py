"""Between the values of a user's function and rows of doubles."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numba import types

from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.kinds import FixedArray, size_of
from mlsa_dist.kernels.compiler.storage import Storage
from mlsa_dist.kernels.compiler.vector import arrays
from mlsa_dist.kernels.compiler.vector.arrays import Array, Length
from mlsa_dist.kernels.compiler.vector.choices import Choice
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.numbers import Number, describe, is_number, number
from mlsa_dist.kernels.compiler.vector.sequences import as_array, contents
from mlsa_dist.kernels.ir import Real, Whole

_EXACT = 2**53
"""A double holds every integer up to this."""


def _number(x: Real, element: type, python: bool) -> Number:
    if element is not int:
        return Number(x if element is float else x.compare("!=", 0.0), python)
    exact = (abs(x) < float(_EXACT)) & x.floor().equals(x)
    return Number(exact.choose(x, 0.0).to_whole(), python, _EXACT, exact.choose(0.0, x))


def _in_rows(
    emit: Context, rows: Storage, first: int, shape: tuple[int, ...], element: type, python: bool
) -> Array:
    def read(index: arrays.Index) -> Number:
        return _number(rows.load(arrays.offset_of(emit, index, shape) + first), element, python)

    return Array(shape, element, read, is_list=python)


def from_rows(emit: Context, kind: Any, rows: Storage, first: int = 0) -> Any:
    """The value whose entries start at this row. An array is read where it is, when it is used."""
    if isinstance(kind, FixedArray):
        return _in_rows(emit, rows, first, kind.shape, kind.element, False)
    if not isinstance(kind, types.BaseTuple):
        return _number(rows.load(first), kinds.element_of(kind), kinds.is_python(kind))
    starts = np.cumsum([first, *map(size_of, kind)]).tolist()
    members = [from_rows(emit, member, rows, at) for member, at in zip(kind, starts, strict=False)]
    value = kinds.as_tuple(getattr(kind, "instance_class", None), members)
    if all(isinstance(member, Number) and member.element is float for member in members):
        python = any(member.python for member in members)
        array = _in_rows(emit, rows, first, (len(members),), float, python)
        emit.tables[id(value)] = value, replace(array, is_list=True)
    return value


def from_entries(emit: Context, kind: Any, entries: Iterator[Real]) -> Any:
    if isinstance(kind, FixedArray):
        reals = [next(entries) for _ in range(size_of(kind))]
        rows = Storage.fresh(emit, float, len(reals), any(real.width for real in reals))
        for row, real in enumerate(reals):
            rows.store(row, real)
        return from_rows(emit, kind, rows)
    if isinstance(kind, types.BaseTuple):
        members = [from_entries(emit, member, entries) for member in kind]
        return kinds.as_tuple(getattr(kind, "instance_class", None), members)
    return _number(next(entries), kinds.element_of(kind), kinds.is_python(kind))


def as_result(emit: Context, value: Any) -> tuple[Any, Any]:
    """The type of what a function returned, and the same made of numbers, tuples and arrays."""
    if isinstance(value, Choice):
        raise Unsupported("returns None, a string or an object on some branch")
    if is_number(value := contents(value)):
        x = number(emit, value)
        return kinds.number_kind(x.element, x.python is not False), x
    if isinstance(value, (tuple, list)) and value:
        found, members = zip(*(as_result(emit, member) for member in value), strict=True)
        return kinds.tuple_kind(list(found), type(value)), kinds.as_tuple(type(value), members)
    if not isinstance(value, (Array, np.ndarray)):
        raise Unsupported(f"returns {describe(value)}")
    array = as_array(emit, value)
    for extent in array.shape:
        if isinstance(extent, Length) and not extent.is_full:
            emit.make_known(extent.sources, "returns an array of a length")
    shape = tuple(map(arrays.capacity_of, array.shape))
    if not math.prod(shape):
        raise Unsupported("returns an empty array")
    for extent, size in zip(array.shape, shape, strict=True):
        short = emit.whole(arrays.count_of(extent)) < size if isinstance(extent, Length) else False
        emit.fail(short, "returns a list whose length is not always the same")
    return FixedArray(shape, array.element), replace(array, shape=shape)


def visit_entries(
    emit: Context, value: Any, visit: Callable[[Whole | int, Real], None], first: int = 0
) -> int:
    """Emit `visit(row, entry)` for all entries, with a loop for each array. Gives the next row."""
    if isinstance(value, tuple):
        for member in value:
            first = visit_entries(emit, member, visit, first)
        return first
    if isinstance(value, Number):
        visit(first, value.real)
        return first + 1
    with arrays.each_index(emit, value.shape) as index:
        visit(arrays.offset_of(emit, index, value.shape) + first, value.read(index).real)
    return first + int(math.prod(value.shape))


class Entries(Sequence[Real]):
    """The entries of a value in order. That of an array is read only when it is asked for."""

    def __init__(self, emit: Context, kind: Any, value: Any) -> None:
        self._emit, self.kind, self.value = emit, kind, value
        self._places: list[Any] | None = None

    def __len__(self) -> int:
        return size_of(self.kind)

    def _locate(self, value: Any) -> Iterator[Any]:
        if isinstance(value, tuple):
            for member in value:
                yield from self._locate(member)
        elif isinstance(value, Number):
            yield value
        else:
            yield from ((value, index) for index in np.ndindex(value.shape))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[i] for i in range(len(self))[key]]
        self._places = self._places or list(self._locate(self.value))
        if isinstance(place := self._places[key], Number):
            return place.real
        return place[0].read(tuple(map(self._emit.whole, place[1]))).real

    def __add__(self, other: Sequence[Real]) -> list[Real]:
        return [*self, *other]

    def __radd__(self, other: Sequence[Real]) -> list[Real]:
        return [*other, *self]
