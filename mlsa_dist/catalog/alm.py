"""The asset-liability model of Boumezoued et al. (arXiv 2510.18995).

A life insurer holds its policyholders' reserve in one stock. Each year the reserve is credited with
a share of any gain, and part of it is paid out. The loss is the fall in own funds over year 1.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models import NestedModel

YEARS = 10


def year(assets: float, reserve: float, gain: float, lapse: float, p: Any) -> tuple[float, float]:
    """The assets and the reserve after a year whose log-return is `gain`."""
    reserve *= 1.0 + max(p.participation * gain, 0.0)
    return assets * math.exp(gain) - lapse * reserve, (1.0 - lapse) * reserve


def own_funds(assets: float, reserve: float, years: int, p: Any) -> float:
    """The assets, less the value of all that is paid out over the remaining years."""
    d = p.rate / p.vol - 0.5 * p.vol
    upside = math.exp(-0.5 * d * d) / math.sqrt(2 * math.pi) + 0.5 * d * math.erfc(-d / 2**0.5)
    growth = (1.0 + p.participation * p.vol * upside) * math.exp(-p.rate)
    value = growth
    for _ in range(years - 1):
        value = growth * (p.lapse + (1.0 - p.lapse) * value)
    return assets - reserve * value


def scenario(u: Any, p: Any) -> tuple[float, float]:
    return year(p.assets, p.reserve, p.drift - 0.5 * p.vol**2 + p.vol * u[0], p.lapse, p)


def loss(y: tuple[float, float], z: Any, p: Any) -> float:
    assets, reserve = y
    for t in range(YEARS - 1):
        gain = p.rate - 0.5 * p.vol**2 + p.vol * z[t]
        assets, reserve = year(assets, reserve, gain, p.lapse if t < YEARS - 2 else 1.0, p)
    return own_funds(p.assets, p.reserve, YEARS, p) - math.exp(-(YEARS - 1) * p.rate) * assets


def exact(y: tuple[float, float], p: Any) -> float:
    return own_funds(p.assets, p.reserve, YEARS, p) - own_funds(y[0], y[1], YEARS - 1, p)


def reference(target: Any) -> list[float] | None:
    """By quadrature over the scenario's one normal, if the loss falls as the stock rises."""
    from scipy import integrate, optimize

    p, normal, edge = target.model.values.attributes(), NormalDist(), 9.0
    if target.function is not None or p.vol <= 0 or p.participation < 0:
        return None

    def fall(u: float) -> float:
        return exact(scenario([u], p), p)

    def mean_below(end: float) -> float:
        kink = min(max(0.5 * p.vol - p.drift / p.vol, -edge), end)
        return integrate.quad(lambda u: fall(u) * normal.pdf(u), -edge, end, points=[kink])[0]

    if target.kind == "mean":
        return [mean_below(edge)]
    # The loss may rise again for large gains, as long as it stays below the level in question.
    grid = np.linspace(-edge, edge, 721)
    losses = np.array([fall(u) for u in grid])
    by_level = target.kind == "probability"
    level = target.threshold if by_level else fall(normal.inv_cdf(1 - target.alpha))
    beyond = losses > level
    if not beyond[0] or np.count_nonzero(np.diff(beyond)) != 1:
        return None
    root = optimize.brentq(lambda u: fall(u) - level, -edge, edge)
    if by_level:
        return [normal.cdf(-root if target.above is None else root)]
    return [mean_below(root) / (1 - target.alpha), level] if target.kind == "es" else [level]


_PARAMS = {
    "assets": 1000.0,
    "reserve": 1000.0,
    "rate": 0.05,
    "drift": 0.08,
    "vol": 0.15,
    "participation": 0.85,
    "lapse": 0.02,
}

PROBLEMS = [
    Problem(
        name="alm",
        description="The one-year loss of a life insurer that holds a stock (nested)",
        model=NestedModel(scenario, loss, 1, YEARS - 1, _PARAMS, exact),
        targets={
            "var": {"alpha": 0.995},
            "es": {"alpha": 0.995},
            "probability": {"below": 252.76},
        },
        reference=reference,
    )
]
