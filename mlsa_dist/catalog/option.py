"""The option of Crépey, Frikha, Louzi and Spence (arXiv 2408.06531, section 7.1)."""

import math
from statistics import NormalDist
from typing import Any

from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models import NestedModel


def scenario(u: Any, p: Any) -> float:
    return math.sqrt(p.tau) * u[0]


def loss(y: float, z: Any, p: Any) -> float:
    return (y + math.sqrt(1.0 - p.tau) * z[0]) ** 2 - 1.0


def exact(y: float, p: Any) -> float:
    return y * y - p.tau


def reference(target: Any) -> list[float] | None:
    tau, normal = target.model.params["tau"], NormalDist()
    if target.function is not None or not 0 < tau <= 1:
        return None
    if target.kind == "mean":
        return [0.0]
    if target.kind == "probability":
        below = 2 * normal.cdf(math.sqrt(max(1 + target.threshold / tau, 0))) - 1
        return [below if target.above is None else 1 - below]
    x = normal.inv_cdf((1 + target.alpha) / 2)
    var = tau * (x * x - 1)
    es = tau * (2 * (x * normal.pdf(x) + normal.cdf(-x)) / (1 - target.alpha) - 1)
    return [es, var] if target.kind == "es" else [var]


PROBLEMS = [
    Problem(
        name="quadratic-option",
        description="A short option that pays the square of a Brownian motion (nested)",
        model=NestedModel(scenario, loss, 1, 1, {"tau": 0.5}, exact),
        targets={"var": {"alpha": 0.975}, "es": {"alpha": 0.975}},
        reference=reference,
    )
]
