"""Functions of numbers. Those of `math` raise errors, and NumPy's and SciPy's give NaN."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.emitter import Flag, both
from mlsa_dist.kernels.compiler.vector.arithmetic import binary, in_python, real_power, unary
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.elementary import SCIPY, evaluate, exponential, is_special
from mlsa_dist.kernels.compiler.vector.indexing import elementwise, set_item
from mlsa_dist.kernels.compiler.vector.library.registry import FUNCTIONS, stands_for
from mlsa_dist.kernels.compiler.vector.numbers import (
    Number,
    converted,
    element_of,
    integer_from,
    is_known_number,
    known,
    number,
    select,
    sources_of,
)
from mlsa_dist.kernels.compiler.vector.sequences import is_known
from mlsa_dist.kernels.ir import Real

_SAME_NAME = (
    "sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh cbrt fabs hypot "
    "copysign fmod"
)
_ARCS = "sin cos tan sinh cosh tanh tan2"
NUMPY_NAMES = {name: name for name in _SAME_NAME.split()} | {
    f"a{n}": f"arc{n}" for n in _ARCS.split()
}
"""NumPy's names for the functions that it shares with `math` and with C."""
MATH_NAMES = (*NUMPY_NAMES, "erf", "erfc", "gamma", "lgamma", "pow")
_NEVER_RAISE = (
    "tanh",
    "cbrt",
    "fabs",
    "copysign",
    "atan",
    "atan2",
    "asinh",
    "erf",
    "erfc",
    "hypot",
)
_MOST_DIGITS = 22
"""Higher powers of ten are not exact as floats."""


def _formula(emit: Context, name: str, *arguments: Any) -> Real:
    first, *rest = (number(emit, each).real for each in arguments)
    return (
        real_power(emit, first, arguments[1])
        if name == "pow"
        else evaluate(emit, name, first, *rest)
    )


def _of_math(name: str, emit: Context, *arguments: Any) -> Any:
    """Python raises an error where a result is NaN or infinite, and its arguments are not."""
    if is_known(arguments):
        return in_python(emit, getattr(math, name), *arguments)
    if name == "log" and len(arguments) == 2:
        return binary(emit, operator.truediv, *(_of_math(name, emit, each) for each in arguments))
    if len(arguments) != 1 + (name in ("hypot", "copysign", "fmod", "atan2", "pow")):
        raise Unsupported(f"calls math.{name} with {len(arguments)} argument(s)")
    reals = [number(emit, x).real for x in arguments]

    def raises(result: Real) -> Flag:
        was_number: Flag = True
        was_finite: Flag = True
        for x in reals:
            was_number, was_finite = both(was_number, ~x.is_nan()), both(was_finite, x.is_finite())
        return result.is_nan().pick(emit.mask(was_number), emit.mask(was_finite))

    def check(result: Real) -> None:
        cause = "raised a math domain error or a math range error"
        emit.fail(~result.is_finite(), cause, partial(raises, result))

    if name == "exp":
        return Number(exponential(emit, reals[0], check))
    result = _formula(emit, name, *arguments)
    if name == "sqrt":
        emit.fail(reals[0] < 0.0, "raised ValueError: math domain error")
    elif name not in _NEVER_RAISE:
        check(result)
    return Number(result)


def _of_numpy(name: str, emit: Context, *arguments: Any) -> Any:
    if all(map(is_known_number, arguments)):
        with suppress(ValueError, OverflowError):  # C's rounding, which NumPy's can differ from
            return np.float64(getattr(math, name)(*arguments))
    if name == "fmod" and not any(element_of(x) is float for x in arguments):
        raise Unsupported("calls np.fmod on integers")
    return Number(_formula(emit, name, *arguments), False)


def _as_numpys(known: Any) -> Any:
    """A known number as NumPy's, unless it is an integer that NumPy's cannot hold."""
    return known if isinstance(known, int) and abs(known) >= 2**63 else np.array(known)[()]


