"""The estimator on a table, against the exact values of its rows."""

import math

import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from mlsa_dist.models.tables.quantiles import tail_shares, upper_quantile

X = np.random.default_rng(0).standard_normal(400)
COPIES = np.random.default_rng(1).integers(0, 5, 400)
SORTED = np.sort(X)


def noisy(y, z, p):
    return y + 3 * z[0]


def rare_claim(y, z, p):
    return y + (300.0 if z[0] > 3.090232306167813 else 0.0) - 0.3


def decisions(y, z, p):
    return 0.0, y + 2 * z[0], 0.5 * y + 0.2 + 2 * z[0] + z[1]


def best(x, p):
    return max(x[0], x[1], x[2])


def layer(x, p):
    return min(max(x - 1.0, 0.0), 1.0)


def model(loss=noisy, rows=X, weights=None):
    return mlsa.NestedModel(mlsa.ScenarioTable(rows, weights), loss, inner_dim=2)


def solve(target, rmse, seed=0, **options):
    return mlsa.solve(target, rmse, seed, workers=1, progress=False, **options)


def cases(x):
    """(target, RMSE, truth) by name, on a table of these 400 values."""
    var, es = mlsa.ValueAtRisk, mlsa.ExpectedShortfall
    plain, weighted, choice = model(noisy, x), model(noisy, x, COPIES), model(decisions, x)
    ranked, repeated = np.sort(x), np.sort(np.repeat(x, COPIES))
    means = np.array([0 * x, x, 0.5 * x + 0.2])
    chosen = means.max(axis=0)
    alpha = 1 - 100 / len(repeated)
    return {
        "var": (var(plain, 0.95), 0.03, ranked[379]),
        "lower var": (var(plain, 0.051), 0.03, ranked[20]),
        "es": (es(plain, 0.95), 0.03, ranked[380:].mean()),
        "weighted var": (var(weighted, alpha), 0.03, repeated[-101]),
        "weighted es": (es(weighted, alpha), 0.03, repeated[-100:].mean()),
        "ties": (var(model(noisy, np.round(x)), 0.9), 0.1, np.round(ranked[359])),
        "rare claims": (var(model(rare_claim, x), 0.95), 0.08, ranked[379]),
        "probability": (mlsa.Probability(plain, below=-1.0), 0.004, (x <= -1).mean()),
        "probabilities": (mlsa.Probability(choice, above=0.3), 0.004, (means > 0.3).mean(axis=1)),
        "layer": (mlsa.Mean(plain, layer), 0.005, np.clip(x - 1, 0, 1).mean()),
        "mean": (mlsa.Mean(weighted), 0.01, repeated.mean()),
        "best decision": (mlsa.Mean(choice, best), 0.01, chosen.mean()),
        "its var": (var(choice, 0.7, best), 0.03, np.sort(chosen)[279]),
    }


@pytest.mark.parametrize("name", cases(X))
def test_the_error_is_the_one_asked_for_and_the_interval_holds_it(name):
    """Each run has its own table, since a table's spacing errs alike in all runs on it."""
    squares = covered = 0
    for seed in range(10):
        target, rmse, truth = cases(np.random.default_rng(seed).standard_normal(400))[name]
        run = solve(target, rmse, seed)
        assert run.converged
        squares += ((run.estimate - truth) / rmse) ** 2
        covered += (run.interval()[0] <= truth) & (truth <= run.interval()[1])
    assert np.max(squares) < stats.chi2.isf(0.001, 10)
    assert np.min(covered) >= 8


