"""Independent sums of samples, whose means add up to the estimate.

A `Source` says which outputs make up one sample, and with which weights. A `Probe` says what is
measured on each output. Any source goes with any probe.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.auto.purse import Purse
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.moments import Moments, split_samples
from mlsa_dist.models import Leg
from mlsa_dist.models.base import Varied
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

_BLOCK_WORK = 2**21


class Term(NamedTuple):
    """Outputs that enter some of a batch's samples."""

    values: Floats
    """(output, sample)"""
    share: float
    """Their coefficient in the estimate."""
    step: float = 0.0
    """Their coefficient in the last step of the telescoping sum, where that is another thing."""
    weights: Floats | float = 1.0
    members: Any = slice(None)


class Batch(NamedTuple):
    size: int
    terms: Sequence[Term]
    cost: float
    gauges: Floats | None = None
    """(gauge, sample): further quantities whose means the source wants to know."""


class Probe(ABC):
    """What is measured. Subclasses are frozen dataclasses."""

    def varied(self, target: Target) -> Varied | None:
        return None

    @abstractmethod
    def features(self, target: Target, values: Floats) -> Floats:
        """(component, sample): the quantities whose variance is that of the estimate."""

    def curve(self, terms: Sequence[Term]) -> Floats:
        """Any further sums over a batch."""
        return np.empty(0)


class Source(ABC):
    """Subclasses are frozen dataclasses."""

    @property
    @abstractmethod
    def resolution(self) -> int: ...

    @abstractmethod
    def batches(
        self, target: Target, probe: Any, stream: Stream, count: int
    ) -> Iterator[Batch]: ...


@dataclass(frozen=True)
class Difference(Source):
    """A fine output less the mean of some coarse ones, of which there are none at level 0."""

    legs: tuple[Leg, ...]

    @property
    def resolution(self) -> int:
        return self.legs[0].resolution

    def batches(self, target: Target, probe: Probe, stream: Stream, count: int) -> Iterator[Batch]:
        sampler, counted = target.sampler(self.legs, stream, probe.varied(target)), 0.0
        for fine, *coarse in sampler.chunks(count):
            terms = [Term(fine, 1.0), *(Term(each, -1 / len(coarse)) for each in coarse)]
            yield Batch(fine.shape[1], terms, sampler.cost - counted)
            counted = sampler.cost


@dataclass(frozen=True)
class Block(Job):
    source: Source
    probe: Probe
    count: int

    def _samples(self, target: Target, batch: Batch) -> Floats:
        """Rows: the share of the estimate, then the last step and the gauges if there are any."""
        measured = [self.probe.features(target, term.values) for term in batch.terms]
        shares, steps = out = np.zeros((2, len(measured[0]), batch.size))
        for term, features in zip(batch.terms, measured, strict=True):
            for into, coefficient in ((shares, term.share), (steps, term.step)):
                if coefficient:
                    into[:, term.members] += features * (coefficient * term.weights)
        return shares if batch.gauges is None else np.vstack([*out, batch.gauges])

    def run(self, target: Target, stream: Stream) -> Result:
        moments, curve, cost = Moments.empty(0), np.zeros(1), 0.0
        for batch in self.source.batches(target, self.probe, stream, self.count):
            moments = moments.including(self._samples(target, batch))
            curve, cost = curve + self.probe.curve(batch.terms), cost + batch.cost
        packed = moments.pack()
        return Result(np.concatenate([[len(packed)], packed, curve]), cost)


class Stratum:
    """The samples so far from one source."""

    def __init__(self, source: Source, work: float, least: int) -> None:
        self.source, self.least = source, least
        self.work = work
        """For one sample: a bound at first, and then what was counted."""
        self.clear()

    def clear(self) -> None:
        self.moments, self.curve = Moments.empty(0), np.zeros(1)
        self.cost = self.seconds = 0.0

    @property
    def count(self) -> float:
        return self.moments.count

    def blocks(self, name: str, probe: Probe, count: int) -> list[Block]:
        sizes = split_samples(count, self.work, _BLOCK_WORK) if count > 0 else []
        return [
            Block(f"{name}-block-{i}", size * self.work, self.source, probe, size)
            for i, size in enumerate(sizes)
        ]

    def add(self, result: Result, measured: bool) -> None:
        end = 1 + int(result.values[0])
        self.moments += Moments.unpack(result.values[1:end])
        self.curve = self.curve + result.values[end:]
        self.cost, self.seconds = self.cost + result.cost, self.seconds + result.seconds
        if not measured:
            self.work = self.cost / self.count


def top_up(
    purse: Purse, strata: Sequence[Stratum], probe: Probe, counts: Sequence[int]
) -> Rounds[None]:
    """Add so many samples to each stratum, in one round."""
    jobs = [
        (stratum, block)
        for level, (stratum, count) in enumerate(zip(strata, counts, strict=True))
        for block in stratum.blocks(f"level-{level}", probe, count)
    ]
    results = yield from purse.run([block for _, block in jobs])
    for (stratum, _), result in zip(jobs, results, strict=True):
        stratum.add(result, purse.measured)
