"""Tables that an actuary might bring, each with the exact value of every row."""

import math

import numpy as np
from scipy import special

import mlsa_dist as mlsa
from benchmarks.hard_models import Trial


def gaussian(y, z, p):
    return y[0] + y[1] * z[0]


def lognormal(y, z, p):
    return y[0] * math.exp(y[1] * z[0] - y[1] ** 2 / 2)


def catastrophe(y, z, p):
    """An ordinary result, and a claim of y[1] once in 1/Φ(−y[2]) paths."""
    return y[0] + p.noise * z[1] + (y[1] if z[0] > y[2] else 0.0)


def guarantee(y, z, p):
    return max(100.0 - y[0] * math.exp(y[1] * z[0] - y[1] ** 2 / 2), 0.0)


def exposures(y, z, p):
    return y[0] + 2 * z[0], 0.8 * y[0] + y[1] + 2 * z[0] + z[1], y[1] - 3 * z[1]


def peak(x, p):
    return max(x[0], x[1], x[2], 0.0)


def layer(x, p):
    return min(max(x - 1.0, 0.0), 1.0)


def _tail(values, weights, alpha):
    """The VaR and the ES, by sorting."""
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    var = values[order][np.searchsorted(below, alpha - 1e-12)]
    return var, var + np.average(np.maximum(values - var, 0), weights=weights) / (1 - alpha)


class Book:
    """A model on a table, with the true value of each row."""

    def __init__(self, loss, columns, values, weights=None, payoff=None, noise=1.0):
        table = mlsa.ScenarioTable(np.column_stack(np.broadcast_arrays(*columns)), weights)
        self.model = mlsa.NestedModel(table, loss, inner_dim=2, params={"noise": noise})
        self.values, self.weights, self.payoff = values, table.weights, payoff

    def var(self, alpha, rmse):
        truth = [_tail(self.values, self.weights, each)[0] for each in np.atleast_1d(alpha)]
        return Trial(mlsa.ValueAtRisk(self.model, alpha, self.payoff), rmse, truth)

    def es(self, alpha, rmse):
        truth = _tail(self.values, self.weights, alpha)[1]
        return Trial(mlsa.ExpectedShortfall(self.model, alpha, self.payoff), rmse, truth)

    def mean(self, rmse):
        return Trial(mlsa.Mean(self.model, self.payoff), rmse, self.values @ self.weights)

    def chance(self, above, rmse):
        target = mlsa.Probability(self.model, above=above, payoff=self.payoff)
        return Trial(target, rmse, (self.values > above) @ self.weights)


def noisy(values, sd, weights=None):
    return Book(gaussian, (values, sd), values, weights)


def claims(base, size, chance, noise=1.0):
    columns = base, size, -special.ndtri(chance)
    return Book(catastrophe, columns, base + size * chance, noise=noise)


def puts(fund, vol):
    d = np.log(100 / fund) / vol + vol / 2
    return Book(guarantee, (fund, vol), 100 * special.ndtr(d) - fund * special.ndtr(d - vol))


