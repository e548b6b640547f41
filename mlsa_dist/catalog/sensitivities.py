"""Geometric Brownian motion with its first two pathwise derivatives in the volatility.

Euler's scheme for the three together is the derivative of Euler's scheme for the price. Multilevel
function approximation relies on their strong convergence (De Angelis, Giles and Reisinger, 2024).
"""

import math
from typing import Any

from mlsa_dist.catalog.sde_problem import SDEProblem
from mlsa_dist.models import SDEModel

State = tuple[float, float, float]


def drift(t: float, x: State, p: Any) -> State:
    return p.rate * x[0], p.rate * x[1], p.rate * x[2]


def diffusion(t: float, x: State, p: Any) -> tuple[tuple[float], ...]:
    return (p.vol * x[0],), (p.vol * x[1] + x[0],), (p.vol * x[2] + 2.0 * x[1],)


def initial(p: Any) -> State:
    return p.spot, 0.0, 0.0


def exact(z: Any, p: Any) -> State:
    price, slope = p.spot * math.exp(p.rate - 0.5 * p.vol**2 + p.vol * z[0]), z[0] - p.vol
    return price, price * slope, price * (slope * slope - 1.0)


def sensitivities(x: State, p: Any) -> tuple[float, float]:
    return x[1], x[2]


def reference(target: Any) -> list[float] | None:
    """The mean of the price does not depend on the volatility."""
    if target.kind != "mean" or target.function not in (None, sensitivities):
        return None
    p = target.model.values.attributes()
    return [0.0, 0.0] if target.function else [p.spot * math.exp(p.rate), 0.0, 0.0]


PROBLEMS = [
    SDEProblem(
        name="gbm-sensitivities",
        description="A stock's first and second pathwise derivatives in its volatility (SDE)",
        model=SDEModel(
            drift, diffusion, initial, 1.0, {"spot": 100.0, "rate": 0.05, "vol": 0.2}, exact=exact
        ),
        targets={"mean": {"payoff": sensitivities}},
        reference=reference,
        functions={"sensitivities": sensitivities},
    )
]
