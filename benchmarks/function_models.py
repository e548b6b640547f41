"""Functions with closed forms that are hard to approximate, each in its own way."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mlsa_dist import catalog
from mlsa_dist.models import LevelModel, NestedModel, SDEModel
from mlsa_dist.targets import Function

BOX = {"spot": (80, 120), "vol": (0.1, 0.4), "strike": (90, 110), "rate": (0.0, 0.1)}


class Known(NamedTuple):
    target: Function
    truth: Callable
    """Takes arrays of the parameters by keyword."""
    accuracy: float


def black_scholes(payoff, spot=100.0, vol=0.2, strike=100.0, rate=0.05):
    """On arrays, and independent of the catalog's formulas."""
    d, bond = (np.log(spot / strike) + rate) / vol - vol / 2, np.exp(-rate)
    if payoff == "call":
        return spot * ndtr(d + vol) - strike * bond * ndtr(d)
    if payoff == "digital":
        return 100 * bond * ndtr(d)
    return (spot**2 * np.exp(rate + vol**2) - 2 * spot * strike + bond * strike**2) / strike


def price(payoff, over, accuracy, scheme="euler", smoothing=True):
    """A price under the catalog's `gbm`, over a box or the first few parameters of `BOX`."""
    over = over if isinstance(over, dict) else dict(list(BOX.items())[:over])
    arguments = {"payoff": payoff, "over": over, "scheme": scheme, "smoothing": smoothing}
    target = catalog.get("gbm").target("function", {"vol": 0.2}, **arguments)
    return Known(target, lambda **point: black_scholes(payoff, **point), accuracy)


def brownian(**params):
    """X is standard normal, at every resolution."""
    return SDEModel(
        lambda t, x, p: 0.0, lambda t, x, p: 1.0, 0.0, 1.0, params, exact=lambda z, p: z[0]
    )


def _of_normal(payoff, truth, accuracy, **over):
    model = brownian(**dict.fromkeys(over, 0))
    return Known(Function(model, payoff, over), truth, accuracy)


def wave():
    """Zero at every node up to level 4."""
    return _of_normal(
        lambda x, p: math.sin(16 * math.pi * p.a) + x,
        lambda a: np.sin(16 * np.pi * a),
        0.02,
        a=(0, 1),
    )


def bump():
    """Away from the axes through the centre, and from the corners."""
    return _of_normal(
        lambda x, p: x + math.exp(-200 * ((p.a - 0.2) ** 2 + (p.b - 0.85) ** 2)),
        lambda a, b: np.exp(-200 * ((a - 0.2) ** 2 + (b - 0.85) ** 2)),
        0.005,
        a=(0, 1),
        b=(0, 1),
    )


def step():
    """The mean itself jumps."""
    return _of_normal(
        lambda x, p: x + (1.0 if p.a > 0.3 else 0.0), lambda a: 1.0 * (a > 0.3), 0.03, a=(0, 1)
    )


def product():
    """Zero wherever one parameter is at its midpoint."""
    box = dict.fromkeys("abc", (-1, 1))
    return _of_normal(lambda x, p: x + p.a * p.b * p.c, lambda a, b, c: a * b * c, 0.01, **box)


def eight():
    def payoff(x, p):
        return math.exp(0.3 * x + (p.a + p.b / 2 + p.c / 3 + p.d / 4 + (p.e + p.f + p.g + p.h) / 8))

    def truth(a, b, c, d, e, f, g, h):
        return np.exp(0.045 + a + b / 2 + c / 3 + d / 4 + (e + f + g + h) / 8)

    return _of_normal(payoff, truth, 0.01, **dict.fromkeys("abcdefgh", (-0.5, 0.5)))


def tail():
    """Chances from 2e-4 down to 3e-7."""
    return _of_normal(lambda x, p: 1.0 if x > p.a else 0.0, lambda a: ndtr(-a), 1e-5, a=(3.5, 5))


def _scaled(size, offset):
    model = brownian(a=0.0, size=size, offset=offset)
    target = Function(model, lambda x, p: p.offset + p.size * max(x - p.a, 0.0), {"a": (-1, 2)})

    def truth(a):
        return offset + size * (np.exp(-a * a / 2) / math.sqrt(2 * math.pi) - a * ndtr(-a))

    return Known(target, truth, 0.004 * size)


def stiff():
    """Euler's scheme is unstable with fewer than 20 steps."""
    model = SDEModel(
        lambda t, x, p: p.pull * (1.0 - x), lambda t, x, p: 2.0, 0.0, 1.0, {"pull": 20.0}
    )

    def truth(pull):
        return (1 - np.exp(-pull)) ** 2 + 2 * (1 - np.exp(-2 * pull)) / pull

    return Known(Function(model, lambda x, p: x * x, {"pull": (5, 40)}), truth, 0.01)


def nested():
    """The distribution function of a conditional mean."""
    params = {"spread": 1.0, "level": 0.0}
    model = NestedModel(lambda u, p: p.spread * u[0], lambda y, z, p: y + 2 * z[0], 1, 1, params)
    over = {"spread": (0.7, 1.5), "level": (-2, 2)}
    target = Function(model, lambda x, p: 1.0 if x <= p.level else 0.0, over)
    return Known(target, lambda spread, level: ndtr(level / spread), 0.006)


def level_model(order):
    """A simulator whose bias is a·h^order."""

    def sample(level, n, rng, p):
        z, w = rng.standard_normal((2, n))
        return [
            np.exp(p.a) * (1 + z) + p.a * h**order + 0.3 * h * w
            for h in (0.5**level, 0.5 ** (level - 1))
        ]

    model = LevelModel(sample, {"a": 0.0}, cost=lambda level: 2.0**level)
    return Known(Function(model, over={"a": (0, 1)}), lambda a: np.exp(a), 0.04)


HARD = {
    "aliased wave": wave,
    "hidden bump": bump,
    "jump in the mean": step,
    "triple product": product,
    "eight parameters": eight,
    "far tail": tail,
    "values near 1e9": lambda: _scaled(1.0, 1e9),
    "values near 1e-6": lambda: _scaled(1e-6, 0.0),
    "stiff SDE": stiff,
    "nested distribution": nested,
    "weak order 1/2": lambda: level_model(0.5),
    "steep digital": lambda: price("digital", {"spot": (50, 150), "vol": (0.03, 0.2)}, 1.0),
}
