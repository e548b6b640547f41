"""Outliers among the leading normals of a sample, which move a mean or an ES.

`solve` gives its proposal a component for them. A method without importance sampling takes enough
samples to meet them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.pilots.fitting import HEAVIEST
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.stress import (
    MATTERS,
    MOST_AXES,
    Stressed,
    both_ends,
    common_shift,
    stress,
    stress_work,
)
from mlsa_dist.methods.pilots.tail import Shape
from mlsa_dist.models import Leg, Model, Sampler
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

_MOST_COMPONENTS, _SHARE = 4, 0.25
"""More components, or a larger share of the samples for them, would slow the usual part."""
_MOST_NORMALS = 2048
"""The search holds every normal up to the last that it moves. Of more, it tries the first alone."""
_EDGE = np.array([6.0, 7.0, 8.0])
"""A heavy tail grows over both of these steps, and a single jump over one."""


class Cover(NamedTuple):
    """Two ways to meet the outliers that matter."""

    proposal: Proposal
    baseline: Floats
    """The usual value of each output."""
    samples: int
    """How many it takes without the proposal."""
    mass: float
    """How far they move the estimate."""


def _shifted(shifts: Floats, shares: Floats) -> Proposal:
    return Proposal(shares / shares.sum(), shifts, np.ones(len(shares)), np.ones(len(shares)))


def _rows(model: Model, normals: int) -> NDArray[np.int64]:
    """The last normals of a path's bridge set only its finest detail."""
    if model.has_time_steps or normals > _MOST_NORMALS:
        return np.arange(min(normals, MOST_AXES))
    return np.sort(both_ends(normals, 2 * MOST_AXES))


@dataclass(frozen=True)
class _Stress(Job):
    """The number of outputs, the far tail's shape, and the fields of a `Cover` in reverse. The
    result is empty if no outliers matter."""

    resolution: int
    rmse: float
    proposal: Proposal
    baseline: Floats | None
    tails: Sequence[Shape]
    """Those of an ES."""

    def run(self, target: Target, stream: Stream) -> Result:
        make = target.sampler if self.tails else target.integrand_sampler
        sampler = make([Leg(self.resolution)], stream)
        try:
            with np.errstate(all="ignore"):
                rows = _rows(target.model, sampler.leading)
                found = self._search(sampler, rows, stream) if len(rows) else np.empty(0)
        except SampleError:  # the model is not defined so far out, or needs a finer level
            found = np.empty(0)
        return Result(found, sampler.cost)

    def _search(self, sampler: Sampler, rows: NDArray[np.int64], stream: Stream) -> Floats:
        def draw(u: Floats) -> Floats:
            return sampler.draw(u.shape[1], u)[0]

        found = stress(draw, rows, stream, self._sizes, self.proposal, self.baseline)
        if not MATTERS * self.rmse < (mass := found.outliers.mass.sum()) < np.inf:
            return np.empty(0)
        proposal, baseline = _towards(found, rows), found.baseline
        shape = self._edge_shape(sampler, proposal, baseline)
        head = [len(baseline), shape, mass, found.outliers.samples_to_meet(self.rmse)]
        return np.concatenate([head, baseline, proposal.pack()])

    def _edge_shape(self, sampler: Sampler, found: Proposal, baseline: Floats) -> float:
        """The shape ξ of the heaviest tail along these shifts, near where the normals end."""
        lengths = np.hypot.reduce(found.shifts, axis=1)
        directions = found.shifts.T / np.maximum(lengths, 1e-300)
        points = [radius * directions for radius in _EDGE]
        sizes = [self._sizes(sampler.draw(len(lengths), u)[0], baseline) for u in points]
        growths = np.diff(np.log(sizes), axis=0).T / -np.diff(np.log(ndtr(-_EDGE)))
        return float(np.nan_to_num(growths.min(axis=-1)).max())

    def _sizes(self, values: Floats, baseline: Floats) -> Floats:
        """How far each sample would move each estimate, for a unit of probability."""
        if self.tails:
            return np.array([(values[0] - t.quantile).clip(0) / t.tail for t in self.tails])
        return np.abs(values - baseline[:, None])


def _towards(found: Stressed, rows: NDArray[np.int64]) -> Proposal:
    """A component for each of the sides that have found most, where the mass of its hits lies."""
    mass = found.outliers.mass
    totals = np.bincount(found.sides, mass)
    best = np.argsort(-totals)[: min(np.count_nonzero(totals), _MOST_COMPONENTS)]
    shifts = np.zeros((len(best), rows.max() + 1))
    for shift, side in zip(shifts, best.tolist(), strict=True):
        points = found.points[:, hits := found.sides == side]
        common = common_shift(points, 1.0)
        along = np.average(np.einsum("i,ij->j", common, points), weights=mass[hits])
        shift[rows] = common * along / ((common**2).sum() or 1.0)
    return _shifted(shifts, np.sqrt(totals[best]))


def cover_outliers(
    budget: Budget,
    resolution: int,
    rmse: float,
    proposal: Proposal,
    baseline: Floats | None = None,
    tails: Sequence[Shape] = (),
) -> Rounds[Cover | None]:
    """How to meet the outliers of a mean or an ES that this proposal would miss, if there are any.
    A mean that may be infinite leaves a doubt in the budget."""
    model = budget.target.model
    if budget.target.kind not in ("mean", "es") or not model.is_compiled:
        return None
    axes = len(_rows(model, _MOST_NORMALS))
    if not (work := stress_work(budget, model.work([Leg(resolution)]), axes)):
        return None
    job = _Stress("stress", work, resolution, rmse, proposal, baseline, tuple(tails))
    if not len(values := (yield from budget.run_one(job))):
        return None
    outputs, shape, mass, samples = values[:4].tolist()
    if shape > HEAVIEST:  # weights would hide such a tail from the checks
        budget.doubt = Doubt(
            Flag.VARIANCE,
            f"the outliers have a tail of index about {1 / shape:.1f}, so much of the mean lies "
            "beyond any sample. Below 1 the mean is infinite.",
        )
        return None
    usual, packed = np.split(values[4:], [int(outputs)])
    parts = [proposal or _shifted(np.zeros((1, 1)), np.ones(1)), Proposal.unpack(packed)]
    return Cover(Proposal.blend(parts, [1 - _SHARE, _SHARE]), usual, int(samples), mass)
