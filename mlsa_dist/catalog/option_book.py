"""A book of European calls and puts on 50 correlated stocks, held for a week.

A scenario is the array of log prices. An inner sample takes each option to its expiry twice with
the same normal, from today's price and from the scenario's, so the loss has little noise.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from mlsa_dist.catalog.laws import normal_nodes, reference_from
from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models import NestedModel

STOCKS, RATE, HORIZON = 50, 0.05, 0.02
_LATTICE, _MOVES = 2**14, np.linspace(-8, 8, 161)
"""The reference puts the loss on so many points, from these moves of each stock."""


def log_prices(moves: Any, p: Any) -> Any:
    """After moves of so many standard deviations."""
    trend = (p.drift - p.vol**2 / 2) * HORIZON
    return np.log(p.spot) + trend + p.vol * math.sqrt(HORIZON) * moves


def scenario(u: Any, p: Any) -> Any:
    return log_prices(p.cholesky @ u, p)


def loss(y: Any, z: Any, p: Any) -> float:
    fall = 0.0
    for j in range(len(z)):
        now = math.exp(p.centre_now[j] + p.spread_now[j] * z[j])
        later = math.exp(y[p.stock[j]] + p.trend_later[j] + p.spread_later[j] * z[j])
        side, strike = p.side[j], p.strike[j]
        fall += p.holding[j] * (max(side * (now - strike), 0.0) - max(side * (later - strike), 0.0))
    return fall


def mean_payoffs(centre: Any, spread: Any, p: Any) -> Any:
    """Black's formula for each option, if the log price at its expiry has this normal law."""
    d = p.side * (centre - np.log(p.strike)) / spread
    forward = np.exp(centre + spread**2 / 2)
    return p.side * (forward * special.ndtr(d + p.side * spread) - p.strike * special.ndtr(d))


def falls(log_price: Any, p: Any) -> Any:
    """The loss on each position, given the log price of its stock."""
    later = mean_payoffs(log_price + p.trend_later, p.spread_later, p)
    return p.holding * (mean_payoffs(p.centre_now, p.spread_now, p) - later)


def exact(y: Any, p: Any) -> Any:
    return falls(y[p.stock], p).sum()


def reference(target: Any) -> list[float] | None:
    """With one common factor the stocks are independent given it, and their laws convolve."""
    p = target.model.values.attributes()
    matrix = p.cholesky @ p.cholesky.T
    common = matrix[0, 1]
    one_factor = np.allclose(matrix, common + (1 - common) * np.eye(len(matrix)))
    if target.function is not None or not one_factor or not 0 <= common <= 0.3:
        return None
    by_stock = np.zeros((len(matrix), len(_MOVES)))
    np.add.at(by_stock, p.stock, falls(log_prices(_MOVES[:, None], p)[:, p.stock], p).T)
    # The lattice wraps around, which does no harm while it is far wider than the loss's law.
    near = by_stock[:, np.abs(_MOVES) <= 1]
    centre, step = near.mean(axis=1).sum(), 8 * np.ptp(near, axis=1).sum() / _LATTICE
    places, shares = np.divmod((by_stock - near.mean(axis=1, keepdims=True)) / step, 1)
    rows, chances = np.arange(len(matrix))[:, None], np.zeros(_LATTICE)
    for factor, weight in zip(*normal_nodes(24), strict=True):
        density = np.exp(-0.5 * (_MOVES - math.sqrt(common) * factor) ** 2 / (1 - common))
        laws = np.zeros((len(matrix), _LATTICE))
        for place, share in ((places, 1 - shares), (places + 1, shares)):
            np.add.at(laws, (rows, place.astype(int) % _LATTICE), share * density / density.sum())
        chances += weight * np.fft.irfft(np.fft.rfft(laws).prod(axis=0))
    values = centre + step * np.fft.fftfreq(_LATTICE, 1 / _LATTICE)
    return reference_from(target, values, np.maximum(chances, 0))


def option_book(options: int = 1000) -> NestedModel:
    """The model with so many options, whose terms are drawn from a fixed seed."""
    draw = np.random.default_rng(0)
    spot, vol, drift = draw.uniform([[90.0], [0.01], [0.03]], [[110.0], [0.4], [0.3]], (3, STOCKS))
    stock = draw.integers(STOCKS, size=options)
    expiry, strike = draw.uniform([[1], [80]], [[5], [120]], (2, options))
    growth = RATE - vol[stock] ** 2 / 2
    params = {
        "spot": spot,
        "vol": vol,
        "drift": drift,
        "cholesky": np.linalg.cholesky(np.where(np.eye(STOCKS), 1.0, 0.04)),
        "stock": stock,
        "strike": strike,
        "side": draw.choice([-1.0, 1.0], options),  # −1 for a put
        "holding": draw.standard_normal(options) * np.exp(-RATE * expiry),  # discounted
        "centre_now": np.log(spot[stock]) + growth * expiry,
        "spread_now": vol[stock] * np.sqrt(expiry),
        "trend_later": growth * (expiry - HORIZON),
        "spread_later": vol[stock] * np.sqrt(expiry - HORIZON),
    }
    return NestedModel(scenario, loss, STOCKS, options, params, exact)


PROBLEMS = [
    Problem(
        name="option-book",
        description="A week's loss on 1,000 options on 50 stocks (nested)",
        model=option_book(),
        targets={"var": {"alpha": 0.99}, "es": {"alpha": 0.99}},
        reference=reference,
    )
]
