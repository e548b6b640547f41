"""Importance sampling for the rare targets that are estimated on plain levels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.pilots.importance import find_proposal, may_be_rare
from mlsa_dist.methods.pilots.outliers import cover_outliers
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.tail import Shape, quantiles_about, rough, sketch_ladder
from mlsa_dist.models import Sampler
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import TailRisk

_CHUNK_VALUES, _LONGEST_CHUNK = 2**17, 2**12
"""So many normals, of at most so many samples, stay within the cache while they are weighted."""
_LEAST_SAMPLES = 256
"""Fewer weighted samples would seldom meet the parts of the event that the proposal has missed."""


@dataclass(frozen=True, eq=False)
class Weighting:
    """Leading normals from a proposal, which is the same on every level."""

    proposal: Proposal
    baseline: Floats
    """The usual value of each output. Only the distance from it is weighted, or the weights' own
    noise would swamp an event that is rare because the output seldom leaves this value."""

    def draws(
        self, sampler: Sampler, points: Points, stream: Stream, count: int
    ) -> Iterator[tuple[Floats, Floats | None]]:
        rows, usual = self.proposal.dimension, self.baseline[:, None]
        size = min(1 << max(_CHUNK_VALUES // rows, 32).bit_length() - 1, _LONGEST_CHUNK)
        for start in range(0, count, size):
            normals = points.normals(stream, 1 + rows, min(size, count - start), start)
            u, weights = self.proposal.place(normals)
            # A coarse path takes fewer normals, and the weight of the others averages to one.
            values = sampler.draw(len(weights), u[: sampler.leading])
            yield (usual + weights * (values - usual), None) if usual.any() else (values, weights)


def open_weighted(
    budget: Budget, ladder: Ladder, rmse: float
) -> Rounds[tuple[Quantity, Weighting | None, Ladder]]:
    """The quantity of a mean, a probability, a VaR or an ES. If it is rare, also its weighting and
    the levels that this suits."""
    target, found, resolution = budget.target, None, ladder.far_resolution
    if may_be_rare(target):
        found = yield from find_proposal(budget, resolution, rmse)
    proposal, baseline = (found.proposal, found.baseline) if found else (Proposal.plain(), None)
    quantity: Quantity
    shapes: list[Shape] = []
    if isinstance(target, TailRisk):
        shapes = found.shapes if found else (yield from sketch_ladder(budget, target, ladder))
        budget.best, baseline = rough(target, shapes), np.zeros(1)
        quantity = quantiles_about(target, shapes, rmse)
    else:
        quantity = Quantity.of_mean(target)
    if found:
        quantity.weight = found.weight
        quantity.least_plain = max(math.ceil(quantity.least_plain * found.weight), _LEAST_SAMPLES)
    if wider := (yield from cover_outliers(budget, resolution, rmse, proposal, baseline, shapes)):
        proposal, baseline = wider.proposal, wider.baseline
    if baseline is None or not proposal:
        return quantity, None, ladder
    return quantity, Weighting(proposal, baseline), ladder.reaching_far()
