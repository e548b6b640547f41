import numpy as np
import pytest

from mlsa_dist.kernels.sampling.histogram import EDGES, Grid, Histogram


def plain_sums(grid, x, coefficients):
    """(quantity, sample, edge), from outputs and their coefficients as (part, sample)."""
    gaps = (grid.sign * x - grid.centre)[..., None] - grid.offsets
    y, z = ((coefficients[..., None] * each).sum(0) for each in (gaps > 0, np.maximum(gaps, 0)))
    return np.array([y, y * y, z, z * z])


@pytest.mark.parametrize("shares", [(1.0,), (1.0, -1.0), (1.0, -0.5, -0.5), (4.5, -4.0, 0.5)])
def test_the_sums_at_every_edge_are_those_of_a_plain_loop(shares):
    grid, rng = Grid(1e6, 2e-6), np.random.default_rng(len(shares))
    x = 1e6 + 2 * rng.standard_normal(600) + rng.standard_normal((len(shares), 600))
    x[:, :10] = 1e6
    assert (abs(x - 1e6) > grid.offsets[-1]).any()
    histogram, nothing = Histogram(grid, excess=True), [None] * len(shares)
    parts = x[:, :201], x[:, 201:]
    at_centre = [histogram.add(each.shape[1], each, shares, nothing, nothing) for each in parts]
    expected = plain_sums(grid, x, np.outer(shares, np.ones(600)))
    assert histogram.sums()[0] == pytest.approx(expected.sum(1), abs=1e-7)
    assert np.hstack(at_centre)[0] == pytest.approx(expected[2, :, EDGES // 2])


def test_weighted_parts_of_some_samples_in_several_groups():
    grid, rng = Grid(0.5, 0.01, -1.0), np.random.default_rng(0)
    x, weights = rng.standard_normal((3, 300)), rng.random((3, 300))
    present, shares = rng.random((3, 300)) < [[1], [0.5], [0.1]], np.array([1.0, -2.0, 0.5])
    histogram = Histogram(grid, excess=True, groups=3, length=100)
    for span in slice(0, 130), slice(130, 300):
        members = [np.flatnonzero(row[span]) for row in present]
        values, factors = (
            [row[span][m] for row, m in zip(a, members, strict=True)] for a in (x, weights)
        )
        histogram.add(span.stop - span.start, values, shares, factors, members)
    expected = plain_sums(grid, x, shares[:, None] * weights * present)
    by_group = expected.reshape(4, 3, 100, EDGES).sum(2).swapaxes(0, 1)
    assert histogram.sums() == pytest.approx(by_group, rel=1e-9, abs=1e-5)
