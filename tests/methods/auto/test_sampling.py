import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from benchmarks.hard_models import gaussian
from mlsa_dist.errors import InputError
from mlsa_dist.methods.auto import Auto

normal = stats.norm


def solve(target, rmse, seed=0, **settings):
    return mlsa.solve(target, rmse, seed, **{"workers": 1, "progress": False} | settings)


def assert_accurate(runs, truth, rmse):
    assert all(run.converged for run in runs)
    squares = np.array([(run.estimate - np.asarray(truth)) / rmse for run in runs]) ** 2
    assert (squares.sum(0) < stats.chi2.ppf(0.999, len(runs))).all()


@pytest.mark.parametrize(
    ("name", "kind", "rmse", "most"),
    [
        ("quadratic-option", "var", 0.0066, 5e5),
        ("quadratic-option", "es", 0.01, 3e5),
        ("swap", "var", 2.0, 6e5),
        ("european-call", "mean", 0.01, 3.5e5),
    ],
)
def test_the_default_takes_sobol_points_and_needs_few_samples(name, kind, rmse, most):
    problem = mlsa.catalog.get(name)
    target = problem.target(kind)
    runs = [solve(target, rmse, seed) for seed in range(8)]
    assert_accurate(runs, problem.reference(target)[0], rmse)
    assert np.mean([run.cost for run in runs]) < most
    assert "Sobol'" in runs[0].message
    assert "Sobol'" not in solve(target, 4 * rmse, sampling="random").message


def test_several_levels_share_their_refined_scenarios():
    alphas = [0.05, 0.9, 0.995]
    runs = [solve(mlsa.ValueAtRisk(gaussian(), alphas), 0.01, seed) for seed in range(4)]
    assert_accurate(runs, normal.ppf(alphas), 0.01)
    assert "adaptively" in runs[0].message


def test_a_payoff_of_several_losses_is_refined():
    model = mlsa.NestedModel(
        lambda u, p: (u[0], u[1]), lambda y, z, p: (y[0] + z[0], y[1] + 3.0 * z[1]), 2, 2
    )
    target = mlsa.ValueAtRisk(model, 0.95, lambda x, p: max(x[0], x[1]))
    assert_accurate([solve(target, 0.01, seed) for seed in range(4)], normal.ppf(0.95**0.5), 0.01)


def test_a_default_rate_is_not_pulled_onto_the_lattice_of_its_inner_means():
    """A net counts the defaults of a loan almost exactly, so its mean is a multiple of 1/K."""
    model = mlsa.NestedModel(lambda u, p: u[0], lambda y, z, p: 1.0 * (0.5 * y + z[0] > 1.5), 1, 1)
    for alpha in (0.9, 0.93, 0.96):
        runs = [solve(mlsa.ValueAtRisk(model, alpha), 0.001, seed) for seed in range(4)]
        assert_accurate(runs, normal.cdf(0.5 * normal.ppf(alpha) - 1.5), 0.001)


def test_points_that_gain_nothing_are_left():
    def parity(u, p):
        return np.sin(40.0 * u[0] * u[1] * u[2] + 90.0 * u[3] * u[4] * u[5])

    target = mlsa.Mean(mlsa.PlainModel(parity, 6))
    default, named = solve(target, 0.002), solve(target, 0.002, sampling="sobol")
    assert "Sobol'" in named.message
    assert "Sobol'" not in default.message
    assert default.cost < 1.3 * solve(target, 0.002, sampling="random").cost
    assert_accurate([default, named], 0.0, 0.002)


@pytest.mark.parametrize("name", ["swap", "european-call"])
def test_runtimes_and_resuming_change_no_bit(name, tmp_path):
    target, rmse = mlsa.catalog.get(name).target(), {"swap": 0.5, "european-call": 0.002}[name]
    study = mlsa.Study(
        name="s", target=target, methods=[Auto(sampling="sobol")], accuracy=[rmse], replicas=2
    )
    whole = mlsa.run(study, tmp_path / "a.zarr", workers=1, progress=False)
    mlsa.run(study.select(None, None, 1), tmp_path / "b.zarr", workers=2, progress=False)
    resumed = mlsa.run(study, tmp_path / "b.zarr", workers=3, progress=False)
    for variable in ("estimate", "stderr", "cost"):
        np.testing.assert_array_equal(whole[variable], resumed[variable])
    assert len(np.unique(whole.estimate)) == 2


def test_sobol_points_by_name_are_refused_where_they_cannot_apply():
    target = mlsa.catalog.get("elliptic").target()
    for attempt in (
        lambda: solve(target, 0.1, sampling="sobol"),
        lambda: Auto(sampling="sobol").plan(target, 0.1),
    ):
        with pytest.raises(InputError, match="LevelModel draws its own random numbers"):
            attempt()
    with pytest.raises(InputError, match="Did you mean 'sobol'"):
        solve(target, 0.1, sampling="Sobol")
