"""`auto` against closed forms. benchmarks/solve.py does the same over 200 seeds."""

import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from benchmarks.hard_models import gaussian, trials

TRIALS = trials()


def solve(target, rmse, seed=0, **options):
    return mlsa.solve(target, rmse, seed, workers=1, progress=False, **options)


def brownian(**params):
    return mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 1.0, 0.0, 1.0, params)


@pytest.mark.parametrize("name", TRIALS)
def test_a_hard_model_is_solved(name):
    target, rmse, truth = TRIALS[name]
    found = solve(target, 2 * rmse)
    assert found.converged
    assert np.all(np.hypot(found.stderr, np.minimum(found.bias, rmse)) <= 2 * rmse)
    assert np.all(np.abs(found.estimate - truth) < 4 * found.stderr + rmse)


@pytest.mark.parametrize(
    ("target", "rmse", "truth"),
    [
        (mlsa.ValueAtRisk(gaussian(), 0.02), 0.015, stats.norm.ppf(0.02)),
        (
            mlsa.ValueAtRisk(gaussian(noise=1), 0.9, lambda x, p: x * x),
            0.04,
            stats.chi2.ppf(0.9, 1),
        ),
        (mlsa.ExpectedShortfall(brownian(), 0.9), 0.02, stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
        (mlsa.Probability(gaussian(noise=1), above=-1.0), 0.004, stats.norm.cdf(1)),
        (mlsa.Root(brownian(a=900), lambda x, p: 0.8 - (x <= p.a), "a"), 0.03, stats.norm.ppf(0.8)),
    ],
    ids=["low quantile", "two-sided payoff", "SDE shortfall", "large probability", "jumpy root"],
)
def test_errors_match_the_target_and_the_error_bar(target, rmse, truth):
    runs = [solve(target, rmse, s, sampling="auto" if s < 12 else "random") for s in range(30)]
    errors = np.array([run.estimate - truth for run in runs])
    assert all(run.converged for run in runs)
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], [18, 30])
    assert np.sum((errors / (1.1 * rmse)) ** 2) < high
    # The standard error of Sobol' points has floors, and may rightly be far above the error.
    assert np.sum((errors / [run.stderr for run in runs])[12:] ** 2) > low
    assert sum(run.interval()[0] < truth < run.interval()[1] for run in runs) >= 23


def test_location_and_scale_change_nothing_else():
    plain = solve(mlsa.ValueAtRisk(gaussian(), 0.99), 0.02)
    for location, scale in [(2.0**30, 1.0), (0.0, 2.0**-20)]:
        moved = solve(mlsa.ValueAtRisk(gaussian(location, scale), 0.99), 0.02 * scale)
        assert abs((moved.estimate - location) / scale - plain.estimate) < 4 * 0.02 * np.sqrt(2)
        assert 1 / 3 < moved.cost / plain.cost < 3


def test_the_exact_sampler_is_never_used():
    model = gaussian()
    lying = mlsa.NestedModel(model.scenario, model.loss, 1, 1, model.params, lambda y, p: 1e6)
    found = [solve(mlsa.ValueAtRisk(each, 0.9), 0.05).estimate for each in (model, lying)]
    assert found[0] == found[1]


def test_importance_sampling_is_kept_for_a_tail_and_dropped_for_a_median():
    tail, median = (solve(mlsa.ValueAtRisk(gaussian(), alpha), 0.1) for alpha in (0.999, 0.5))
    assert "importance sampling" in tail.message
    assert "importance sampling" not in median.message


@pytest.mark.parametrize(
    ("start", "residual", "root", "rmse"),
    [
        (0, lambda x, p: 1e9 + 1e6 * x - p.a, 1e9, 2e4),
        (0, lambda x, p: 1e-6 * (1 + x) - p.a, 1e-6, 2e-8),
        (5, lambda x, p: np.log(p.a) + 2 + x, np.exp(-2), 2e-3),
        (5, lambda x, p: p.a**2 - 2, np.sqrt(2), 1e-6),
    ],
    ids=["large", "small", "undefined beyond a wall", "no noise"],
)
def test_roots_of_any_scale(start, residual, root, rmse):
    found = solve(mlsa.Root(brownian(a=start), residual, "a"), rmse)
    assert found.converged
    assert abs(found.estimate - root) < 4 * rmse


def test_a_root_whose_levels_differ_in_slope():
    problem = mlsa.catalog.get("portfolio-choice")
    target = problem.target("root")
    found = [solve(target, 0.014, seed) for seed in range(16)]
    errors = (np.array([each.estimate for each in found]) - problem.reference(target)) / 0.014
    assert all(each.converged for each in found)
    assert np.mean(errors**2, axis=0).max() < 2


def test_time_steps_that_overflow_are_left_out():
    cubic = mlsa.SDEModel(lambda t, x, p: -(x**3), lambda t, x, p: 1.0, 3.0, 5.0)
    found = solve(mlsa.Mean(cubic, lambda x, p: x**4), 0.02)
    # Under the stationary law, which has the density exp(−x⁴/2), E X⁴ = 1/2.
    assert found.converged
    assert abs(found.estimate - 0.5) < 4 * 0.02


def test_a_lack_of_events_does_not_make_fine_levels_look_cheap():
    target, rmse, _ = TRIALS["mostly zero, mean"]
    coarsest = [solve(target, 4 * rmse, seed).levels.level_resolution[0] for seed in range(12)]
    # Variance × cost is least near 16 inner samples, and grows fourfold a level from 64.
    assert max(coarsest) <= 256


def test_a_first_sample_of_level_0_without_events_is_not_believed():
    def sample(level, n, rng, p):
        """Level 0 pays once in 5,000, which its first samples nearly always miss."""
        rare, z = 5000.0 * (rng.random(n) < 1 / 5000), rng.standard_normal(n)
        return [rare + (1 - 2.0**-k) * z for k in (level, level - 1)]

    target = mlsa.Mean(mlsa.LevelModel(sample, cost=lambda level: 2.0**level))
    for seed in range(8):
        found = solve(target, 0.002, seed, max_cost=2e6)
        low, high = found.interval(0.9999)
        assert low < 1 < high
