import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from mlsa_dist.methods.moments import (
    Moments,
    level_weights,
    optimal_samples,
    richardson_weights,
    split_samples,
)

quick = settings(max_examples=60, deadline=None, derandomize=True)


@quick
@given(st.lists(st.integers(0, 300), min_size=1, max_size=5), st.sampled_from([0.0, 1e8]))
def test_merged_moments_are_those_of_all_the_samples(sizes, location):
    x = location + np.random.default_rng(sizes).exponential(size=(3, sum(sizes) + 4))
    parts = [Moments.unpack(Moments.of(part).pack()) for part in np.split(x, np.cumsum(sizes), 1)]
    merged, centred = sum(parts, Moments.empty(3)), x - location
    assert merged.count == x.shape[1]
    assert merged.mean - location == pytest.approx(centred.mean(axis=1), rel=1e-6)
    assert merged.variance == pytest.approx(centred.var(axis=1, ddof=1), rel=1e-6)
    assert merged.m3 / merged.count == pytest.approx(stats.moment(centred, 3, axis=1), abs=1e-5)
    assert merged.kurtosis == pytest.approx(stats.kurtosis(centred, 1, fisher=False), rel=1e-5)


def test_equal_samples_have_exactly_no_variance():
    moments = Moments.of(np.full((1, 1000), 0.1)) + Moments.of(np.full((1, 7), 0.1))
    assert (moments.mean[0], moments.variance[0]) == (0.1, 0.0)
    assert np.isnan(moments.kurtosis[0])


@quick
@given(st.integers(0, 2**45), st.floats(1e-3, 1e9))
def test_blocks_hold_every_sample(samples, work):
    sizes = split_samples(samples, work)
    assert sum(sizes) == samples
    assert not sizes or 1 <= min(sizes) >= max(sizes) - 1


def test_weights_of_three_levels():
    assert richardson_weights([1, 2, 4]) == pytest.approx([1 / 3, -2, 8 / 3])
    assert level_weights(3, 2) == pytest.approx([1, 2 / 3, 8 / 3])


@settings(quick, max_examples=300)
@given(st.integers(2, 64), st.floats(0.1, 4), st.integers(1, 12), st.booleans())
def test_weights_solve_their_vandermonde_system(ratio, order, levels, multistep):
    refiners = np.arange(1.0, levels + 1) if multistep else float(ratio) ** np.arange(levels)
    w = richardson_weights(refiners, order)
    for r in range(levels):
        terms = w * refiners ** (-order * r)
        assert abs(terms.sum() - (r == 0)) <= 1e-11 * abs(terms).sum() + 1e-290
    if not multistep:
        differences = -np.diff(level_weights(levels, ratio, order), append=0)
        assert differences == pytest.approx(w, abs=1e-11 * abs(w).sum())


def test_allocation_of_one_component_is_the_closed_form():
    variances, costs = np.array([4.0, 1.0, 0.0]), np.array([1.0, 4.0, 8.0])
    assert optimal_samples(variances, costs, 0.01) == pytest.approx([800, 200, 0])


def test_allocation_of_several_components_matches_an_optimiser():
    variances, costs = np.array([[9.0, 0.1], [1.0, 1.0], [0.1, 1.5]]), np.array([1.0, 2.0, 4.0])
    counts = optimal_samples(variances, costs, 1.0)
    bound = {"type": "ineq", "fun": lambda n: 1 - (1 / n) @ variances}
    best = optimize.minimize(
        lambda n: n @ costs, [30] * 3, bounds=[(0.1, 99)] * 3, constraints=bound
    )
    assert ((1 / counts) @ variances).max() == pytest.approx(1)
    assert counts @ costs == pytest.approx(best.fun, rel=0.01)
