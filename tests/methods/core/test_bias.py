"""The model of the bias, on levels whose means are known exactly."""

import numpy as np
import pytest

from mlsa_dist.methods.core.bias import Biases, BiasModel, Differences, Orders
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.methods.moments import level_weights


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
