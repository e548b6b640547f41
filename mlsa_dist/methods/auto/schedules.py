"""The cheapest schedule of adaptive inner sampling whose bias fits, by a model of the tail.

The model only chooses. Bias and variance are measured afterwards, and the cap is raised if the
model was wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mlsa_dist.methods.auto.adaptive import FLOOR, Schedule
from mlsa_dist.methods.pilots.nested_tail import InnerNoise, NestedTail
from mlsa_dist.models.base import MAX_RESOLUTION

FEWEST_SCENARIOS = 2048
"""With fewer, the density at the threshold is too vague for an error bar."""
HARMLESS_NOISE = 6.0
"""Noise of up to so many RMSEs moves the estimate far only at an atom that is plain to see. With
more, it takes about four times the fewest scenarios to rule one out."""
_BIAS_SHARE = {False: 0.25, True: 0.2}
"""The share of the RMSE that the modelled bias may take, without and with a Richardson step. The
terms that the step leaves are the less sure."""
_FLIPS = {False: 0.56, True: 1.6}
"""∫ var(1{x + noise > 0}) dx for standard normal noise, without and with a Richardson step."""
_REFINED = 7.0
"""The width, in units of their noise, of the scenarios about a threshold that are refined."""
_EFFORT = 0.5
"""A doubling flips at most a quarter of the indicators, and the chance goes by the root of that."""
_LEAST_DITHER = 0.3
"""In case the pilot has met none of the jumps that make a lattice."""
_LATTICE_NOISE = 0.58
"""Two nets that each round a count up or down give their mean at least this noise, in spacings."""


class Outlook(NamedTuple):
    """What a schedule is expected to need."""

    schedule: Schedule
    scenarios: float
    work: float
    """For one scenario."""
    inner_variance: float
    """The part of one scenario's variance that is due to inner noise, over the squared RMSE."""

    @property
    def cost(self) -> float:
        return self.scenarios * self.work


class Needs(NamedTuple):
    """What a schedule is chosen for."""

    tails: Sequence[NestedTail]
    noise: InnerNoise
    shortfall: bool
    tolerance: float
    """The RMSE, as a distance along the tail."""
    outer_cost: float
    outer_rate: float = 1.0
    """Without inner noise, the variance would fall as the points of a randomisation to this."""
    randomisations: int = 1
    least_cap: int = 0
    least_first: int = 2

    @property
    def scale(self) -> float:
        return min(tail.shape.scale for tail in self.tails)

    @property
    def allowed(self) -> float:
        """The error to plan for. A tail is too bent for any model over a longer distance."""
        return min(self.tolerance, self.scale / 30)

    def _gain(self, tail: NestedTail) -> float:
        """How many tolerances the estimate moves when the mean of its feature moves by one."""
        return 1 / (tail.shape.tail if self.shortfall else tail.density) / self.tolerance

    @property
    def outer_variance(self) -> float:
        """That of one independent scenario with no inner noise, over the squared RMSE."""
        return max(tail.moments[not self.shortfall] * self._gain(tail) ** 2 for tail in self.tails)

    def _dither(self, cap: int, extrapolates: bool) -> float:
        """Enough to flatten the saw teeth that a lattice of means would give the tail."""
        if not (spread := self.noise.of_mean(cap)):
            return 0.0
        spacing = min(self.noise.jump / cap, spread / _LATTICE_NOISE) * (1 + extrapolates)
        damping = math.log(max(spacing / (0.3 * self.allowed), 1.0))
        needed = spacing * math.sqrt(damping / (2 + 2 * extrapolates)) / math.pi
        return max(needed / spread, _LEAST_DITHER)

    def excess_bias(self, cap: int, extrapolates: bool) -> float:
        """The bias of an exponential tail, over that allowed. A cap chosen by measured steps alone
        could stop before rare inner events have begun to show in them."""
        scale, variance = self.scale, self.noise.of_mean(cap) ** 2
        first = variance * (1 + self._dither(cap, extrapolates) ** 2) / (2 * scale)
        skewed = self.noise.skew_length / cap * variance / (6 * scale**2)
        bias = first**2 / scale + 2 * skewed if extrapolates else first + skewed
        return bias / (_BIAS_SHARE[extrapolates] * self.allowed)

    def _work(self, first: int, doublings: int) -> float:
        work = first + self.outer_cost
        for stage in range(doublings):
            width = _REFINED * self.noise.of_mean(first << stage) + 6 * self.allowed
            share = sum(
                (width * tail.density + self.shortfall * tail.shape.tail) / tail.weight
                for tail in self.tails
            )
            work += (first << stage) * min(share + FLOOR / 2**stage, 1.0)
        return work

    def outlook(self, first: int, doublings: int, extrapolates: bool) -> Outlook:
        dither = self._dither(cap := first << doublings, extrapolates)
        spread = self.noise.of_mean(cap) * math.hypot(1, dither)
        inner = max(
            (spread if self.shortfall else _FLIPS[extrapolates] / tail.shape.scale)
            * (spread * tail.shape.tail * tail.weight * self._gain(tail) ** 2)
            for tail in self.tails
        )
        count = fewest = FEWEST_SCENARIOS * (
            1.0 if spread <= HARMLESS_NOISE * self.tolerance else 4.0
        )
        outer, rate = self.outer_variance, self.outer_rate
        for _ in range(6):  # Newton's method on the logarithms, which are nearly linear
            even = outer * (count / self.randomisations) ** (1 - rate)
            slope = (inner + rate * even) / (inner + even)
            count = max(count * ((inner + even) / (0.8 * count)) ** (1 / slope), fewest)
        work, gain = self._work(first, doublings), min(map(self._gain, self.tails))
        effort = _EFFORT * gain * math.sqrt(work / (inner + rate * even))
        return Outlook(Schedule(first, doublings, extrapolates, dither, effort), count, work, inner)

    def _firsts(self) -> list[int]:
        """Enough to bring the inner noise down to the tail's own scale, and to repay a scenario."""
        size = self.noise.samples_for(self.scale)
        half = (
            min(max(size, math.sqrt(size * self.outer_cost), self.least_first), MAX_RESOLUTION / 32)
            / 2
        )
        if self.noise.sobol:
            return [2 << round(math.log2(half))]
        return sorted({2 * max(round(half * 2 ** (k / 4)), 1) for k in range(-2, 2)})

    def _outlooks(self) -> Iterator[Outlook]:
        least = max(self.least_cap, *(tail.inner for tail in self.tails))
        for first in self._firsts():
            most = max((MAX_RESOLUTION // 4 // first).bit_length() - 1, 2)
            for extrapolates in (False, True):
                cheapest = math.inf
                for doublings in range(2 + (not self.noise.sobol), most + 1):
                    cap = first << doublings
                    if doublings < most and (
                        cap < least or self.excess_bias(cap, extrapolates) > 1
                    ):
                        continue
                    yield (found := self.outlook(first, doublings, extrapolates))
                    if found.cost > cheapest:
                        break
                    cheapest = found.cost

    def cheapest(self) -> Outlook:
        return min(self._outlooks(), key=lambda outlook: outlook.cost)

    def within(self, work: float) -> Needs:
        """With an error that so much work can reach. A higher cap would be wasted on it."""
        needs = self
        while (
            needs.tolerance < self.scale / 30 and (over := needs.cheapest().cost / max(work, 1)) > 1
        ):
            needs = needs._replace(tolerance=needs.tolerance * max(over ** (1 / 3), 1.3))
        return needs
