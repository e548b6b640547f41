"""Stochastic approximation with adaptive inner sampling (Crépey, Frikha, Louzi and Spence, 2024).

The VaR recursion needs only the side of the iterate on which a sample falls. So a sample at level l
gets M times as many inner samples, up to ⌈θl⌉ times, while it is too near the iterate to tell. A
level then has the bias h^(1+θ) for little more than the cost 1/h. With θ = 1 the cost is about
ε^-2.5 for `adaptive-sa` and ε⁻²|ln ε|^2.5 for `adaptive-mlsa`. The model must be nested.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Settings
from mlsa_dist.methods.counts import power, round_up
from mlsa_dist.methods.sa import allocation
from mlsa_dist.methods.sa.adaptive_chain import RefinedChain, Refinement
from mlsa_dist.methods.sa.chains import Chain
from mlsa_dist.methods.sa.levels import LevelPlan, telescoped
from mlsa_dist.methods.sa.multilevel import Multilevel
from mlsa_dist.methods.sa.pilot import TrialLevel
from mlsa_dist.methods.sa.steps import Steps
from mlsa_dist.models import Leg
from mlsa_dist.targets import TailRisk, Target

_DELTA = 0.95
"""The power of the saturation in the paper's experiments. Nearer to 1 the band widens faster."""
_SIGMAS = 3.0
"""The paper's band. A narrower one leaves scenarios on the wrong side, and so leaves a bias."""


class Saturation(Settings):
    """The sequence uₙ = gain/(offset + n)^power, which widens the band as it falls.

    What is left out is the step's, but for `power` (δ) under `moments`, which is 0.95.
    """

    gain: float | None = Field(None, gt=0)
    offset: float | None = Field(None, ge=0)
    power: float | None = None

    @field_validator("power")
    @classmethod
    def _check_power(cls, value: float | None) -> float | None:
        if value is not None and not 0 < value <= 1:
            raise ValueError("the theory needs 0 < δ ≤ 1")
        return value


class Adaptive(Multilevel):
    """The settings of methods that refine."""

    confidence: float | None = Field(None, gt=0)
    """C, in the unit of the loss. If it is left out, each scenario's samples give their own."""
    sigmas: float | None = Field(None, gt=0)
    """A sampled C is this many standard deviations of the inner samples so far: 3 by default."""
    saturated: bool = True
    """Whether the band widens with the iterations, as the theory needs."""
    saturation: Saturation = Saturation()

    @model_validator(mode="after")
    def _check_confidence(self) -> Self:
        if self.confidence is not None and self.sigmas is not None:
            raise ValueError("give a constant `confidence` or `sigmas` for a sampled one, not both")
        return self

    @property
    def budget(self) -> float:
        """θ: a sample of level l is refined at most ⌈θl⌉ times."""
        return 1.0 if self.moments is None else (self.moments - 2) / (self.moments + 2)

    @property
    def delta(self) -> float:
        """δ, the power at which the sequence uₙ falls."""
        return self.saturation.power or (self.power if self.moments is None else _DELTA)

    @property
    def growth(self) -> float:
        """A widening band makes the work of N iterations grow as this power of N."""
        return 1 + self.delta / self.moments if self.moments and self.saturated else 1.0

    def check_target(self, target: Target) -> None:
        if not isinstance(target, TailRisk):
            raise InputError(f"`{self.name}` finds a VaR or an ES, not a {target.kind}.")
        plain = self.name.removeprefix("adaptive-")
        if not target.model.has_inner_samples:
            other = plain if target.model.has_levels else "sa"
            raise InputError(
                f"`{self.name}` adds inner samples to a scenario, so it needs a NestedModel. "
                f"Use `{other}` for this {type(target.model).__name__}."
            )
        if target.kind == "es" and target.payoff is not None:
            raise InputError(
                f"`{self.name}` does not find the ES of a `payoff`: that is biased all along the "
                f"tail, and refinement acts only near the VaR. Use `{plain}`, or ask for the VaR."
            )
        super().check_target(target)
        if target.payoff is not None and getattr(target.program, "fields", {}).get("losses", 1) > 1:
            raise InputError(
                f"`{self.name}` draws a band around one inner mean, and this `loss` returns "
                f"several values. Use `{plain}` or `auto`."
            )

    @property
    def bias_ratio(self) -> float:
        return float(self.ratio ** (1 + self.budget))

    def level_choices(self, target: Target, accuracy: float) -> Iterator[Self]:
        """Those that do not refine further than ε needs, which would also make a pilot dearer."""
        *others, single = super().level_choices(target, accuracy)
        for each in others:
            top = each.level_count(accuracy) - 1
            finest = each.resolutions(accuracy)[0] * self.ratio ** (top + len(each._widths(top)))
            if finest <= single.resolutions(accuracy)[0]:
                yield each
        yield single

    def trial_level(
        self, target: Target, index: int, planned: LevelPlan, accuracy: float
    ) -> TrialLevel:
        """Where it matters, near the VaR, a refined sample is as good as one at its full depth."""
        plain = super().trial_level(target, index, planned, accuracy)
        if not isinstance(chain := self.chain(target, index, planned, accuracy), RefinedChain):
            return plain
        rule, coarse = chain.refinement, None
        if planned.coarse is not None:
            coarse = rule.sizes[
                max(len(rule.widths[0]) - 1, 0) if rule.joint else len(rule.widths[1])
            ]
        return TrialLevel(rule.sizes[-1], coarse, plain.work, rule)

    def _widths(self, level: int) -> tuple[float, ...]:
        """C·g at each depth k < ⌈θl⌉, with g = (h₀/M^(θl(r − 1) + k))^(1/r) and θ(r − 1) = 1."""
        assert self.coarsest is not None
        constant, strictness = self.confidence or self.sigmas or _SIGMAS, 1 + 1 / self.budget
        depths = range(round_up(self.budget * level) if level else 0)
        sizes = (self.coarsest * self.ratio ** (level + depth) for depth in depths)
        return tuple(constant * size ** (-1 / strictness) for size in sizes)

    def _sequence(self, steps: Steps) -> Steps:
        """What the kernel takes for uₙ. Under `moments` that is uₙ^(2/p), the inverse of its tₙ."""
        if not self.saturated:
            return Steps(1.0, 0.0, 0.0)
        gain = self.saturation.gain or steps.gain * self._slope
        offset = steps.offset if self.saturation.offset is None else self.saturation.offset
        exponent = 1.0 if self.moments is None else 2 / self.moments
        return Steps(gain**exponent, offset, self.delta * exponent)

    def refined(
        self, target: Target, index: int, planned: LevelPlan, level: int, joint: bool = False
    ) -> Chain:
        """The job for a chain at this level, coupled with the one below if `planned` says so."""
        widths = [self._widths(level)]
        sizes = [planned.fine * self.ratio**depth for depth in range(len(widths[0]) + 1)]
        target.model.check_legs([Leg(sizes[-1])])
        if planned.coarse is not None:
            widths.append(() if joint else self._widths(level - 1))
            sizes.insert(0, planned.coarse)
        fields = self.chain_fields(target, index, planned)
        logarithmic = self.saturated and self.moments is None
        refinement = Refinement(
            sizes=tuple(sizes),
            widths=tuple(widths),
            lifts=tuple(logarithmic * (1 + self.budget) / 2 * math.log(size) for size in sizes),
            saturation=self._sequence(fields["steps"]),
            logarithmic=logarithmic,
            sampled=self.confidence is None,
            joint=joint,
        )
        return RefinedChain(**fields, refinement=refinement)


