"""The search for rare large values that a run's samples would not meet, such as a catastrophe among
ordinary losses. They leave no trace in a variance that has missed them.

Each of some normals in turn is moved far out on both sides, and so are all together along the
direction in which wider normals find outliers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.pilots.proposal import FARTHEST, Proposal
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Floats

MOST_AXES, USUAL_SAMPLES = 32, 128
MATTERS = 0.25
"""The share of the RMSE by which outliers may move the estimate and still be left alone."""
_SHIFT, _SAMPLES_A_SIDE = 4.8, 24
"""So many samples about this point meet an event that begins anywhere up to 6, or 10⁻⁹."""
_WIDE, _WIDE_SAMPLES = 2.4, 512
"""Normals this much wider meet an event of chance 10⁻⁵ twenty times, whatever its direction."""
_CLEAR = 2.0
"""Standard errors at which a coordinate is taken to be shifted."""
_OUTLYING = 16
"""Root mean squares of the usual samples. A tail as light as a call's has nothing so far out."""
_MISS_POWER = 3
"""Outliers may be missed with a chance that falls as this power of how far they move the estimate:
once in 64 runs if that is the RMSE, and once in 14,000 if it is six times as much."""
_BUDGET_SHARE = 1 / 16


class Outliers(NamedTuple):
    """Far samples that stand for the outliers. Each stands for an event of some chance."""

    sizes: Floats
    """In falling order."""
    chances: Floats

    @property
    def mass(self) -> Floats:
        """How far each event moves a mean."""
        return self.sizes * self.chances

    def least_size(self, rmse: float) -> float:
        """The outliers beyond this size do not matter. It is 0 if none do."""
        return float(self.sizes[np.cumsum(self.mass) > MATTERS * rmse].max(initial=0.0))

    def samples_to_meet(self, rmse: float) -> int:
        """With so many plain samples, what a run is likely to miss does not matter."""
        excess = np.clip(np.cumsum(self.mass) / (MATTERS * rmse), 1.0, 1e100)
        return math.ceil((_MISS_POWER * np.log(excess) / np.cumsum(self.chances)).max(initial=0.0))


def insist_on(
    budget: Budget, quantity: Quantity, ladder: Ladder, samples: int, mass: float
) -> None:
    """Make the run take so many samples, to meet outliers that move its estimate by `mass`. If it
    cannot afford them, it does its best without them, with a doubt and a wider error bar."""
    if (work := samples * ladder.model.work([Leg(ladder.coarsest)])) <= budget.left / 2:
        quantity.least_plain = max(quantity.least_plain, samples)
    else:
        budget.doubt = budget.doubt or budget.exhausted(2 * work)
        budget.unmet += 2 * mass  # the search knows it only roughly


class Stressed(NamedTuple):
    outliers: Outliers
    points: Floats
    """Their normals, as (axis, outlier)."""
    sides: NDArray[np.int64]
    """For each, the number of the shift that led to it."""
    baseline: Floats
    """The usual value of each output."""
    spread: float
    """The root mean square size of the usual samples, for the output where it is largest."""


def stress_work(budget: Budget, each: float, axes: int = MOST_AXES) -> float:
    """The most that a search costs, with `each` for a sample, or 0 if the budget is too small."""
    work = each * (USUAL_SAMPLES + _WIDE_SAMPLES + (2 * axes + 1) * _SAMPLES_A_SIDE)
    return work if work <= _BUDGET_SHARE * budget.left else 0.0


def both_ends(normals: int, most: int) -> NDArray[np.int64]:
    """The rows to search. An event's own normal is most often put before or after many others."""
    axes = min(normals, most)
    return np.arange(-(axes // 2), axes - axes // 2) % max(normals, 1)


def stress(
    draw: Callable[[Floats], Floats],
    rows: NDArray[np.int64],
    stream: Stream,
    size_of: Callable[[Floats, Floats], Floats],
    proposal: Proposal,
    baseline: Floats | None = None,
) -> Stressed:
    """`draw` maps (normal, sample) to (output, sample), and `size_of` maps those values and the
    baseline to their sizes. The normals in `rows` are moved. An outlier stands out even when it is
    weighted for the `proposal`."""
    axes = len(rows)
    u, weights = proposal.draw(stream.child("usual"), USUAL_SAMPLES, int(rows.max()) + 1)
    near = draw(u)
    usual = np.median(near, axis=1) if baseline is None else baseline
    # The largest is left out, since it may be an outlier itself.
    near = np.sort(size_of(near, usual) * weights, axis=1)[:, :-1]
    spread = np.sqrt((near**2).mean(axis=1, keepdims=True))

    def outliers(name: str, centres: Floats, width: float) -> tuple[Floats, Floats]:
        """A point about each centre, and the size of its sample if that is an outlier."""
        points, _ = Proposal.plain().draw(stream.child(name), len(centres), len(u))
        points[rows] = np.clip(centres.T + width * points[rows], -FARTHEST, FARTHEST)
        sizes = size_of(draw(points), usual)
        stands_out = sizes * proposal.weights(points) > _OUTLYING * spread
        return points[rows], (sizes * stands_out).max(axis=0)

    shifts = _SHIFT * np.vstack([np.eye(axes), -np.eye(axes)])
    if axes > 1:
        points, sizes = outliers("wide", np.zeros((_WIDE_SAMPLES, axes)), _WIDE)
        if sizes.any() and (common := common_shift(points[:, sizes > 0], _WIDE)).any():
            shifts = np.vstack([shifts, common * _SHIFT / np.hypot.reduce(common)])
    sides = np.arange(len(shifts)).repeat(_SAMPLES_A_SIDE)
    points, sizes = outliers("far", shifts[sides], 1.0)
    densities = np.exp(np.einsum("ki,ij->kj", shifts, points) - _SHIFT**2 / 2).mean(axis=0)
    hits = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    found = Outliers(sizes[hits], 1 / densities[hits] / len(sides))
    return Stressed(found, points[:, hits], sides[hits], usual, float(spread.max()))


def common_shift(points: Floats, spread: float) -> Floats:
    """Their mean, in the coordinates where it stands out from their spread."""
    mean = points.mean(axis=1)
    return mean * (np.abs(mean) > _CLEAR * spread / np.sqrt(points.shape[1]))
