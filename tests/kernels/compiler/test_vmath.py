"""The vector maths, through the path that users' functions take."""

import math
from math import exp as bare_exp

import mpmath
import numpy as np
import pytest

from mlsa_dist.kernels.compiler.lanes import compile_lanes, floats
from mlsa_dist.kernels.jit import kernel
from mlsa_dist.kernels.memory import LANES, ROW, address_of, call
from mlsa_dist.models.params import Params

RNG = np.random.default_rng(0)
TINY, HUGE = 5e-324, np.finfo(float).max
EDGES = np.array([0.0, TINY, 1e-310, 1e-20, 0.5, 1, 2, 3, 27, 40, 709.7, 710, 745, 746, 2.0**53])
EDGES = np.concatenate([EDGES, [HUGE, np.inf], -EDGES, [-HUGE, -np.inf, np.nan]])


@kernel
def _call(address, n, rows, out):
    return call(address, (n, rows, 0, 0, out, rows, 0.0, 0.0, 0.0))


def evaluate(function, *columns):
    kind = floats(len(columns) if len(columns) > 1 else None)
    lanes = compile_lanes(
        lambda lane: lane.call("f", function, lane.rows(kind)), Params().record().dtype
    )
    assert lanes.obstacle is None
    results = []
    for start in range(0, len(columns[0]), LANES):
        part = np.array(columns)[:, start : start + LANES]
        rows, out = np.zeros((len(columns), ROW)), np.empty(ROW)
        rows[:, : part.shape[1]] = part
        _call(lanes.address, part.shape[1], address_of(rows), address_of(out))
        results.append(out[: part.shape[1]])
    return np.concatenate(results)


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
CASES = {
    "exp": (lambda x, p: math.exp(x), mpmath.exp, np.exp, spread(-745, 709), 1.5),
    "bare exp": (lambda x, p: bare_exp(x), mpmath.exp, np.exp, spread(-5, 5), 1.5),
    "np.exp": (lambda x, p: np.exp(x), mpmath.exp, np.exp, spread(-5, 5), 1.5),
    "expm1": (lambda x, p: math.expm1(x), mpmath.expm1, np.expm1, spread(-50, 700), 3),
    "log": (lambda x, p: math.log(x), mpmath.log, np.log, POSITIVE, 2),
    "log2": (lambda x, p: np.log2(x), lambda x: mpmath.log(x, 2), np.log2, POSITIVE, 3),
    "log10": (lambda x, p: math.log10(x), mpmath.log10, np.log10, POSITIVE, 4),
    "log1p": (lambda x, p: math.log1p(x), mpmath.log1p, np.log1p, spread(-1, 100), 3),
    "2**x": (lambda x, p: 2.0**x, lambda x: 2**x, np.exp2, spread(-1000, 1000), 2),
    "sinh": (lambda x, p: math.sinh(x), mpmath.sinh, np.sinh, spread(-710.4, 710.4), 4),
    "cosh": (lambda x, p: math.cosh(x), mpmath.cosh, np.cosh, spread(-710.4, 710.4), 3),
    "tanh": (lambda x, p: math.tanh(x), mpmath.tanh, np.tanh, spread(-20, 20), 4),
    "erf": (lambda x, p: math.erf(x), mpmath.erf, np.vectorize(math.erf), spread(-6, 6), 3),
    "erfc": (lambda x, p: math.erfc(x), mpmath.erfc, np.vectorize(math.erfc), spread(-6, 27), 6),
}


@pytest.mark.parametrize("name", CASES)
def test_accuracy_and_edge_cases(name):
    function, exact, library, points, limit = CASES[name]
    found = evaluate(function, np.concatenate([EDGES, points]))
    assert ulps(found[len(EDGES) :], exact, points) <= limit
    with np.errstate(all="ignore"):
        expected = library(EDGES)
    np.testing.assert_allclose(found[: len(EDGES)], expected, 2e-15, 2 * TINY)
    zeros = expected == 0
    assert np.array_equal(np.signbit(found[: len(EDGES)][zeros]), np.signbit(expected[zeros]))


@pytest.mark.parametrize(
    ("function", "exact"),
    [(lambda x, p: math.sin(x), mpmath.sin), (lambda x, p: np.cos(x), mpmath.cos)],
)
def test_sine_and_cosine(function, exact):
    near_zeros = np.pi / 2 * np.arange(1, 1000)
    x = np.concatenate([spread(-7, 7), -(2 ** RNG.uniform(0, 40, 2000)), near_zeros])
    assert ulps(evaluate(function, x), exact, x) <= 4
    assert np.isnan(evaluate(function, np.array([2.0**41, -HUGE, np.inf, np.nan]))).all()


def test_sine_and_cosine_of_one_angle_stay_vectorised():
    x = spread(-7, 7)
    found = evaluate(lambda x, p: math.sin(x) * math.cos(x), x)
    np.testing.assert_allclose(found, np.sin(2 * x) / 2, 2e-15)


def test_power():
    def power(x, p):
        return x[0] ** x[1]

    x, y = np.exp(RNG.uniform(-3, 3, 2000)), RNG.uniform(-10, 10, 2000)
    assert ulps(evaluate(power, x, y), mpmath.power, x, y) <= 2
    y = RNG.uniform(-700, 700, 2000) / np.log(x)  # results near both ends of the range
    assert ulps(evaluate(power, x, y), mpmath.power, x, y) <= 32
    x, y = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        expected = [np.float64(a) ** np.float64(b) for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(evaluate(power, x, y), expected, 1e-14, 2 * TINY)
