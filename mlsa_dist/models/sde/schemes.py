"""One time step of an SDE, written over the entries of its state.

A scheme evaluates the coefficients once, and returns the new state as a function of the Brownian
increments. Smoothing a payoff then reads that function at several increments for little more work.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

from mlsa_dist.kernels.ir import Real
from mlsa_dist.models.sde.matrices import Matrix, Vector

Move = Callable[[Vector], list[Real]]

_MOST_RANGES = 8.0
"""A tamed drift moves the state by at most so many typical ranges in a step. Fewer would add bias
to a well-behaved model, and more would let a wild step go further before it is pulled back."""
_PROBE = 2.0**-12
"""The share of a step over which the drift's slope is measured. It is small beside the drift's
curvature, and large beside the rounding of a state far from 0."""


class Step(NamedTuple):
    """What a scheme may use."""

    x: Vector
    h: Real
    drift: Vector
    diffusion: Matrix
    drift_at: Callable[[Vector], Vector]
    """The drift at another state, or NaN where it raises an error."""
    diffusion_at: Callable[[Vector], Matrix]
    weights: Vector
    """For each coordinate, 1 over the distance that it typically moves, or 0 if it stays."""


def dot(left: Vector, right: Vector) -> Real:
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def _move(step: Step, h: Real | float, dw: Vector) -> list[Real]:
    changes = step.diffusion.times(dw, [rate * h for rate in step.drift])
    return [start + change for start, change in zip(step.x, changes, strict=True)]


def euler(step: Step) -> Move:
    """Strong order 1/2, weak order 1."""
    return partial(_move, step, step.h)


def implicit(step: Step) -> Move:
    """The explicit half of drift-implicit Euler. The path's loop then solves for the drift."""
    return partial(_move, step, 0.0)


def tamed(step: Step) -> Move:
    """Euler with a damped drift, so that one that grows faster than x cannot overflow.

    Hutzenthaler, Jentzen and Kloeden (2012) divide the drift b by 1 + h·|b|, which depends on the
    unit of the state. Here |b| is in typical ranges of the state. A further term, h times the rate
    at which b changes along itself, keeps a step from overshooting the point where b vanishes.
    """

    def size(vector: Vector) -> Real:
        weighted = [entry * weight for entry, weight in zip(vector, step.weights, strict=True)]
        return abs(weighted[0]) if len(weighted) == 1 else dot(weighted, weighted).sqrt()

    speed = size(step.drift)
    divisor = speed.muladd(step.h / _MOST_RANGES, 1.0)
    reach = step.h * _PROBE / divisor
    ahead = step.drift_at([b.muladd(reach, x) for x, b in zip(step.x, step.drift, strict=True)])
    rate = size([new - old for new, old in zip(ahead, step.drift, strict=True)]) / (speed * reach)
    # The rate is NaN where the drift is 0, and where the probe left the drift's domain.
    return partial(_move, step, step.h / (rate > 0.0).choose(rate, 0.0).muladd(step.h, divisor))


def milstein(step: Step) -> Move:
    """Strong order 1 for commutative noise.

    The derivative along each column of the diffusion is a forward difference over a small fraction
    of that column's typical move, so it suits any scale and costs no order.
    """
    matrix, h = step.diffusion, step.h
    reach = h.sqrt() * 2.0**-16

    def nudged_along(j: Any) -> Matrix:
        pairs = zip(step.x, matrix.column(j), strict=True)
        return step.diffusion_at([entry.muladd(reach, x) for x, entry in pairs])

    nudged = matrix.for_each(nudged_along)

    def move(dw: Vector) -> list[Real]:
        noise = matrix.by_place(dw)

        def add_terms(j: Any, moved: Vector) -> Vector:
            there = nudged(j)

            def add_term(k: Any, moved: Vector) -> Vector:
                product = noise(j) * noise(k)
                weight = matrix.if_same(j, k, product - h, product) * (0.5 / reach)
                columns = zip(moved, there.column(k), matrix.column(k), strict=True)
                return [(new - old).muladd(weight, entry) for entry, new, old in columns]

            return matrix.fold(moved, add_term)

        return matrix.fold(_move(step, h, dw), add_terms)

    return move


SCHEMES = {"euler": euler, "tamed": tamed, "milstein": milstein, "implicit": implicit}
