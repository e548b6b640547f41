"""Functions of NumPy and of Python's library, written as a user could write them from the others.

A test on a shape or on None is decided while compiling, and costs nothing.
"""

import bisect
import functools
import itertools
import math
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.vector.library.registry import refuse, written_for


def _line(a: Any, name: str) -> Any:
    if np.ndim(a) != 1:
        refuse("calls `np." + name + "` on something other than an array of one dimension")
    return np.asarray(a)


@written_for(np.roll)
def _roll(a: Any, shift: Any) -> Any:
    return _line(a, "roll")[(np.arange(len(a)) - shift) % max(len(a), 1)]


@written_for(np.tile)
def _tile(a: Any, reps: Any) -> Any:
    a = _line(np.atleast_1d(a), "tile")
    if np.ndim(reps) == 0:
        return a[np.arange(len(a) * reps) % len(a)]
    if len(reps) != 2:
        refuse("calls `np.tile` for more than two dimensions")
    return a[np.zeros((reps[0], 1), int) + np.arange(len(a) * reps[1]) % len(a)]


@written_for(np.repeat, "repeat")
def _repeat(a: Any, repeats: Any) -> Any:
    if np.ndim(repeats):
        refuse("calls `np.repeat` with a count for each entry")
    return np.ravel(a)[np.arange(np.size(a) * repeats) // repeats]


@written_for(np.insert)
def _insert(arr: Any, obj: Any, values: Any) -> Any:
    a = _line(arr, "insert")
    if np.ndim(obj):
        refuse("calls `np.insert` with several places")
    if abs(obj) > len(a):
        raise IndexError
    inserted = np.empty(np.size(values), a.dtype)
    inserted[:] = values
    return np.concatenate((a[:obj], inserted, a[obj:]))


@written_for(np.split)
def _split(ary: Any, indices_or_sections: Any) -> Any:
    if np.ndim(indices_or_sections):
        ends = (0,) + tuple(indices_or_sections) + (len(ary),)  # noqa: RUF005
    else:
        if len(ary) % indices_or_sections:
            raise ValueError
        size = len(ary) // indices_or_sections
        ends = tuple(size * i for i in range(indices_or_sections + 1))
    return [ary[ends[i] : ends[i + 1]] for i in range(len(ends) - 1)]


@written_for(np.atleast_1d)
def _atleast_1d(a: Any) -> Any:
    return np.asarray(a) if np.ndim(a) else np.ravel(a)


@written_for(np.atleast_2d)
def _atleast_2d(a: Any) -> Any:
    return np.asarray(a) if np.ndim(a) > 1 else np.atleast_1d(a)[None, :]


@written_for(np.vstack)
def _vstack(tup: Any) -> Any:
    return np.concatenate([np.atleast_2d(part) for part in tup])


@written_for(np.column_stack)
def _column_stack(tup: Any) -> Any:
    columns = [part if np.ndim(part) > 1 else np.atleast_2d(part).T for part in tup]
    return np.concatenate(columns, 1)


@written_for(np.stack)
def _stack(arrays: Any, axis: Any = 0) -> Any:
    if axis == 0:
        return np.array(arrays)
    return np.concatenate([np.expand_dims(part, axis) for part in arrays], axis)


@written_for(np.take, "take")
def _take(a: Any, indices: Any) -> Any:
    return np.ravel(a)[indices + 0 if np.ndim(indices) == 0 else np.asarray(indices) + 0]


@written_for("tolist")
def _tolist(a: Any) -> Any:
    return [x.item() for x in _line(a, "ndarray.tolist")] if np.ndim(a) else a.item()


@written_for(np.fromiter)
def _fromiter(items: Any, /, dtype: Any) -> Any:
    return np.array(list(items), dtype)


@written_for(np.flatnonzero)
def _flatnonzero(a: Any) -> Any:
    return np.nonzero(np.ravel(a))[0]


@written_for(np.isin)
def _isin(element: Any, test_elements: Any) -> Any:
    if np.ndim(element) == 0:
        return np.any(np.ravel(test_elements) == element)
    return np.any(np.asarray(element)[..., None] == np.ravel(test_elements), axis=-1)


@written_for(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist):
        raise ValueError
    if len(condlist) == 0:
        return default
    found = [default]
    for i in range(len(condlist) - 1, -1, -1):
        found.append(np.where(condlist[i], choicelist[i], found[-1]))
    return found[-1]


@written_for(np.digitize)
def _digitize(x: Any, bins: Any, right: Any = False) -> Any:
    edges = np.asarray(bins)
    side: Any = "left" if right else "right"
    if np.all(edges[1:] >= edges[:-1]):
        return np.searchsorted(edges, x, side)
    if np.any(edges[1:] > edges[:-1]):
        raise ValueError
    return len(edges) - np.searchsorted(edges[::-1], x, side)


@written_for(bisect.bisect_right)
def _bisect_right(a: Any, x: Any) -> Any:
    return int(np.searchsorted(a, x, "right"))


@written_for(bisect.bisect_left)
def _bisect_left(a: Any, x: Any) -> Any:
    return int(np.searchsorted(a, x, "left")) if x == x else 0


@written_for(np.quantile)
def _quantile(a: Any, q: Any) -> Any:
    ordered, share = np.sort(np.ravel(a)), np.asarray(q)
    if not np.all((share >= 0) & (share <= 1)):
        raise ValueError
    place = share * (len(ordered) - 1)
    below = np.floor(place).astype(int)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(ordered) - 1)]
    part, gap = place - below, high - low
    found = np.where(part < 0.5, low + gap * part, high - gap * (1 - part))
    return np.where(np.isnan(ordered[-1]), np.nan, found)


