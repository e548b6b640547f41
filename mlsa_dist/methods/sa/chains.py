"""What all stochastic approximation chains share: their steps, their report and its check.

The check asks of the whole estimator, not of each chain, whether it has forgotten its start. A slow
coarse chain is harmless when the corrections above it are as slow, for their errors telescope. Two
statistics are summed over the levels and divided by their standard errors:

- the mean of H, which is zero at the root. It is taken over the second half of a chain that has
  had time to move, and over the whole of one that has not;
- for an estimate that is an average, the first half's mean less the second half's.

Short corrections drown both in noise. So a third statistic looks at the coarsest and the finest
chain alone: if the mean of H is off zero on the same side for both, level 0 is still on its way and
the start was not the answer. It is the smaller of their two scores. `drift` is the largest of the
three.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Settings
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.targets import Target
from mlsa_dist.targets.domains import Domain

DRIFT_LIMIT = 4.0
FORGOTTEN = 0.1
"""A chain that keeps less than this share of its starting error has had time to move."""


class Step(Settings):
    """The step sizes γₙ = gain/(offset + n)^power, for n from 1. The papers call `power` β."""

    gain: float | None = Field(None, gt=0)
    offset: float | None = Field(None, ge=0)
    power: float | None = Field(None, gt=0, le=1)


class Steps(NamedTuple):
    """A `Step` with nothing left out."""

    gain: float
    offset: float
    power: float

    def after(self, iterations: int) -> tuple[float, float, float]:
        """(gain, the next iteration's denominator, power), as kernels take them."""
        return self.gain, self.offset + iterations + 1.0, self.power


class Report(NamedTuple):
    """What a chain or a coupled pair found. Each field has an entry for each component."""

    estimate: Floats
    variance: Floats
    residual: Floats
    residual_variance: Floats
    halves: Floats
    halves_variance: Floats
    slope: Floats
    """h′ at the last iterate, or NaN at an atom."""
    projected: Floats
    """How often the second half was projected onto its domain."""
    own: Floats
    """The mean of H of the fine chain alone, in standard errors. 0 where it is not measured."""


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
    def report(self) -> Report: ...

    @property
    @abstractmethod
    def cost(self) -> float: ...

    def counts(self) -> Floats:
        """How often each refinement depth was reached, if the chain refines."""
        return np.empty(0)


class Feed:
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
    """Allows for the noise in the measured slope, when the gain is judged."""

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


def counts_in(result: Result) -> Floats:
    """What `Recursion.counts` gave."""
    components, points = result.values[:2].tolist()
    return result.values[2 + int(components * (len(Report._fields) + points)) :]


def _table(result: Result) -> Floats:
    """The report's fields and then the trajectory's points, a row each."""
    components, points = int(result.values[0]), int(result.values[1])
    return result.values[2 : 2 + components * (len(Report._fields) + points)].reshape(
        -1, components
    )


def _padded(rows: Sequence[Floats]) -> Floats:
    out = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), np.nan)
    for into, row in zip(out, rows, strict=True):
        into[: len(row)] = row
    return out


def _extras(chains: Sequence[Chain], results: Sequence[Result]) -> dict[str, Extra]:
    extras = {}
    if chains[0].trajectory:
        points = _padded([_table(result)[len(Report._fields) :] for result in results])
        steps = _padded([np.array(chain.trajectory_steps()) for chain in chains])
        extras["trajectory"] = Extra(("level", "point", "component"), points)
        extras["trajectory_step"] = Extra(("level", "point"), steps)
    counts = [chain.refinements(result) for chain, result in zip(chains, results, strict=True)]
    if any(map(len, counts)):
        extras["refinements"] = Extra(("level", "depth"), _padded(counts))
    return extras


def _advice(chains: Sequence[Chain], slopes: Floats) -> str:
    """Judges the gain by the slope of the finest level that has samples enough to tell."""
    level = max((i for i, chain in enumerate(chains) if chain.iterations >= 8192), default=0)
    steps, needed = chains[0].steps, chains[-1].least_gain
    if steps.power < 1 or not steps.gain * slopes[level] < chains[0].slope_margin * needed:
        return ""
    return (
        f"gain × slope is below the {needed:g} that the theory's rate needs, so the estimate "
        "leans on its start: raise the gain, or average"
    )


def _pinned(reports: Report, residual: Floats) -> bool:
    """Whether H is off zero overall, and at a level that the boundary holds back."""
    pressed = (reports.projected > 0) & (reports.residual**2 > 4 * reports.residual_variance)
    return bool((pressed & (np.abs(residual) > DRIFT_LIMIT)).any())


def _on_boundary(domain: Domain, estimate: Floats, stderr: Floats) -> bool:
    points = [*estimate + 2 * np.diag(stderr), *estimate - 2 * np.diag(stderr)]
    return not all(np.allclose(domain.project(point), point, 1e-12, 0) for point in points)


def combine(
    chains: Sequence[Chain],
    weights: Sequence[float],
    results: Sequence[Result],
    domain: Domain | None = None,
) -> Outcome:
    """The weighted sum of the levels, with its standard error and its convergence check."""
    tables = np.array([_table(result)[: len(Report._fields)] for result in results])
    reports, w = Report(*tables.swapaxes(0, 1)), np.asarray(weights)  # each field by level
    estimate, stderr = w @ reports.estimate, np.sqrt(w**2 @ reports.variance)

    def score(terms: Floats, variances: Floats) -> Floats:
        return np.asarray(w @ terms / np.sqrt(np.maximum(w**2 @ variances, 1e-300)))

    residual = score(reports.residual, reports.residual_variance)
    if (projected := reports.projected.any()) and _pinned(reports, residual):
        raise SampleError(
            "The chain is pinned on the boundary of its domain, at "
            f"{', '.join(f'{value:.6g}' for value in estimate[:8])}. The root may lie outside it."
        )
    first, last = reports.own[0], reports.own[-1]
    ends = np.where(first * last > 0, np.where(np.abs(first) < np.abs(last), first, last), 0.0)
    scores = np.array([residual, score(reports.halves, reports.halves_variance), ends])
    drift = scores[np.abs(scores).argmax(0), np.arange(len(estimate))]
    flags = Flag.START if (np.abs(drift) > DRIFT_LIMIT).any() else Flag(0)
    flags |= chains[0].doubts(reports.slope)
    if domain is not None and projected and _on_boundary(domain, estimate, stderr):
        flags |= Flag.BOUNDARY
    pairs = zip(chains, results, strict=True)
    return Outcome(
        estimate=estimate,
        stderr=stderr,
        levels=[level for chain, result in pairs for level in chain.levels(result)],
        flags=flags,
        message=_advice(chains, reports.slope.min(1)),
        extras={"drift": Extra(("component",), drift)} | _extras(chains, results),
    )
