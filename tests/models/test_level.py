import math
import time

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import Cancelled, interruptible
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

STREAM = Stream.named("level")


def shifted(level, n, rng, p):
    z = p.mean + rng.standard_normal(n)
    return z + 3.0**-level, z + 3.0 ** (1 - level) if level else None


def vector(level, n, rng, p):
    z = rng.standard_normal((n, 2)) * p.scales
    return (z + level).tolist(), z + level - 1


SHIFTED = mlsa.LevelModel(shifted, {"mean": 2.0, "unused": 1}, lambda level: 5**level, ratio=3)


def test_levels_are_coupled_counted_and_reproducible():
    sampler, again = (mlsa.Mean(SHIFTED).sampler([Leg(9), Leg(3)], STREAM) for _ in range(2))
    x = sampler.draw(5000)[:, 0]
    np.testing.assert_allclose(x[0] - x[1], 1 / 9 - 1 / 3)
    assert x[0].mean() == pytest.approx(2 + 1 / 9, abs=4 / math.sqrt(5000))
    assert len(set(x[0])) == 5000, "each call of `sample` has a generator of its own"
    assert sampler.cost == 25 * 5000
    assert (again.draw(5000)[:, 0] == x).all()


def test_rows_of_parameters_share_their_randomness_even_if_the_arrays_are_reused():
    buffer = np.empty(64)

    def reusing(level, n, rng, p):
        buffer[:n] = p.mean + rng.standard_normal(n)
        return buffer[:n], buffer[:n]

    target = mlsa.Mean(mlsa.LevelModel(reusing, {"mean": 0.0}))
    x = target.sampler([Leg(2, 0), Leg(1, 1)], STREAM, {"mean": [5.0, 1.0]}).draw(64)
    np.testing.assert_allclose(x[0] - x[1], 4)


def test_a_payoff_sees_a_vector_output_as_a_tuple():
    model = mlsa.LevelModel(vector, {"scales": [1.0, 10.0]})
    plain = mlsa.Mean(model).sampler([Leg(4), Leg(2)], STREAM).draw(700)
    target = mlsa.Mean(model, lambda x, p: x[0] * x[1] - p.scales[1])
    paid = target.sampler([Leg(4), Leg(2)], STREAM).draw(700)
    np.testing.assert_allclose(paid[:, 0], plain[:, 0] * plain[:, 1] - 10)


def test_without_a_cost_function_the_cost_is_cpu_time():
    def slow(level, n, rng, p):
        until = time.thread_time() + 0.01
        while time.thread_time() < until:
            pass
        return np.zeros(n), np.zeros(n)

    sampler = mlsa.Mean(mlsa.LevelModel(slow)).sampler([Leg(1)], STREAM)
    began = time.thread_time()
    sampler.draw(1000)
    assert 0.01 <= sampler.cost <= time.thread_time() - began


def test_a_parameter_that_is_read_by_a_computed_name_enters_the_dynamics():
    def hidden(level, n, rng, p):
        return (np.full(n, getattr(p, "naem"[::-1])),) * 2

    model = mlsa.LevelModel(hidden, {"mean": 1.0, "strike": 2.0})
    assert model.reads("mean") and not model.reads("strike")
    assert mlsa.LevelModel(lambda level, n, rng, p: 1 / 0, {"mean": 1.0}).reads("mean")


def test_drawing_can_be_cancelled():
    sampler = mlsa.Mean(SHIFTED).sampler([Leg(1)], STREAM)
    with interruptible(lambda: sampler.cost > 0), pytest.raises(Cancelled):
        sampler.draw(10**6)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda level, n, rng, p: rng.random(n), r"must return \(fine, coarse\)"),
        (lambda level, n, rng, p: (np.ones(n), None), r"level 1 .* shape \(3,\) and shape \(\)"),
        (lambda level, n, rng, p: (np.ones(n + 1),) * 2, r"n = 3 it returned shape \(4,\)"),
        (lambda level, n, rng, p: (np.ones((n, 0)),) * 2, "must return"),
        (lambda level, n, rng, p: (np.ones((n, 2**level)),) * 2, "the same quantities"),
        (lambda level, n, rng, p: (np.random.random(n),) * 2, "Draw all randomness from `rng`"),
        (lambda level, n, rng, p: (rng.random(n), np.random.random(n)), "Draw all randomness"),
        (lambda level, n, rng, p: p.vol, r"no parameter 'vol'(.|\n)*test_level.py"),
        (lambda level, n: None, r"the arguments \(level, n, rng, p\)"),
    ],
)
def test_a_wrong_simulator_is_refused_with_its_cause(sample, message):
    with pytest.raises(mlsa.ModelError, match=message):
        mlsa.Mean(mlsa.LevelModel(sample)).check()


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda level: level, r"`cost\(0\)` must return a positive number, not 0"),
        (lambda level: "2", "must return a positive number"),
        (lambda level: [1, 2][level], "`cost` raised IndexError at level 2"),
    ],
)
def test_a_wrong_cost_is_refused_with_its_cause(cost, message):
    with pytest.raises(mlsa.ModelError, match=message):
        mlsa.Mean(mlsa.LevelModel(shifted, {"mean": 0}, cost)).sampler([Leg(4)], STREAM)


@pytest.mark.parametrize(
    ("late", "error", "message"),
    [
        (lambda n: np.full(n, np.nan), SampleError, "NaN or inf at level 2"),
        (lambda n: np.linalg.inv([[0.0]]), SampleError, "raised LinAlgError at level 2"),
        (lambda n: np.ones((n, 500)), mlsa.ModelError, "500 value.s. for each sample at level 2"),
    ],
)
def test_a_fault_at_a_fine_level_fails_by_name(late, error, message):
    model = mlsa.LevelModel(lambda level, n, rng, p: (late(n) if level > 1 else np.ones(n),) * 2)
    with pytest.raises(error, match=message):
        mlsa.Mean(model, lambda x, p: x > 0).sampler([Leg(4), Leg(2)], STREAM).draw(10)


@pytest.mark.parametrize(
    ("legs", "message"),
    [
        ([Leg(4)], "4 is not among them"),
        ([Leg(9), Leg(1)], "ratio = 3"),
        ([Leg(9), Leg(3, skip=3)], "no antithetic"),
        ([Leg(EXACT)], "an `exact` function"),
    ],
)
def test_legs_that_cannot_be_coupled_are_refused(legs, message):
    with pytest.raises(mlsa.InputError, match=message):
        SHIFTED.check_legs(legs)