def ufunc(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers a function of numbers as NumPy's, which takes arrays too."""

    def register(apply: Callable[..., Any]) -> Callable[..., Any]:
        def on_numbers(emit: Context, *numbers: Any) -> Any:
            result = apply(emit, *numbers)
            if isinstance(result, Number):
                return result.of_numpy()
            return _as_numpys(result)

        for function in functions:
            FUNCTIONS[function] = partial(_broadcast, function, on_numbers)
        return apply

    return register


def _broadcast(
    function: Any, apply: Callable[..., Any], emit: Context, *operands: Any, out: Any = None
) -> Any:
    if len(operands) != getattr(function, "nin", len(operands)):
        raise Unsupported(f"passes an output array to `{function.__name__}` without `out=`")
    result = elementwise(emit, partial(apply, emit), *operands)
    if out is None:
        return result
    set_item(emit, out, ..., result)
    return out


def special_function(function: Any) -> Callable[..., Any] | None:
    """Ours for one of `scipy.special`, if it is a function from floats to a float."""
    name = function.__name__
    if not is_special(function):
        return None

    def apply(emit: Context, *arguments: Any) -> Any:
        if all(map(is_known_number, arguments)):
            return in_python(emit, function, *map(float, arguments))
        return Number(_formula(emit, SCIPY + name, *arguments), False)

    return partial(_broadcast, function, apply)


def _operator(apply: Any, emit: Context, *operands: Any) -> Any:
    """With one operand that is NumPy's, the operator is too."""
    first = _as_numpys(operands[0]) if is_known_number(operands[0]) else None
    first = first if isinstance(first, np.generic) else number(emit, operands[0]).of_numpy()
    return (binary if operands[1:] else unary)(emit, apply, first, *operands[1:])


for _name in MATH_NAMES:
    FUNCTIONS[getattr(math, _name)] = partial(_of_math, _name)
for _name, _theirs in NUMPY_NAMES.items():
    ufunc(getattr(np, _theirs))(partial(_of_numpy, _name))
for _theirs, _name in {
    "add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv",
    "floor_divide": "floordiv", "mod": "mod", "negative": "neg", "positive": "pos",
    "less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq",
    "not_equal": "ne", "bitwise_and": "and_", "bitwise_or": "or_", "bitwise_xor": "xor",
    "invert": "invert", "logical_not": "not_",
}.items():  # fmt: skip
    ufunc(getattr(np, _theirs))(partial(_operator, getattr(operator, _name)))
ufunc(np.absolute)(partial(_operator, abs))
ufunc(np.square)(lambda emit, x: _operator(operator.mul, emit, x, x))
ufunc(np.float_power)(partial(_of_numpy, "pow"))


@ufunc(np.power)
def _power(emit: Context, x: Any, y: Any) -> Any:
    if float in (element_of(x), element_of(y)):
        return _of_numpy("pow", emit, x, y)
    return _operator(operator.pow, emit, x, y)


def _logical(apply: Any, emit: Context, a: Any, b: Any) -> Number:
    return Number(apply(number(emit, a).truth, number(emit, b).truth))


def _test(test: Callable[[Real], Any], emit: Context, x: Any) -> Number:
    return Number(test(number(emit, x).real))


def _rounded(how: str, emit: Context, x: Any) -> Any:
    if element_of(x) is not float:
        return x
    return Number(evaluate(emit, how, number(emit, x).real), sources=sources_of(x))


def to_integer(how: str, emit: Context, x: Any) -> Any:
    """`int`, `round`, `math.floor` and the like."""
    if not isinstance(x, Number):
        return in_python(emit, round if how == "rint" else getattr(math, how), x * 1)
    if x.element is float:
        return replace(integer_from(emit, evaluate(emit, how, x.value)), sources=x.sources)
    sources = x.sources
    if x.beyond is not None:  # it may be a negative power
        fraction = abs(x.beyond) < 1.0
        x = select(
            emit,
            fraction & ~x.beyond.equals(0.0),
            integer_from(emit, evaluate(emit, how, x.beyond)),
            x,
        )
    return replace(x.promoted(int), python=True, sources=sources)


for _name in ("and", "or", "xor"):
    ufunc(getattr(np, f"logical_{_name}"))(partial(_logical, getattr(operator, f"__{_name}__")))
for _name, _check in {
    "isnan": Real.is_nan,
    "isfinite": Real.is_finite,
    "isinf": lambda x: abs(x).equals(math.inf),
}.items():
    ufunc(getattr(np, _name))(FUNCTIONS.setdefault(getattr(math, _name), partial(_test, _check)))
for _name in ("floor", "ceil", "trunc"):
    ufunc(getattr(np, _name))(partial(_rounded, _name))
    FUNCTIONS[getattr(math, _name)] = partial(to_integer, _name)
ufunc(np.rint)(lambda emit, x: _rounded("rint", emit, number(emit, x).promoted(float)))
for _function, _factor in ((math.radians, math.pi / 180), (math.degrees, 180 / math.pi)):
    FUNCTIONS[_function] = partial(lambda k, emit, x: Number(number(emit, x).real * k), _factor)
    ufunc(getattr(np, _function.__name__))(FUNCTIONS[_function])


def to_digits(emit: Context, x: Any, digits: Any) -> Any:
    """Round to decimal places. NumPy scales, rounds and scales back. Python rounds the number
    itself, which differs where scaling makes a tie."""
    digits, x = known(emit, digits, "rounds to a number of digits"), number(emit, x)
    if x.element is not float and digits >= 0:
        return x
    if x.element is not float or abs(digits) > _MOST_DIGITS:
        raise Unsupported(f"rounds to {digits} digits")
    scale = 10.0 ** abs(digits)
    scaled = x.value * scale if digits >= 0 else x.value / scale
    whole = scaled.intrinsic("rint")
    if x.python is not False:
        lost = (
            x.value.intrinsic("fma", scale, -scaled)
            if digits >= 0
            else (-scaled).intrinsic("fma", scale, x.value)
        )
        tie = emit.mask(x.python) & abs(scaled - whole).equals(0.5) & ~lost.equals(0.0)
        whole = tie.choose(scaled + emit.real(0.5).with_sign_of(lost), whole)
    rounded = whole / scale if digits >= 0 else whole * scale
    exact = emit.mask(both(x.python, ~(abs(scaled) < 2.0**52)))
    return replace(x, value=exact.choose(x.value, rounded))


@stands_for(np.round, np.around, "round")
def _round(emit: Context, a: Any, decimals: Any = 0) -> Any:
    return elementwise(emit, lambda x: to_digits(emit, number(emit, x).of_numpy(), decimals), a)


def extreme(beats: Any, emit: Context, a: Any, b: Any) -> Number:
    """`np.maximum` or `np.minimum`, which give NaN if either is."""
    x, y = number(emit, a), number(emit, b)
    first = binary(emit, beats, x, y).value
    return select(emit, first | x.value.is_nan() if x.element is float else first, x, y).of_numpy()


def _extreme_number(beats: Any, emit: Context, a: Any, b: Any) -> Number:
    """`np.fmax` or `np.fmin`, which pass over NaN."""
    x, y = number(emit, a), number(emit, b)
    return select(emit, binary(emit, beats, x, y).value | y.real.is_nan(), x, y)


for _beats, _strict, _lenient in (
    (operator.ge, np.maximum, np.fmax),
    (operator.le, np.minimum, np.fmin),
):
    ufunc(_strict)(partial(extreme, _beats))
    ufunc(_lenient)(partial(_extreme_number, _beats))


@stands_for(np.clip, "clip")
def _clip(
    emit: Context, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    for bound, function in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        a = a if bound is None else emit.call(function, a, bound)
    return a


@stands_for(np.where)
def _where(emit: Context, condition: Any, x: Any = None, y: Any = None, /) -> Any:
    if x is None and y is None:
        return emit.call(np.nonzero, condition)

    def choose(c: Any, a: Any, b: Any) -> Number:
        return select(emit, number(emit, c).truth, a, b).of_numpy()

    return elementwise(emit, choose, condition, x, y)


@ufunc(np.sign)
def _sign(emit: Context, x: Any) -> Number:
    value = number(emit, x).real
    sign = (value > 0.0).choose(1.0, (value < 0.0).choose(-1.0, abs(value)))
    return Number(sign) if element_of(x) is float else Number(sign.to_whole(), most=1)


@ufunc(np.heaviside)
def _heaviside(emit: Context, x: Any, at_zero: Any) -> Number:
    value, middle = number(emit, x).real, number(emit, at_zero).real
    return Number(
        (value > 0.0).choose(
            1.0, (value < 0.0).choose(0.0, value.equals(0.0).choose(middle, value))
        )
    )


@ufunc(np.logaddexp)
def _logaddexp(emit: Context, a: Any, b: Any) -> Number:
    x, y = number(emit, a).real, number(emit, b).real
    rest = evaluate(emit, "log1p", evaluate(emit, "exp", -abs(x - y)))
    return Number(x.equals(y).choose(x + math.log(2), (x > y).choose(x, y) + rest))


for _type, _element in ((np.float64, float), (np.int64, int), (np.bool_, bool)):
    ufunc(_type)(partial(lambda element, emit, x: converted(emit, x, element), _element))


@stands_for(np.errstate)
def _errstate(emit: Context, **modes: Any) -> Any:
    """Compiled code never warns, so this changes nothing unless it asks for errors."""
    if not set(modes.values()) <= {"ignore", "warn"}:
        raise Unsupported("makes NumPy raise errors with `np.errstate`")
    return np.errstate
