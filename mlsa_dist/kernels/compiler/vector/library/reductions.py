"""NumPy's sums, extremes, running totals and products of arrays.

Entries are added in order. Lanes are samples, so that costs no speed.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.vector import arrays, objects
from mlsa_dist.kernels.compiler.vector.arithmetic import binary
from mlsa_dist.kernels.compiler.vector.arrays import Array, Index
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.indexing import Selection, elementwise
from mlsa_dist.kernels.compiler.vector.library.maths import extreme
from mlsa_dist.kernels.compiler.vector.library.registry import FUNCTIONS, stands_for
from mlsa_dist.kernels.compiler.vector.numbers import (
    Number,
    converted,
    is_number,
    known,
    number,
    select,
    widest,
)
from mlsa_dist.kernels.compiler.vector.sequences import as_array
from mlsa_dist.kernels.compiler.vector.slots import fold

_EMPTY = "raised ValueError: the array is empty"
Reducer = Callable[[Context, Any], Any]
"""From an `Array` or a `Selection` to one number."""


def at_least_1d(emit: Context, a: Any) -> Array:
    if is_number(a):
        return arrays.lazily(emit, (1,), number(emit, a).element, lambda _: a)
    return as_array(emit, a)


def axis_of(emit: Context, array: Array, axis: Any) -> int:
    axis = known(emit, axis, "works along an axis")
    if not isinstance(axis, int) or not -len(array.shape) <= axis < len(array.shape):
        raise Unsupported(f"works along the axis {axis}")
    return axis % len(array.shape)


def line_through(array: Array, axis: int, index: Index) -> Array:
    """The entries along an axis, at an index of the other axes."""
    return array.view((array.shape[axis],), lambda at: (*index[:axis], *at, *index[axis:]))


def _over(emit: Context, a: Any, start: Any, step: Callable[[Any, Number], Any]) -> Any:
    """Fold the entries of an array, or those that a mask picks."""
    values = a.values if isinstance(a, Selection) else a

    def turn(state: Any, index: Index) -> Any:
        new = step(state, values.read(index).of_numpy())
        return select(emit, a.kept.read(index).value, new, state) if values is not a else new

    return fold(emit, values.shape, start, turn)


def _count(emit: Context, a: Any) -> Any:
    return (
        _total(operator.add, emit, a.kept) if isinstance(a, Selection) else objects.size_of(emit, a)
    )


def _total(apply: Any, emit: Context, a: Any) -> Any:
    start = (np.float64 if getattr(a, "values", a).element is float else np.int64)(
        apply is operator.mul
    )
    return _over(emit, a, start, partial(binary, emit, apply))


def _mean(emit: Context, a: Any) -> Any:
    return binary(
        emit,
        operator.truediv,
        _over(emit, a, np.float64(0), partial(binary, emit, operator.add)),
        _count(emit, a),
    )


def _variance(ddof: Any, emit: Context, a: Any) -> Any:
    mean = _mean(emit, a).real
    squares = _over(
        emit,
        a,
        np.float64(0),
        lambda total, x: Number(total.value + (x.real - mean) * (x.real - mean), False),
    )
    freedom = emit.call(max, binary(emit, operator.sub, _count(emit, a), ddof), 0)
    return binary(emit, operator.truediv, squares, freedom)


def _extreme(beats: Any, emit: Context, a: Any) -> Any:
    emit.fail(~number(emit, _count(emit, a)).truth, _EMPTY)
    element, high = getattr(a, "values", a).element, beats is operator.le
    ends = {float: (-np.inf, np.inf), int: (1 - 2**63, 2**63 - 1), bool: (False, True)}[element]
    return _over(emit, a, np.array(ends[high])[()], partial(extreme, beats, emit))


def _place_of_extreme(beats: Any, emit: Context, a: Any) -> Any:
    """The first of the best entries, or the first NaN."""
    if isinstance(a, Selection):
        raise Unsupported("looks for a place among the entries that a mask picks")
    emit.fail(~number(emit, _count(emit, a)).truth, _EMPTY)

    def step(state: Any, x: Number) -> Any:
        best, place, seen = state
        nan = x.real.is_nan() & ~best.real.is_nan()
        better = binary(emit, beats, x, best).value | nan | ~seen.truth
        return (
            select(emit, better, x, best),
            select(emit, better, seen, place),
            binary(emit, operator.add, seen, 1),
        )

    return _over(emit, a, (np.False_, np.int64(0), np.int64(0)), step)[1]


def _truths(join: Any, emit: Context, a: Any) -> Any:
    start = np.int64(0) if join is operator.add else np.bool_(join is operator.and_)
    return _over(emit, a, start, lambda found, x: binary(emit, join, found, Number(x.truth, False)))


def _reduce(
    reducer: Reducer,
    emit: Context,
    a: Any,
    axis: Any = None,
    *,
    dtype: Any = None,
    keepdims: Any = False,
) -> Any:
    a = a if dtype is None else emit.call(np.asarray, a, dtype)
    if known(emit, keepdims, "keeps dimensions by a flag") and not is_number(a):
        array = as_array(emit, a)
        result = _reduce(reducer, emit, array, axis)
        if is_number(result):
            return arrays.lazily(emit, (1,) * len(array.shape), result.element, lambda _: result)
        return emit.call(np.expand_dims, result, axis)
    if isinstance(a, Selection) and axis is None:
        return reducer(emit, a)
    array = at_least_1d(emit, a)
    if axis is None or (axis_of(emit, array, axis), len(array.shape)) == (0, 1):
        return reducer(emit, array)
    along = axis_of(emit, array, axis)
    shape = array.shape[:along] + array.shape[along + 1 :]

    def entry(index: Index) -> Any:
        return reducer(emit, line_through(array, along, index))

    element = arrays.trial(emit, lambda: entry((emit.whole(0),) * len(shape))).element
    return arrays.force(emit, arrays.lazily(emit, shape, element, entry, array))


_REDUCERS: dict[str, Reducer] = {
    "sum": partial(_total, operator.add),
    "prod": partial(_total, operator.mul),
    "mean": _mean,
    "max": partial(_extreme, operator.ge),
    "min": partial(_extreme, operator.le),
    "argmax": partial(_place_of_extreme, operator.gt),
    "argmin": partial(_place_of_extreme, operator.lt),
    "any": partial(_truths, operator.or_),
    "all": partial(_truths, operator.and_),
    "count_nonzero": partial(_truths, operator.add),
}
for _name, _reducer in _REDUCERS.items():
    stands_for(getattr(np, _name), _name)(partial(_reduce, _reducer))


def _bounded(
    plain: Any,
    pair: Any,
    emit: Context,
    a: Any,
    axis: Any = None,
    *,
    initial: Any = None,
    keepdims: Any = False,
) -> Any:
    """`np.max` or `np.min`, which `initial` lets an array be empty for."""
    if initial is None:
        return plain(emit, a, axis, keepdims=keepdims)
    if axis is not None or keepdims is not False:
        return emit.call(pair, plain(emit, a, axis, keepdims=keepdims), initial)
    array: Any = a if isinstance(a, Selection) else at_least_1d(emit, a)
    start = converted(emit, initial, getattr(array, "values", array).element)
    return _over(emit, array, start, partial(emit.call, pair))


for _name, _pair in (("max", np.maximum), ("min", np.minimum)):
    _function = getattr(np, _name)
    stands_for(_function, getattr(np, f"a{_name}"), _name)(
        partial(_bounded, FUNCTIONS[_function], _pair)
    )


@stands_for(np.var, "var")
def _var(emit: Context, a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: Any = False) -> Any:
    return _reduce(partial(_variance, ddof), emit, arrays.force(emit, a), axis, keepdims=keepdims)


@stands_for(np.std, "std")
def _std(emit: Context, a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: Any = False) -> Any:
    return emit.call(np.sqrt, _var(emit, a, axis, ddof=ddof, keepdims=keepdims))


def accumulate(function: Any, emit: Context, a: Any, axis: Any = 0) -> Array:
    """`function.accumulate`, for one of NumPy's functions of two numbers."""
    array = emit.call(np.ravel, a) if axis is None else as_array(emit, a)
    along = axis_of(emit, array, axis or 0)
    origin = (emit.whole(0),) * len(array.shape)
    counts = function in (np.add, np.multiply)
    element = widest(array.element, int) if counts else array.element
    sample = arrays.trial(
        emit, lambda: emit.call(function, *[array.read(origin).promoted(element)] * 2)
    )
    result = arrays.allocated(emit, array.shape, sample.element, sample.varying)
    with arrays.each_index(emit, array.shape[:along] + array.shape[along + 1 :]) as others:
        source, target = (line_through(each, along, others) for each in (array, result))

        def step(total: Number, at: Index) -> Number:
            x = source.read(at).promoted(sample.element).of_numpy()
            total = select(emit, at[0] > 0, emit.call(function, total, x), x)
            target.store(emit, at, total)
            return total

        fold(emit, source.shape, np.array(sample.element(1))[()], step)
    return result


