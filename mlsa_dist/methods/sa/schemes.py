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

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.sa import allocation
from mlsa_dist.methods.sa.approximation import Approximation, Rung, ladder
from mlsa_dist.models import EXACT, LevelModel, NestedModel
from mlsa_dist.targets import TailRisk, Target


def is_nested_risk(target: Target) -> bool:
    return isinstance(target, TailRisk) and isinstance(target.model, NestedModel)


def own_ratio(method: Method, target: Target) -> dict[str, Any]:
    """The `ratio` of a `LevelModel`, unless the method was given one."""
    if isinstance(target.model, LevelModel) and "ratio" not in method.model_fields_set:
        return {"ratio": target.model.ratio}
    return {}


def cheap_resolution(coarsest: int, ratio: int) -> int:
    """Coarse enough for many samples, and fine enough for a slope within some per cent."""
    return int(coarsest * ratio ** levels_to_reach(4, ratio))


def _resolution(target: Target, accuracy: float, order: float) -> int:
    """The least n that the model offers with n^−α ≤ ε."""
    count = round_up(power(accuracy, -1 / order))
    if isinstance(model := target.model, LevelModel):
        return int(model.ratio ** levels_to_reach(count, model.ratio))
    return count


class ExactSA(Approximation):
    """Stochastic approximation on exact samples, where the model has them."""

    name: ClassVar[str] = "exact-sa"

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        if is_nested_risk(target):
            return [Rung(EXACT, None, self.single_level_iterations(accuracy))]
        return [Rung(EXACT, None, self.iterations_until(power(accuracy, 2)))]

    def cost_exponent(self, target: Target) -> float:
        return 2 / self.rate


class SA(Approximation):
    """Stochastic approximation at the one level whose bias is ε."""

    name: ClassVar[str] = "sa"

    weak_order: float = Field(1.0, gt=0, le=16)
    """α, where the bias at n inner samples or time steps is of order n^−α."""

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        n = _resolution(target, accuracy, self.weak_order)
        if is_nested_risk(target):
            return [Rung(n, None, self.single_level_iterations(accuracy))]
        return [Rung(n, None, self.iterations_until(n ** (-2 * self.weak_order)))]

    def cost_exponent(self, target: Target) -> float:
        return 1 / self.weak_order + 2 / self.rate


class RombergSA(SA):
    """Statistical Romberg stochastic approximation: one coupled pair corrects a coarse chain."""

    name: ClassVar[str] = "romberg-sa"

    @property
    def split(self) -> float:
        """b, where the coarse level has n^b steps."""
        return self.rate / (1 + self.rate)

    def check_target(self, target: Target) -> None:
        super().check_target(target)
        if isinstance(target.model, LevelModel):
            raise InputError(
                f"`{self.name}` couples distant levels, and a LevelModel couples each with the one "
                "below alone. Use `mlsa`."
            )

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        if (n := _resolution(target, accuracy, self.weak_order)) < 2:
            raise InputError(f"`{self.name}` needs an accuracy below 1, not {accuracy:g}.")
        target.model.check_legs(Rung(n, None, 1).legs)
        coarse, fine = allocation.romberg_grids(n, self.split)
        step = fine ** (-2 * self.weak_order)
        counts = [self.iterations_until(s) for s in (step, step * coarse / target.model.span)]
        return ladder([coarse, fine], counts)

    def cost_exponent(self, target: Target) -> float:
        return self.split / self.weak_order + 2 / self.rate


class Multilevel(Approximation):
    """The settings of methods whose level l has the bias h₀/M^l."""

    coarsest: int | None = Field(None, ge=1)
    """1/h₀: inner samples or time steps at level 0. It is 1 unless the model is nested."""
    ratio: int = Field(2, ge=2)
    """M. A `LevelModel` brings its own."""
    framework: allocation.Framework | None = None
    moments: float | None = None
    """p, the number of finite moments of the inner noise."""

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

    def defaults(self, target: Target) -> dict[str, Any]:
        nested = isinstance(target.model, NestedModel)
        coarsest = {} if nested or self.coarsest else {"coarsest": 1}
        return coarsest | own_ratio(self, target)

    def missing(self, target: Target) -> list[str]:
        return super().missing(target) + (["coarsest"] if self.coarsest is None else [])

    def probe(self, rung: Rung) -> int:
        assert self.coarsest is not None
        return min(super().probe(rung), cheap_resolution(self.coarsest, self.ratio))

    def resolutions(self, accuracy: float, speed: float = 1.0) -> list[int]:
        """Levels until the bias is ε, when each divides it by M^speed."""
        if self.coarsest is None:
            raise InputError(f"`{self.name}` needs `coarsest`.")
        if accuracy * self.coarsest >= 1 - 1e-9:
            raise InputError(
                f"`{self.name}` needs ε < h₀: the accuracy {accuracy:g} must be below "
                f"1/coarsest = 1/{self.coarsest}. Lower `coarsest`, or use one level."
            )
        top = max(levels_to_reach(1 / (accuracy * self.coarsest), self.ratio**speed), 1)
        return [self.coarsest * self.ratio**level for level in range(top + 1)]


class MLSA(Multilevel):
    """Multilevel stochastic approximation: coupled pairs of chains correct a coarse one."""

    name: ClassVar[str] = "mlsa"

    weak_order: float = Field(1.0, gt=0, le=16)
    """α, where the bias at n inner samples or time steps is of order n^−α."""

    def _disagreement(self, h: float) -> float:
        framework = "lipschitz" if self.averaged else self.assumption
        return allocation.disagreement(framework, h, self.moments)

    def _follows_frikha(self, target: Target) -> bool:
        """A framework says that H is an indicator, which Frikha's counts do not allow for."""
        return not (is_nested_risk(target) or self.framework or self.moments)

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        resolutions = self.resolutions(max(power(accuracy, 1 / self.weak_order), 1e-300))
        target.model.check_legs(Rung(resolutions[-1], None, 1).legs)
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
