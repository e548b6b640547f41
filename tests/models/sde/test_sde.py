import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.compiler.usercode import dumps
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

STREAM = Stream.named("sde")


def drift(t, x, p):
    return p.speed * (t - x[0]), x[0] - x[1] ** 3


def diffusion(t, x, p):
    return (p.vol, 0, 0.1 * t), (0.2 * x[0], p.vol * x[1], -0.3)


def cubic(t, x, p):
    return -(x**3)


def unit(t, x, p):
    return 1.0


def three_noises(scheme):
    params = {"speed": 0.7, "vol": 0.4, "start": [0.5, -0.2]}
    return mlsa.SDEModel(drift, diffusion, lambda p: p.start, 1.5, params, scheme)


def slow_path(model, increments, **overrides):
    p = model.with_params(overrides).values.attributes()
    x, h = np.array(p.start), model.horizon / len(increments)
    for step, dw in enumerate(increments):
        b, noise = np.array(drift(step * h, x, p)), np.array(diffusion(step * h, x, p)) @ dw
        if model.scheme == "tamed":
            speed = np.linalg.norm(b / model.survey.ranges)
            reach = h * 2.0**-12 / (1 + h * speed / 8)
            change = np.linalg.norm((drift(step * h, x + reach * b, p) - b) / model.survey.ranges)
            b /= 1 + h * speed / 8 + h * change / (speed * reach)
        x = x + b * h + noise
    return x


TARGETS = {scheme: mlsa.Mean(three_noises(scheme)) for scheme in ("euler", "tamed")}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(TARGETS)),
    st.lists(st.sampled_from([3, 4, 5, 6, 12]), min_size=1, max_size=3),
    st.integers(1, 5),
)
def test_legs_follow_one_brownian_path_as_plain_python_does(scheme, resolutions, count):
    target, steps, vols = TARGETS[scheme], math.lcm(*resolutions), [0.4, 0.1, 0.25]
    legs = [Leg(resolution, row) for row, resolution in enumerate(resolutions)]
    sampler = target.sampler(legs, STREAM, {"vol": vols[: len(legs)]})
    drawn = sampler.draw(count)
    z = normals(STREAM, steps * 3 * count).reshape(steps, 3, count) * math.sqrt(1.5 / steps)
    for leg, outputs in zip(legs, drawn, strict=True):
        dw = z.reshape(leg.resolution, -1, 3, count).sum(1)
        expected = [slow_path(target.model, dw[..., i], vol=vols[leg.row]) for i in range(count)]
        np.testing.assert_allclose(outputs.T, expected, rtol=1e-10, atol=1e-10)
    assert sampler.cost == count * sum(resolutions)


@pytest.mark.parametrize("resolutions", [[1], [12, 4, 6], [1024, 512, 4]])
def test_a_lone_path_is_stepped_as_plain_python_does(resolutions):
    target, steps, vols = TARGETS["tamed"], resolutions[0], [0.4, 0.1, 0.25]
    legs = [Leg(resolution, row) for row, resolution in enumerate(resolutions)]
    drawn = target.sampler(legs, STREAM, {"vol": vols[: len(legs)]}, lanes=1).draw(1)
    # Normals come in segments of up to 512 steps, one noise after another.
    z = normals(STREAM, 3 * steps).reshape(-1, 3, min(steps, 512)).swapaxes(1, 2)
    for leg, outputs in zip(legs, drawn, strict=True):
        dw = z.reshape(leg.resolution, -1, 3).sum(1) * math.sqrt(1.5 / steps)
        expected = slow_path(target.model, dw, vol=vols[leg.row])
        np.testing.assert_allclose(outputs[:, 0], expected, rtol=1e-9)


@pytest.mark.parametrize("legs", [[EXACT], [EXACT, 1], [6, EXACT, 1, 2]])
def test_an_exact_leg_shares_the_brownian_motion(legs):
    model = mlsa.SDEModel(lambda t, x, p: 0, unit, 1, 4, exact=lambda z, p: 1 + 2 * z[0])
    x = mlsa.Mean(model).sampler([Leg(n) for n in legs], STREAM).draw(20_000)[:, 0]
    np.testing.assert_allclose(x, x[[0] * len(x)], atol=1e-12)
    assert x[0].std() == pytest.approx(2, abs=4 * 2 / math.sqrt(40_000))


