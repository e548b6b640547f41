"""Stiffness, the implicit scheme, and the independence of units."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import root

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg
from mlsa_dist.path import At, Average, Maximum
from tests.models.sde.paths import assert_mean, draw, draw_plain, one, zero


def reverting(speed, horizon, scheme="euler"):
    drift, noise = (lambda t, x, p: p.k * (1 - x)), (lambda t, x, p: math.sqrt(2 * p.k))
    return mlsa.SDEModel(drift, noise, 0.0, horizon, {"k": speed}, scheme)


def cubic(t, x, p):
    return -(x**3)


@pytest.mark.parametrize(("speed", "horizon"), [(0.25, 3650.0), (40.0, 1.0), (3e4, 2.0)])
def test_the_coarsest_grid_is_stable_and_not_much_finer_than_that(speed, horizon):
    steps, reason = reverting(speed, horizon).coarsest
    assert 0.7 <= speed * horizon / steps <= 1.6
    assert f"rate of {speed:.3g}" in reason and 'scheme="implicit"' in reason
    assert reverting(speed, horizon, "implicit").coarsest == (1, "")


def test_a_path_on_an_unstable_grid_fails_with_the_true_cause():
    with pytest.raises(SampleError, match=r"1,024 time steps.*At least 8,192.*stiff"):
        draw_plain(mlsa.Mean(reverting(1e4, 1.0)), [8192, 1024], 4)


def test_stiffness_is_named_when_it_is_what_uses_up_the_budget():
    found = mlsa.solve(mlsa.Mean(reverting(1e3, 1.0)), 0.01, seed=1, workers=1, max_cost=1e6)
    assert not found.converged and "at least 1,024 time steps, because the drift is stiff" in str(
        found
    )
    assert "rate of 1e+09" in reverting(1e9, 1.0).coarsest[1]


def test_the_stiffest_parameters_of_a_box_set_its_coarsest_grid():
    assert mlsa.Function(reverting(1.0, 1.0), None, {"k": (1.0, 300.0)}).model.coarsest[0] == 256


def test_stiffness_that_only_the_later_states_have_is_found():
    model = mlsa.SDEModel(lambda t, x, p: 1000 - x**3, one, 0.0, 1.0)
    assert model.coarsest[0] == 256  # the slope at 10 is 300


@pytest.mark.parametrize("scheme", ["euler", "implicit"])
def test_an_oscillation_keeps_its_amplitude_on_the_coarsest_grid(scheme):
    drift, noise = (lambda t, x, p: (10 * x[1], -10 * x[0])), (lambda t, x, p: ((0.0,), (0.0,)))
    model = mlsa.SDEModel(drift, noise, (1.0, 0.0), 2.0, scheme=scheme)
    assert "period of 0.628" in model.coarsest[1]
    assert abs(math.log(np.linalg.norm(draw_plain(mlsa.Mean(model), model.coarsest[:1], 1)))) < 1


def test_a_drift_that_jumps_in_the_state_is_not_taken_for_a_stiff_one():
    assert mlsa.SDEModel(lambda t, x, p: -np.sign(x), one, 0.0, 1.0).coarsest[0] <= 4


def coupled(t, x, p):
    return 200 * (x[1] - x[0] ** 3), t - x[0] * abs(x[0]) - x[2], 1 - math.exp(x[2]) + x[1]


def residual(y, goal, t, h):
    return y - goal - h * np.array(coupled(t, y, None))


def test_an_implicit_step_solves_its_equation_as_scipy_does():
    rows = ((1.0, 0.0), (0.3, 0.5), (0.0, 0.0))
    model = mlsa.SDEModel(coupled, lambda t, x, p: rows, (3.0, 0.0, 0.0), 1.0, scheme="implicit")
    assert model.work([Leg(1)]) == 1
    drawn = draw_plain(mlsa.Mean(model), [8, 4], 5)
    dw = normals(Stream.named("test"), 8 * 2 * 5).reshape(8, 2, 5) / math.sqrt(8)
    for steps, outputs in zip([8, 4], drawn, strict=True):
        for path in range(5):
            x = np.array(model.initial)
            for k, move in enumerate(dw[..., path].reshape(steps, -1, 2).sum(1), 1):
                given = x + np.array(rows) @ move, k / steps, 1 / steps
                x = root(residual, x, given, method="lm").x
            np.testing.assert_allclose(outputs[:, path], x, atol=1e-5)


@pytest.mark.parametrize("speed", [1e3, 1e7])
def test_a_fast_mode_has_its_variance_wherever_it_is_read_after_few_implicit_steps(speed):
    model = replace(reverting(speed, 1.0, "implicit"), track=[At(0.3)])
    assert model.coarsest[0] == 1 and model.work([Leg(1)]) <= 3 * math.log2(speed)
    fine, coarse = draw_plain(mlsa.Mean(model), [8, 4], 5000)
    assert_mean(2 * (fine - 1) ** 2 - (coarse - 1) ** 2, 1, bias=0.02)


def two_scales(t, x, p):
    return p.linear * x[1] + p.square * x[1] ** 2, -1e4 * x[1]


def two_noises(t, x, p):
    return (0.2 * math.exp(p.vol * x[1]), 0.0), (0.0, p.noise)


@pytest.mark.parametrize(
    ("changes", "track", "adds_up"),
    [
        ({}, [], False),
        ({}, [Average(of=1)], False),
        ({"noise": 0.0, "square": 1.0}, [Maximum(of=1)], False),
        ({}, [Maximum(of=1)], True),
        ({"square": 0.1}, [], True),
        ({"vol": 0.3}, [], True),
    ],
)
def test_fast_noise_is_resolved_throughout_only_if_it_adds_up(changes, track, adds_up):
    params = {"linear": 1.0, "square": 0.0, "vol": 0.0, "noise": 100.0} | changes
    model = mlsa.SDEModel(two_scales, two_noises, (0.0, 0.0), 1.0, params, "implicit", track=track)
    steps, reason = model.coarsest
    assert (steps, "add up over time" in reason) == ((8192, True) if adds_up else (1, False))


def test_hopping_between_two_wells_is_not_stepped_over():
    model = mlsa.SDEModel(
        lambda t, x, p: x - x**3, lambda t, x, p: 0.6, 1.0, 500.0, scheme="implicit"
    )
    assert model.coarsest[0] >= 512


def test_solve_finds_a_stationary_variance_by_implicit_steps():
    target = mlsa.Mean(reverting(0.25, 3650.0, "implicit"), lambda x, p: x * x)
    found = mlsa.solve(target, 0.05, seed=1, workers=1, max_cost=2e6)
    assert found.converged and found.estimate == pytest.approx(2, abs=0.2)


def test_an_implicit_step_keeps_to_the_domain_of_its_drift():
    model = mlsa.SDEModel(lambda t, x, p: -3 * math.log(x), one, 1.0, 5.0, scheme="implicit")
    assert draw_plain(mlsa.Mean(model), [4], 2000).min() > 0


def test_an_implicit_step_with_no_solution_says_so():
    model = mlsa.SDEModel(lambda t, x, p: -np.sign(x), zero, 0.3, 1.0, scheme="implicit")
    with pytest.raises(SampleError, match="The drift must be continuous"):
        draw_plain(mlsa.Mean(model), [2], 4)


@pytest.mark.parametrize("scheme", ["tamed", "implicit"])
@pytest.mark.parametrize("start", [10.0, 1e4])
def test_a_cubic_drift_comes_down_from_afar_in_few_steps(scheme, start):
    model = mlsa.SDEModel(cubic, one, start, 4.0, scheme=scheme)
    assert model.coarsest[0] <= 128
    # The stationary density is in proportion to exp(-x⁴/2).
    square = math.sqrt(2) * math.gamma(0.75) / math.gamma(0.25)
    assert_mean(draw_plain(mlsa.Mean(model), [512], 4000)[0, 0] ** 2, square, bias=0.02)


def scaled_drift(t, x, p):
    u, v, s = (x[0] - p.shift) / p.unit, x[1] * p.unit, t / p.clock
    event = 30.0 if 0.3 < s < 0.31 else 0.0
    return (v + event - 6 * u * abs(u)) * p.unit / p.clock, (u - 2 * v) / (p.unit * p.clock)


def scaled_diffusion(t, x, p):
    size = 1.0 / math.sqrt(p.clock)
    u = (x[0] - p.shift) / p.unit
    return (size * p.unit * (1 + 0.2 * math.sin(u)), 0.0), (0.0, size / p.unit)


def scaled_payoff(x, p):
    u, high, mean = (x[0] - p.shift) / p.unit, x[2] - p.shift, x[3] - p.shift
    return u, x[1] * p.unit, high / p.unit, mean / p.unit, p.unit * (u > 0.4) / p.unit


def in_units(scheme, unit, shift, clock):
    params = {"unit": unit, "shift": shift * unit, "clock": clock}
    model = mlsa.SDEModel(
        scaled_drift,
        scaled_diffusion,
        lambda p: (p.shift + 2 * p.unit, 0.0),
        clock,
        params,
        scheme,
        track=[Maximum(), Average(dates=[0.5 * clock, clock])],
    )
    return model.coarsest[0], draw(mlsa.Mean(model, scaled_payoff), [16, 8], 32)


@pytest.mark.parametrize("scheme", ["euler", "tamed", "milstein", "implicit"])
def test_paths_do_not_depend_on_the_units_of_state_or_time(scheme):
    coarsest, expected = in_units(scheme, 1.0, 0.0, 1.0)
    for unit, shift, clock in (3e-8, 9e3, 7e7), (6e7, -40.0, 2e-8):
        scaled = in_units(scheme, unit, shift, clock)
        assert scaled[0] == coarsest
        np.testing.assert_allclose(scaled[1], expected, atol=1e-4)
