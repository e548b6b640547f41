"""Each method reaches the RMSE that it is given. benchmarks/mc_accuracy.py has more replicas."""

import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.outcome import Flag
from tests.methods.montecarlo.cases import (
    NORMAL,
    assert_accurate,
    gaussian,
    levels,
    linear,
    once,
    replicas,
    square,
)

METHODS = ["exact-mc", "mc", "romberg-mc", "multistep", "mlmc", "ml2r"]


@pytest.mark.parametrize("allocation", ["measured", "closed-form"])
@pytest.mark.parametrize("name", METHODS)
def test_a_smooth_payoff_and_an_indicator(name, allocation):
    model = gaussian(1.5)
    for target, truth, accuracy in [
        (mlsa.Mean(model, square), 1.0, 0.03),
        (mlsa.Probability(model, above=1.0), NORMAL.cdf(-1), 0.004),
    ]:
        # At the looser accuracy, the pilot's search for rare events is more than enough for these.
        rmse = accuracy / 4 if name == "exact-mc" else accuracy
        assert_accurate(replicas(name, target, rmse, 16, allocation=allocation), truth, rmse)


@pytest.mark.parametrize("name", METHODS)
def test_var_and_es_far_from_zero(name):
    model, z = gaussian(1.5, location=-1e9, scale=1e3), NORMAL.inv_cdf(0.95)
    var, es = -1e9 + 1e3 * z, -1e9 + 1e3 * NORMAL.pdf(z) / 0.05
    assert_accurate(replicas(name, mlsa.ValueAtRisk(model, 0.95), 30, 14), var, 30)
    outcomes = replicas(name, mlsa.ExpectedShortfall(model, 0.95), 30, 14)
    assert_accurate(outcomes, [es, var], 30, slice(1))
    assert np.mean([outcome.estimate[1] for outcome in outcomes]) == pytest.approx(var, abs=40)


@pytest.mark.parametrize("allocation", ["measured", "closed-form"])
@pytest.mark.parametrize("kind", [mlsa.Mean, mlsa.ValueAtRisk, mlsa.ExpectedShortfall])
def test_the_scale_of_the_output_changes_nothing(kind, allocation):
    found = []
    for scale in (2.0**-100, 1.0, 2.0**100):
        target = kind(gaussian(scale=scale), *([] if kind is mlsa.Mean else [0.1]))
        outcome, cost = once("ml2r", target, 0.02 * scale, allocation=allocation)
        found.append([*outcome.estimate / scale, *outcome.stderr / scale, cost])
    assert found[0] == pytest.approx(found[1]) == found[2]


def powers(x, p):
    return x, 4 * x * x, max(x - 1, 0.0)


def test_every_component_of_a_vector_payoff():
    truth = [0, 4, NORMAL.pdf(1) - NORMAL.cdf(-1)]
    assert_accurate(replicas("mlmc", mlsa.Mean(gaussian(), powers), 0.05, 30), truth, 0.05)


@pytest.mark.parametrize(
    ("name", "weak"),
    [("mc", 1), ("romberg-mc", 1), ("multistep", 2), ("mlmc", 0.5), ("ml2r", 2), ("ml2r", 0.5)],
)
def test_a_level_model_of_unknown_order(name, weak):
    assert_accurate(replicas(name, mlsa.Mean(levels(weak=weak)), 0.04, 24), 0.0, 0.04)


@pytest.mark.parametrize("name", ["multistep", "mlmc", "ml2r"])
def test_a_scheme_that_is_unstable_at_few_steps(name):
    truth = math.exp(-40) + (1 - math.exp(-40)) / 40
    outcomes = replicas(name, mlsa.Mean(linear(-20.0, 1.0), square), truth / 20, 24)
    assert_accurate(outcomes, truth, truth / 20)


def far_call(x, p):
    return max(x - 3.5, 0.0)


def test_rare_events_are_not_starved():
    model, chance = gaussian(0.5), NORMAL.cdf(-3.5)
    for target, truth in [
        (mlsa.Probability(model, above=3.5), chance),
        (mlsa.Mean(model, far_call), NORMAL.pdf(3.5) - 3.5 * chance),
    ]:
        errors = [each.estimate[0] / truth - 1 for each in replicas("mlmc", target, truth / 3, 12)]
        assert np.sqrt(np.mean(np.square(errors))) < 1.8 / 3


def test_inner_noise_that_hides_the_bias_on_the_first_levels():
    """Up to some hundred inner samples, the probability stays near 1/2."""
    outcomes = replicas("mlmc", mlsa.Probability(gaussian(30.0), above=1.0), 0.03, 8)
    assert max(abs(outcome.estimate[0] - NORMAL.cdf(-1)) for outcome in outcomes) < 0.12


@pytest.mark.parametrize(
    ("name", "count"), [("mlmc", 3), *(("ml2r", r) for r in (1, 2, 3, 4)), ("multistep", 3)]
)
def test_the_bias_falls_at_the_order_that_the_levels_promise(name, count):
    target, biases = mlsa.Mean(linear(1.0, 1e-7)), []
    for coarsest in (8, 16):
        outcome, _ = once(name, target, 1e-8, levels=count, coarsest=coarsest)
        assert outcome.flags == Flag.BIAS
        biases.append(outcome.estimate[0] - math.e)
    order = 1 if name == "mlmc" else count
    assert math.log2(biases[0] / biases[1]) == pytest.approx(order, abs=0.2)


def test_antithetic_groups_make_the_variance_of_a_smooth_payoff_fall_twice_as_fast():
    for antithetic, factor in [(False, 2), (True, 4)]:
        settings = {"coarsest": 16, "levels": 3, "antithetic": antithetic, "finest": 128}
        outcome, _ = once("mlmc", mlsa.Mean(gaussian(), square), 0.003, **settings)
        first, second = (level.variance[0] for level in outcome.levels[1:])
        assert first / second == pytest.approx(factor, rel=0.3)
