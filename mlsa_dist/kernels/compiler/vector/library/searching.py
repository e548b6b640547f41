"""NumPy's functions that look values up in a sorted table, and sorting itself."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.emitter import Cell
from mlsa_dist.kernels.compiler.vector import arrays
from mlsa_dist.kernels.compiler.vector.arrays import Array
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.indexing import assign, elementwise
from mlsa_dist.kernels.compiler.vector.library.reductions import axis_of, line_through
from mlsa_dist.kernels.compiler.vector.library.registry import stands_for
from mlsa_dist.kernels.compiler.vector.numbers import Number, number, select
from mlsa_dist.kernels.compiler.vector.sequences import as_array
from mlsa_dist.kernels.ir import Mask, Real, Whole

_SHORT_TABLE = 24
"""Comparing with each of so many entries is faster than bisecting, which has to gather."""
_LONGEST_SORT = 4096
"""The table of a sort's comparisons grows as n·log²(n), and is 2 MB here."""


def _line(emit: Context, a: Any, purpose: str) -> tuple[Array, int]:
    array = arrays.force(emit, as_array(emit, a))
    shape = arrays.fixed(emit, array.shape, purpose)
    if len(shape) != 1 or not shape[0]:
        raise Unsupported(f"{purpose} an array that is empty or has several dimensions")
    return array, shape[0]


def _precedes(a: Real, b: Real) -> Mask:
    """The order of a sort, in which NaN comes last."""
    return (a < b) | (b.is_nan() & ~a.is_nan())


def _count_below(emit: Context, table: Array, size: int, x: Real, inclusive: bool) -> Whole:
    """How many entries of a sorted table come before x."""

    def is_below(index: Whole) -> Mask:
        entry = table.read((index,)).real
        return ~_precedes(x, entry) if inclusive else _precedes(entry, x)

    varying = arrays.trial(emit, lambda: Number(is_below(emit.whole(0)))).varying
    (count := Cell(emit, Whole, varying)).set(emit.whole(0))
    if size <= _SHORT_TABLE:
        with emit.counting(size) as index:
            count.set(count.get() + is_below(index).to_whole())
        return count.get()
    (span := Cell(emit, Whole)).set(emit.whole(size))
    with emit.counting((size - 1).bit_length()):
        half = span.get() >> 1
        count.set(middle := count.get() + half, is_below(middle))
        span.set(span.get() - half)
    return count.get() + is_below(count.get()).to_whole()


def _of_each(emit: Context, function: Any, x: Any, *tables: Array) -> Any:
    result = elementwise(emit, function, x)
    return arrays.force(emit, result) if any(table.buffers for table in tables) else result


@stands_for(np.searchsorted, "searchsorted")
def _searchsorted(emit: Context, a: Any, v: Any, side: Any = "left") -> Any:
    table, size = _line(emit, a, "searches")
    if side not in ("left", "right"):
        raise Unsupported(f"searches from the side {side!r}")

    def place(x: Any) -> Number:
        count = _count_below(emit, table, size, number(emit, x).real, side == "right")
        return Number(count, False, size)

    return _of_each(emit, place, v, table)


@stands_for(np.interp)
def _interp(emit: Context, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    (knots, size), (values, count) = (_line(emit, each, "interpolates in") for each in (xp, fp))
    arrays.same_extent(emit, size, count)

    def interpolated(point: Any) -> Number:
        at = number(emit, point).real
        low = _count_below(emit, knots, size, at, inclusive=True) - 1
        low = (low < 0).pick(0, (low > max(size - 2, 0)).pick(max(size - 2, 0), low))
        (x0, x1), (y0, y1) = (
            [each.read((low + i,)).real for i in (0, int(size > 1))] for each in (knots, values)
        )
        slope = (y1 - y0) / (x1 - x0)
        y = slope * (at - x0) + y0
        # An infinite value at one end of the interval must not spoil the other.
        y = y.is_nan().choose(slope * (at - x1) + y1, y)
        y = (y.is_nan() & y0.equals(y1)).choose(y0, y)
        y = at.equals(x1).choose(y1, at.equals(x0).choose(y0, y))
        y = (at > x1).choose(y1 if right is None else number(emit, right).real, y)
        y = (at < x0).choose(y0 if left is None else number(emit, left).real, y)
        return Number(at.is_nan().choose(at, y) if size > 1 else y, False)

    return _of_each(emit, interpolated, x, knots, values)


@cache
def _comparisons(count: int) -> Any:
    """The pairs of places that Batcher's merge exchange compares, whatever the values
    (Knuth, The Art of Computer Programming, algorithm 5.2.2M)."""
    top, places, pairs = (
        1 << (count - 1).bit_length() >> 1,
        np.arange(count),
        [np.empty((0, 2), int)],
    )
    stride = top
    while stride:
        span, residue, gap = top, 0, stride
        while True:
            first = places[: count - gap][places[: count - gap] & stride == residue]
            pairs.append(np.column_stack([first, first + gap]))
            if span == stride:
                break
            span, residue, gap = span >> 1, stride, span - stride
        stride >>= 1
    return np.concatenate(pairs)


def _sort_line(emit: Context, line: Array, places: Array | None) -> None:
    """Sort in place. With `places`, these move along and break ties, so that it is stable."""
    (extent,) = line.shape
    if (size := arrays.capacity_of(extent)) > _LONGEST_SORT:
        raise Unsupported(f"sorts more than {_LONGEST_SORT:,} entries")
    if size < 2:
        return
    pairs = arrays.table(emit, _comparisons(size))

    def precedes(x: Number, y: Number) -> Mask:
        return x.value < y.value if x.element is int else _precedes(x.real, y.real)

    with arrays.each_index(emit, pairs.shape[:1]) as (turn,):
        low, high = ((pairs.read((turn, emit.whole(side))).value,) for side in (0, 1))
        x, y = line.read(low), line.read(high)
        swap = precedes(y, x)
        if places is not None:
            swap |= ~precedes(x, y) & precedes(places.read(high), places.read(low))
        # Entries beyond a sample's own length count as the largest, and so stay where they are.
        swap &= high[0] < arrays.count_of(extent)
        for array in (line, places) if places else (line,):
            x, y = array.read(low), array.read(high)
            array.store(emit, low, select(emit, swap, y, x))
            array.store(emit, high, select(emit, swap, x, y))


def _sorted(indirect: bool, emit: Context, a: Any, axis: Any = -1, kind: Any = None) -> Array:
    source = emit.call(np.ravel, a) if axis is None else as_array(emit, a)
    shape, along = source.shape, axis_of(emit, source, axis or 0)
    assign(emit, array := arrays.allocated(emit, shape, source.element, varying=True), source)
    places = arrays.allocated(emit, shape, int, varying=True) if indirect else None
    if places:
        assign(emit, places, arrays.counted(shape, along))
    with arrays.each_index(emit, shape[:along] + shape[along + 1 :]) as others:
        order = places and line_through(places, along, others)
        _sort_line(emit, line_through(array, along, others), order)
    return places or array


_sort = stands_for(np.sort)(partial(_sorted, False))
stands_for(np.argsort, "argsort")(partial(_sorted, True))


@stands_for("sort")
def _sort_in_place(emit: Context, a: Any) -> None:
    assign(emit, arrays.force(emit, as_array(emit, a)), _sort(emit, a))
