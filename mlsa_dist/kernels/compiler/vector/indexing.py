"""Square brackets, and operations on all the entries of arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.emitter import Flag
from mlsa_dist.kernels.compiler.vector import arrays, sequences
from mlsa_dist.kernels.compiler.vector.arithmetic import binary, in_python
from mlsa_dist.kernels.compiler.vector.arrays import Array, Extent, Index, Length
from mlsa_dist.kernels.compiler.vector.choices import Choice
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.numbers import (
    Number,
    converted,
    element_of,
    is_number,
    known,
    number,
    select,
    sources_of,
)
from mlsa_dist.kernels.compiler.vector.sequences import List, Record, as_array, position
from mlsa_dist.kernels.ir import Whole


@dataclass(frozen=True, eq=False)
class Selection:
    """`values[kept]` for an array of booleans. Its entries stay where they are for as long as it
    is only reduced, or combined with others under the same mask."""

    values: Array
    kept: Array
    mask: Any
    """The object that was given as the index."""
    version: Any
    """The mask's `version_of` at that time."""

    def shares_mask(self, other: Any) -> bool:
        return (
            isinstance(other, Selection)
            and other.mask is self.mask
            and other.version == self.version
        )

    def packed(self, emit: Context) -> Array:
        return arrays.packed(emit, self.values, self.kept)


def version_of(emit: Context, mask: Any) -> Any:
    """What differs between two places in the code if the mask may have changed between them."""
    buffers = getattr(mask, "buffers", ())
    return buffers and ([each.written for each in buffers], [loop.start for loop in emit.loops])


def is_array(value: Any) -> bool:
    """Whether operators apply to it entry by entry."""
    return isinstance(value, (np.ndarray, Selection)) or (
        isinstance(value, Array) and not value.is_list
    )


def elementwise(emit: Context, apply: Callable[..., Any], *operands: Any) -> Any:
    """A function of numbers applied as NumPy would, with broadcasting."""
    operands = tuple(x[()] if isinstance(x, np.ndarray) and not x.ndim else x for x in operands)
    if all(map(is_number, operands)):
        return apply(*operands)
    first, *others = (each for each in operands if not is_number(each))
    if isinstance(first, Selection) and all(map(first.shares_mask, others)):
        whole = (each.values if isinstance(each, Selection) else each for each in operands)
        return replace(first, values=elementwise(emit, apply, *whole))
    given = {i: as_array(emit, each) for i, each in enumerate(operands) if not is_number(each)}
    shape = arrays.common_shape(emit, *(array.shape for array in given.values()))
    views = {i: arrays.broadcast(emit, array, shape) for i, array in given.items()}

    def result(entry: Callable[[Array], Number]) -> Any:
        return apply(*(entry(views[i]) if i in views else x for i, x in enumerate(operands)))

    element = arrays.trial(
        emit, lambda: result(lambda view: converted(emit, 1, view.element))
    ).element

    def read(index: Index) -> Any:
        return result(lambda view: view.read(index).of_numpy())

    return arrays.lazily(emit, shape, element, read, *views.values())


