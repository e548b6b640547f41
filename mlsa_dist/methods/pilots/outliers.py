"""The search for rare large values that a run's samples would not meet, such as a catastrophe among
ordinary losses. They move a mean or an ES, and leave no trace in a variance that has missed them.

Each leading normal in turn is moved far out on both sides, and so are all together along the
direction in which wider normals find outliers. If the values there matter at the RMSE, the proposal
gets a component for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.pilots.fitting import HEAVIEST
from mlsa_dist.methods.pilots.proposal import FARTHEST, Proposal
from mlsa_dist.methods.pilots.tail import Shape
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

_SHIFT, _SAMPLES_A_SIDE = 4.8, 24
"""So many samples about this point meet an event that begins anywhere up to 6, or 10⁻⁹."""
_MOST_AXES, _USUAL_SAMPLES = 32, 128
_WIDE, _WIDE_SAMPLES = 2.4, 512
"""Normals this much wider meet an event of chance 10⁻⁵ twenty times, whatever its direction."""
_CLEAR = 2.0
"""Standard errors at which a coordinate is taken to be shifted."""
_OUTLYING = 16
"""Root mean squares of the usual samples. A tail as light as a call's has nothing so far out."""
_MATTERS = 0.25
"""The share of the RMSE by which outliers may move the estimate and still be left alone."""
_MOST_COMPONENTS, _SHARE = 4, 0.25
"""More components, or a larger share of the samples for them, would slow the usual part."""
_EDGE = np.array([6.0, 7.0, 8.0])
"""A heavy tail grows over both of these steps, and a single jump over one."""
_BUDGET_SHARE = 1 / 16


def _shifted(shifts: Floats, shares: Floats) -> Proposal:
    return Proposal(shares / shares.sum(), shifts, np.ones(len(shares)), np.ones(len(shares)))


@dataclass(frozen=True)
class _Stress(Job):
    """The number of outputs, the far tail's shape, each output's usual value, and a proposal for
    the outliers. The result is empty if none matter."""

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
                found = self._search(sampler, stream) if sampler.leading else np.empty(0)
        except SampleError:  # the model is not defined so far out, or needs a finer level
            found = np.empty(0)
        return Result(found, sampler.cost)

    def _search(self, sampler: Sampler, stream: Stream) -> Floats:
        axes = min(sampler.leading, _MOST_AXES)
        u, weights = self.proposal.draw(stream.child("usual"), _USUAL_SAMPLES, axes)
        near = sampler.draw(_USUAL_SAMPLES, u)[0]
        baseline = np.median(near, axis=1) if self.baseline is None else self.baseline
        # The largest is left out, since it may be an outlier itself.
        near = np.sort(self._sizes(near, baseline) * weights, axis=1)[:, :-1]
        limit = _OUTLYING * np.sqrt((near**2).mean(axis=1, keepdims=True))

        def outliers(name: str, centres: Floats, spread: float) -> tuple[Floats, Floats]:
            """A point about each centre, and the size of its sample if that is an outlier."""
            points, _ = Proposal.plain().draw(stream.child(name), len(centres), len(u))
            points[:axes] = np.clip(centres.T + spread * points[:axes], -FARTHEST, FARTHEST)
            sizes = self._sizes(sampler.draw(len(centres), points)[0], baseline)
            return points[:axes], (sizes * (sizes * self.proposal.weights(points) > limit)).max(0)

        shifts = _SHIFT * np.vstack([np.eye(axes), -np.eye(axes)])
        if axes > 1:
            points, sizes = outliers("wide", np.zeros((_WIDE_SAMPLES, axes)), _WIDE)
            if sizes.any() and (common := _common_shift(points[:, sizes > 0], _WIDE)).any():
                shifts = np.vstack([shifts, common * _SHIFT / np.hypot.reduce(common)])
        sides = np.arange(len(shifts)).repeat(_SAMPLES_A_SIDE)
        points, sizes = outliers("far", shifts[sides], 1.0)
        densities = np.exp(np.einsum("ki,ij->kj", shifts, points) - _SHIFT**2 / 2).mean(axis=0)
        mass = sizes / densities / len(sides)
        if not _MATTERS * self.rmse < mass.sum() < np.inf:
            return np.empty(0)
        found = _towards(points, sides, mass)
        head = [len(baseline), self._edge_shape(sampler, found, baseline)]
        return np.concatenate([head, baseline, found.pack()])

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


def _common_shift(points: Floats, spread: float) -> Floats:
    """Their mean, in the coordinates where it stands out from their spread."""
    mean = points.mean(axis=1)
    return mean * (np.abs(mean) > _CLEAR * spread / np.sqrt(points.shape[1]))


def _towards(points: Floats, sides: NDArray[np.int64], mass: Floats) -> Proposal:
    """A component for each of the sides that have found most, where the mass of its hits lies."""
    totals = np.bincount(sides, mass)
    best = np.argsort(-totals)[: min(np.count_nonzero(totals), _MOST_COMPONENTS)]
    shifts = []
    for side in best.tolist():
        hits = (sides == side) & (mass > 0)
        common = _common_shift(points[:, hits], 1.0)
        along = np.average(np.einsum("i,ij->j", common, points[:, hits]), weights=mass[hits])
        shifts.append(common * along / ((common**2).sum() or 1.0))
    return _shifted(np.array(shifts), np.sqrt(totals[best]))


def cover_outliers(
    budget: Budget,
    resolution: int,
    rmse: float,
    proposal: Proposal,
    baseline: Floats | None = None,
    tails: Sequence[Shape] = (),
) -> Rounds[tuple[Proposal, Floats] | None]:
    """For a mean or an ES whose outliers this proposal would miss, one that meets them too, and the
    usual value of each output. A mean that may be infinite leaves a doubt in the budget."""
    model = budget.target.model
    if budget.target.kind not in ("mean", "es") or not model.is_compiled:
        return None
    most = _USUAL_SAMPLES + _WIDE_SAMPLES + (2 * _MOST_AXES + 1) * _SAMPLES_A_SIDE
    work = most * model.work([Leg(resolution)])
    if work > _BUDGET_SHARE * budget.left:
        return None
    job = _Stress("stress", work, resolution, rmse, proposal, baseline, tuple(tails))
    if not len(values := (yield from budget.run_one(job))):
        return None
    if (shape := values[1]) > HEAVIEST:  # weights would hide such a tail from the checks
        budget.doubt = Doubt(
            Flag.VARIANCE,
            f"the outliers have a tail of index about {1 / shape:.1f}, so much of the mean lies "
            "beyond any sample. Below 1 the mean is infinite.",
        )
        return None
    usual, packed = np.split(values[2:], [int(values[0])])
    parts = [proposal or _shifted(np.zeros((1, 1)), np.ones(1)), Proposal.unpack(packed)]
    return Proposal.blend(parts, [1 - _SHARE, _SHARE]), usual
