import numba
import numpy as np
import pytest
import randomgen
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mlsa_dist.kernels.memory import address_of
from mlsa_dist.kernels.random.normals import (
    BATCH,
    WIDTH,
    normals,
    take_logarithms,
    turn_to_normals,
    write_words,
)
from mlsa_dist.kernels.random.streams import Stream

WORD = st.integers(0, 2**64 - 1)


@numba.njit
def _write(address, counter, branch, key):
    write_words(address, counter, branch, key)


@numba.njit
def _transform(address):
    take_logarithms(address)
    turn_to_normals(address)


def packed(counter, branch, key):
    out = np.empty((4, WIDTH), np.uint64)
    _write(address_of(out), *np.array([counter, branch, key], np.uint64).view(np.int64))
    return out[:2]


def words(*stream):
    return np.vstack([packed(*stream) >> 32, packed(*stream) & 0xFFFFFFFF])


def box_muller(w):
    """The textbook transform, in extended precision, of uniforms rounded to doubles."""
    rows = []
    for radial, angular, radial_fill, angular_fill in (w, w[[2, 3, 0, 1]]):
        u = (((radial << 32) | radial_fill) / 2**64).astype(np.longdouble)
        fraction = (((angular & 0x3FFFFFFF) << 32) | angular_fill) / 2**62
        angle, radius = np.arccos(np.longdouble(0)) * fraction, np.sqrt(-2 * np.log(u))
        rows.append(radius * np.sin(angle) * np.where(angular >> 31, -1, 1))
        rows.append(radius * np.cos(angle) * np.where((angular >> 30) & 1, -1, 1))
    return np.array(rows, np.float64)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(batch=st.integers(1, 2**58) | st.just(2**27 - 1), branch=WORD, key=WORD)
def test_words_are_those_of_an_independent_philox(batch, branch, key):
    counter = WIDTH * batch
    # randomgen steps its counter before each use.
    other = randomgen.Philox(counter=(branch << 64) + counter - 1, key=key, number=4, width=32)
    assert np.array_equal(words(counter, branch, key).T.ravel(), other.random_raw(BATCH))


def test_normals_are_the_box_muller_transform_of_the_words():
    stream = Stream.named("transform")
    expected = [box_muller(words(WIDTH * i, stream.branch, stream.key)) for i in range(200)]
    np.testing.assert_allclose(normals(stream, 200 * BATCH), np.ravel(expected), 0, 4e-15)


@pytest.mark.parametrize(
    ("word", "radius"),
    [(2**64 - 1, 0.0), (1, np.sqrt(128 * np.log(2))), (0, np.sqrt(2174 * np.log(2)))],
)
def test_extreme_words_give_finite_normals(word, radius):
    batch = np.full((4, WIDTH), word, np.uint64)
    _transform(address_of(batch))
    np.testing.assert_allclose(np.hypot(*batch.view(np.float64)[:2]), radius, 1e-14)


def test_distribution_and_tails():
    edges = np.array([-np.inf, -5, -4.5, *np.arange(-4, 4.1, 0.25), 4.5, 5, np.inf])
    counts = 0
    for i in range(10):
        z = np.sort(normals(Stream.named("tails", i), 4_000_000))
        counts = counts + np.diff(np.searchsorted(z, edges))
    expected = counts.sum() * np.diff(stats.norm.cdf(edges))
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4.5
    assert stats.chisquare(counts, expected).pvalue > 1e-4


def test_the_four_normals_of_a_counter_and_their_neighbours_are_independent():
    z = normals(Stream.named("lags"), 2**21)
    for transform in (z, z * z - 1, (np.abs(z) > 2.5) - 2 * stats.norm.cdf(-2.5)):
        for lag in (1, 2, WIDTH, 2 * WIDTH, 3 * WIDTH, BATCH):
            correlation = np.mean(transform[lag:] * transform[:-lag]) / transform.var()
            assert abs(correlation) < 4.5 / np.sqrt(len(z))


def test_streams_of_neighbouring_tasks_are_independent():
    streams = [
        Stream.named(1, "mlsa", r, f"level-{level}") for r in range(100) for level in range(4)
    ]
    z = np.array([normals(stream, 4096) for stream in streams])
    correlations = np.corrcoef(z)[np.triu_indices(len(z), 1)]
    assert stats.kstest(correlations * np.sqrt(4096), "norm").pvalue > 1e-4
    assert stats.kstest(z.sum(1) / 64, "norm").pvalue > 1e-4


def test_a_stream_depends_on_its_name_alone():
    assert Stream.named(1, "a", 0.5) == Stream.named(np.int64(1), "a", np.float64(0.5))
    names = [(1, 23), (12, 3), ("1", 23), (1, "23"), ("1, 23",)]
    assert len({Stream.named(*name) for name in names} | {Stream.named(1).child(23)}) == 6
