"""Many iterations of the VaR recursion at once.

Late in a chain the iterate moves so little that a sample nearly always falls on the same side of it
as of the iterate some steps before. A leap guesses every side that way, finds the path by a prefix
sum, and checks each guess against the path. If one was wrong, nothing is kept.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mlsa_dist.kernels.ir import DOUBLE, INT, Mask, Real, spread

LEAP = 32
SUMS = 6
"""Rows of `LEAP` partial sums: iterates, hits, disagreements, shortfall, its squares, fine hits."""
_VECTOR = ir.VectorType(DOUBLE, LEAP)


def _slot(builder: Any, address: Any, row: int = 0) -> Any:
    return builder.gep(builder.inttoptr(address, _VECTOR.as_pointer()), [INT(row)])


def _load(builder: Any, address: Any, row: int = 0) -> Real:
    return Real(builder, builder.load(_slot(builder, address, row), align=8))


def _delayed(x: Real, lanes: int) -> Real:
    """Each lane takes the one so many before it, and the first ones take 0."""
    order = [i - lanes if i >= lanes else LEAP for i in range(LEAP)]
    mask = ir.VectorType(ir.IntType(32), LEAP)(order)
    return Real(x.builder, x.builder.shuffle_vector(x.raw, _VECTOR(None), mask))


def _path(start: Real, x: Real, gammas: Real, rule: list[Real]) -> tuple[Real, Real, Real, Mask]:
    """The iterates, the hits, the shortfall terms, and the lanes at which the leap goes wrong."""
    odds, low, high = rule
    missed = x < start
    hits = missed.choose(0.0, 1.0)
    moved = gammas * hits.muladd(odds, -1.0)
    for doubling in range(LEAP.bit_length() - 1):
        moved = moved + _delayed(moved, 1 << doubling)
    before, after = start + _delayed(moved, 1), start + moved
    wrong = (missed ^ (x < before)) | (after < low) | (after > high)
    return after, hits, missed.choose(before, (x - before).muladd(odds, before)), wrong


def _leaper(coupled: bool) -> Any:
    @intrinsic
    def leap(typing_context: Any, addresses: Any, iterates: Any, rule: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            places, starts, limits = (
                [builder.extract_value(values, i) for i in range(values.type.count)]
                for values in arguments
            )
            fine, coarse, steps, sums = places
            xi, eta, *bounds = (Real(builder, spread(builder, v, LEAP)) for v in starts + limits)
            gammas = _load(builder, steps)
            xi, fine_hits, term, wrong = _path(xi, _load(builder, fine), gammas, bounds)
            hits, other_term = fine_hits, eta
            if coupled:
                eta, other, other_term, also = _path(eta, _load(builder, coarse), gammas, bounds)
                hits, wrong = hits - other, wrong | also
            term = term - other_term
            lanes = ir.IntType(LEAP)
            right = builder.icmp_unsigned("==", builder.bitcast(wrong.raw, lanes), lanes(0))
            with builder.if_then(right, likely=True):
                parts = (xi - eta, hits, abs(hits), term, term * term, fine_hits)
                for row, part in enumerate(parts):
                    total = _load(builder, sums, row) + part
                    builder.store(total.raw, _slot(builder, sums, row), align=8)
            ends = [builder.extract_element(path.raw, INT(LEAP - 1)) for path in (xi, eta)]
            return context.make_tuple(builder, signature.return_type, [right, *ends])

        result = types.Tuple([types.boolean, types.float64, types.float64])
        return result(addresses, iterates, rule), emit

    return leap


leap_single, leap_pair = _leaper(False), _leaper(True)
"""`(right, fine, coarse) = leap((fine, coarse, gammas, sums), (fine, coarse), rule)`, from four
addresses, the two iterates, and the rule of `quantile.advance`."""
