"""The settings and the plan that all Monte Carlo methods share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.montecarlo import closed_forms, steering
from mlsa_dist.methods.montecarlo.closed_forms import Constants, Expansion, Sized
from mlsa_dist.methods.montecarlo.menu import Menu
from mlsa_dist.methods.montecarlo.scope import Scope
from mlsa_dist.methods.montecarlo.survey import Survey
from mlsa_dist.methods.montecarlo.terms import Design
from mlsa_dist.outcome import Outcome
from mlsa_dist.targets import Expectation, TailRisk, Target


class MonteCarlo(Method):
    """Sample means, to a root mean squared error of `accuracy` in each component."""

    allocation: Literal["measured", "closed-form"] | None = None
    """By default the closed forms if any of their constants is given, and else measured rounds."""
    variance: float | None = Field(None, gt=0)
    """var(Y₀), of one sample without bias."""
    max_cost: float | None = Field(None, gt=0)
    """The run settles for a lower accuracy, and says so, rather than cost more."""

    constants: ClassVar[tuple[str, ...]] = ("variance",)
    """Those that its closed forms need."""

    @model_validator(mode="after")
    def _check_constants(self) -> Self:
        if self.allocation == "measured" and self._given:
            raise ValueError(f"`{self._given[0]}` is for the allocation `closed-form`")
        return self

    @property
    def _given(self) -> list[str]:
        return [name for name in self.constants if getattr(self, name) is not None]

    @abstractmethod
    def scope(self, target: Target) -> Scope: ...

    @abstractmethod
    def designs(self, scope: Scope, order: float) -> Iterable[Design]:
        """All that the settings allow. Those beyond the scope are dropped later."""

    @abstractmethod
    def sizes(self, scope: Scope, expansion: Expansion) -> Iterable[Sized]:
        """The closed forms, for each value of whatever they leave free."""

    @abstractmethod
    def cost_exponent(self, order: float, strong_order: float) -> float: ...

    def _constants(self, span: float, accuracy: float, order: float) -> Constants:
        """From h = span/n to n, and to units of the accuracy."""

        def scaled(name: str, factor: float) -> float | None:
            value = getattr(self, name, None)
            return None if value is None else value * factor

        strong_order = getattr(self, "strong_order", None)
        return Constants(
            scaled("bias_constant", span**order / accuracy),
            scaled("bias_growth", span**order),
            scaled("variance", 1 / accuracy / accuracy),
            scaled("strong_constant", span ** (strong_order or 1) / accuracy / accuracy),
            strong_order,
        )

    def plan(self, target: Target, accuracy: float) -> Plan:
        if not isinstance(target, Expectation | TailRisk):
            raise InputError(
                f"`{self.name}` finds a mean, a probability, a VaR or an ES, not a {target.kind}."
            )
        scope = self.scope(target)
        order = next(iter(scope.orders))
        scope.require(self.designs(scope, order))
        exponent = self.cost_exponent(order, getattr(self, "strong_order", None) or scope.beta)
        survey = partial(Survey, target, accuracy, scope, self.max_cost)

        @cache
        def menus(order: float) -> Menu:
            return Menu(list(filter(scope.allows, self.designs(scope, order))), target.model)

        def sizes(expansion: Expansion) -> Sequence[Sized]:
            return [each for each in self.sizes(scope, expansion) if scope.allows(each.design)]

        if not self._given and self.allocation != "closed-form":
            return Plan(lambda: steering.measured(survey(), menus), None, exponent)
        given = self._constants(target.model.span, accuracy, order)
        if len(self._given) < len(self.constants):
            return Plan(
                lambda: closed_forms.from_pilot(survey(), menus, sizes, given), None, exponent
            )
        rounds = self._without_pilot(
            target, survey, sizes(Expansion(order, given.first or 1.0, given.growth or 1.0)), given
        )
        return Plan(rounds, next(rounds()) if isinstance(target, Expectation) else None, exponent)

    def _without_pilot(
        self, target: Target, survey: Callable[[], Survey], sizes: Sequence[Sized], given: Constants
    ) -> Callable[[], Rounds[Outcome]]:
        priced = []
        for sized in sizes:
            work = [target.model.work(term.legs) for term in sized.design.terms]
            variances = closed_forms.bounded_variances(sized.design, given)
            loads = np.abs(sized.design.weights) * np.sqrt(variances[:, 0] * work)
            priced.append((loads.sum() ** 2 / sized.room, sized, variances, work))
        if not priced:
            raise InputError(
                "The closed forms ask for a resolution above `finest`, or above the model's limit. "
                "Ask for a coarser accuracy."
            )
        cost, sized, variances, work = min(priced, key=lambda each: each[0])
        if cost > (self.max_cost or math.inf):
            raise InputError(f"The closed forms ask for a cost of {cost:.3g}, above `max_cost`.")
        counts = closed_forms.sample_counts(sized, variances, work)
        return lambda: closed_forms.from_constants(survey(), sized, counts)


class Biased(MonteCarlo):
    """The settings of methods whose bias at h is c₁h^α + c₂h^2α + …"""

    coarsest: int | None = Field(None, ge=1)
    """The inner samples or time steps of level 0. The closed forms take a multiple of it."""
    finest: int | None = Field(None, ge=1)
    """The most inner samples or time steps of any sample."""
    weak_order: float | None = Field(None, ge=0.1, le=8)
    """α."""
    bias_constant: float | None = Field(None, gt=0)
    """|c₁|."""

    constants: ClassVar[tuple[str, ...]] = ("variance", "bias_constant")

    def scope(self, target: Target) -> Scope:
        return self._scope(target, None, False)

    def _scope(self, target: Target, ratio: int | None, antithetic: bool | None) -> Scope:
        # A constant means nothing without its order.
        order = self.weak_order or (1.0 if any("bias" in name for name in self._given) else None)
        return Scope.biased(target, self.coarsest, self.finest, ratio, antithetic, order)


class Coupled(Biased):
    """The settings of methods that rely on ‖Y_h − Y₀‖² ≤ V₁h^β."""

    strong_order: float | None = Field(None, gt=0, le=16)
    """β."""
    strong_constant: float | None = Field(None, gt=0)
    """V₁."""

    constants: ClassVar[tuple[str, ...]] = (*Biased.constants, "strong_constant")

    @model_validator(mode="after")
    def _check_strong_order(self) -> Self:
        if self.strong_constant is not None and self.strong_order is None:
            raise ValueError("`strong_constant` (V₁) needs its `strong_order` (β)")
        return self

    def starts(self, scope: Scope) -> Sequence[int]:
        """The resolutions that level 0 may have."""
        return [self.coarsest] if self.coarsest else scope.ladder[:17]
