import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

STREAM = Stream.named("plain")


def pair(u, p):
    return p.shift + u[0], u[0] * u[1]


MODEL = mlsa.PlainModel(pair, 2, {"shift": 3.0})


def test_samples_have_the_law_of_the_output_and_cost_one_each():
    sampler = mlsa.Mean(MODEL).sampler([Leg(EXACT)], STREAM)
    first, second = sampler.draw(40_000)[0]
    assert first.mean() == pytest.approx(3, abs=4 / 200)
    assert (second / (first - 3)).std() == pytest.approx(1, abs=4 / 200)
    assert sampler.cost == 40_000


def test_legs_share_their_normals_and_differ_only_by_their_parameters():
    target = mlsa.Mean(MODEL, lambda x, p: x[0] * p.shift)
    sampler = target.sampler([Leg(1, 1), Leg(EXACT), Leg(1)], STREAM, {"shift": [1.0, 2.0]})
    moved, exact, first = sampler.draw(1000)[:, 0]
    np.testing.assert_array_equal(exact, first)
    np.testing.assert_allclose(moved, 2 * (first + 1), atol=1e-12)
    assert sampler.cost == 2000


def test_mistakes_are_named():
    with pytest.raises(mlsa.ModelError, match="`output` raised IndexError"):
        mlsa.Mean(mlsa.PlainModel(pair, 1, {"shift": 0.0})).check()
    with pytest.raises(mlsa.InputError, match="`dim` must be a whole number"):
        mlsa.PlainModel(pair, 0)
    with pytest.raises(mlsa.ModelError, match="needs one number from each sample, but gets 2"):
        mlsa.ValueAtRisk(MODEL, 0.9).check()
    logarithm = mlsa.Mean(mlsa.PlainModel(lambda u, p: math.log(u[0]), 1))
    with pytest.raises(SampleError, match=r"output\(\[-"):
        logarithm.sampler([Leg(1)], STREAM).draw(100)