class AdaptiveSA(Adaptive):
    """Stochastic approximation at one level, with more inner samples near the VaR."""

    name: ClassVar[str] = "adaptive-sa"
    samples_fix_levels: ClassVar[bool] = False

    @property
    def _exponent(self) -> float:
        """The iterations grow as this power of 1/ε. A slow saturation sets the pace."""
        return 2 / self.rate if self.moments is None else max(2 / self.rate, 1 / self.delta)

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        iterations = round_up(self.scale * power(accuracy, -self._exponent))
        return [LevelPlan(self.resolutions(accuracy)[-1], None, iterations)]

    def chain(self, target: Target, index: int, planned: LevelPlan, accuracy: float) -> Chain:
        return self.refined(target, index, planned, len(self.resolutions(accuracy)) - 1)

    def cost_exponent(self, target: Target) -> float:
        return self._exponent * self.growth + 1 / (1 + self.budget)


class AdaptiveMLSA(Adaptive):
    """Multilevel stochastic approximation, with more inner samples near the VaR."""

    name: ClassVar[str] = "adaptive-mlsa"

    coupling: Literal["separate", "joint"] = "separate"
    """Whether the coarse sample is refined against its own iterate, as in the paper's analysis, or
    one time less than the fine sample, as in its experiments."""

    def _orders(self, p: float) -> tuple[float, float, float]:
        """Under `moments`: the rate b, and the powers of h in a level's share a and its cost c."""
        theta, delta, rate = self.budget, self.delta, min(self.delta, self.power)
        top = (5 + 3 * theta) * p + 4 + 2 * theta if delta < self.power else (3 + theta) * p + 2
        share = p * top / (2 * (1 + p) * (delta + (1 + rate) * p))
        return rate, share, share * (1 + delta / p) - 1

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        bases = self.resolutions(accuracy)
        if len(bases) == 1:
            return telescoped(bases, [self.single_level_iterations(accuracy)])
        biases = [1 / base for base in bases]
        if self.moments is None or self.averaged:
            framework = "lipschitz" if self.averaged else self.assumption
            orders = [allocation.disagreement(framework, h, None) for h in biases]
            variances = [order ** (1 + self.budget) for order in orders]
            counts = allocation.var_iterations(biases, variances, accuracy, self.rate, self.scale)
        else:
            rate, share, cost = self._orders(self.moments)
            shares, costs = [h**share for h in biases], [h**cost for h in biases]
            counts = allocation.optimal_iterations(shares, costs, accuracy, rate, self.scale)
        return telescoped(bases, counts)

    def chain(self, target: Target, index: int, planned: LevelPlan, accuracy: float) -> Chain:
        if index == 0:
            return super().chain(target, index, planned, accuracy)
        return self.refined(target, index, planned, index, self.coupling == "joint")

    def cost_exponent(self, target: Target) -> float:
        theta, growth = self.budget, self.growth
        if self.moments is None or self.averaged:
            return 2 * growth / self.rate + max(1 / (1 + theta) - 1 / (2 * self.rate), 0)
        rate, share, cost = self._orders(self.moments)
        # Level l takes about N_l^growth/h_l inner samples, and h_L is ε^(1/(1 + θ)).
        iterations = (2 + max(-cost, 0) / (1 + theta)) / rate
        return growth * iterations + max(1 - growth * share, 0) / (1 + theta)


METHODS = [AdaptiveSA, AdaptiveMLSA]
