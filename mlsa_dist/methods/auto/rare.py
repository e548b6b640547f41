"""Importance sampling for the rare targets that are estimated on plain levels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.montecarlo.estimator import open_quantity
from mlsa_dist.methods.pilots.importance import find_proposal, may_be_rare
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.tail import quantiles_about, rough
from mlsa_dist.models import Sampler
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import TailRisk

_PILOT_RESOLUTION = 8
"""Coarser paths do not reach the far tail that fine ones do, and finer ones only cost more."""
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
) -> Rounds[tuple[Quantity, Weighting | None]]:
    """The quantity of a mean, a probability, a VaR or an ES, and its weighting if it is rare."""
    target, found = budget.target, None
    if may_be_rare(target):
        finest = ladder.levels[-1]
        resolution = next((n for n in ladder.levels if n >= _PILOT_RESOLUTION), finest)
        found = yield from find_proposal(budget, resolution, rmse)
    if found is None:
        return (yield from open_quantity(budget, ladder, rmse)), None
    if isinstance(target, TailRisk):
        budget.best = rough(target, found.shapes)
        quantity: Quantity = quantiles_about(target, found.shapes, rmse)
    else:
        quantity = yield from open_quantity(budget, ladder, rmse)
    quantity.weight = found.weight
    quantity.least_plain = max(math.ceil(quantity.least_plain * found.weight), _LEAST_SAMPLES)
    return quantity, Weighting(found.proposal, found.baseline)
