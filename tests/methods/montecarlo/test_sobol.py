import math

import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from mlsa_dist.errors import InputError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods import all_methods
from mlsa_dist.methods.core.evenness import RANDOMISATIONS, saving
from mlsa_dist.models.points import Points
from mlsa_dist.runtime import drive

METHODS = all_methods()


def run(name, target, rmse, seed=0, **settings):
    plan = METHODS[name](**settings).plan(target, rmse)
    outcome, cost, _ = drive(plan.rounds(), target, ("sobol", seed), workers=1)
    return outcome, cost


def catalog(name, kind, **arguments):
    problem = mlsa.catalog.get(name)
    target = problem.target(kind, **arguments)
    return target, problem.reference(target)[0]


def put(x, p):
    return max(0.5 - x, 0.0)


NESTED = mlsa.NestedModel(lambda u, p: u[0], lambda y, z, p: y + 2.0 * z[0], 1, 1)
PUT = 0.5 * stats.norm.cdf(0.5) + stats.norm.pdf(0.5)


@pytest.mark.parametrize(
    ("name", "problem", "rmse", "gain"),
    [
        ("mlmc", lambda: catalog("european-call", "mean"), 0.01, 10),
        ("ml2r", lambda: catalog("european-call", "mean"), 0.01, 10),
        # Without importance sampling, an ES needs enough points to meet its far tail.
        ("exact-mc", lambda: catalog("quadratic-option", "es"), 0.005, 4),
        ("exact-mc", lambda: catalog("quadratic-option", "var"), 0.005, 10),
        ("mlmc", lambda: (mlsa.Mean(NESTED, put), PUT), 0.001, 10),
        ("mc", lambda: (mlsa.Mean(NESTED, put), PUT), 0.005, 5),
        ("multistep", lambda: (mlsa.Mean(NESTED, put), PUT), 0.003, 0.8),
    ],
)
def test_sobol_points_reach_the_accuracy_for_less(name, problem, rmse, gain):
    target, truth = problem()
    runs = [run(name, target, rmse, seed, sampling="sobol") for seed in range(4)]
    assert not any(outcome.flags for outcome, _ in runs)
    squares = sum(((outcome.estimate[0] - truth) / rmse) ** 2 for outcome, _ in runs)
    assert squares < stats.chi2.ppf(0.999, 4)
    assert gain * np.mean([cost for _, cost in runs]) < run(name, target, rmse)[1]


@pytest.mark.parametrize(
    ("integrand", "mean"),
    [(np.exp, math.exp(0.5)), (lambda z: 1.0 * (z < stats.norm.ppf(0.501)), 0.501)],
)
def test_the_error_bar_covers_where_the_randomisations_often_agree_by_chance(integrand, mean):
    """A skewed integrand, and a count that nearly every randomisation rounds the same way."""
    count, covered, naive = RANDOMISATIONS * 64, [], []
    for seed in range(500):
        x = integrand(Points(True, length=64).normals(Stream.named(seed), 1, count))
        gaps, sums = x[0] - x.mean(), x.reshape(RANDOMISATIONS, -1).sum(1, keepdims=True)
        squares = (gaps**2).sum()
        largest, jump = np.sort(abs(gaps))[None, -128:], max((gaps**4).sum() / squares, 1.0)
        (saved,) = saving(sums, count, [squares], jump, largest)
        error = abs(x.mean() - mean) * count
        covered.append(error < 1.96 * math.sqrt(squares * (1 - saved)))
        naive.append(error < 2.04 * math.sqrt(RANDOMISATIONS * sums.var(ddof=1)))
    assert np.mean(naive) < 0.93 < np.mean(covered)


def test_what_cannot_use_sobol_points_is_refused_with_the_reason():
    target, _ = catalog("elliptic", "mean")
    with pytest.raises(InputError, match="LevelModel draws its own random numbers"):
        METHODS["mlmc"](sampling="sobol").plan(target, 0.1)
    with pytest.raises(ValueError, match="those of independent samples"):
        METHODS["mlmc"](sampling="sobol", allocation="closed-form")


def test_levels_that_are_not_powers_of_two_keep_random_inner_samples():
    settings = {"sampling": "sobol", "coarsest": 3, "ratio": 3}
    outcome, _ = run("mlmc", mlsa.Mean(NESTED, put), 0.004, **settings)
    assert outcome.levels[0].resolution == 3
    assert abs(outcome.estimate[0] - PUT) < 3.5 * 0.004
