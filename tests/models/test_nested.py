import math
import pickle

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.compiler.usercode import dumps
from mlsa_dist.kernels.memory import LANES
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

STREAM = Stream.named("nested")
FLOORS = [0.5, 1.5]


def discount(rate, years=2):
    return math.exp(-rate * years)


@numba.njit
def positive(x):
    return x if x > 0 else 0


def scenario(u, p):
    return p.spot * math.exp(0.2 * u[0]), int(u[1] > 0)


def loss(y, z, p):
    price, regime = y
    for year in range(len(z)):
        price *= math.exp(p.vols[year] * z[year])
    return discount(p.rate) * positive(price - FLOORS[regime]) ** p.power


def first(u, p):
    return u[0]


def noisy(y, z, p):
    return y + p.noise * z[0]


BOOK = mlsa.NestedModel(
    scenario, loss, 2, 2, {"spot": 1.0, "vols": [0.1, 0.3], "rate": 0.03, "power": 1.5}
)
GAUSS = mlsa.NestedModel(first, noisy, 1, 1, {"noise": 2.0}, exact=lambda y, p: y)


def model_of(loss, inner_dim=1, **params):
    return mlsa.Mean(mlsa.NestedModel(first, loss, 1, inner_dim, params))


def test_samples_equal_plain_python_on_the_same_normals():
    target = mlsa.Mean(BOOK, lambda x, p: (x, max(x - 0.2, 0)))
    assert target.check() == []
    found = target.sampler([Leg(6), Leg(3), Leg(3, skip=3)], STREAM).draw(2 * LANES)
    z, p = normals(STREAM, 2 * 7 * 2 * LANES).reshape(2, 7, 2, LANES), BOOK.values.attributes()
    for i in range(0, 2 * LANES, 13):
        u, *inner = z[i // LANES, ..., i % LANES]
        losses = np.array([loss(scenario(u, p), each, p) for each in inner])
        means = np.array([losses.mean(), losses[:3].mean(), losses[3:].mean()])
        np.testing.assert_allclose(found[..., i].T, [means, np.maximum(means - 0.2, 0)], 0, 1e-14)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(coarse=st.integers(1, 70), ratio=st.integers(2, 5), size=st.sampled_from([1, 3, 100, 257]))
def test_legs_have_the_covariance_of_shared_inner_samples(coarse, ratio, size):
    sampler = mlsa.Mean(GAUSS).sampler([Leg(coarse * ratio), Leg(coarse), Leg(EXACT)], STREAM)
    fine, rough, exact = np.hstack([sampler.draw(size)[:, 0] for _ in range(1500 // size)])
    count, noise = len(fine), 4 / coarse
    assert sampler.cost == count * coarse * ratio
    for error, variance in [(fine - exact, noise / ratio), (rough - fine, noise * (1 - 1 / ratio))]:
        assert abs(np.mean(error**2) / variance - 1) < 4.5 * np.sqrt(2 / count)


def test_rows_of_parameters_share_their_randomness():
    legs = [Leg(8, row=0), Leg(8, row=1), Leg(4, row=2), Leg(EXACT)]
    x = mlsa.Mean(GAUSS).sampler(legs, STREAM, {"noise": [1.0, 3.0, 0.0]}).draw(300)[:, 0]
    np.testing.assert_allclose(x[1] - x[3], 3 * (x[0] - x[3]), atol=1e-13)
    np.testing.assert_allclose(x[2], x[3], atol=1e-15)


def test_a_new_parameter_value_compiles_nothing():
    def addresses(model):
        return [stage.lanes.address for stage in mlsa.Mean(model).program.stages.values()]

    assert addresses(BOOK.with_params({"spot": 3, "vols": [1, 2]})) == addresses(BOOK)


def test_an_edited_global_takes_effect_at_the_next_check():
    scope = {"SHIFT": 1.0}
    exec("def loss(y, z, p):\n    return SHIFT", scope)
    target = model_of(scope["loss"])
    for shift in (1.0, 2.0):
        scope["SHIFT"] = shift
        target.check()
        assert target.sampler([Leg(2)], STREAM).draw(1).item() == shift


def test_a_compiled_target_can_be_shipped():
    target = mlsa.ValueAtRisk(BOOK, 0.9)
    here = target.sampler([Leg(4)], STREAM).draw(100)
    there = pickle.loads(dumps(target))
    assert np.array_equal(there.sampler([Leg(4)], STREAM).draw(100), here)


def rare_overrun(y, z, p):
    if y > 3:
        return z[1]  # culprit
    return y


def misspelt(y, z, p):
    return p.strik * y  # culprit


def opaque_helper(y):
    return float(repr({"y": [y, "text"]})[7])  # culprit


def uses_opaque_helper(y, z, p):
    return 2 * opaque_helper(y)


def forgets_a_branch(y, z, p):  # culprit  # noqa: RET503
    if y > 0:
        return y


def draws(y, z, p):  # culprit
    return y + np.random.standard_normal()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (rare_overrun, "IndexError.*inner_dim = 1"),
        (misspelt, "no parameter 'strik'. Did you mean 'strike'"),
        (uses_opaque_helper, "cannot be compiled"),
        (forgets_a_branch, "nothing on some branch"),
        (draws, "draws random numbers of its own"),
    ],
)
def test_a_mistake_is_named_with_its_line(function, message):
    with pytest.raises(mlsa.ModelError, match=message) as caught:
        model_of(function, strike=1.0).check()
    assert "test_nested.py, line" in str(caught.value)
    assert "# culprit" in str(caught.value)
    assert len(str(caught.value)) < 700


def refuses(y, z, p):
    if z[0] > 3:
        raise ValueError("no such market")
    return y


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, z, p: math.log(3.0 - z[0]), "loss.*raised ValueError"),
        (lambda y, z, p: math.inf if z[0] > 3 else 0.0, "returned inf"),
        (refuses, "no such market"),
    ],
)
def test_a_bad_sample_fails_even_behind_an_indicator(function, message):
    model = model_of(function).model
    target = mlsa.Mean(model, lambda x, p: 1.0 if x > 0 else 0.0)
    with pytest.raises(SampleError, match=message):
        target.sampler([Leg(16)], STREAM).draw(10_000)


