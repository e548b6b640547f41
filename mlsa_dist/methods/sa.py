"""Stochastic approximation at one bias level, or on several.

`mlsa` adds to a chain on the coarsest level the differences of coupled pairs on finer ones
(Frikha, 2016; Crépey, Frikha and Louzi, 2025). `sa` is the case of one level, and `exact-sa` that
of one level with no bias. The accuracy ε fixes a rate and promises no RMSE. With steps of order
1/n the cost is ε⁻² for `exact-sa` and ε⁻³ for `sa`; for `mlsa` it is ε^-2.5 for a VaR and ε⁻²ln²ε
for an ES.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods import allocation
from mlsa_dist.methods.base import Method, Plan
from mlsa_dist.methods.chains import Chain, Step, Steps, combine
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.quantile_chain import QuantileChain
from mlsa_dist.models import EXACT, Leg
from mlsa_dist.targets import TailRisk, Target


class Rung(NamedTuple):
    """One level: a chain on `fine`, less one on `coarse` if there is one."""

    fine: int
    coarse: int | None
    iterations: int
    weight: float = 1.0

    @property
    def legs(self) -> tuple[Leg, ...]:
        return (Leg(self.fine),) if self.coarse is None else (Leg(self.fine), Leg(self.coarse))


def ladder(resolutions: Sequence[int], iterations: Sequence[int]) -> list[Rung]:
    """Each level coupled with the one below."""
    below = [None, *resolutions[:-1]]
    return [Rung(*level) for level in zip(resolutions, below, iterations, strict=True)]


class Approximation(Method):
    """The settings and the plan that all SA methods share."""

    start: float | None = None
    step: Step = Step()
    scale: float = Field(1.0, gt=0)
    """s, which multiplies the iteration counts."""
    averaged: bool = False
    bounds: tuple[float, float] | None = None
    trajectory: int = Field(0, ge=0, le=1000)
    """How many iterates of each level to store, evenly spaced in log n."""

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.averaged and not 0.5 < self.power < 1:
            raise ValueError(f"averaging needs 1/2 < step.power < 1, not {self.power:g}")
        if self.bounds is not None and not self.bounds[0] < self.bounds[1]:
            raise ValueError("`bounds` must be [low, high] with low < high")
        if (
            self.bounds
            and self.start is not None
            and not self.bounds[0] <= self.start <= self.bounds[1]
        ):
            raise ValueError(f"`start` = {self.start:g} lies outside `bounds`")
        return self

    @property
    def power(self) -> float:
        return self.step.power or (0.75 if self.averaged else 1.0)

    @property
    def rate(self) -> float:
        """b, where the squared error after n iterations is of order n^-b."""
        return 1.0 if self.averaged else self.power

    @abstractmethod
    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]: ...

    @abstractmethod
    def cost_exponent(self, target: Target) -> float: ...

    def chain(self, target: Target, index: int, rung: Rung, accuracy: float) -> Chain:
        """The job for one level."""
        return QuantileChain(**self.chain_fields(target, index, rung))

    def chain_fields(self, target: Target, index: int, rung: Rung) -> dict[str, Any]:
        assert self.step.gain is not None
        return {
            "name": f"level-{index}",
            "cost": rung.iterations * target.model.work(rung.legs),
            "index": index,
            "legs": rung.legs,
            "iterations": rung.iterations,
            "steps": Steps(self.step.gain, self.step.offset or 0.0, self.power),
            "averaged": self.averaged,
            "trajectory": self.trajectory,
            "start": self.start,
            "bounds": self.bounds or (-math.inf, math.inf),
        }

    def plan(self, target: Target, accuracy: float) -> Plan:
        if not isinstance(target, TailRisk):
            raise InputError(f"`{self.name}` finds a VaR, an ES or a root, not a {target.kind}.")
        if self.start is None or self.step.gain is None:
            raise InputError(f"`{self.name}` needs `start` and `step.gain`.")
        rungs = self.rungs(target, accuracy)
        for rung in rungs:
            target.model.check_legs(rung.legs)
        chains = [self.chain(target, index, rung, accuracy) for index, rung in enumerate(rungs)]
        weights = [rung.weight for rung in rungs]
        return Plan.fixed(chains, partial(combine, chains, weights), self.cost_exponent(target))

    def single_level_iterations(self, accuracy: float) -> int:
        return round_up(self.scale * power(accuracy, -2 / self.rate))


class ExactSA(Approximation):
    """Stochastic approximation on exact samples, where the model has them."""

    name: ClassVar[str] = "exact-sa"

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        return [Rung(EXACT, None, self.single_level_iterations(accuracy))]

    def cost_exponent(self, target: Target) -> float:
        return 2 / self.rate


class SA(Approximation):
    """Stochastic approximation at the one bias level h = ε."""

    name: ClassVar[str] = "sa"

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        return [Rung(round_up(1 / accuracy), None, self.single_level_iterations(accuracy))]

    def cost_exponent(self, target: Target) -> float:
        return 1 + 2 / self.rate


class Multilevel(Approximation):
    """The settings of methods whose level l has the bias h₀/M^l."""

    coarsest: int | None = Field(None, ge=1)
    """1/h₀: inner samples or time steps at level 0."""
    ratio: int = Field(2, ge=2)
    """M."""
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

    def _disagreement(self, h: float) -> float:
        framework = "lipschitz" if self.averaged else self.assumption
        return allocation.disagreement(framework, h, self.moments)

    def rungs(self, target: Target, accuracy: float) -> Sequence[Rung]:
        resolutions = self.resolutions(accuracy)
        biases = [1 / resolution for resolution in resolutions]
        if target.kind == "es":
            return ladder(resolutions, allocation.es_iterations(biases, self.scale))
        variances = [self._disagreement(h) for h in biases]
        counts = allocation.var_iterations(biases, variances, biases[-1], self.rate, self.scale)
        return ladder(resolutions, counts)

    def cost_exponent(self, target: Target) -> float:
        if target.kind == "es":
            return 2.0
        p = None if self.averaged else self.moments
        order = 0.5 if p is None else p / (2 * (1 + p))
        return 2 / self.rate + max(1 - order / self.rate, 0)


METHODS = [ExactSA, SA, MLSA]
