"""Models that are hard on a self-tuning solver, each with a closed form and a target RMSE."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import mlsa_dist as mlsa

normal = stats.norm


class Trial(NamedTuple):
    target: object
    rmse: float
    truth: object


def first(u, p):
    return u[0]


def shifted(y, z, p):
    return p.location + p.scale * (y + p.noise * z[0])


def gaussian(location=0.0, scale=1.0, noise=2.0):
    params = {"location": location, "scale": scale, "noise": noise}
    return mlsa.NestedModel(first, shifted, 1, 1, params)


def default(y, z, p):
    """Vasicek's loan, which defaults once in 200."""
    return 1.0 if math.sqrt(0.2) * y + math.sqrt(0.8) * z[0] > p.barrier else 0.0


def default_rate(u):
    return normal.cdf((math.sqrt(0.2) * u - normal.ppf(0.995)) / math.sqrt(0.8))


def lognormal(y, z, p):
    return math.exp(0.5 * y + 1.3 * z[0] - 1.3**2 / 2)


def exposed(y, z, p):
    """Exactly zero in 98% of the scenarios."""
    return max(y - 2.05, 0.0) * math.exp(z[0] - 0.5)


def student(y, z, p):
    return y + z[0] / math.sqrt((z[1] ** 2 + z[2] ** 2 + z[3] ** 2) / 3)


def rare_jump(y, z, p):
    return y + (30.0 if z[0] > 3.090232306167813 else 0.0) - 0.03


def worst_of(u, p):
    return max(abs(u[0]), u[1])


def linear(u, p):
    total = 0.0
    for i in range(len(u)):
        total += u[i] * (1 + i % 3)
    return total / math.sqrt(89)


def quadratic(u, p):
    total = 0.0
    for i in range(len(u)):
        total += u[i] ** 2
    return total


def noisy(y, z, p):
    return y + p.noise * z[0]


def put(x, p):
    return max(-2.5 - x, 0.0)


def regression(x, p):
    """Least squares on two regressors with correlation 0.9998: a condition number of 10⁴."""
    a, b = x[0], x[0] + 0.02 * x[1]
    error = p.a * a + p.b * b - (3 * a - 2 * b + 0.1 * x[2])
    return a * error, b * error


def pull(t, x, p):
    return -x[0], -x[1], -x[2]


def unit(t, x, p):
    return (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


def stiff(t, x, p):
    return -20.0 * (x - 1.0)


def slow_levels(level, n, rng, p):
    """A bias of order 1/2, where most simulators have 1."""
    z, w = rng.standard_normal((2, n))
    return [z + 2 ** (-k / 2) * (0.3 + 0.3 * 2 ** (-k / 2) * w) for k in (level, level - 1)]


def trials():
    var, es, z = mlsa.ValueAtRisk, mlsa.ExpectedShortfall, normal.ppf
    loan = mlsa.NestedModel(first, default, 1, 1, {"barrier": z(0.995)})
    skewed = mlsa.NestedModel(first, lognormal, 1, 1)
    skewed_es = math.exp(0.125) * normal.cdf(0.5 - z(0.99)) / 0.01
    two_tails = mlsa.NestedModel(worst_of, noisy, 2, 1, {"noise": 1.0})
    worst = optimize.brentq(lambda x: (2 * normal.cdf(x) - 1) * normal.cdf(x) - 0.99, 0, 9)
    reverting = mlsa.SDEModel(stiff, lambda t, x, p: 1.0, 0.0, 1.0)
    levels = mlsa.LevelModel(slow_levels, cost=lambda level: 2.0**level)
    factors = mlsa.SDEModel(pull, unit, (0.0, 0.0, 0.0), 1.0, {"a": 0.0, "b": 0.0})
    return {
        "mostly zero, VaR 99%": Trial(var(loan, 0.99), 5e-4, default_rate(z(0.99))),
        "zero in most scenarios, VaR 99.5%": Trial(
            var(mlsa.NestedModel(first, exposed, 1, 1), 0.995), 0.003, z(0.995) - 2.05
        ),
        "skewed noise, VaR 99%": Trial(var(skewed, 0.99), 0.02, math.exp(0.5 * z(0.99))),
        "skewed noise, ES 99%": Trial(es(skewed, 0.99), 0.02, skewed_es),
        "Student t(3) noise, VaR 95%": Trial(
            var(mlsa.NestedModel(first, student, 1, 4), 0.95), 0.01, z(0.95)
        ),
        "rare jump, VaR 90%": Trial(
            var(mlsa.NestedModel(first, rare_jump, 1, 1), 0.9), 0.01, z(0.9)
        ),
        "three tails, VaR 99%": Trial(var(two_tails, 0.99), 0.005, worst),
        "20 factors, linear, VaR 99.5%": Trial(
            var(mlsa.NestedModel(linear, noisy, 20, 1, {"noise": 2.0}), 0.995), 0.01, z(0.995)
        ),
        "20 factors, quadratic, VaR 99%": Trial(
            var(mlsa.NestedModel(quadratic, noisy, 20, 1, {"noise": 10.0}), 0.99),
            0.1,
            stats.chi2.ppf(0.99, 20),
        ),
        "loss near 1e9, VaR 99%": Trial(var(gaussian(location=1e9), 0.99), 0.01, 1e9 + z(0.99)),
        "loss near 1e-6, ES 97.5%": Trial(
            es(gaussian(scale=1e-6), 0.975), 1e-8, 1e-6 * normal.pdf(z(0.975)) / 0.025
        ),
        "VaR 50%": Trial(var(skewed, 0.5), 0.006, 1.0),
        "VaR 99.9%": Trial(var(gaussian(), 0.999), 0.007, z(0.999)),
        "probability 1e-4": Trial(mlsa.Probability(gaussian(), below=z(1e-4)), 3e-6, 1e-4),
        "mostly zero, mean": Trial(
            mlsa.Mean(gaussian(), put), 1.5e-4, normal.pdf(2.5) - 2.5 * normal.cdf(-2.5)
        ),
        "stiff SDE, VaR 90%": Trial(var(reverting, 0.9), 0.003, 1 + z(0.9) / math.sqrt(40)),
        "levels of weak order 1/2, mean": Trial(mlsa.Mean(levels), 0.01, 0.0),
        "ill-conditioned root": Trial(
            mlsa.Root(factors, regression, ("a", "b")), 0.05, np.array([3.0, -2.0])
        ),
    }
