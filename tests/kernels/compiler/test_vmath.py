"""The vector maths, through the path that users' functions take."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special

from mlsa_dist.kernels.memory import LANES
from tests.kernels.compiler.harness import Compiled

RNG = np.random.default_rng(0)
TINY, HUGE = 5e-324, np.finfo(float).max
EDGES = np.array([0.0, TINY, 1e-310, 1e-20, 0.5, 1, 2, 3, 27, 40, 709.7, 710, 745, 746, 2.0**53])
EDGES = np.concatenate([EDGES, [HUGE, np.inf], -EDGES, [-HUGE, -np.inf, np.nan]])


def evaluate(function, *columns):
    compiled = Compiled(lambda z, p: function(*z), len(columns))
    assert compiled.lanes.notices == ()
    points = np.transpose(columns)
    return np.vstack([compiled(points[i : i + LANES]) for i in range(0, len(points), LANES)])[:, 0]


def ulps(found, exact, *columns):
    with mpmath.workprec(120):
        truth = [exact(*map(mpmath.mpf, point)) for point in zip(*columns, strict=True)]
        pairs = zip(found, truth, strict=True)
        return max(float(abs(x - true) / np.spacing(abs(float(true)))) for x, true in pairs)


def spread(low, high):
    """Points over the range, and small ones of every size."""
    small = RNG.choice([-1, 1], 500) * 10 ** RNG.uniform(-20, 0, 500)
    return np.concatenate([RNG.uniform(low, high, 1000), RNG.uniform(-1, 3, 500), small])


POSITIVE = np.concatenate([10 ** RNG.uniform(-320, 308, 1000), 1 + spread(-1, 1) / 2])
CHANCES = np.concatenate([10 ** RNG.uniform(-40, 0, 200), RNG.uniform(0, 1, 200)])


def quantile(p):
    return mpmath.findroot(lambda x: mpmath.log(mpmath.ncdf(x) / p), special.ndtri(float(p)))


CASES = {
    "exp": (np.exp, mpmath.exp, spread(-745, 709), 1.5),
    "expm1": (np.expm1, mpmath.expm1, spread(-50, 700), 3),
    "log": (np.log, mpmath.log, POSITIVE, 2),
    "log2": (np.log2, lambda x: mpmath.log(x, 2), POSITIVE, 3),
    "log10": (np.log10, mpmath.log10, POSITIVE, 4),
    "log1p": (np.log1p, mpmath.log1p, spread(-1, 100), 3),
    "2**x": (lambda x: 2.0**x, lambda x: 2**x, spread(-1000, 1000), 2),
    "sinh": (np.sinh, mpmath.sinh, spread(-710.4, 710.4), 4),
    "cosh": (np.cosh, mpmath.cosh, spread(-710.4, 710.4), 3),
    "tanh": (np.tanh, mpmath.tanh, spread(-20, 20), 4),
    "erf": (lambda x: math.erf(x), mpmath.erf, spread(-6, 6), 3),
    "erfc": (lambda x: math.erfc(x), mpmath.erfc, spread(-6, 27), 6),
    "ndtri": (special.ndtri, quantile, CHANCES, 400),
}


@pytest.mark.parametrize("name", CASES)
def test_accuracy_and_edge_cases(name):
    function, exact, points, limit = CASES[name]
    found = evaluate(function, np.concatenate([EDGES, points]))
    assert ulps(found[len(EDGES) :], exact, points) <= limit
    with np.errstate(all="ignore"):
        expected = np.array([function(x) for x in EDGES])
    np.testing.assert_allclose(found[: len(EDGES)], expected, max(2e-15, limit * 2**-52), 2 * TINY)
    zeros = expected == 0
    assert np.array_equal(np.signbit(found[: len(EDGES)][zeros]), np.signbit(expected[zeros]))


@pytest.mark.parametrize(
    ("function", "exact"),
    [(np.sin, mpmath.sin), (np.cos, mpmath.cos)],
)
def test_sine_and_cosine(function, exact):
    near_zeros = np.pi / 2 * np.arange(1, 1000)
    x = np.concatenate([spread(-7, 7), -(2 ** RNG.uniform(0, 40, 2000)), near_zeros])
    assert ulps(evaluate(function, x), exact, x) <= 4
    assert ulps(evaluate(function, far := np.array([2.0**41, -HUGE])), exact, far) <= 1
    assert np.isnan(evaluate(function, np.array([np.inf, np.nan]))).all()


def test_sine_and_cosine_of_one_angle_stay_vectorised():
    x = spread(-7, 7)
    found = evaluate(lambda x: math.sin(x) * math.cos(x), x)
    np.testing.assert_allclose(found, np.sin(2 * x) / 2, 2e-15)


def test_power():
    def power(x, y):
        return x**y

    x, y = np.exp(RNG.uniform(-3, 3, 2000)), RNG.uniform(-10, 10, 2000)
    assert ulps(evaluate(power, x, y), mpmath.power, x, y) <= 2
    y = RNG.uniform(-700, 700, 2000) / np.log(x)  # results near both ends of the range
    assert ulps(evaluate(power, x, y), mpmath.power, x, y) <= 32
    x, y = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        expected = [np.float64(a) ** np.float64(b) for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(evaluate(power, x, y), expected, 1e-14, 2 * TINY)


def test_the_remainder_is_exact():
    x = np.concatenate(
        [spread(-9, 9), RNG.integers(1, 99, 300) * 0.1, np.repeat(EDGES, len(EDGES))]
    )
    y = np.concatenate([spread(-1, 1), np.full(300, 0.1), np.tile(EDGES, len(EDGES))])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(evaluate(np.fmod, x, y), np.fmod(x, y))
