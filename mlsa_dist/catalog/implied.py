"""Calibration: the parameter of the dynamics at which an option has its market price."""

import math
from typing import Any

import numpy as np

from mlsa_dist.catalog import gbm, two_stocks
from mlsa_dist.catalog.sde_problem import SDEProblem, normal_cdf, scalar_root
from mlsa_dist.models import SDEModel

EXPIRY = 2.0


def exact(z: Any, p: Any) -> float:
    return p.spot * math.exp((p.rate - 0.5 * p.vol**2) * EXPIRY + p.vol * math.sqrt(EXPIRY) * z[0])


def call(x: float, p: Any) -> float:
    return math.exp(-p.rate * EXPIRY) * max(x - p.strike, 0.0)


def excess(x: float, p: Any) -> float:
    return call(x, p) - p.price


def best_of(x: Any, p: Any) -> float:
    """A call on the larger of two stocks."""
    return math.exp(-p.rate) * max(max(x[0], x[1]) - p.strike, 0.0)


def shortfall(x: Any, p: Any) -> float:
    """The call is worth less when the stocks move together, so this rises with `rho`."""
    return p.price - best_of(x, p)


def _both_below(a: float, b: float, rho: float) -> float:
    """The bivariate normal distribution function, as an integral over the arcsine of rho."""
    nodes, weights = np.polynomial.legendre.leggauss(96)
    angles = math.asin(rho) * (nodes + 1) / 2
    terms = np.exp((2 * a * b * np.sin(angles) - a * a - b * b) / (2 * np.cos(angles) ** 2))
    return normal_cdf(a) * normal_cdf(b) + math.asin(rho) * float(weights @ terms) / (4 * math.pi)


def best_of_price(p: Any) -> float:
    """The formula of Stulz (1982)."""
    apart = math.sqrt(p.vol1**2 + p.vol2**2 - 2 * p.rho * p.vol1 * p.vol2)
    stocks, price, worthless = ((p.spot1, p.vol1), (p.spot2, p.vol2)), 0.0, []
    for (spot, vol), (other, other_vol) in (stocks, stocks[::-1]):
        exercised = (math.log(spot / p.strike) + p.rate) / vol + vol / 2
        ahead = math.log(spot / other) / apart + apart / 2
        price += spot * _both_below(exercised, ahead, (vol - p.rho * other_vol) / apart)
        worthless.append(vol - exercised)
    paid = 1 - _both_below(worthless[0], worthless[1], p.rho)
    return price - p.strike * math.exp(-p.rate) * paid


def _call_price(p: Any) -> float:
    return gbm.call_price(p.spot, p.strike, p.rate, p.vol, EXPIRY)


def volatility_reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    if min(p.spot, p.strike) <= 0 or abs(p.rate) > 20:
        return None
    if target.kind == "root" and target.function is excess:
        return scalar_root(target, lambda q: _call_price(q) - q.price, {"vol": (1e-6, 10.0)})
    known = target.kind == "mean" and target.function is call and p.vol > 0
    return [_call_price(p)] if known else None


def correlation_reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    if min(p.spot1, p.spot2, p.vol1, p.vol2, p.strike) <= 0 or abs(p.rate) > 20:
        return None
    if target.kind == "root" and target.function is shortfall:
        return scalar_root(target, lambda q: q.price - best_of_price(q), {"rho": (-0.999, 0.999)})
    known = target.kind == "mean" and target.function is best_of and abs(p.rho) < 1
    return [best_of_price(p)] if known else None


_CALL = {"spot": 10.0, "rate": 0.01, "strike": 11.0}
_QUOTE = {"vol": 0.1, "price": gbm.call_price(**_CALL, vol=0.2, time=EXPIRY)}
_STOCKS = two_stocks.model(strike=100.0, rho=0.5, price=0.0)

PROBLEMS = [
    SDEProblem(
        name="implied-volatility",
        description="The volatility at which a call has its price (SDE, Milstein scheme)",
        model=SDEModel(
            gbm.drift, gbm.diffusion, gbm.initial, EXPIRY, _CALL | _QUOTE, "milstein", exact
        ),
        targets={
            "root": {"residual": excess, "unknown": "vol", "bounds": (0.05, 0.5)},
            "mean": {"payoff": call},
        },
        reference=volatility_reference,
        functions={"call": call, "excess": excess},
    ),
    SDEProblem(
        name="implied-correlation",
        description="The correlation at which a call on the best of two has its price (SDE)",
        model=_STOCKS.with_params(
            {"rho": 0.0, "price": best_of_price(_STOCKS.values.attributes())}
        ),
        targets={
            "root": {"residual": shortfall, "unknown": "rho", "bounds": (-0.99, 0.99)},
            "mean": {"payoff": best_of},
        },
        reference=correlation_reference,
        functions={"best_of": best_of, "shortfall": shortfall},
    ),
]
