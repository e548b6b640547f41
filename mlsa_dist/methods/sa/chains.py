"""What all stochastic approximation chains share: their job, and the report that it returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result
from mlsa_dist.methods.sa.steps import Steps
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.outcome import Flag, Floats, Level
from mlsa_dist.targets import Target

DRIFT_LIMIT = 4.0
"""A drift of more standard errors than this is flagged. Chance gives it once in 16,000 runs."""
FORGOTTEN = 0.1
"""A chain that keeps less than this share of its starting error has had time to move."""


class ChainReport(NamedTuple):
    """What a chain or a coupled pair found. Each field has an entry for each component."""

    estimate: Floats
    variance: Floats
    residual: Floats
    """The mean of H, for a pair that of the fine chain less that of the coarse one."""
    residual_variance: Floats
    halves: Floats
    """For an estimate that is an average, its first half less its second. Otherwise 0."""
    halves_variance: Floats
    slope: Floats
    """h′, the slope of the mean of H, as near to the root as it was seen. NaN at an atom."""
    projected: Floats
    """How often the second half was projected onto its domain."""
    own: Floats
    """The mean of H of the fine chain alone, in standard errors. 0 where it is not measured."""
    memory: Floats
    """The share of its starting error that the estimate keeps, in the slowest direction."""
    stride: Floats
    """The share of the error that one step corrects at half time, in the fastest direction. For a
    quantile it is the jump at a rare sample, over the scale of the tail."""
    bouncing: Floats
    """1 if even the last step overshoots, although the chain has not run away. Otherwise 0."""


class Recursion(ABC):
    """A chain in progress."""

    @abstractmethod
    def advance(self, count: int) -> None: ...

    @abstractmethod
    def estimate(self) -> Floats:
        """The level's term as it stands, by component."""

    @abstractmethod
    def mark_half(self) -> None:
        """Called once, when half of the iterations are done."""

    @abstractmethod
    def report(self) -> ChainReport: ...

    @property
    @abstractmethod
    def cost(self) -> float: ...

    def counts(self) -> Floats:
        """How often each refinement depth was reached, if the chain refines."""
        return np.empty(0)


class SampleBuffer:
    """Samples that are drawn ahead in chunks, and handed out in any portions."""

    def __init__(self, sampler: Sampler, total: int) -> None:
        self._chunks, self._used = sampler.chunks(total), 0
        self.latest = np.empty((0, 0, 0))

    def spans(self, count: int) -> Iterator[tuple[int, int]]:
        """The next samples as (first, count) in `latest`."""
        while count:
            if self._used == self.latest.shape[-1]:
                self.latest, self._used = next(self._chunks), 0
            size = min(count, self.latest.shape[-1] - self._used)
            self._used += size
            count -= size
            yield self._used - size, size

    def take(self, count: int) -> Iterator[Floats]:
        for first, size in self.spans(count):
            yield self.latest[..., first : first + size]


@dataclass(frozen=True)
class Chain(Job):
    """One level of an SA method: a chain, or a pair that shares its randomness and its start."""

    index: int
    legs: tuple[Leg, ...]
    iterations: int
    steps: Steps
    averaged: bool
    trajectory: int
    """How many points of the trajectory to keep."""

    slope_margin: ClassVar[float] = 0.8
    """A gain is called too small below this share of `least_gain`, since the slope is noisy."""

    @abstractmethod
    def begin(self, target: Target, stream: Stream) -> Recursion: ...

    def trajectory_steps(self) -> list[int]:
        if not self.trajectory:
            return []
        spaced = np.geomspace(self.iterations, 1, self.trajectory)
        return sorted(set(np.rint(spaced).astype(int).tolist()))

    def run(self, target: Target, stream: Stream) -> Result:
        recursion, kept = self.begin(target, stream), set(self.trajectory_steps())
        done, half, points = 0, self.iterations // 2, []
        for stop in sorted({half, self.iterations, *kept}):
            recursion.advance(stop - done)
            done = stop
            if stop == half:
                recursion.mark_half()
            if stop in kept:
                points.append(recursion.estimate())
        report = recursion.report()
        if not np.isfinite(report.estimate).all():
            raise SampleError(f"The chain of level {self.index} diverged. Try a smaller gain.")
        head = [len(report.estimate), len(points)]
        return Result(np.concatenate([head, *report, *points, recursion.counts()]), recursion.cost)

    def levels(self, result: Result) -> list[Level]:
        """What the store shows of this job."""
        size = int(result.values[0])
        estimate, variance = result.values[2 : 2 + size], result.values[2 + size : 2 + 2 * size]
        resolution, count = self.legs[0].resolution or math.nan, self.iterations
        return [Level(estimate, variance * count, count, result.cost, result.seconds, resolution)]

    def level(self, result: Result) -> tuple[int, Level]:
        return self.index, self.levels(result)[0]

    def refinements(self, result: Result) -> Floats:
        return counts_in(result)

    def doubts(self, slopes: Floats) -> Flag:
        """What the slopes of this chain and those above it show, as (level, component)."""
        return Flag.ATOM if math.isnan(slopes.sum()) else Flag(0)

    @property
    def least_gain(self) -> float:
        """The gain × slope that the theory's rate needs, with steps of order 1/n."""
        return 0.5 * len(self.legs)

    @property
    def best_gain(self) -> float:
        """The gain × slope that a pilot aims for, with steps of order 1/n.

        At g the variance is g²/(2g − 1) times the least possible. These values cost 2% and 6%, and
        stay above `least_gain` when the pilot's slope is off by a fifth.
        """
        return 1.15 if len(self.legs) == 1 else 1.3

    def next_steps(self, done: int, count: int) -> tuple[tuple[float, float, float], Floats]:
        """The formula and the table from which a kernel takes the next `count` steps."""
        return self.steps.after(done), self.steps.table(done, count, self.iterations)


def counts_in(result: Result) -> Floats:
    """What `Recursion.counts` gave."""
    components, points = result.values[:2].tolist()
    return result.values[2 + int(components * (len(ChainReport._fields) + points)) :]


def reported(result: Result) -> Floats:
    """The report's fields and then the trajectory's points, a row each."""
    components, points = int(result.values[0]), int(result.values[1])
    return result.values[2 : 2 + components * (len(ChainReport._fields) + points)].reshape(
        -1, components
    )
