"""Python's operators on numbers, with Python's errors and without integers that wrap."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.emitter import Cell, Flag, both, either, opposite
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.elementary import evaluate
from mlsa_dist.kernels.compiler.vector.numbers import (
    ANY_INTEGER,
    LARGEST,
    TOO_LARGE,
    Number,
    element_of,
    number,
    select,
    sources_of,
    widest,
)
from mlsa_dist.kernels.ir import Real, Whole

_BY_ZERO = "raised ZeroDivisionError"
_MOST_SQUARINGS = 2**16
"""A higher whole power goes through logarithms, since each squaring doubles the rounding error."""
_CANCELLED = 2.0**-8
"""A sum of overflowed integers that is so much smaller than its terms has lost too many digits."""
COMPARISONS = {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}


def _is_inexact(*numbers: Number) -> Flag:
    found: Flag = False
    for each in numbers:
        found = either(found, False if each.beyond is None else each.beyond.compare("!=", 0.0))
    return found


def _with_estimate(emit: Context, exact: Whole, estimate: Real, inexact: Flag) -> Number:
    """An integer that may have wrapped, given the same calculation in floats."""
    emit.fail(~estimate.is_finite(), "raised OverflowError, or needs an integer beyond any float")
    outside = emit.mask(either(abs(estimate) > LARGEST, inexact))
    return Number(outside.pick(0, exact), beyond=outside.choose(estimate, 0.0))


def _ring(apply: Callable[[Any, Any], Any], emit: Context, a: Number, b: Number) -> Number:
    """Addition, subtraction or multiplication."""
    element = widest(a.element, b.element)
    if element is float:
        return Number(apply(a.real, b.real))
    if (
        element is bool
        and apply is not operator.mul
        and (python := both(a.python, b.python)) is not True
    ):
        # Between NumPy's booleans, + means `or` and - is an error.
        if apply is operator.sub:
            emit.fail(opposite(python), "raised TypeError: NumPy cannot subtract booleans")
        elif python is False:
            return Number(a.value | b.value)
        else:
            b = Number(b.value & (emit.mask(python) | ~a.value))
    if element is bool and apply is operator.mul and both(a.python, b.python) is False:
        return Number(a.value & b.value)
    a, b = a.promoted(int), b.promoted(int)
    most = a.most * b.most if apply is operator.mul else a.most + b.most
    exact, inexact = apply(a.value, b.value), _is_inexact(a, b)
    if most < ANY_INTEGER and inexact is False:
        return Number(exact, most=most)
    estimate = apply(a.real, b.real)
    if apply is not operator.mul:
        emit.fail(inexact, TOO_LARGE, lambda: _has_cancelled(a.real, estimate, _CANCELLED))
    return _with_estimate(emit, exact, estimate, inexact)


def _has_cancelled(term: Real, total: Real, share: float) -> Flag:
    return (abs(term) > LARGEST / 2) & (abs(total) < abs(term) * share)


def _divide(emit: Context, a: Number, b: Number) -> Number:
    if (python := both(a.python, b.python)) is not False:
        emit.fail(b.real.equals(0.0), _BY_ZERO, lambda: python)
    return Number(a.real / b.real)


def divide_whole(emit: Context, a: Number, b: Number) -> tuple[Number, Number]:
    """`divmod`: the quotient is rounded down, and the remainder has the divisor's sign."""
    python = both(a.python, b.python)
    emit.fail(python is not False and ~b.truth, _BY_ZERO, lambda: python)
    if float in (a.element, b.element):
        x, y = a.real, b.real
        rest = evaluate(emit, "fmod", x, y)
        adjust = rest.compare("!=", 0.0) & ((y < 0.0) ^ (rest < 0.0))
        ratio = (x - rest) / y - adjust.choose(1.0, 0.0)
        rest = rest.equals(0.0).choose(rest.with_sign_of(y), adjust.choose(rest + y, rest))
        floor = ratio.floor() + (ratio - ratio.floor() > 0.5).choose(1.0, 0.0)
        floor = ratio.equals(0.0).choose(ratio.with_sign_of(x / y), floor)
        return Number(y.equals(0.0).choose(x / y, floor), python), Number(rest, python)
    m, n = a.whole(emit), b.whole(emit)
    zero, minus_one = n.compare("==", 0), n.compare("==", -1)
    emit.fail(minus_one, TOO_LARGE, lambda: m.compare("==", -ANY_INTEGER))
    divisor = (zero | minus_one).pick(1, n)  # either of them could trap the processor
    whole = m.quotient(divisor)
    left = m - whole * divisor
    adjust = left.compare("!=", 0) & ((left ^ n) < 0)
    whole = zero.pick(0, minus_one.pick(m * -1, whole - adjust.to_whole()))
    return Number(whole, python, a.most), Number(adjust.pick(left + n, left), python, b.most)


