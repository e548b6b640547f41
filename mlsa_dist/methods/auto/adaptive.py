"""Adaptive inner sampling for the tail of a nested model, with no bias from stopping early.

A scenario's inner samples are doubled up to a cap. Before each doubling it survives with a chance
that falls with its distance from the threshold, and what the doubling changes is divided by that
chance. The mean is thus exactly that of the cap, however wrong the estimated distance: skewed or
mostly-zero inner noise costs variance, which is measured, and no bias. An antithetic Richardson
step at the cap then removes the bias of order 1/K.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.summary import Batch, Part
from mlsa_dist.methods.core.tally import Block, Source
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

_POOLED = 16
"""The pooled variance counts for this many of a scenario's own inner samples."""
_FLOOR = 0.1
"""The least chance to survive the first doubling. It halves at each later one."""
BANDS = 6
"""The finest means are counted in bands about the threshold, each as wide as their noise."""
_DITHER = 0.3
"""Normal noise of this relative size is added to inner samples. Means of discrete losses would
otherwise lie on a lattice, and their quantiles have no expansion in 1/K."""


class Aim(NamedTuple):
    """The threshold on sign·X near which scenarios are refined."""

    sign: float
    centre: float
    uncertainty: float
    shortfall: bool


@dataclass(frozen=True)
class AdaptiveInner(Source):
    """Its second view is the last step of the telescoping sum, and its gauges are the bands."""

    cost_is_random = True

    aim: Aim
    proposal: Proposal
    first: int
    doublings: int
    variance: float
    """Of one inner sample, pooled over the scenarios near the threshold."""
    noise: float
    """Its standard deviation after the payoff."""
    effort: float
    """√(cost/variance) of a scenario's first samples: the price at which refining must pay."""

    @property
    def resolution(self) -> int:
        return self.first << self.doublings

    def _survival(self, noise: Floats, gaps: Floats, stage: int) -> Floats:
        """The chance, for weight 1, that minimises variance × cost: ∝ √(expected change²/cost)."""
        # An ES changes with every scenario beyond the threshold, and an indicator does not.
        away = -gaps if self.aim.shortfall else np.abs(gaps)
        distance = np.clip((away - self.aim.uncertainty) / (noise + 1e-300), 0, 1e6)
        # Heavier tails than the normal's, which a mean of few samples does not have yet.
        change = 1 / (1 + distance * distance / 8) ** 2
        if self.aim.shortfall:
            change *= noise
        last = stage == self.doublings - 1
        return change * (self.effort * (1 + last) / math.sqrt(self.first << stage))

    def _coefficients(self, stage: int) -> tuple[Floats, Floats]:
        """Those of (all, first half, second half) in the estimate, and in its last step."""
        plain, paired = np.array([1.0, -1, 0]), np.array([1.0, -0.5, -0.5])
        below = self.doublings - 1 - stage
        step = paired * {0: 2, 1: -1}.get(below, 0)
        return plain + paired * (below == 0), step

    def _batch(self, target: Target, stream: Stream, count: int) -> Batch:
        scenarios, generator = Scenarios(target.program, stream), stream.generator()
        sign, centre, _, _ = self.aim

        def dithers(size: int, count: int) -> Floats:
            return generator.normal(0, _DITHER * self.noise / math.sqrt(size), count)

        outer = target.model.structure["outer_dim"]
        u, weights = self.proposal.draw(stream.child("outer"), count, outer)
        y, index = scenarios.of(u), np.arange(count)
        means, squares, _ = scenarios.inner(y, self.first)
        dither = dithers(self.first, count)
        values = scenarios.payoff(means) + dither
        parts = [Part(values[None], (1.0, 0.0), weights)]
        chances, tickets = np.ones(count), generator.random(count)
        for stage in range(self.doublings):
            size = self.first << stage
            noise = np.sqrt((squares + _POOLED * self.variance) / ((size - 1 + _POOLED) * size))
            noise = scenarios.payoff_noise(means, noise)
            wanted = self._survival(noise, sign * values - centre, stage)
            chances = np.minimum(chances, weights * np.maximum(wanted, _FLOOR / 2**stage))
            kept = np.flatnonzero(tickets < chances)
            state: tuple[Any, ...] = (
                y,
                index,
                weights,
                chances,
                tickets,
                means,
                squares,
                dither,
                values,
            )
            y, index, weights, chances, tickets, means, squares, dither, before = (
                each.take(kept, -1) for each in state
            )
            (more, more_squares, _), more_dither = (
                scenarios.inner(y, size),
                dithers(size, len(kept)),
            )
            squares += more_squares + (more - means) ** 2 * (size / 2)
            means, dither = means + (more - means) / 2, (dither + more_dither) / 2
            values = scenarios.payoff(means) + dither
            outputs = values, before, scenarios.payoff(more) + more_dither
            parts += [
                Part(x[None], (share, step), weights / chances, index)
                for x, share, step in zip(outputs, *self._coefficients(stage), strict=True)
                if share or step
            ]
        bands = np.zeros((BANDS, count))
        if self.noise:
            width = self.noise / math.sqrt(self.resolution)
            band = np.floor((sign * values - centre) / width + BANDS / 2)
            bands[:, index] = (band == np.arange(BANDS)[:, None]) * (weights / chances)
        return Batch(count, parts, scenarios.cost, bands)

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        count = block.samples
        size = max(min(2**14, 2**19 // target.model.structure["outer_dim"]), 64)
        for start in range(0, count, size):
            yield self._batch(target, stream.child(start), min(size, count - start))