def problems(seed=0):
    rng = np.random.default_rng(seed)
    x, u, v = rng.standard_normal((3, 2000))
    few, stressed = np.array([0.0, 1.0, 1.1, 2.5, 6.0]), np.arange(2000) % 100 == 0
    shifted = noisy(x + 2.5, 3.0, np.exp(-2.5 * x))
    stresses = noisy(np.where(stressed, 4 + u, x), 3.0, np.where(stressed, 0.3, 1.0))
    experts = noisy(few, 4.0, [0.6, 0.25, 0.1, 0.04, 0.01])
    loud, uneven = noisy(x, 30.0), noisy(x, np.exp(1.5 * u))
    grades = noisy(np.round(x), 2.0)
    skewed = Book(lognormal, (np.exp(0.5 * x), 1.5), np.exp(0.5 * x))
    wild = Book(lognormal, (np.exp(0.5 * x), np.where(stressed, 2.0, 0.2)), np.exp(0.5 * x))
    storms = claims(0 * x, 1000.0, 1e-3 * np.exp(0.7 * x), noise=0.0)
    hidden = claims(x, np.where(stressed, 400.0, 0.0), 0.01)
    remote = puts(190 * np.exp(0.15 * x), 0.2 * np.exp(0.1 * u))
    funds = puts(100 * np.exp(0.2 * x), 0.5)
    peaks = np.max([x, 0.8 * x + u, u, 0 * x], axis=0)
    profile = Book(exposures, (x, u), peaks, payoff=peak)
    cover = Book(gaussian, (x, 3.0), np.clip(x - 1, 0, 1), payoff=layer)
    return {
        "Importance weights, VaR": shifted.var(0.995, 0.03),
        "Importance weights, ES": shifted.es(0.995, 0.03),
        "Importance weights, probability": shifted.chance(3.0, 1e-4),
        "Importance weights, mean": shifted.mean(0.02),
        "Stresses among the rows, VaR": stresses.var(0.995, 0.05),
        "Five weighted rows, VaR": experts.var(0.9, 0.02),
        "Five weighted rows, VaR at a step": experts.var(0.95, 0.02),
        "Five weighted rows, ES": experts.es(0.9, 0.02),
        "Five weighted rows, probability": experts.chance(1.05, 0.01),
        "One row, VaR": noisy(few[:1], 4.0).var(0.99, 0.02),
        "50 rows, VaR beyond the last": noisy(x[:50], 3.0).var(0.995, 0.03),
        "50 rows, ES": noisy(x[:50], 3.0).es(0.9, 0.03),
        "Equal rows, VaR": noisy(0 * x[:500], 1.0).var(0.99, 0.05),
        "Equal rows, ES": noisy(0 * x[:500], 1.0).es(0.99, 0.05),
        "Tied grades, VaR": grades.var(0.99, 0.1),
        "Tied grades, ES": grades.es(0.975, 0.05),
        "Tied grades, probability": grades.chance(1.5, 0.002),
        "Noise of 30 times the spread, VaR": loud.var(0.99, 0.2),
        "Noise of 30 times the spread, ES": loud.es(0.99, 0.2),
        "Noise of 30 times the spread, probability": loud.chance(2.0, 0.01),
        "Uneven noise, VaR": uneven.var(0.99, 0.05),
        "Uneven noise, ES": uneven.es(0.99, 0.05),
        "Uneven noise, mean": uneven.mean(0.02),
        "Student's rows, ES": noisy(rng.standard_t(2.5, 2000), 5.0).es(0.99, 0.05),
        "In billions, three VaRs": noisy(1e12 + 1e9 * v, 3e9).var([0.5, 0.9, 0.995], 5e7),
        "A threshold beyond every row": noisy(x, 3.0).chance(5.0, 1e-4),
        "Lognormal losses, VaR": skewed.var(0.995, 0.1),
        "Lognormal losses, ES": skewed.es(0.99, 0.1),
        "A few wild rows, ES": wild.es(0.99, 0.03),
        "A few wild rows, mean": wild.mean(0.003),
        "Storms, VaR": storms.var(0.99, 0.3),
        "Storms, ES": storms.es(0.99, 0.3),
        "Storms, probability": storms.chance(4.0, 0.003),
        "Claims in a few rows, VaR": hidden.var(0.99, 0.05),
        "Claims in a few rows, ES": hidden.es(0.99, 0.05),
        "Claims in a few rows, probability": hidden.chance(3.0, 0.001),
        "Claims in a few rows, mean": hidden.mean(0.005),
        "A remote guarantee, VaR": remote.var(0.995, 0.05),
        "A remote guarantee, ES": remote.es(0.99, 0.05),
        "A guarantee, lower VaR": funds.var(0.01, 0.2),
        "A guarantee, rough VaR": funds.var(0.995, 3.0),
        "Peak exposure, mean": profile.mean(0.01),
        "Peak exposure, VaR": profile.var(0.975, 0.05),
        "Peak exposure, ES": profile.es(0.975, 0.05),
        "A reinsurance layer, mean": cover.mean(0.003),
        "A reinsurance layer, VaR at its limit": cover.var(0.99, 0.02),
        "A reinsurance layer, ES": cover.es(0.9, 0.02),
    }
