"""Elementary functions with no call, branch or table, so that loops over them vectorise.

llvmlite has no vector maths library, and one call to the C library makes a loop scalar. Each
table of coefficients is a Chebyshev fit (`mpmath.chebyfit`) of the function named beside it.
"""

import math
from collections.abc import Callable

from mlsa_dist.kernels.ir import Bits, Real, bits_of

_INF, _NAN = math.inf, math.nan
# ln 2 in two parts. The first ends in 21 zero bits, so that an exponent times it is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUND = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_MANTISSA = (1 << 52) - 1
# π/2 in three parts. The first two have 33 bits, so that a 20-bit number times either is exact.
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
MODERATE = 700.0
_MOST_ANGLE = 2.0**40
_TAYLOR = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
"""Those of cos and of sin, in turn."""

# fmt: off
# (exp(r) - 1 - r) / r² for |r| <= ln(2)/2
_EXP = (
    0.5, 0.1666666666666667, 0.04166666666666667, 0.008333333333326136, 0.0013888888888883748,
    0.00019841269874820627, 2.4801587325547743e-05, 2.7557255400206422e-06, 2.75572736431103e-07,
    2.5105217004720745e-08, 2.0914686968086876e-09,
)
# (2 atanh(s)/s - 2) / s² in s², for |s| <= 0.1716
_LOG = (
    0.6666666666666666, 0.4000000000000088, 0.28571428570803614, 0.22222222391713917,
    0.18181795640132906, 0.15386239702814658, 0.13268773138656886, 0.13086626147840102,
)
# erf(x)/x in x², for |x| <= 1
_ERF = (
    1.1283791670955126, -0.37612638903183543, 0.11283791670945006, -0.02686617064323777,
    0.0052239776071164225, -0.0008548325975389692, 0.00012055294904839707, -1.492473690741966e-05,
    1.6447424703317362e-06, -1.6208483801871705e-07, 1.3720064546777686e-08,
    -7.795898827002142e-10,
)
# (1 + 2x) exp(x²) erfc(x) in (x - 4)/(x + 4), for 0 <= x <= 28
_ERFC = (
    1.2329951186255526, -0.13962111684056255, 0.015379652102606133, 0.06809705425470212,
    -0.10103906603558063, 0.09373283499798463, -0.06633036582729279, 0.03716751554242076,
    -0.016197733895959854, 0.005031969952329153, -0.0007577743061693371, -0.00019925669640425623,
    0.00015062567141369432, -2.4398609353512906e-05, -1.1232086023404734e-05,
    5.706827475068264e-06, 3.0994402010831546e-07, -8.187662562915786e-07, 5.883230632914435e-08,
    1.0181247475149971e-07, -9.456271524915692e-09, -8.906208663934622e-09,
)
# fmt: on


def _split_exponent(x: Real, low: Real | None = None) -> tuple[Real, Bits]:
    """(q, n) with exp(x + low) = (1 + q)·2^k, where k is in the low bits of n."""
    rounded = x.muladd(1 / math.log(2), _ROUND)
    k = rounded - _ROUND
    r = k.muladd(-_LN2_HIGH, x)
    r = k.muladd(-_LN2_LOW, r) if low is None else r + k.muladd(-_LN2_LOW, low)
    return (r * r).muladd(r.polynomial(_EXP), r), rounded.as_bits()


def _reduce(x: Real, low: Real | None = None) -> tuple[Real, Real, Real]:
    """(q, a, b) with exp(x + low) = (1 + q)·a·b, where a and b are powers of two.

    Two factors reach the subnormal and overflowing results that one exponent field cannot.
    """
    q, exponent = _split_exponent(x.clamp(-760.0, 720.0), low)
    biased = exponent + 2 * 1023
    half = biased >> 1
    return q, (half << 52).as_real(), ((biased - half) << 52).as_real()