for _name, _function in (("cumsum", np.add), ("cumprod", np.multiply)):
    stands_for(getattr(np, _name), _name)(
        partial(lambda function, emit, a, axis=None: accumulate(function, emit, a, axis), _function)
    )


@stands_for(np.matmul)
def _matmul(emit: Context, a: Any, b: Any, /) -> Any:
    left, right = as_array(emit, a), as_array(emit, b)
    if not {len(left.shape), len(right.shape)} <= {1, 2}:
        if len(left.shape) != 3 or len(right.shape) not in (1, 2):
            raise Unsupported("multiplies arrays of more than two dimensions")
        return _einsum(emit, "abi,i" if len(right.shape) == 1 else "abi,ij", left, right)
    inner = arrays.same_extent(emit, left.shape[-1], right.shape[0])
    rows, element = len(left.shape) - 1, widest(left.element, right.element)
    for array, other in ((left, right), (right, left)):
        if len(other.shape) > 1:  # each of its entries is then read many times
            arrays.force(emit, array)

    def entry(index: Index) -> Any:
        def step(total: Number, at: Index) -> Any:
            x, y = left.read((*index[:rows], *at)).of_numpy(), right.read((*at, *index[rows:]))
            if element is float:
                return Number(x.real.muladd(y.real, total.value), False)
            return binary(emit, operator.add, total, binary(emit, operator.mul, x, y))

        return fold(emit, (inner,), np.array(element(0))[()], step)

    if not (shape := left.shape[:-1] + right.shape[1:]):
        return entry(())
    return arrays.force(emit, arrays.lazily(emit, shape, element, entry, left, right))


