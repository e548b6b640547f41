"""How many samples each tally should have, given those that it has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_dist.methods.core.evenness import extra_rate
from mlsa_dist.methods.core.readings import FEW_EVENTS, MANY_EVENTS, Reading
from mlsa_dist.methods.core.tally import Counts, Tally
from mlsa_dist.outcome import Floats

BIAS_SHARE = 0.36
"""The most of the mean squared error that is planned for the bias. Plain Monte Carlo is cheapest
at 1/3, and a bias is less sure than a variance."""
BIAS_LIMIT = 0.5
"""The share up to which levels already sampled are kept, and above which a result is flagged."""
_SLACK = 1.02
"""A variance this far above its room is accepted, since a further round would gain 1% of error."""
_STAGES = (1.0, 1 / 2, 1 / 16, 1 / 128, 1 / 1024)
"""The shares of the final cost at which rounds end. Each rests on variances that the one before has
measured, so that an overestimate, or a change of levels, wastes little."""
_LAST_GROWTH, _GROWTH = 3.5, 16.0
"""The most by which the last round, and any other, multiplies the work done."""


def room_beside(squared_bias: Floats | float) -> Floats:
    """The variance that may go with this bias, both as shares of the mean squared error.

    The bias is inferred, and of many designs the one whose bias looks smallest is chosen. So it is
    given a quarter more than its due, and never nothing.
    """
    return 1 - np.clip(1.25 * squared_bias, 0.08, 1.15 * BIAS_LIMIT)


@dataclass(frozen=True, eq=False)
class Allocation:
    """The tallies of an estimate at one moment.

    Arrays are (tally, steered component), with each tally's weight in them, and in units of the
    RMSE asked for.
    """

    tallies: Sequence[Tally]
    readings: Reading
    """Where a tally has no samples, they are zeros."""
    variances: Floats
    """Of one sample, with the allowance for events that were not met, or else as predicted."""
    room: Floats
    """The variance that the estimate may have."""
    least: Floats
    """The fewest samples of each tally."""
    unseen: Floats | float = 0.0
    """The part of `variances` that falls as 1/samples for as long as no event is met."""

    @cached_property
    def counts(self) -> Floats:
        return np.array([float(tally.count) for tally in self.tallies])

    @cached_property
    def work(self) -> Floats:
        return np.array([tally.work for tally in self.tallies])

    @cached_property
    def variance(self) -> Floats:
        """Of the estimate."""
        if not self.counts.all():
            return np.full(len(self.room), np.inf)
        return (1 / self.counts) @ self.variances

    @property
    def fits(self) -> bool:
        enough = (self.counts >= self.least).all()
        return bool(enough and (self.variance <= _SLACK * self.room).all())

    @cached_property
    def rates(self) -> Floats:
        """The power of its samples by which each tally's largest variance is taken to fall."""
        worst = np.arange(len(self.tallies)), (self.variances / self.room).argmax(axis=1)
        points = [tally.points for tally in self.tallies]
        return 1 + extra_rate(self.readings.saved[worst], points)

    def review_points(self) -> None:
        """Tell each tally its rate. With few events, Sobol' points may yet come to gain."""
        known = self.readings.events.min(axis=1) >= MANY_EVENTS
        for tally, rate, is_known in zip(self.tallies, self.rates.tolist(), known, strict=True):
            tally.rate = rate
            if is_known:
                tally.leave_idle_points()

    def _variances_at(self, counts: Floats) -> Floats:
        """What each tally would add to the variance of the estimate, if it had so many samples."""
        now = np.maximum(self.counts, 1)[:, None]
        ratios, rates = now / counts[:, None], self.rates[:, None]
        return ((self.variances - self.unseen) * ratios**rates + self.unseen * ratios**2) / now

    def _doubled(self, totals: Floats) -> Floats:
        """Counts that fit the room too, where some tallies can only double.

        Rounding them all up would waste nearly half. They are rounded down, and then the one that
        gains most for its work is doubled until the variance fits, as Giles and Waterhouse do.
        """
        if not (doubles := np.array([tally.doubles for tally in self.tallies])).any():
            return totals
        above = np.array([t.rounded(n) for t, n in zip(self.tallies, totals, strict=True)], float)
        totals = np.where(
            doubles, np.maximum(above / 2, np.maximum(self.counts, self.least)), totals
        )
        totals = np.array([t.rounded(n) for t, n in zip(self.tallies, totals, strict=True)], float)
        while (doubles := doubles & (totals < above)).any():
            parts = self._variances_at(totals) / self.room
            if (excess := parts.sum(axis=0)).max() <= 1:
                break
            gains = parts[:, excess.argmax()] * (1 - 0.5**self.rates) / (totals * self.work)
            best = np.where(doubles, gains, -1.0).argmax()
            totals[best] = above[best]
        return totals

    @cached_property
    def needed(self) -> Floats:
        """The counts of least cost that fit the room, none of them below what a tally has.

        For independent samples they are the usual N ∝ √(V/C). In general each tally is sampled
        until a unit of work gains as much there as anywhere else. Every component has a price for
        its variance, which is raised or lowered until its room is just filled.
        """
        floor = np.maximum(self.counts, self.least)
        rates = self.rates[:, None]
        now = np.maximum(self.counts, 1)[:, None]
        seen, unseen = (self.variances - self.unseen) * now ** (rates - 1), self.unseen * now
        prices = (np.sqrt(self.work @ self.variances) / self.room) ** 2 / len(self.room) + 1e-200
        for _ in range(40):
            by_seen = (rates[:, 0] * (seen @ prices) / self.work) ** (1 / (1 + rates[:, 0]))
            by_unseen = np.cbrt(2 * (unseen * prices).sum(axis=1) / self.work)
            counts = np.maximum(np.maximum(by_seen, by_unseen), floor)[:, None]
            excess = (seen / counts**rates + unseen / counts**2).sum(axis=0) / self.room
            binding = np.where(prices > 1e-3 * prices.max(), excess, np.maximum(excess, 1))
            if abs(binding - 1).max() < 0.005 or (excess.max() < 1 and (floor == counts.T).all()):
                break
            prices = prices * np.clip(excess, 1e-3, 1e6) ** 2 + 1e-200
        return np.minimum(counts[:, 0] * (excess.max() if excess.max() > 1.01 else 1.0), 1e300)

    @property
    def cost(self) -> float:
        """The work of all the samples that are needed, with those drawn already."""
        return float(self.needed @ self.work)

    def next_counts(self, spent: float) -> Counts:
        """The counts after the next round, in a run that has spent so much, pilots included."""
        if self.fits:
            return {}
        done = max(float(self.counts @ self.work), spent / 4, 1e-300) / self.cost
        share = next((stage for stage in _STAGES[1:] if stage <= _GROWTH * done), _GROWTH * done)
        if self.counts.all() and _LAST_GROWTH * done >= 1:
            share = 1.0
        # A variance of few events may be far too large, and is not trusted with many samples.
        sparse = (self.readings.events < FEW_EVENTS).all(axis=1) & (self.counts > 0)
        totals = self._doubled(self.needed) if share == 1 else share * self.needed
        totals = np.minimum(totals, np.where(sparse, _GROWTH * self.counts, np.inf))
        totals = np.maximum(totals, self.least)
        if (totals <= self.counts).all():  # the tallies that have too many hid those with too few
            totals = np.minimum(self.needed, _LAST_GROWTH * self.counts)
        return {t: int(n) for t, n in zip(self.tallies, np.ceil(totals).tolist(), strict=True)}
