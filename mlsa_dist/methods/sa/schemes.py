"""Stochastic approximation at one level, or at two (Frikha, 2016).

`sa` runs one chain, `exact-sa` runs it on samples with no bias, and `romberg-sa` corrects a coarse
chain by one coupled pair. The accuracy ε fixes a rate and promises no RMSE. With steps of order 1/n
the cost is ε⁻² for `exact-sa`, ε⁻³ for `sa` and ε^-2.5 for `romberg-sa`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field

from mlsa_dist.errors import InputError
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.sa import allocation
from mlsa_dist.methods.sa.approximation import Approximation
from mlsa_dist.methods.sa.levels import (
    LevelPlan,
    is_nested_risk,
    telescoped,
)
from mlsa_dist.models import EXACT
from mlsa_dist.targets import Target


class ExactSA(Approximation):
    """Stochastic approximation on exact samples, where the model has them."""

    name: ClassVar[str] = "exact-sa"

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        if is_nested_risk(target) or not target.model.has_levels:
            return [LevelPlan(EXACT, None, self.single_level_iterations(accuracy))]
        return [LevelPlan(EXACT, None, self.iterations_until(power(accuracy, 2)))]

    def cost_exponent(self, target: Target) -> float:
        return 2 / self.rate


class SA(Approximation):
    """Stochastic approximation at the one level whose bias is ε."""

    name: ClassVar[str] = "sa"

    weak_order: float = Field(1.0, gt=0, le=16)
    """α, where the bias at n inner samples or time steps is of order n^−α."""

    def _resolution(self, target: Target, accuracy: float) -> int:
        """The least n that the model offers with n^−α ≤ ε."""
        count = round_up(power(accuracy, -1 / self.weak_order))
        ratio = target.model.fixed_ratio
        return int(ratio ** levels_to_reach(count, ratio)) if ratio else count

    def _least(self, target: Target) -> int:
        """With steps of the user's own, the levels are the paper's, and coarse ones are flagged."""
        return target.model.coarsest[0] if self._gain_from_pilot else 1

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        if not target.model.has_levels:
            return [LevelPlan(1, None, self.single_level_iterations(accuracy))]
        n = self._resolution(target, accuracy)
        if is_nested_risk(target):
            return [LevelPlan(n, None, self.single_level_iterations(accuracy))]
        count = self.iterations_until(n ** (-2 * self.weak_order))
        return [LevelPlan(max(n, self._least(target)), None, count)]

    def cost_exponent(self, target: Target) -> float:
        return target.model.has_levels / self.weak_order + 2 / self.rate


class RombergSA(SA):
    """Statistical Romberg stochastic approximation: one coupled pair corrects a coarse chain."""

    name: ClassVar[str] = "romberg-sa"

    @property
    def split(self) -> float:
        """b, where the coarse level has n^b steps."""
        return self.rate / (1 + self.rate)

    def check_target(self, target: Target) -> None:
        super().check_target(target)
        self.require_levels(target)
        if target.model.fixed_ratio:
            raise InputError(
                f"`{self.name}` couples distant levels, and a {type(target.model).__name__} "
                "couples each with the one below alone. Use `mlsa`."
            )

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        if (n := self._resolution(target, accuracy)) < 2:
            raise InputError(f"`{self.name}` needs an accuracy below 1, not {accuracy:g}.")
        target.model.check_legs(LevelPlan(n, None, 1).legs)
        coarse, fine = allocation.romberg_grids(n, self.split)
        if coarse < (least := self._least(target)):
            coarse, fine = least, least * max(math.ceil(n / least), 2)
        step = fine ** (-2 * self.weak_order)
        counts = [self.iterations_until(s) for s in (step, step * coarse / target.model.span)]
        return telescoped([coarse, fine], counts)

    def cost_exponent(self, target: Target) -> float:
        return self.split / self.weak_order + 2 / self.rate


METHODS = [ExactSA, SA, RombergSA]
