"""`mlfa` and `mimc`: multilevel function approximation.

The estimate is a sum of independent sample means of differences in the grid (Heinrich, 2001) and
in the resolution (De Angelis, Giles and Reisinger, 2024). It needs a finite variance, and a mean
that is continuous in the parameters. The cost is of order ε⁻² while the variances of the
differences fall faster than their costs grow. See docs/functions.md.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.evenness import RANDOMISATIONS
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.points import KindOrAuto, check_kind, open_sampling
from mlsa_dist.methods.core.sampling import Sampling
from mlsa_dist.methods.functions.estimator import FIRST_SAMPLES, IndexSetEstimator, too_large
from mlsa_dist.methods.functions.indices import Hierarchy, IndexTally
from mlsa_dist.methods.functions.pilot import Resolutions, choose_resolutions
from mlsa_dist.methods.functions.sampling import Coupling
from mlsa_dist.models import EXACT
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.patches import Levels, Patch, evaluate
from mlsa_dist.surface import hats, to_unit
from mlsa_dist.targets import Function, Target

_MOST_RACED = 4
"""With more parameters than this, a tensor grid is not tried."""
_RACE_SHARE = 0.05
"""Of `max_cost`."""
_LAP = 4.0
"""From one comparison of the two grids to the next, the error falls by this factor."""
_VARIANCE_ORDERS = {"smooth": 4, "lipschitz": 3, "digital": 1}
"""s, where the variance of an interpolation difference is of order Δθ^s."""


class FunctionMethod(Method):
    """What the methods for `Function` targets share."""

    revision: ClassVar[int] = 2

    max_cost: float | None = Field(None, gt=0)
    """Stop at this cost, with the best surface so far and a flag."""
    max_nodes: int = Field(500_000, ge=1, le=2**24)
    """The most nodes in all the grids of one replica, which bounds its memory."""
    sampling: KindOrAuto = "random"
    """With "sobol", it takes scrambled Sobol' points, and the error from their randomisations.
    With "auto", each index keeps them only if they are seen to gain."""

    def _function(self, target: Target) -> Function:
        if not isinstance(target, Function):
            raise InputError(f"`{self.name}` needs the target 'function', not {target.kind!r}.")
        return target

    @abstractmethod
    def _least_resolutions(self, target: Function) -> Resolutions:
        """Before any pilot. Raises `InputError` unless the model is able to couple them."""

    @abstractmethod
    def _resolutions(
        self, budget: Budget, target: Function, rmse: float
    ) -> Rounds[Resolutions]: ...

    @abstractmethod
    def check(self, target: Function) -> None:
        """Raises `InputError` if the settings cannot give any surface."""

    @abstractmethod
    def search(self, budget: Budget, target: Function, rmse: float) -> Rounds[Outcome]:
        """One run. It leaves its estimate in `budget.best`, and any doubt in `budget.doubt`."""

    def plan(self, target: Target, accuracy: float) -> Plan:
        function = self._function(target)
        check_kind(self.sampling, target.model)
        self.check(function)

        def rounds() -> Rounds[Outcome]:
            return self.search(Budget(target, self.max_cost), function, accuracy)

        # With Sobol' points the rate depends on how smooth the model is.
        is_random = self.sampling == "random" or target.model.sobol_obstacle
        return Plan(rounds, None, self.cost_exponent(function) if is_random else math.nan)

    @abstractmethod
    def cost_exponent(self, target: Function) -> float:
        """The theory's, with independent samples."""

    def _sampling(self, budget: Budget, resolutions: Resolutions) -> Rounds[Sampling]:
        """Inner samples are Sobol' points too where they come in powers of 2."""
        sizes = resolutions.coarsest, resolutions.ratio
        nets = budget.target.model.has_inner_samples and all(n and not n & (n - 1) for n in sizes)
        return open_sampling(budget, self.sampling, nets)

    def _check_cost(self, target: Function, least: float) -> None:
        if self.max_cost is not None and self.max_cost < least and not target.model.cost_is_time:
            raise InputError(f"`max_cost` must be at least {least:g}, to give any surface at all.")


