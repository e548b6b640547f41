"""The pilot of a nested model's tail: where it is, how wide, and how noisy its samples are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.atoms import ATOM, Ties
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.pilots.fitting import learn
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.tail import Shape, rough, tail_of, window
from mlsa_dist.models import NestedModel
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Probability, TailRisk, Target

_SCENARIOS = 1536
_ELITE = 154
"""How many of a round's scenarios the next proposal is fitted to, on the way to the tail."""
_MOST_INNER = 2**17
_MOST_VALUES = 2**22
_MOST_FACTORS = 256
"""With more outer normals than this, a pilot is too small to learn a proposal."""


class NestedTail(NamedTuple):
    """What the pilot of a nested model found. Noise is that of one inner sample near the tail."""

    shape: Shape
    sign: float
    proposal: Proposal
    variance: float
    noise: float
    """Its standard deviation after the payoff, in the units of `shape`."""
    skew: float
    """Its third central moment, in the same units."""
    moments: tuple[float, float]
    """The variances of the weighted shortfall and of the weighted indicator."""
    inner: int
    """The inner samples through which the tail was seen."""

    @property
    def weight(self) -> float:
        """That of a typical scenario in the tail."""
        return min(self.moments[1] / self.shape.tail + self.shape.tail, 1.0)


@dataclass(frozen=True)
class _Climb(Job):
    """One round of the cross-entropy method. Rows: weight, value, the value from the first half of
    the inner samples, and from the second half their variance, third moment and payoff slope."""

    proposal: Proposal
    inner: int
    count: int

    def run(self, target: Target, stream: Stream) -> Result:
        scenarios, half = Scenarios(target.program, stream), self.inner // 2
        outer = target.model.structure["outer_dim"]
        u, weights = self.proposal.draw(stream.child("outer"), self.count, outer)
        y = scenarios.of(u)
        first, (second, squares, cubes) = scenarios.inner(y, half)[0], scenarios.inner(y, half)
        means, variances = first + (second - first) / 2, squares / (half - 1)
        values, slopes = scenarios.payoff(means), np.ones(self.count)
        if noise := math.sqrt(variances.mean() / self.inner):
            slopes = scenarios.payoff_noise(means, np.full(self.count, noise)) / noise
        thirds = cubes * half / ((half - 1) * (half - 2))
        rows = [weights / self.count, values, scenarios.payoff(first), variances, thirds, slopes]
        kept = u if len(u) <= _MOST_FACTORS else u[:0]
        return Result(np.vstack([rows, kept]).ravel(), scenarios.cost)


def _blur(found: NestedTail) -> float:
    """The scale that the pilot's inner noise would give the tail all by itself."""
    if not found.noise:
        return 0.0
    inner, outer = window(found.shape.tail)
    gap = NormalDist().inv_cdf(outer) - NormalDist().inv_cdf(inner)
    jumps = found.skew / found.noise**2 / found.inner
    return found.noise / math.sqrt(found.inner) * gap / math.log(outer / inner) + 0.7 * jumps


def _nested_tail(
    rows: Floats, sign: float, tail: float, proposal: Proposal, inner: int
) -> NestedTail:
    weights, values, firsts, variances, thirds, slopes = rows[:6]
    shape = Shape.of(sign * values, weights, tail)
    # Scenarios are picked by one half of their inner samples and measured on the other, or a
    # large inner sample would select itself.
    near = weights * (sign * firsts >= Shape.of(sign * firsts, weights, window(tail)[1]).quantile)
    near /= near.sum()
    variance, slope = float((near * variances).sum()), float((near * slopes).sum())
    # Rare inner events may have missed those few scenarios.
    variance = max(variance, 0.1 * float((weights * variances).sum()))
    skew = max(abs((near * thirds).sum()), 0.1 * abs((weights * thirds).sum())) * slope**3
    gaps = (sign * values - shape.quantile)[None]
    features = np.vstack([np.maximum(gaps, 0), gaps >= 0])
    scaled = proposal.weights(rows[6:]) if len(rows) > 6 else 1.0
    moments = (features**2 * scaled * weights).sum(1) - (features * weights).sum(1) ** 2
    floors = 0.05 * tail**2 * np.array([shape.scale**2, 1.0])
    noise = math.sqrt(variance) * slope
    return NestedTail(
        shape, sign, proposal, variance, noise, skew, (*np.maximum(moments, floors),), inner
    )


