import math

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import mlsa_dist as mlsa
from benchmarks.function_models import HARD, Known, brownian, level_model, price
from benchmarks.functions import replica, squared_errors, trial
from mlsa_dist.methods.functions import MIMC, MLFA, NodewiseMLMC
from mlsa_dist.outcome import Flag
from mlsa_dist.surface import surface_of


def meets_its_target(known, method, replicas, **settings):
    """The mean square error is at most 1.1² times the target's, up to sampling error."""
    squares, covered, _, flagged = trial(known, method, replicas, **settings)
    squares /= known.accuracy**2
    # One replica's square is at worst a χ² with one degree of freedom.
    assert squares.mean() < 1.21 + 3 * math.sqrt(2 / replicas)
    assert covered > 0.95 - 3 * math.sqrt(0.05 / replicas)
    assert flagged == 0
    return squares


@pytest.mark.parametrize(
    ("method", "payoff", "count", "accuracy", "scheme", "grid"),
    [
        ("mlfa", "smooth", 2, 0.15, "euler", "sparse"),
        ("mlfa", "digital", 2, 0.7, "euler", "tensor"),
        ("mimc", "call", 1, 0.1, "euler", "auto"),
        ("mimc", "call", 2, 0.15, "milstein", "auto"),
        ("mimc", "smooth", 2, 0.25, "euler", "tensor"),
        ("mimc", "digital", 2, 1.5, "euler", "sparse"),
    ],
)
def test_prices_meet_their_target_off_the_grid(method, payoff, count, accuracy, scheme, grid):
    squares = meets_its_target(price(payoff, count, accuracy, scheme), method, 12, grid=grid)
    assert squares.mean() > 0.2, "far more work was done than was asked for"


@pytest.mark.parametrize("name", HARD)
def test_hard_functions_need_only_the_name(name):
    known = HARD[name]()
    if "nested" in name:  # its cost grows as ε⁻³ here
        known = known._replace(accuracy=0.015)
    meets_its_target(known, "mimc", 2 if "eight" in name else 3)


@pytest.mark.parametrize(("grid", "least"), [("sparse", 0.8), ("tensor", 0.65)])
def test_standard_errors_match_the_spread_of_replicas(grid, least):
    target = price("digital", 2, None).target
    outcomes = [replica(target, "mlfa", 1.5, seed, grid=grid)[0] for seed in range(40)]
    spread = np.var([outcome.estimate for outcome in outcomes], axis=0, ddof=1).mean()
    claimed = np.mean([outcome.stderr**2 for outcome in outcomes])
    assert least < math.sqrt(spread / claimed) < 1.2


def test_the_baseline_meets_its_target_at_many_times_the_cost():
    known = price("call", 2, 0.1)
    squares, covered, cost, flagged = trial(known, "nodewise-mlmc", 3)
    assert 0.5 < math.sqrt(squares.mean()) / 0.1 < 1.2
    assert covered > 0.9 and not flagged
    assert cost > 4 * trial(known, "mimc", 3)[2]


def test_the_baseline_refines_each_axis_as_its_curvature_needs():
    model = brownian(a=0, b=0)
    target = mlsa.Function(model, lambda x, p: x + 20 * p.a**2 + p.b, {"a": (0, 1), "b": (0, 1)})
    outcome, cost = replica(target, "nodewise-mlmc", 0.1)
    assert "17 × 5 nodes" in outcome.message  # 8 cells leave 20/(8²·√30) = 0.057, over 0.4 × 0.1
    np.testing.assert_allclose(sum(each.estimate for each in outcome.levels), outcome.estimate)
    assert sum(level.cost for level in outcome.levels) <= cost


def test_sparse_grids_beat_tensor_grids_on_a_smooth_payoff_in_four_dimensions():
    target = price("smooth", 4, None).target
    sparse, tensor, auto = (
        replica(target, "mlfa", 0.15, grid=grid)[1] for grid in ("sparse", "tensor", "auto")
    )
    assert sparse < tensor / 2 and auto < tensor


