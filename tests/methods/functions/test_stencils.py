import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from mlsa_dist.methods.functions.stencils import Difference, Residual, matrix

QUICK = settings(max_examples=15, deadline=None, derandomize=True)


def f(points):
    return np.sin(points @ np.arange(2.0, 2 + points.shape[-1]) + 3 * points.prod(axis=-1))


def interpolated(levels, points):
    axes = [np.linspace(0, 1, 2**level + 1) for level in levels]
    values = f(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return RegularGridInterpolator(axes, values)(points)


def total(differences, points):
    return sum(d.basis(points) @ (matrix(d) @ f(d.points())) for d in differences)


@QUICK
@given(st.lists(st.integers(1, 3), min_size=1, max_size=3))
def test_sparse_differences_telescope_to_interpolation(levels):
    points = np.random.default_rng(0).uniform(size=(50, len(levels)))
    below = map(Difference, itertools.product(*(range(level + 1) for level in levels)))
    np.testing.assert_allclose(total(below, points), interpolated(levels, points), atol=1e-12)


@QUICK
@given(st.integers(1, 3), st.integers(1, 4))
def test_tensor_differences_telescope_to_interpolation(level, count):
    points = np.random.default_rng(0).uniform(size=(50, count))
    below = [Difference((each,) * count, tensor=True) for each in range(level + 1)]
    expected = interpolated([level] * count, points)
    np.testing.assert_allclose(total(below, points), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("levels", "tensor"),
    [((0, 0), False), ((1, 0), False), ((3, 1), False), ((1, 1), True), ((3, 3), True)],
)
def test_the_mean_square_is_the_integral(levels, tensor):
    difference = Difference(levels, tensor)
    values = np.random.default_rng(0).normal(size=difference.rows)
    points = (np.indices((256, 256)).reshape(2, -1).T + 0.5) / 256
    expected = np.mean((difference.basis(points) @ values) ** 2)
    assert difference.mean_square(values) == pytest.approx(expected, rel=2e-3)


def test_a_residual_is_what_interpolation_misses():
    points = np.random.default_rng(0).uniform(size=(20, 2))
    differences = tuple(Difference((level, level), tensor=True) for level in range(3))
    residual = Residual(differences, tuple(map(tuple, points)))
    expected = f(points) - interpolated((2, 2), points)
    np.testing.assert_allclose(matrix(residual) @ f(residual.points()), expected, atol=1e-12)
