import math

import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from benchmarks.rare_events import copula_chance, problems

PROBLEMS = problems()


def solved(target, rmse, seeds=1, **options):
    options = {"workers": 1, "progress": False, "max_cost": 3e7} | options
    return [mlsa.solve(target, rmse, seed=seed, **options) for seed in range(seeds)]


def test_the_copula_reference_is_the_published_one():
    assert copula_chance(62) == pytest.approx(1.070e-5, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "most"),
    [("far-call", 2e6), ("strangle", 8e6), ("crash", 2e7), ("stock-es", 3e6), ("t-copula", 2e5)],
)
def test_a_rare_target_costs_little_and_is_right(name, most):
    """Plain sampling needs over 10⁷ samples for each, and those of the stock take many steps."""
    target, truth, rmse = PROBLEMS[name]
    runs = solved(target, rmse, seeds=4)
    assert all(run.converged and run.cost < most for run in runs)
    assert np.mean([(run.estimate - truth) ** 2 for run in runs]) < 5 * rmse**2


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_an_event_that_is_rare_because_it_is_usual(sampling):
    model = mlsa.PlainModel(lambda u, p: 0.6 * u[0] - 0.8 * u[1], 2)
    capped = mlsa.Mean(model, lambda x, p: 7.0 if x < 4.5 else 6.0)
    for target, top in ((mlsa.Probability(model, below=4.5), 1), (capped, 7)):
        (run,) = solved(target, 1e-7, sampling=sampling)
        assert run.converged
        assert run.cost < 1e5
        assert top - run.estimate == pytest.approx(stats.norm.sf(4.5), abs=4e-7)


def test_several_rare_levels_share_a_proposal():
    levels = [0.99, 0.99999]
    (run,) = solved(mlsa.ValueAtRisk(mlsa.PlainModel(lambda u, p: u[0], 1), levels), 0.005)
    assert run.converged
    assert run.cost < 5e5
    np.testing.assert_allclose(run.estimate, stats.norm.ppf(levels), atol=0.02)


def test_weighting_does_not_hide_an_infinite_mean():
    def excess(u, p):
        return max((0.5 * math.erfc(u[0] / math.sqrt(2))) ** -1.05 - 1000, 0.0)

    assert not any(run.converged for run in solved(mlsa.Mean(mlsa.PlainModel(excess, 1)), 5, 2))


@pytest.mark.parametrize("nested", [False, True])
def test_a_heavy_shortfall_is_found_unless_it_is_infinite(nested):
    def pareto(u, p):
        return (0.5 * math.erfc(u[0] / math.sqrt(2))) ** (-1 / p.index)

    model = mlsa.PlainModel(pareto, 1, {"index": 2.0})
    if nested:
        model = mlsa.NestedModel(pareto, lambda y, z, p: y + z[0], 1, 1, {"index": 2.0})
    for run in solved(mlsa.ExpectedShortfall(model, 0.99), 0.2, 3):
        assert run.converged
        assert run.estimate == pytest.approx(20, abs=0.8)
    infinite = mlsa.ExpectedShortfall(model.with_params({"index": 0.9}), 0.99)
    assert not any(run.converged for run in solved(infinite, 50, 2, max_cost=1e6))


def test_a_model_that_cannot_take_wide_normals_is_sampled_plainly():
    model = mlsa.PlainModel(lambda u, p: math.sqrt(u[0] + 6.0) * (u[0] > 2.5), 1)
    truth = stats.norm.expect(lambda x: math.sqrt(x + 6), lb=2.5)
    (run,) = solved(mlsa.Mean(model), truth / 50)
    assert run.converged
    assert run.estimate == pytest.approx(truth, rel=0.08)


def catastrophe(u, p):
    return u[0] + (1e6 if p.a * u[1] + p.b * u[2] > 4.3 else 0.0)


def second_tail(u, p):
    return max(u[0], 0.0) + (200.0 if u[1] < -3.9 else 0.0)


@pytest.mark.parametrize("direction", [(0.0, -1.0), (0.6, 0.8)])
def test_a_catastrophe_among_ordinary_losses_is_found(direction):
    """The ordinary part alone gives 0 to this RMSE long before a sample meets the event."""
    model = mlsa.PlainModel(catastrophe, 3, dict(zip("ab", direction, strict=True)))
    for run in solved(mlsa.Mean(model), 0.3, seeds=5):
        assert run.converged and run.estimate == pytest.approx(1e6 * stats.norm.sf(4.3), abs=1.2)


@pytest.mark.parametrize("nested", [False, True])
def test_a_second_far_tail_enters_the_shortfall(nested):
    chance, normal = stats.norm.cdf(-3.9), stats.norm
    var = normal.isf((0.01 - chance) / (1 - chance))
    truth = ((1 - chance) * normal.pdf(var) + chance * (200 + normal.pdf(0))) / 0.01
    model = mlsa.PlainModel(second_tail, 2)
    if nested:
        model = mlsa.NestedModel(second_tail, lambda y, z, p: y + z[0], 2, 1)
    for run in solved(mlsa.ExpectedShortfall(model, 0.99), 0.03, seeds=5):
        assert run.converged and run.estimate == pytest.approx(truth, abs=0.12)
