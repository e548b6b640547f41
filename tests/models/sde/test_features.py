import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg
from mlsa_dist.models.sde.grid import TimeGrid
from tests.models.sde.paths import assert_mean, brownian, draw_plain, zero

SHAPES = {"trend": 0.0, "start": 0.3, "width": 0.0, "box": 0.0, "bump": 0.0, "waves": 0.0}


def shaped(t, x, p):
    box = p.box if p.start <= t < p.start + p.width else 0.0
    bump = p.bump * math.exp(-0.5 * ((t - p.start) / p.width) ** 2) if p.bump else 0.0
    return p.trend * t + box + bump + math.sin(math.pi * p.waves * t) ** 2


def accumulating(**shape):
    return mlsa.SDEModel(shaped, zero, 0.0, 1.0, SHAPES | shape)


def integral(model, finer=1):
    return draw_plain(mlsa.Mean(model), [finer * model.coarsest[0]], 1).item()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.9), st.floats(-5.6, -1.5), st.sampled_from([0.0, 3.0]))
def test_a_short_event_is_on_every_grid(start, digits, trend):
    model = accumulating(start=start, width=10**digits, box=10**-digits, trend=trend)
    assert model.work([Leg(model.coarsest[0])]) <= 6 and model.revision == 2
    for finer in (1, 3):
        assert integral(model, finer) == pytest.approx(1 + trend / 2, rel=1e-7)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.1, 0.9), st.floats(-4.5, -1.5))
def test_a_narrow_smooth_bump_is_resolved_by_the_first_levels(start, digits):
    width = 10**digits
    model = accumulating(start=start, width=width, bump=1 / (width * math.sqrt(2 * math.pi)))
    assert model.work([Leg(model.coarsest[0])]) <= 128
    assert integral(model, 4) == pytest.approx(1, abs=0.05)
    assert integral(model, 16) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("waves", [4.0, 64.0, 365.0])
def test_a_season_that_coarse_grids_alias_raises_the_coarsest_level(waves):
    model = accumulating(waves=waves)
    assert waves / 2 <= model.coarsest[0] <= 4 * waves and "changes within" in model.coarsest[1]
    assert model.revision == 1 and integral(model, 2) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda t, x, p: 0.2 + 0.1 * math.exp(-3 * t) + math.sqrt(t),
        lambda t, x, p: 0.3 - 0.2 * abs(t - 0.3),
        lambda t, x, p: 0.2 + math.floor(252 * t) / 2520,
        lambda t, x, p: 0.2 if t < 0.5 else 0.3,
    ],
)
def test_gentle_changes_and_a_jump_at_half_time_keep_the_uniform_grid(coefficient):
    model = mlsa.SDEModel(zero, coefficient, 0.0, 1.0)
    assert model.work([Leg(12)]) == 12 and model.coarsest[0] <= 4 and model.revision == 1


def test_the_smallest_step_of_a_curve_is_on_the_grid():
    pillars, rates = np.array([0.25, 0.6, 1.3, 2.2, 5]), np.array([0.3, 0.2, 0.2001, 0.22, 0.221])
    model = mlsa.SDEModel(lambda t, x, p: rates[np.searchsorted(pillars, t)], zero, 0.0, 5.0)
    assert integral(model) == pytest.approx(rates @ np.diff(pillars, prepend=0), rel=1e-12)


def test_a_day_of_high_volatility_has_its_variance_and_its_work_is_counted():
    model = mlsa.SDEModel(zero, lambda t, x, p: 16.0 * (30 < 252 * t <= 31), 0.0, 1.0)
    sampler = mlsa.Mean(model).sampler([Leg(5), Leg(1)], Stream.named("day"))
    fine, coarse = sampler.draw(20_000)[:, 0]
    np.testing.assert_allclose(fine, coarse, atol=1e-12)
    assert_mean(fine**2, 256 / 252)
    assert sampler.cost == 20_000 * 6 * model.survey.grid.cells


def test_an_event_that_only_some_states_meet_is_found():
    def drift(t, x, p):
        return -50.0 if x > 1.5 and 0.61 < t < 0.62 else 0.0

    edges = mlsa.SDEModel(drift, lambda t, x, p: 1.0, 0.0, 1.0).survey.grid.edges
    assert np.isclose(edges, [[0.61], [0.62]], atol=1e-12).any(1).all()


def test_an_event_that_moves_with_a_varied_parameter_is_resolved_everywhere():
    model = accumulating(width=0.01, box=100.0)
    moving = mlsa.Function(model, None, {"start": (0.2, 0.8)})
    assert integral(moving.at([0.437]).model, 8) == pytest.approx(1, abs=0.05)
    assert moving.model.coarsest[0] >= 200
    assert mlsa.Root(model, lambda x, p: x, "start").model.coarsest[0] >= 200
    fixed = mlsa.Function(accumulating(width=0.01), None, {"box": (0.0, 100.0)}).model
    assert fixed.coarsest[0] == 1 and np.isclose(fixed.survey.grid.edges, 0.31).any()


def test_a_changed_global_is_scanned_again():
    times = np.zeros(1)
    target = mlsa.Mean(mlsa.SDEModel(lambda t, x, p: 1.0 * (t > times[0]), zero, 0.0, 1.0))
    for time in (0.3, 0.7):
        times[0] = time
        target.check()
        assert draw_plain(target, [1], 1).item() == pytest.approx(1 - time)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 3), max_size=30), st.integers(1, 7))
def test_every_resolution_contains_the_dates_at_no_more_than_twice_their_cost(dates, resolution):
    grid = TimeGrid.through(3.0, dates)
    times = grid.times(resolution)
    assert (np.diff(times) > 0).all() and (times[0], times[-1]) == (0, 3)
    assert all(np.abs(times - date).min() < 1e-7 for date in dates)
    assert grid.cells <= 2 * (len(dates) + 1)


def test_an_exact_leg_shares_the_brownian_motion_of_an_uneven_grid():
    model = brownian(exact=lambda z, p: z[0], dates=np.array([0.9, 0.1, 0.15]))
    x = draw_plain(mlsa.Mean(model), [3, EXACT, 1], 20_000)[:, 0]
    np.testing.assert_allclose(x, x[[0, 0, 0]], atol=1e-12)
    assert_mean(np.array([x[0], draw_plain(mlsa.Mean(model), [EXACT], 20_000)[0, 0]]) ** 2, 1)
