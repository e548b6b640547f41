"""Problems from finance, insurance and science, written without knowledge of the estimator.

Each truth comes from a closed form or a quadrature. `must` is "converge" where a user expects a
number, and "not mislead" where a flag is a fair answer too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, special, stats

import mlsa_dist as mlsa

normal = stats.norm


class Problem(NamedTuple):
    target: object
    rmse: float
    truth: float
    must: str = "converge"


def phi(x):
    return 0.5 * math.erfc(-x / math.sqrt(2))


def black_put(forward, strike, sd):
    d = math.log(forward / strike) / sd + sd / 2
    return strike * phi(sd - d) - forward * phi(-d)


def normal_mean(f, low=-9.0, high=9.0):
    return integrate.quad(lambda u: f(u) * normal.pdf(u), low, high, limit=200)[0]


def factor(u, p):
    return u[0]


def value_of_a_trial():
    """What it is worth, in pounds a patient, to learn a cure rate before choosing a treatment."""

    def cure_rate(u, p):
        return 1 / (1 + math.exp(-0.4 - 0.5 * u[0]))

    def net_benefit(y, z, p):
        gain = 1.5 + 0.4 * z[1] if phi(z[0]) < y else 0.0
        return 20_000 * gain - 19_000 * math.exp(0.3 * z[2] - 0.045)

    model = mlsa.NestedModel(cure_rate, net_benefit, 1, 3)
    even = (special.logit(19 / 30) - 0.4) / 0.5
    truth = normal_mean(lambda u: 30_000 * cure_rate([u], None) - 19_000, even)
    return Problem(mlsa.Mean(model, lambda x, p: max(x, 0.0)), 15.0, truth)


def short_straddle():
    """A sold straddle loses on both sides over ten days, and unequally."""

    def spot(u, p):
        return 100 * math.exp(0.06 * u[0] - 0.0018)

    def loss(y, z, p):
        return abs(y * math.exp(0.1 * z[0] - 0.005) - 100) - 9.3

    def exact(u):
        s = spot([u], None)
        return 2 * black_put(s, 100, 0.1) + s - 100 - 9.3

    def beyond(x):
        sides = (optimize.brentq(lambda u: exact(u) - x, *ends) for ends in ((-9, 0), (0, 9)))
        return sum(phi(-abs(u)) for u in sides)

    truth = optimize.brentq(lambda x: beyond(x) - 0.025, 0, 20)
    return Problem(mlsa.ValueAtRisk(mlsa.NestedModel(spot, loss, 1, 1), 0.975), 0.08, truth)


def longevity():
    """A life annuity from age 65, with one Gompertz lifetime for each inner sample."""

    def hazard(u, p):
        return 0.01 * math.exp(-0.12 * u[0])

    def paid(y, z, p):
        years = math.floor(math.log(1 - 0.1 * math.log(phi(z[0])) / y) / 0.1)
        return 12_000 * (1 - 1.03**-years) / 0.03

    k = np.arange(1, 90)
    alive = np.exp(-hazard([normal.ppf(0.995)], None) * np.expm1(0.1 * k) / 0.1)
    truth = 12_000 * float(alive @ 1.03 ** (-k * 1.0))
    return Problem(mlsa.ValueAtRisk(mlsa.NestedModel(hazard, paid, 1, 1), 0.995), 400.0, truth)


def jump_to_default():
    """A bond defaults 1.5% of the time, so that the worst 2.5% holds two separate humps."""

    def state(u, p):
        return 1.0 if u[0] < -2.1700903775845606 else 0.0, u[1]

    def loss(y, z, p):
        if y[0] > 0:
            return 60 + 10 * y[1] + 20 * z[0]
        return 2 * y[1] + 3 * z[0]

    humps = ((0.015, 60, 10), (0.985, 0, 2))
    var = optimize.brentq(lambda x: sum(w * phi((m - x) / s) for w, m, s in humps) - 0.025, 0, 60)
    tail = sum(w * (m * phi((m - var) / s) + s * normal.pdf((var - m) / s)) for w, m, s in humps)
    model = mlsa.NestedModel(state, loss, 2, 1)
    return Problem(mlsa.ExpectedShortfall(model, 0.975), 0.4, tail / 0.025)


def sold_digital():
    """The chance that a digital option, which is worth at most 1, comes to be worth over 0.9."""

    def pays(y, z, p):
        return 1.0 if 0.1 * y + 0.12 * z[0] > 0.02 else 0.0

    truth = phi(-(0.02 + 0.12 * normal.ppf(0.9)) / 0.1)
    return Problem(mlsa.Probability(mlsa.NestedModel(factor, pays, 1, 1), above=0.9), 0.002, truth)


def expectile():
    """The 95% expectile of a reserve whose claims are exponential given their inflation."""

    def claim(y, z, p):
        return -500 * math.exp(0.25 * y) * math.log(phi(z[0]))

    def balance(x, p):
        return 0.95 * max(x - p.reserve, 0.0) - 0.05 * max(p.reserve - x, 0.0)

    mean = 500 * math.exp(0.25**2 / 2)
    truth = optimize.brentq(lambda r: 0.9 * black_put(mean, r, 0.25) + 0.95 * (mean - r), 300, 2e3)
    model = mlsa.NestedModel(factor, claim, 1, 1, {"reserve": 500.0})
    return Problem(mlsa.Root(model, balance, "reserve", bounds=(100.0, 3000.0)), 4.0, truth)


def operational_loss():
    """Severities are lognormal with a sigma of 2.5, as fitted to operational losses."""

    def severity(y, z, p):
        return 1e4 * math.exp(0.5 * y + 2.5 * z[0])

    truth = 1e4 * math.exp(2.5**2 / 2 + 0.125) * phi(0.5 - normal.ppf(0.9)) / 0.1
    target = mlsa.ExpectedShortfall(mlsa.NestedModel(factor, severity, 1, 1), 0.9)
    return Problem(target, 0.08 * truth, truth, "not mislead")


def square_root_bond():
    """A ten-year bond under Cox, Ingersoll and Ross's rate, which here touches zero."""
    k, mean, vol, start, years = 0.3, 0.03, 0.2, 0.02, 10.0

    def drift(t, x, p):
        return k * (mean - max(x[0], 0.0)), max(x[0], 0.0)

    def diffusion(t, x, p):
        return (vol * math.sqrt(max(x[0], 0.0)),), (0.0,)

    g = math.sqrt(k * k + 2 * vol * vol)
    below = (g + k) * math.expm1(g * years) + 2 * g
    a = (2 * g * math.exp((g + k) * years / 2) / below) ** (2 * k * mean / vol**2)
    truth = a * math.exp(-2 * math.expm1(g * years) / below * start)
    model = mlsa.SDEModel(drift, diffusion, (start, 0.0), years)
    return Problem(mlsa.Mean(model, lambda x, p: math.exp(-x[1])), 0.001, truth)


