"""The settings and the plan that all Monte Carlo methods share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.loop import concluded, refine
from mlsa_dist.methods.core.points import Kind, NetLadder, check_kind, open_sampling, with_nets
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.methods.montecarlo import closed_forms
from mlsa_dist.methods.montecarlo.candidates import Candidates
from mlsa_dist.methods.montecarlo.closed_forms import (
    Constants,
    Expansion,
    FromConstants,
    FromPilot,
    Sized,
)
from mlsa_dist.methods.montecarlo.estimator import DesignEstimator
from mlsa_dist.methods.montecarlo.given_counts import with_counts
from mlsa_dist.methods.pilots.inner_outliers import find_inner_outliers
from mlsa_dist.methods.pilots.outliers import cover_outliers
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.stress import insist_on
from mlsa_dist.methods.pilots.tail import quantiles_about, sketch_ladder
from mlsa_dist.outcome import Outcome
from mlsa_dist.targets import Expectation, TailRisk, Target

_GAVE_UP = "The closed forms gave no usable levels, so measured rounds were used."


def _open(
    budget: Budget, ladder: Ladder, rmse: float, piloted: bool, may_climb: bool
) -> Rounds[tuple[Quantity, Ladder]]:
    """The quantity of a mean, a probability, a VaR or an ES, and the levels that it suits. If the
    run is `piloted`, they ask for enough samples to meet the outliers that matter."""
    target, shapes = budget.target, []
    quantity = Quantity.of_mean(target)
    if isinstance(target, TailRisk):
        shapes = yield from sketch_ladder(budget, target, ladder)
        quantity = quantiles_about(target, shapes, rmse)
    far = ladder.reaching_far() if may_climb else ladder
    plain = Proposal.plain()
    if piloted and (
        found := (yield from cover_outliers(budget, far.coarsest, rmse, plain, None, shapes))
    ):
        insist_on(budget, quantity, far, found.samples, found.mass)
        return quantity, far
    return quantity, ladder


class MonteCarlo(Method):
    """Sample means, to a root mean squared error of `accuracy` in each component."""

    revision: ClassVar[int] = 2

    allocation: Literal["measured", "closed-form"] | None = None
    """By default the closed forms if any of their constants is given, and else measured rounds."""
    variance: float | None = Field(None, gt=0)
    """var(Y₀), of one sample without bias."""
    max_cost: float | None = Field(None, gt=0)
    """The run settles for a lower accuracy, and says so, rather than cost more."""
    samples: tuple[Annotated[int, Field(ge=2)], ...] | None = Field(None, min_length=1)
    """The samples of each level from the coarsest. They then decide the error, not `accuracy`."""
    sampling: Kind = "random"
    """With "sobol", it takes scrambled Sobol' points, and the error from their randomisations."""

    constants: ClassVar[tuple[str, ...]] = ("variance",)
    """Those that its closed forms need."""
    extrapolates: ClassVar[bool] = False
    """Whether its weights rely on an expansion of the bias, which inner Sobol' points lack."""

    @model_validator(mode="after")
    def _check_constants(self) -> Self:
        if self.allocation == "measured" and self._given:
            raise ValueError(f"`{self._given[0]}` is for the allocation `closed-form`")
        if self.samples and (self._given or self.allocation or self.sampling == "sobol"):
            raise ValueError("`samples` leaves nothing to an `allocation`, its constants or Sobol'")
        if self.sampling == "sobol" and (self._given or self.allocation == "closed-form"):
            raise ValueError(
                'sampling="sobol" needs the allocation `measured`, because the closed forms and '
                "their constants are those of independent samples"
            )
        return self

    @property
    def _given(self) -> list[str]:
        return [name for name in self.constants if getattr(self, name) is not None]

    @abstractmethod
    def ladder(self, target: Target) -> Ladder: ...

    @abstractmethod
    def designs(self, ladder: Ladder, order: float) -> Iterable[Design]:
        """All that the settings allow. Those beyond the ladder are dropped later."""

    @abstractmethod
    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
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
        check_kind(self.sampling, target.model)
        ladder = self.ladder(target)
        order = ladder.weak_order or 1.0
        if self.sampling == "sobol" and not self.extrapolates:
            ladder = with_nets(ladder)
        on_nets = isinstance(ladder, NetLadder)
        ladder.require(next(iter(self.designs(ladder, order))))
        strong_order = getattr(self, "strong_order", None) or ladder.strong_order
        exponent = self.cost_exponent(order, strong_order) if ladder.model.has_levels else 2.0
        if self.sampling == "sobol":  # the rate depends on how smooth the model is
            exponent = math.nan
        may_climb = getattr(self, "coarsest", None) is None

        @cache
        def candidates(order: float) -> Candidates:
            return Candidates(filter(ladder.allows, self.designs(ladder, order)))

        def sizes(expansion: Expansion) -> Sequence[Sized]:
            return [each for each in self.sizes(ladder, expansion) if ladder.allows(each.design)]

        def rounds(build: Callable[..., DesignEstimator], piloted: bool = True) -> Rounds[Outcome]:
            budget, run = Budget(target, self.max_cost), None

            def estimate() -> Rounds[None]:
                nonlocal run
                quantity, used = yield from _open(budget, ladder, accuracy, piloted, may_climb)
                inner = yield from find_inner_outliers(budget, piloted and len(ladder.levels) > 1)
                suited = inner.allow_for(budget, quantity, used, accuracy)
                used = suited if may_climb else used
                sampling = yield from open_sampling(budget, self.sampling, on_nets)
                run = build(
                    budget, quantity, accuracy, used, lambda _, a, __: candidates(a), sampling
                )
                yield from refine(run)
                inner.check(budget, accuracy)

            yield from concluded(budget, estimate())
            outcome = budget.best.outcome(budget.doubt, described=False)
            if isinstance(run, FromPilot) and run.gave_up:
                return replace(outcome, message=f"{outcome.message} {_GAVE_UP}".strip())
            return outcome

        if self.samples:
            self._check_resolution_is_given(ladder)
            designs = filter(ladder.allows, self.designs(ladder, order))
            counted = with_counts(designs, self.samples, getattr(self, "finest", None))
            return Plan(partial(rounds, counted, False), None, exponent)
        if not self._given and self.allocation != "closed-form":
            return Plan(
                partial(rounds, partial(DesignEstimator, may_climb=may_climb)), None, exponent
            )
        given = self._constants(target.model.span, accuracy, order)
        if len(self._given) < len(self.constants):
            build = partial(FromPilot, sizes=sizes, given=given, may_climb=may_climb)
            return Plan(partial(rounds, build), None, exponent)
        expansion = Expansion(order, given.first or 1.0, given.growth or 1.0)
        fixed = partial(rounds, self._without_pilot(target, sizes(expansion), given), False)
        return Plan(fixed, next(fixed()) if isinstance(target, Expectation) else None, exponent)

    def _check_resolution_is_given(self, ladder: Ladder) -> None:
        """With `samples` no pilot chooses the levels, so some setting must place them."""
        names = [n for n in ("resolution", "coarsest", "finest") if n in type(self).model_fields]
        names = names[:1] if "resolution" in names else names
        if len(ladder.levels) > 1 and not any(getattr(self, name) for name in names):
            raise InputError(f"With `samples`, give `{'` or `'.join(names)}` too.")

    def _without_pilot(
        self, target: Target, sizes: Sequence[Sized], given: Constants
    ) -> Callable[..., DesignEstimator]:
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
        if cost > (self.max_cost or math.inf) and not target.model.cost_is_time:
            raise InputError(f"The closed forms ask for a cost of {cost:.3g}, above `max_cost`.")
        counts = closed_forms.sample_counts(sized, variances, work)
        return partial(FromConstants, sized=sized, counts=counts)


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

    def ladder(self, target: Target) -> Ladder:
        return self._ladder(target, None, False)

    def _ladder(self, target: Target, ratio: int | None, antithetic: bool | None) -> Ladder:
        if target.model.table is not None and target.kind in ("var", "es", "probability"):
            raise InputError(
                f"`{self.name}` extrapolates a bias that needs a density at the threshold, and the "
                "rows of a ScenarioTable are atoms. Use `auto`, or `exact-mc` if there is `exact`."
            )
        # A constant means nothing without its order.
        order = self.weak_order or (1.0 if any("bias" in name for name in self._given) else None)
        return Ladder.of(target, self.coarsest, self.finest, ratio, antithetic, order)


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

    def starts(self, ladder: Ladder) -> Sequence[int]:
        """The resolutions that level 0 may have."""
        return [self.coarsest] if self.coarsest else ladder.levels[:17]