def _elite(values: Floats, quantile: float) -> tuple[NDArray[np.bool_], bool]:
    """The scenarios that the next proposal is fitted to, and whether they are the tail itself."""
    count = min(_ELITE, len(values) // 10 + 1)
    level = min(quantile, float(np.partition(values, -count)[-count]))
    # A loss that is mostly the same number has its tail beyond the ties.
    tied = np.count_nonzero(values == level) > count / 2
    arrived = np.count_nonzero(values > quantile) >= 0.7 * count
    return values > level if tied else values >= level, bool(arrived)


def _chance(target: Probability, sign: float, rows: Floats) -> tuple[float, float, Estimate]:
    """The side of the threshold that is the tail, its weight, and the probability asked for."""
    sign = sign or (1.0 if np.median(rows[1]) <= target.threshold else -1.0)
    seen = float(rows[0, sign * rows[1] > sign * target.threshold].sum())
    return sign, seen, Estimate.rough([seen if (target.below is None) == (sign > 0) else 1 - seen])


def _deblurred(found: NestedTail) -> NestedTail:
    """Inner noise has widened the tail, and moved it outwards by about noise²/(2·scale)."""
    tail, quantile, stderr, scale, extent = found.shape
    shift = found.noise**2 / found.inner / (2 * scale) * (1 - 2 * tail)
    scale = math.sqrt(scale**2 - _blur(found) ** 2)
    return found._replace(
        shape=Shape(tail, quantile - shift, math.hypot(stderr, shift / 2), scale, extent)
    )


def find_nested_tail(
    budget: Budget, target: TailRisk | Probability, rmse: float
) -> Rounds[NestedTail]:
    """Move the scenarios into the tail, and add inner samples until it shows through them."""
    model = target.model
    assert isinstance(model, NestedModel)
    sign, tail = tail_of(target) if isinstance(target, TailRisk) else (0.0, math.nan)
    proposal, inner, count, climbs = Proposal.plain(model.outer_dim), 8, _SCENARIOS, 0
    while True:
        work = inner + model.outer_cost
        size = budget.afford(count, work)
        job = _Climb("tail-pilot", size * work, proposal, inner, size)
        rows = (yield from budget.run_one(job)).reshape(-1, size)
        if isinstance(target, Probability):
            sign, seen, budget.best = _chance(target, sign, rows)
            tail = min(max(seen, min(rmse, 0.1)), 0.9)
        weights, values, u = rows[0], sign * rows[1], rows[6:]
        shape = Shape.of(values, weights, tail)
        if isinstance(target, TailRisk):
            budget.best = rough(target, [shape])
        elite, arrived = _elite(values, shape.quantile)
        if len(u) and elite.any():
            proposal = learn(u[:, elite], weights[elite])
        if size < count and not (arrived or (proposal and shape.scale)):
            raise budget.exhausted()
        # The noise is judged on the tail that this round has reached.
        reached = tail if arrived else min(max(weights[elite].sum(), tail), 0.9)
        found = _nested_tail(rows, sign, reached, proposal, inner)
        blur = _blur(found)
        room = not arrived and count * tail < 100 and rows.size < _MOST_VALUES
        if not blur < 0.75 * found.shape.scale:
            if inner >= 2**11 and not (blur and found.shape.scale):
                raise Ties
            if inner >= _MOST_INNER:
                raise Doubt(Flag.ATOM, ATOM)
            inner *= 4
            # The level reached may lie inside an atom, and a smaller elite gets past it.
            count *= 2 if room and count * inner < 2**24 else 1
        elif arrived:
            return _deblurred(found)
        elif proposal and climbs < 12:
            climbs, count = climbs + 1, _SCENARIOS
        elif room:  # with no proposal to go by, only more scenarios reach further out
            count *= 4
        else:
            return _nested_tail(rows, sign, tail, proposal, inner)


def first_inner_samples(found: NestedTail, outer_cost: float) -> int:
    """Enough to bring the inner noise down to the tail's own scale, and to repay a scenario."""
    ratio = (found.noise / found.shape.scale) ** 2
    return round(min(max(ratio, math.sqrt(ratio * outer_cost), 2), MAX_RESOLUTION / 16))
