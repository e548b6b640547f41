"""The reference values of a shifted lognormal whose shift and scale are themselves random."""

import math
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.outcome import Floats


def normal_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss–Hermite nodes and weights for the mean of a function of one standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Mixture(NamedTuple):
    """shift + scale·exp(spread·Z), at quadrature nodes of these weights. Scales share a sign."""

    weights: Floats
    shifts: Floats
    scales: Floats
    spread: float

    @property
    def mean(self) -> float:
        return float(self.weights @ (self.shifts + self.scales * math.exp(self.spread**2 / 2)))

    def tail(self, level: float) -> tuple[float, float]:
        """P(X > level) and E[X; X > level]."""
        from scipy.special import ndtr

        side = np.sign(self.scales)
        cut = np.log(np.maximum((level - self.shifts) / self.scales, 1e-300)) / self.spread
        chance = ndtr(-side * cut)
        part = self.scales * math.exp(self.spread**2 / 2) * ndtr(side * (self.spread - cut))
        return float(self.weights @ chance), float(self.weights @ (self.shifts * chance + part))

    def reference(self, target: Any) -> list[float] | None:
        """The true value of a mean, a probability, a VaR or an ES of this law."""
        from scipy.optimize import brentq

        if target.kind == "mean":
            return [self.mean]
        if target.kind == "probability":
            above = self.tail(target.threshold)[0]
            return [1 - above if target.above is None else above]
        if target.kind not in ("var", "es"):
            return None
        beyond = 1 - target.alpha
        ends = self.shifts + self.scales * np.exp(self.spread * np.array([[-9.0], [9.0]]))
        var = brentq(
            lambda x: self.tail(x)[0] - beyond, ends.min(), ends.max(), xtol=1e-14, maxiter=500
        )
        return [self.tail(var)[1] / beyond, var] if target.kind == "es" else [var]
