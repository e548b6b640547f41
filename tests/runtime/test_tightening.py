"""`solve` with a store."""

import json
import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.errors import SampleError
from mlsa_dist.runtime.engine import Engine
from mlsa_dist.runtime.recorder import Recorder
from tests.fixtures.release_0_1 import program
from tests.runtime.support import edit, run, write_study

MEAN, TRUTH = mlsa.Mean(program.integral), 1.19495766  # the integral of exp(t²/2) over [0, 1]


def solve(rmse, store=None, target=MEAN, seed=1, **options):
    return mlsa.solve(target, rmse, seed, workers=1, progress=False, store=store, **options)


@pytest.fixture
def work(monkeypatch):
    """The cost of each job that is run, and not replayed."""
    costs, usual = [], Engine._deliver

    def deliver(engine, task, result):
        costs.append(getattr(result, "cost", 0))
        usual(engine, task, result)

    monkeypatch.setattr(Engine, "_deliver", deliver)
    return costs


def figures(solution):
    return solution.estimate, solution.stderr, solution.bias, solution.cost, solution.message


def test_it_resumes_to_the_numbers_of_a_run_without_a_store(tmp_path, work, monkeypatch):
    plain = solve(0.002)
    work.clear()

    def interrupt(recorder, engine):
        if engine.cost > plain.cost / 10:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "tick", interrupt)
        solve(0.002, tmp_path)
    assert not mlsa.open_results(tmp_path).status.any()
    resumed = solve(0.002, tmp_path, seed=None)
    assert (figures(resumed), resumed.seed) == (figures(plain), 1)
    assert resumed.levels.level_estimate.equals(plain.levels.level_estimate)
    assert sum(work) == plain.cost
    for rmse in (0.002, 0.1):
        assert figures(solve(rmse, tmp_path)) == figures(plain)
    assert sum(work) == plain.cost


def test_a_tighter_rmse_builds_on_the_stored_runs(tmp_path, work):
    fresh, first = solve(0.0012), solve(0.0015, tmp_path)
    work.clear()
    tighter = solve(0.0012, tmp_path)
    assert tighter.converged and "pooled with" in tighter.message
    assert math.hypot(tighter.stderr, tighter.bias) <= 0.0012 * 1.000001
    assert abs(tighter.estimate - TRUTH) < 4 * 0.0012
    assert tighter.cost == first.cost + sum(work)
    assert sum(work) < 0.8 * fresh.cost
    assert tighter.levels.level_estimate.sum() == pytest.approx(tighter.estimate)


def test_a_larger_budget_goes_on_from_a_smaller_one(tmp_path, work):
    limit = solve(0.002).cost / 2
    stopped = solve(0.002, tmp_path, max_cost=limit)
    work.clear()
    assert not stopped.converged
    assert figures(solve(0.002, tmp_path, max_cost=limit)) == figures(stopped)
    assert not solve(0.001, tmp_path, max_cost=limit / 2).converged
    assert not work
    finished = solve(0.002, tmp_path)
    assert finished.converged and "pooled with" in finished.message
    assert "Not converged" not in finished.message
    assert abs(finished.estimate - TRUTH) < 4 * 0.002


def test_a_function_is_tightened(tmp_path):
    target = mlsa.Function(program.integral, over={"spread": (0.0, 1.0)})
    solve(0.02, tmp_path, target)
    found = solve(0.015, tmp_path, target)
    assert found.converged and "pooled with" in found.message
    nodes = target.nodes[:, 0]
    np.testing.assert_allclose(found.estimate(spread=nodes), list(found.components.values()))
    assert np.sqrt(np.mean(found.estimate.stderr(spread=nodes) ** 2)) == pytest.approx(found.stderr)
    truth = np.exp(np.outer(nodes, (np.arange(500) + 0.5) / 500) ** 2 / 2).mean(axis=1)
    assert np.sqrt(np.mean((found.estimate(spread=nodes) - truth) ** 2)) < 3 * 0.015


def test_another_problem_or_a_study_is_refused(tmp_path):
    solve(0.05, tmp_path / "solve")
    other = mlsa.Mean(program.integral.with_params({"spread": 2.0}))
    with pytest.raises(mlsa.InputError, match=r"params\.spread was 1"):
        solve(0.05, tmp_path / "solve", other)
    with pytest.raises(mlsa.InputError, match="seed was 1"):
        solve(0.05, tmp_path / "solve", seed=2)
    study = mlsa.Study(target=MEAN, methods=["auto"], accuracy=0.05, seed=1)
    with pytest.raises(mlsa.InputError, match="written by `solve`"):
        run(study, tmp_path / "solve")
    run(study, tmp_path / "study")
    with pytest.raises(mlsa.InputError, match="holds a study"):
        solve(0.05, tmp_path / "study")


def test_a_failure_is_raised_and_the_mended_model_takes_the_store(tmp_path):
    def sample(level, n, rng, p):
        return (np.full(n, np.nan if n > 100 else 1.0),) * 2

    with pytest.raises(SampleError, match="not finite"):
        solve(0.05, tmp_path, mlsa.Mean(mlsa.LevelModel(sample, cost=program.cost)))
    assert solve(0.05, tmp_path).converged


def test_the_command_keeps_each_case_of_a_sweep(tmp_path, capsys, work):
    path = write_study(tmp_path / "work")
    edit(path, "[[method]]", "[sweep]\nalpha = [0.8, 0.9]\n[[method]]")
    command = ["solve", str(path), "--rmse", "0.05", "--json", "--store", str(tmp_path / "s")]
    assert invoke([*command, "--workers", "1"]) == 0
    first = json.loads(capsys.readouterr().out)
    work.clear()
    edit(path, "[0.8, 0.9]", "[0.9]")
    assert invoke(command) == 0
    assert (json.loads(capsys.readouterr().out), work) == (first[1:], [])
    assert invoke(["status", str(tmp_path / "s" / "alpha=0.9")]) == 0
