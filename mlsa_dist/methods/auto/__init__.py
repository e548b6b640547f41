"""`auto`: any target to a given RMSE, with every setting taken from pilots.

A pilot finds the target's location and scale. The tail of a nested model is then sampled
adaptively, and anything else by the cheapest design of any named Monte Carlo method. A quantile or
a root solves the sampled equation outright, which is where averaged stochastic approximation with a
Newton gain tends, and leaves no start to forget. See docs/solve.md.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from mlsa_dist.methods.auto.designs import menu
from mlsa_dist.methods.auto.nested import solve_nested_tail
from mlsa_dist.methods.auto.rare import open_weighted
from mlsa_dist.methods.auto.roots import RootOfMean
from mlsa_dist.methods.auto.tables import solve_table, suits_rows
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.core.atoms import Ties
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.loop import concluded, refine
from mlsa_dist.methods.core.points import (
    KindOrAuto,
    NetLadder,
    check_kind,
    open_sampling,
    with_nets,
)
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.functions import MIMC, MLFA
from mlsa_dist.methods.montecarlo.estimator import DesignEstimator
from mlsa_dist.methods.montecarlo.variances import OutOfReach
from mlsa_dist.methods.pilots.inner_outliers import InnerOutliers, find_inner_outliers
from mlsa_dist.methods.pilots.root import locate
from mlsa_dist.outcome import Flag, Outcome
from mlsa_dist.targets import Function, Probability, Root, TailRisk, Target


def _by_designs(
    budget: Budget, target: Target, rmse: float, kind: KindOrAuto, inner: InnerOutliers
) -> Rounds[None]:
    ladder = Ladder.of(target) if target.model.has_levels else Ladder.exact(target.model)
    quantity: Quantity
    weighting = None
    if isinstance(target, Root):
        quantity = RootOfMean(target, (yield from locate(budget, target, target.start)))
    else:
        quantity, weighting, ladder = yield from open_weighted(budget, ladder, rmse)
    ladder = inner.allow_for(budget, quantity, ladder, rmse)
    sampling = replace((yield from open_sampling(budget, kind)), proposal=weighting)
    # The levels of a tail gain more from extrapolation, which inner Sobol' points rule out.
    if sampling.randomisations and not isinstance(target, TailRisk | Probability):
        ladder = with_nets(ladder)
        sampling = replace(sampling, inner_points=isinstance(ladder, NetLadder))
    try:
        yield from refine(DesignEstimator(budget, quantity, rmse, ladder, menu, sampling))
    except OutOfReach:
        raise budget.exhausted() from None
    inner.check(budget, rmse)


def _is_nested_tail(target: Target) -> bool:
    if not target.model.has_inner_samples:
        return False
    if isinstance(target, Probability):
        return len(target.components) == 1
    return isinstance(target, TailRisk)


def _estimate(budget: Budget, target: Target, rmse: float, kind: KindOrAuto) -> Rounds[None]:
    inner = yield from find_inner_outliers(budget, not isinstance(target, Root))
    if suits_rows(budget, target):
        yield from solve_table(budget, target, rmse)
        return inner.check(budget, rmse)
    if _is_nested_tail(target):
        assert isinstance(target, TailRisk | Probability)
        sampling = yield from open_sampling(budget, kind)
        try:
            return (yield from solve_nested_tail(budget, target, rmse, sampling, inner))
        except Doubt as doubt:
            # Adaptive sampling needs a density at the threshold, and plain levels do not. But
            # behind inner noise an atom is split in two, which only an ES can bear.
            if not isinstance(doubt, Ties) and (doubt.flag, target.kind) != (Flag.ATOM, "es"):
                raise
    yield from _by_designs(budget, target, rmse, kind, inner)


def _reported(best: Estimate, doubt: Doubt | None) -> Estimate:
    """With each level's weight in its figures, so that the levels add up to the estimate."""
    weights = best.extras.get("level_weight")
    levels = (
        [
            level._replace(estimate=weight * level.estimate, variance=weight**2 * level.variance)
            for level, weight in zip(best.levels, np.ravel(weights.values), strict=True)
        ]
        if weights
        else best.levels
    )
    # Only a lack of budget leaves the error bar standing.
    bias = abs(best.bias) + (np.inf if doubt and doubt.flag != Flag.BUDGET else 0.0)
    extras = {name: each for name, each in best.extras.items() if name == "table_stderr"}
    return replace(best, bias=bias, levels=levels, extras=extras)


def _for_function(target: Function, max_cost: float | None, kind: KindOrAuto) -> MIMC | MLFA:
    return (MIMC if target.model.has_levels else MLFA)(max_cost=max_cost, sampling=kind)


def search(
    budget: Budget, target: Target, rmse: float, sampling: KindOrAuto = "auto"
) -> Rounds[Outcome]:
    """One run on any target.

    While it lasts, `budget.best` shows how far it has come. Afterwards `budget.doubt` says why it
    has not converged, if it has not, and `budget.best.scheme` what was chosen.
    """
    if isinstance(target, Function):
        method = _for_function(target, budget.limit, sampling)
        method.check(target)
        return (yield from method.search(budget, target, rmse))
    yield from concluded(budget, _estimate(budget, target, rmse, sampling))
    budget.best = _reported(budget.best, budget.doubt)
    return budget.best.outcome(budget.doubt)


class Auto(Method):
    """Self-tuning: reaches the accuracy as an RMSE on any target, with nothing to set."""

    name: ClassVar[str] = "auto"
    revision: ClassVar[int] = 2

    max_cost: float | None = Field(None, gt=0)
    """Stop with the best estimate so far once this much work is done."""
    sampling: KindOrAuto = "auto"
    """By default it takes Sobol' points wherever they can be used and are seen to gain."""

    def plan(self, target: Target, accuracy: float) -> Plan:
        check_kind(self.sampling, target.model)
        if isinstance(target, Function):
            return _for_function(target, self.max_cost, self.sampling).plan(target, accuracy)

        def rounds() -> Rounds[Outcome]:
            return search(Budget(target, self.max_cost), target, accuracy, self.sampling)

        # With Sobol' points the rate depends on how smooth the model is.
        is_random = self.sampling == "random" or target.model.sobol_obstacle
        return Plan(rounds, None, 2.0 if is_random else np.nan)


METHODS = [Auto]