def _sliced(emit: Context, part: slice, extent: Extent) -> tuple[Whole, int, Extent]:
    """The first position, the step and the length."""
    step = known(emit, 1 if part.step is None else part.step, "slices with a step")
    bounds, size = (part.start, part.stop), arrays.length_of(extent)
    if not any(isinstance(each, Number) for each in (*bounds, size)):
        span = range(*in_python(emit, slice(*bounds, step).indices, size))
        return emit.whole(span.start), step, len(span)
    in_python(emit, slice(None, None, step).indices, 0)
    count = emit.whole(arrays.count_of(extent))
    low, high = (emit.whole(0), count) if step > 0 else (emit.whole(-1), count - 1)

    def end(bound: Any, default: Whole) -> Whole:
        if bound is None:
            return default
        at = number(emit, bound).whole(emit)
        at = (at < 0).pick(at + count, at)
        return (at < low).pick(low, (at > high).pick(high, at))

    start, stop = (
        end(part.start, low if step > 0 else high),
        end(part.stop, high if step > 0 else low),
    )
    gap = stop - start if step > 0 else start - stop
    length = (gap > 0).pick((gap + (abs(step) - 1)).quotient(abs(step)), 0)
    most = -(-arrays.capacity_of(extent) // abs(step))
    return start, int(step), Length(length, most, sources_of(*bounds, size))


def _positions(emit: Context, keys: Array, extent: Extent) -> Array:
    """An array of indices, all of which are checked now, whichever are used later."""
    if keys.element is not int:
        raise Unsupported("indexes with an array that is not of integers, beside other indices")
    arrays.force(emit, keys)
    with arrays.each_index(emit, keys.shape) as index:
        position(emit, keys.read(index), extent)
    return replace(keys, read=lambda index: Number(position(emit, keys.read(index), extent)))


def _along(axis: int, start: Whole, step: int, guard: Extent | None, index: Index) -> Whole:
    place = index[axis] * step + start
    return place if guard is None else arrays.within(place, guard)


def _looked_up(keys: Array, axes: slice, index: Index) -> Whole:
    return keys.read(index[axes]).value


def _always(place: Whole, index: Index) -> Whole:
    return place


def _subarray(emit: Context, array: Array, key: Any) -> tuple[Array, list[Array]]:
    """The view that a key picks, which may have no dimensions, and the key's arrays of indices."""
    parts = list(key) if isinstance(key, tuple) else [key]
    spare = len(array.shape) - sum(part is not None and part is not ... for part in parts)
    if spare < 0:
        emit.raises("raised IndexError: there are too many indices for the array")
    gap = next((i for i, part in enumerate(parts) if part is ...), len(parts))
    parts[gap : gap + 1] = [slice(None)] * spare
    picking = [i for i, part in enumerate(parts) if not (part is None or isinstance(part, slice))]
    tables = {i: as_array(emit, parts[i]) for i in picking if not is_number(parts[i])}
    if tables and picking[-1] - picking[0] >= len(picking):
        raise Unsupported("indexes with arrays on both sides of a slice")
    for i, mask in tables.items():
        if mask.element is bool and len(mask.shape) == 1:
            axis = sum(part is not None for part in parts[:i])
            arrays.same_extent(emit, mask.shape[0], array.shape[axis])
            tables[i] = arrays.packed(emit, arrays.counted(mask.shape, 0), mask)
    picked = arrays.common_shape(emit, (), *(each.shape for each in tables.values()))
    shape: list[Extent] = []
    rules: list[Callable[[Index], Whole]] = []
    for i, part in enumerate(parts):
        if part is None:
            shape.append(1)
            continue
        extent = array.shape[len(rules)]
        if tables and i == picking[0]:
            span = slice(len(shape), len(shape) + len(picked))
            shape += picked
        if isinstance(part, slice):
            start, step, length = _sliced(emit, part, extent)
            guard = extent if arrays.is_ragged(length) else None
            rules.append(partial(_along, len(shape), start, step, guard))
            shape.append(length)
        elif i in tables:
            keys = arrays.broadcast(emit, _positions(emit, tables[i], extent), picked)
            rules.append(partial(_looked_up, keys, span))
        elif element_of(part) is bool and not array.is_list and number(emit, part).python is False:
            raise Unsupported("indexes an array with one of NumPy's booleans; use int() on it")
        else:
            rules.append(partial(_always, position(emit, part, extent)))
    view = array.view(tuple(shape), lambda at: tuple(rule(at) for rule in rules))
    return view, list(tables.values())


def _as_mask(emit: Context, array: Array, key: Any) -> Array | None:
    if not is_array(key) or (mask := as_array(emit, key)).element is not bool:
        return None
    if len(mask.shape) != len(array.shape):
        return None
    for a, b in zip(array.shape, mask.shape, strict=True):
        arrays.same_extent(emit, a, b)
    return mask


def _unchanging(emit: Context, array: Array) -> Array:
    return arrays.copied(emit, array) if array.buffers else array


def _entry_of(emit: Context, table: dict[Any, Any], key: Any) -> Any:
    """What a dict holds for a key of the running code."""
    if not (table and all(map(is_number, (key, *table)))):
        emit.make_known(sources_of(*sequences.leaves(key)), "looks up a dict by a key")
    place = number(emit, -1)
    for i, each in enumerate(table):
        place = select(emit, binary(emit, operator.eq, key, each).value, i, place)
    emit.fail(missing := place.value < 0, "raised KeyError")
    index = replace(place, value=missing.pick(0, place.value), sources=key.sources)
    return sequences.member_at(emit, tuple(table.values()), index)


def get_item(emit: Context, value: Any, key: Any) -> Any:
    if isinstance(value, Record):
        value = value.contents()
    if isinstance(key, Choice) and isinstance(value, dict):
        return sequences.for_each(emit, key, value.__getitem__)
    if isinstance(key, Choice):
        # An index of None would add an axis, which is never what is meant.
        key = key.without_none(emit)
    if value is np.r_ and not any(isinstance(x, (slice, str)) for x in sequences.leaves(key)):
        return emit.call(np.hstack, key if isinstance(key, tuple) else (key,))
    if isinstance(value, Choice):
        if sequences.is_known(key):
            return sequences.for_each(emit, value, operator.itemgetter(key))
        raise Unsupported("indexes one of several objects by a computed key")
    source, value = value, sequences.contents(value)
    key = sequences.as_known(key)
    parts = list(sequences.leaves(key))
    if sequences.is_known(key) and not isinstance(
        value, (Array, Selection, Record, sequences.Iterable)
    ):
        found = in_python(emit, operator.getitem, value, key)
        return List(emit, found) if isinstance(source, List) and isinstance(key, slice) else found
    if isinstance(value, (tuple, list)) and is_number(key):
        index = Number(position(emit, key, len(value)), sources=key.sources)
        return sequences.member_at(emit, value, index)
    if isinstance(value, dict):
        return _entry_of(emit, value, key)
    array = as_array(emit, value)
    if (mask := _as_mask(emit, array, key)) is not None:
        return Selection(
            _unchanging(emit, array), _unchanging(emit, mask), key, version_of(emit, key)
        )
    view, tables = _subarray(emit, array, key)
    if not view.shape:
        found = view.read(())
        return replace(found, sources=sources_of(*parts)) if sequences.is_known(value) else found
    if tables:
        return arrays.lazily(emit, view.shape, view.element, view.read, view, *tables)
    return _unchanging(emit, view) if view.is_list and isinstance(key, slice) else view


def assign(emit: Context, target: Array, value: Any, mask: Array | None = None) -> None:
    """`target[...] = value`, or `target[mask] = value`."""
    source = None if is_number(value) else as_array(emit, value)
    if source is not None:
        if source.buffers & target.buffers:
            source = arrays.copied(emit, source)
        shape = arrays.common_shape(emit, target.shape, source.shape)
        grows = (a == 1 and b != 1 for a, b in zip(target.shape, shape, strict=True))
        if len(shape) > len(target.shape) or any(grows):
            emit.raises("raised ValueError: the shapes of two arrays do not match")
        source = arrays.broadcast(emit, source, target.shape)
    with arrays.each_index(emit, target.shape) as index:
        where: Flag = True if mask is None else mask.read(index).value
        target.store(emit, index, value if source is None else source.read(index), where)


def set_item(emit: Context, value: Any, key: Any, new: Any) -> None:
    if isinstance(value, List) and is_number(key):
        value.set(key, new)
        return
    if isinstance(value, Record) and value.cls is dict:
        value.set(key, new)
        return
    if not is_array(value):
        raise Unsupported("changes something other than an entry of an array or a list of its own")
    array = arrays.force(emit, as_array(emit, value))
    if (mask := _as_mask(emit, array, key)) is None:
        assign(emit, _subarray(emit, array, sequences.as_known(key))[0], new)
    elif is_number(new) or Selection(array, mask, key, version_of(emit, key)).shares_mask(new):
        assign(emit, array, getattr(new, "values", new), _unchanging(emit, mask))
    else:
        mask = _unchanging(emit, mask)
        axes = (arrays.counted(mask.shape, axis) for axis in range(len(mask.shape)))
        set_item(emit, array, tuple(arrays.packed(emit, each, mask) for each in axes), new)
