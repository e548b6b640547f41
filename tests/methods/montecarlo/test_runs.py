"""The Monte Carlo methods in real studies."""

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

import mlsa_dist as mlsa
from mlsa_dist import catalog
from tests.methods.montecarlo.cases import gaussian, square


def test_the_store_accounts_for_the_estimate_and_for_all_work(tmp_path):
    target = mlsa.ExpectedShortfall(gaussian(), 0.9)
    study = mlsa.Study(target=target, methods=["mc", "ml2r"], accuracy=0.02, replicas=2)
    found = mlsa.run(study, tmp_path / "s.zarr", workers=1, progress=False)
    weights = found.level_weight
    assert np.allclose((weights * found.level_estimate).sum("level"), found.estimate)
    variance = (weights**2 * found.level_variance / found.level_samples).sum("level")
    assert np.allclose(np.sqrt(variance), found.stderr, rtol=0.05)
    assert np.allclose(found.level_cost.sum("level") + found.pilot_cost, found.cost)
    assert (found.pilot_cost > 0).all()
    assert (abs(found.bias.sel(component="es")) < 0.02).all()


@pytest.mark.parametrize("kind", ["var", "mean"])
def test_one_large_run_uses_every_worker_and_is_the_same_on_any_number(tmp_path, kind):
    problem = catalog.get("quadratic-option")
    target = problem.target("var") if kind == "var" else problem.target("mean", payoff=square)
    accuracy = 0.005 if kind == "var" else 0.001
    study = mlsa.Study(target=target, methods=["ml2r"], accuracy=accuracy)
    alone = mlsa.run(study, tmp_path / "one.zarr", workers=1, progress=False)
    options = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(n_workers=3, **options) as cluster, Client(cluster) as client:
        with get_task_stream(client) as stream:
            spread = mlsa.run(study, tmp_path / "three.zarr", client, progress=False)
        assert len({task["worker"] for task in stream.data if "block" in str(task["key"])}) == 3
    for name in ("estimate", "stderr", "cost", "level_estimate", "level_variance", "bias"):
        assert alone[name].values.tobytes() == spread[name].values.tobytes()
