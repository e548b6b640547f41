"""Means and probabilities."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.models.base import Function
from mlsa_dist.outcome import Floats
from mlsa_dist.targets.base import Target, check_number


@dataclass(frozen=True, eq=False)
class Expectation(Target):
    """The mean of `integrand` over the samples, with a component for each output."""

    def integrand(self, samples: Floats) -> Floats:
        return samples

    @property
    def components(self) -> tuple[str, ...]:
        count = self.program.outputs
        return (self.kind,) if count == 1 else tuple(f"{self.kind}[{i}]" for i in range(count))

    def _check_outputs(self, count: int) -> None:
        """Any number will do."""


@dataclass(frozen=True, eq=False)
class Mean(Expectation):
    """E[X], or E[payoff(X, p)]. A payoff may return a tuple."""

    payoff: Function | None = None

    kind: ClassVar[str] = "mean"


@dataclass(frozen=True, eq=False)
class Probability(Expectation):
    """P(X > above) or P(X <= below), or the same of `payoff(X, p)`."""

    above: float | None = None
    below: float | None = None
    payoff: Function | None = None

    kind: ClassVar[str] = "probability"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.above is None) == (self.below is None):
            raise InputError("The target 'probability' needs one of `above` and `below`.")
        side = "below" if self.above is None else "above"
        object.__setattr__(self, side, check_number(side, getattr(self, side)))

    @property
    def threshold(self) -> float:
        return float(self.arguments["below" if self.above is None else "above"])

    def integrand(self, samples: Floats) -> Floats:
        hit = samples <= self.threshold if self.above is None else samples > self.threshold
        return hit.astype(np.float64)
