"""The pilot that finds a rare event, and a proposal that meets it often.

This is the cross-entropy method. Each round draws from the last proposal and fits the next one to
its highest samples, until those are the event itself. An output that is constant outside the event
shows no way up. Its normals are then spread wider until the event occurs, and the spread is taken
back round by round.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.pilots.events import (
    ELITE_SHARE,
    Event,
    towards_mean,
    towards_tails,
    towards_threshold,
)
from mlsa_dist.methods.pilots.fitting import for_unbounded, learn
from mlsa_dist.methods.pilots.proposal import FARTHEST, Proposal
from mlsa_dist.methods.pilots.tail import Shape, tails_of
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Probability, TailRisk, Target

RARE = 0.03
"""Weighting a sample takes about as long as drawing it, so a commoner event gains too little."""
_FEWEST_ELITE, _FEWEST_HITS = 150, 24
"""The points that give a good fit in a few dimensions, and those that give a rough one."""
_GLANCE = 128
"""The samples that show whether a mean is rare at all, which most are not."""
_MOST_NORMALS, _CHUNK_VALUES, _KEPT_VALUES = 2**13, 2**19, 2**22
"""These bound the normals that are moved, those drawn at a time, and those kept for a fit."""
_SPREADS = (1.0, 1.5, 2.25, 3.4)
"""The widest brings an event of probability 10⁻¹² to about one sample in fifty."""
_MANY_NORMALS, _STEP = 128, 0.1
"""With more normals, the gradient is measured too, by steps of this size."""
_MILDER = 0.7
"""The best share of a shift where the scenario and the inner sample matter about equally."""
_UNBOUNDED = ("mean", "es")
_MOST_ROUNDS = 24
_MOST_SAMPLES_A_ROW = 16
"""A round grows until it has so many samples for each normal, if no direction stands out."""
_REPAYS = 3.0
"""A round is run only if plain sampling would need so many times the pilot's samples."""


class Found(NamedTuple):
    proposal: Proposal
    weight: float
    shapes: list[Shape]
    """For a VaR or an ES, the tail at each level."""
    baseline: Floats
    """The usual value of each output of a mean or a probability."""


def _sampler(target: Target, resolution: int, stream: Stream) -> Sampler:
    """Tails and probabilities are climbed by the output itself, and means by their integrand."""
    if isinstance(target, TailRisk) or _has_threshold(target):
        return target.sampler([Leg(resolution)], stream)
    return target.integrand_sampler([Leg(resolution)], stream)


def _has_threshold(target: Target) -> bool:
    return isinstance(target, Probability) and len(target.components) == 1


