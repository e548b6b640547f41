import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from benchmarks import function_rates, speed_functions
from benchmarks.function_models import brownian, level_model, nested, price
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import Cancelled, interruptible
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.tally import Block, Tally
from mlsa_dist.methods.functions.sampling import Coupling, NodeSampler, StencilSource, work
from mlsa_dist.methods.functions.stencils import Difference
from mlsa_dist.models import EXACT
from mlsa_dist.surface import from_unit

STREAM = Stream.named("nodes")


def tally_of(target, stencil, coupling, samples):
    tally = Tally("", StencilSource(stencil, coupling), 1.0)
    tally.add(Block("", 0, tally.source, Probe(), samples).run(target, STREAM))
    return tally


@pytest.mark.parametrize("levels", [(4, 3, 0, 0), (2, 1, 3, 1), (0, 0, 2, 0)])
def test_every_node_is_a_slow_euler_scheme_on_the_same_normals(levels):
    """Across portions of nodes, and whether or not they share paths."""
    target, points = price("call", 4, None).target, Difference(levels).points()
    drawn = NodeSampler(target, points, Coupling(4, 1), STREAM).draw(256)[:, :, 0]
    spot, vol, strike, rate = from_unit(target.over, points).T[..., None]
    dw = normals(STREAM, 4 * 256).reshape(4, 256) / 2
    fine = spot * np.prod([1 + rate / 4 + vol * step for step in dw], axis=0)
    coarse = spot * (1 + rate + vol * dw.sum(axis=0))
    for leg, x in enumerate([fine, coarse]):
        expected = np.exp(-rate) * np.maximum(x - strike, 0)
        np.testing.assert_allclose(drawn[:, leg], expected, atol=1e-10)


def test_later_draws_are_fresh_and_still_shared():
    target = mlsa.Function(brownian(a=0), over={"a": (0, 1)})
    sampler = NodeSampler(target, Difference((8,)).points(), Coupling(EXACT), STREAM)
    drawn = np.concatenate([sampler.draw(count) for count in (300, 1500, 64)], axis=-1)[:, 0, 0]
    assert (drawn == drawn[0]).all()
    assert len(np.unique(drawn[0])) == 1864


def test_a_job_takes_the_moments_of_mixed_differences():
    target, stencil, coupling = price("call", 1, None).target, Difference((3,)), Coupling(4, 1)
    x = NodeSampler(target, stencil.points(), coupling, STREAM).draw(500)[:, :, 0]
    x = x[:, 0] - x[:, 1]
    expected = x[1::2] - (x[:-1:2] + x[2::2]) / 2
    moments = tally_of(target, stencil, coupling, 500).views[0].moments
    np.testing.assert_allclose(moments.mean, expected.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(moments.variance, expected.var(axis=1, ddof=1), atol=1e-12)


def test_nested_differences_are_antithetic():
    target = mlsa.Function(nested().target.model, lambda x, p: x, {"spread": (1, 2)})
    assert (
        tally_of(target, Difference((0,)), Coupling(12, 4), 100).views[0].moments.variance < 1e-28
    )


def test_work_counts_each_path_once_and_each_further_payoff():
    target, stencil = price("call", 4, None).target, Difference((1, 0, 2, 0))
    assert work(target, stencil, Coupling(16, 4)) == 3 * 20 + 12 * 2
    assert work(target, stencil, Coupling(EXACT)) == 15
    assert work(nested().target, Difference((1, 2)), Coupling(16, 4)) == 3 * 16 + 12 * 5


def test_a_level_model_is_called_once_for_nodes_that_share_it():
    model = level_model(1).target.model
    model = mlsa.LevelModel(model.sample, {"a": 0.0, "shift": 0.0}, model.cost)
    target = mlsa.Function(model, lambda x, p: x + p.shift, {"a": (0, 1), "shift": (0, 1)})
    result = tally_of(target, Difference((1, 2)), Coupling(4, 2), 10)
    assert result.cost == 10 * 3 * 4


@pytest.mark.parametrize("shared", [False, True])
def test_a_payoff_that_fails_on_an_edge_is_reported(shared):
    model = mlsa.SDEModel(lambda t, x, p: p.b, lambda t, x, p: 1.0, 0.0, 1.0, {"a": 1, "b": 1})
    over = {"a" if shared else "b": (0, 1)}
    target = mlsa.Function(model, lambda x, p: x + math.log(p.a * p.b), over)
    with pytest.raises(SampleError, match=r"(?s)payoff.*math domain error.*whole box"):
        tally_of(target, Difference((2,)), Coupling(1), 10)


def test_a_large_grid_can_be_interrupted_within_one_draw():
    target, looks = price("call", 2, None).target, []
    sampler = NodeSampler(target, Difference((7, 7)).points(), Coupling(4096), STREAM)
    with interruptible(lambda: looks.append(1) or len(looks) > 1), pytest.raises(Cancelled):
        sampler.draw(sampler.chunk)


def test_memory_grows_with_the_nodes_and_not_with_the_samples():
    few, many = (speed_functions.peak_bytes(3, samples) for samples in (4_000, 100_000))
    assert many < 1.2 * few
    assert speed_functions.peak_bytes(6, 600) > 3 * many


@pytest.mark.parametrize("name", function_rates.RATES)
def test_variances_fall_at_the_rates_of_the_theory(name):
    samples = 1000 if "grids" in name else 10_000
    assert function_rates.measured(name, samples) == pytest.approx(
        function_rates.RATES[name][-1], abs=0.2
    )
