"""What the sampled levels show: the variance of any term, and whether they converge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.core.bias import Differences
from mlsa_dist.methods.core.evenness import extra_rate
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import FEW_EVENTS, TINY, Reading, is_spiky
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.outcome import Floats

WIDEST = 1e60
"""In RMSEs. The squares of the figures that come from a wider spread would overflow."""
_NEIGHBOUR_EVENTS = 4
"""The variance of the level below counts for so many events in that of a level's own outputs."""
_GROWING = 1.3
"""A variance that grows by this factor from level to level is far from its limit."""
_FALLEN = 0.75
"""A variance has begun to fall once it is under this share of its peak."""
_NEGLIGIBLE = 1e-3
"""Differences with a smaller variance, in squared RMSEs, show their means to every sample."""
_UNREACHED = 1e-6
"""A level with a smaller share of another's variance has met none of the events that make it up."""
_TINY_MEAN = 0.2
"""In RMSEs. Even at order 1/2, the differences after one this small add up to half an RMSE."""
_LAW_MISFIT = 0.05
"""No variance follows a power of the resolution more closely than this."""
_DOUBTED = 1.25
"""A fall of the variances counts only beyond so many standard errors. A level that has missed
its large samples looks as if they had fallen."""


class OutOfReach(SampleError):
    """The RMSE asked for is absurdly small beside the samples."""