def test_twelve_correlated_factors_have_their_covariance():
    loadings = np.tril(np.random.default_rng(1).normal(size=(12, 12)))
    rows, zeros = tuple(map(tuple, loadings.tolist())), (0.0,) * 12
    model = mlsa.SDEModel(lambda t, x, p: zeros, lambda t, x, p: rows, zeros, 2.0)
    x = mlsa.Mean(model).sampler([Leg(4), Leg(2)], STREAM).draw(20_000)
    np.testing.assert_allclose(x[0], x[1], atol=1e-12)
    white = np.linalg.solve(loadings * math.sqrt(2), x[0])
    np.testing.assert_allclose(np.cov(white), np.eye(12), atol=4.5 * math.sqrt(2 / 20_000))


def test_an_overflowing_path_fails_by_name_and_taming_cures_it():
    def draw(scheme):
        target = mlsa.Mean(mlsa.SDEModel(cubic, unit, 10.0, 1.0, scheme=scheme))
        return target.sampler([Leg(16)], STREAM).draw(100)

    with pytest.raises(SampleError, match=r'overflowed.*scheme="tamed"'):
        draw("euler")
    assert np.abs(draw("Tamed-Euler")).max() < 3


def test_an_indicator_does_not_hide_a_path_that_is_nan():
    model = mlsa.SDEModel(unit, lambda t, x, p: 3 * math.sqrt(x), 0.1, 1.0)
    with pytest.raises(SampleError, match="Guard a square root"):
        mlsa.Mean(model, lambda x, p: x > 1).sampler([Leg(8)], STREAM).draw(1000)


def test_a_model_survives_pickling_with_its_numbers():
    target = TARGETS["euler"]
    first, second = (
        each.sampler([Leg(4)], STREAM).draw(3) for each in (target, pickle.loads(dumps(target)))
    )
    assert (first == second).all()


def pair(t, x, p):
    return 0.0, 0.0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "`horizon` must be a positive"),
        ({"horizon": True}, "`horizon` must be a positive"),
        ({"horizon": "1"}, "`horizon` must be a positive"),
        ({"initial": math.nan}, "`initial` must be"),
        ({"initial": [[1.0]]}, "`initial` must be"),
        ({"scheme": "milstien"}, "Did you mean 'milstein'"),
        ({"drift": lambda x, p: x}, r"`drift` must take the arguments \(t, x, p\)"),
        ({"drift": pair}, "`drift` returns 2 value.s., but the state has 1"),
        ({"drift": lambda t, x, p: p.rate}, "no parameter 'rate'"),
        ({"initial": (1.0, 1.0), "drift": pair, "diffusion": pair}, "2 rows of equal length"),
        ({"exact": lambda z, p: z[1]}, "`exact` raised IndexError"),
        ({"exact": lambda z, p: (z[0], z[0])}, "`exact` returns 2 value"),
        ({"scheme": "milstein", "diffusion": lambda t, x, p: (x, 1.0)}, "commutative noise"),
        (
            {
                "scheme": "milstein",
                "initial": (100.0, 0.04),
                "drift": pair,
                "diffusion": lambda t, x, p: ((abs(x[1]) ** 0.5 * x[0], 0.0), (0.0, 0.3)),
            },
            "commutative noise",
        ),
    ],
)
def test_a_wrong_model_is_refused_with_its_cause(changes, message):
    arguments = {"drift": unit, "diffusion": unit, "initial": 1.0, "horizon": 1.0} | changes
    with pytest.raises(mlsa.InputError, match=message):
        mlsa.Mean(mlsa.SDEModel(**arguments)).check()


@pytest.mark.parametrize(
    ("legs", "message"),
    [
        ([Leg(EXACT)], "an `exact` function"),
        ([Leg(4), Leg(2, skip=2)], "needs a nested model"),
        ([Leg(2**25)], "coarser accuracy"),
        ([Leg(8191), Leg(8192)], "time grids"),
    ],
)
def test_legs_that_cannot_be_coupled_are_refused(legs, message):
    with pytest.raises(mlsa.InputError, match=message):
        three_noises("euler").check_legs(legs)
