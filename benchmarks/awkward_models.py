"""Small, ordinary problems that each show one way in which an estimator can be confidently wrong.

`must` is "converge" where a user expects a number, and "not mislead" where a flag that names the
cause is a fair answer too.
"""

import math

from scipy import integrate, optimize, stats

import mlsa_dist as mlsa
from benchmarks.fresh_problems import Problem
from benchmarks.hard_models import first
from benchmarks.path_options import heston_price

normal = stats.norm


def call_price(spot, strike, variance, growth=0.0):
    """The discounted price, for a log-return with this total variance and this total rate."""
    sd = math.sqrt(variance)
    above = (math.log(spot / strike) + growth + variance / 2) / sd
    return spot * normal.cdf(above) - strike * math.exp(-growth) * normal.cdf(above - sd)


def stock(volatility, rate=0.0):
    return mlsa.SDEModel(lambda t, x, p: p.rate * x, volatility, 100.0, 1.0, {"rate": rate})


def steady(t, x, p):
    return 0.2 * x


def one_wild_day(t, x, p):
    return x * (1.6 if 30 / 252 <= t < 31 / 252 else 0.2)


def stopped_at_90(t, x, p):
    return 0.0 if x <= 90 else 0.2 * x


def at_the_money(x, p):
    return max(x - 100.0, 0.0)


def far_out_of_the_money(x, p):
    return max(x - 200.0, 0.0) / math.exp(p.rate)


def averaged_over_the_last_week():
    """The second coordinate is the mean log-price over the last five of 252 days."""

    def drift(t, x, p):
        return -0.02, (x[0] / (5 / 252) if t >= 1 - 5 / 252 else 0.0)

    model = mlsa.SDEModel(drift, lambda t, x, p: ((0.2,), (0.0,)), (math.log(100), 0.0), 1.0)
    week = 5 / 252
    mean, variance = math.log(100) - 0.02 * (1 - week / 2), 0.04 * (1 - 2 * week / 3)
    price = call_price(math.exp(mean + variance / 2), 100, variance)
    return Problem(mlsa.Mean(model, lambda x, p: max(math.exp(x[1]) - 100, 0.0)), 0.05, price)


def pareto_shortfall(index, rmse, must):
    def pareto(u, p):
        return (math.erfc(u[0] / math.sqrt(2)) / 2) ** (-1 / p.index)

    model = mlsa.NestedModel(pareto, lambda y, z, p: y + z[0], 1, 1, {"index": index})
    truth = index / (index - 1) * 0.05 ** (-1 / index)
    return Problem(mlsa.ExpectedShortfall(model, 0.95), rmse, truth, must)


def defaults_among_20(u, p):
    """Each name defaults with a chance of 2%, and any two have a correlation of 0.2."""
    count = 0
    for name in range(1, 21):
        if math.sqrt(0.2) * u[0] + math.sqrt(0.8) * u[name] < p.barrier:
            count += 1
    return float(count)


def stop_loss_retention():
    """Inner noise flattens the kink, so that the slope on coarse levels is twice the limit's."""
    model = mlsa.NestedModel(first, lambda y, z, p: y + 3 * z[0], 1, 1, {"retention": 1.0})
    target = mlsa.Root(model, lambda x, p: 0.05 - max(x - p.retention, 0.0), "retention")
    truth = optimize.brentq(lambda t: normal.pdf(t) - t * normal.sf(t) - 0.05, 0, 3)
    return Problem(target, 0.03, truth)


def reflected_heston():
    """The variance reaches zero, and the scheme takes its size. The weak order is below 1."""

    def diffusion(t, x, p):
        vol = math.sqrt(abs(x[1]))
        return (vol * x[0], 0.0), (-0.7 * 0.6 * vol, math.sqrt(0.51) * 0.6 * vol)

    model = mlsa.SDEModel(lambda t, x, p: (0.0, 1.5 * (0.04 - x[1])), diffusion, (100.0, 0.04), 1.0)
    call = mlsa.Mean(model, lambda x, p: max(x[0] - 100.0, 0.0))
    return Problem(call, 0.05, heston_price(1.5, 0.6, -0.7, 0.0))