@dataclass(frozen=True)
class _Climb(Job):
    """One round. Its result is empty if the model cannot take such normals."""

    resolution: int
    samples: int
    proposal: Proposal
    spread: float
    """The normals are multiplied by this, and the weights are those of a law as wide."""
    baseline: Floats
    """The usual value of each of a mean's outputs. For a probability, 1 if the event is usual."""

    def _normals(self, stream: Stream, rows: int) -> Iterator[tuple[Floats, Floats]]:
        size = max(_CHUNK_VALUES // rows, 64)
        for start in range(0, self.samples, size):
            count = min(size, self.samples - start)
            yield self.proposal.draw(stream.child("leading", start), count, rows)

    def run(self, target: Target, stream: Stream) -> Result:
        sampler = _sampler(target, self.resolution, stream)
        rows, drawn = min(sampler.leading, _MOST_NORMALS), []
        try:
            for u, weights in self._normals(stream, rows):
                spread = np.clip(self.spread * u, -FARTHEST, FARTHEST) if self.spread > 1 else u
                drawn.append(np.vstack([weights, sampler.draw(len(weights), spread)[0]]))
        except SampleError:
            return Result(np.empty(0), self.cost)
        weights, *_ = table = np.hstack(drawn)
        with np.errstate(all="ignore"):
            weights = weights / self.samples
            if isinstance(target, TailRisk):
                mass, event, shapes = towards_tails(target, table[1], weights, self.spread == 1)
            elif isinstance(target, Probability) and _has_threshold(target):
                mass, event, shapes = towards_threshold(
                    target, table[1], weights, bool(self.baseline[0])
                )
            else:
                mass, event, shapes = towards_mean(table[1:] - self.baseline[:, None], weights)
            proposal, weight = self._fit(sampler, stream, weights * mass, event.chance)
        if target.kind in _UNBOUNDED:
            sizes = table[1] if shapes else np.abs(table[1:] - self.baseline[:, None]).max(0)
            proposal = for_unbounded(proposal, sizes, weights)
        found = [np.array(event._replace(weight=weight)), np.ravel(shapes), proposal.pack()]
        return Result(np.concatenate(found), sampler.cost)

    def _fit(
        self, sampler: Sampler, stream: Stream, mass: Floats, chance: float
    ) -> tuple[Proposal, float]:
        """The normals are drawn again, so that only those of the chosen samples are kept."""
        rows = min(sampler.leading, _MOST_NORMALS)
        if np.count_nonzero(mass) < _FEWEST_HITS or not np.isfinite(mass).all():
            return Proposal.plain(), 1.0
        # Light samples are thinned out and the survivors made heavier, which keeps every mean.
        floor = mass.sum() / min(2 * ELITE_SHARE * self.samples, _KEPT_VALUES / rows)
        ticks = np.floor(np.cumsum(np.minimum(mass / floor, 1.0)) + 0.5)
        kept, start, points = np.diff(ticks, prepend=0) > 0, 0, []
        for u, _ in self._normals(stream, rows):
            points.append(u[:, kept[start : start + u.shape[1]]])
            start += u.shape[1]
        u, mass = np.hstack(points), np.maximum(mass[kept], floor)
        gradient = _gradient(sampler, self.spread * u[:, 0]) if rows > _MANY_NORMALS else None
        proposal = learn(u, mass, chance, gradient)
        return proposal, float(np.average(proposal.weights(u), weights=mass))


def _gradient(sampler: Sampler, point: Floats) -> Floats | None:
    """Of the first output, by differences. Where thousands of normals each matter a little, this
    gives their direction from one sample each, and a mean of the highest samples needs dozens."""
    point, size = np.clip(point, -FARTHEST, FARTHEST - _STEP), max(_CHUNK_VALUES // len(point), 8)
    changes = []
    try:
        for start in range(0, len(point), size):
            rows = np.arange(start, min(start + size, len(point)))
            points = np.repeat(point[:, None], len(rows) + 1, axis=1)
            points[rows, 1 + rows - start] += _STEP
            base, *moved = sampler.draw(len(rows) + 1, points)[0, 0]
            changes.append(np.array(moved) - base)
    except SampleError:
        return None
    gradient = np.concatenate(changes)
    return gradient / (np.abs(gradient).max() or 1.0)


@dataclass(frozen=True)
class _Glance(Job):
    """How many normals can be moved, whether the target is rare, and the baseline."""

    resolution: int
    samples: int

    def run(self, target: Target, stream: Stream) -> Result:
        sampler = _sampler(target, self.resolution, stream)
        if not self.samples:
            return Result(np.array([sampler.leading, 1.0]), 0.0)
        try:
            values = sampler.draw(self.samples)[0]
        except SampleError:  # the estimator finds a finer level, or reports it
            return Result(np.zeros(2), self.cost)
        if isinstance(target, Probability) and _has_threshold(target):
            values = target.integrand(values)
        baseline = np.quantile(values, 0.5, axis=1, method="lower")
        sizes = np.abs(values - baseline[:, None]).max(0)
        sizes /= sizes.max() or 1.0
        # A few samples understate how unequal the sizes are, hence the margin.
        is_rare = sizes.sum() ** 2 <= 2 * RARE * self.samples * (sizes @ sizes)
        return Result(np.array([sampler.leading, is_rare, *baseline]), sampler.cost)


def may_be_rare(target: Target) -> bool:
    if isinstance(target, TailRisk):
        return min(tail for _, tail in tails_of(target)) <= RARE
    return target.kind in ("mean", "probability")


def find_proposal(budget: Budget, resolution: int, rmse: float) -> Rounds[Found | None]:
    """A proposal, if the target is rare and importance sampling would repay its pilot."""
    target = budget.target
    work, glance = (
        target.model.work([Leg(resolution)]),
        _GLANCE * (target.kind not in ("var", "es")),
    )
    if budget.left < 16 * _GLANCE * work:
        return None
    seen = yield from budget.run_one(_Glance("glance", glance * work, resolution, glance))
    if not (rows := min(int(seen[0]), _MOST_NORMALS)) or not seen[1]:
        return None
    elite = max(min(1.5 * rows, _KEPT_VALUES / 4 / rows), _FEWEST_ELITE)
    job = _Climb(
        "climb", 0.0, resolution, int(elite / ELITE_SHARE), Proposal.plain(), 1.0, seen[2:]
    )
    drawn = 0
    for _ in range(_MOST_ROUNDS):
        if (cost := job.samples * work) > budget.left / 4:
            return None
        if not len(values := (yield from budget.run_one(replace(job, cost=cost)))):
            return None
        event, found = _unpack(target, values, job.baseline)
        drawn, spread = drawn + job.samples, _SPREADS.index(job.spread)
        # The far end of an unbounded output is seen only through a proposal.
        if not spread and event.arrived and (job.proposal or target.kind not in _UNBOUNDED):
            return _for_inner_noise(target, found) if found.proposal else None
        # An error bar needs some dozens of events, however loose the RMSE.
        rarest = min((shape.tail for shape in found.shapes), default=event.chance)
        needed = max(event.plain_variance / rmse**2, _FEWEST_HITS / max(rarest, 1e-300))
        if not spread and needed < _REPAYS * drawn:
            return None
        if found.proposal:
            narrower = _SPREADS[max(spread - 1, 0)]
            # The event lies further out in the units of a narrower law, though its hits overshoot.
            shifts = found.proposal.shifts * math.sqrt(job.spread / narrower)
            job = replace(job, proposal=replace(found.proposal, shifts=shifts), spread=narrower)
        elif event.arrived or job.proposal:
            return None
        elif event.hits < 4 * _FEWEST_HITS and job.spread < _SPREADS[-1]:
            job = replace(job, spread=_SPREADS[spread + 1])
        elif event.hits and rows > _FEWEST_HITS and job.samples < _MOST_SAMPLES_A_ROW * rows:
            job = replace(job, samples=4 * job.samples)  # the direction was lost in the noise
        else:
            return None
    return None


def _for_inner_noise(target: Target, found: Found) -> Found:
    """Where inner samples help to bring the event about, milder scenarios than its usual ones make
    up the variance, since their few hits have large weights."""
    if not target.model.has_inner_samples or isinstance(target, TailRisk):
        return found
    milder = replace(found.proposal, shifts=_MILDER * found.proposal.shifts)
    return found._replace(proposal=Proposal.blend([found.proposal, milder]))


def _unpack(target: Target, values: Floats, baseline: Floats) -> tuple[Event, Found]:
    levels = len(target.alphas) if isinstance(target, TailRisk) else 0
    head = len(Event._fields)
    event, shapes, packed = np.split(values, [head, head + levels * len(Shape._fields)])
    tails = [Shape(*row) for row in shapes.reshape(levels, len(Shape._fields)).tolist()]
    seen = Event(*event.tolist())
    return seen, Found(Proposal.unpack(packed), seen.weight, tails, baseline)
