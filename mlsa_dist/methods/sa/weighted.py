"""Multilevel stochastic approximation with the weights of ML2R (Lemaire and Pagès, 2015).

A quantile or a root has its own expansion in powers of h, so the weights W that cancel the bias of
a mean cancel its bias too, and R levels leave h₀^(αR)/M^(αR(R−1)/2). That takes about √ln(1/ε)
levels where `mlsa` takes ln(1/ε). As for every SA method, ε fixes a rate and promises no RMSE.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

from pydantic import Field

from mlsa_dist.errors import InputError
from mlsa_dist.methods.counts import levels_to_reach, power
from mlsa_dist.methods.moments import level_weights
from mlsa_dist.methods.sa import allocation
from mlsa_dist.methods.sa.levels import LevelPlan, telescoped
from mlsa_dist.methods.sa.multilevel import MLSA
from mlsa_dist.targets import Target


class ML2RSA(MLSA):
    """Multilevel stochastic approximation with weights that cancel most of the bias."""

    name: ClassVar[str] = "ml2r-sa"
    ratios: ClassVar[tuple[int, ...]] = (2,)

    levels: int | None = Field(None, ge=2, le=25)
    """R. By default the fewest that leave a bias of order ε."""

    def check_accuracy(self, coarsest: int, accuracy: float) -> None:
        """Two levels serve any accuracy."""

    def level_count(self, accuracy: float) -> int:
        assert self.coarsest is not None
        if self.levels is not None:
            return self.levels
        factor, levels = min(power(accuracy, -1 / self.weak_order), 1e300), 2
        while levels * (levels - 1) < 2 * levels_to_reach(
            factor / self.coarsest**levels, self.ratio
        ):
            levels += 1
        return levels

    def level_choices(self, target: Target, accuracy: float) -> Iterator[Self]:
        """Up to where the two finest levels of `mlsa` lie, since the weights need no finer."""
        first, *others = super().level_choices(target, accuracy)
        yield from (first, *others[:-1])

    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        resolutions = self.resolutions(accuracy)
        levels = len(resolutions)
        if levels < 2 or levels != (self.levels or levels):
            raise InputError(
                f"`samples` has {levels} count(s), but needs {self.levels or '2 or more'}: "
                "one for each level."
            )
        target.model.check_legs(LevelPlan(resolutions[-1], None, 1).legs)
        weights = level_weights(levels, self.ratio, self.weak_order).tolist()
        biases = [1 / resolution for resolution in resolutions]
        lipschitz = self._follows_frikha(target) or target.kind == "es"
        orders = [1.0, *(h if lipschitz else self._disagreement(h) for h in biases[1:])]
        variances = [weight**2 * order for weight, order in zip(weights, orders, strict=True)]
        if self._follows_frikha(target):
            # A chain's variance is of the order of its last step, which is how Frikha counts.
            shares = allocation.var_iterations(biases, variances, accuracy, self.rate, 1.0)
            counts = [self.iterations_until(share**-self.rate) for share in shares]
        else:
            rate = 1.0 if target.kind == "es" else self.rate
            counts = allocation.var_iterations(biases, variances, accuracy, rate, self.scale)
        planned_levels = zip(telescoped(resolutions, counts), weights, strict=True)
        return [planned._replace(weight=weight) for planned, weight in planned_levels]

    def cost_exponent(self, target: Target) -> float:
        return 2.0 if target.kind == "es" else 2 / self.rate


METHODS = [ML2RSA]