def _by_squaring(base: Any, exponent: int, times: Callable[[Any, Any], Any]) -> Any:
    """base**exponent for an exponent of 1 or more."""
    result = None
    while exponent:
        if exponent & 1:
            result = base if result is None else times(result, base)
        if exponent := exponent >> 1:
            base = times(base, base)
    return result


def _by_squaring_in_a_loop(emit: Context, base: Any, one: Any, exponent: Whole) -> Any:
    varying = bool(base.width or exponent.width)
    result, square = Cell(emit, type(base), varying), Cell(emit, type(base), bool(base.width))
    left = Cell(emit, Whole, bool(exponent.width))
    for cell, start in ((result, one), (square, base), (left, exponent)):
        cell.set(start)
    emit.go_to(top := emit.block())
    result.set(result.get() * square.get(), (left.get() & 1) > 0)
    square.set(square.get() * square.get())
    left.set(left.get() >> 1)
    emit.leave_if((left.get() > 0).any(), top)
    return result.get()


def real_power(emit: Context, x: Real, exponent: Any) -> Real:
    """C's `pow`, which needs no logarithm for the commonest exponents."""
    if isinstance(exponent, Number):
        return evaluate(emit, "pow", x, exponent.real)
    if exponent == 0.5:
        return x.equals(-math.inf).choose(math.inf, abs(x.sqrt()))
    if exponent in (1, 2, -1):
        return x if exponent == 1 else x * x if exponent == 2 else 1.0 / x
    return evaluate(emit, "pow", x, emit.real(exponent))


def _whole_power(emit: Context, x: Real, exponent: Any) -> Real:
    """A float to a power of an integer type."""
    if not isinstance(exponent, Number):
        if not 0 < abs(exponent) <= _MOST_SQUARINGS:
            return real_power(emit, x, exponent) if exponent else emit.real(1.0)
        result = _by_squaring(x, abs(int(exponent)), operator.mul)
        return result if exponent > 0 else 1.0 / result
    n = exponent.whole(emit)
    size, found = (n < 0).pick(n * -1, n), Cell(emit, Real, bool(x.width or n.width))
    result = _by_squaring_in_a_loop(emit, x, emit.real(1.0), size & (2 * _MOST_SQUARINGS - 1))
    found.set((n < 0).choose(1.0 / result, result))
    with emit.when(high := ~size.is_below(_MOST_SQUARINGS + 1), rare=True):
        found.set(real_power(emit, x, exponent), high)
    return found.get()


def _integer_power(emit: Context, a: Number, exponent: Any, python: Flag) -> Number:
    a, b = a.promoted(int), number(emit, exponent).promoted(int)
    if not isinstance(exponent, Number) and exponent >= 0:
        times = partial(_ring, operator.mul, emit)
        return _by_squaring(a, int(exponent), times) if exponent else number(emit, 1)
    negative = b.whole(emit) < 0
    emit.fail(
        both(negative, opposite(python)),
        "raised ValueError: NumPy's integers cannot be raised to negative powers",
    )
    emit.fail(negative & ~a.truth, _BY_ZERO)
    estimate = _whole_power(emit, a.real, exponent)
    if not isinstance(exponent, Number):
        return Number(estimate)
    exact = _by_squaring_in_a_loop(emit, a.value, emit.whole(1), negative.pick(0, b.value))
    return _with_estimate(emit, exact, estimate, either(negative, _is_inexact(a)))


def _power(emit: Context, base: Any, exponent: Any) -> Number:
    a, b = number(emit, base), number(emit, exponent)
    python = both(a.python, b.python)
    if float not in (a.element, b.element):
        return _integer_power(emit, a, exponent, python)
    x = a.real
    if b.element is int and b.python is not False and b.beyond is None:
        result = _whole_power(emit, x, exponent)
    else:
        result = real_power(emit, x, exponent)
    if python is not False:
        emit.fail(
            ~result.is_finite(),
            "raised an error in a power: it overflows, divides by zero or is a complex number",
            lambda: both(python, x.is_finite() & b.real.is_finite()),
        )
    return Number(result)


def _compare(symbol: str, emit: Context, a: Number, b: Number) -> Number:
    if float not in (a.element, b.element):
        if (inexact := _is_inexact(a, b)) is False:
            return Number(a.whole(emit).compare(symbol, b.whole(emit)))
        emit.fail(inexact, TOO_LARGE, lambda: _has_cancelled(a.real, a.real - b.real, 2.0**-40))
        exact = a.promoted(int).value.compare(symbol, b.promoted(int).value)
        return Number(emit.mask(inexact).pick(a.real.compare(symbol, b.real), exact))
    return Number(a.real.compare(symbol, b.real))


