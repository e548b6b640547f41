import numpy as np
import pytest

from mlsa_dist.kernels.sampling.histogram import Grid, Histogram


@pytest.mark.parametrize("shares", [(1.0,), (1.0, -1.0), (1.0, -0.5, -0.5), (4.5, -4.0, 0.5)])
def test_the_sums_at_every_edge_are_those_of_a_plain_loop(shares):
    grid, rng = Grid(1e6, 0.01, 4), np.random.default_rng(len(shares))
    x = 1e6 + 2 * rng.standard_normal(3000) + rng.standard_normal((len(shares), 3000))
    x[:, :10] = 1e6
    histogram = Histogram(grid, shares, excess=True)
    histogram.add(x[:, :1001])
    histogram.add(x[:, 1001:])
    gaps = (x - 1e6)[..., None] - grid.offsets
    assert (gaps[..., 0] < 0).any() and (gaps[..., -1] > 0).any()
    y, z = (np.tensordot(shares, each, 1) for each in (gaps > 0, np.maximum(gaps, 0)))
    expected = np.sum([y, y * y, z, z * z], axis=1)
    assert histogram.sums() == pytest.approx(expected, abs=1e-7)
    centre = z[:, len(grid.offsets) // 2]
    assert histogram.powers == pytest.approx([np.sum(centre**2), np.sum(centre**4)])