def test_quantiles_of_weights_are_those_of_repeated_values():
    rng = np.random.default_rng(2)
    for size in (1, 7, 6000, 30_000):
        values, copies = np.round(rng.standard_normal(size), 2), rng.geometric(0.4, size)
        flat, weights = np.sort(np.repeat(values, copies)), copies / copies.sum()
        for worst in {0, len(flat) // 100, len(flat) // 2, len(flat) - 1}:
            for part in (0.0, 0.5)[not worst :]:
                tail = (worst + part) / len(flat)
                assert upper_quantile(values, weights, tail) == flat[-worst - 1]
                mean = (flat[len(flat) - worst :].sum() + part * flat[-worst - 1]) / (worst + part)
                assert tail_shares(values, weights, tail) @ values == pytest.approx(mean)


def test_rows_far_from_the_tail_get_few_samples_and_the_size_of_the_table_is_judged():
    rows = np.random.default_rng(3).standard_normal(20_000)
    result = solve(mlsa.ExpectedShortfall(model(rows=rows), [0.99, 0.975]), 0.03)
    truth = [np.sort(rows)[-count:].mean() for count in (200, 500)]
    assert result.estimate == pytest.approx(truth, abs=0.12)
    assert result.cost < result.levels.level_resolution.values[0] * len(rows) / 4
    z = stats.norm.ppf([0.99, 0.975])
    mean = stats.norm.pdf(z) - z * stats.norm.sf(z)
    sd = np.sqrt((stats.norm.sf(z) - z * mean - mean**2) / len(rows)) / stats.norm.sf(z)
    assert result.table_stderr == pytest.approx(sd, rel=0.35)
    assert "from the law" in result.message


def test_a_certain_loss_is_exact_and_a_rare_one_is_sought():
    certain = solve(mlsa.ValueAtRisk(model(lambda y, z, p: 2 * y), 0.995), 1e-9)
    assert (certain.estimate, certain.stderr, certain.converged) == (2 * SORTED[397], 0, True)
    assert certain.table_stderr == math.inf
    rare = model(lambda y, z, p: y + (1e4 if z[0] > 4.264890793922825 else 0.0), X[:3])
    result = solve(mlsa.ValueAtRisk(rare, 0.5), 0.015)
    assert result.converged
    assert result.estimate == pytest.approx(np.median(X[:3]) + 0.1, abs=0.06)


def test_a_row_beside_the_threshold_is_placed_in_each_output():
    """Extrapolating over inner samples would count the first row as half above."""
    table = model(decisions, np.array([-0.02, 1.0]))
    result = solve(mlsa.Probability(table, above=0.01), 0.02)
    assert result.estimate.tolist() == [0, 0.5, 1]


def test_sobol_points_are_said_to_have_no_effect(caplog):
    target = cases(X)["mean"][0]
    assert solve(target, 0.1, sampling="sobol").estimate == solve(target, 0.1).estimate
    assert "had no effect" in caplog.text


def test_what_cannot_be_reached_is_flagged():
    target, _, truth = cases(X)["var"]
    short = solve(target, 0.001, max_cost=1e5)
    assert "cost limit" in short.message
    assert 5e4 < short.cost <= 1e5
    assert short.interval(0.999)[0] < truth < short.interval(0.999)[1] < truth + 1
    assert "default cost limit" in solve(target, 1e-8).message
    heavy = model(lambda y, z, p: y + (0.5 * math.erfc(z[0] / math.sqrt(2))) ** (-1 / 1.3))
    assert "tail has an index of about 1." in solve(mlsa.ValueAtRisk(heavy, 0.95), 0.05).message


@pytest.mark.parametrize("kind", [mlsa.ValueAtRisk, mlsa.ExpectedShortfall])
@pytest.mark.parametrize("method", ["mc", "romberg-mc", "multistep", "mlmc", "ml2r"])
def test_methods_that_need_a_density_refuse_the_atoms_of_a_table(method, kind, tmp_path):
    study = mlsa.Study(target=kind(model(), 0.9), methods=[method], accuracy=0.1)
    with pytest.raises(mlsa.InputError, match=f"`{method}` extrapolates.*ScenarioTable.*`auto`"):
        mlsa.run(study, tmp_path / "s.zarr", workers=1, progress=False)