def moderate_exp(x: Real) -> Real:
    """The same bits as `exp` for less work, if x is NaN or at most `MODERATE` in size."""
    q, exponent = _split_exponent(x)
    scale = ((exponent + 1023) << 52).as_real()
    return q.muladd(scale, scale)


def exp(x: Real, low: Real | None = None) -> Real:
    q, a, b = _reduce(x, low)
    return q.muladd(a, a) * b


def expm1(x: Real) -> Real:
    q, a, b = _reduce(x)
    scale = a * b
    result = (x > 40.0).choose(q.muladd(a, a) * b, q.muladd(scale, scale - 1.0))
    return x.equals(0.0).choose(x, result)


def _split_normal(x: Real) -> tuple[Real, Real]:
    """(k, f) with x = 2^k·(1 + f) and 1 + f in [√½, √2), for a positive normal number."""
    shifted = x.as_bits() + (bits_of(1.0) - bits_of(math.sqrt(0.5)))
    # Below AVX-512 no instruction converts 64-bit integers, so read k off a double's mantissa.
    k = ((shifted >> 52) | bits_of(2.0**52)).as_real() - (2.0**52 + 1023)
    return k, ((shifted & _MANTISSA) + bits_of(math.sqrt(0.5))).as_real() - 1.0


def _split_any(x: Real) -> tuple[Real, Real]:
    subnormal = x < 2.0**-1022
    k, f = _split_normal(subnormal.choose(x * 2.0**54, x))
    return k - subnormal.choose(54.0, 0.0), f


def _log_mantissa(f: Real) -> Real:
    """ln(1 + f) = 2 atanh(s) with s = f/(2 + f), arranged so that the leading term f is exact."""
    s = f / (f + 2.0)
    z = s * s
    return s.muladd(z.muladd(z.polynomial(_LOG), -f), f)


def _log_edges(x: Real, ordinary: Real) -> Real:
    edge = x.equals(0.0).choose(-_INF, (x < 0.0).choose(_NAN, x))
    return ((x > 0.0) & (x < _INF)).choose(ordinary, edge)


def log(x: Real) -> Real:
    k, f = _split_any(x)
    return _log_edges(x, k.muladd(_LN2_HIGH, k.muladd(_LN2_LOW, _log_mantissa(f))))


def log2(x: Real) -> Real:
    k, f = _split_any(x)
    return _log_edges(x, _log_mantissa(f).muladd(1 / math.log(2), k))


def log10(x: Real) -> Real:
    return log(x) / math.log(10)


def log1p(x: Real) -> Real:
    u = x + 1.0
    lost = ((u > 0.0) & (u < _INF)).choose((x - (u - 1.0)) / u, 0.0)
    return x.equals(0.0).choose(x, log(u) + lost)


def _head(x: Real) -> Real:
    """The leading 26 bits, so that the product of two heads is exact."""
    return (x.as_bits() & -(1 << 27)).as_real()


def _log_extended(x: Real) -> tuple[Real, Real]:
    """ln x as a 26-bit head and a tail, to about 60 bits in all."""
    k, f = _split_any(x)
    divisor = f + 2.0
    s = f / divisor
    s_head, d_head = _head(s), _head(divisor)
    s_tail = ((f - s_head * d_head) - s_head * (f - (d_head - 2.0))) / divisor
    z = s * s
    rest = (s * z).muladd(z.polynomial(_LOG), k.muladd(_LN2_LOW, s_tail * 2.0))
    whole, part = k * _LN2_HIGH, s_head * 2.0
    head = _head(whole + part + rest)
    return head, ((whole - head) + part) + rest