class Discretised(FunctionMethod):
    """The settings of the levels of resolution."""

    coarsest: int | None = Field(None, ge=1)
    """Time steps or inner samples at level 0. By default a pilot chooses them."""
    ratio: int | None = Field(None, ge=2, le=64)
    """M, the factor between resolutions: by default 4, or a `LevelModel`'s own."""

    def _ladder(self, target: Function) -> Ladder:
        if not target.model.has_levels:
            raise InputError(f"A {type(target.model).__name__} has no levels. Use `mlfa`.")
        ratio = self.ratio or target.model.fixed_ratio or 4
        coarsest = self.coarsest or target.model.coarsest[0]
        for fine in coarsest * ratio, coarsest * ratio**2:
            target.model.check_legs(Coupling(fine, fine // ratio).legs(target.model))
        return Ladder.of(target, coarsest, ratio=ratio)

    def _least_resolutions(self, target: Function) -> Resolutions:
        ladder = self._ladder(target)
        return Resolutions(ladder.coarsest, ladder.ratio)

    def _resolutions(self, budget: Budget, target: Function, rmse: float) -> Rounds[Resolutions]:
        return choose_resolutions(budget, self._ladder(target), rmse, bool(self.coarsest))


class Multilevel(FunctionMethod):
    grid: Literal["auto", "sparse", "tensor"] = "auto"
    """A sparse grid gives each parameter a level of its own, and a tensor grid refines all alike.
    By default both begin, and the cheaper goes on."""
    regularity: Literal["smooth", "lipschitz", "digital"] = "lipschitz"
    """That of the payoff. It picks the theory's slope for tables and figures, and nothing else."""

    def cost_exponent(self, target: Function) -> float:
        """That of De Angelis, Giles and Reisinger for a tensor grid.

        The costliest indices refine the grid alone, or the resolution with it so that the error of
        a path stays as large as a cell. On a smooth payoff a sparse grid is like one parameter.
        """
        is_smooth = self.regularity == "smooth"
        axes = 1 if is_smooth and self.grid != "tensor" else len(target.over)
        excess = axes - _VARIANCE_ORDERS[self.regularity]
        exponent = 2 + max(excess / 2, 0.0)
        if self._least_resolutions(target).coarsest == EXACT or not target.model.has_levels:
            return exponent
        if math.isnan(steps := 2 / target.model.strong_order):  # resolution = cells^steps
            return math.nan
        return exponent if is_smooth else max(exponent, 2 + (excess + steps) / (2 + steps))

    def check(self, target: Function) -> None:
        least = Hierarchy(target, self.grid == "tensor", self._least_resolutions(target))
        if reason := too_large(least, least.first_indices(), self.max_nodes):
            raise InputError(reason)
        samples = RANDOMISATIONS if self.sampling == "sobol" else 2
        self._check_cost(target, samples * least.work(least.origin))

    def search(self, budget: Budget, target: Function, rmse: float) -> Rounds[Outcome]:
        resolutions = yield from self._resolutions(budget, target, rmse)
        sampling = yield from self._sampling(budget, resolutions)
        hierarchy = Hierarchy(target, self.grid == "tensor", resolutions)
        first = IndexSetEstimator(budget, hierarchy, rmse, self.max_nodes, sampling=sampling)
        other, second = replace(hierarchy, tensor=True), None
        if self.grid == "auto" and self._is_worth_trying(other, budget):
            rival = IndexSetEstimator(budget, other, rmse, self.max_nodes, sampling=sampling)
            first, second = yield from _race(first, rival, budget)
        yield from first.rounds()
        if second and first.hierarchy.tensor and first.doubt and Flag.BIAS in first.doubt.flag:
            yield from second.rounds()
            first = min(first, second, key=_shortfall)
        return _outcome(budget, first)

    def _is_worth_trying(self, tensor: Hierarchy, budget: Budget) -> bool:
        first = tensor.first_indices()
        return (
            1 < len(tensor.target.over) <= _MOST_RACED
            and not too_large(tensor, first, self.max_nodes)
            and FIRST_SAMPLES * sum(map(tensor.work, first)) < _RACE_SHARE * budget.left
        )


def _race(
    sparse: IndexSetEstimator, tensor: IndexSetEstimator, budget: Budget
) -> Rounds[list[IndexSetEstimator]]:
    """Take both grids through the early stages, and return them with the cheaper first.

    Sparse grids win on smooth payoffs. A jump gives their many mixed differences a large variance.
    """
    end, pause = (1 - _RACE_SHARE) * budget.left, math.inf
    while True:
        for run in sparse, tensor:
            yield from run.rounds(pause)
        if sparse.doubt or tensor.doubt:
            return sorted((sparse, tensor), key=_shortfall)
        ahead, behind = sorted((sparse, tensor), key=lambda run: run.outlook)
        pause = min(pause, ahead.error) / _LAP
        if behind.outlook > 3 * ahead.outlook or pause < 3 * ahead.rmse or budget.left < end:
            return [ahead, behind]


def _shortfall(run: IndexSetEstimator) -> tuple[bool, float]:
    return bool(run.doubt), run.error


class MLFA(Multilevel):
    """A function of parameters, by multilevel interpolation of exact samples."""

    name: ClassVar[str] = "mlfa"

    def _least_resolutions(self, target: Function) -> Resolutions:
        if target.model.has_levels and not target.model.has_exact:
            raise InputError("`mlfa` needs a model with an `exact` function. Use `mimc`.")
        return Resolutions(Ladder.exact(target.model).coarsest, 2)

    def _resolutions(self, budget: Budget, target: Function, rmse: float) -> Rounds[Resolutions]:
        yield from ()
        return self._least_resolutions(target)


class MIMC(Discretised, Multilevel):
    """A function of parameters, by multi-index Monte Carlo over grids and resolutions."""

    name: ClassVar[str] = "mimc"


def surface_outcome(
    budget: Budget,
    patches: list[Patch],
    found: Callable[..., Estimate],
    doubt: Doubt | None,
    **extras: Extra,
) -> Outcome:
    """`found` makes the estimate from the values and errors that these patches give."""
    target = budget.target
    assert isinstance(target, Function)
    points, extras = to_unit(target.over, target.nodes), extras | hats(target.over, patches)
    value, stderr = evaluate(patches, points), evaluate(patches, points, errors=True)
    budget.best, budget.doubt = found(value, stderr, extras=extras), doubt
    return budget.best.outcome(doubt)


def points_used(terms: Sequence[IndexTally]) -> str:
    """The end of a scheme's description."""
    even = sum(bool(term.sampling.randomisations) for term in terms)
    where = f" on {even} of the indices" * (even < len(terms))
    return f", with Sobol' points{where}" if even else ""


def _level(term: IndexTally) -> Level:
    deviation: Floats = term.basis @ np.sqrt(term.node_variances)
    resolution = term.coupling.fine or math.nan
    return Level(term.shape, deviation**2, term.count, term.cost, term.seconds, resolution)


def _outcome(budget: Budget, run: IndexSetEstimator) -> Outcome:
    terms = sorted(run.terms.values(), key=lambda term: (term.index[-1], sum(term.index)))
    patches: dict[Levels, Patch] = {}
    for patch in (term.patch() for term in terms):
        if (other := patches.get(patch.levels)) is not None:  # the same grid at another resolution
            stderr = np.hypot(patch.stderr, other.stderr)
            patch = patch._replace(values=patch.values + other.values, stderr=stderr)
        patches[patch.levels] = patch
    grids = np.array([term.difference.levels for term in terms], float)
    nodes = sum(len(patch.nodes) for patch in patches.values())
    scheme = f"{len(terms)} indices on a {run.hierarchy.name} grid of {nodes:,} nodes"
    if run.hierarchy.has_levels:
        scheme += f", at resolutions from {terms[0].coupling.fine:,} to {terms[-1].coupling.fine:,}"
    scheme += points_used(terms)
    bias, grid = run.frontier.pointwise(run.bias), Extra(("level", "parameter"), grids)
    found = partial(Estimate, bias=bias, levels=list(map(_level, terms)), scheme=scheme)
    return surface_outcome(budget, list(patches.values()), found, run.doubt, level_grid=grid)