def genetic_drift():
    """Heterozygosity after 300 generations in a population of 100, where alleles get fixed."""

    def diffusion(t, x, p):
        return math.sqrt(max(x * (1 - x), 0.0) / 200)

    model = mlsa.SDEModel(lambda t, x, p: 0.0, diffusion, 0.2, 300.0)
    target = mlsa.Mean(model, lambda x, p: max(2 * x * (1 - x), 0.0))
    return Problem(target, 0.001, 0.32 * math.exp(-1.5))


def frost():
    """The chance of frost at 6 on the fourth morning, with time in hours and a daily cycle."""

    def usual(t):
        return 5 - 6 * math.cos(2 * math.pi * (t - 3) / 24)

    model = mlsa.SDEModel(lambda t, x, p: 0.2 * (usual(t) - x), lambda t, x, p: 1.0, 4.0, 78.0)
    pulled = integrate.quad(lambda t: 0.2 * math.exp(0.2 * (t - 78)) * usual(t), 0, 78, limit=200)
    mean, variance = 4 * math.exp(-15.6) + pulled[0], -math.expm1(-31.2) / 0.4
    return Problem(mlsa.Probability(model, below=0.0), 0.006, phi(-mean / math.sqrt(variance)))


def linear_law(a, noise, start, horizon):
    """The mean and covariance at the horizon of dX = aX dt + noise dW, for a stable a."""
    flow = linalg.expm(np.array(a) * horizon)
    steady = linalg.solve_continuous_lyapunov(np.array(a), -np.outer(noise, noise))
    return flow @ start, steady - flow @ steady @ flow.T


