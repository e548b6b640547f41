"""What Sobol' points have gained on independent samples, judged from their randomisations.

A run stops when its error looks small, so an estimate of that error must not be small by chance.
The spread of the randomisations often is: nearly all of it comes from the most extreme point of
each, or from the one point next to a jump, and more points never average that out. So the spread is
given floors that do not depend on the luck of those few points.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.outcome import Floats

RANDOMISATIONS = 32
"""Their spread gives the error to within 13%. Twice as many would cost up to √2 times as much."""
_STUDENT = (2.0395 / 1.96) ** 2
"""Widens a normal 95% interval to that of Student's t with 31 degrees of freedom."""
_MISSED_EVENTS = 2
"""All randomisations may round a count the same way. Allowing for so many that would not have keeps
the coverage at 94% whatever the chance of it."""
_EXTREME_SHARE = 0.7
"""The floor is this share of what the extremes imply, since their tail is taken to be heavy."""
_LIGHTER, _HEAVIEST = 0.1, 0.38
"""Hill's estimate of a tail's shape ξ is about this much too high for normal and lognormal laws.
The variance 1/(1 − 2ξ) of a heavier tail than the second is left to the checks on heavy tails."""
_TINY = 1e-300


def _extremes_variance(largest: Floats) -> Floats:
    """The variance of the most extreme sample of a randomisation, for each row of deviations.

    The deviations ranked from R/2 to 4R hardly vary from run to run. A generalised Pareto law
    through them gives the spread of the R largest.
    """
    count = RANDOMISATIONS
    high = largest[:, -count : -count // 2].sum(1) / (count // 2)
    low = largest[:, -4 * count : -2 * count].sum(1) / (2 * count)
    hill = np.log((high + _TINY) / (low + _TINY)) / math.log(4)
    shape = np.minimum(np.maximum(hill - _LIGHTER, 0.0), _HEAVIEST)
    scale = (high - low) / math.log(4) * 1.5**shape
    return scale**2 / ((1 - shape) ** 2 * (1 - 2 * shape))


def saving(
    sums: Floats, count: float, squares: ArrayLike, jump: ArrayLike, largest: Floats
) -> Floats:
    """The share of the variance of `count` independent samples that these have been spared.

    `sums` is (randomisation, feature). The others are as in a `Reading` and a `Summary`.
    """
    squares = np.asarray(squares)
    if len(sums) < 2 or count <= len(sums):
        return np.zeros(squares.shape)
    gaps = sums - sums.sum(0) / len(sums)
    spread = (gaps * gaps).sum(0) * (len(sums) / (len(sums) - 1))
    floor = spread + _MISSED_EVENTS * np.asarray(jump)
    if largest.size:
        floor = np.maximum(floor, _EXTREME_SHARE * len(sums) * _extremes_variance(largest))
    # What is allowed for may take the gain away, but only what is measured can make it a loss.
    found = np.maximum(_STUDENT * spread, np.minimum(_STUDENT * floor, squares))
    return (squares - found) / (squares + _TINY)


def extra_rate(saved: ArrayLike, points: ArrayLike) -> Floats:
    """The γ for which the variance of a mean falls as points^−(1 + γ), from one point to these.

    It is at most 1, which is what an unbounded or discontinuous integrand can reach.
    """
    gain = -np.log(np.maximum(1 - np.asarray(saved), _TINY))
    return np.clip(gain / np.log(np.maximum(points, 2)), 0.0, 1.0)
