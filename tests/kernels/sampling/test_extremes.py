import numpy as np
import pytest

from mlsa_dist.kernels.sampling.extremes import Largest


@pytest.mark.parametrize("sizes", [(5,), (64, 1, 200), (5000, 63, 3000)])
def test_it_keeps_what_a_sort_would(sizes):
    count = sum(sizes)
    noise = np.random.default_rng(0).standard_normal(count)
    samples, centres = np.array([noise, np.arange(count), noise.round()]), np.array([0.5, -1, 0])
    largest = Largest(3, 128)
    for part in np.split(samples, np.cumsum(sizes)[:-1], axis=1):
        largest.add(np.ascontiguousarray(part), centres)
    deviations = np.pad(np.abs(samples - centres[:, None]), ((0, 0), (128, 0)))
    np.testing.assert_array_equal(largest.in_order(), np.sort(deviations)[:, -128:])
