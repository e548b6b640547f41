"""Stochastic approximation at one bias level, or on several.

`mlsa` adds to a chain on the coarsest level the differences of coupled pairs on finer ones, and
`romberg-sa` adds a single such difference (Frikha, 2016; Crépey, Frikha and Louzi, 2025). `sa` is
the case of one level, and `exact-sa` that of one level with no bias. The accuracy ε fixes a rate
and promises no RMSE. With steps of order 1/n the cost is ε⁻² for `exact-sa`, ε⁻³ for `sa` and
ε^-2.5 for `romberg-sa`. For `mlsa` it is ε⁻²ln²ε if H is Lipschitz and for an ES, and ε^-2.5 for a
VaR.

The VaR and ES of a nested model take the iteration counts of Crépey et al., and all else Frikha's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.sa import allocation
from mlsa_dist.methods.sa.approximation import Approximation, Rung, ladder
from mlsa_dist.models import EXACT
from mlsa_dist.targets import TailRisk, Target

_WHOLE = 1 - 1e-9
"""1, but for rounding."""
_PROBE_FACTOR = 4
"""This many times the coarsest resolution gives a slope within some per cent, at little cost."""


def is_nested_risk(target: Target) -> bool:
    return isinstance(target, TailRisk) and target.model.has_inner_samples


def own_ratio(method: Method, target: Target) -> dict[str, Any]:
    """The `ratio` of a model that fixes it, unless the method was given one."""
    if target.model.fixed_ratio and "ratio" not in method.model_fields_set:
        return {"ratio": target.model.fixed_ratio}
    return {}


def cheap_resolution(coarsest: int, ratio: int) -> int:
    """The resolution at which to measure a slope."""
    return int(coarsest * ratio ** levels_to_reach(_PROBE_FACTOR, ratio))


class ExactSA(Approximation):
    """Stochastic approximation on exact samples, where the model has them."""

    name: ClassVar[str] = "exact-sa"

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        if is_nested_risk(target) or not target.model.has_levels:
            return [Rung(EXACT, None, self.single_level_iterations(accuracy))]
        return [Rung(EXACT, None, self.iterations_until(power(accuracy, 2)))]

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

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        if not target.model.has_levels:
            return [Rung(1, None, self.single_level_iterations(accuracy))]
        n = self._resolution(target, accuracy)
        if is_nested_risk(target):
            return [Rung(n, None, self.single_level_iterations(accuracy))]
        count = self.iterations_until(n ** (-2 * self.weak_order))
        return [Rung(max(n, self._least(target)), None, count)]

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

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        if (n := self._resolution(target, accuracy)) < 2:
            raise InputError(f"`{self.name}` needs an accuracy below 1, not {accuracy:g}.")
        target.model.check_legs(Rung(n, None, 1).legs)
        coarse, fine = allocation.romberg_grids(n, self.split)
        if coarse < (least := self._least(target)):
            coarse, fine = least, least * max(math.ceil(n / least), 2)
        step = fine ** (-2 * self.weak_order)
        counts = [self.iterations_until(s) for s in (step, step * coarse / target.model.span)]
        return ladder([coarse, fine], counts)

    def cost_exponent(self, target: Target) -> float:
        return self.split / self.weak_order + 2 / self.rate


class Multilevel(Approximation):
    """The settings of methods whose level l has the bias h₀/M^l."""

    coarsest: int | None = Field(None, ge=1)
    """1/h₀: inner samples or time steps at level 0. A pilot chooses it where it chooses the gain,
    or if the model is nested. Otherwise it is the least that the model can stand, mostly 1."""
    ratio: int = Field(2, ge=2)
    """M. A `LevelModel` brings its own."""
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
            ladders = list(self.updated(**{"ratio": self.ratio} | ratio).ladders(target, accuracy))
            reaching = [each for each in ladders if each.level_count(accuracy) <= len(self.samples)]
            return ratio | {"coarsest": (reaching or ladders[-1:])[0].coarsest}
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

    def ladders(self, target: Target, accuracy: float) -> Iterator[Self]:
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

    def probe(self, rung: Rung) -> int:
        assert self.coarsest is not None
        return min(super().probe(rung), cheap_resolution(self.coarsest, self.ratio))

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

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        resolutions = self.resolutions(accuracy)
        target.model.check_legs(Rung(resolutions[-1], None, 1).legs)
        if len(resolutions) == 1:
            return ladder(resolutions, [self.single_level_iterations(accuracy)])
        if self._follows_frikha(target):
            steps = allocation.final_steps(resolutions, self.weak_order, target.model.span)
            return ladder(resolutions, [self.iterations_until(step) for step in steps])
        biases = [1 / resolution for resolution in resolutions]
        if target.kind == "es":
            scale = self.scale * biases[-1] ** (2 - 2 * self.weak_order)
            return ladder(resolutions, allocation.es_iterations(biases, scale))
        variances, bias = [self._disagreement(h) for h in biases], biases[-1] ** self.weak_order
        counts = allocation.var_iterations(biases, variances, bias, self.rate, self.scale)
        return ladder(resolutions, counts)

    def cost_exponent(self, target: Target) -> float:
        if self._follows_frikha(target):
            return 2 / self.rate
        if target.kind == "es":
            return 2.0
        p = None if self.averaged else self.moments
        order = 0.5 if p is None else p / (2 * (1 + p))
        return 2 / self.rate + max(1 - order / self.rate, 0) / self.weak_order


METHODS = [ExactSA, SA, RombergSA, MLSA]
