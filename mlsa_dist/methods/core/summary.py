"""What is measured on a batch of samples, and what is kept of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.extremes import Largest
from mlsa_dist.kernels.sampling.histogram import Integers
from mlsa_dist.methods.moments import Moments
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

EXTREMES = 128
"""The largest deviations that are kept. They give a tail's shape parameter to within 0.15."""
_MOST_WATCHED = 512
"""With more features, as a fine grid of a function has, those would take too much memory."""


class Part(NamedTuple):
    """Outputs that enter some of a batch's samples."""

    values: Floats
    """(output, sample)"""
    shares: tuple[float, ...]
    """Their coefficient in each view of the samples."""
    weights: Floats | None = None
    """A further factor for each, such as a likelihood ratio."""
    members: Integers | None = None
    """The samples that they enter, in rising order, if not all."""


class Batch(NamedTuple):
    size: int
    parts: Sequence[Part]
    cost: float
    gauges: Floats | None = None
    """(gauge, sample): further quantities whose means the source wants to know."""


@dataclass(frozen=True, eq=False)
class Summary:
    """One view of some samples. `a + b` describes the samples of both."""

    moments: Moments
    """Of the probe's features."""
    largest: Floats
    """(feature, rank): their largest deviations from the mean, in rising order."""
    sums: Floats
    """(randomisation, entry): the sums that the probe keeps for each randomisation apart."""

    def __add__(self, other: Summary) -> Summary:
        both = np.sort(np.concatenate([self.largest, other.largest], axis=1), axis=1)
        largest = both[:, self.largest.shape[1] :]
        return Summary(self.moments + other.moments, largest, self.sums + other.sums)

    def merged(self) -> Summary:
        """As if the samples were independent."""
        sums = self.sums.sum(axis=0, keepdims=True)
        return Summary(self.moments, self.largest, sums)

    def pack(self) -> Floats:
        shapes = [len(self.moments.mean), *self.largest.shape, len(self.sums)]
        arrays = self.moments.pack(), self.largest.ravel(), self.sums.ravel()
        return np.concatenate([shapes, *arrays])

    @classmethod
    def unpack(cls, values: Floats) -> Summary:
        features, rows, ranks, groups = map(int, values[:4])
        middle = 5 + 4 * features
        end = middle + rows * ranks
        largest, sums = values[middle:end].reshape(rows, ranks), values[end:].reshape(groups, -1)
        return cls(Moments.unpack(values[4:middle]), largest, sums)


@dataclass(frozen=True)
class Probe:
    """What is measured. This one averages the target's integrand. Subclasses are frozen too."""

    bounded: bool = False
    """Whether the features are indicators, whose tails need no watching."""

    def sampler(
        self, target: Target, legs: Sequence[Leg], stream: Stream, points: Points
    ) -> Sampler:
        return target.integrand_sampler(legs, stream, points=points)

    def work(self, target: Target, legs: Sequence[Leg]) -> float:
        """For one sample of `sampler`."""
        return target.model.work(legs)

    def features(self, values: Floats) -> Floats:
        """(feature, sample): the quantities whose means are wanted, from (output, sample)."""
        return values

    def accumulator(self, groups: int, samples: int) -> Accumulator:
        return Accumulator(self, groups, samples)


class Accumulator:
    """Builds the `Summary` of one view of a block, whose samples come in `groups` equal runs."""

    def __init__(self, probe: Probe, groups: int, samples: int) -> None:
        self._probe, self._groups, self._length = probe, groups, samples // groups
        self._moments = Moments.empty(0)
        self._largest, self._sums = Largest(groups, 0), np.empty((groups, 0))

    def _features(self, batch: Batch, view: int) -> Floats:
        total = None
        for values, shares, weights, members in batch.parts:
            if not (share := shares[view]):
                continue
            features = self._probe.features(values)
            if weights is not None or share != 1:
                features = features * (share if weights is None else share * weights)
            if members is None:
                total = features if total is None else total + features
            else:
                total = np.zeros((len(features), batch.size)) if total is None else total.copy()
                total[:, members] += features
        assert total is not None
        return total

    def add(self, batch: Batch, view: int) -> None:
        features, before = np.ascontiguousarray(self._features(batch, view)), self._moments.count
        self._moments = self._moments.including(features)
        if not before:
            watched = not self._probe.bounded and len(features) <= _MOST_WATCHED
            self._largest = Largest(len(features), EXTREMES * watched)
        if not view:
            self._largest.add(features, self._moments.mean)
        self._add_by_group(features, int(before))

    def _add_by_group(self, features: Floats, before: int) -> None:
        if not before:
            self._sums = np.zeros((self._groups, len(features)))
        if self._groups == 1:  # the moments have the sum already
            self._sums[0] = self._moments.mean * self._moments.count
            return
        first = before // self._length
        starts = np.arange(first * self._length - before, features.shape[1], self._length)
        self._sums[first : first + len(starts)] += np.add.reduceat(features, starts.clip(0), 1).T

    def _kept_sums(self) -> Floats:
        return self._sums

    def summary(self) -> Summary:
        return Summary(self._moments, self._largest.in_order(), self._kept_sums())
