"""The variance of any term, from the levels that have been sampled.

A level with few samples may have seen none of the rare events that make up its variance. So each
has a floor, as if it had seen one more such event at the rate that the level below predicts. The
floor starts at that extrapolation and falls no faster than 1/samples.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.montecarlo.ledger import Ledger, Reading
from mlsa_dist.methods.montecarlo.terms import Term
from mlsa_dist.outcome import Floats

ENOUGH_EVENTS = 8
_TINY, _WIDEST = 1e-280, 1e60


def shrunk(
    reading: Reading, expected: Floats, jump: Floats, trust: float = 1.0
) -> tuple[Floats, Floats]:
    """A variance with a floor that leans on `expected`, and the size of event that it allows for.

    `trust` is the number of events that `expected` counts for.
    """
    jump = np.where(reading.events >= ENOUGH_EVENTS, reading.jump, np.maximum(reading.jump, jump))
    weight = np.where(expected > _TINY, jump / np.maximum(expected, _TINY + 1e-20 * jump), 0.0)
    variance = (reading.squares + trust * jump) / (reading.count + trust * weight)
    return np.maximum(variance, reading.variance) + _TINY, jump


class Profile:
    """Arrays here are (level, component), in units of the accuracy."""

    def __init__(self, ledger: Ledger, ladder: Sequence[Term], accuracy: float) -> None:
        self._ledger, self._accuracy = ledger, accuracy
        self.resolutions = np.array([max(term.resolution, 1) for term in ladder], np.float64)
        self.wholes = [self._scaled(ledger.read_leg(term)) for term in ladder]
        """Each level's fine samples by themselves."""
        spread = np.sqrt(self.wholes[-1].variance)
        self._rounding = (1e-10 * spread + 1e-14 * abs(self.wholes[-1].mean)) ** 2
        self.steps = [self.read(term) for term in ladder[1:]]
        self._fit()
        self.variances = dict(zip(ladder, [self.plain[0], *self.coupled], strict=True))

    def _scaled(self, reading: Reading) -> Reading:
        count, mean, squares, jump = reading
        unit = self._accuracy
        if math.sqrt(squares.max() / count) > _WIDEST * unit:
            raise SampleError("The samples spread over 1e60 accuracies. Ask for a coarser one.")
        return Reading(count, mean / unit, squares / unit / unit, jump / unit / unit)

    def read(self, term: Term) -> Reading:
        """Antithetic differences are often zero but for rounding, which is no event."""
        count, mean, squares, jump = self._scaled(self._ledger.read(term))
        real = (jump > self._rounding) | (not term.is_difference)
        return Reading(
            count, mean * (real | (mean * mean > self._rounding)), squares * real, jump * real
        )

    def _fit(self) -> None:
        zero = np.zeros_like(self._rounding)
        jumps = np.sort([reading.jump for reading in self.wholes], axis=0)
        middle = len(jumps) - 1 - np.count_nonzero(jumps, axis=0) // 2
        self._jump = jumps[middle, np.arange(len(zero))]
        """The median of the levels that have varied."""
        plain = [zero]
        for reading in self.wholes:
            plain.append(shrunk(reading, plain[-1], self._jump, 4)[0])
        self.plain = np.array(plain[1:])
        order, events = zero + (0.5 if self._ledger.bounded else 1.0), zero
        coupled, jump = [self.plain[0]], self._jump
        for level, reading in enumerate(self.steps):
            ratio = self.resolutions[level + 1] / self.resolutions[level]
            if not level:
                jump = np.where(reading.jump > 0, 0.0, jump)
            variance, allowed = shrunk(reading, coupled[-1] * ratio**-order, jump)
            evidence, events = np.minimum(events, reading.events), reading.events
            slope = np.clip((np.log(coupled[-1]) - np.log(variance)) / np.log(ratio), 0.0, 4.0)
            order = order + (slope - order) * 0.7 * evidence / (evidence + 8)
            coupled.append(variance)
            jump = np.where(events >= 3, reading.jump, allowed)
        self.coupled = np.array(coupled[1:]).reshape(-1, len(zero))
        """The variance of each difference."""
        self.order = order
        """β, at the finest levels."""

    def _interpolate(self, resolutions: Floats, at: Floats, values: Floats) -> Floats:
        logs, known = np.log(np.maximum(resolutions, 1)), np.log(at)
        return np.exp([np.interp(logs, known, column) for column in np.log(values).T]).T

    def whole(self, resolutions: Floats) -> Floats:
        return self._interpolate(resolutions, self.resolutions, self.plain)

    def pair(self, fine: Floats, coarse: Floats) -> Floats:
        """The variance of a difference. It depends mostly on the coarse resolution."""
        known = self.resolutions[:-1]
        gap = (1 - coarse / fine) / (1 - known[0] / self.resolutions[1])
        factor = gap * np.minimum(known[-1] / coarse, 1.0)
        return self._interpolate(coarse, known, self.coupled) * factor[:, None] ** self.order

    def variance(self, term: Term, expected: Floats) -> Floats:
        """Of a term that has samples, whether or not it is a level of the ladder."""
        if term not in self.variances:
            jump = self._jump * (not term.is_difference)
            reading = self.read(term)
            jump = np.where(reading.jump > 0, jump, self._jump)
            self.variances[term] = shrunk(reading, expected, jump)[0]
        return self.variances[term]

    def settled(self, antithetic: bool) -> Floats:
        """For each component, the resolution from which differences are small beside the samples,
        or infinity if none is known yet. Until then, small means prove nothing.

        Pure inner noise gives their variances a ratio of 1, or of 1/2 with antithetic groups.
        """
        order = 0.5 if self._ledger.bounded else 1.0
        gap = 2 - 2 * self.resolutions[0] / self.resolutions[1]
        bounds = (0.4 if antithetic else 0.7) * gap**0.5 * self.plain[1:]
        ratios = self.coupled / np.maximum(bounds, self.plain.max(axis=0) / 64)
        ratios[self.coupled <= _TINY] = 0.0
        close = (ratios <= 0.6) | (
            (ratios <= 1) & np.insert(ratios[1:] <= 1, len(ratios) - 1, False, 0)
        )
        found = np.where(close.any(axis=0), self.resolutions[close.argmax(axis=0)], np.inf)
        below = self.resolutions[0] * np.maximum(ratios[0] ** (1 / order), 1 / 8)
        return np.where(close[0], np.maximum(below, 1.0), found)

    def support(self) -> tuple[Floats, Floats]:
        """The samples and the events of the best-sampled level that has varied, by component."""
        counts = np.array([[reading.count] for reading in self.wholes])
        events = np.array([reading.events for reading in self.wholes])
        best = np.argmax(counts * (1e-9 + (events > 0)), axis=0)
        steered = self._ledger.steered
        return counts[best, 0][steered], events[best, np.arange(len(best))][steered]

    def mismatch(self) -> Floats:
        """By how many standard errors each difference fails to join its two levels."""
        means = np.array([reading.mean for reading in self.wholes])
        counts = np.array([[reading.count] for reading in self.wholes])
        errors = np.sqrt(self.plain / counts)
        steps = np.array([reading.mean for reading in self.steps]).reshape(self.coupled.shape)
        own = errors[1:] + np.sqrt(self.coupled / counts[1:])
        noise = np.sqrt(own**2 + errors[:-1] ** 2 + self._rounding)
        return (np.diff(means, axis=0) - steps) / noise
