"""Sobol' points in the function methods, and the theory's slopes without them."""

import math

import numpy as np
import pytest
import xarray as xr

import mlsa_dist as mlsa
from benchmarks.function_models import level_model, nested, price
from benchmarks.functions import replica, trial
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.sampling import Sampling
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.functions import MIMC, MLFA, NodewiseMLMC
from mlsa_dist.methods.functions.sampling import Coupling, StencilSource
from mlsa_dist.methods.functions.stencils import Difference
from mlsa_dist.outcome import Flag

STREAM = Stream.named("function points")


@pytest.mark.parametrize(
    ("method", "known", "gain"),
    [
        ("mlfa", lambda: price("call", 1, 0.02), 10),
        ("mimc", lambda: price("call", 2, 0.05), 2),
        ("mimc", lambda: nested()._replace(accuracy=0.015), 2),
        ("nodewise-mlmc", lambda: price("call", 1, 0.05), 1.5),
    ],
)
def test_sobol_points_meet_a_closed_form_for_less(method, known, gain):
    known, replicas = known(), 6
    squares, covered, cost, flagged = trial(known, method, replicas, sampling="sobol")
    assert squares.mean() / known.accuracy**2 < 1 + 2 * math.sqrt(2 / replicas)
    assert covered > 0.9 and not flagged
    assert gain * cost < trial(known, method, 2)[2]


def test_standard_errors_cover_the_spread_of_replicas():
    target = price("call", 1, None).target
    outcomes = [replica(target, "mlfa", 0.05, seed, sampling="sobol")[0] for seed in range(24)]
    spread = np.var([outcome.estimate for outcome in outcomes], axis=0, ddof=1).mean()
    assert 0.5 < math.sqrt(spread / np.mean([outcome.stderr**2 for outcome in outcomes])) < 1.2


def sampled(target, coupling, sampling, *counts):
    """A tally of 64 new nodes, more than are stepped side by side, after a block of each count."""
    tally = Tally(
        "", StencilSource(Difference((7,) + (0,) * (len(target.over) - 1)), coupling), 1.0, sampling
    )
    for count in counts:
        (block,) = tally.blocks(Probe(), count, 1e12)
        tally.add(block.run(target, STREAM.child(block.name)))
    return tally


def test_a_later_block_continues_the_points_at_every_node():
    target, sampling = price("call", 1, None).target, Sampling(32, STREAM)
    whole, parts = (
        sampled(target, Coupling(4, 1), sampling, *counts).views[0]
        for counts in ([1024], [256, 768])
    )
    np.testing.assert_allclose(parts.sums, whole.sums, atol=1e-9)
    assert whole.sums.std(axis=0).max() > 1e-3


@pytest.mark.parametrize("inner", [False, True])
def test_inner_points_are_kept_although_they_seem_to_gain_nothing(inner):
    sampling = Sampling(32, STREAM, inner_points=inner, optional=True)
    tally = sampled(nested().target, Coupling(4, 1), sampling, 1024)
    tally.leave_idle_points()
    assert bool(tally.sampling.randomisations) == inner


@pytest.mark.parametrize("max_cost", [40, 5e3, 3e5])
@pytest.mark.parametrize("sampling", ["sobol", "auto"])
def test_a_cost_limit_is_kept(sampling, max_cost):
    target = price("call", 2, None).target
    outcome, cost = replica(target, "mimc", 1e-3, max_cost=max_cost, sampling=sampling)
    assert outcome.flags == Flag.BUDGET and cost <= max_cost


def test_solve_takes_them_unless_it_is_told_not_to():
    target = price("call", 1, None).target
    default, random = (
        mlsa.solve(target, 0.03, seed=1, workers=1, progress=False, **settings)
        for settings in ({}, {"sampling": "random"})
    )
    assert "Sobol'" in default.message and "Sobol'" not in random.message
    assert default.cost < random.cost / 2


def test_fusing_changes_no_number(tmp_path):
    methods = [{"name": name, "sampling": "sobol"} for name in ("mimc", "nodewise-mlmc")]
    study = mlsa.Study(target=price("call", 1, None).target, methods=methods, accuracy=0.3)
    one = mlsa.run(study, tmp_path / "one.zarr", workers=1, progress=False)
    two = mlsa.run(study, tmp_path / "two.zarr", workers=2, fuse=False, progress=False)
    assert (one.status == 1).all()
    xr.testing.assert_equal(*(each.drop_vars(["seconds", "level_seconds"]) for each in (one, two)))


def test_they_are_refused_with_the_reason():
    with pytest.raises(mlsa.InputError, match="draws its own random numbers"):
        MIMC(sampling="sobol").plan(level_model(1).target, 0.1)
    with pytest.raises(mlsa.InputError, match="at least 32"):
        MIMC(sampling="sobol", max_cost=5).plan(price("call", 1, None).target, 0.1)


@pytest.mark.parametrize(
    ("method", "parameters", "slope"),
    [
        (MLFA(), 2, 2),
        (MLFA(), 4, 2.5),
        (MLFA(regularity="digital"), 2, 2.5),
        (MIMC(regularity="smooth"), 4, 2),
        (MIMC(), 1, 2),
        (MIMC(), 2, 2.25),
        (MIMC(regularity="digital"), 1, 2.5),
        (MIMC(regularity="digital"), 4, 3.5),
        (NodewiseMLMC(), 2, 3),
        (MIMC(sampling="sobol"), 1, math.nan),
    ],
)
def test_the_slopes_are_those_of_the_slides(method, parameters, slope):
    plan = method.plan(price("call", parameters, None).target, 0.1)
    assert plan.cost_exponent == pytest.approx(slope, nan_ok=True)
