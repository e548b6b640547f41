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
from typing import NamedTuple

import numpy as np
from pydantic import Field

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.streams import Stream
from mlsa_dist.methods.base import Job, Result, Settings
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.targets import Target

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

    def take(self, count: int) -> Iterator[Floats]:
        while count:
            if self._used == self.latest.shape[-1]:
                self.latest, self._used = next(self._chunks), 0
            portion = self.latest[..., self._used : self._used + count]
            self._used += portion.shape[-1]
            count -= portion.shape[-1]
            yield portion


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

    def level(self, result: Result) -> tuple[int, Level]:
        table = _table(result)
        resolution = self.legs[0].resolution or math.nan
        variance = table[1] * self.iterations
        return self.index, Level(
            table[0], variance, self.iterations, result.cost, result.seconds, resolution
        )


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
    extras, tables = {}, [_table(result) for result in results]
    if chains[0].trajectory:
        points = _padded([table[len(Report._fields) :] for table in tables])
        steps = _padded([np.array(chain.trajectory_steps()) for chain in chains])
        extras["trajectory"] = Extra(("level", "point", "component"), points)
        extras["trajectory_step"] = Extra(("level", "point"), steps)
    counts = [result.values[2 + t.size :] for result, t in zip(results, tables, strict=True)]
    if any(map(len, counts)):
        extras["refinements"] = Extra(("level", "depth"), _padded(counts))
    return extras


def _advice(chains: Sequence[Chain], slope: float) -> str:
    """With steps of order 1/n, the theory's rate needs a large enough gain."""
    steps, needed = chains[0].steps, 1.0 if len(chains) > 1 else 0.5
    # The margin allows for the noise in the slope.
    if steps.power < 1 or not steps.gain * slope < 0.8 * needed:
        return ""
    return (
        f"gain × slope is below the {needed:g} that the theory's rate needs, so the estimate "
        "leans on its start: raise the gain, or average"
    )


def combine(
    chains: Sequence[Chain], weights: Sequence[float], results: Sequence[Result]
) -> Outcome:
    """The weighted sum of the levels, with its standard error and its convergence check."""
    tables = np.array([_table(result)[: len(Report._fields)] for result in results])
    w = np.asarray(weights)[:, None, None]
    sums, variances = (w * tables[:, 0:6:2]).sum(0), (w * w * tables[:, 1:6:2]).sum(0)
    residual, halves = sums[1:] / np.sqrt(np.maximum(variances[1:], 1e-300))
    first, last = tables[0, 8], tables[-1, 8]
    ends = np.where(first * last > 0, np.where(np.abs(first) < np.abs(last), first, last), 0.0)
    scores = np.array([residual, halves, ends])
    drift = np.take_along_axis(scores, np.abs(scores).argmax(0)[None], 0)[0]
    flags = Flag(0)
    if (np.abs(drift) > DRIFT_LIMIT).any():
        flags |= Flag.START
        if (np.abs(residual) > DRIFT_LIMIT).any() and tables[:, 7].any():
            raise SampleError(
                "The chain is pinned on the boundary of its domain, at "
                f"{', '.join(f'{value:.6g}' for value in sums[0])}. The root may lie outside it."
            )
    if np.isnan(tables[:, 6]).any():
        flags |= Flag.ATOM
    return Outcome(
        estimate=sums[0],
        stderr=np.sqrt(variances[0]),
        levels=[chain.level(result)[1] for chain, result in zip(chains, results, strict=True)],
        flags=flags,
        message=_advice(chains, tables[0, 6].min()),
        extras={"drift": Extra(("component",), drift)} | _extras(chains, results),
    )
