import json

import numpy as np
import pytest
from distributed import Client

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke

OPTION = mlsa.catalog.get("quadratic-option")


def test_the_result_is_the_same_on_any_runtime_and_in_a_study(tmp_path):
    target = OPTION.target("es")
    one = mlsa.solve(target, 0.005, seed=3, workers=1, progress=False)
    others = [mlsa.solve(target, 0.005, seed=3, workers=2, progress=False)]
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        others.append(mlsa.solve(target, 0.005, seed=3, cluster=client, progress=False))
    assert [(other.estimate, other.cost) for other in others] == [(one.estimate, one.cost)] * 2
    study = mlsa.Study(target=target, methods=["auto"], accuracy=[0.005], replicas=1, seed=3)
    stored = mlsa.run(study, tmp_path / "s.zarr", progress=False)
    assert stored.estimate.values.ravel().tolist() == list(one.components.values())
    assert one.cost > one.levels.level_cost.sum()
    assert one.levels.level_estimate.sum("level").sel(component="es") == pytest.approx(one.estimate)


def test_without_a_seed_each_run_is_new_and_can_be_repeated():
    first, second = (mlsa.solve(OPTION.target(), 0.1) for _ in range(2))
    assert first.estimate != second.estimate
    assert mlsa.solve(OPTION.target(), 0.1, first.seed).estimate == first.estimate


def test_it_prints_its_figures_and_its_scheme():
    found = mlsa.solve(OPTION.target(), 0.05, seed=1)
    shown = float(repr(found).split()[1])
    assert abs(shown - found.estimate) < found.stderr / 10
    assert "inner samples chosen adaptively" in repr(found)
    assert found._repr_html_().count("<tr>") == 3
    low, high = found.interval(0.6827)
    assert (high - low) / 2 == pytest.approx(found.stderr + found.bias, rel=1e-3)


def test_a_function_comes_back_callable():
    gbm = mlsa.catalog.get("gbm")
    target = gbm.target("function", {"vol": 0.2}, payoff="call", over={"strike": (90, 110)})
    found = mlsa.solve(target, 0.1, seed=1)
    low, high = found.interval(0.9999)
    assert low(strike=100) < 10.450584 < high(strike=100) < low(strike=100) + 1.5
    assert found.estimate(strike=np.array([95, 105])).shape == (2,)
    assert "RMS over the box" in repr(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((OPTION.model, 0.1), "takes a target"),
        ((OPTION.target(), 0), "`rmse` must be positive"),
        ((OPTION.target(), float("nan")), "`rmse` must be a finite number"),
        ((OPTION.target(), 0.1, 1.5), "`seed` must be a whole number"),
        ((OPTION.target(), 0.1, 1, -5), "`max_cost` must be positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(mlsa.InputError, match=message):
        mlsa.solve(*arguments)


def test_the_command_prints_strict_json_and_fails_if_not_converged(tmp_path, capsys):
    def refuse(constant):
        raise AssertionError(constant)

    path = tmp_path / "problem.toml"
    path.write_text('seed = 1\n[problem]\nmodel = "quadratic-option"\n')
    assert invoke(["solve", str(path), "--rmse", "1/20", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert abs(record["estimate"] - 2.0119431) < 4 * 0.05
    assert record["interval"][0] < record["estimate"] < record["interval"][1]
    path.write_text(path.read_text() + "[sweep]\nalpha = [0.9, 0.99]\n")
    assert invoke(["solve", str(path), "--rmse", "1e-4", "--max-cost", "1e3", "--json"]) == 1
    records = json.loads(capsys.readouterr().out, parse_constant=refuse)
    assert [record["case"] for record in records] == [{"alpha": 0.9}, {"alpha": 0.99}]
    assert invoke(["solve", str(path), "--rmse", "-1"]) == 2
