"""Adaptive inner sampling for the tail of a nested model, with no bias from stopping early.

A scenario's inner samples are doubled up to a cap. Before each doubling it survives with a chance
that falls with its distance from the threshold, and what the doubling changes is divided by that
chance. The mean is thus exactly that of the cap, however wrong the estimated distance: skewed or
mostly-zero inner noise costs variance, which is measured, and no bias. An antithetic Richardson
step at the cap then removes the bias of order 1/K.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.auto.proposal import Proposal
from mlsa_dist.methods.auto.purse import Doubt
from mlsa_dist.methods.auto.strata import Batch, Source, Stratum, Term
from mlsa_dist.methods.auto.survey import Ladder
from mlsa_dist.methods.auto.tails import ATOM, Grid
from mlsa_dist.methods.moments import Moments
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

_MOST_BLURS = 7
"""Doublings of the cap after which a density that is still too sharp is taken for an atom."""
_POOLED = 16
"""The pooled variance counts for this many of a scenario's own inner samples."""
_FLOOR = 0.1
"""The least chance to survive the first doubling. It halves at each later one."""
_BANDS = 6
"""The finest means are counted in bands about the threshold, each as wide as their noise."""
_DITHER = 0.3
"""Normal noise of this relative size is added to inner samples. Means of discrete losses would
otherwise lie on a lattice, and their quantiles have no expansion in 1/K."""


@dataclass(frozen=True)
class Sweep(Source):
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

    def _survival(self, noise: Floats, gaps: Floats, grid: Grid, stage: int) -> Floats:
        """The chance, for weight 1, that minimises variance × cost: ∝ √(expected change²/cost)."""
        # An ES changes with every scenario beyond the threshold, and an indicator does not.
        away = -gaps if grid.shortfall else np.abs(gaps)
        distance = np.clip((away - grid.uncertainty) / (noise + 1e-300), 0, 1e6)
        # Heavier tails than the normal's, which a mean of few samples does not have yet.
        change = 1 / (1 + distance * distance / 8) ** 2
        if grid.shortfall:
            change *= noise
        last = stage == self.doublings - 1
        return change * (self.effort * (1 + last) / math.sqrt(self.first << stage))

    def _coefficients(self, stage: int) -> tuple[Floats, Floats]:
        """Those of (all, first half, second half) in the estimate, and in its last step."""
        plain, paired = np.array([1.0, -1, 0]), np.array([1.0, -0.5, -0.5])
        below = self.doublings - 1 - stage
        step = paired * {0: 2, 1: -1}.get(below, 0)
        return plain + paired * (below == 0), step

    def _batch(self, target: Target, grid: Grid, stream: Stream, count: int) -> Batch:
        scenarios, generator = Scenarios(target.program, stream), stream.generator()

        def dithers(size: int, count: int) -> Floats:
            return generator.normal(0, _DITHER * self.noise / math.sqrt(size), count)

        u, weights = self.proposal.draw(stream.child("outer"), count)
        y, index = scenarios.of(u), np.arange(count)
        means, squares, _ = scenarios.inner(y, self.first)
        dither = dithers(self.first, count)
        values = scenarios.payoff(means) + dither
        terms = [Term(values[None], 1.0, 0.0, weights)]
        chances, tickets = np.ones(count), generator.random(count)
        for stage in range(self.doublings):
            size = self.first << stage
            noise = np.sqrt((squares + _POOLED * self.variance) / ((size - 1 + _POOLED) * size))
            noise = scenarios.payoff_noise(means, noise)
            wanted = self._survival(noise, grid.sign * values - grid.centre, grid, stage)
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
            terms += [
                Term(x[None], share, step, weights / chances, index)
                for x, share, step in zip(outputs, *self._coefficients(stage), strict=True)
                if share or step
            ]
        bands = np.zeros((_BANDS, count))
        if self.noise:
            width = self.noise / math.sqrt(self.resolution)
            band = np.floor((grid.sign * values - grid.centre) / width + _BANDS / 2)
            bands[:, index] = (band == np.arange(_BANDS)[:, None]) * (weights / chances)
        return Batch(count, terms, scenarios.cost, bands)

    def batches(self, target: Target, probe: Grid, stream: Stream, count: int) -> Iterator[Batch]:
        size = max(min(2**14, 2**19 // self.proposal.shifts.shape[1]), 64)
        for start in range(0, count, size):
            yield self._batch(target, probe, stream.child(start), min(size, count - start))


class Sweeps(Ladder):
    """One stratum, which starts afresh when its cap is raised. That costs less than measuring the
    correction by itself, for which every doubling below the cap would be paid again."""

    decay = 0.28, 0.5
    variance_decay = 0.0
    patience = 2.0**24
    tolerated_noise = 1.0
    settled = 0.25

    def __init__(self, sweep: Sweep, work: float) -> None:
        self._sweep, self._blurs = sweep, 0
        self._dropped: list[Moments] = []
        self.strata = [Stratum(sweep, work, 2048)]

    def deepen(self) -> None:
        (old,) = self.strata
        self._dropped.append(old.moments[:-_BANDS])
        self._sweep = replace(self._sweep, doublings=self._sweep.doublings + 1)
        self.strata = [Stratum(self._sweep, old.work * 1.3, max(int(old.count) // 4, 2048))]

    def steps(self) -> Sequence[Moments]:
        return [*self._dropped, self.strata[0].moments[:-_BANDS]]

    def is_blurred(self) -> bool:
        """Whether the density changes within the finest noise, so that no expansion in 1/K holds.

        An atom looks so at every cap, as a normal bump whose logarithm has a curvature of 1.
        """
        (stratum,) = self.strata
        bands = stratum.moments[-_BANDS:]
        if not bands.mean.any():
            return False
        # One more scenario is allowed for in each band, so that an empty one proves nothing.
        event = (bands.stderr**2).sum() / bands.mean.sum()
        masses = bands.mean + 0.02 * bands.mean.max() + event
        logs, errors = np.log(masses), np.hypot(bands.stderr, event) / masses
        slope = abs(logs[3] - logs[2]) - 3 * np.hypot(*errors[2:4])
        bends = np.abs(np.diff(logs, 2))
        noise = np.sqrt(np.convolve(errors**2, [1, 4, 1], "valid"))
        # The bias of order 1/K² that the tail's measured scale implies, as in choosing the cap.
        row = (len(stratum.moments.mean) - _BANDS) // 2 - 1
        tail, stderr = stratum.moments.mean[row], stratum.moments.stderr[row]
        band = max(float(np.mean(bands.mean[2:4] - bands.stderr[2:4])), 0.0)
        narrow = tail > 3 * stderr and band**4 / tail**3 / 8 > 0.4 * stderr
        if not narrow and slope < 0.75 and (bends - 3 * noise).max() < 0.25:
            if (bends + 2 * noise)[1:3].max() > 0.6 and stratum.count < 2**15:
                stratum.least = max(stratum.least, 2 * int(stratum.count))  # too soon to say
            return False
        self._blurs += 1
        if self._blurs > _MOST_BLURS:
            raise Doubt(Flag.ATOM, ATOM)
        return True

    def describe(self) -> str:
        sweep, count = self._sweep, len(self._sweep.proposal.shares)
        sampling = f"importance sampling from {count} normal law(s) and the model's own"
        return (
            f"{sweep.first:,} to {sweep.resolution:,} inner samples chosen adaptively, with a "
            f"Richardson step and {sampling if count else 'no importance sampling'}"
        )
