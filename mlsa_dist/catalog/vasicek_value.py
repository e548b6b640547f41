"""One year of the `vasicek-scr` contract, and its value by quadrature, with no sampling.

Discounted assets plus discounted cash flows are a martingale, so the available capital is the
assets less the value of the account at maturity. For each unit of account, that value is a smooth
function of the cover ln(assets/account) and the short rate. It is carried backwards a year at a
time as a Chebyshev series. The scalar functions here also accept arrays.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, hermite_e, legendre

from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Floats

YEARS = 10
_COVERS, _RATES = 24, 16
"""Terms of the series. At 64 by 32, AC₀ and the 99.5% quantile move by under 0.01."""
_EDGE = 8.0
"""Standard deviations at which a normal law is cut off."""


def market(rate: Any, a: Any, b: Any, c: Any, p: Any) -> tuple[Any, Any, Any]:
    """From three normals: the next short rate, its integral and the assets' log-return."""
    level = p.long_rate - p.risk_price * p.rate_vol / p.reversion
    kept = math.exp(-p.reversion)
    shared = (1.0 - kept) / p.reversion
    own = math.sqrt(0.5 * shared * (1.0 + kept) - shared**2)
    after = level + (rate - level) * kept + p.rate_vol * (shared * a + own * b)
    interest = level + (rate - after + p.rate_vol * a) * (1.0 / p.reversion)
    shock = p.correlation * a + math.sqrt(1.0 - p.correlation**2) * c
    return after, interest, interest - 0.5 * p.vol**2 + p.vol * shock


def bond(rate: float, p: Any) -> float:
    """The price of 1 paid in a year."""
    mean = market(rate, 0.0, 0.0, 0.0, p)[1]
    a, b = market(rate, 1.0, 0.0, 0.0, p)[1] - mean, market(rate, 0.0, 1.0, 0.0, p)[1] - mean
    return math.exp(0.5 * (a * a + b * b) - mean)


def settle(assets: Any, account: Any, growth: Any, p: Any) -> tuple[Any, Any, Any]:
    """The assets, the account and the dividend less the capital shot, at the end of a year."""
    grown = assets * growth
    earnings = p.booked * (grown - assets)
    credit = np.maximum(p.guarantee * account, p.participation * earnings)
    flow = np.maximum(earnings - credit, 0.0) - np.maximum(account + credit - grown, 0.0)
    return grown - flow, account + credit, flow


def _unit(x: Any, low: float, high: float) -> Any:
    return np.minimum(np.maximum((2.0 * x - low - high) / (high - low), -1.0), 1.0)


def owed(cover: Any, rate: Any, table: Floats, box: Floats) -> Any:
    """The value of the final account for each unit of the present one (Clenshaw's recurrence)."""
    x, y = _unit(cover, 0.0, box[0]), _unit(rate, box[1], box[2])
    b, b_last = 0.0, 0.0
    for i in range(_COVERS):
        c, c_last = 0.0, 0.0
        for j in range(_RATES):
            c, c_last = table[_COVERS - 1 - i, _RATES - 1 - j] + 2.0 * y * c - c_last, c
        b, b_last = c - y * c_last + 2.0 * x * b - b_last, b
    return b - x * b_last


def _gaussian(rate: Any, forward: bool, p: Any) -> tuple[Any, Any, Floats]:
    """The means of the next rate and the log-return, and their covariance.

    Under the forward measure, a discounted mean is the bond's price times a plain one.
    """
    a, b, c = np.eye(3)
    loads = np.array(market(0.0, a, b, c, p)) - np.array(market(0.0, 0.0, 0.0, 0.0, p))[:, None]
    a, b, c = -loads[1] * forward
    after, _, gain = market(rate, a, b, c, p)
    return after, gain, loads[::2] @ loads[::2].T


def _kinks(assets: Any, p: Any) -> Floats:
    """The log-returns at which `settle` changes its formula, for an account of 1."""
    share = p.participation * p.booked
    growths = [
        1 + p.guarantee / (p.booked * assets),
        1 + p.guarantee / (share * assets),
        (1 + p.guarantee) / assets,
        (1 / assets - share) / (1 - share),
    ]
    return np.log(np.maximum(np.stack(growths, axis=-1), 1e-300))


