import numpy as np
import pytest

from benchmarks.function_rates import sensitivity_orders
from mlsa_dist import catalog
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

PROBLEM = catalog.get("gbm-sensitivities")


@pytest.mark.parametrize("steps", [EXACT, 8])
def test_they_are_the_derivatives_of_the_path(steps):
    gap, stream, target = 1e-4, Stream.named("paths"), PROBLEM.target()
    assert target.check() == []
    ((first, second),) = target.sampler([Leg(steps)], stream).draw(100)
    price = catalog.get("gbm").target("mean", payoff=None)
    legs, vols = [Leg(steps, row) for row in range(3)], {"vol": [0.2 - gap, 0.2, 0.2 + gap]}
    low, middle, high = price.sampler(legs, stream, vols).draw(100)[:, 0]
    np.testing.assert_allclose(first, (high - low) / (2 * gap), atol=1e-3)
    np.testing.assert_allclose(second, (high - 2 * middle + low) / gap**2, atol=1e-3)


def test_both_converge_strongly_at_order_one_half():
    np.testing.assert_allclose(sensitivity_orders(50_000), 0.5, atol=0.03)


def test_the_reference_is_the_mean_of_exact_samples():
    for target in PROBLEM.target(), PROBLEM.target(payoff=None):
        (x,) = target.sampler([Leg(EXACT)], Stream.named("mean")).draw(100_000)
        assert (abs(x.mean(1) - PROBLEM.reference(target)) < 4 * x.std(1) / 100_000**0.5).all()
