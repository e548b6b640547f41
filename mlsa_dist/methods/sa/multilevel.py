"""Multilevel stochastic approximation (Frikha, 2016; Crépey, Frikha and Louzi, 2025).

`mlsa` adds to a chain on the coarsest level the differences of coupled pairs on finer ones. With
steps of order 1/n its cost is ε⁻²ln²ε if H is Lipschitz and for an ES, and ε^-2.5 for a VaR.

The VaR and ES of a nested model take the iteration counts of Crépey et al., and all else Frikha's,
unless a pilot chooses them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.counts import levels_to_reach, power
from mlsa_dist.methods.sa import allocation
from mlsa_dist.methods.sa.approximation import Approximation
from mlsa_dist.methods.sa.levels import (
    LevelPlan,
    cheap_resolution,
    is_nested_risk,
    own_ratio,
    telescoped,
)
from mlsa_dist.targets import Target

_WHOLE = 1 - 1e-9
"""1, but for rounding."""


class Multilevel(Approximation):
    """The settings of methods whose level l has the bias h₀/M^l."""

    coarsest: int | None = Field(None, ge=1)
    """1/h₀: inner samples or time steps at level 0. A pilot chooses it where it chooses the gain,
    or if the model is nested. Otherwise it is the least that the model can stand, mostly 1."""
    ratio: int = Field(2, ge=2)
    """M, by which each level multiplies the resolution. A `LevelModel` brings its own."""
    framework: allocation.Framework | None = None
    moments: float | None = None
    """p, the number of finite moments of the inner noise."""

    ratios: ClassVar[tuple[int, ...]] = (2,)
    """What a pilot may choose from, if neither `coarsest` nor `ratio` is given."""
    samples_fix_levels: ClassVar[bool] = True
    """Whether there are as many levels as `samples` has counts."""

    @model_validator(mode="after")
    def _check_moments(self) -> Self:
        if (self.assumption == "moments") != (self.moments is not None):
            raise ValueError("`moments` (p) goes with the framework `moments`, and with no other")
        if self.moments is not None and self.moments <= 2:
            raise ValueError(f"the theory needs `moments` p > 2, not {self.moments:g}")
        return self

    @property
    def assumption(self) -> allocation.Framework:
        return self.framework or ("lipschitz" if self.moments is None else "moments")

    def check_target(self, target: Target) -> None:
        super().check_target(target)
        self.require_levels(target)

    def _needs_pilot_for_levels(self, target: Target) -> bool:
        return target.model.has_inner_samples or self.lacks_gain

    def defaults(self, target: Target, accuracy: float) -> dict[str, Any]:
        ratio = own_ratio(self, target)
        if self.coarsest is not None:
            self.check_accuracy(self.coarsest, accuracy)
            return ratio
        if self.samples is not None and self.samples_fix_levels:
            # The levels begin as low as they can, if so many are to bring the bias down to ε.
            level_choices = list(
                self.updated(**{"ratio": self.ratio} | ratio).level_choices(target, accuracy)
            )
            reaching = [
                each for each in level_choices if each.level_count(accuracy) <= len(self.samples)
            ]
            return ratio | {"coarsest": (reaching or level_choices[-1:])[0].coarsest}
        if self._needs_pilot_for_levels(target):
            return ratio
        self.check_accuracy(1, accuracy)
        return ratio | {"coarsest": target.model.coarsest[0]}

    def missing(self, target: Target) -> list[str]:
        left_open = self.coarsest is None and self._needs_pilot_for_levels(target)
        return super().missing(target) + (["coarsest"] if left_open else [])

    def revision_for(self, target: Target) -> int:
        raised = self.coarsest is None and target.model.coarsest[0] > 1
        return 2 if raised else super().revision_for(target)

    @property
    def lets_pilot_count(self) -> bool:
        return super().lets_pilot_count and self.framework is None and self.moments is None

    def level_choices(self, target: Target, accuracy: float) -> Iterator[Self]:
        """Every `coarsest` up to the finest resolution, which is the same for all of them."""
        if self.coarsest is not None:
            yield self
            return
        given = "ratio" in self.model_fields_set
        least = target.model.coarsest[0]
        top = levels_to_reach(1 / (self.finest_bias(accuracy) * least), self.ratio)
        for level in range(top + 1):
            coarsest = least * self.ratio**level
            yield self.updated(coarsest=coarsest)
            for ratio in () if given or level == top else self.ratios[1:]:
                if (top - level) % levels_to_reach(ratio, self.ratio) == 0:
                    yield self.updated(coarsest=coarsest, ratio=ratio)

    def first_pair(self, target: Target, accuracy: float) -> tuple[int, int] | None:
        assert self.coarsest is not None
        if self.coarsest * self.finest_bias(accuracy) >= _WHOLE:
            return None
        return self.coarsest * self.ratio, self.coarsest

    def slope_resolution(self, planned: LevelPlan) -> int:
        assert self.coarsest is not None
        return min(super().slope_resolution(planned), cheap_resolution(self.coarsest, self.ratio))

    def finest_bias(self, accuracy: float) -> float:
        """The h at which the bias is of order ε."""
        return accuracy

    @property
    def bias_ratio(self) -> float:
        """What each level divides h by."""
        return self.ratio

    def check_accuracy(self, coarsest: int, accuracy: float) -> None:
        if self.samples is not None and self.samples_fix_levels:
            return
        if self.finest_bias(accuracy) * coarsest >= _WHOLE:
            raise InputError(
                f"`{self.name}` needs ε < h₀: the accuracy {self.finest_bias(accuracy):g} must be "
                f"below 1/coarsest = 1/{coarsest}. Lower `coarsest`, or use one level."
            )

    def level_count(self, accuracy: float) -> int:
        """The levels that it takes to bring the bias down to ε."""
        assert self.coarsest is not None
        if (share := self.finest_bias(accuracy) * self.coarsest) >= _WHOLE:
            return 1
        return 1 + max(levels_to_reach(1 / share, self.bias_ratio), 1)

    def resolutions(self, accuracy: float) -> list[int]:
        assert self.coarsest is not None
        given = self.samples if self.samples_fix_levels else None
        count = len(given) if given else self.level_count(accuracy)
        return [self.coarsest * self.ratio**level for level in range(count)]


class MLSA(Multilevel):
    """Multilevel stochastic approximation: coupled pairs of chains correct a coarse one."""

    name: ClassVar[str] = "mlsa"
    ratios: ClassVar[tuple[int, ...]] = (2, 4, 8, 16)

    weak_order: float = Field(1.0, gt=0, le=16)
    """α, where the bias at n inner samples or time steps is of order n^−α."""

    def finest_bias(self, accuracy: float) -> float:
        return max(power(accuracy, 1 / self.weak_order), 1e-300)

    def _disagreement(self, h: float) -> float:
        framework = "lipschitz" if self.averaged else self.assumption
        return allocation.disagreement(framework, h, self.moments)

    def _follows_frikha(self, target: Target) -> bool:
        """A framework says that H is an indicator, which Frikha's counts do not allow for."""
        return not (is_nested_risk(target) or self.framework or self.moments)

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        resolutions = self.resolutions(accuracy)
        target.model.check_legs(LevelPlan(resolutions[-1], None, 1).legs)
        if len(resolutions) == 1:
            return telescoped(resolutions, [self.single_level_iterations(accuracy)])
        if self._follows_frikha(target):
            steps = allocation.final_steps(resolutions, self.weak_order, target.model.span)
            return telescoped(resolutions, [self.iterations_until(step) for step in steps])
        biases = [1 / resolution for resolution in resolutions]
        if target.kind == "es":
            scale = self.scale * biases[-1] ** (2 - 2 * self.weak_order)
            return telescoped(resolutions, allocation.es_iterations(biases, scale))
        variances, bias = [self._disagreement(h) for h in biases], biases[-1] ** self.weak_order
        counts = allocation.var_iterations(biases, variances, bias, self.rate, self.scale)
        return telescoped(resolutions, counts)

    def cost_exponent(self, target: Target) -> float:
        if self._follows_frikha(target):
            return 2 / self.rate
        if target.kind == "es":
            return 2.0
        p = None if self.averaged else self.moments
        order = 0.5 if p is None else p / (2 * (1 + p))
        return 2 / self.rate + max(1 - order / self.rate, 0) / self.weak_order


METHODS = [MLSA]
