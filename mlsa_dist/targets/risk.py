"""Quantiles, and the means beyond them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.models.base import Function
from mlsa_dist.targets.base import Target, check_number

MAX_ALPHAS = 100


def _check_alpha(given: Any) -> float:
    alpha = check_number("alpha", given)
    if not 0 < alpha < 1:
        hint = f" For {alpha:g}%, write {alpha / 100:g}." if 1 < alpha < 100 else ""
        raise InputError(f"`alpha` must lie strictly between 0 and 1, not {alpha:g}.{hint}")
    return alpha


@dataclass(frozen=True, eq=False)
class TailRisk(Target):
    alpha: Any
    """A float, or a tuple of them if a list was given."""
    payoff: Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.alpha.tolist() if isinstance(self.alpha, np.ndarray) else self.alpha
        if not isinstance(given, list | tuple):
            object.__setattr__(self, "alpha", _check_alpha(given))
            return
        if not 0 < len(given) <= MAX_ALPHAS:
            raise InputError(f"`alpha` must list 1 to {MAX_ALPHAS} values, not {len(given)}.")
        alphas = tuple(map(_check_alpha, given))
        for alpha in (each for i, each in enumerate(alphas) if each in alphas[:i]):
            raise InputError(f"`alpha` has the value {alpha} twice.")
        object.__setattr__(self, "alpha", alphas)

    @property
    def has_alpha_list(self) -> bool:
        return isinstance(self.alpha, tuple)

    @property
    def alphas(self) -> tuple[float, ...]:
        """The levels in the order given, be there one or several."""
        return self.alpha if self.has_alpha_list else (self.alpha,)

    def at(self, alpha: float) -> Self:
        """The same target at one level."""
        return replace(self, alpha=alpha)

    def _named(self, *kinds: str) -> tuple[str, ...]:
        if not self.has_alpha_list:
            return kinds
        return tuple(f"{kind}[{alpha}]" for kind in kinds for alpha in self.alphas)


@dataclass(frozen=True, eq=False)
class ValueAtRisk(TailRisk):
    """The `alpha`-quantile of the model's output X, or of `payoff(X, p)`.

    A list for `alpha` gives one estimate for each, from shared samples.
    """

    kind: ClassVar[str] = "var"

    @property
    def components(self) -> tuple[str, ...]:
        return self._named("var")


@dataclass(frozen=True, eq=False)
class ExpectedShortfall(TailRisk):
    """The mean of X, or of `payoff(X, p)`, beyond its `alpha`-quantile, and that quantile.

    A list for `alpha` gives one estimate for each, from shared samples.
    """

    kind: ClassVar[str] = "es"

    @property
    def components(self) -> tuple[str, ...]:
        return self._named("es", "var")
