import numpy as np
import pytest
from scipy import special, stats

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.kernels.memory import address_of
from mlsa_dist.kernels.random import sobol
from mlsa_dist.kernels.random.inverse import OVERRUN, inverse_normal_after
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.points import Points

STREAM = Stream.named("sobol")
plain_inverse = inverse_normal_after(lambda words: words)


@kernel
def invert(address, count):
    plain_inverse(address, count)


@kernel
def unscrambled(table, dimension, first, count, out):
    sobol.write_points(table, dimension, first, count, out)


def test_the_inverse_normal_is_accurate_out_to_both_ends():
    generator = np.random.default_rng(0)
    lower = generator.integers(0, 2**63, 20_000, np.uint64)
    lower[:10_000] >>= generator.integers(0, 64, 10_000, np.uint64)
    words = np.concatenate([lower, ~lower, np.zeros(OVERRUN, np.uint64)])
    invert(address_of(words), 40_000)
    low, high = words.view(np.float64)[:40_000].reshape(2, -1)
    expected = special.ndtri((lower + 0.5) / 2.0**64)
    assert expected.min() < -9.15
    np.testing.assert_allclose(low, expected, rtol=1e-13, atol=1e-15)
    np.testing.assert_array_equal(high, -low)


@pytest.mark.parametrize(("dimensions", "first"), [(128, 0), (3, 2**20 + 37), (3000, 100)])
def test_unscrambled_points_are_those_of_scipy(dimensions, first):
    engine = stats.qmc.Sobol(dimensions, scramble=False, bits=32)
    expected = (engine.fast_forward(first) if first else engine).random(256).T
    table, words = sobol.direction_table(dimensions), np.empty((dimensions, 256), np.uint64)
    for j, row in enumerate(words):
        unscrambled(address_of(table), j, first, 256, address_of(row))
    digits = np.arange(32, dtype=np.uint64)
    points = ((words[..., None] >> digits) & 1) @ 0.5 ** (digits + 1.0)
    np.testing.assert_array_equal(points, expected)


def test_scrambled_points_are_still_a_net():
    u = special.ndtr(Points(sobol=True, first=512).normals(STREAM, 40, 256))
    assert (np.sort((u * 256).astype(int)) == np.arange(256)).all()
    for bits in range(9):
        cells = (u[0] * 2**bits).astype(int) * 256 + (u[1] * 2 ** (8 - bits)).astype(int)
        assert len(set(cells)) == 256


def test_a_point_depends_only_on_its_address():
    whole = Points(sobol=True, length=100).normals(STREAM, 5, 300).reshape(5, 3, 100)
    part = Points(sobol=True, first=37, randomisation=2).normals(STREAM, 3, 50)
    np.testing.assert_array_equal(part, whole[:3, 2, 37:87])
    later = Points(sobol=True, length=100).normals(STREAM, 5, 150, start=150)
    np.testing.assert_array_equal(later, whole.reshape(5, -1)[:, 150:])
    assert not np.isin(whole[:, 0], whole[:, 1]).any()


@pytest.mark.parametrize("index", [0, 5])
def test_each_point_is_standard_normal_over_the_randomisations(index):
    u = Points(sobol=True, first=index, length=1).normals(STREAM, 4, 50_000)
    assert min(stats.kstest(row, "norm").pvalue for row in u) > 1e-3
    assert np.abs(np.corrcoef(u) - np.eye(4)).max() < 4 / np.sqrt(50_000)


def test_errors_have_the_variance_of_owens_scramble_and_a_normal_law():
    """In one dimension, Owen's scramble puts an independent uniform point in each cell."""
    count, copies = 256, 4000
    u = special.ndtr(Points(sobol=True, length=count).normals(STREAM, 3, count * copies))
    errors = u.reshape(3, copies, count).mean(2) - 0.5
    np.testing.assert_allclose(errors.var(1) * 12 * count**3, 1, atol=4 * np.sqrt(2 / copies))
    assert np.abs(stats.kurtosis(errors, 1)).max() < 0.6
