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
from mlsa_dist.methods.pilots.fitting import for_unbounded, learn
from mlsa_dist.methods.pilots.inner_noise import InnerNoise
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.tail import Shape, rough, window
from mlsa_dist.models import Model, NestedModel
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Probability, TailRisk, Target

_ELITE, _ELITE_NORMALS = 154, 2**20
"""The next proposal is fitted to a round's highest tenth. That is at least so many scenarios, and
one and a half for each outer normal as long as they hold no more normals than this."""
_TIED_INNER, _MOST_INNER = 2**11, 2**17
"""The inner samples at which ties are taken for an atom, and a tail that is still all noise too."""
_MOST_NORMALS = 2**24
"""The outer normals that one round of the pilot may hold."""
_BATCH, _BATCH_NORMALS = 2**13, 2**19
"""The most scenarios and outer normals that are refined together, which then stay in the cache."""


def batch_size(model: Model) -> int:
    assert isinstance(model, NestedModel)
    return max(min(_BATCH, _BATCH_NORMALS // model.outer_dim), 8)


def draw_scenarios(
    model: Model, proposal: Proposal, points: Points, stream: Stream, start: int, count: int
) -> tuple[Floats, Floats]:
    """The outer normals of the scenarios from `start` on, and their weights."""
    assert isinstance(model, NestedModel)
    if not proposal:
        return points.normals(stream, model.outer_dim, count, start), np.ones(count)
    return proposal.place(points.normals(stream, 1 + model.outer_dim, count, start))


class NestedTail(NamedTuple):
    """What the pilot of a nested model found."""

    shape: Shape
    sign: float
    proposal: Proposal
    noise: InnerNoise
    moments: tuple[float, float]
    """The variances of the weighted shortfall and of the weighted indicator."""
    inner: int
    """The inner samples through which the tail was seen."""

    @property
    def weight(self) -> float:
        """That of a typical scenario in the tail."""
        return min(self.moments[1] / self.shape.tail + self.shape.tail, 1.0)

    @property
    def density(self) -> float:
        return self.shape.tail / self.shape.scale

    @property
    def blur(self) -> float:
        """The scale that the pilot's inner noise would give the tail all by itself."""
        inner, outer = window(self.shape.tail)
        gap = NormalDist().inv_cdf(outer) - NormalDist().inv_cdf(inner)
        jumps = self.noise.skew_length / self.inner
        return self.noise.of_mean(self.inner) * gap / math.log(outer / inner) + 0.7 * jumps

    def deblurred(self) -> NestedTail:
        """Inner noise has widened the tail, and moved it outwards by about noise²/(2·scale)."""
        tail, quantile, stderr, scale, extent = self.shape
        shift = self.noise.of_mean(self.inner) ** 2 / (2 * scale) * (1 - 2 * tail)
        scale = math.sqrt(scale**2 - self.blur**2)
        shape = Shape(tail, quantile - shift, math.hypot(stderr, shift / 2), scale, extent)
        return self._replace(shape=shape)


class _Round(NamedTuple):
    """What a round of the pilot found. Figures are those of the tail that it has reached."""

    sign: float
    beyond: float
    """The weight beyond a probability's threshold."""
    arrived: bool
    goal: Shape
    """The tail that is asked for."""
    found: NestedTail

    def pack(self) -> Floats:
        noise, found = self.found.noise, self.found
        figures = [self.sign, self.beyond, self.arrived, *self.goal, *found.shape, *found.moments]
        figures += [noise.deviation, noise.skew_length, noise.rate, len(noise.variances)]
        return np.concatenate([figures, noise.variances, found.proposal.pack()])

    @classmethod
    def unpack(cls, values: Floats, job: _Climb) -> _Round:
        sizes = [3, len(Shape._fields), len(Shape._fields), 2, 4]
        *parts, rest = np.split(values, np.cumsum(sizes))
        (sign, beyond, arrived), goal, shape, moments, inner = (part.tolist() for part in parts)
        deviation, skew_length, rate, losses = inner
        variances, proposal = rest[: int(losses)].tolist(), Proposal.unpack(rest[int(losses) :])
        noise = InnerNoise(tuple(variances), deviation, skew_length, job.sobol, rate)
        found = NestedTail(Shape(*shape), sign, proposal, noise, tuple(moments), job.inner)
        return cls(sign, beyond, bool(arrived), Shape(*goal), found)


def _elite_size(dimension: int) -> int:
    return max(min(3 * dimension // 2, _ELITE_NORMALS // dimension), _ELITE)


def _elite(values: Floats, quantile: float, most: int) -> tuple[NDArray[np.bool_], bool]:
    """The scenarios that the next proposal is fitted to, and whether they are the tail itself."""
    count = min(most, len(values) // 10 + 1)
    level = min(quantile, float(np.partition(values, -count)[-count]))
    # A loss that is mostly the same number has its tail beyond the ties.
    tied = np.count_nonzero(values == level) > count / 2
    arrived = np.count_nonzero(values > quantile) >= 0.7 * count
    return values > level if tied else values >= level, bool(arrived)


@dataclass(frozen=True)
class _Climb(Job):
    """One round of the cross-entropy method. It returns a `_Round`."""

    proposal: Proposal
    inner: int
    count: int
    sobol: bool
    sign: float
    """The side of the tail, or 0 for the rarer side of a probability's threshold."""
    tail: float
    """Its weight, or for a probability the least weight that is worth reaching."""

    def _noise(
        self, scenarios: Scenarios, halves: Floats, weights: Floats, near: Floats
    ) -> InnerNoise:
        """`halves` is (half, moment, loss, scenario), and `near` weighs those near the tail."""
        half, (first, (second, squares, cubes)) = self.inner // 2, halves
        # For a net's squares, the share of a degree of freedom that its mean takes is its gain.
        gaps, within = ((first[0] - second) ** 2).sum() / 2, (first[1] + squares).sum() / 2
        lost = min(gaps * half / (within / half + gaps), 1.0) if self.sobol and gaps else 1.0
        variances, thirds = (
            squares / (half - lost),
            cubes * half / (half - lost) / (half - 2 * lost),
        )
        # Rare inner events may have missed the few scenarios near the tail.
        pooled = np.maximum((near * variances).sum(1), 0.1 * (weights * variances).sum(1))
        if not (total := float(pooled.sum())):
            return InnerNoise(tuple(pooled), 0.0, 0.0, self.sobol)
        skew = max(abs((near * thirds).sum()), 0.1 * abs((weights * thirds).sum()))
        typical = np.sqrt(pooled / self.inner)[:, None] * np.ones(self.count)
        moves = scenarios.payoff_noise((first[0] + second) / 2, typical)
        slope = float((near * moves).sum()) / math.sqrt(total / self.inner)
        noise = InnerNoise(
            tuple(pooled), math.sqrt(total) * slope, skew / total * slope, self.sobol
        )
        return noise.refitted(self.inner, lost)

    def run(self, target: Target, stream: Stream) -> Result:
        scenarios, count = Scenarios(target.program, stream, self.sobol), self.count
        u, weights = draw_scenarios(target.model, self.proposal, RANDOM, stream, 0, count)
        y, weights = scenarios.of(u), weights / count
        drawn = [scenarios.inner(y, self.inner // 2, net=net) for net in (0, 1)]
        halves = np.reshape(drawn, (2, 3, scenarios.losses, count))
        values = scenarios.payoff(halves[0, 0] + (halves[1, 0] - halves[0, 0]) / 2)
        sign, tail, beyond = self.sign, self.tail, 0.0
        if isinstance(target, Probability):
            sign = sign or (1.0 if np.median(values) <= target.threshold else -1.0)
            beyond = float(weights[sign * values > sign * target.threshold].sum())
            tail = min(max(beyond, tail), 0.9)
        values, firsts = sign * values, sign * scenarios.payoff(halves[0, 0])
        goal = Shape.of(values, weights, tail)
        elite, arrived = _elite(values, goal.quantile, _elite_size(len(u)))
        proposal = self.proposal
        if elite.any():
            excess = values[elite] - values[elite].min()
            # An ES weighs the far tail more, and its proposal must reach there.
            stress = 1 + excess / (excess.mean() or 1.0) * (target.kind == "es")
            proposal = learn(u[:, elite], weights[elite] * stress, float(weights[elite].sum()))
        if target.kind == "es":
            proposal = for_unbounded(proposal, values, weights)
            # The far end of the tail is seen only through a proposal.
            arrived &= bool(self.proposal or not proposal)
        reached = tail if arrived else min(max(float(weights[elite].sum()), tail), 0.9)
        shape = Shape.of(values, weights, reached)
        # Scenarios are picked by one half of their inner samples and measured on the other, or a
        # large inner sample would select itself.
        near = weights * (firsts >= Shape.of(firsts, weights, window(reached)[1]).quantile)
        noise = self._noise(scenarios, halves, weights, near / near.sum())
        gaps = values - shape.quantile
        features = np.array([np.maximum(gaps, 0), gaps >= 0])
        squares = (features**2 * proposal.weights(u) * weights).sum(1)
        floors = 0.05 * reached**2 * np.array([shape.scale**2, 1.0])
        moments = np.maximum(squares - (features * weights).sum(1) ** 2, floors)
        found = NestedTail(shape, sign, proposal, noise, tuple(moments), self.inner)
        return Result(_Round(sign, beyond, arrived, goal, found).pack(), scenarios.cost)


def _show(budget: Budget, found: _Round) -> None:
    if isinstance(target := budget.target, Probability):
        is_tail = (target.below is None) == (found.sign > 0)
        budget.best = Estimate.rough([found.beyond if is_tail else 1 - found.beyond])
    elif isinstance(target, TailRisk) and len(target.alphas) == 1:
        budget.best = rough(target, [found.goal])


def find_nested_tail(budget: Budget, sign: float, tail: float, sobol: bool) -> Rounds[NestedTail]:
    """Move the scenarios into the tail, and add inner samples until it shows through them.

    `sign` and `tail` are those of `_Climb`. With `sobol`, the inner samples are Sobol' points.
    """
    model = budget.target.model
    assert isinstance(model, NestedModel)
    usual = 10 * _elite_size(model.outer_dim)
    proposal, inner, count, climbs = Proposal.plain(), 8, usual, 0
    while True:
        work = inner + model.outer_cost
        size = budget.afford(min(count, max(_MOST_NORMALS // model.outer_dim, 16)), work)
        job = _Climb("tail-pilot", size * work, proposal, inner, size, sobol, sign, tail)
        _show(budget, last := _Round.unpack((yield from budget.run_one(job)), job))
        sign, _, arrived, goal, found = last
        proposal = found.proposal
        if size * work * 2 > budget.left and not (arrived or (proposal and goal.scale)):
            raise budget.exhausted()
        fits = 4 * count * model.outer_dim <= _MOST_NORMALS and count < 2**19
        room = not arrived and count * goal.tail < 100 and fits
        if not found.blur < 0.75 * found.shape.scale:
            if inner >= _TIED_INNER and not (found.blur and found.shape.scale):
                raise Ties
            if inner >= _MOST_INNER:
                raise Doubt(Flag.ATOM, ATOM)
            inner *= 4
            # The level reached may lie inside an atom, and a smaller elite gets past it.
            count *= 2 if room and count * inner < 2**24 else 1
        elif arrived or (job.proposal and not proposal and budget.target.kind == "es"):
            return found.deblurred()
        elif proposal and climbs < 12:
            climbs, count = climbs + 1, usual
        elif room:  # with no proposal to go by, only more scenarios reach further out
            count *= 4
        else:  # the tail is further out than any round has come, and is taken to look alike
            share = goal.tail / found.shape.tail
            moments = found.moments[0] * share, found.moments[1] * share
            shape = goal._replace(scale=goal.scale or found.shape.scale)
            return found._replace(shape=shape, moments=moments)