def test_an_index_too_rare_for_the_probe_is_caught_at_run_time():
    target = model_of(lambda y, z, p: p.table[2 * (1.0 < z[0] < 1.001)], table=[1.0, 2.0])
    with pytest.raises(SampleError, match="IndexError"):
        target.sampler([Leg(16)], STREAM).draw(10_000)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mlsa.NestedModel(first, first, 1, 1), r"`loss` must take .*\(y, z, p\)"),
        (lambda: mlsa.NestedModel(first, noisy, 1, 0), "`inner_dim` must be a whole number"),
        (lambda: mlsa.NestedModel(first, noisy, 1, 1, {"a": "b"}), "params.a must be a number"),
        (lambda: GAUSS.with_params({"nois": 1}), "Did you mean 'noise'"),
        (lambda: GAUSS.with_params({"noise": [1, 2]}), "params.noise must be a number"),
        (lambda: mlsa.ValueAtRisk(GAUSS, 97.5), "For 97.5%, write 0.975"),
        (lambda: mlsa.ValueAtRisk(GAUSS, 0.9, lambda x, p: (x, x)).check(), "one number"),
        (lambda: mlsa.ValueAtRisk.build(GAUSS, {"alfa": 0.9}), "Did you mean 'alpha'"),
        (lambda: mlsa.Mean(BOOK).sampler([Leg(EXACT)], STREAM), "`exact` function"),
        (lambda: mlsa.Mean(BOOK).sampler([Leg(2**40)], STREAM), "the limit is"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(mlsa.InputError, match=message):
        build()