def trough_concentration():
    """The 5% quantile of a drug's concentration, 12 hours after a dose that is absorbed fast."""

    def drift(t, x, p):
        return -2.5 * x[0], 2.5 * x[0] / 40 - 0.15 * x[1]

    model = mlsa.SDEModel(drift, lambda t, x, p: ((0.0,), (0.2,)), (500.0, 0.0), 12.0)
    mean, cov = linear_law([[-2.5, 0], [2.5 / 40, -0.15]], [0, 0.2], [500, 0], 12)
    truth = normal.ppf(0.05, mean[1], math.sqrt(cov[1, 1]))
    return Problem(mlsa.ValueAtRisk(model, 0.05, lambda x, p: x[1]), 0.015, truth)


def swaying_mast():
    """The energy of a lightly damped oscillator after two periods. Euler's scheme adds energy."""

    def drift(t, x, p):
        return x[1], -4 * x[0] - 0.2 * x[1]

    model = mlsa.SDEModel(drift, lambda t, x, p: ((0.0,), (0.5,)), (1.0, 0.0), 6.0)
    mean, cov = linear_law([[0, 1], [-4, -0.2]], [0, 0.5], [1, 0], 6)
    truth = float((mean**2 + np.diag(cov)) @ [2, 0.5])
    return Problem(mlsa.Mean(model, lambda x, p: 2 * x[0] ** 2 + x[1] ** 2 / 2), 0.02, truth)


def glide_path():
    """The shortfall of a pension pot whose share of equities falls from 90% to 30% in 30 years."""

    def drift(t, x, p):
        return (0.02 + 0.04 * (0.9 - 0.02 * t)) * x

    def diffusion(t, x, p):
        return 0.18 * (0.9 - 0.02 * t) * x

    model = mlsa.SDEModel(drift, diffusion, 1e5, 30.0, scheme="milstein")
    sd = 0.18 * math.sqrt((0.9**3 - 0.3**3) / 0.06)
    worst = 1e5 * math.exp(30 * (0.02 + 0.04 * 0.6)) * phi(normal.ppf(0.05) - sd) / 0.05
    return Problem(mlsa.ExpectedShortfall(model, 0.95, lambda x, p: 3e5 - x), 1000.0, 3e5 - worst)


def fair_fee():
    """The yearly fee at which a fund with a ten-year money-back guarantee is worth its premium."""

    def worth(fee):
        forward = 100 * math.exp(10 * (0.03 - fee))
        return math.exp(-0.3) * (forward + black_put(forward, 100, 0.2 * math.sqrt(10)))

    drift, diffusion = (lambda t, x, p: (0.03 - p.fee) * x), (lambda t, x, p: 0.2 * x)
    model = mlsa.SDEModel(drift, diffusion, 100.0, 10.0, {"fee": 0.01})
    target = mlsa.Root(
        model, lambda x, p: math.exp(-0.3) * max(x, 100.0) - 100, "fee", bounds=(0.0, 0.1)
    )
    return Problem(target, 4e-4, optimize.brentq(lambda fee: worth(fee) - 100, 0, 0.1))


