"""The inverse of the normal distribution function, on vectors of 64-bit words.

A word k stands for the probability (k + ½)/2⁶⁴. The upper half of the words is folded onto the
lower before anything is rounded, so both tails have a relative error under 10⁻¹³ out to 9.15. The
variables of the two fits are those of Giles, "Approximating the erfinv function" (2010).
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import INT, Bits, Real
from mlsa_dist.kernels.random.normals import minus_log_of, vector_span

OVERRUN = 32
"""The loop works on whole vectors, and may overwrite this many words beyond those asked for."""
_TAILS_FROM, _TAILS_TO = 5.0, 45.0

# fmt: off
# Chebyshev fits of g = √2·erfinv(x)/x, where w = -ln(1 - x²): g in w - 2.5 for w <= 5, and g/√w in
# 1/√w - 0.3 for w from 5 to 45.
_CENTRE = (
    2.123313467014665, 0.34880202439905095, -0.005907619380040905, -0.0017715965128286008,
    0.00030865248328800193, -7.065523910924552e-06, -4.8318288537299785e-06, 6.770203284624478e-07,
    1.897342784040936e-08, -1.536053468090442e-08, 1.2835219558069013e-09, 1.693929740535022e-10,
    -4.4109197871317534e-11, 1.2223693149537493e-12, 7.811421314977551e-13, -9.688305235206345e-14,
    -6.869157267231769e-15, 1.7262709889049748e-15,
)
_TAILS = (
    1.3439380796232512, -0.2629193785625019, 0.23715902149088952, 0.9714332621224625,
    3.0470112456126066, 19.057809678219936, -28.717527764506386, -581.6074186258692,
    16.384028224773797, 16383.620750742895, -10499.439110695692, -429611.345072595,
    1104112.1814335582, 8580126.69122901, -55356028.13229924, -43467842.13498454,
    1804927745.6668859, -5246449384.042336, -39753532004.166336, 248333207151.165, 560401744912.629,
    -5951571370141.389, -4346742069703.367, 79916765789821.6, 12159502651733.295,
    -477922866852947.4,
)
# fmt: on


def _slope(w: Real) -> Real:
    builder = w.builder
    slope = cgutils.alloca_once_value(builder, (w - 2.5).horner(_CENTRE).raw)
    # Only one word in 300 is in the tails, so most vectors skip their fit.
    far = w > _TAILS_FROM
    with builder.if_then(far.any().raw, likely=False):
        root = w.sqrt()
        tails = (1.0 / root - 0.3).polynomial(_TAILS) * root
        builder.store(far.choose(tails, Real(builder, builder.load(slope))).raw, slope)
    return Real(builder, builder.load(slope))


def normal_quantile(p: Real) -> Real:
    """Φ⁻¹(p), or NaN where p is too near 0 or 1 for the fits."""
    w = -vmath.log(p * (1.0 - p) * 4.0)
    return (w < _TAILS_TO).choose(p.muladd(2.0, -1.0) * _slope(w), math.nan)


def _normals_of(words: Bits) -> Real:
    upper = 0 - (words >> 63)
    distance = (((words ^ upper) << 1) | 1).to_real()  # from the nearer end, in units of 2⁻⁶⁵
    x = distance.muladd(-(2.0**-64), 1.0)
    w = minus_log_of(distance * (x + 1.0))
    size = x * _slope(w)
    return (size.as_bits() ^ ((upper + 1) << 63)).as_real()


def inverse_normal_after(prepare: Callable[[Bits], Bits]) -> Any:
    """A kernel's statement `f(address, count)`, which replaces each word k by Φ⁻¹(prepare(k))."""

    @intrinsic
    def statement(typing_context: Any, address: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            # The chain from word to normal is so long that four registers must hide its latency.
            span, words = 2 * vector_span(context), builder.inttoptr(arguments[0], INT.as_pointer())
            vector = ir.VectorType(INT, span).as_pointer()
            with cgutils.for_range_slice(builder, INT(0), arguments[1], INT(span)) as (start, _):
                place = builder.bitcast(builder.gep(words, [start]), vector)
                normals = _normals_of(prepare(Bits(builder, builder.load(place, align=8))))
                builder.store(normals.as_bits().raw, place, align=8)

        return types.none(types.int64, types.int64), emit

    return statement