def test_a_digital_takes_the_tensor_grid_unless_that_cannot_be_held():
    target = price("digital", 2, None).target
    assert "tensor" in replica(target, "mlfa", 0.3)[0].message
    target = price("digital", {"spot": (50, 150), "rate": (0.04, 0.05)}, None).target
    outcome, _ = replica(target, "mlfa", 0.3, max_nodes=300)
    assert "sparse" in outcome.message and not outcome.flags


def test_the_cost_of_a_call_grows_as_the_inverse_square():
    target = price("call", 1, None).target
    coarse, fine = (replica(target, "mlfa", accuracy)[1] for accuracy in (0.08, 0.01))
    assert math.log(fine / coarse, 8) == pytest.approx(2, abs=0.15)


def test_mimc_never_uses_the_exact_sampler():
    model = mlsa.SDEModel(
        lambda t, x, p: p.a, lambda t, x, p: 1.0, 0.0, 1.0, {"a": 0}, exact=lambda z, p: 100.0
    )
    meets_its_target(Known(mlsa.Function(model, over={"a": (0, 1)}), lambda a: a, 0.05), "mimc", 2)


@pytest.mark.parametrize("max_cost", [2, 60, 5e3, 2e6])
def test_a_cost_limit_leaves_a_flagged_surface_with_honest_errors(max_cost):
    target, truth, _ = price("call", 2, None)
    outcome, cost = replica(target, "mimc", 1e-3, max_cost=max_cost)
    assert outcome.flags == Flag.BUDGET and "cost limit" in outcome.message
    assert max_cost / 2 < cost <= max_cost
    if max_cost > 1000:
        surface = surface_of(target.over, outcome)
        claimed = np.mean(outcome.stderr**2) + surface.bias**2
        assert squared_errors([surface], truth) < 9 * claimed < 9 * 1e5 / max_cost


def test_the_baseline_keeps_to_a_cost_limit():
    outcome, cost = replica(price("call", 1, None).target, "nodewise-mlmc", 1e-3, max_cost=1e5)
    assert outcome.flags == Flag.BUDGET and cost <= 1e5


def test_a_function_without_noise_is_refined_to_its_target():
    target = mlsa.Function(brownian(a=0), lambda x, p: p.a**3, {"a": (0, 1)})
    meets_its_target(Known(target, lambda a: a**3, 1e-5), "mlfa", 1)


def test_a_rare_event_is_searched_for():
    target = mlsa.Function(brownian(a=0), lambda x, p: 1.0 if x > p.a else 0.0, {"a": (3.5, 3.6)})
    meets_its_target(Known(target, lambda a: ndtr(-a), 2e-5), "mlfa", 5)


def drifting(level, n, rng, p):
    z = rng.standard_normal(n) + p.a
    return z + 0.2 * level, z + 0.2 * (level - 1)


@pytest.mark.parametrize(
    ("model", "payoff", "accuracy", "flag", "words"),
    [
        (mlsa.LevelModel(drifting, {"a": 0}), None, 0.02, Flag.BIAS, "the bias has not gone"),
        (brownian(a=0), lambda x, p: p.a / x, 0.1, Flag.VARIANCE, "outliers"),
        (brownian(a=0), lambda x, p: max(x - 9, 0.0), 0.1, Flag.VARIANCE, "one value"),
        (brownian(a=0), lambda x, p: p.a + 1e11 * max(x - 7, 0), 0.01, Flag.VARIANCE, "one value"),
        (brownian(a=0), lambda x, p: x + p.a, 1e-9, Flag.BUDGET, "would cost at least"),
        (brownian(a=0), lambda x, p: x + math.sin(1e9 * p.a), 0.1, Flag.BIAS, "2,049 nodes"),
    ],
)
def test_what_cannot_be_vouched_for_is_flagged(model, payoff, accuracy, flag, words):
    target = mlsa.Function(model, payoff, {"a": (1, 2)})
    outcome, _ = replica(target, "mimc", accuracy, max_nodes=4000)
    assert outcome.flags == flag and words in outcome.message