def _normal_rule(kinks: Floats, end: Any = _EDGE) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal below `end`, in pieces between the kinks."""
    fixed = np.broadcast_to([-_EDGE, -3.0, 0.0, 3.0, _EDGE], (*kinks.shape[:-1], 5))
    edges = np.sort(np.clip(np.concatenate([fixed, kinks], axis=-1), -_EDGE, end))
    nodes, weights = legendre.leggauss(10)
    half = np.diff(edges)[..., None] / 2
    z = (edges[..., :-1, None] + half * (1 + nodes)).reshape(*kinks.shape[:-1], -1)
    return z, (half * weights).reshape(z.shape) * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _hermite_rule(count: int) -> tuple[Floats, Floats]:
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _one_year(covers: Floats, rates: Floats, box: Floats, p: Any) -> Floats:
    """The matrix from next year's Chebyshev coefficients to this year's values at these states."""
    after, gain, ((rate_var, shared), (_, gain_var)) = _gaussian(rates, True, p)
    spread, assets = math.sqrt(gain_var), np.exp(covers)
    z, weights = _normal_rule((_kinks(assets, p) - gain[:, None]) / spread)
    assets, account, _ = settle(assets[:, None], 1.0, np.exp(gain[:, None] + spread * z), p)
    weights = weights * account * np.array([bond(rate, p) for rate in rates])[:, None]
    by_cover = chebyshev.chebvander(_unit(np.log(assets / account), 0.0, box[0]), _COVERS - 1)
    given, rest = after[:, None] + shared / spread * z, math.sqrt(rate_var - shared**2 / gain_var)
    by_rate = sum(
        weight * chebyshev.chebvander(_unit(given + rest * node, *box[1:]), _RATES - 1)
        for node, weight in zip(*_hermite_rule(_RATES // 2), strict=True)
    )
    return (by_cover.mT @ (by_rate * weights[..., None])).reshape(len(covers), -1)


def _check(p: Any) -> None:
    ranges = dict.fromkeys(("assets", "account", "vol", "rate_vol"), (0.0, math.inf))
    ranges |= {"reversion": (1e-3, math.inf), "correlation": (-1.0, 1.0)}
    for name, (low, high) in (ranges | {"participation": (0.0, 1.0), "booked": (0.0, 1.0)}).items():
        if not low < getattr(p, name) < high:
            raise InputError(
                f"params.{name} of vasicek-scr must lie strictly between {low:g} and {high:g}."
            )


def derive(p: Any) -> dict[str, Any]:
    """The parameters that follow from the others: AC₀, and the value of the account at year 1."""
    _check(p)
    level, cover = p.long_rate - p.risk_price * p.rate_vol / p.reversion, p.assets / p.account
    swing = _EDGE * p.rate_vol * math.sqrt(min(YEARS, 0.5 / p.reversion))
    top = max(math.log(cover), 0.0) + YEARS * max(level, p.rate, 0.0) + 5 * p.vol * YEARS**0.5
    box = np.round([top, min(p.rate, level) - swing, max(p.rate, level) + swing], 6)
    x, y = chebyshev.chebpts1(_COVERS), chebyshev.chebpts1(_RATES)
    covers = np.repeat(box[0] * (1 + x) / 2, _RATES)
    rates = np.tile(box[1] + (box[2] - box[1]) * (1 + y) / 2, _COVERS)
    step = _one_year(np.append(covers, math.log(cover)), np.append(rates, p.rate), box, p)
    fit_x, fit_y = (np.linalg.inv(chebyshev.chebvander(t, len(t) - 1)) for t in (x, y))
    table = np.zeros((_COVERS, _RATES))
    table[0, 0] = 1.0
    for _ in range(YEARS - 1):
        table = fit_x @ (step[:-1] @ table.ravel()).reshape(table.shape) @ fit_y.T
    capital = p.assets - p.account * float(step[-1] @ table.ravel())
    # Rounded, so that a store made on one machine recognises the model on another.
    return {"capital": float(f"{capital:.8g}"), "owed": np.round(table, 9) + 0.0, "box": box}


class LossLaw:
    """The law of the exact loss: nodes for the rate at year 1, and a normal for the return."""

    def __init__(self, p: Any) -> None:
        after, gain, ((rate_var, shared), (_, gain_var)) = _gaussian(p.rate, False, p)
        nodes, self._weights = _hermite_rule(48)
        self._p, self._spread = p, math.sqrt(gain_var - shared**2 / rate_var)
        self._rates = (after + math.sqrt(rate_var) * nodes)[:, None]
        self._gains = (gain + shared / math.sqrt(rate_var) * nodes)[:, None]
        self._grid = np.linspace(-_EDGE, _EDGE, 2049)
        self._losses = self._loss(self._grid)
        self.monotone = bool((np.diff(self._losses)[self._weights > 1e-9] < 0).all())
        """Whether the loss falls as the return rises, which all but its mean rely on."""

    def _loss(self, z: Floats) -> Floats:
        p = self._p
        growth = np.exp(self._gains + self._spread * z)
        assets, account, flow = settle(p.assets, p.account, growth, p)
        debt = account * owed(np.log(assets / account), self._rates, p.owed, p.box)
        return p.capital - bond(p.rate, p) * (flow + assets - debt)

    def _rule(self, level: float) -> tuple[Floats, Floats]:
        ends = np.array([[np.interp(-level, -losses, self._grid)] for losses in self._losses])
        kinks = _kinks(self._p.assets / self._p.account, self._p)
        z, weights = _normal_rule((kinks - self._gains) / self._spread, ends)
        return z, weights * self._weights[:, None]

    def chance_above(self, level: float) -> float:
        return float(self._rule(level)[1].sum())

    def mean_above(self, level: float) -> float:
        """E[loss; loss > level]."""
        z, weights = self._rule(level)
        return float((weights * self._loss(z)).sum())

    def quantile(self, alpha: float) -> float:
        from scipy.optimize import brentq

        low, high = self._losses.min(), self._losses.max()
        return float(brentq(lambda level: self.chance_above(level) - (1 - alpha), low, high))
