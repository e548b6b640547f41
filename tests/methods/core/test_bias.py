"""The model of the bias, on levels whose means are known."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.methods.core.bias import Biases, BiasModel, Differences, Orders
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.methods.moments import level_weights
from tests.methods.montecarlo.cases import replicas


@pytest.mark.parametrize(
    ("bias", "orders", "levels"),
    [
        (lambda n: 60 / n**2 + 400 / n**4, Orders.of_own_levels(), [1, 2, 4, 8]),
        (lambda n: 100 / n**0.7, Orders.of_compiled(0.6), [8, 16, 32, 64, 128]),
    ],
    ids=["steeper than its limit", "an order between those tried"],
)
def test_what_extrapolation_leaves_is_allowed_for(bias, orders, levels):
    at = np.array(levels, float)
    means = np.diff(bias(at))
    data = Differences(at[1:], at[:-1], means, 0.15 * abs(means))
    model = BiasModel(data, Differences(*np.empty((4, 0))), orders, levels[0])
    weights = level_weights(2, 2, model.order).tolist()
    _, square = model.predict(Biases([Design.telescope(levels[-2:], False, weights)]))
    left = bias(at[-2]) + weights[1] * means[-1]
    assert np.sqrt(square[0]) > 0.8 * abs(left)


def test_coarse_levels_that_never_reach_the_event_do_not_pass_for_the_limit():
    def sample(level, n, rng, p):
        """Levels 0 and 1 are zero. The others are noisy, and their means tend to 8."""
        shared = 40 * rng.standard_normal(n)
        noises = 60 * rng.standard_normal((2, n))
        return tuple(
            (k > 1) * (8 - 16 / 2**k + shared + noise / 2**k)
            for k, noise in zip((level, level - 1), noises, strict=True)
        )

    model = mlsa.LevelModel(sample, cost=lambda level: 2.0**level)
    found = replicas("auto", mlsa.Mean(model), 1.0, 12)
    assert all(not each.flags and abs(each.estimate[0] - 8) < 4 for each in found)
