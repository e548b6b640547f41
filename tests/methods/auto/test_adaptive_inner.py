import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mlsa_dist as mlsa
from benchmarks.hard_models import gaussian
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.histogram import EDGES, Grid
from mlsa_dist.methods.auto.adaptive import AdaptiveInner, Aim, Schedule
from mlsa_dist.methods.auto.bands import Bands
from mlsa_dist.methods.core.decay import remaining_bias
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.methods.core.tailgrid import TailProbe
from mlsa_dist.methods.core.tally import Block, Tally
from mlsa_dist.methods.pilots.fitting import learn
from mlsa_dist.methods.pilots.inner_noise import InnerNoise
from mlsa_dist.methods.pilots.proposal import DEFENCE, Proposal
from mlsa_dist.models.scenarios import Scenarios

STREAM = Stream.named("sweep")


def refined(noise, schedule, count, sampling=INDEPENDENT):
    """The tail of Y + 2Z beyond 2."""
    proposal = Proposal(np.ones(1), np.array([[2.0]]), np.array([0.8]), np.ones(1))
    source = AdaptiveInner((Aim(1.0, 2.0, 0.0),), False, proposal, noise, schedule)
    tally, probe = Tally("adaptive", source, 1.0, sampling), TailProbe(True, (Grid(2.0, 0.1 / 16),))
    tally.add(Block("b", 1, source, probe, count, sampling).run(mlsa.Mean(gaussian()), STREAM))
    return tally


@pytest.mark.parametrize("extrapolates", [False, True])
def test_the_halves_of_sobol_points_measure_their_noise_and_its_bias(extrapolates):
    """The noise of a net is not normal, so the oracle integrates over draws of it."""
    scenarios = Scenarios(mlsa.Mean(gaussian()).program, STREAM.child("oracle"), sobol=True)
    y = np.zeros((1, 200_000))

    def tails(half):
        a, b = (scenarios.inner(y, half, net=net)[0] for net in (0, 1))
        draws = np.array([(a + b) / 2, a])
        return stats.norm.sf(2.0 - np.hstack([draws, -draws])).mean(1), draws[0].var()

    ((fine, halves), variance), (coarse, quarters) = tails(4), tails(2)[0]
    noise = InnerNoise((4.0,), 2.0, 0.0, True, 2.0)
    tally = refined(noise, Schedule(2, 2, extrapolates, 0.0, 30.0), 2**18, Sampling(32, STREAM))
    expected = [fine, (coarse - quarters) * (1 - tally.source.decay)]
    if extrapolates:
        expected = [2 * fine - halves, 2 * fine - halves - (2 * coarse - quarters)]
    for view, mean in zip(tally.views, expected, strict=True):
        assert abs(view.moments.mean[0] - mean) < 4 * view.moments.stderr[0] + 5e-5
    (bands,) = Bands.of(tally.gauges)
    assert bands.excess_noise * noise.of_mean(8) ** 2 == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("believed_variance", [4.0, 0.01])
def test_stopping_early_adds_no_bias_even_if_the_noise_is_misjudged(believed_variance):
    noise = InnerNoise((believed_variance,), 0.0, 0.0)
    tally = refined(noise, Schedule(2, 3, True, 0.0, 10.0), 400_000)

    def extrapolated(inner, threshold=2.0):
        return np.dot(
            [2, -1], stats.norm.sf(threshold, scale=np.sqrt(1 + 4 / np.array([inner, inner / 2])))
        )

    expected = [extrapolated(16), extrapolated(16) - extrapolated(8)]
    for view, mean in zip(tally.views, expected, strict=True):
        assert abs(view.moments.mean[0] - mean) < 4 * view.moments.stderr[0]
    assert tally.work < 14
    moments, tails = tally.views[0].moments, tally.views[0].sums[0, :EDGES] / tally.count
    assert tails[EDGES // 2] == pytest.approx(moments.mean[0], rel=1e-9)
    assert abs(tails[EDGES // 2 - 16] - extrapolated(16, 1.9)) < 6 * moments.stderr[0]


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(1, 5), st.floats(-3, 3), st.floats(0.55, 2), st.floats(0.9, 2))
def test_weights_restore_the_normal_law(dimension, shift, along, across):
    shifts = np.array([np.full(dimension, shift + 0.01), np.eye(dimension)[0] * -2])
    proposal = Proposal(np.array([0.7, 0.3]), shifts, np.array([along, 1]), np.array([across, 1]))
    u, weights = proposal.draw(STREAM, 40_000)
    assert weights.max() <= 1 / DEFENCE
    for values, mean in [(1, 1), (u[0], 0), (u[-1] ** 2, 1), (u[0] > 1, stats.norm.sf(1))]:
        assert abs(np.mean(weights * values) - mean) < 4.5 * np.std(weights * values) / 200


def test_a_proposal_finds_both_tails_and_ignores_a_tail_of_pure_noise():
    u = STREAM.generator().standard_normal((3, 20_000))
    tail = u[:, np.abs(u[1]) > 2.5]
    shifts = learn(tail, np.ones(tail.shape[1])).shifts[:, 1]
    assert shifts.min() < -2.5 < 2.5 < shifts.max()
    assert not learn(u[:, :300], np.ones(300))


def test_inner_moments_do_not_cancel_on_a_large_loss():
    def loss(y, z, p):
        return 1e9 + y + z[0] ** 2

    target = mlsa.Mean(mlsa.NestedModel(lambda u, p: 3 * u[0], loss, 1, 1))
    for count, inner in [(3, 40_001), (700, 171)]:
        scenarios, u = Scenarios(target.program, STREAM), np.linspace(0, 1, count)[None]
        means, squares, cubes = scenarios.inner(scenarios.of(u), inner)
        found = np.array([means - 1e9 - 3 * u[0], squares / inner, cubes / inner]).mean(1)
        errors = np.sqrt(np.array([2, 56, 5976]) / (count * inner))  # of a χ² with one degree
        assert (np.abs(found - [1, 2, 8]) < 4 * errors + np.array([0, 2, 24]) / inner).all()
        assert scenarios.cost == count * inner


@pytest.mark.parametrize("rate", [0.5, 0.6, 0.8])
def test_the_remaining_bias_of_a_geometric_sequence_is_its_sum(rate):
    steps = -(rate ** np.arange(6))
    found = remaining_bias(steps, np.full(6, 1e-6), (0.5, 0.85), 1.0)
    assert found.size == pytest.approx(rate**6 / (1 - rate))