@written_for(np.percentile)
def _percentile(a: Any, q: Any) -> Any:
    return np.quantile(a, np.asarray(q) / 100)


@written_for(np.median)
def _median(a: Any, axis: Any = None) -> Any:
    if axis is not None and np.ndim(a) > 2:
        refuse("takes a median along one of more than two dimensions")
    ordered = np.sort(a, axis)
    ordered = ordered.T if axis is not None and axis % np.ndim(a) else ordered
    if (size := len(ordered)) == 0:
        return np.sum(ordered, 0) * np.nan
    low, high = ordered[(size - 1) // 2], ordered[size // 2]
    return np.where(np.isnan(ordered[-1]), np.nan, np.where(size % 2, low, (low + high) / 2))


@written_for(np.ptp)
def _ptp(a: Any, axis: Any = None) -> Any:
    return np.max(a, axis) - np.min(a, axis)


@written_for(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    if np.ndim(weights) != np.ndim(a):
        if axis is None or np.ndim(a) != 2:
            refuse("calls `np.average` with weights of another shape")
        weights = np.expand_dims(weights, 1 - axis % 2)
    total = np.sum(weights, axis)
    if np.any(total == 0):
        raise ZeroDivisionError
    return np.sum(np.multiply(a, weights), axis) / total


@written_for(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None) -> Any:
    if ord is not None and axis is None and np.ndim(x) > 1:
        refuse("takes a norm of a matrix")
    size = np.abs(x) * 1.0
    if ord is None or ord == 2:
        return np.sqrt(np.sum(size * size, axis))
    if ord == 1:
        return np.sum(size, axis)
    if abs(ord) == math.inf:
        return np.max(size, axis) if ord > 0 else np.min(size, axis)
    return np.sum(size**ord, axis) ** (1 / ord) if ord else np.sum(size != 0, axis) * 1.0


@written_for(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0) -> Any:
    heights = np.asarray(y)
    widths = dx if x is None else np.diff(x)
    return np.sum(widths * (heights[..., 1:] + heights[..., :-1]) / 2.0, -1)


@written_for(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    point = np.asarray(x)
    value = np.zeros_like(point) if np.ndim(point) else np.int64(0)
    for coefficient in _line(p, "polyval"):
        value = value * point + coefficient
    return value


@written_for(np.convolve)
def _convolve(a: Any, v: Any, mode: Any = "full") -> Any:
    first, second = _line(a, "convolve"), _line(v, "convolve")
    short, long = min(len(first), len(second)), max(len(first), len(second))
    full = np.zeros(short + long - 1, (first[:1] * second[:1]).dtype)
    for j in range(len(second)):
        for i in range(len(first)):
            full[i + j] += first[i] * second[j]
    start = {"full": 0, "same": (short - 1) // 2, "valid": short - 1}[mode]
    return full[start : start + long] if mode == "same" else full[start : len(full) - start]


@written_for(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    most = np.finfo(float).max
    high, low = most if posinf is None else posinf, -most if neginf is None else neginf
    return np.where(np.isnan(x), nan, np.where(np.isinf(x), np.where(np.less(x, 0), low, high), x))


@written_for(np.nansum)
def _nansum(a: Any, axis: Any = None) -> Any:
    return np.sum(np.where(np.isnan(a), 0, a), axis)


@written_for(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    near = np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)
    return near & np.isfinite(b) | np.equal(a, b)


@written_for(math.isclose)
def _is_close(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    gap = abs(a - b)
    return bool(a == b or (gap < math.inf and gap <= max(rel_tol * max(abs(a), abs(b)), abs_tol)))


@written_for(math.fsum)
def _fsum(items: Any, /) -> Any:
    """Neumaier's sum, which carries what each addition rounds away."""
    total, lost = 0.0, 0.0
    for item in items:
        x = float(item)
        rounded = total + x
        lost += (total - rounded) + x if abs(total) >= abs(x) else (x - rounded) + total
        total = rounded
    return total + lost if math.isfinite(total) else total


@written_for(math.factorial)
def _factorial(n: Any, /) -> Any:
    if n < 0:
        raise ValueError
    product = 1
    for i in range(2, n + 1):
        product *= i
    return product


@written_for(np.trace, "trace")
def _trace(a: Any) -> Any:
    return np.sum(np.diag(_matrix(a)))


def _matrix(a: Any) -> Any:
    if np.ndim(a) != 2:
        refuse("does linear algebra on something other than one matrix")
    return np.asarray(a)


def _square(a: Any) -> Any:
    """A copy in floats."""
    if len(_matrix(a)) != len(a[0]):
        raise ValueError
    return np.array(a, float)


@written_for(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    places = np.arange(min(_matrix(a).shape))
    a[places, places] = val


@written_for(np.tril)
def _tril(m: Any, k: Any = 0) -> Any:
    rows, columns = _matrix(m).shape
    return np.where(np.arange(columns) <= np.arange(rows)[:, None] + k, m, False)


@written_for(np.triu)
def _triu(m: Any, k: Any = 0) -> Any:
    return np.tril(_matrix(m).T, -k).T


@written_for(np.linalg.matrix_power)
def _matrix_power(a: Any, n: Any) -> Any:
    base = _square(a)
    if n < 0:
        base[:] = np.linalg.inv(base)
    power = np.eye(len(base))
    for _ in range(abs(n)):
        power = power @ base
    return power


@written_for(np.linalg.cholesky)
def _cholesky(a: Any, /) -> Any:
    low = _square(a)
    for i in range(len(low)):
        for j in range(i + 1):
            rest = low[i, j] - low[i, :j] @ low[j, :j]
            if i == j and rest <= 0:
                raise ValueError
            low[i, j] = np.sqrt(rest) if i == j else rest / low[j, j]
        low[i, i + 1 :] = 0.0
    return low


@written_for(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    """Gaussian elimination with row exchanges."""
    rows = np.column_stack((_square(a), np.array(b, float)))
    n = len(rows)
    for i in range(n):
        pivot = i + np.argmax(np.abs(rows[i:, i]))
        for j in range(i, rows.shape[1]):
            rows[i, j], rows[pivot, j] = rows[pivot, j], rows[i, j]
        if rows[i, i] == 0:
            raise ValueError
        for k in range(i + 1, n):
            factor = rows[k, i] / rows[i, i]
            for j in range(i + 1, rows.shape[1]):
                rows[k, j] -= factor * rows[i, j]
    for i in range(n - 1, -1, -1):
        for j in range(n, rows.shape[1]):
            rows[i, j] = (rows[i, j] - rows[i, i + 1 : n] @ rows[i + 1 :, j]) / rows[i, i]
    return rows[:, n:] if np.ndim(b) > 1 else rows[:, n]


@written_for(np.linalg.inv)
def _inv(a: Any) -> Any:
    return np.linalg.solve(a, np.eye(len(a)))


def apply_at(function: Any, a: Any, indices: Any, b: Any) -> None:
    """`function.at`, for one of NumPy's functions of two numbers."""
    places = _line(np.atleast_1d(indices), "ufunc.at")
    if isinstance(indices, tuple) or places.dtype != np.int64:
        refuse("calls `np.ufunc.at` with something other than an array of integers")
    values = np.array(b) + np.zeros(len(places), bool)
    for i in range(len(places)):
        _line(a, "ufunc.at")[places[i]] = function(a[places[i]], values[i])


def apply_outer(function: Any, a: Any, b: Any) -> Any:
    return function(_line(a, "ufunc.outer")[:, None], _line(b, "ufunc.outer"))


def apply_reduce(function: Any, array: Any, axis: Any = 0) -> Any:
    if np.size(array) == 0:
        return function.identity + 0.0 if function.identity is not None else np.max(array)
    totals = function.accumulate(np.ravel(array) if axis is None else array, axis or 0)
    if np.ndim(totals) > 2:
        refuse("calls `np.ufunc.reduce` on more than two dimensions")
    return totals[-1] if np.ndim(totals) == 1 or axis % 2 == 0 else totals[:, -1]


@written_for(map)
def _map(function: Any, /, *iterables: Any) -> Any:
    for items in zip(*iterables):  # noqa: B905
        yield function(*items)


@written_for(functools.reduce)
def _reduce(function: Any, items: Any, /, *initial: Any) -> Any:
    members = list(items)
    value = initial[0] if initial else members[0]
    for i in range(0 if initial else 1, len(members)):
        value = function(value, members[i])
    return value


@written_for(itertools.accumulate)
def _accumulate(iterable: Any, func: Any = None, *, initial: Any = None) -> Any:
    total = initial
    if initial is not None:
        yield initial
    for item in iterable:
        total = item if total is None else total + item if func is None else func(total, item)
        yield total + 0


def best_by(sign: Any, key: Any, items: Any) -> Any:
    """`max(items, key=key)` for the sign 1, and `min` for −1."""
    members = list(items)
    place, best = 0, key(members[0])
    for i in range(1, len(members)):
        if sign * (score := key(members[i])) > sign * best:
            place, best = i, score
    return members[place]


def index_of(members: Any, wanted: Any) -> Any:
    for i in range(len(members)):
        if members[i] == wanted:
            return i
    raise ValueError


def entry_or_default(table: Any, key: Any, default: Any = None) -> Any:
    return table[key] if key in table else default  # noqa: SIM401


def call_one_of(functions: Any, place: Any, arguments: Any) -> Any:
    if len(functions) == 1 or place == 0:
        return functions[0](*arguments)
    return call_one_of(functions[1:], place - 1, arguments)
