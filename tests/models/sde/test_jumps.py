import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg
from mlsa_dist.path import At, Survival
from tests.models.sde.paths import assert_mean, brownian, draw, draw_plain, phi, variance_rate

STOCK = mlsa.catalog.get("european-call").model


def test_a_digital_becomes_its_conditional_expectation_over_the_last_fine_step():
    smoothed = draw(mlsa.Probability(brownian(), above=0.3), [4, 2], 64)[:, 0]
    before = normals(Stream.named("test"), 3 * 64).reshape(3, 64).sum(0) / 2
    expected = [phi((w - 0.3) / 0.5) for w in before]
    np.testing.assert_allclose(smoothed, [expected, expected], atol=1e-7)


def test_each_threshold_and_side_has_its_own_chance():
    for level in (-4.5, 0.0, 2.0):
        above = draw(mlsa.Probability(brownian(), above=level), [1], 4)
        below = draw(mlsa.Probability(brownian(), below=level), [1], 4)
        np.testing.assert_allclose([below, 1 - above], phi(level), atol=1e-7)


def awkward(x, p):
    gap = x - 90.0 if x > 110.0 else 0.0
    corridor = 1.0 if 95.0 < x < 105.0 else 0.0
    capped = math.log(x / 20.0) if x < 120.0 else 0.0
    return gap, corridor, capped, math.floor(x / 10.0), max(x - 100.0, 0.0)


def test_any_payoff_keeps_its_mean_and_those_that_jump_gain_half_an_order():
    target = mlsa.Mean(STOCK, awkward)
    for legs in ([1], [8, 2]):
        change = draw(target, legs, 50_000) - draw_plain(target, legs, 50_000)
        assert_mean(change, 0, bias=1e-5)  # for a jump too far out for any sample to cross
        assert change[:, :4].any(-1).all() and not change[:, 4].any()
    assert (variance_rate(target, 64, 512)[:3] > 1.3).all()


def test_a_continuous_payoff_and_a_model_without_smoothing_are_drawn_as_they_are():
    for target in (
        mlsa.Mean(STOCK, lambda x, p: abs(x - 100.0) ** 0.5),
        mlsa.Mean(brownian(track=[Survival(-1.0)], smoothing=False), lambda x, p: x[0] > 0),
    ):
        assert target.integrand_program is target.program
    assert set(draw(mlsa.Probability(brownian(smoothing=False), 0.0), [2], 64).flat) == {0, 1}


def test_a_jump_across_several_noises_is_crossed_squarely():
    def diffusion(t, x, p):
        return (0.2 * x[0], 0.0), (0.1 * x[1], 0.2 * x[1])

    model = mlsa.SDEModel(lambda t, x, p: (0.0, 0.0), diffusion, (1.0, 1.0), 1.0, scheme="milstein")
    target = mlsa.Probability(model, above=0.0, payoff=lambda x, p: x[0] - x[1])
    assert variance_rate(target, 16, 128)[0] > 1.3
    fine, coarse = draw(target, [16, 8], 50_000)[:, 0]
    assert_mean(2 * fine - coarse, phi(0.005 / math.sqrt(0.05)))


def test_smoothing_joins_with_weighing_and_with_values_on_the_last_date():
    model = brownian(track=[Survival(above=-0.5), At(1.0), At(0.25)])
    target = mlsa.Mean(model, lambda x, p: x[1] * (x[2] > 0.5))
    fine, coarse = draw(target, [16, 8], 50_000)[:, 0]
    assert_mean(np.array([fine, coarse]), phi(-0.5) - phi(-1.5))
    assert ((fine > 0.01) & (fine < 0.99)).mean() > 0.2


def test_an_exact_leg_is_left_as_it_is():
    target = mlsa.Probability(brownian(exact=lambda z, p: z[0], dates=[0.1]), above=1.0)
    exact, stepped = draw(target, [EXACT, 2], 20_000)[:, 0]
    assert set(exact) == {0, 1}
    assert_mean(np.array([exact, stepped]), phi(-1))


def test_nodes_that_share_their_paths_are_smoothed_and_weighed():
    model = brownian(params={"strike": 0.0}, track=[Survival(above=-0.5)])
    target = mlsa.Function(model, lambda x, p: x[1] * (x[0] > p.strike), {"strike": (0.0, 1.0)})
    legs, stream = [Leg(4)], Stream.named("nodes")
    shared = target.programs()[1].sampler(legs, stream).draw(256)[0]
    whole = target.integrand_sampler(legs, stream, {"strike": [0.7]})
    np.testing.assert_array_equal(whole.finish(shared), whole.draw(256)[0])
    found = mlsa.solve(target, 0.004, seed=1, workers=1)
    assert found.converged
    assert found.estimate(strike=0.7) == pytest.approx(phi(-0.7) - phi(-1.7), abs=0.016)


def test_a_payoff_that_is_nan_is_not_hidden_by_the_threshold():
    target = mlsa.Probability(brownian(), above=0.0, payoff=lambda x, p: np.log(x + 2.0))
    with pytest.raises(SampleError, match="payoff"):
        draw(target, [2], 1000)
