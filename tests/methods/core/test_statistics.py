"""The core's statistics against closed forms and slow, obvious versions."""

import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from benchmarks.awkward_models import problems
from mlsa_dist.methods.core.allocation import Allocation
from mlsa_dist.methods.core.readings import Reading, tail_shape
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.moments import optimal_samples
from mlsa_dist.outcome import Flag
from tests.methods.montecarlo.cases import gaussian, levels, once, replicas, square

AWKWARD = problems()


@pytest.mark.parametrize("shape", [0.2, 0.4, 0.7, 1.0])
def test_the_shape_of_a_pareto_tail_is_found_at_any_scale_and_shift(shape):
    samples = np.random.default_rng(1).pareto(1 / shape, (100, 2000))
    found = [tail_shape(7 + 1e-5 * np.sort(each)[-128:]) for each in samples]
    assert np.mean(found) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(128 * 100))


def test_the_allocation_of_independent_samples_is_the_textbook_one():
    variances, work = np.array([[4e4, 1e3], [9e2, 5e3], [1e2, 1e1]]), np.array([1.0, 3.0, 6.0])
    tallies = [Tally(str(cost), Term.plain(1), cost) for cost in work]
    room, nothing = np.array([0.5, 0.1]), Reading(*np.zeros((len(Reading._fields), 3, 2)))
    needed = Allocation(tallies, nothing, variances, room, np.ones(3)).needed
    assert ((1 / needed) @ variances <= 1.01 * room).all()
    assert needed @ work == pytest.approx(optimal_samples(variances, work, room) @ work, rel=0.03)


@pytest.mark.parametrize("name", [n for n in AWKWARD if "ten years" not in n])
def test_an_awkward_problem_is_solved_or_flagged(name):
    target, rmse, truth, must = AWKWARD[name]
    for outcome in replicas("auto", target, rmse, 2):
        assert not outcome.flags or must == "not mislead"
        assert outcome.flags or abs(outcome.estimate[0] - truth) < 4 * rmse


@pytest.mark.parametrize("name", ["mlmc", "ml2r"])
def test_a_weak_order_of_one_half_is_allowed_for_by_the_named_methods(name):
    target, rmse, truth, _ = AWKWARD["call frozen at a barrier"]
    errors = [each.estimate[0] - truth for each in replicas(name, target, 1.5 * rmse, 6)]
    assert np.sum(np.square(errors)) / (1.15 * 1.5 * rmse) ** 2 < stats.chi2.ppf(0.9999, 6)


def test_levels_that_agree_only_because_all_are_far_from_the_limit():
    def sample(level, n, rng, p):
        """Like a damped scheme: nothing moves until the resolution nears 300."""
        z = 1 + rng.standard_normal(n)
        return [z * 2.0**k / (2.0**k + 300) for k in (level, level - 1)]

    target = mlsa.Mean(mlsa.LevelModel(sample, cost=lambda level: 1.2**level))
    for outcome in replicas("auto", target, 0.1, 3):
        assert not outcome.flags and outcome.estimate[0] == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("name", ["auto", "mc", "mlmc"])
def test_the_var_of_a_count_is_one_of_its_values_and_its_es_is_given(name):
    law = stats.poisson(40)
    model = mlsa.LevelModel(lambda level, n, rng, p: (rng.poisson(40, n),) * 2, {}, lambda _: 1.0)
    var = law.ppf(0.95)
    outcome, _ = once(name, mlsa.ValueAtRisk(model, 0.95), 0.05)
    assert (outcome.estimate[0], outcome.stderr[0], outcome.flags) == (var, 0, 0)
    shortfall = var + law.expect(lambda k: np.maximum(k - var, 0), ub=200) / 0.05
    outcome, _ = once(name, mlsa.ExpectedShortfall(model, 0.95), 0.05)
    assert not outcome.flags and outcome.estimate[0] == pytest.approx(shortfall, abs=0.2)


def test_a_level_on_the_very_edge_of_an_atom_is_flagged():
    coin = mlsa.LevelModel(lambda level, n, rng, p: (rng.integers(0, 2, n),) * 2, {}, lambda _: 1.0)
    assert once("auto", mlsa.ValueAtRisk(coin, 0.5), 0.01)[0].flags == Flag.ATOM


def test_a_constant_output_is_an_answer():
    still = mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 0.0, 3.0, 1.0)
    outcome, _ = once("auto", mlsa.Mean(still), 0.01)
    assert (outcome.estimate[0], outcome.flags) == (3.0, 0)


def test_one_level_is_told_its_bias_and_not_that_levels_fail():
    outcome, _ = once("mc", mlsa.Mean(gaussian(), square), 0.02, resolution=4)
    assert outcome.flags == Flag.BIAS and "at the resolution 4" in outcome.message
    assert "level" not in outcome.message + " ".join(outcome.flags.explain())
    assert outcome.extras["bias"].values[0] == pytest.approx(1 / 4, rel=0.3)


def test_an_order_between_the_usual_ones():
    errors = [each.estimate[0] for each in replicas("auto", mlsa.Mean(levels(weak=0.7)), 0.02, 10)]
    assert np.sum(np.square(errors)) / (1.15 * 0.02) ** 2 < stats.chi2.ppf(0.9999, 10)
