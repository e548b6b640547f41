"""Geometric Brownian motion over one year, with the parameters of Frikha (2013)."""

import math
from statistics import NormalDist
from typing import Any

from mlsa_dist.catalog.sde_problem import SDEProblem, normal_cdf, scalar_root
from mlsa_dist.models import SDEModel


def drift(t: float, x: float, p: Any) -> float:
    return p.rate * x


def diffusion(t: float, x: float, p: Any) -> float:
    return p.vol * x


def initial(p: Any) -> float:
    return p.spot


def exact(z: Any, p: Any) -> float:
    return p.spot * math.exp(p.rate - 0.5 * p.vol**2 + p.vol * z[0])


def call(x: float, p: Any) -> float:
    return math.exp(-p.rate) * max(x - p.strike, 0.0)


def put(x: float, p: Any) -> float:
    return math.exp(-p.rate) * max(p.strike - x, 0.0)


def digital(x: float, p: Any) -> float:
    return 100.0 * math.exp(-p.rate) if x > p.strike else 0.0


def smooth(x: float, p: Any) -> float:
    return math.exp(-p.rate) * (x - p.strike) ** 2 / p.strike


def shortfall(x: float, p: Any) -> float:
    """What the call pays less than its price. Its mean rises with the strike."""
    return p.price - call(x, p)


def call_price(spot: float, strike: float, rate: float, vol: float, time: float = 1.0) -> float:
    """The formula of Black and Scholes."""
    spread, bond = vol * math.sqrt(time), strike * math.exp(-rate * time)
    d = math.log(spot / bond) / spread
    return spot * normal_cdf(d + spread / 2) - bond * normal_cdf(d - spread / 2)


def chance_above(level: float, p: Any) -> float:
    if level <= 0:
        return 1.0
    return normal_cdf((math.log(p.spot / level) + p.rate) / p.vol - p.vol / 2)


def expectation(payoff: Any, p: Any) -> float | None:
    """The mean of one of the functions above, or of X itself for None."""
    discount, forward = math.exp(-p.rate), p.spot * math.exp(p.rate)
    price = call_price(p.spot, p.strike, p.rate, p.vol)
    variance = forward**2 * math.expm1(p.vol**2)
    return {
        None: forward,
        call: price,
        put: price - p.spot + discount * p.strike,
        digital: 100 * discount * chance_above(p.strike, p),
        smooth: discount * (variance + (forward - p.strike) ** 2) / p.strike,
        shortfall: p.price - price,
    }.get(payoff)


def _tail(target: Any, p: Any) -> list[float] | None:
    z, beyond = NormalDist().inv_cdf(target.alpha), 1 - target.alpha
    var = exact([z], p)
    es = p.spot * math.exp(p.rate) * normal_cdf(p.vol - z) / beyond
    if target.function is call and var > p.strike:
        es, var = call(es, p), call(var, p)
    elif target.function is not None:
        return None
    return [es, var] if target.kind == "es" else [var]


def reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    if not (min(p.spot, p.strike) > 0 and 0 < p.vol < 20 and abs(p.rate) < 20):
        return None
    if target.kind == "mean":
        return None if (mean := expectation(target.function, p)) is None else [mean]
    if target.kind == "probability" and target.function is None:
        above = chance_above(target.threshold, p)
        return [1 - above if target.above is None else above]
    if target.kind in ("var", "es"):
        return _tail(target, p)
    if target.kind == "root" and target.function is shortfall:
        ranges = {"vol": (1e-6, 10.0), "rate": (-5.0, 5.0), "price": (0.0, p.spot)}
        ranges |= dict.fromkeys(("strike", "spot"), (1e-6 * p.spot, 1e6 * p.spot))
        return scalar_root(target, lambda q: expectation(shortfall, q) or 0.0, ranges)
    return None


_PARAMS = {"spot": 100.0, "rate": 0.05, "vol": 0.4, "strike": 100.0}

PROBLEMS = [
    SDEProblem(
        name="gbm",
        description="Geometric Brownian motion: quantiles, option prices, a call's strike (SDE)",
        model=SDEModel(
            drift, diffusion, initial, 1.0, _PARAMS | {"price": call_price(**_PARAMS)}, exact=exact
        ),
        targets={
            "var": {"alpha": 0.7},
            "es": {"alpha": 0.7},
            "mean": {"payoff": call},
            "probability": {"above": 100.0},
            "root": {"residual": shortfall, "unknown": "strike"},
        },
        reference=reference,
        functions={f.__name__: f for f in (call, put, digital, smooth, shortfall)},
    )
]
