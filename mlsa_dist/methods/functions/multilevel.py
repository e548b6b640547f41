"""`mlfa` and `mimc`: multilevel function approximation.

The estimate is a sum of independent sample means of differences in the grid (Heinrich, 2001) and
in the resolution (De Angelis, Giles and Reisinger, 2024). It needs a finite variance, and a mean
that is continuous in the parameters. The cost is of order ε⁻² while the variances of the differences
fall faster than their costs grow. See docs/functions.md.
"""

from __future__ import annotations

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.functions.pilots import Budget, choose_coarsest
from mlsa_dist.methods.functions.sampling import Coupling
from mlsa_dist.methods.functions.steering import Steering, too_large
from mlsa_dist.methods.functions.terms import Hierarchy, Term
from mlsa_dist.models import EXACT, LevelModel
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.patches import Levels, Patch, evaluate
from mlsa_dist.surface import hats, to_unit
from mlsa_dist.targets import Function, Target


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
    """M, the factor between resolutions: by default 2, or a `LevelModel`'s own."""

    def _levels(self, target: Function) -> tuple[int, int]:
        """The least coarsest resolution and the ratio, which the model is able to couple."""
        model = target.model
        ratio = self.ratio or (model.ratio if isinstance(model, LevelModel) else 2)
        coarsest = self.coarsest or 1
        for fine in coarsest * ratio, coarsest * ratio**2:
            model.check_legs(Coupling(fine, fine // ratio).legs(model))
        return coarsest, ratio

    def _coarsest(self, target: Function, ratio: int, budget: Budget) -> Rounds[int]:
        return self.coarsest or (yield from choose_coarsest(target, ratio, budget))


class Multilevel(FunctionMethod):
    grid: Literal["sparse", "tensor"] = "sparse"
    """A sparse grid gives each parameter a level of its own. A tensor grid refines all alike."""

    def _levels(self, target: Function) -> tuple[int, int]:
        raise NotImplementedError

    def _coarsest(self, target: Function, ratio: int, budget: Budget) -> Rounds[int]:
        raise NotImplementedError

    def plan(self, target: Target, accuracy: float) -> Plan:
        function, tensor = self._function(target), self.grid == "tensor"
        least = Hierarchy(function, tensor, *self._levels(function))
        if reason := too_large(least, least.first_indices(), self.max_nodes):
            raise InputError(reason)
        self._check_cost(2 * least.work(least.origin))

        def rounds() -> Rounds[Outcome]:
            budget = self._budget(least)
            coarsest = yield from self._coarsest(function, least.ratio, budget)
            hierarchy = Hierarchy(function, tensor, coarsest, least.ratio)
            steering = Steering(hierarchy, accuracy, budget, self.max_nodes)
            yield from steering.rounds()
            return _outcome(steering, self.grid)

        return Plan(rounds)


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


def _outcome(steering: Steering, grid: str) -> Outcome:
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
    scheme = f"{len(terms)} indices on a {grid} grid of {nodes:,} nodes"
    if coarsest := steering.hierarchy.coarsest:
        scheme += f", at resolutions from {coarsest:,} to {terms[-1].coupling.fine:,}"
    message = f"{steering.reason} {scheme}.".strip()
    levels = list(map(_level, terms))
    return surface_outcome(target, list(patches.values()), levels, extras, steering.flags, message)
