"""Pooling against the closed forms for independent estimates."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.methods.auto.pooling import further_aim, pool_of
from mlsa_dist.methods.core.allocation import BIAS_SHARE
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.outcome import Flag, Level
from tests.fixtures.release_0_1.program import integral

MEAN = mlsa.Mean(integral)


def found(value, stderr, bias=0.0, flag=None, aim=None):
    level = Level(np.array([value]), np.ones(1), 1, stderr**-2, 1, 1)
    estimate = Estimate(np.array([value]), np.array([stderr]), np.array([bias]), [level])
    return estimate.outcome(flag and Doubt(flag, "why.")), aim or np.hypot(stderr, bias)


def test_unbiased_runs_are_weighted_by_their_precision():
    pool = pool_of(MEAN, [found(1.0, 2.0), found(2.0, 1.0)])
    assert pool.outcome.estimate == pytest.approx(1.8, abs=1e-3)
    assert pool.outcome.stderr == pytest.approx(1.25**-0.5, rel=1e-5)
    assert further_aim(pool_of(MEAN, [found(0.0, 2.0)]), 1.0) == pytest.approx(0.75**-0.5, rel=1e-4)


def test_biases_do_not_average_out():
    pool = pool_of(MEAN, [found(0.0, 1.0, 0.5), found(0.0, 1.0, -0.5)] * 8)
    assert pool.outcome.extras["bias"].values == pytest.approx(0.5)
    assert pool.outcome.stderr == pytest.approx(0.25, rel=1e-3)


def test_a_further_run_at_its_aim_always_suffices():
    chance = np.random.default_rng(0)
    for _ in range(200):
        first, rmse = found(0.0, 1.0, chance.uniform(0, 0.8)), 10 ** chance.uniform(-2, 0)
        aim, share = further_aim(pool_of(MEAN, [first]), rmse), chance.choice([0, BIAS_SHARE])
        second = found(0.0, aim * (1 - share) ** 0.5, aim * share**0.5)
        assert aim >= rmse
        assert pool_of(MEAN, [first, second]).error <= rmse * (1 + 1e-9)


def test_a_run_that_is_in_doubt_never_vouches_for_the_pool():
    assert pool_of(MEAN, [found(0.0, 1.0, flag=Flag.VARIANCE)]) is None
    assert pool_of(MEAN, [found(0.0, 1.0, np.inf, Flag.BUDGET)]) is None
    lucky = found(0.0, 1e-9, flag=Flag.BUDGET, aim=1.0)  # it has not yet seen a rare event
    assert pool_of(MEAN, [lucky]).outcome.flags
    assert pool_of(MEAN, [lucky, found(3.0, 1.0)]).outcome.estimate == pytest.approx(2, abs=0.01)


def test_runs_that_contradict_each_other_are_not_averaged():
    assert pool_of(MEAN, [found(0.0, 2.0), found(50.0, 1.0)]).outcome.estimate == 50
    assert pool_of(MEAN, [found(0.0, 1.0), found(50.0, 2.0)]) is None
