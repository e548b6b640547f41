"""The plans from given constants are the formulas of Lemaire and Pagès, written out plainly."""

import math
from collections import Counter

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.methods.moments import level_weights
from mlsa_dist.outcome import Flag
from tests.methods.montecarlo.cases import NORMAL, gaussian, linear, once, plan, square


def counts(name, target, accuracy, **settings):
    found = Counter()
    for job in plan(name, target, accuracy, **settings).jobs:
        found[job.term.resolution] += job.samples
    return found


def test_the_inner_and_outer_sizes_of_nested_monte_carlo():
    found = counts("mc", mlsa.Mean(gaussian()), 0.01, bias_constant=2.0, variance=4.0)
    assert found == {math.ceil(math.sqrt(3) * 2 / 0.01): 60_000}


@pytest.mark.parametrize("name", ["mlmc", "ml2r"])
@pytest.mark.parametrize(("eps", "m", "beta"), [(2**-6, 2, 1.0), (2**-9, 3, 0.5), (2**-11, 4, 1.0)])
def test_levels_resolutions_and_samples(name, eps, m, beta):
    variance, v1 = 3.0, 0.7
    if name == "ml2r":
        r = math.floor(0.5 + math.sqrt(0.25 + 2 * math.log(1 / eps) / math.log(m)))
        start = math.ceil((1 + 2 * r) ** (0.5 / r) * eps ** (-1 / r) * m ** (-(r - 1) / 2))
        weights, rate, extra = abs(level_weights(r, m)), r, {"bias_growth": 1.0}
    else:
        r = math.ceil(1 + math.log(math.sqrt(3) / eps) / math.log(m))
        start, weights, rate, extra = (
            math.ceil(math.sqrt(3) / eps / m ** (r - 1)),
            np.ones(r),
            1,
            {},
        )
    n, size = m ** np.arange(r), math.sqrt(v1 / variance) * start ** (-beta / 2)
    steps = weights[1:] * (n[:-1] ** (-beta / 2) + n[1:] ** (-beta / 2))
    work = np.array([1, *(n[:-1] + n[1:])])
    q = np.array([1 + size, *(size * steps / np.sqrt(work[1:]))])
    q /= q.sum()
    effort = (1 + size * (1 + steps @ np.sqrt(work[1:]))) ** 2
    total = (1 + 0.5 / rate) * variance * effort / (eps**2 * (q @ work))
    settings = {"variance": variance, "strong_constant": v1, "strong_order": beta, **extra}
    found = counts(
        name, mlsa.Mean(linear(1.0, 1.0)), eps, coarsest=1, ratio=m, bias_constant=1, **settings
    )
    assert list(found) == list(start * n)
    assert list(found.values()) == pytest.approx(q * total, abs=1)


@pytest.mark.parametrize("name", ["romberg-mc", "multistep", "ml2r"])
def test_given_constants_need_no_pilot(name):
    given = {"bias_constant": 1.0, "variance": 2.0, "strong_constant": 6.0, "strong_order": 1}
    given |= {} if name == "romberg-mc" else {"bias_growth": 0.5}
    outcome, cost = once(name, target := mlsa.Mean(gaussian(), square), 0.02, **given)
    assert cost == sum(job.cost for job in plan(name, target, 0.02, **given).jobs)
    assert (outcome.flags, outcome.extras["pilot_cost"].values) == (0, 0)
    assert outcome.estimate[0] == pytest.approx(1, abs=0.07)


def test_a_quantile_from_given_constants():
    z = NORMAL.inv_cdf(0.9)
    settings = {"bias_constant": z / 2, "variance": 0.09 / NORMAL.pdf(z) ** 2}
    outcome, _ = once("mc", mlsa.ValueAtRisk(gaussian(), 0.9), 0.01, **settings)
    assert not outcome.flags
    assert outcome.stderr[0] == pytest.approx(0.01 * math.sqrt(2 / 3), rel=0.2)
    assert outcome.estimate[0] == pytest.approx(z, abs=0.04)


@pytest.mark.parametrize(
    ("wrong", "flag"),
    [
        ({}, Flag(0)),
        ({"variance": 0.01, "strong_constant": 0.01}, Flag.VARIANCE),
        ({"bias_constant": 0.01, "levels": 4}, Flag.BIAS),
    ],
)
def test_constants_that_the_samples_contradict_are_flagged(wrong, flag):
    given = {"bias_constant": 1.0, "variance": 2.0, "strong_constant": 6.0, "strong_order": 1}
    outcome, _ = once("mlmc", mlsa.Mean(gaussian(), square), 0.01, coarsest=1, **given | wrong)
    assert outcome.flags == flag
