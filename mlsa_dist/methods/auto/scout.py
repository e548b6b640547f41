"""The pilots that find a tail: where it is, how wide, and how noisy its samples are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.auto.levels import overflow_is_curable, pilot_size, ratio_of
from mlsa_dist.methods.auto.proposal import Proposal, learn
from mlsa_dist.methods.auto.purse import Doubt, Estimate, Purse
from mlsa_dist.methods.auto.tails import ATOM, Shape, tail_of, window
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.models import Leg, NestedModel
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


@dataclass(frozen=True)
class _Sketch(Job):
    """A `Shape` from plain samples at one resolution, or nothing if they overflow."""

    resolution: int
    count: int

    def run(self, target: Target, stream: Stream) -> Result:
        assert isinstance(target, TailRisk)
        sampler, (sign, tail) = target.sampler([Leg(self.resolution)], stream), tail_of(target)
        try:
            values = sign * sampler.draw(self.count)[0, 0]
        except SampleError:
            if not overflow_is_curable(target.model, self.resolution):
                raise
            return Result(np.empty(0), self.cost)
        shape = Shape.of(values, np.full(self.count, 1 / self.count), tail)
        return Result(np.array(shape), sampler.cost)


def rough(target: TailRisk, shape: Shape) -> Estimate:
    var = tail_of(target)[0] * shape.quantile
    return Estimate.rough([var + shape.scale, var] if target.kind == "es" else [var], shape.stderr)


def sketch(purse: Purse, target: TailRisk, resolution: int, events: int) -> Rounds[Shape]:
    """The tail at one resolution, from enough samples to put about `events` in it."""
    while True:
        tail, work = tail_of(target)[1], target.model.work([Leg(resolution)])
        count = purse.afford(min(events / min(tail, 1 - tail), 2**24), work)
        found = yield from purse.run_one(_Sketch("sketch", count * work, resolution, count))
        if len(found):
            shape = Shape(*found.tolist())
            purse.best = rough(target, shape)
            if count * min(tail, 1 - tail) < 4 and purse.limit is not None:
                raise purse.exhausted()
            return shape
        resolution *= ratio_of(target.model)


def sketch_levels(purse: Purse, target: TailRisk) -> Rounds[Shape]:
    """The tail of an SDE or level model, at a resolution that is cheap but not crude."""
    model, events = target.model, pilot_size(target.model, 256)
    resolution = ratio_of(model) ** 2
    for _ in range(3):  # a coarse level can have an atom that finer ones have not
        shape = yield from sketch(purse, target, resolution, events)
        if shape.scale > 0:
            return shape
        resolution *= ratio_of(model)
    raise Doubt(Flag.ATOM, ATOM)


class Terrain(NamedTuple):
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
class _Scout(Job):
    """One round of the cross-entropy method. Rows: weight, value, the value from the first half of
    the inner samples, and from the second half their variance, third moment and payoff slope."""

    proposal: Proposal
    inner: int
    count: int

    def run(self, target: Target, stream: Stream) -> Result:
        scenarios, half = Scenarios(target.program, stream), self.inner // 2
        u, weights = self.proposal.draw(stream.child("outer"), self.count)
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


def _blur(terrain: Terrain) -> float:
    """The scale that the pilot's inner noise would give the tail all by itself."""
    if not terrain.noise:
        return 0.0
    inner, outer = window(terrain.shape.tail)
    gap = NormalDist().inv_cdf(outer) - NormalDist().inv_cdf(inner)
    jumps = terrain.skew / terrain.noise**2 / terrain.inner
    return terrain.noise / math.sqrt(terrain.inner) * gap / math.log(outer / inner) + 0.7 * jumps


def _terrain(rows: Floats, sign: float, tail: float, proposal: Proposal, inner: int) -> Terrain:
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
    return Terrain(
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


def _deblurred(terrain: Terrain) -> Terrain:
    """Inner noise has widened the tail, and moved it outwards by about noise²/(2·scale)."""
    tail, quantile, stderr, scale = terrain.shape
    shift = terrain.noise**2 / terrain.inner / (2 * scale) * (1 - 2 * tail)
    scale = math.sqrt(scale**2 - _blur(terrain) ** 2)
    return terrain._replace(
        shape=Shape(tail, quantile - shift, math.hypot(stderr, shift / 2), scale)
    )


def scout(purse: Purse, target: TailRisk | Probability, rmse: float) -> Rounds[Terrain]:
    """Move the scenarios into the tail, and add inner samples until it shows through them."""
    model = target.model
    assert isinstance(model, NestedModel)
    sign, tail = tail_of(target) if isinstance(target, TailRisk) else (0.0, math.nan)
    proposal, inner, count, climbs = Proposal.plain(model.outer_dim), 8, _SCENARIOS, 0
    while True:
        work = inner + model.outer_cost
        size = purse.afford(count, work)
        found = yield from purse.run_one(_Scout("scout", size * work, proposal, inner, size))
        rows = found.reshape(-1, size)
        if isinstance(target, Probability):
            sign, seen, purse.best = _chance(target, sign, rows)
            tail = min(max(seen, min(rmse, 0.1)), 0.9)
        weights, values, u = rows[0], sign * rows[1], rows[6:]
        shape = Shape.of(values, weights, tail)
        if isinstance(target, TailRisk):
            purse.best = rough(target, shape)
        elite, arrived = _elite(values, shape.quantile)
        if len(u) and elite.any():
            proposal = learn(u[:, elite], weights[elite])
        if size < count and not (arrived or (proposal and shape.scale)):
            raise purse.exhausted()
        # The noise is judged on the tail that this round has reached.
        reached = tail if arrived else min(max(weights[elite].sum(), tail), 0.9)
        terrain = _terrain(rows, sign, reached, proposal, inner)
        blur = _blur(terrain)
        room = not arrived and count * tail < 100 and rows.size < _MOST_VALUES
        if not blur < 0.75 * terrain.shape.scale:
            if inner >= _MOST_INNER or (inner >= 2**11 and not blur):
                raise Doubt(Flag.ATOM, ATOM)
            inner *= 4
            # The level reached may lie inside an atom, and a smaller elite gets past it.
            count *= 2 if room and count * inner < 2**24 else 1
        elif arrived:
            return _deblurred(terrain)
        elif proposal and climbs < 12:
            climbs, count = climbs + 1, _SCENARIOS
        elif room:  # with no proposal to go by, only more scenarios reach further out
            count *= 4
        else:
            return _terrain(rows, sign, tail, proposal, inner)
