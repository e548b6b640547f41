"""The swap of Crépey, Frikha, Louzi and Spence (arXiv 2408.06531, section 7.2)."""

import math
from statistics import NormalDist
from typing import Any

from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models import NestedModel


def growth(time: float, normal: float, p: Any) -> float:
    return math.exp(p.vol * math.sqrt(time) * normal - 0.5 * p.vol**2 * time)


def coupons(p: Any) -> tuple[float, float, float]:
    """The present values of the last three of four coupons. The first is fixed already."""
    q = math.exp((p.drift - p.rate) * p.period)
    first = p.notional / (1.0 + q + q**2 + q**3)
    return first * q, first * q**2, first * q**3


def scenario(u: Any, p: Any) -> float:
    return growth(p.horizon, u[0], p)


def loss(y: float, z: Any, p: Any) -> float:
    second, third, fourth = coupons(p)
    a = y * growth(p.period - p.horizon, z[0], p)
    b = a * growth(p.period, z[1], p)
    c = b * growth(p.period, z[2], p)
    return second * (a - 1.0) + third * (b - 1.0) + fourth * (c - 1.0)


def exact(y: float, p: Any) -> float:
    second, third, fourth = coupons(p)
    return (second + third + fourth) * (y - 1.0)


def reference(target: Any) -> list[float] | None:
    p, normal = target.model.values.attributes(), NormalDist()
    if target.function is not None or min(p.vol, p.horizon, p.notional) <= 0:
        return None
    floating, s = sum(coupons(p)), p.vol * math.sqrt(p.horizon)
    if target.kind == "mean":
        return [0.0]
    if target.kind == "probability":
        level = 1 + target.threshold / floating
        below = normal.cdf(math.log(level) / s + s / 2) if level > 0 else 0.0
        return [below if target.above is None else 1 - below]
    z = normal.inv_cdf(target.alpha)
    var = floating * math.expm1(s * z - s * s / 2)
    es = floating * (target.alpha - normal.cdf(z - s)) / (1 - target.alpha)
    return [es, var] if target.kind == "es" else [var]


_PARAMS = {
    "rate": 0.02,
    "drift": 0.12,
    "vol": 0.2,
    "period": 0.25,
    "horizon": 7 / 360,
    "notional": 10_000.0,
}

PROBLEMS = [
    Problem(
        name="swap",
        description="A swap on a lognormal rate, held for a week (nested)",
        model=NestedModel(scenario, loss, 1, 3, _PARAMS, exact),
        targets={"var": {"alpha": 0.85}, "es": {"alpha": 0.85}},
        reference=reference,
    )
]
