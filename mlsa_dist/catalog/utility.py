"""The best holdings of two mean-reverting assets, under exponential utility.

The prices are Ornstein–Uhlenbeck processes, so their gains G over the year are Gaussian, with a
mean m and a covariance C. The holdings w minimise E exp(−aversion·(w + endowment)·G), so
w = C⁻¹m/aversion − endowment.
"""

import math
from typing import Any

import numpy as np

from mlsa_dist.catalog.sde_problem import SDEProblem
from mlsa_dist.models import SDEModel


def drift(t: float, x: Any, p: Any) -> tuple[float, float]:
    return p.speed[0] * (p.level[0] - x[0]), p.speed[1] * (p.level[1] - x[1])


def diffusion(t: float, x: Any, p: Any) -> Any:
    return (p.vol[0], 0.0), (p.rho * p.vol[1], math.sqrt(1.0 - p.rho**2) * p.vol[1])


def initial(p: Any) -> tuple[float, float]:
    return p.spot[0], p.spot[1]


def gradient(x: Any, p: Any) -> tuple[float, float]:
    """Of the disutility in the holdings, over the aversion."""
    first, second = x[0] - p.spot[0], x[1] - p.spot[1]
    wealth = (p.holdings[0] + p.endowment[0]) * first + (p.holdings[1] + p.endowment[1]) * second
    marginal = math.exp(-p.aversion * wealth)
    return -first * marginal, -second * marginal


def reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    if target.kind != "root" or target.function is not gradient or target.unknown != "holdings":
        return None
    pairs = all(np.size(value) <= 2 for value in target.model.params.values())
    if not pairs or min(*p.speed, *p.vol, p.aversion, 1 - abs(p.rho)) <= 0:
        return None
    mean = (p.level - p.spot) * -np.expm1(-p.speed)
    speeds = np.add.outer(p.speed, p.speed)
    noise = np.outer(p.vol, p.vol) * np.array([[1, p.rho], [p.rho, 1]])
    covariance = noise * -np.expm1(-speeds) / speeds
    return list(np.linalg.solve(covariance, mean) / p.aversion - p.endowment)


_PARAMS = {
    "spot": [10.0, 10.0],
    "level": [11.0, 10.5],
    "speed": [0.5, 1.0],
    "vol": [1.2, 1.5],
    "rho": 0.3,
    "aversion": 0.5,
    "endowment": [0.0, 0.2],
    "holdings": [0.0, 0.0],
}

PROBLEMS = [
    SDEProblem(
        name="portfolio-choice",
        description="The best holdings of two mean-reverting assets (SDE, a vector root)",
        model=SDEModel(drift, diffusion, initial, 1.0, _PARAMS),
        targets={"root": {"residual": gradient, "unknown": "holdings", "ball": {"radius": 2.0}}},
        reference=reference,
        functions={"gradient": gradient},
    )
]
