"""Outliers among the inner samples of a nested model, which move every conditional mean.

Inner normals are never shifted, so a run must meet these by its own samples. For the mean of the
loss, enough samples in all will do. Any other target needs so many in each scenario that one
outlier no longer throws its scenario far from the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.stress import (
    MOST_AXES,
    USUAL_SAMPLES,
    Outliers,
    both_ends,
    insist_on,
    stress,
    stress_work,
)
from mlsa_dist.models import NestedModel
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

_MOST_FIRST = 2**12
"""Starting every scenario with more inner samples than this would take many minutes."""
_DOUBTED = 3
"""Outliers are allowed for from a quarter of the RMSE, and doubted from so many times that."""


@dataclass(frozen=True)
class _StressInner(Job):
    """The spread of the usual samples, and then the outliers' sizes and chances."""

    def run(self, target: Target, stream: Stream) -> Result:
        assert isinstance(target.model, NestedModel)
        scenarios = Scenarios(target.program, stream)
        try:
            with np.errstate(all="ignore"):
                found = self._search(target.model, scenarios, stream)
        except SampleError:  # the model is not defined so far out
            found = np.zeros(1)
        return Result(found, scenarios.cost)

    def _search(self, model: NestedModel, scenarios: Scenarios, stream: Stream) -> Floats:
        rows = both_ends(model.inner_dim, MOST_AXES)
        u, _ = Proposal.plain().draw(stream.child("outer"), USUAL_SAMPLES, model.outer_dim)
        y = scenarios.of(u)
        slopes = scenarios.payoff_slopes(y)[:, None]

        def draw(z: Floats) -> Floats:
            return scenarios.losses_at(y[:, np.arange(z.shape[1]) % y.shape[1]], rows, z)

        def sizes(values: Floats, baseline: Floats) -> Floats:
            return slopes * np.abs(values - baseline[:, None])

        found = stress(draw, np.arange(len(rows)), stream, sizes, Proposal.plain())
        return np.concatenate([[found.spread], *found.outliers])


@dataclass(frozen=True)
class InnerOutliers:
    """Sizes are in the unit of the payoff, if the target has one."""

    outliers: Outliers
    spread: float
    """That of single inner samples, which is at least that of their conditional means."""

    def _least_resolution(self, tolerance: float) -> int:
        """The inner samples of a scenario with which the conditional means err by no more."""
        size = self.outliers.least_size(tolerance)
        # If no usual sample varies, outliers are all that there is, and the other checks see them.
        return math.ceil(size / self.spread) if self.spread and size < math.inf else 0

    def first_resolution(self, tolerance: float) -> int:
        """The inner samples to start a scenario with. Outliers that need too many are reported."""
        least = self._least_resolution(tolerance)
        return max(least, 2) if least <= _MOST_FIRST else 2

    def allow_for(self, budget: Budget, quantity: Quantity, ladder: Ladder, rmse: float) -> Ladder:
        """Make the quantity take enough samples to meet them. Returns the levels that suit them."""
        if _is_linear(target := budget.target):
            samples = self.outliers.samples_to_meet(rmse)
            insist_on(budget, quantity, ladder, samples, float(self.outliers.mass.sum()))
            return ladder
        # The density at a probability's threshold is not known yet, and is taken to be high.
        tolerance = rmse * self.spread if target.kind == "probability" else rmse
        first = self.first_resolution(tolerance)
        return ladder.starting_at(first) if first > 2 else ladder

    def check(self, budget: Budget, rmse: float, tolerance: float | None = None) -> None:
        """Raise a doubt unless the run that has ended could allow for them. The `tolerance` is the
        shift of the conditional means that moves the estimate by the RMSE."""
        if tolerance is None and budget.target.kind == "probability":
            law, chances = NormalDist(), budget.best.value  # this law stands in for theirs
            rarest = min(max(min(chances.min(), 1 - chances.max()), rmse), 0.5)
            tolerance = rmse * self.spread / law.pdf(law.inv_cdf(rarest))
        error = (tolerance or rmse) * _DOUBTED
        self._require(budget, error, budget.spent, self.outliers.samples_to_meet(error), "in all")
        if not _is_linear(budget.target):
            finest = max((level.resolution for level in budget.best.levels), default=math.nan)
            self._require(budget, error, finest, self._least_resolution(error), "in a scenario")

    def _require(self, budget: Budget, error: float, had: float, needed: int, where: str) -> None:
        if 2 * had < needed:  # what is needed is known only roughly
            budget.best = replace(budget.best, bias=budget.best.bias + np.inf)
            raise Doubt(
                Flag.BIAS,
                f"rare inner samples as large as {self.outliers.least_size(error):.2g} matter at "
                f"this RMSE. They call for some {needed:.0e} inner samples {where}, and the run "
                f"had {had:.0e}. Let the loss add the mean of such an event, and not draw it.",
            )


def _is_linear(target: Target) -> bool:
    return target.kind == "mean" and target.function is None


def find_inner_outliers(budget: Budget, wanted: bool = True) -> Rounds[InnerOutliers]:
    """None are found unless they are `wanted`, and the budget allows for the search."""
    values = np.zeros(1)
    if wanted and budget.target.model.has_inner_samples and (work := stress_work(budget, 1.0)):
        values = yield from budget.run_one(_StressInner("stress-inner", work))
    return InnerOutliers(Outliers(*values[1:].reshape(2, -1)), float(values[0]))