def range_accrual():
    """The share of a year that a stock spends within 5% of its start. The drift jumps."""

    def drift(t, x, p):
        return 0.0, (1.0 if 95 < x[0] < 105 else 0.0)

    def chance(t):
        law = stats.lognorm(0.2 * math.sqrt(t), scale=100 * math.exp(-0.02 * t))
        return law.cdf(105) - law.cdf(95)

    model = mlsa.SDEModel(drift, lambda t, x, p: ((0.2 * x[0],), (0.0,)), (100.0, 0.0), 1.0)
    return Problem(mlsa.Mean(model, lambda x, p: x[1]), 3e-4, integrate.quad(chance, 0, 1)[0])


def catastrophe_in_the_last_normal():
    """Of 50 normals, the last one sets off a loss of 200 once in 5,000 scenarios."""

    def scenario(u, p):
        return u[:49].sum() / 7 + (200.0 if u[49] > p.edge else 0.0)

    chance = 2e-4
    model = mlsa.NestedModel(
        scenario, lambda y, z, p: y + z[0], 50, 1, {"edge": normal.isf(chance)}
    )
    var = normal.isf((0.01 - chance) / (1 - chance))
    truth = ((1 - chance) * normal.pdf(var) + 200 * chance) / 0.01
    return Problem(mlsa.ExpectedShortfall(model, 0.99), 0.1, truth)


def wrong_coarse_samples(level, n, rng, p):
    """The bias is 2^−level, and the coarse sample has twice that of the level below."""
    z = rng.standard_normal(n)
    return z + 0.5**level, z + 2 * 0.5 ** (level - 1)


def problems():
    rare = mlsa.NestedModel(first, lambda y, z, p: 1.0 * (0.8 * y + 0.6 * z[0] > 4.25), 1, 1)
    population = mlsa.SDEModel(
        lambda t, x, p: x - x * x / 1e6, lambda t, x, p: x / 10, 5e5, 10.0, scheme="tamed"
    )
    days = mlsa.SDEModel(lambda t, x, p: (1 - x) / 4, lambda t, x, p: math.sqrt(0.5), 0.0, 3650.0)
    loans = mlsa.NestedModel(
        defaults_among_20, lambda y, z, p: y, 21, 1, {"barrier": normal.ppf(0.02)}
    )
    miscoupled = mlsa.LevelModel(wrong_coarse_samples, cost=lambda level: 2.0**level)
    far, wild = call_price(100, 200, 0.04, 0.05), call_price(100, 100, (251 * 0.04 + 1.6**2) / 252)
    stopped = call_price(100, 100, 0.04) - call_price(81, 100, 0.04) / 0.9
    put = mlsa.ExpectedShortfall(stock(steady), 0.95, lambda x, p: max(65.0 - x, 0.0))
    return {
        "far call": Problem(mlsa.Mean(stock(steady, 0.05), far_out_of_the_money), 4.8e-4, far),
        "mean of an event of chance 1e-5": Problem(mlsa.Mean(rare), 1.07e-6, normal.sf(4.25)),
        "call over one wild day": Problem(mlsa.Mean(stock(one_wild_day), at_the_money), 0.05, wild),
        "average of the last week": averaged_over_the_last_week(),
        "call frozen at a barrier": Problem(
            mlsa.Mean(stock(stopped_at_90), at_the_money), 0.1, stopped
        ),
        "tamed, in large units": Problem(mlsa.Mean(population), 5000, 995_000),
        "ten years in days": Problem(mlsa.Mean(days, lambda x, p: x * x), 0.05, 2.0),
        "Pareto index 2.5, ES 95%": pareto_shortfall(2.5, 0.11, "converge"),
        "Pareto index 1.5, ES 95%": pareto_shortfall(1.5, 1.1, "not mislead"),
        "ES beyond an atom": Problem(put, 0.05, (call_price(100, 65, 0.04) - 35) / 0.05),
        "count of defaults, VaR 99%": Problem(mlsa.ValueAtRisk(loans, 0.99), 0.05, 4.0),
        "root behind inner noise": stop_loss_retention(),
        "Heston, reflected at zero": reflected_heston(),
        "range accrual": range_accrual(),
        "catastrophe in the last of 50 normals": catastrophe_in_the_last_normal(),
        "levels that do not telescope": Problem(mlsa.Mean(miscoupled), 0.01, 0.0, "not mislead"),
    }
