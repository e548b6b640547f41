import math

import numpy as np
import pytest
from scipy import special

import mlsa_dist as mlsa
from mlsa_dist.errors import InputError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.bridge import bridge_table
from mlsa_dist.models import Leg
from mlsa_dist.models.points import Points

STREAM, SOBOL = Stream.named("points"), Points(sobol=True)


def scenario(u, p):
    return u[0] + 2.0 * u[1]


def loss(y, z, p):
    return y + p.noise * (z[0] * z[0] - 1.0 + z[1])


def drift(t, x, p):
    return 0.0, x[0], 0.0


def diffusion(t, x, p):
    return (1.0, 0.0), (0.0, 0.0), (0.0, t)


NESTED = mlsa.NestedModel(scenario, loss, 2, 2, {"noise": 1.0})
PATHS = mlsa.SDEModel(drift, diffusion, (0.0, 0.0, 0.0), 2.0)


def draw(model, legs, count, points, leading=None):
    return model.program().sampler(legs, STREAM, points=points).draw(count, leading)


def test_scenarios_are_the_points_or_the_normals_given():
    quiet, u = NESTED.with_params({"noise": 0.0}), SOBOL.normals(STREAM, 2, 1000)
    np.testing.assert_allclose(draw(quiet, [Leg(4)], 1000, SOBOL)[0, 0], u[0] + 2 * u[1], 0, 1e-14)
    given = np.linspace(-1, 1, 1000)[None]
    mixed = draw(quiet, [Leg(1)], 1000, SOBOL, given)[0, 0]
    np.testing.assert_allclose(mixed, given[0] + 2 * u[1], 0, 1e-14)
    rest = draw(quiet, [Leg(1)], 1000, Points(), given)[0, 0] - given[0]
    assert abs(rest.std() - 2) < 0.2


@pytest.mark.parametrize("scenarios", [1, 300])
def test_a_later_sampler_continues_the_sequence(scenarios):
    whole = draw(NESTED, [Leg(64)], 700, SOBOL)
    part = draw(NESTED, [Leg(64)], scenarios, Points(sobol=True, first=333))
    np.testing.assert_allclose(part, whole[..., 333 : 333 + scenarios], 0, 1e-13)


def test_inner_points_have_no_bias_and_a_variance_that_falls_faster():
    legs, zero = [Leg(1), Leg(256), *Leg(128).groups(2)], np.zeros((2, 4000))
    one, fine, first, second = draw(NESTED, legs, 4000, Points(sobol=True, length=1), zero)[:, 0]
    for x in (one, fine, first, second):
        assert abs(x.mean()) < 4 * x.std() / math.sqrt(4000)
    assert one.var() == pytest.approx(3, rel=0.2)
    assert fine.var() < 3 / 256 / 20
    assert first.var() == pytest.approx(second.var(), rel=0.25)
    np.testing.assert_allclose(fine, (first + second) / 2, 0, 1e-13)
    random = draw(NESTED, [Leg(256)], 4000, Points(sobol=True, inner=False), zero)
    assert random.var() == pytest.approx(3 / 256, rel=0.1)


def test_one_inner_sample_is_a_further_coordinate_of_the_point():
    means = draw(NESTED, [Leg(1)], 32 * 1024, Points(sobol=True, length=1024)).reshape(32, -1)
    assert means.mean(1).var() < 8 / 1024 / 100


def test_groups_that_would_not_telescope_are_refused():
    with pytest.raises(InputError, match="powers of 2"):
        draw(NESTED, [Leg(6), *Leg(3).groups(2)], 1, SOBOL)


@pytest.mark.parametrize("steps", [1, 6, 64, 200])
@pytest.mark.parametrize("points", [Points(), Points(sobol=True, length=1)])
def test_a_bridge_has_the_law_of_brownian_motion(steps, points):
    count, h = 20_000, 2.0 / steps
    x = draw(PATHS, [Leg(steps)], count, points, np.empty((0, count)))[0]
    t = h * np.arange(steps)
    weights = np.array([[1 + 0 * t, 0 * t], [2.0 - h - t, 0 * t], [0 * t, t]]).reshape(3, -1)
    expected = h * weights @ weights.T
    errors = np.sqrt((np.outer(*[expected.diagonal()] * 2) + expected**2) / count)
    assert (np.abs(x @ x.T / count - expected) <= 4 * errors + 1e-12).all()


def test_leading_normals_mean_the_same_on_every_level():
    u = Points().normals(STREAM, 4, 100)
    for legs in ([Leg(2)], [Leg(8), Leg(2)], [Leg(1024), Leg(2)]):
        x = draw(PATHS, legs, 100, Points(), u)
        np.testing.assert_allclose(x[:, 0], [math.sqrt(2) * u[0]] * len(legs), 0, 1e-12)
        # On two steps of length 1, the second coordinate is the motion at the middle.
        np.testing.assert_allclose(x[-1, 1], (u[0] + u[2]) / math.sqrt(2), 0, 1e-12)


def test_the_end_of_a_path_is_stratified():
    x = draw(PATHS, [Leg(300)], 512, SOBOL)[0, 0]
    assert len(set((special.ndtr(x / math.sqrt(2)) * 512).astype(int))) == 512


def test_knots_on_an_uneven_grid_have_the_covariance_of_brownian_motion():
    times = np.array([0, 0.01, 0.02, 0.5, 0.51, 1.7, 2.0])
    table, rows = bridge_table(6, 5, times), np.vstack([np.eye(5), np.zeros(5)])
    for k, knot in enumerate(table):
        left, right = rows[knot["left"]], rows[knot["right"]]
        rows[k] = left + knot["share"] * (right - left) + knot["spread"] * rows[k]
    w, t = rows[table["row"]], times[table["step"]]
    np.testing.assert_allclose(w @ w.T, np.minimum.outer(t, t))


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(InputError, match="at most 2 rows"):
        draw(NESTED, [Leg(1)], 5, SOBOL, np.zeros((3, 5)))
    with pytest.raises(InputError, match="only 4,294,967,296"):
        draw(NESTED, [Leg(1)], 5, Points(sobol=True, first=2**32 - 2))
    levels = mlsa.LevelModel(lambda level, n, rng, p: (rng.random(n), rng.random(n)))
    with pytest.raises(InputError, match="its own random numbers"):
        draw(levels, [Leg(1)], 5, SOBOL)