def _bitwise(apply: Callable[[Any, Any], Any], emit: Context, a: Number, b: Number) -> Number:
    if a.element is b.element is bool:
        return Number(apply(a.value, b.value))
    most = min(2 * max(a.promoted(int).most, b.promoted(int).most), ANY_INTEGER)
    return Number(apply(a.whole(emit), b.whole(emit)), most=most)


def _shift(left: bool, emit: Context, a: Number, b: Number) -> Number:
    count = b.whole(emit)
    emit.fail(count < 0, "raised ValueError: negative shift count")
    if left:
        return _ring(operator.mul, emit, a, _integer_power(emit, number(emit, 2), b, True))
    return Number(a.whole(emit) >> count.is_below(64).pick(count, 63), most=a.most)


_BINARY: dict[Any, Callable[[Context, Number, Number], Number]] = {
    **{apply: partial(_ring, apply) for apply in (operator.add, operator.sub, operator.mul)},
    **{apply: partial(_compare, symbol) for apply, symbol in COMPARISONS.items()},
    **{apply: partial(_bitwise, apply) for apply in (operator.and_, operator.or_, operator.xor)},
    operator.truediv: _divide,
    operator.floordiv: lambda emit, a, b: divide_whole(emit, a, b)[0],
    operator.mod: lambda emit, a, b: divide_whole(emit, a, b)[1],
    operator.lshift: partial(_shift, True),
    operator.rshift: partial(_shift, False),
}


def in_python(emit: Context, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """A call whose arguments are all known. An error in it counts only if a sample gets here."""
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments, **named)
    except (ArithmeticError, ValueError, LookupError) as error:
        emit.raises(f"raised {type(error).__name__}: {error}")
    except (TypeError, AttributeError) as error:
        raise Unsupported(f"raises {type(error).__name__}: {error}") from None
    if isinstance(result, complex):
        raise Unsupported("uses complex numbers")
    return result


def _wraps(apply: Any, a: Any, b: Any) -> bool:
    """Whether NumPy's own arithmetic could wrap around here."""
    growing = apply in (operator.add, operator.sub, operator.mul, operator.pow, operator.lshift)
    whole = element_of(a) is element_of(b) is int
    return growing and whole and (isinstance(a, np.integer) or isinstance(b, np.integer))


def _fold(emit: Context, apply: Any, a: Any, b: Any) -> Any:
    """An operator on two known numbers. A power rounds as it would if they were not known."""
    result = in_python(emit, apply, a, b)
    squares = apply is operator.pow and isinstance(a, float) and type(b) is int
    if squares and 0 < abs(b) <= _MOST_SQUARINGS:
        product = _by_squaring(float(a), abs(b), operator.mul)
        return type(result)(product if b > 0 else 1 / product) if product else result
    return result


def binary(emit: Context, apply: Any, a: Any, b: Any) -> Any:
    """`apply(a, b)` for a function of the module `operator`, and numbers known or not."""
    if not isinstance(a, Number) and not isinstance(b, Number):
        exact = _fold(emit, apply, int(a), int(b)) if _wraps(apply, a, b) else 0
        return exact if abs(exact) >= ANY_INTEGER else _fold(emit, apply, a, b)
    x, y = number(emit, a), number(emit, b)
    if apply is operator.pow:
        result = _power(emit, a, b)
    elif apply in _BINARY:
        result = _BINARY[apply](emit, x, y)
    else:
        raise Unsupported(f"applies the operator `{apply.__name__}` to numbers")
    return replace(result, python=both(x.python, y.python), sources=sources_of(x, y))


def unary(emit: Context, apply: Any, a: Any) -> Any:
    """`apply(a)` for -, +, ~, `not` and `abs`."""
    if not isinstance(a, Number):
        return in_python(emit, apply, a)
    if apply is operator.not_:
        return Number(~a.truth, sources=a.sources)
    if a.element is float and apply is not operator.invert:
        return a if apply is operator.pos else replace(a, value=apply(a.value))
    if a.element is bool and apply is operator.invert:
        flipped = Number(~a.value, False)
        if a.python is False:
            return flipped
        return select(emit, emit.mask(a.python), unary(emit, apply, a.promoted(int)), flipped)
    if a.element is bool and apply is not abs:
        emit.fail(opposite(a.python), "raised TypeError: NumPy's booleans have no sign")
    if apply is operator.invert:
        return Number(a.whole(emit) ^ -1, a.python, min(a.most + 1, ANY_INTEGER), None, a.sources)
    if apply is operator.pos or (apply is abs and a.element is bool):
        return a if a.python is False else a.promoted(int)
    negated = binary(emit, operator.sub, 0, a.promoted(int))
    if apply is abs:
        return replace(select(emit, a.real < 0.0, negated, a), sources=a.sources)
    return negated
