"""The samples so far from one source, and the jobs that draw more.

A `Source` says which outputs make up one sample, and with which coefficients. A `Probe` says what
is measured on each output. Any source goes with any probe.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.methods.core.summary import Accumulator, Batch, Probe, Summary
from mlsa_dist.methods.moments import BLOCK_WORK, Moments, split_samples
from mlsa_dist.models import Leg, Model
from mlsa_dist.targets import Target

_SMALLEST_BLOCK = {True: 2**18, False: 2**10}
"""The work that repays a task, for compiled models and for the cheapest uncompiled samples."""
_CURABLE = 256
"""Paths that are not finite with so many times the least stable steps are the model's fault."""
_JUDGED = 32
"""The points in a randomisation from which their gain can be judged."""
_GAIN = 1.15
"""Points that have gained less by then are not worth the time that their normals take."""
_EVEN = 1.25
"""From this rate on, a power of two of points has less error than a quarter more points have."""


class Summaries(NamedTuple):
    """All that is kept of some samples of a source."""

    views: Sequence[Summary]
    """The first is of the samples' share in the estimate. The source says what the others are."""
    gauges: Moments
    cost: float


class Source(ABC):
    """Independent samples of some combination of a model's outputs. Subclasses are frozen."""

    cost_is_random = False
    """Whether the work in one sample is known only on average."""
    most_blocks = 4096

    @property
    @abstractmethod
    def resolution(self) -> int:
        """That of its finest output."""

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        """The block's samples, in order."""
        raise NotImplementedError

    def summarise(self, target: Target, block: Block, stream: Stream) -> Summaries:
        """A source that can sum its samples in a kernel overrides this in place of `batches`."""
        views: list[Accumulator] = []
        gauges, cost, groups = Moments.empty(0), 0.0, block.sampling.groups
        for batch in self.batches(target, block, stream):
            count = len(batch.parts[0].shares)
            views = views or [block.probe.accumulator(groups, block.samples) for _ in range(count)]
            for view, accumulator in enumerate(views):
                accumulator.add(batch, view)
            if batch.gauges is not None:
                gauges = gauges.including(batch.gauges)
            cost += batch.cost
        return Summaries([each.summary() for each in views], gauges, cost)


def overflow_is_curable(model: Model, resolution: int) -> bool:
    """A long time step can overflow, or leave the state space, where a short one does not."""
    return model.has_time_steps and 0 < resolution < _CURABLE * model.coarsest[0]


@dataclass(frozen=True)
class Block(Job):
    """Some samples of one source. Its result is empty if they overflowed and that is allowed."""

    term: Source
    probe: Probe
    samples: int
    sampling: Sampling = INDEPENDENT
    first: int = 0
    """How many samples of its tally come before it."""
    may_overflow: bool = False

    def run(self, target: Target, stream: Stream) -> Result:
        try:
            with np.errstate(all="ignore"):
                views, gauges, cost = self.term.summarise(
                    target, self, self.sampling.stream or stream
                )
            if not all(np.isfinite(view.moments.m2).all() for view in views):
                raise SampleError("The samples are so large that their variance overflows.")
        except SampleError:
            if not self.may_overflow:
                raise
            return Result(np.empty(0), self.cost)
        packed = np.concatenate([view.pack() for view in views])
        return Result(np.concatenate([[len(views), len(packed)], packed, gauges.pack()]), cost)


