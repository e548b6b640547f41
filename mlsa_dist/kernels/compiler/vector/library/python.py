"""Python's built-in functions."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.vector import arrays, objects
from mlsa_dist.kernels.compiler.vector.arithmetic import binary, in_python
from mlsa_dist.kernels.compiler.vector.arrays import Array, Length
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.indexing import Selection, get_item, is_array
from mlsa_dist.kernels.compiler.vector.library import composed, maths
from mlsa_dist.kernels.compiler.vector.library.registry import FUNCTIONS, stands_for
from mlsa_dist.kernels.compiler.vector.numbers import (
    ANY_INTEGER,
    Number,
    is_number,
    number,
    select,
    sources_of,
)
from mlsa_dist.kernels.compiler.vector.sequences import (
    Iterable,
    List,
    Record,
    as_array,
    contents,
    is_known,
    iterable,
    members_of,
    stepping,
)
from mlsa_dist.kernels.compiler.vector.slots import fold

_SHORT_TUPLE = 64
"""Up to so many members of a tuple are combined one by one, and more in a loop."""


def reduced(emit: Context, items: Any, start: Any, step: Callable[[Any, Any], Any]) -> Any:
    """The last of the values `step(value, item)`, over anything that has items."""
    if hasattr(items, "reduced"):
        return items.reduced(start, step)
    if isinstance(members := contents(items), (tuple, list)) and len(members) <= _SHORT_TUPLE:
        return reduce(step, members, start)
    each = iterable(emit, items)
    length = each.length
    extent = Length(length.value, length.most) if isinstance(length, Number) else length
    most = arrays.capacity_of(extent)
    return fold(
        emit, (extent,), start, lambda value, at: step(value, each.item(Number(at[0], most=most)))
    )


@stands_for(sum)
def _sum(emit: Context, items: Any, /, start: Any = 0) -> Any:
    if isinstance(items, Selection):
        return binary(emit, operator.add, start, emit.call(np.sum, items))
    if isinstance(rows := contents(items), Array) and len(rows.shape) > 1:
        return objects.operate(emit, operator.add, start, emit.call(np.sum, rows, 0))
    return reduced(emit, items, start, partial(objects.operate, emit, operator.add))


@stands_for(math.prod)
def _product(emit: Context, items: Any, /, *, start: Any = 1) -> Any:
    return reduced(emit, items, start, partial(objects.operate, emit, operator.mul))


def _better(beats: Any, emit: Context, best: Any, item: Any) -> Any:
    """Python keeps the earlier of two unless the later one beats it, so NaN depends on order."""
    if not (is_number(best) and is_number(item)):
        raise Unsupported("takes `max` or `min` of something other than numbers; see np.maximum")
    if not isinstance(later := binary(emit, beats, item, best), Number):
        return item if later else best
    return replace(select(emit, later.value, item, best), sources=sources_of(item, best))


def _extreme(beats: Any, emit: Context, *items: Any, key: Any = None, default: Any = None) -> Any:
    members = items if len(items) > 1 else contents(items[0])
    if key is not None and default is None:
        return emit.call(composed.best_by, 1 if beats is operator.gt else -1, key, members)
    if key is not None:
        raise Unsupported("calls `max` or `min` with both a key and a default")
    if isinstance(members, tuple) and 0 < len(members) <= _SHORT_TUPLE:
        return reduce(partial(_better, beats, emit), members)

    def step(state: Any, item: Any) -> Any:
        seen, best = state
        return True, select(emit, number(emit, seen).value, _better(beats, emit, best, item), item)

    seen, best = reduced(emit, members, (False, False), step)
    if default is not None:
        return select(emit, number(emit, seen).value, best, default)
    emit.fail(~number(emit, seen).value, "raised ValueError: the sequence is empty")
    return best


def _quantifier(join: Any, emit: Context, items: Any) -> Any:
    def step(found: Any, item: Any) -> Any:
        return binary(emit, join, found, objects.truth(emit, item))

    if hasattr(items, "until"):
        return items.until(join is operator.or_)
    return reduced(emit, items, join is operator.and_, step)


FUNCTIONS.update({
    max: partial(_extreme, operator.gt),
    min: partial(_extreme, operator.lt),
    any: partial(_quantifier, operator.or_),
    all: partial(_quantifier, operator.and_),
    bool: objects.truth,
    int: partial(maths.to_integer, "trunc"),
    abs: lambda emit, x: objects.operate(emit, abs, x),
    pow: lambda emit, x, y: objects.operate(emit, operator.pow, x, y),
    dict: lambda emit, **entries: Record(emit, entries),
    getattr: lambda emit, x, name: objects.attribute(emit, x, name),
    slice: lambda emit, *bounds: slice(*bounds),
    tuple: lambda emit, items=(): items if type(items) is tuple else members_of(emit, items),
})  # fmt: skip
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "neg"):
    _apply = getattr(operator, _name)
    FUNCTIONS[_apply] = partial(lambda apply, emit, *x: objects.operate(emit, apply, *x), _apply)


@stands_for(isinstance)
def _isinstance(emit: Context, value: Any, classes: Any) -> bool:
    """Only where the answer does not depend on whether a number has been made a float."""
    if is_known(value):
        return in_python(emit, isinstance, value, classes)
    if type(value) is tuple or is_array(value):
        return isinstance(() if type(value) is tuple else np.empty(0), classes)
    raise Unsupported("calls `isinstance` on a value that is computed")


@stands_for(partial)
def _partial(emit: Context, function: Any, /, *arguments: Any, **keywords: Any) -> objects.Partial:
    held = {name: arrays.force(emit, value) for name, value in keywords.items()}
    return objects.Partial(function, tuple(arrays.force(emit, x) for x in arguments), held)


@stands_for(divmod)
def _divmod(emit: Context, x: Any, y: Any, /) -> tuple[Any, Any]:
    return binary(emit, operator.floordiv, x, y), binary(emit, operator.mod, x, y)


@stands_for(float)
def _float(emit: Context, x: Any) -> Any:
    if is_known(x):
        return in_python(emit, float, x)
    return Number(number(emit, x).real, sources=sources_of(x))


@stands_for(round)
def _round(emit: Context, x: Any, ndigits: Any = None) -> Any:
    if is_known((x, ndigits)):
        return in_python(emit, round, x, ndigits)
    return (
        maths.to_integer("rint", emit, x) if ndigits is None else maths.to_digits(emit, x, ndigits)
    )


@stands_for(len)
def _length(emit: Context, value: Any) -> Any:
    if isinstance(value := contents(value), Selection):
        return replace(emit.call(np.sum, value.kept), python=True)
    if isinstance(value, Array):
        return arrays.length_of(value.shape[0])
    if isinstance(value, Iterable) and value.turns_left == math.inf:
        return value.length
    return in_python(emit, len, value)


@stands_for(list)
def _list(emit: Context, items: Any = ()) -> List:
    return items.as_list() if hasattr(items, "as_list") else List(emit, members_of(emit, items))


@stands_for(sorted)
def _sorted(emit: Context, items: Any, /, *, reverse: Any = False) -> Any:
    array = as_array(emit, items.as_list() if hasattr(items, "as_list") else items)
    if len(array.shape) > 1 or not is_known(reverse):
        raise Unsupported("sorts something other than numbers")
    with arrays.each_index(emit, array.shape) as index:
        emit.fail(
            array.read(index).real.is_nan(), "sorts a list that holds NaN, which has no order"
        )
    result = emit.call(np.sort, array)
    python = not is_array(items)
    ordered = Array(
        result.shape,
        result.element,
        lambda at: replace(result.read(at), python=python),
        is_list=True,
    )
    return get_item(emit, ordered, slice(None, None, -1)) if reverse else ordered


@stands_for(range)
def _range(emit: Context, *bounds: Any) -> Any:
    if is_known(bounds):
        return in_python(emit, range, *bounds)
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    first, last, stride = (number(emit, each).whole(emit) for each in (start, stop, step))
    emit.fail(stride.compare("==", 0), "raised ValueError: the step of a range is zero")
    gap = (stride > 0).pick(last - first, first - last)
    size = (stride > 0).pick(stride, (stride < 0).pick(stride * -1, 1))
    empty = (stride > 0).pick(last.compare("<=", first), last.compare(">=", first))
    emit.fail(~empty & (gap < 0), "loops over a range of more than 2**63 integers")
    ends = [number(emit, each).promoted(int).most for each in (start, stop)]
    length = Number(
        empty.pick(0, (gap - 1).quotient(size) + 1),
        most=min(sum(ends), ANY_INTEGER),
        sources=sources_of(*bounds),
    )
    start, step = (
        replace(x, beyond=None) if isinstance(x, Number) else int(x) for x in (start, step)
    )
    return stepping(emit, start, step, length, max(ends))


@stands_for(enumerate)
def _enumerate(emit: Context, items: Any, start: Any = 0) -> Iterable:
    each = iterable(emit, items)
    return Iterable(each.length, lambda i: (binary(emit, operator.add, i, start), each.item(i)), 1)


@stands_for(zip)
def _zip(emit: Context, first: Any, *others: Any, strict: Any = False) -> Iterable:
    parts = [iterable(emit, items) for items in (first, *others)]
    for part in parts[1:] if objects.truth(emit, strict) is True else ():
        unequal = number(emit, binary(emit, operator.ne, part.length, parts[0].length))
        emit.fail(unequal.value, "raised ValueError: the arguments of zip differ in length")
    length = reduce(partial(_better, operator.lt, emit), (part.length for part in parts))
    return Iterable(length, lambda i: tuple(part.item(i) for part in parts), 1)


@stands_for(itertools.pairwise)
def _pairwise(emit: Context, items: Any, /) -> Iterable:
    each = iterable(emit, items)
    length = _better(operator.gt, emit, binary(emit, operator.sub, each.length, 1), 0)

    def pair(i: Any) -> Any:
        following = binary(emit, operator.add, i, 1)
        return each.item(i), each.item(following)

    return Iterable(length, pair, 1)


@stands_for(reversed)
def _reversed(emit: Context, items: Any) -> Iterable:
    each = iterable(emit, items)
    last = binary(emit, operator.sub, each.length, 1)

    def item(i: Any) -> Any:
        if not isinstance(at := binary(emit, operator.sub, last, i), Number):
            return each.item(at)
        return each.item(replace(at, most=number(emit, each.length).most, beyond=None))

    return Iterable(each.length, item, 1)
