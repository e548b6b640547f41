"""Adaptive inner sampling for the tail of a nested model, with no bias from stopping early.

A scenario's inner samples are doubled up to a cap. Before each doubling it survives with a chance
that falls with its distance from the threshold, and what the doubling changes is divided by that
chance. The mean is thus exactly that of the cap, however wrong the estimated distance: skewed or
mostly-zero inner noise costs variance, which is measured, and no bias.

The inner samples are two independent halves, which may each be a net of Sobol' points. At whatever
rate their variance falls, that of the mean is half that of a half. The gap between the two thus
measures the bias that the noise causes, and a Richardson step can remove it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.inner import Integers
from mlsa_dist.kernels.sampling.refining import CHANCE, FIRST, SECOND, WEIGHT, absorb, survive
from mlsa_dist.methods.core.summary import Batch, Part
from mlsa_dist.methods.core.tally import Block, Source
from mlsa_dist.methods.pilots.nested_tail import InnerNoise, batch_size, draw_scenarios
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

FLOOR = 0.1
"""The least chance to survive the first doubling. It halves at each later one."""
BANDS = 6
"""The finest means are counted in bands about each threshold, each as wide as their noise."""
_PAIRED = np.array([1.0, -0.5, -0.5])
"""The coefficients of the mean and of its halves, in a difference that has the size of the bias."""


class Aim(NamedTuple):
    """A threshold on sign·X near which scenarios are refined."""

    sign: float
    centre: float
    uncertainty: float


class Schedule(NamedTuple):
    """How many inner samples the scenarios get."""

    first: int
    doublings: int
    extrapolates: bool
    """Whether there is a Richardson step at the cap."""
    dither: float
    """The normal noise that is added to a finest mean, over its own. Means of discrete losses would
    otherwise lie on a lattice, and the bias of their quantiles would follow no law."""
    effort: float
    """About √(cost/variance) of a scenario: the price at which a doubling must pay."""

    @property
    def cap(self) -> int:
        return self.first << self.doublings


@dataclass(frozen=True)
class AdaptiveInner(Source):
    """Its second view is what the last doubling of the cap changes. For each aim, its gauges are
    the weight in each band, and then their weighted squared noise."""

    cost_is_random = True

    aims: tuple[Aim, ...]
    shortfall: bool
    proposal: Proposal
    noise: InnerNoise
    schedule: Schedule

    @property
    def resolution(self) -> int:
        return self.schedule.cap

    @property
    def band_width(self) -> float:
        return self.noise.of_mean(self.resolution) * math.hypot(1, self.schedule.dither)

    @property
    def decay(self) -> float:
        """The factor by which the bias is expected to fall when the cap is doubled."""
        return max(0.5 ** (self.noise.rate * (1 + self.schedule.extrapolates)), 0.25)

    def _away(self, values: Floats) -> Floats:
        """How far each value is from where a change could matter, which for an ES is the tail."""
        nearest = None
        for sign, centre, uncertainty in self.aims:
            gaps = sign * centre - values
            away = (gaps if self.shortfall else np.abs(gaps, out=gaps)) - uncertainty
            nearest = away if nearest is None else np.minimum(nearest, away)
        assert nearest is not None
        return nearest

    def _double(
        self, scenarios: Scenarios, y: Floats, members: Integers, halves: Floats, stage: int
    ) -> tuple[Floats, Floats]:
        """Draw this stage's inner samples into `halves`. Returns the means, and their noise."""
        total = self.schedule.first << stage
        size, shape = total // (4 if stage else 2), (3, scenarios.losses, len(members))
        drawn = (scenarios.inner(y, size, members, net, size * (stage > 0)) for net in (0, 1))
        first, second = (moments.reshape(shape) for moments in drawn)
        out = np.empty((2, *shape[1:]))
        for loss, variance in enumerate(self.noise.variances):
            law = variance, self.noise.share(total)
            absorb(halves, first, second, loss, size, stage > 0, law, out)
        return out[0], out[1]

    def _dithered(
        self, scenarios: Scenarios, halves: Floats, values: Floats, stage: int, stream: Stream
    ) -> Floats:
        """The loss by all the inner samples and by each half, as three rows."""
        spread = self.schedule.dither * self.noise.of_mean(self.schedule.first << stage)
        dither = normals(stream.child("dither", stage), 2 * len(values)).reshape(2, -1)
        dither *= spread * math.sqrt(2)
        each = np.array([scenarios.payoff(halves[half]) for half in (FIRST, SECOND)])
        return np.vstack([values + (dither[0] + dither[1]) / 2, each + dither])

    def _batch(self, target: Target, stream: Stream, u: Floats, weights: Floats) -> Batch:
        scenarios, count = Scenarios(target.program, stream, self.noise.sobol), len(weights)
        first, doublings, _, _, effort = self.schedule
        y, members, parts = scenarios.of(u), np.arange(count), []
        account = np.array([weights, stream.generator().random(count), np.ones(count)])
        halves, factors = np.empty((3, scenarios.losses, count)), weights
        for stage in range(doublings):
            means, noise = self._double(scenarios, y, members, halves, stage)
            values, kept = scenarios.payoff(means), np.empty(len(members), np.int64)
            # The Richardson step doubles what the last doubling changes.
            price = effort * (1 + (self.schedule.extrapolates and stage == doublings - 1))
            rule = price / math.sqrt(first << stage), FLOOR / 2**stage, self.shortfall
            noise = scenarios.payoff_noise(means, noise)
            kept = kept[: survive(account, self._away(values), noise, rule, kept)]
            account, halves = account.take(kept, -1), halves.take(kept, -1)
            # A value enters with its own stage's factor, less that of the next if it survives.
            shares, factors = factors.copy(), account[WEIGHT] / account[CHANCE]
            shares[kept] -= factors
            used = np.flatnonzero(shares)
            parts.append(Part(values[None, used], (1.0, 0.0), shares[used], members[used]))
            members = members[kept]
        before = self._dithered(scenarios, halves, values[kept], doublings - 1, stream)
        values = scenarios.payoff(self._double(scenarios, y, members, halves, doublings)[0])
        last = self._dithered(scenarios, halves, values, doublings, stream)
        for x, views in zip([*before, *last], self._last_shares(), strict=True):
            parts += [Part(x[None], views, factors, members)] * any(views)
        return Batch(count, parts, scenarios.cost, self._gauges(last, factors, members, count))

    def _last_shares(self) -> list[tuple[float, ...]]:
        """The coefficients in both views, of the mean and its halves below the cap and at it."""
        alone, nothing = np.eye(3)[0], np.zeros(3)
        if self.schedule.extrapolates:
            both = alone + _PAIRED
            shares = [[*nothing, *both], [*-both, *both]]
        else:  # the bias is measured a doubling earlier, where it stands out from the noise
            shares = [[*nothing, *alone], [*_PAIRED * (1 - self.decay), *nothing]]
        return list(map(tuple, np.transpose(shares).tolist()))

    def _gauges(self, last: Floats, factors: Floats, members: Integers, count: int) -> Floats:
        gauges = np.zeros((len(self.aims), BANDS + 1, count))
        if width := self.band_width:
            for rows, (sign, centre, _) in zip(gauges, self.aims, strict=True):
                band = np.floor((sign * last[0] - centre) / width + BANDS / 2)
                near = np.flatnonzero((band >= 0) & (band < BANDS))
                rows[band[near].astype(np.intp), members[near]] = factors[near]
                squares = ((last[1, near] - last[2, near]) / (2 * width)) ** 2
                rows[BANDS, members[near]] = factors[near] * squares
        return gauges.reshape(-1, count)

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        points, size = block.sampling.points(block.first, block.samples), batch_size(target.model)
        for start in range(0, block.samples, size):
            count = min(size, block.samples - start)
            drawn = draw_scenarios(target.model, self.proposal, points, stream, start, count)
            yield self._batch(target, stream.child(block.first, start), *drawn)