class Tally:
    """The samples so far from one source."""

    def __init__(
        self, name: str, source: Any, work: float, sampling: Sampling = INDEPENDENT
    ) -> None:
        """`name` is unique within the run."""
        self.name, self.source, self.sampling = name, source, sampling
        self.work = work
        """For one sample. Where that is random, it is a bound at first and then the mean."""
        self.rate = 1.0
        """The variance of its mean has fallen as samples^−rate, which Sobol' points raise."""
        self.may_overflow = self.overflowed = False
        self._blocks = 0
        self.clear()

    def clear(self) -> None:
        self.views: list[Summary] = []
        self.gauges = Moments.empty(0)
        self.cost = self.seconds = 0.0
        if stream := self.sampling.stream:
            self.sampling = replace(self.sampling, stream=stream.child(self.name, self._blocks))

    @property
    def count(self) -> int:
        return int(self.views[0].moments.count) if self.views else 0

    @property
    def points(self) -> int:
        """The samples in each randomisation."""
        return self.count // self.sampling.groups

    @property
    def doubles(self) -> bool:
        """Whether its points are so even that a count between two powers of two would be wasted."""
        return bool(self.sampling.randomisations) and (self.rate >= _EVEN or self.points < _JUDGED)

    def rounded(self, total: float) -> int:
        """The next count that it can have."""
        if not (groups := self.sampling.randomisations) or total <= self.count:
            return math.ceil(total)
        points = math.ceil(total / groups)
        whole = 1 << (points - 1).bit_length()
        step = whole if self.doubles else max(whole // 16, 1)
        return groups * step * -(-points // step)

    def leave_idle_points(self) -> None:
        """Go on with independent samples, if Sobol' points are optional and have gained nothing.

        Inner Sobol' points are never left: they set the level's mean, which the others cancel.
        """
        points, may_leave = self.points, self.sampling.optional and not self.sampling.inner_points
        if may_leave and points >= _JUDGED and points ** (self.rate - 1) < _GAIN:
            self.sampling = replace(self.sampling, randomisations=0, stream=None, optional=False)
            self.views = [view.merged() for view in self.views]
            self.rate = 1.0

    def blocks(self, probe: Probe, count: int, work: float) -> list[Block]:
        groups, first, blocks = self.sampling.groups, self.count, []
        work = max(work, count * self.work / self.source.most_blocks)
        for points in split_samples(count // groups, self.work * groups, work):
            name, size = f"{self.name}-block={self._blocks}", points * groups
            fields = self.source, probe, size, self.sampling, first, self.may_overflow
            blocks.append(Block(name, size * self.work, *fields))
            first, self._blocks = first + size, self._blocks + 1
        return blocks

    def add(self, result: Result) -> None:
        self.cost, self.seconds = self.cost + result.cost, self.seconds + result.seconds
        if not len(values := result.values):
            self.overflowed = True
            return
        end = 2 + int(values[1])
        new = [Summary.unpack(row) for row in values[2:end].reshape(int(values[0]), -1)]
        self.views = [a + b for a, b in zip(self.views, new, strict=True)] if self.views else new
        self.gauges += Moments.unpack(values[end:])
        if self.source.cost_is_random:
            self.work = self.cost / self.count


Counts = dict[Tally, int]
"""The number of samples that each tally should come to."""


def price(counts: Mapping[Tally, int]) -> float:
    """The work that is still to do for these counts."""
    return sum(max(tally.rounded(n) - tally.count, 0) * tally.work for tally, n in counts.items())


def block_work(model: Model, round_work: float) -> float:
    """Larger rounds get both more and longer blocks. Uncompiled samples may each be slow."""
    if not model.is_compiled:
        return math.sqrt(round_work * _SMALLEST_BLOCK[False] * model.work([Leg(1)]))
    heavy = max(model.structure.get("inner_dim", 1) / 16, 1.0)
    return min(math.sqrt(round_work * _SMALLEST_BLOCK[True] / heavy), BLOCK_WORK / heavy)


def draw(budget: Budget, probe: Probe, counts: Mapping[Tally, int]) -> Rounds[None]:
    """One round, after which each tally has at least so many samples."""
    work = block_work(budget.target.model, price(counts))
    jobs = [
        (tally, block)
        for tally, count in counts.items()
        if (more := tally.rounded(count) - tally.count) > 0
        for block in tally.blocks(probe, more, work)
    ]
    results = yield from budget.spend([block for _, block in jobs])
    for (tally, _), result in zip(jobs, results, strict=True):
        tally.add(result)
