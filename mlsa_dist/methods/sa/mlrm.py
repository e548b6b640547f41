"""One recursion driven by multilevel Monte Carlo (Dereich and Müller-Gronbach, 2019).

Step n estimates the mean residual at the iterate with the noise level σₙ² = σ₀²·n^−r and the bias
level εₙ = ε₀·n^−ρ, where ρ = (1 + r)/2. The error after n steps is then of order n^−ρ, at the cost
of one multilevel estimate of that accuracy: ε⁻² if the level differences have a strong order b
above 1/2, ε⁻²ln²ε at 1/2, and ε^−(2 + (1 − 2b)/α) below.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Settings
from mlsa_dist.methods.counts import power, round_up
from mlsa_dist.methods.sa.approximation import Approximation
from mlsa_dist.methods.sa.chains import Chain
from mlsa_dist.methods.sa.levels import LevelPlan, cheap_resolution, own_ratio
from mlsa_dist.methods.sa.mlrm_chain import MultilevelChain, SamplingSchedule, ScaledBound
from mlsa_dist.models import Model
from mlsa_dist.targets import Root, Target


class Bound(Settings):
    """Γ(θ) = constant + slope·‖θ‖^power."""

    constant: float = Field(1.0, gt=0)
    slope: float = Field(0.0, ge=0)
    power: float = Field(1.0, gt=0)


class MLRM(Approximation):
    """Multilevel Robbins–Monro: one chain, driven by ever finer multilevel estimates."""

    name: ClassVar[str] = "mlrm"

    coarsest: int | None = Field(None, ge=1)
    """Inner samples or time steps of the first level. By default it is M, or more if the model
    cannot stand that, or level 0 of a `LevelModel`."""
    ratio: int = Field(2, ge=2)
    """M, by which each level multiplies the resolution. A `LevelModel` brings its own."""
    weak_order: float = Field(1.0, gt=0, le=16)
    """α, where the bias at n inner samples or time steps is at most Γ₂·n^−α."""
    strong_order: float | None = Field(None, gt=0, le=16)
    """b, where a level difference has a standard deviation of at most Γ₁·M^(−kb). It is half
    of the exponent of the variance, which `mlmc` calls `strong_order`. By default it is 1 for
    Milstein's scheme, and else 1/2."""
    noise_decay: float = Field(1.0, ge=0, le=16)
    """r, where the variance of step n falls as n^−r."""
    noise: float = Field(1.0, gt=0)
    """σ₀, the noise level of the first step."""
    bias: float = Field(1.0, gt=0)
    """ε₀, the bias level of the first step."""
    noise_bound: Bound = Bound()
    """Γ₁, which bounds the noise of a level. A number stands for a constant."""
    bias_bound: Bound = Bound()
    """Γ₂, which bounds the bias of a level. A number stands for a constant."""
    antithetic: bool = False
    """Whether the coarse term averages H over the M groups of a nested sample."""
    pull: float | None = Field(None, gt=0)
    """c, with which an averaged chain is drawn back to its domain. It is 1/γ₂ by default."""

    @model_validator(mode="before")
    @classmethod
    def _read_constants(cls, given: Any) -> Any:
        for key in ("noise_bound", "bias_bound"):
            if isinstance(given, dict) and not isinstance(given.get(key, {}), dict | Bound):
                given = given | {key: {"constant": given[key]}}
        return given

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if not self.averaged and self.power != 1:
            raise ValueError("without averaging the theory needs step.power = 1; or use `mlpr`")
        if self.samples is not None:
            raise ValueError("`samples` does not apply: `noise` sets the samples of each step")
        if self.batch > 1:
            raise ValueError("`batch` does not apply: each step draws its samples together")
        if not self.averaged and self.pull is not None:
            raise ValueError("`pull` is for `mlpr`: a chain that is not averaged is projected")
        return self

    @property
    def power(self) -> float:
        return self.step.power or (0.9 if self.averaged else 1.0)

    @property
    def order(self) -> float:
        """ρ, which is also the gain × slope that `mlrm` must exceed."""
        return (1 + self.noise_decay) / 2

    def check_target(self, target: Target) -> None:
        if not isinstance(target, Root):
            other = " Use `mlsa`." if target.kind in ("var", "es") else ""
            raise InputError(f"`{self.name}` finds a root, not a {target.kind}.{other}")
        self.require_levels(target)
        if self.antithetic and not target.model.has_inner_samples:
            raise InputError("`antithetic` needs a nested model.")

    def _strong_order(self, model: Model) -> float:
        theory = model.strong_order / 2
        return self.strong_order or (0.5 if math.isnan(theory) else theory)

    def defaults(self, target: Target, accuracy: float) -> dict[str, Any]:
        model = target.model
        least = 1 if model.fixed_ratio else max(self.ratio, model.coarsest[0])
        return own_ratio(self, target) | {
            "coarsest": self.coarsest or least,
            "strong_order": self._strong_order(model),
        }

    def revision_for(self, target: Target) -> int:
        raised = self.coarsest is None and target.model.coarsest[0] > self.ratio
        return 2 if raised else super().revision_for(target)

    @property
    def schedule(self) -> SamplingSchedule:
        assert self.coarsest is not None and self.strong_order is not None
        noise, bias = (
            ScaledBound(bound.constant / level, bound.slope / level, bound.power)
            for bound, level in ((self.noise_bound, self.noise), (self.bias_bound, self.bias))
        )
        orders = self.weak_order, self.strong_order, self.noise_decay
        return SamplingSchedule(self.coarsest, self.ratio, self.antithetic, *orders, noise, bias)

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        """The one chain, at the finest level that it reaches if it stays near its start."""
        assert isinstance(target, Root)
        steps = round_up(self.scale * power(accuracy, -1 / self.order))
        levels = len(self.schedule.samples(steps, self.starting_point(target)))
        for level in range(levels):
            target.model.check_legs(legs := self.schedule.legs(level))
        return [LevelPlan(legs[0].resolution, None, steps)]

    def slope_resolution(self, planned: LevelPlan) -> int:
        below = math.ceil(self.schedule.coarsest / self.ratio)
        return min(planned.fine, cheap_resolution(below, self.ratio))

    def chain(self, target: Target, index: int, planned: LevelPlan, accuracy: float) -> Chain:
        fields = self.chain_fields(target, index, planned)
        fields["cost"] = self.schedule.cost(
            target.model, planned.iterations, np.array(fields["start"])
        )
        fields["name"] = "chain"
        round_up(fields["cost"])  # refuses what could never finish
        # By default the pull is the strongest that never overshoots.
        steps = fields["steps"]
        gain, second, exponent = steps.after(1)
        pull = self.pull or (1 / steps.at(2) if steps.function else second**exponent / gain)
        return MultilevelChain(**fields, schedule=self.schedule, pull=pull)

    def cost_exponent(self, target: Target) -> float:
        return 2 + max(1 - 2 * self._strong_order(target.model), 0) / self.weak_order


class MLPR(MLRM):
    """Multilevel Polyak–Ruppert: `mlrm` with longer steps and a weighted average."""

    name: ClassVar[str] = "mlpr"

    averaged: bool = True


METHODS = [MLRM, MLPR]
