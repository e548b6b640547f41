"""Two correlated geometric Brownian motions over one year, and the risk of holding them."""

import math
from typing import Any

import numpy as np

from mlsa_dist.catalog.lognormal import Mixture
from mlsa_dist.catalog.sde_problem import SDEProblem
from mlsa_dist.models import SDEModel


def drift(t: float, x: Any, p: Any) -> tuple[float, float]:
    return p.rate * x[0], p.rate * x[1]


def diffusion(t: float, x: Any, p: Any) -> Any:
    second = p.vol2 * x[1]
    return (p.vol1 * x[0], 0.0), (p.rho * second, math.sqrt(1.0 - p.rho**2) * second)


def initial(p: Any) -> tuple[float, float]:
    return p.spot1, p.spot2


def exact(z: Any, p: Any) -> tuple[float, float]:
    mixed = p.rho * z[0] + math.sqrt(1.0 - p.rho**2) * z[1]
    return (
        p.spot1 * math.exp(p.rate - 0.5 * p.vol1**2 + p.vol1 * z[0]),
        p.spot2 * math.exp(p.rate - 0.5 * p.vol2**2 + p.vol2 * mixed),
    )


def model(**params: float) -> SDEModel:
    stocks = {"spot1": 100.0, "spot2": 100.0, "vol1": 0.3, "vol2": 0.4, "rate": 0.05}
    return SDEModel(drift, diffusion, initial, 1.0, stocks | params, exact=exact)


def loss(x: Any, p: Any) -> Any:
    return p.shares1 * (p.spot1 - x[0]) + p.shares2 * (p.spot2 - x[1])


def reference(target: Any) -> list[float] | None:
    """Given the first stock, the loss is a shifted lognormal."""
    p = target.model.values.attributes()
    tractable = 0 < p.vol2 < 3 and abs(p.vol1) < 3 and abs(p.rho) < 0.999 and abs(p.rate) < 20
    if target.function is not loss or not tractable or p.shares2 * p.spot2 == 0:
        return None
    z = np.linspace(-12.0, 12.0, 9601)  # the trapezoidal rule, since the integrand may be steep
    weights = np.exp(-z * z / 2)
    first, second = np.array([exact((each, 0.0), p) for each in z.tolist()]).T
    spread = p.vol2 * math.sqrt(1 - p.rho**2)
    law = Mixture(weights / weights.sum(), loss((first, 0.0), p), -p.shares2 * second, spread)
    return law.reference(target)


PROBLEMS = [
    SDEProblem(
        name="portfolio-risk",
        description="The VaR and CVaR of a portfolio of two correlated stocks (SDE)",
        model=model(rho=0.5, shares1=0.6, shares2=0.4),
        targets={
            "es": {"alpha": 0.95, "payoff": loss},
            "var": {"alpha": 0.95, "payoff": loss},
            "probability": {"above": 30.0, "payoff": loss},
            "mean": {"payoff": loss},
        },
        reference=reference,
        functions={"loss": loss},
    )
]