@stands_for(np.dot, "dot")
def _dot(emit: Context, a: Any, b: Any) -> Any:
    return emit.call(np.multiply, a, b) if is_number(a) or is_number(b) else _matmul(emit, a, b)


@stands_for(np.inner, np.vdot)
def _inner(emit: Context, a: Any, b: Any, /) -> Any:
    if any(len(as_array(emit, each).shape) > 1 for each in (a, b)):
        raise Unsupported("takes the inner product of matrices")
    return _matmul(emit, a, b)


@stands_for(np.outer)
def _outer(emit: Context, a: Any, b: Any) -> Any:
    column = emit.call(np.ravel, a)
    column = column.view((*column.shape, 1), lambda index: index[:1])
    return elementwise(emit, partial(binary, emit, operator.mul), column, emit.call(np.ravel, b))


@stands_for(np.einsum)
def _einsum(emit: Context, subscripts: Any, /, *operands: Any) -> Any:
    if not isinstance(subscripts, str) or "." in subscripts:
        raise Unsupported("calls `np.einsum` without a letter for each axis")
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    terms, parts = given.split(","), [arrays.force(emit, as_array(emit, x)) for x in operands]
    if [*map(len, terms)] != [len(part.shape) for part in parts] or not set(kept) <= set(given):
        emit.raises("raised ValueError: the subscripts do not match the arrays")
    extents: dict[str, arrays.Extent] = {}
    for term, part in zip(terms, parts, strict=True):
        for letter, extent in zip(term, part.shape, strict=True):
            if (extents.get(letter, extent) == 1) != (extent == 1):
                raise Unsupported("broadcasts an axis in `np.einsum`")
            extents[letter] = arrays.same_extent(emit, extents.get(letter, extent), extent)
    kept = kept if arrow else "".join(sorted(x for x in extents if given.count(x) == 1))
    summed, element = [x for x in extents if x not in kept], widest(*(x.element for x in parts))

    def entry(index: Index) -> Any:
        def step(total: Number, at: Index) -> Any:
            places = dict(zip([*kept, *summed], index + at, strict=True))
            pairs = zip(terms, parts, strict=True)
            factors = [part.read(tuple(places[x] for x in term)).of_numpy() for term, part in pairs]
            product = reduce(partial(binary, emit, operator.mul), factors)
            return binary(emit, operator.add, total, product)

        return fold(emit, tuple(extents[x] for x in summed), np.array(element(0))[()], step)

    shape = tuple(extents[x] for x in kept)
    return (
        arrays.force(emit, arrays.lazily(emit, shape, element, entry, *parts))
        if kept
        else entry(())
    )
