"""The papers' methods, from their names alone."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from benchmarks.hard_models import gaussian
from mlsa_dist.extend import Stream
from mlsa_dist.methods import all_methods
from tests.methods.sa import roots
from tests.methods.sa.tail_risk import GAUSS, VAR, finish, gauss_risk

QUANTILE = [
    "exact-sa",
    "sa",
    "mlsa",
    "adaptive-sa",
    "adaptive-mlsa",
    {"name": "mlsa", "averaged": True, "label": "averaged"},
]


def study(tmp_path, target, methods, accuracy, replicas=12):
    made = mlsa.Study(
        target=target, methods=methods, accuracy=[accuracy], replicas=replicas, seed=1
    )
    return mlsa.run(made, tmp_path / "s.zarr", workers=1, progress=False).squeeze(
        ["case", "accuracy"]
    )


@pytest.mark.parametrize(
    ("name", "methods", "accuracy", "limit"),
    [
        ("quadratic-option", QUANTILE, 1 / 128, 0.25),
        ("swap", ["exact-sa", "mlsa"], 1 / 128, 25),
        ("implied-volatility", ["sa", "romberg-sa", "mlsa", "mlrm", "mlpr"], 1 / 64, 0.02),
        ("portfolio-choice", ["mlsa"], 1 / 128, 0.1),
    ],
)
def test_names_alone_find_the_answer(tmp_path, name, methods, accuracy, limit):
    results = study(tmp_path, mlsa.catalog.get(name).target(), methods, accuracy)
    assert (results.status == 1).all()
    rmse = np.sqrt(((results.estimate - results.reference) ** 2).mean("replica"))
    # ε promises no RMSE, so the limits only say that the chains came near. What tuning owes is
    # a chain whose error is its noise and its level's bias, with nothing left of its start.
    assert (rmse < limit).all(), rmse.values
    assert (np.abs(results.drift.mean("replica")) < 1.5).all()
    assert (results.cost > results.level_cost.sum("level")).all()  # the pilot is counted


def test_a_given_setting_is_kept_and_the_gain_follows_the_scale(tmp_path):
    methods = [{"name": "sa", "start": 1e9}, {"name": "sa", "step": {"gain": 7.0}, "label": "gain"}]
    results = study(tmp_path, mlsa.ValueAtRisk(gaussian(1e9, 1e3), 0.9), methods, 1 / 32)
    assert results.tuned_start[0].isnull().all()
    assert (results.tuned_gain[1] == 7).all()
    # 1/slope is 1e3·0.1/φ(1.28) = 570, and a little more with the inner noise.
    assert 450 < results.tuned_gain[0].mean() < 800


def test_a_pilot_that_finds_no_root_fails_the_replica_with_the_reason(tmp_path):
    model = mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 1.0, 0.0, 1.0, {"a": 1.0})
    results = study(tmp_path, mlsa.Root(model, lambda x, p: x + 1, "a"), ["sa"], 1 / 8, replicas=1)
    assert "A pilot could not choose `step.gain`" in results.message.values.item()


def by_name(name, target, accuracy, replicas=1, **settings):
    plan = all_methods()[name](**settings).plan(target, accuracy)
    return zip(*(finish(plan, target, replica) for replica in range(replicas)), strict=True)


@pytest.mark.parametrize(
    ("target", "accuracy", "most"),
    [
        (VAR, 1 / 32, 1.1),
        (mlsa.ValueAtRisk(GAUSS.with_params({"noise": 0.2}), 0.9), 1 / 128, 0.6),
        (mlsa.catalog.get("gbm").target("root"), 1 / 128, 0.3),
    ],
    ids=["levels do not pay", "little inner noise", "a smooth root"],
)
def test_mlsa_by_name_never_loses_to_sa_and_wins_where_levels_pay(target, accuracy, most):
    def variance_and_cost(name):
        found, costs = by_name(name, target, accuracy, 12)
        assert {each.levels[-1].resolution for each in found} == {1 / accuracy}  # the same bias
        return np.mean([each.stderr**2 for each in found]), np.mean(costs)

    variance, cost = np.divide(variance_and_cost("mlsa"), variance_and_cost("sa"))
    assert 0.7 < variance < 1.5
    assert variance * cost < most


def test_a_pilot_says_when_it_runs_one_level_and_keeps_the_levels_that_it_is_given():
    (alone,), _ = by_name("mlsa", VAR, 1 / 16)
    assert len(alone.levels) == 1
    assert "no coarser level pays" in alone.message
    found, _ = by_name("mlsa", VAR, 1 / 64, 60, coarsest=16)
    assert [level.resolution for level in found[0].levels] == [16, 32, 64]
    roots.assert_calibrated(found, gauss_risk(64)[1])


def test_the_pilot_foresees_the_cost_of_refinement():
    method = all_methods()["adaptive-sa"](coarsest=4)
    rounds = method.plan(VAR, 1 / 256).rounds()
    (pilot,) = next(rounds)
    result = pilot.run(VAR, Stream.named("pilot"))
    (chain,) = rounds.send([result])
    spent = chain.run(VAR, Stream.named("chain")).cost / chain.iterations
    assert spent > 2 * chain.legs[0].resolution
    assert result.values[1] == pytest.approx(spent, rel=0.2)