def power(x: Real, y: Real) -> Real:
    """x**y. The logarithm carries extra bits, because exp magnifies its rounding by y·ln x."""
    size = abs(x)
    head, tail = _log_extended(size)
    bounded = y.clamp(-(2.0**70), 2.0**70)
    y_head = _head(bounded)
    high, low = y_head * head, bounded.muladd(tail, (bounded - y_head) * head)
    total = high + low
    ordinary = exp(total, (abs(total) < 800.0).choose(low - (total - high), 0.0))
    edge = (y < 0.0).choose(1.0 / size, (y > 0.0).choose(size, y))
    result = ((size > 0.0) & (size < _INF)).choose(ordinary, edge)
    whole = y.floor().equals(y)
    odd = whole & ~(y * 0.5).floor().equals(y * 0.5)
    result = odd.choose(result.with_sign_of(x), result)
    result = ((x < 0.0) & (x > -_INF) & ~whole).choose(_NAN, result)
    return (y.equals(0.0) | x.equals(1.0)).choose(1.0, result)


def tanh(x: Real) -> Real:
    t = expm1(abs(x) * -2.0)
    return (t / (t + 2.0)).with_sign_of(x)


def sinh(x: Real) -> Real:
    t, half = expm1(abs(x)), exp(abs(x) * 0.5)
    return (t < _INF).choose((t + t / (t + 1.0)) * 0.5, half * 0.5 * half).with_sign_of(x)


def cosh(x: Real) -> Real:
    q, a, b = _reduce(abs(x))
    half = q.muladd(a, a) * (b * 0.5)  # finite a little further than exp is
    return half + 0.25 / half


def _sine(x: Real, quarter_turns: int) -> Real:
    """sin(x + quarter_turns·π/2), or NaN beyond `_MOST_ANGLE`, where π would need a table."""
    rounded = x.muladd(2 / math.pi, _ROUND)
    k = rounded - _ROUND
    high = (k + _ROUND * 2**20) - _ROUND * 2**20
    r = x
    for part in _HALF_PI[:2]:
        r = (k - high).muladd(-part, high.muladd(-part, r))
    r = k.muladd(-_HALF_PI[2], r)
    sine, cosine = r * (r * r).polynomial(_TAYLOR[1::2]), (r * r).polynomial(_TAYLOR[::2])
    quadrant = rounded.as_bits() + quarter_turns
    odd = ((quadrant << 63) | bits_of(1.0)).as_real() < 0.0
    signed = odd.choose(cosine, sine).as_bits() ^ ((quadrant & 2) << 62)
    return (abs(x) > _MOST_ANGLE).choose(_NAN, signed.as_real())


def _upper_erfc(x: Real) -> Real:
    """erfc(|x|). x² is formed exactly, in two parts, for the same reason as in `power`."""
    x = abs(x).clamp(0.0, 28.0)
    head = _head(x)
    gauss = exp(-(head * head), (head - x) * (head + x))
    t = (x * 2.0 / (x + 4.0)) - 1.0
    return t.polynomial(_ERFC) / x.muladd(2.0, 1.0) * gauss


def erfc(x: Real) -> Real:
    upper = _upper_erfc(x)
    return (x < 0.0).choose(2.0 - upper, upper)


def erf(x: Real) -> Real:
    far = (1.0 - _upper_erfc(x)).with_sign_of(x)
    return (abs(x) < 1.0).choose(x * (x * x).polynomial(_ERF), far)


def fmod(x: Real, y: Real) -> Real:
    """Exact, or NaN where the quotient has too many bits to be."""
    quotient = (x / y).intrinsic("trunc")
    rest = (-quotient).intrinsic("fma", y, x)
    overshot = rest.compare("!=", 0.0) & ((rest < 0.0) ^ (x < 0.0))
    rest = overshot.choose(rest + y.with_sign_of(x), rest).with_sign_of(x)
    return (abs(quotient) < 2.0**52).choose(rest, _NAN)


REPLACEMENTS: dict[str, Callable[..., Real]] = {
    "exp": exp,
    # LLVM rewrites 2**x and 10**x to these.
    "exp2": lambda x: power(x.constant(2.0), x),
    "exp10": lambda x: power(x.constant(10.0), x),
    "expm1": expm1,
    "log": log,
    "log2": log2,
    "log10": log10,
    "log1p": log1p,
    "pow": power,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "erf": erf,
    "erfc": erfc,
}
"""The C library's functions that compiled models use ours for."""