def bubble():
    """A price with a constant elasticity of 2 loses mean, though every Euler step keeps it."""
    model = mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 0.6 * x * x, 1.0, 1.0)
    return Problem(mlsa.Mean(model), 0.01, 2 * phi(1 / 0.6) - 1, "not mislead")


def cramer_von_mises():
    """The test's 5% critical value, from a series that each level cuts off twice as late."""

    def sample(level, n, rng, p):
        k = np.arange(1, 2**level + 1)
        terms = (rng.standard_normal((n, len(k))) / (math.pi * k)) ** 2
        return terms.sum(axis=1), terms[:, : len(k) // 2].sum(axis=1)

    def cdf(x):
        j = np.arange(8)
        y = (4 * j + 1) ** 2 / (16 * x)
        terms = abs(special.binom(-0.5, j)) * np.sqrt(4 * j + 1) * np.exp(-y) * special.kv(0.25, y)
        return terms.sum() / (math.pi * math.sqrt(x))

    model = mlsa.LevelModel(sample, cost=lambda level: 2**level)
    truth = optimize.brentq(lambda x: cdf(x) - 0.95, 0.1, 2)
    return Problem(mlsa.ValueAtRisk(model, 0.95), 0.005, truth)


def hot_slab():
    """The chance that a slab of uncertain diffusivity is still above 150° at its centre.

    The first mode of the heat equation is stepped by backward Euler on central differences, with
    four times the steps and twice the cells on each level.
    """

    def sample(level, n, rng, p):
        diffusivity = 0.2 * np.exp(0.3 * rng.standard_normal(n))

        def centre(level):
            cells, steps = 2.0 ** (level + 1), 4.0**level
            decay = diffusivity * (2 * cells * math.sin(math.pi / (2 * cells))) ** 2
            return 20 + 400 * (1 + decay / steps) ** -steps

        return centre(level), centre(max(level - 1, 0))

    model = mlsa.LevelModel(sample, cost=lambda level: 8.0**level)
    truth = phi(math.log(math.log(400 / 130) / (0.2 * math.pi**2)) / 0.3)
    return Problem(mlsa.Probability(model, above=150.0), 0.002, truth)


def harvest():
    """The fishing effort that leaves a mean stock of 400 after five years, by Heun's rule."""

    def sample(level, n, rng, p):
        growth = rng.uniform(0.4, 1.0, n)

        def stock(steps):
            x, h = np.full(n, 800.0), 5 / steps
            for _ in range(steps):
                first = x * (growth * (1 - x / 1000) - p.effort)
                ahead = x + h * first
                x = x + h / 2 * (first + ahead * (growth * (1 - ahead / 1000) - p.effort))
            return x

        return stock(4 * 2**level), stock(2 * 2**level)

    def exact(growth, effort):
        net = growth - effort
        return 800 * math.exp(5 * net) / (1 + 0.8 * growth * 5 * special.exprel(5 * net))

    model = mlsa.LevelModel(sample, {"effort": 0.2}, cost=lambda level: 6 * 2**level)
    truth = optimize.brentq(lambda e: integrate.quad(exact, 0.4, 1, (e,))[0] / 0.6 - 400, 0, 1)
    target = mlsa.Root(model, lambda x, p: x - 400.0, "effort", bounds=(0.0, 1.0))
    return Problem(target, 0.001, truth)


def problems():
    """Every problem by name."""
    nested = (value_of_a_trial, short_straddle, longevity, jump_to_default, sold_digital,
              expectile, operational_loss)  # fmt: skip
    paths = (square_root_bond, genetic_drift, frost, trough_concentration, swaying_mast,
             glide_path, fair_fee, bubble)  # fmt: skip
    levels = (cramer_von_mises, hot_slab, harvest)
    return {make.__name__.replace("_", "-"): make() for make in (*nested, *paths, *levels)}