def test_paths_that_overflow_at_coarse_steps_are_passed_over():
    model = mlsa.SDEModel(lambda t, x, p: -(x**3), lambda t, x, p: p.a, 10.0, 1.0, {"a": 0})
    outcome, _ = replica(mlsa.Function(model, over={"a": (0.1, 0.2)}), "mimc", 0.01)
    assert outcome.levels[0].resolution >= 64 and not outcome.flags
    assert outcome.estimate[0] == pytest.approx(1 / math.sqrt(2.01), abs=0.04)


NINE = mlsa.Function(
    brownian(**dict.fromkeys("abcdefghi", 0)), over=dict.fromkeys("abcdefghi", (0, 1))
)


@pytest.mark.parametrize(
    ("method", "target", "words"),
    [
        (MLFA(grid="tensor"), NINE, "A grid of 1,953,125 nodes is too large"),
        (NodewiseMLMC(), NINE, "A grid of 1,953,125 separate nodes is too large"),
        (MLFA(), level_model(1).target, "needs a model with an `exact` function. Use `mimc`"),
        (MIMC(ratio=4), level_model(1).target, "ratio = 2"),
        (MIMC(coarsest=3), level_model(1).target, "is not among them"),
        (MIMC(coarsest=2**23), NINE, "the limit is"),
        (MIMC(max_cost=1), NINE, "`max_cost` must be at least 2"),
        (MIMC(), mlsa.Mean(brownian()), "needs the target 'function', not 'mean'"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(method, target, words):
    with pytest.raises(mlsa.InputError, match=words):
        method.plan(target, 0.1)


def test_each_index_is_a_task_of_its_own():
    jobs = next(MLFA(grid="sparse").plan(price("call", 2, None).target, 0.1).rounds())
    indices = ["0.0.0", "1.0.0", "0.1.0", "2.0.0", "1.1.0", "0.2.0"]
    assert [job.name for job in jobs] == [f"sparse-index={index}-block=0" for index in indices]


def test_workers_and_fusing_change_no_number(tmp_path):
    target, methods = price("call", 2, None).target, ["mlfa", "mimc", "nodewise-mlmc"]
    study = mlsa.Study(target=target, methods=methods, accuracy=0.5)
    one = mlsa.run(study, tmp_path / "one.zarr", workers=1, progress=False)
    two = mlsa.run(study, tmp_path / "two.zarr", workers=2, fuse=False, progress=False)
    assert (one.status == 1).all()
    xr.testing.assert_equal(*(each.drop_vars(["seconds", "level_seconds"]) for each in (one, two)))


def test_a_quiet_simulator_is_not_refined_on_a_tensor_grid_in_vain():
    def sample(level, n, rng, p):
        x = math.exp(p.a + p.b / 4 + p.c / 8) + 1e-6 * rng.standard_normal(n)
        return x, x

    model = mlsa.LevelModel(sample, dict.fromkeys("abc", 0.0), lambda level: 1.0)
    target = mlsa.Function(model, over=dict.fromkeys("abc", (0, 1)))
    auto, sparse = (replica(target, "mimc", 1e-3, grid=grid)[1] for grid in ("auto", "sparse"))
    assert auto < 5 * sparse


def test_a_faulty_simulator_is_explained(tmp_path):
    model = mlsa.LevelModel(lambda level, n, rng, p: p.missing, {"a": 0})
    target = mlsa.Function(model, lambda x, p: x, {"a": (0, 1)})
    with pytest.raises(mlsa.ModelError, match="no parameter 'missing'"):
        mlsa.run(mlsa.Study(target=target, methods=["mimc"], accuracy=1), tmp_path / "s.zarr")


def test_the_pilot_does_not_wait_long_for_rare_events():
    """With Milstein's steps, a few outliers make up the variance of this smoothed digital."""
    target = price("digital", 1, None, "milstein").target
    assert max(replica(target, "mimc", 0.8, seed)[1] for seed in range(5)) < 2e6
