"""The five options of Giles (2008), by Milstein's scheme on a geometric Brownian motion."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mlsa_dist import path
from mlsa_dist.catalog import gbm
from mlsa_dist.catalog.sde_problem import SDEProblem, normal_cdf
from mlsa_dist.models import SDEModel

BARRIER = 85.0


def asian(x: Any, p: Any) -> float:
    return math.exp(-p.rate) * max(x[1] - p.strike, 0.0)


def lookback(x: Any, p: Any) -> float:
    return math.exp(-p.rate) * (x[0] - x[1])


def down_and_out(x: Any, p: Any) -> float:
    return math.exp(-p.rate) * max(x[0] - p.strike, 0.0) * x[1]


def lookback_price(p: Any) -> float:
    """The formula of Goldman, Sosin and Gatto, for a rate that is not 0."""
    d, share = p.rate / p.vol + p.vol / 2, p.vol**2 / (2 * p.rate)
    bond = math.exp(-p.rate) * normal_cdf(d - p.vol)
    return float(p.spot * (normal_cdf(d) - bond + share * (bond - normal_cdf(-d))))


def down_and_out_price(p: Any) -> float:
    """By reflection, for a strike and a spot above the barrier."""
    image = gbm.call_price(BARRIER**2 / p.spot, p.strike, p.rate, p.vol)
    weight = (BARRIER / p.spot) ** (2 * p.rate / p.vol**2 - 1)
    return float(gbm.call_price(p.spot, p.strike, p.rate, p.vol) - weight * image)


@cache
def asian_price(spot: float, strike: float, rate: float, vol: float) -> float:
    """Večeř's equation u_t + vol²·(q(t) − y)²·u_yy/2 = 0, extrapolated from two grids.

    q is the holding of the stock that replicates the average, y is the portfolio's value in units
    of the stock, and u = max(y, 0) at the end.
    """
    from scipy.interpolate import CubicSpline
    from scipy.linalg import solve_banded

    def holding(left: float) -> float:
        return -math.expm1(-rate * left) / rate if rate else left

    start = holding(1.0) - math.exp(-rate) * strike / spot

    def solved(steps: int) -> float:
        # The nodes crowd at the kink, and the steps at the end, where the kink is still sharp.
        reach = math.asinh((abs(start) + 1) * math.exp(5 * vol) / (0.1 * vol))
        y = 0.1 * vol * np.sinh(np.linspace(-reach, reach, 2 * steps + 1))
        u, below, above = np.maximum(y, 0.0), np.diff(y)[:-1], np.diff(y)[1:]
        for early, late in zip(
            *(np.arange(k, steps + k) ** 2 / steps**2 for k in (0, 1)), strict=True
        ):
            rates = (vol * (holding((early + late) / 2) - y[1:-1])) ** 2 * (late - early) / 2
            down, up = rates / (below * (below + above)), rates / (above * (below + above))
            bands = np.zeros((3, len(y)))
            bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = -up, up + down, -down
            bands[1] += 1.0
            u = 2 * solve_banded((1, 1), bands, u) - u  # Crank and Nicolson's step
        return spot * float(CubicSpline(y, u)(start))

    return (4 * solved(400) - solved(200)) / 3


_PRICES: dict[Any, Callable[[Any], float | None]] = {
    gbm.call: lambda p: gbm.call_price(p.spot, p.strike, p.rate, p.vol),
    gbm.digital: lambda p: 100 * math.exp(-p.rate) * gbm.chance_above(p.strike, p),
    asian: lambda p: asian_price(p.spot, p.strike, p.rate, p.vol) if p.vol <= 1 else None,
    lookback: lambda p: lookback_price(p) if abs(p.rate) > 1e-6 else None,
    down_and_out: lambda p: down_and_out_price(p) if min(p.spot, p.strike) > BARRIER else None,
}


def reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    if target.kind != "mean" or target.function not in _PRICES:
        return None
    if not (min(p.spot, p.strike) > 0 and 0.01 <= p.vol < 20 and abs(p.rate) <= 1):
        return None
    return None if (price := _PRICES[target.function](p)) is None else [price]


def _option(name: str, description: str, payoff: Any, *track: path.Tracked) -> SDEProblem:
    params = {"spot": 100.0, "rate": 0.05, "vol": 0.2, "strike": 100.0}
    model = SDEModel(gbm.drift, gbm.diffusion, gbm.initial, 1.0, params, "milstein", track=track)
    targets = {"mean": {"payoff": payoff}}
    return SDEProblem(name, f"{description} (SDE)", model, targets, reference)


PROBLEMS = [
    _option("european-call", "A European call, by Milstein's scheme", gbm.call),
    _option("asian-call", "A call on the continuous arithmetic mean", asian, path.Average()),
    _option("lookback-call", "A call struck at the path's minimum", lookback, path.Minimum()),
    _option("digital-call", "A digital that pays 100, smoothed over the last step", gbm.digital),
    _option(
        "barrier-call",
        f"A call that dies if the stock falls to {BARRIER:g}",
        down_and_out,
        path.Survival(above=BARRIER),
    ),
]
