"""NumPy's functions that make arrays, or arrange their entries anew."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.vector import arrays, objects
from mlsa_dist.kernels.compiler.vector.arithmetic import binary, in_python
from mlsa_dist.kernels.compiler.vector.arrays import Array, Extent, Index, Length, Shape
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.indexing import Selection, assign, get_item, is_array
from mlsa_dist.kernels.compiler.vector.library.reductions import at_least_1d, axis_of
from mlsa_dist.kernels.compiler.vector.library.registry import FUNCTIONS, stands_for
from mlsa_dist.kernels.compiler.vector.numbers import (
    Number,
    converted,
    element_of,
    is_number,
    known,
    number,
    select,
    sources_of,
    widest,
)
from mlsa_dist.kernels.compiler.vector.sequences import as_array, contents, members_of

_MODEST_LENGTH = 2**16
"""A length that is known to be below this gets memory for its bound, and need not be constant."""


def _element_for(dtype: Any, default: type) -> type:
    if dtype is None:
        return default
    kind = np.dtype(getattr(dtype, "name", dtype) if not isinstance(dtype, type) else dtype)
    element = kinds.element_of_dtype(kind)
    if element is None or kind not in (kinds.DTYPES[element], np.int32):
        raise Unsupported(f"makes an array of {kind}")
    return element


def _extent(emit: Context, size: Any) -> Extent:
    if isinstance(size, Number) and not size.varying and size.most <= _MODEST_LENGTH:
        emit.fail(size.whole(emit) < 0, "raised ValueError: a length is negative")
        return Length(size.whole(emit), size.promoted(int).most, size.sources)
    size = in_python(emit, operator.index, known(emit, size, "makes an array of a length"))
    return int(size) if size >= 0 else emit.raises("raised ValueError: a length is negative")


def _shape(emit: Context, shape: Any) -> Shape:
    return tuple(
        _extent(emit, size) for size in ((shape,) if is_number(shape) else members_of(emit, shape))
    )


def _filled(emit: Context, shape: Shape, value: Any, element: type, dtype: Any) -> Array:
    entry = converted(emit, value, element := _element_for(dtype, element))
    emit.facts.written.add(emit.site)  # it is nearly always made in order to be written to
    return replace(
        arrays.lazily(emit, shape, element, lambda _: entry), truncates=dtype is not None
    )


@stands_for(np.full)
def _full(emit: Context, shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    if not is_number(fill_value):
        rows = as_array(emit, fill_value)
        assign(emit, array := arrays.force(emit, _full(emit, shape, rows.element(), dtype)), rows)
        return array
    return _filled(emit, _shape(emit, shape), fill_value, number(emit, fill_value).element, dtype)


@stands_for(np.full_like)
def _full_like(emit: Context, a: Any, fill_value: Any, dtype: Any = None) -> Array:
    model = as_array(emit, a)
    if dtype is None and model.element is int and element_of(fill_value) is float:
        raise Unsupported("fills an array of integers with a float")
    return _filled(emit, model.shape, fill_value, model.element, dtype)


for _name, _value in (("zeros", 0), ("empty", 0), ("ones", 1)):
    FUNCTIONS[getattr(np, _name)] = partial(
        lambda value, emit, shape, dtype=None: _full(emit, shape, float(value), dtype), _value
    )
    FUNCTIONS[getattr(np, f"{_name}_like")] = partial(
        lambda value, emit, a, dtype=None: _full_like(emit, a, value, dtype), _value
    )


@stands_for(np.array, np.copy, "copy", "astype")
def _array(emit: Context, a: Any, dtype: Any = None) -> Any:
    if is_number(a):
        return converted(emit, a, _element_for(dtype, element_of(a)))
    source = as_array(emit, a)
    element = _element_for(dtype, source.element)
    copy = arrays.lazily(
        emit, source.shape, element, lambda at: converted(emit, source.read(at), element), source
    )
    return replace(copy, truncates=dtype is not None or source.truncates)


@stands_for(np.asarray, np.ascontiguousarray)
def _asarray(emit: Context, a: Any, dtype: Any = None) -> Any:
    if is_array(a) and _element_for(dtype, element := as_array(emit, a).element) is element:
        return a
    return _array(emit, a, dtype)


@stands_for("fill")
def _fill(emit: Context, a: Any, value: Any) -> None:
    assign(emit, arrays.force(emit, as_array(emit, a)), number(emit, value))


@stands_for(np.arange)
def _arange(emit: Context, *bounds: Any, dtype: Any = None) -> Array:
    if any(element_of(bound) is float for bound in bounds):
        emit.make_known(sources_of(*bounds), "calls `np.arange` for a length")
    items = emit.call(range, *bounds)
    shape, element = (_extent(emit, items.length),), _element_for(dtype, int)
    most = arrays.capacity_of(shape[0])
    return arrays.lazily(emit, shape, element, lambda at: items.item(Number(at[0], most=most)))


@stands_for(np.linspace)
def _linspace(emit: Context, start: Any, stop: Any, num: Any = 50, endpoint: Any = True) -> Array:
    count = known(emit, num, "makes an array of a length")
    gaps = count - bool(known(emit, endpoint, "chooses an endpoint by a flag"))
    first, last = number(emit, start).real, number(emit, stop).real
    step = (last - first) / float(max(gaps, 1))

    def entry(at: Index) -> Number:
        return Number(at[0].compare("==", gaps or -1).choose(last, at[0].to_real() * step + first))

    return arrays.lazily(emit, (_extent(emit, count),), float, entry)


@stands_for(np.reshape, "reshape")
def _reshape(emit: Context, a: Any, *shape: Any) -> Array:
    array = as_array(emit, a) if is_array(a) else _array(emit, at_least_1d(emit, a))
    sizes = members_of(emit, shape[0]) if len(shape) == 1 and not is_number(shape[0]) else shape
    if len(array.shape) == 1 and len(sizes) == 1 and sizes[0] == -1:
        return array
    old = arrays.fixed(emit, array.shape, "reshapes")
    wanted = [known(emit, size, "reshapes an array to a size") for size in sizes]
    new = in_python(emit, np.broadcast_to(0, math.prod(old)).reshape, wanted).shape

    def source(index: Index) -> Index:
        offset, found = arrays.offset_of(emit, index, new), []
        for size in old[:0:-1]:
            above = offset.quotient(max(size, 1))
            found.append(offset - above * size)
            offset = above
        return offset, *found[::-1]

    view = array.view(new, source)
    # NumPy gives a copy of some matrices and a view of others, so writing to either is refused.
    return view if len(old) == 1 or array.lazy else replace(view, write=None, site=None)


stands_for(np.ravel, "ravel")(lambda emit, a: _reshape(emit, a, -1))
stands_for("flatten")(lambda emit, a: _array(emit, _reshape(emit, a, -1)))
stands_for(np.transpose, "transpose")(
    lambda emit, a: objects.transposed(_asarray(emit, as_array(emit, a)))
)
stands_for(np.shape)(
    lambda emit, a: () if is_number(a) else objects.attribute(emit, as_array(emit, a), "shape")
)
stands_for(np.size)(lambda emit, a: objects.size_of(emit, at_least_1d(emit, a)))


@stands_for("item")
def _item(emit: Context, a: Any) -> Number:
    array = at_least_1d(emit, a)
    for extent in array.shape:
        arrays.same_extent(emit, extent, 1)
    return replace(array.read((emit.whole(0),) * len(array.shape)), python=True)


@stands_for(np.ndim)
def _ndim(emit: Context, a: Any) -> int:
    if isinstance(members := contents(a), (tuple, list)):
        return 1 + (_ndim(emit, members[0]) if members else 0)
    return 0 if is_number(a) else 1 if isinstance(a, Selection) else len(as_array(emit, a).shape)


@stands_for(np.flip)
def _flip(emit: Context, m: Any, axis: Any = None) -> Any:
    array = _asarray(emit, as_array(emit, m))
    axes = range(len(array.shape))
    turned = axes if axis is None else [axis_of(emit, array, axis)]
    return get_item(emit, array, tuple(slice(None, None, -1 if i in turned else 1) for i in axes))


@stands_for(np.expand_dims)
def _expand_dims(emit: Context, a: Any, axis: Any) -> Any:
    if is_number(a):
        return at_least_1d(emit, a)
    array = _asarray(emit, as_array(emit, a))
    before = axis_of(emit, replace(array, shape=(1, *array.shape)), axis)
    return get_item(emit, array, (*[slice(None)] * before, None))


@stands_for(np.squeeze, "squeeze")
def _squeeze(emit: Context, a: Any) -> Any:
    array = _asarray(emit, at_least_1d(emit, a))
    sizes = arrays.fixed(emit, array.shape, "squeezes")
    return get_item(emit, array, tuple(0 if size == 1 else slice(None) for size in sizes))


@stands_for(np.nonzero, "nonzero")
def _nonzero(emit: Context, a: Any) -> tuple[Array, ...]:
    mask = arrays.force(emit, as_array(emit, a))
    places = (arrays.counted(mask.shape, axis) for axis in range(len(mask.shape)))
    return tuple(arrays.packed(emit, each, mask) for each in places)


@stands_for(np.diag)
def _diag(emit: Context, v: Any) -> Array:
    array = arrays.force(emit, as_array(emit, v))
    sizes = arrays.fixed(emit, array.shape, "takes the diagonal of")
    if len(sizes) == 2:
        return arrays.lazily(
            emit, (min(sizes),), array.element, lambda at: array.read(at * 2), array
        )

    def entry(at: Index) -> Number:
        return select(emit, at[0].compare("==", at[1]), array.read(at[:1]), False)

    return arrays.lazily(emit, sizes * 2, array.element, entry, array)


@stands_for(np.diff)
def _diff(
    emit: Context, a: Any, n: Any = 1, axis: Any = -1, prepend: Any = None, append: Any = None
) -> Any:
    parts = tuple(part for part in (prepend, a, append) if part is not None)
    if (order := known(emit, n, "takes differences of an order")) < 1 or (
        len(parts) > 1 and _ndim(emit, a) > 1
    ):
        raise Unsupported("calls `np.diff` for no difference, or extends a matrix with it")
    array = _hstack(emit, parts) if len(parts) > 1 else _asarray(emit, a)
    array = arrays.force(emit, array if order == 1 else _diff(emit, array, order - 1, axis))
    before = (slice(None),) * axis_of(emit, as_array(emit, array), axis)
    later, earlier = (
        get_item(emit, array, (*before, part)) for part in (slice(1, None), slice(-1))
    )
    return emit.call(
        np.not_equal if as_array(emit, array).element is bool else np.subtract, later, earlier
    )


@stands_for(np.concatenate)
def _concatenate(emit: Context, parts: Any, /, axis: Any = 0) -> Array:
    pieces = [as_array(emit, part) for part in members_of(emit, parts)]
    along, shape = axis_of(emit, pieces[0], axis), list(pieces[0].shape)
    for piece in pieces[1:]:
        if len(piece.shape) != len(shape):
            emit.raises("raised ValueError: the arrays differ in their number of dimensions")
        for i in set(range(len(shape))) - {along}:
            shape[i] = arrays.same_extent(emit, shape[i], piece.shape[i])
    lengths = [arrays.length_of(piece.shape[along]) for piece in pieces]
    ends: list[Any] = [0]
    for length in lengths:
        ends.append(binary(emit, operator.add, ends[-1], length))
    shape[along] = (
        ends[-1]
        if isinstance(ends[-1], int)
        else Length(ends[-1].value, ends[-1].most, sources_of(*lengths))
    )
    result = arrays.allocated(
        emit, tuple(shape), widest(*(piece.element for piece in pieces)), True
    )
    for piece, start in zip(pieces, ends, strict=False):
        with arrays.each_index(emit, piece.shape) as at:
            moved = at[along] + number(emit, start).value
            result.store(emit, (*at[:along], moved, *at[along + 1 :]), piece.read(at))
    return result


@stands_for(np.hstack)
def _hstack(emit: Context, parts: Any) -> Array:
    pieces = tuple(at_least_1d(emit, part) for part in members_of(emit, parts))
    return _concatenate(emit, pieces, min(len(pieces[0].shape) - 1, 1))


stands_for(np.append)(
    lambda emit, arr, values: _hstack(emit, tuple(_reshape(emit, x, -1) for x in (arr, values)))
)