class LevelVariances:
    """Arrays here are (level, component), in units of the RMSE.

    The level below says what variance to expect, so that one with few events is not starved.
    """

    def __init__(
        self, quantity: Quantity, tallies: Mapping[Term, Tally], rungs: Sequence[Term], rmse: float
    ) -> None:
        self._quantity, self._tallies, self._rmse, self.rungs = quantity, tallies, rmse, rungs
        self.resolutions = np.array([max(term.resolution, 1) for term in rungs], np.float64)
        self.wholes = [self._view(term, term.is_difference) for term in rungs]
        """Each level's fine samples by themselves."""
        spread = np.sqrt(self.wholes[-1].variance)
        self._rounding = (1e-10 * spread + 1e-14 * abs(self.wholes[-1].mean)) ** 2
        self._readings = {rungs[0]: self.wholes[0]}
        self.steps = [self.read(term) for term in rungs[1:]]
        self._fit()
        self._variances = dict(zip(rungs, [self.plain[0], *self.coupled], strict=True))

    def _view(self, term: Term, view: int) -> Reading:
        whole, share = bool(view) or not term.is_difference, min(map(abs, term.shares))
        reading = self._quantity.read(self._tallies[term].views[view], whole, 1 if view else share)
        if np.sqrt(reading.variance.max()) > WIDEST * self._rmse:
            raise OutOfReach("The samples spread over 1e60 accuracies. Ask for a coarser one.")
        return reading.scaled(1 / self._rmse)

    def read(self, term: Term) -> Reading:
        """Antithetic differences are often zero but for rounding, which is no event."""
        if term not in self._readings:
            reading = self._view(term, 0)
            if term.is_difference and not (real := reading.jump > self._rounding).all():
                mean = reading.mean * (real | (reading.mean**2 > self._rounding))
                reading = Reading(reading.samples, mean, *(x * real for x in reading[2:]))
            if term.is_difference and reading.shape.any():
                # A difference cannot have a heavier tail than its fine leg has.
                fine = self._view(term, 1)
                reading = reading._replace(
                    shape=reading.shape * is_spiky(fine.samples, fine.events)
                )
            self._readings[term] = reading
        return self._readings[term]

    def _fit(self) -> None:
        zero = np.zeros_like(self._rounding)
        counts, _, _, own, events, *_ = Reading.stack(self.wholes)
        middle = len(own) - 1 - np.count_nonzero(own, axis=0) // 2
        self._jump = np.sort(own, axis=0)[middle, np.arange(len(zero))]
        """The median of the levels that have varied. An unstable level's would be far too large."""
        plain = [zero]
        spreads = np.sqrt([zero, *(step.variance for step in self.steps)]).cumsum(axis=0)
        self._rare: list[tuple[Floats, Floats]] = []
        for level, reading in enumerate(self.wholes):
            # Other levels may have met rare large events that this one has missed. A coarser one's
            # count only if they dwarf the differences between the two, as an unstable one's do not.
            shared = own * events / counts > 4 * (spreads[level] - spreads) ** 2
            shared[level:] = True
            jump = (own * shared).max(axis=0)
            met = (shared * (own >= jump / 4) * events).sum(axis=0)
            self._rare.append((jump, met / counts.sum(axis=0)))
            finer = own[level + 1 :].max(axis=0, initial=0.0)
            event = reading.event(np.maximum(self._jump, finer))
            plain.append(self._whole_variance(reading, level, event, plain[-1], _NEIGHBOUR_EVENTS))
        self.plain = np.array(plain[1:])
        """The variance of each level's fine samples."""
        order, events = zero + (0.5 if self._quantity.probe.bounded else 1.0), zero
        coupled, jump, rate, self._events = [self.plain[0]], self._jump, zero + 1.0, []
        self._kinds: list[tuple[Floats, Floats]] = []
        for level, reading in enumerate(self.steps):
            ratio = self.resolutions[level + 1] / self.resolutions[level]
            if not level:
                jump = np.where(reading.jump > 0, 0.0, jump)
            missable = _missable(reading, jump, rate)
            met = np.where(missable, reading.samples * rate, reading.events)
            event = np.maximum(reading.event(jump), missable * jump)
            variance = reading.cautious(event, coupled[-1] * ratio**-order, _trust(missable))
            # The order follows the measured slopes, as far as both their ends rest on events.
            evidence, events = np.minimum(events, met), met
            slope = np.clip((np.log(coupled[-1]) - np.log(variance)) / np.log(ratio), 0.0, 4.0)
            order = order + (slope - order) * 0.7 * evidence / (evidence + FEW_EVENTS)
            coupled.append(variance)
            self._events.append(met)
            known = (met >= 3) & ~missable
            jump, rate = (
                np.where(known, reading.jump, event),
                np.where(missable, rate, np.maximum(met, 1) / reading.samples),
            )
            self._kinds.append((jump, rate))
        self.coupled = np.array(coupled[1:]).reshape(-1, len(zero))
        """The variance of each difference."""
        self.order = order
        """β, at the finest levels."""

    def _whole_variance(
        self, reading: Reading, level: int, event: Floats, expected: Floats, trust: float = 1.0
    ) -> Floats:
        """Of samples at about this level that are no differences."""
        jump, rate = self._rare[level]
        missed = _missable(reading, jump, rate) & (jump * rate > reading.variance / 4)
        event, expected = (
            np.maximum(event, missed * jump),
            np.maximum(expected, missed * jump * rate),
        )
        return reading.cautious(event, expected, trust)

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
        if term not in self._variances:
            reading = self.read(term)
            inherited = self._jump * ((reading.jump == 0) | (not term.is_difference))
            event = reading.event(inherited)
            if term.is_difference:
                jump, rate = self._kind_near(term) if self._kinds else (0 * event, 0 * event)
                missable = _missable(reading, jump, rate)
                event = np.maximum(event, missable * jump)
                self._variances[term] = reading.cautious(event, expected, _trust(missable))
            else:
                level = int(np.sum(self.resolutions[1:] <= term.resolution))
                self._variances[term] = self._whole_variance(reading, level, event, expected)
        return self._variances[term]

    def extra_rate(self, term: Term, view: int = 0) -> Floats:
        """How much faster than 1/samples the variance of a term that has samples has fallen."""
        reading = self.wholes[self.rungs.index(term)] if view else self.read(term)
        return extra_rate(reading.saved, self._tallies[term].points)

    def extra_rates(self, resolutions: Floats, whole: NDArray[np.bool_]) -> Floats:
        """The same for any terms, from the levels that are like them."""
        wholes = np.array([self.extra_rate(term, 1) for term in self.rungs])
        steps = np.array([self.extra_rate(term) for term in self.rungs[1:] or self.rungs])
        known = self.resolutions
        found = (
            self._interpolate(resolutions, known[-len(x) :], np.exp(x)) for x in (wholes, steps)
        )
        return np.log(np.where(whole[:, None], *found))

    def _kind_near(self, term: Term) -> tuple[Floats, Floats]:
        """The squared size of events, and their rate, on the level with this term's coarse leg."""
        return self._kinds[int(np.sum(self.resolutions[1:-1] <= term.coarsest))]

    def _met(self, term: Term) -> Floats:
        reading, (jump, rate) = self.read(term), self._kind_near(term)
        return np.where(_missable(reading, jump, rate), reading.samples * rate, reading.events)

    def differences(self, terms: Sequence[Term]) -> list[Differences]:
        """For each component, the means of these sampled differences and their errors."""
        shape = len(terms), len(self._rounding)
        fine, coarse = np.array([[t.resolution, t.coarsest] for t in terms], float).reshape(-1, 2).T
        expected = self.pair(fine, coarse) if terms else np.empty(0)
        variances = [
            self.read(term).evened(self.variance(term, each))
            for term, each in zip(terms, expected, strict=True)
        ]
        errors = np.sqrt(np.reshape(variances, shape).T / [self._tallies[t].count for t in terms])
        means = np.reshape([self.read(term).mean for term in terms], shape).T
        return [Differences(fine, coarse, *each) for each in zip(means, errors, strict=True)]

    def settled(self) -> Floats:
        """For each component, the resolution from which differences are small beside the samples,
        or infinity if none is known yet. Until then, small means prove nothing.

        Pure inner noise gives their variances a ratio of 1, or of 1/2 with antithetic groups.
        """
        order = 0.5 if self._quantity.probe.bounded else 1.0
        gap = 2 - 2 * self.resolutions[0] / self.resolutions[1]
        bounds = (0.4 if len(self.rungs[1].legs) > 2 else 0.7) * gap**0.5 * self.plain[1:]
        ratios = self.coupled / np.maximum(bounds, self.plain.max(axis=0) / 64)
        ratios[self.coupled <= 2 * TINY] = 0.0
        next_is_close = np.concatenate([ratios[1:] <= 1, np.zeros((1, len(self.order)), bool)])
        close = (ratios <= 0.6) | ((ratios <= 1) & next_is_close)
        # Levels may also agree because all are far from the limit. Their variances then grow.
        growing = _grows(self.wholes)
        growing[:-1] |= _grows(self.steps)
        close &= ~np.logical_or.accumulate(growing[::-1])[::-1]
        found = np.where(close.any(axis=0), self.resolutions[close.argmax(axis=0)], np.inf)
        below = self.resolutions[0] * np.maximum(ratios[0] ** (1 / order), 1 / 8)
        return np.where(close[0], np.maximum(below, 1.0), found)

    def reached(self) -> Floats:
        """For each component, the first resolution whose own samples vary as finer ones do.

        Coarser levels may agree only because neither reaches a tail that the finer ones do.
        """
        variances = np.array([each.variance for each in self.wholes])
        varied = variances >= _UNREACHED * variances.max(axis=0)
        return self.resolutions[varied.argmax(axis=0)] * ~varied[0]

    def has_tiny_means(self) -> NDArray[np.bool_]:
        """For each component, whether no weak order could make a bias of the differences."""
        means, counts = np.array([(each.mean, each.samples) for each in self.steps]).swapaxes(0, 1)
        return (abs(means) + 2 * np.sqrt(self.coupled / counts) < _TINY_MEAN).all(axis=0)

    def falling(self) -> Floats:
        """For each component, the resolution from which the variances of the differences fall.

        While they keep near their peak, so may the means, however small they look in their noise.
        """
        peaks = np.maximum.accumulate(self.coupled)
        margins = 1 + _DOUBTED / np.sqrt(np.maximum(self._events, 4))
        fallen = (self.coupled * margins <= _FALLEN * peaks) | (peaks < _NEGLIGIBLE)
        fallen &= np.arange(len(peaks))[:, None] >= self.coupled.argmax(axis=0) * (
            peaks[-1] >= _NEGLIGIBLE
        )
        fallen |= self.has_tiny_means()
        first = self.resolutions[fallen.argmax(axis=0)] / 2
        return np.where(fallen.any(axis=0), first, self.resolutions[-1])

    def regularity(self, settled: Floats, others: Sequence[Term]) -> Floats:
        """For each component, a low guess at the order β of those variances from `settled` on,
        over the least that a smooth model has: 1, or 1/2 for an indicator.

        Differences with the same ratio of resolutions lie on one of several parallel lines.
        """
        terms = [*self.rungs[1:], *others]
        variances = np.array([self._variances[term] for term in terms])
        events = np.array([*self._events, *(self._met(term) for term in others)])
        fine, coarse = np.array([[[t.resolution], [t.coarsest]] for t in terms]).swapaxes(0, 1)
        counted = 2 * coarse >= np.minimum(settled, self.resolutions[-1] / 4)
        weights = counted * (variances > _NEGLIGIBLE) / (1 / (events + TINY) + _LAW_MISFIT**2)
        lines = 1.0 * (fine / coarse == (fine / coarse).T)
        logs = np.log(coarse) - lines @ (weights * np.log(coarse)) / (lines @ weights + TINY)
        # A smooth model's order counts as one vague measurement, for levels that met few events.
        smooth, precision = (
            0.5 if self._quantity.probe.bounded else 1.0,
            1 + (weights * logs**2).sum(axis=0),
        )
        order = (smooth - (weights * logs * np.log(variances)).sum(axis=0)) / precision
        return np.where(weights.any(axis=0), (order - _DOUBTED * precision**-0.5) / smooth, 1.0)

    def best_run(self) -> slice:
        """The levels whose sum has the least squared error.

        Its bias is its last difference, or what the finer levels clearly add if that is more.
        """
        steered, counts = self._quantity.steered, [[each.samples[0]] for each in self.wholes]
        noises = (np.concatenate([self.plain[:1], self.coupled]) / counts)[:, steered].max(axis=1)
        starts = (self.plain / counts)[:, steered].max(axis=1)
        steps = np.array([0.0, *((each.mean[steered] ** 2).max() for each in self.steps)])
        biases = steps + noises
        biases[0] = 4 * biases[min(1, len(biases) - 1)]
        biases = np.maximum(biases, np.maximum.accumulate((steps - 4 * noises)[::-1])[::-1])
        errors = [
            (starts[first] + noises[first + 1 : last + 1].sum() + biases[last], first, last)
            for last in range(len(biases))
            for first in range(last + 1)
        ]
        _, first, last = min(errors)
        return slice(first, last + 1)

    def support(self) -> tuple[Floats, Floats]:
        """The samples and the events of the best-sampled level that has varied, by component."""
        counts, events = np.array([(each.samples, each.events) for each in self.wholes]).swapaxes(
            0, 1
        )
        best = np.argmax(counts * (1e-9 + (events > 0)), axis=0), np.arange(counts.shape[1])
        return counts[best][self._quantity.steered], events[best][self._quantity.steered]

    def gaps(self) -> tuple[Floats, Floats]:
        """The mean of each level's coarse samples less that of the fine samples of the level below,
        and the variance of this gap."""
        counts, means = np.array([(each.samples, each.mean) for each in self.wholes]).swapaxes(0, 1)
        steps = np.array([reading.mean for reading in self.steps])
        coarse = np.maximum((self.plain[1:] ** 0.5 + self.coupled**0.5) ** 2, self.plain[:-1])
        variances = coarse / counts[1:] + (self.plain / counts)[:-1]
        gaps, steered = np.diff(means, axis=0) - steps, self._quantity.steered
        return gaps[:, steered], (variances + self._rounding)[:, steered]


def _missable(reading: Reading, jump: Floats, rate: Floats) -> NDArray[np.bool_]:
    """Whether it may have missed rare large events among many small ones, if they come with this
    squared size and at this rate, as on a level next to it."""
    return (reading.samples * rate < FEW_EVENTS) & (reading.jump < jump / 4)


def _trust(missable: NDArray[np.bool_]) -> Floats:
    """The design that looks cheapest is often the one that has missed its events. So a level that
    may have keeps the variance expected of it, until it has had the time to meet several."""
    return np.where(missable, _NEIGHBOUR_EVENTS, 1.0)


def _grows(readings: Sequence[Reading]) -> NDArray[np.bool_]:
    """For each but the last, whether the next one's variance is clearly larger."""
    variances, events = np.array(
        [(r.jump * r.events / r.samples, r.events) for r in readings]
    ).swapaxes(0, 1)
    margins = 1 + 2.5 / np.sqrt(np.maximum(events, 1))
    grown = variances[1:] / margins[1:] > _GROWING * variances[:-1] * margins[:-1]
    return grown & (np.minimum(events[1:], events[:-1]) >= FEW_EVENTS)
