"""`mlfa` and `mimc`: multilevel function approximation.

The estimate is a sum of independent sample means of differences in the grid (Heinrich, 2001) and
in the resolution (De Angelis, Giles and Reisinger, 2024). It needs a finite variance, and a mean
that is continuous in the parameters. The cost is of order ε⁻² while the variances of the
differences fall faster than their costs grow. See docs/functions.md.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.functions.pilots import Budget, choose_coarsest
from mlsa_dist.methods.functions.sampling import Coupling
from mlsa_dist.methods.functions.steering import FIRST_SAMPLES, STAGE, Steering, too_large
from mlsa_dist.methods.functions.terms import Hierarchy, Term
from mlsa_dist.models import EXACT, LevelModel
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.patches import Levels, Patch, evaluate
from mlsa_dist.surface import hats, to_unit
from mlsa_dist.targets import Function, Target

_MOST_RACED = 4
"""With more parameters than this, a tensor grid is not tried."""
_RACE_SHARE = 0.05
"""Of `max_cost`."""


class FunctionMethod(Method):
    """What the methods for `Function` targets share."""

    max_cost: float | None = Field(None, gt=0)
    """Stop at this cost, with the best surface so far and a flag."""
    max_nodes: int = Field(500_000, ge=1, le=2**24)
    """The most nodes in all the grids of one replica, which bounds its memory."""

    def _function(self, target: Target) -> Function:
        if not isinstance(target, Function):
            raise InputError(f"`{self.name}` needs the target 'function', not {target.kind!r}.")
        return target

    @abstractmethod
    def _levels(self, target: Function) -> tuple[int, int]:
        """The least coarsest resolution and the ratio, which the model is able to couple."""

    @abstractmethod
    def _coarsest(self, target: Function, ratio: int, budget: Budget) -> Rounds[int]: ...

    def _budget(self, hierarchy: Hierarchy) -> Budget:
        return Budget(self.max_cost, hierarchy.work(hierarchy.origin))

    def _check_cost(self, least: float) -> None:
        if self.max_cost is not None and self.max_cost < least:
            raise InputError(f"`max_cost` must be at least {least:g}, to give any surface at all.")


class Discretised(FunctionMethod):
    """The settings of the levels of resolution."""

    coarsest: int | None = Field(None, ge=1)
    """Time steps or inner samples at level 0. By default a pilot chooses them."""
    ratio: int | None = Field(None, ge=2, le=64)
    """M, the factor between resolutions: by default 4, or a `LevelModel`'s own."""

    def _levels(self, target: Function) -> tuple[int, int]:
        model = target.model
        ratio = self.ratio or (model.ratio if isinstance(model, LevelModel) else 4)
        coarsest = self.coarsest or 1
        for fine in coarsest * ratio, coarsest * ratio**2:
            model.check_legs(Coupling(fine, fine // ratio).legs(model))
        return coarsest, ratio

    def _coarsest(self, target: Function, ratio: int, budget: Budget) -> Rounds[int]:
        return self.coarsest or (yield from choose_coarsest(target, ratio, budget))


class Multilevel(FunctionMethod):
    grid: Literal["auto", "sparse", "tensor"] = "auto"
    """A sparse grid gives each parameter a level of its own, and a tensor grid refines all alike.
    By default both begin, and the cheaper goes on."""

    def plan(self, target: Target, accuracy: float) -> Plan:
        function, tensor = self._function(target), self.grid == "tensor"
        least = Hierarchy(function, tensor, *self._levels(function))
        if reason := too_large(least, least.first_indices(), self.max_nodes):
            raise InputError(reason)
        self._check_cost(2 * least.work(least.origin))

        def rounds() -> Rounds[Outcome]:
            budget = self._budget(least)
            coarsest = yield from self._coarsest(function, least.ratio, budget)
            hierarchy = replace(least, coarsest=coarsest)
            first = Steering(hierarchy, accuracy, budget, self.max_nodes)
            other, second = replace(hierarchy, tensor=True), None
            if self.grid == "auto" and self._is_worth_trying(other, budget):
                rival = Steering(other, accuracy, budget, self.max_nodes)
                first, second = yield from _race(first, rival, budget)
            yield from first.rounds()
            if second and first.hierarchy.tensor and Flag.BIAS in first.flags:
                yield from second.rounds()
                first = min(first, second, key=_shortfall)
            return _outcome(first)

        return Plan(rounds)

    def _is_worth_trying(self, tensor: Hierarchy, budget: Budget) -> bool:
        first = tensor.first_indices()
        return (
            1 < len(tensor.target.over) <= _MOST_RACED
            and not too_large(tensor, first, self.max_nodes)
            and FIRST_SAMPLES * sum(map(tensor.work, first)) < _RACE_SHARE * budget.left
        )


def _race(sparse: Steering, tensor: Steering, budget: Budget) -> Rounds[list[Steering]]:
    """Take both grids through the early stages, and return them with the cheaper first.

    Sparse grids win on smooth payoffs. A jump gives their many mixed differences a large variance.
    """
    end, pause = (1 - _RACE_SHARE) * budget.left, math.inf
    while True:
        for steering in sparse, tensor:
            yield from steering.rounds(pause)
        if sparse.flags or tensor.flags:
            return sorted((sparse, tensor), key=_shortfall)
        ahead, behind = sorted((sparse, tensor), key=lambda steering: steering.outlook)
        pause = min(pause, ahead.error) / STAGE
        if behind.outlook > 3 * ahead.outlook or pause < 3 * ahead.accuracy or budget.left < end:
            return [ahead, behind]


def _shortfall(steering: Steering) -> tuple[bool, float]:
    return bool(steering.flags), steering.error


class MLFA(Multilevel):
    """A function of parameters, by multilevel interpolation of exact samples."""

    name: ClassVar[str] = "mlfa"

    def _levels(self, target: Function) -> tuple[int, int]:
        if not target.model.has_exact:
            raise InputError("`mlfa` needs a model with an `exact` function. Use `mimc`.")
        return EXACT, 2

    def _coarsest(self, target: Function, ratio: int, budget: Budget) -> Rounds[int]:
        yield from ()
        return EXACT


class MIMC(Discretised, Multilevel):
    """A function of parameters, by multi-index Monte Carlo over grids and resolutions."""

    name: ClassVar[str] = "mimc"


def surface_outcome(
    target: Function,
    patches: list[Patch],
    levels: list[Level],
    extras: dict[str, Extra],
    flags: Flag,
    message: str,
) -> Outcome:
    points = to_unit(target.over, target.nodes)
    estimate, stderr = evaluate(patches, points), evaluate(patches, points, errors=True)
    return Outcome(estimate, stderr, levels, flags, message, extras | hats(target.over, patches))


def _level(term: Term) -> Level:
    deviation: Floats = term.basis @ np.sqrt(term.moments.variance)
    resolution = term.coupling.fine or math.nan
    return Level(term.shape, deviation**2, term.samples, term.cost, term.seconds, resolution)


def _outcome(steering: Steering) -> Outcome:
    target = steering.hierarchy.target
    terms = sorted(steering.terms.values(), key=lambda term: (term.index[-1], sum(term.index)))
    patches: dict[Levels, Patch] = {}
    for patch in (term.patch() for term in terms):
        if (other := patches.get(patch.levels)) is not None:  # the same grid at another resolution
            stderr = np.hypot(patch.stderr, other.stderr)
            patch = patch._replace(values=patch.values + other.values, stderr=stderr)
        patches[patch.levels] = patch
    grids = np.array([term.difference.levels for term in terms], float)
    extras = {
        "bias": Extra(("component",), steering.frontier.pointwise(steering.bias)),
        "level_grid": Extra(("level", "parameter"), grids),
    }
    nodes = sum(len(patch.nodes) for patch in patches.values())
    scheme = f"{len(terms)} indices on a {steering.hierarchy.name} grid of {nodes:,} nodes"
    if coarsest := steering.hierarchy.coarsest:
        scheme += f", at resolutions from {coarsest:,} to {terms[-1].coupling.fine:,}"
    message = f"{steering.reason} Scheme: {scheme}.".strip()
    levels = list(map(_level, terms))
    return surface_outcome(target, list(patches.values()), levels, extras, steering.flags, message)
