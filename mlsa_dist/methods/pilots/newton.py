"""Newton's method on a fixed sample, for roots of any scale whose residual need not be smooth."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result
from mlsa_dist.methods.core.tally import overflow_is_curable
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Root, Target

_MOVE = 0.1, 0.5
"""A wide difference moves the residual's mean by between these many standard deviations."""
_NARROW = 2.0**-10
_MOST_STEPS = 60


class Verdict(IntEnum):
    FOUND = 0
    FLAT = 1
    PINNED = 2
    BUDGET = 3
    OVERFLOW = 4


class _Stop(Exception):
    pass


class Tangent(NamedTuple):
    """The residual's mean, to first order about a point."""

    verdict: Verdict
    theta: Floats
    stderr: Floats
    """Of the root of this sample."""
    widths: Floats
    """For each unknown, a distance over which the residual's mean moves visibly."""
    inverse: Floats
    """Of the Jacobian."""
    error: float
    """The relative standard error that the Jacobian gives a Newton step."""

    def pack(self) -> Floats:
        head = [self.verdict, self.error]
        return np.concatenate([head, self.theta, self.stderr, self.widths, self.inverse.ravel()])

    @classmethod
    def unpack(cls, values: Floats, dimension: int) -> Tangent:
        rows = values[2:].reshape(-1, dimension)
        return cls(Verdict(int(values[0])), rows[0], rows[1], rows[2], rows[3:], float(values[1]))


@dataclass(frozen=True)
class SampleJob(Job):
    theta: Floats
    resolution: int
    count: int
    budget: float


class _Sample:
    """The residual as a function of the unknown, on randomness that stays the same."""

    def __init__(self, job: SampleJob, target: Target, stream: Stream) -> None:
        assert isinstance(target, Root)
        self._job, self._target, self._stream = job, target, stream
        self._work = job.count * target.model.work([Leg(job.resolution)])
        self.project, self.cost, self._spent = target.domain.project, 0.0, 0.0

    def __call__(self, theta: Floats) -> Floats:
        """(component, sample)"""
        job, target = self._job, self._target
        self._spent += self._work
        if self._spent > job.budget:
            raise _Stop(Verdict.BUDGET)
        sampler = target.sampler([Leg(job.resolution)], self._stream, target.varied(theta))
        try:
            return sampler.draw(job.count)[0]
        finally:
            self.cost += sampler.cost

    def slopes(self, theta: Floats, j: int, width: float, here: Floats) -> tuple[Floats, Floats]:
        """A central difference for each sample, and the move of the unknown that it is over.

        It is one-sided where the domain ends, or where the model is not defined.
        """
        ends = []
        for side in (width, -width):
            point = self.project(theta + side * np.eye(len(theta))[j])
            try:
                ends.append((self(point), point) if (point != theta).any() else (here, theta))
            except SampleError:
                ends.append((here, theta))
        return ends[0][0] - ends[1][0], ends[0][1] - ends[1][1]


def _has_jumps(residuals: Floats) -> Floats:
    """For each component, whether it takes few values, as an indicator does."""
    return np.array([1 < len(np.unique(row)) < 0.1 * len(row) for row in residuals], np.float64)


def _column(
    sample: _Sample, theta: Floats, j: int, width: float, here: Floats
) -> tuple[float, Floats, Floats]:
    """(width, differences, move) for one unknown, over a distance that suits the residual."""
    spread = here.std(1)
    noisy = spread > 1e-12 * np.abs(here.mean(1))
    scale = np.where(noisy, spread, np.abs(here.mean(1))) + 1e-300
    # Near the root of an equation with no noise, nothing else keeps the width above rounding.
    low, high, stride = (0.0 if noisy.all() else 1e-5 * abs(theta[j])), math.inf, 4.0
    width = max(width, low)
    for _ in range(24):
        changes, move = sample.slopes(theta, j, width, here)
        size = float((np.abs(changes.mean(1)) / scale).max()) if move.any() else math.inf
        cramped = 0 < abs(move[j]) < 0.5 * width
        if _MOVE[0] <= size <= _MOVE[1] or (cramped and size < _MOVE[0]):
            break
        low, high = (width, high) if size < _MOVE[0] else (low, width)
        if high < 1.5 * low or not 1e-150 < width < 1e150:
            width = min(high, 1e150)
            changes, move = sample.slopes(theta, j, width, here)
            break
        guess = np.clip(0.25 / max(size, 1e-300), 1 / stride, stride)
        width, stride = (
            (math.sqrt(low * high) if 0 < low * high < math.inf else width * guess),
            stride**2,
        )
        stride = min(stride, 1e6)
    # A smooth residual allows a far shorter difference, which ill conditioning needs.
    narrow, short = sample.slopes(theta, j, width * _NARROW, here)
    if short[j] and move[j] and narrow.any():
        noise, wide_noise = (x.std(1) / abs(d[j]) for x, d in ((narrow, short), (changes, move)))
        typical = np.abs(changes.mean(1) / move[j])
        agrees = np.abs(narrow.mean(1) / short[j]).max() > 1e-3 * typical.max()
        if (
            agrees
            and (noise <= 2 * wide_noise + 0.01 * typical).all()
            and np.array_equal(narrow.any(1), changes.any(1))
        ):
            return width, narrow, short
    return width, changes, move


