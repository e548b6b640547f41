"""Quantiles, and the means beyond them."""

from dataclasses import dataclass
from typing import ClassVar

from mlsa_dist.errors import InputError
from mlsa_dist.models.base import Function
from mlsa_dist.targets.base import Target, check_number


@dataclass(frozen=True, eq=False)
class TailRisk(Target):
    alpha: float
    payoff: Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        alpha = check_number("alpha", self.alpha)
        if not 0 < alpha < 1:
            hint = f" For {alpha:g}%, write {alpha / 100:g}." if 1 < alpha < 100 else ""
            raise InputError(f"`alpha` must lie strictly between 0 and 1, not {alpha:g}.{hint}")
        object.__setattr__(self, "alpha", alpha)


@dataclass(frozen=True, eq=False)
class ValueAtRisk(TailRisk):
    """The `alpha`-quantile of the model's output X, or of `payoff(X, p)`."""

    kind: ClassVar[str] = "var"

    @property
    def components(self) -> tuple[str, ...]:
        return ("var",)


@dataclass(frozen=True, eq=False)
class ExpectedShortfall(TailRisk):
    """The mean of X, or of `payoff(X, p)`, beyond its `alpha`-quantile, and that quantile."""

    kind: ClassVar[str] = "es"

    @property
    def components(self) -> tuple[str, ...]:
        return ("es", "var")
