"""Rare large values among ordinary ones. Without a search, each of these answers omits them."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Flag
from tests.methods.montecarlo.cases import once, replicas

NAMED = ["mc", "romberg-mc", "multistep", "mlmc", "ml2r"]


def loss(y, z, p):
    return y + z[0] + (p.size if z[-1] > p.edge else 0.0)


def claims(size, edge, inner_dim=2):
    """The conditional mean is a standard normal plus the second value."""
    model = mlsa.NestedModel(lambda u, p: u[0], loss, 1, inner_dim, {"size": size, "edge": edge})
    return model, size * norm.sf(edge)


def test_given_inner_normals_reach_the_loss():
    model = mlsa.NestedModel(lambda u, p: u[0], lambda y, z, p: (y + z[2], z[0], z[1]), 1, 3)
    scenarios = Scenarios(mlsa.Mean(model).program, Stream.named("given"))
    y, z = np.arange(700.0)[None], np.random.default_rng(0).standard_normal((2, 700))
    found = scenarios.losses_at(y, np.array([2, 0]), z)
    np.testing.assert_array_equal(found[:2], [y[0] + z[0], z[1]])
    assert found[2].std() == pytest.approx(1, abs=0.12) and len(set(found[2])) == 700


@pytest.mark.parametrize("name", ["exact-mc", "mc"])
def test_a_named_method_meets_a_catastrophe(name):
    model = mlsa.PlainModel(lambda u, p: u[0] + (1e6 if u[1] > 4.5 else 0.0), 2)
    outcome, _ = once(name, mlsa.Mean(model), 1.0)
    assert not outcome.flags and outcome.estimate[0] == pytest.approx(1e6 * norm.sf(4.5), abs=2.5)


def test_the_last_of_many_normals_is_searched_too():
    model = mlsa.PlainModel(lambda u, p: u[0] + (1e6 if u[-1] > 4.5 else 0.0), 100)
    for outcome in replicas("auto", mlsa.Mean(model), 0.5, 5):
        assert not outcome.flags
        assert outcome.estimate[0] == pytest.approx(1e6 * norm.sf(4.5), abs=1.5)


def test_levels_start_where_paths_reach_the_catastrophe():
    stock = mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 0.2 * x, 100.0, 1.0)
    target = mlsa.Mean(stock, lambda x, p: x + (3e4 if x > 200 else 0.0))
    outcome, _ = once("mlmc", target, 0.8)
    truth = 100 + 3e4 * norm.sf((math.log(2) + 0.02) / 0.2)
    assert not outcome.flags and outcome.estimate[0] == pytest.approx(truth, abs=2.5)


@pytest.mark.parametrize("name", ["auto", "mlmc"])
def test_a_mean_meets_an_inner_catastrophe(name):
    model, shift = claims(1e5, 4.3)
    outcome, _ = once(name, mlsa.Mean(model), shift / 4)
    assert not outcome.flags and outcome.estimate[0] == pytest.approx(shift, rel=0.75)


@pytest.mark.parametrize("name", ["auto", *NAMED])
@pytest.mark.parametrize("inner_dim", [2, 40])
def test_a_tail_that_cannot_meet_one_is_flagged(name, inner_dim):
    model, _ = claims(1e6, 4.5, inner_dim)
    for target, rmse in (mlsa.ValueAtRisk(model, 0.9), 0.1), (mlsa.Probability(model, 1.0), 0.02):
        outcome, _ = once(name, target, rmse)
        assert Flag.BIAS in outcome.flags and "rare inner samples" in outcome.message


def test_the_rows_of_a_table_are_flagged_too():
    table = mlsa.ScenarioTable(np.linspace(0, 5, 200))
    model = mlsa.NestedModel(table, loss, inner_dim=2, params={"size": 1e8, "edge": 5.5})
    assert "rare inner samples" in once("auto", mlsa.ValueAtRisk(model, 0.9), 0.1)[0].message


def test_scenarios_start_with_enough_inner_samples_where_they_can():
    model, shift = claims(300.0, 3.3)
    outcome, _ = once("auto", mlsa.Mean(model, lambda x, p: 10 * max(x, 0.0)), 0.1)
    truth = 10 * (shift * norm.cdf(shift) + norm.pdf(shift))
    assert not outcome.flags and outcome.estimate[0] == pytest.approx(truth, abs=0.35)


@pytest.mark.parametrize("name", ["auto", "ml2r"])
def test_a_lognormal_inner_loss_is_no_catastrophe(name):
    model = mlsa.NestedModel(lambda u, p: u[0], lambda y, z, p: y + math.exp(z[0]), 1, 1)
    outcome, cost = once(name, mlsa.ValueAtRisk(model, 0.95), 0.02)
    assert not outcome.flags and cost < 2e7
    assert outcome.estimate[0] == pytest.approx(norm.ppf(0.95) + math.exp(0.5), abs=0.07)


def test_a_budget_too_small_to_meet_one_widens_the_error_bar():
    model = mlsa.PlainModel(lambda u, p: u[0] + (1e8 if u[1] > 5.3 else 0.0), 2)
    outcome, cost = once("mc", mlsa.Mean(model), 0.5, max_cost=1e5)
    assert Flag.BUDGET in outcome.flags and cost <= 1e5
    assert 0.5 < outcome.extras["bias"].values[0] / (1e8 * norm.sf(5.3)) < 8


def test_one_is_rarely_missed_where_it_barely_matters():
    model = mlsa.PlainModel(lambda u, p: u[0] + (1e4 if u[1] > 3.8 else 0.0), 2)
    truth = 1e4 * norm.sf(3.8)
    found = replicas("mc", mlsa.Mean(model), truth / 2, 30)
    errors = [2 * (outcome.estimate[0] / truth - 1) for outcome in found if not outcome.flags]
    assert len(errors) > 25 and np.mean(np.square(errors)) < 2
