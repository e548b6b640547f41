"""Smoothing a payoff that jumps, by integrating the jump over the last step.

The state at the horizon is a polynomial in one normal z of the last fine step, given all else. A
bisection along it finds the place z* and the height J of the payoff's jump. Then

    payoff + J·(P(z > z*) − 1{z > z*})

has the payoff's mean whatever was found, since z* and J do not depend on z, and it no longer jumps.
For a digital it is the conditional expectation of Giles (2008), with no formula from the user.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.compiler.lanes import Lane
from mlsa_dist.kernels.ir import Real
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.outcome import Floats

REACH = 6.0
"""Jumps are sought within so many standard deviations, beyond which 2 samples in 10⁹ fall."""
_HALVINGS = 26
"""One sample in 10⁷ then falls between z* and the true jump, and is left unsmoothed."""
MOST_OUTPUTS = 32
"""Each output that jumps has a bisection of its own, which takes time to compile."""

_SEARCH_REACH, _SEARCH_HALVINGS = 4.0, 20
_FAINT = 1e-3
"""A jump below this share of the payoff's range along a line is not worth smoothing."""
_ENOUGH_JUMPS, _TRIED_DIRECTIONS = 4, 64


def correction(lane: Lane, along: Callable[[Real], Real], z: Real, low: Real, high: Real) -> Real:
    """What to add to a payoff whose value at each normal from `low` to `high` is `along`."""

    def change(a: Real, b: Real) -> Real:
        """It is −1 where the payoff is not defined, so that the search keeps away."""
        return abs(b - a).equals(abs(b - a)).choose(abs(b - a), -1.0)

    def halve(_: object, search: list[Real]) -> list[Real]:
        start, width, first, last = search
        width = width * 0.5
        middle = start + width
        value = along(middle)
        left, right = change(first, value), change(value, last)
        # Between equal changes, the half that is nearer to 0 is the likelier.
        onward = (right > left) | (right.equals(left) & (middle < 0.0))
        ends = onward.choose(value, first), onward.choose(last, value)
        return [onward.choose(middle, start), width, *ends]

    start, width, first, last = lane.repeat(
        _HALVINGS, [low, high - low, along(low), along(high)], halve
    )
    place, height = width.muladd(0.5, start), last - first
    # The chance of the less likely side keeps its digits when it is tiny.
    side = (place > 0.0).choose(1.0, -1.0)
    chance = vmath.erfc(abs(place) * math.sqrt(0.5)) * 0.5
    surprise = (chance - ((z - place) * side > 0.0).choose(1.0, 0.0)) * side
    return (abs(height) < math.inf).choose(height * surprise, 0.0)


def monotone_range(slope: Real, curve: Real) -> tuple[Real, Real]:
    """The normals on the near side of a parabola's turning point, where it meets a jump once."""
    turn = slope / curve * -0.5
    near = abs(turn) < REACH
    return (near & (turn < 0.0)).choose(turn, -REACH), (near & (turn > 0.0)).choose(turn, REACH)


class Jumps(NamedTuple):
    outputs: tuple[int, ...]
    direction: Floats
    """The unit vector of noises that crosses them most squarely."""


def find(payoffs: Sequence[Callable[[Floats], Floats]], noises: int) -> Jumps | None:
    """Each of `payoffs` is that near one pilot path's end, as a function of a further move of the
    Brownian motions, in standard deviations over the whole horizon."""
    generator = Stream.named("jumps").generator()
    outputs: set[int] = set()
    normals: list[Floats] = []
    for payoff in payoffs:
        line = generator.standard_normal(noises)
        line *= _SEARCH_REACH / np.linalg.norm(line)
        at = _along(payoff, line)
        for output in range(len(at(0.0))):
            if output in outputs and (noises == 1 or len(normals) >= _ENOUGH_JUMPS):
                continue
            if (place := _jump(at, output)) is None:
                continue
            outputs.add(output)
            if noises > 1 and len(normals) < _ENOUGH_JUMPS:
                moves, point = generator.standard_normal((_TRIED_DIRECTIONS, noises)), place * line
                rises = [(payoff(point + m) - payoff(point - m))[output] for m in 1e-3 * moves]
                normals.append(np.nan_to_num(np.sign(rises)) @ moves)
    if not outputs:
        return None
    direction = np.linalg.svd(normals)[2][0] if noises > 1 else np.ones(1)
    return Jumps(tuple(sorted(outputs)), direction * np.sign(direction[np.abs(direction).argmax()]))


def _along(payoff: Callable[[Floats], Floats], line: Floats) -> Callable[[float], Floats]:
    return cache(lambda place: payoff(place * line))


def _jump(payoff: Callable[[float], Floats], output: int) -> float | None:
    """A place in [−1, 1] where the change over an interval does not shrink with it, or None."""
    low, high, changes = -1.0, 1.0, []
    for _ in range(_SEARCH_HALVINGS):
        middle = (low + high) / 2
        left, right = (abs(payoff(end) - payoff(middle))[output] for end in (low, high))
        if math.isnan(left) or right > left:
            low, change = middle, right
        else:
            high, change = middle, left
        changes.append(change)
        if not change > _FAINT * changes[0]:
            return None
    return low if changes[-1] > changes[-8] / 2 else None