def _tangent(sample: _Sample, theta: Floats, widths: Floats, here: Floats) -> Tangent:
    columns = [_column(sample, theta, j, width, here) for j, width in enumerate(widths)]
    widths, changes, moves = (np.array(part) for part in zip(*columns, strict=True))
    means, count = changes.mean(2).T, here.shape[1]
    sizes = np.abs(means).max(1, keepdims=True)
    try:
        if not sizes.all() or np.linalg.cond(means / sizes) > 1e12:
            raise _Stop(Verdict.FLAT)
        solver = np.linalg.inv(means)
        np.linalg.inv(moves)
    except np.linalg.LinAlgError:
        raise _Stop(Verdict.FLAT) from None
    inverse = moves.T @ solver
    steps = np.einsum("ij,jn->in", inverse, here)
    stderr = steps.std(1) / math.sqrt(count)
    # The noise in the Jacobian, along the directions in which the estimate itself errs.
    probes = np.einsum("ij,jn->in", solver, here[:, : min(count, 8)])
    wrong = np.einsum("ik,jkn,jm->imn", inverse, changes, probes).var(2).mean(1) / count
    error = np.sqrt(wrong / np.maximum((steps[:, :8] ** 2).mean(1), 1e-300)).max()
    return Tangent(Verdict.FOUND, theta, stderr, widths, inverse, float(error))


def _descend(sample: _Sample, at: Tangent, step: Floats) -> tuple[Floats, Floats]:
    """A damped step. Progress is judged by the next Newton step, whatever the residuals' units."""
    size = np.linalg.norm(step / at.widths)
    for _ in range(16):
        point = sample.project(at.theta - step)
        try:
            there = sample(point)
            if np.linalg.norm(at.inverse @ there.mean(1) / at.widths) <= size:
                return point, there
        except SampleError:
            pass
        step = step / 3
    raise _Stop(Verdict.FLAT)


@dataclass(frozen=True)
class Newton(SampleJob):
    """The `Tangent` at the sample's root, or with `search` off, at `theta` itself."""

    widths: Floats
    search: bool

    def run(self, target: Target, stream: Stream) -> Result:
        sample, size = _Sample(self, target, stream), len(self.theta)
        found = Tangent(
            Verdict.FLAT, self.theta, np.full(size, np.inf), self.widths, np.eye(size), 1
        )
        verdict = Verdict.FLAT
        try:
            theta, here = self.theta, sample(self.theta)
            for _ in range(_MOST_STEPS):
                found = _tangent(sample, theta, found.widths, here)
                step = found.inverse @ here.mean(1)
                close = np.maximum(0.5 * found.stderr, 1e-12 * np.abs(theta))
                if not self.search or (np.abs(step) <= close).all():
                    raise _Stop(Verdict.FOUND)
                if (np.abs(sample.project(theta - step) - theta) <= 0.01 * close).all():
                    raise _Stop(Verdict.PINNED)
                theta, here = _descend(sample, found, step)
        except _Stop as stop:
            verdict = stop.args[0]
            if verdict == Verdict.FLAT and np.isfinite(found.stderr).all():
                aim = found.theta - step
                verdict = Verdict.PINNED if (sample.project(aim) != aim).any() else verdict
        except SampleError:
            if not overflow_is_curable(target.model, self.resolution):
                raise
            verdict = Verdict.OVERFLOW
        return Result(found._replace(verdict=verdict).pack(), sample.cost)


@dataclass(frozen=True)
class Secants(SampleJob):
    """How far a tangent misjudges the residual at theta ± `move`, in the unknowns' units.

    Rows: the misjudgement on each side, then the standard error of each.
    """

    move: Floats
    inverse: Floats

    def run(self, target: Target, stream: Stream) -> Result:
        sample = _Sample(self, target, stream)
        here, misses = sample(self.theta), []
        for side in (self.move, -self.move):
            point = sample.project(self.theta + side)
            try:
                moved = np.einsum("ij,jn->in", self.inverse, sample(point) - here)
            except SampleError:
                moved = np.zeros_like(here)
            misses.append(moved - (point - self.theta)[:, None])
        # One more event is allowed for, as a residual with jumps may have shown none.
        jump = np.abs(self.inverse) @ (here.std(1) * _has_jumps(here)) / self.count
        errors = np.std(misses, 2) / math.sqrt(self.count) + 3 * jump
        return Result(np.ravel([np.mean(misses, 2), errors]), sample.cost)
