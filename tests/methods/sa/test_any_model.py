"""The SA methods serve a model in any units, or refuse it or flag it by name."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import mlsa_dist as mlsa
from mlsa_dist import InputError
from mlsa_dist.methods import all_methods
from mlsa_dist.outcome import Flag
from tests.methods.sa import roots
from tests.methods.sa.tail_risk import outcomes

MULTILEVEL = ["romberg-sa", "mlsa", "ml2r-sa"]
ADAPTIVE = ["adaptive-sa", "adaptive-mlsa"]


def run(name, target, accuracy, replicas=1, **settings):
    return outcomes(all_methods()[name](**settings).plan(target, accuracy), target, replicas)


NESTED = mlsa.NestedModel(
    lambda u, p: u[0],
    lambda y, z, p: p.shift + p.unit * (y + z[0]),
    1,
    1,
    {"unit": 1.0, "shift": 0.0},
)


def stock(unit, time):
    """Geometric Brownian motion over one year, with money and time in other units."""
    params = {"rate": 0.05 / time, "vol": 0.4 / math.sqrt(time), "unit": unit, "strike": 90 * unit}
    return mlsa.SDEModel(_drift, _diffusion, _initial, time, params)


def _drift(t, x, p):
    return p.rate * x


def _diffusion(t, x, p):
    return p.vol * x


def _initial(p):
    return 100 * p.unit


def _excess(x, p):
    return (19 * p.unit - max(x - p.strike, 0.0)) * p.unit


def assert_alike(found, expected, unit, shift=0.0):
    gap = (found.estimate - shift) / unit - expected.estimate
    assert (np.abs(gap) < 0.05 * expected.stderr).all()
    np.testing.assert_allclose(found.stderr / unit, expected.stderr, rtol=0.05)
    costs = ([level.cost for level in each.levels] for each in (found, expected))
    np.testing.assert_allclose(*costs, rtol=0.02)
    assert (found.flags, found.message) == (expected.flags, expected.message)


@pytest.mark.parametrize("kind", [mlsa.ValueAtRisk, mlsa.ExpectedShortfall])
@pytest.mark.parametrize("name", ["sa", *MULTILEVEL, *ADAPTIVE])
def test_a_nested_loss_may_be_rescaled_and_shifted(name, kind):
    (expected,) = run(name, kind(NESTED, 0.9), 1 / 64)
    for unit in 10 ** np.random.default_rng(1).uniform(-9, 9, 3):
        model = NESTED.with_params({"unit": unit, "shift": -1e4 * unit})
        assert_alike(*run(name, kind(model, 0.9), 1 / 64), expected, unit, -1e4 * unit)


@pytest.mark.parametrize("name", ["sa", *MULTILEVEL, "mlrm", "mlpr"])
def test_the_money_and_the_time_of_an_sde_may_be_rescaled(name):
    targets = [lambda model: mlsa.Root(model, _excess, "strike")]
    if name not in ("mlrm", "mlpr"):
        targets.append(lambda model: mlsa.ValueAtRisk(model, 0.7))
    for target in targets:
        (expected,) = run(name, target(stock(1.0, 1.0)), 1 / 32)
        for unit, time in ((3e6, 365.0), (7e-7, 0.01)):
            assert_alike(*run(name, target(stock(unit, time)), 1 / 32), expected, unit)


PLAIN = mlsa.PlainModel(lambda u, p: 50 * u[0], 1, {"theta": 1.0})


@pytest.mark.parametrize("name", ["exact-sa", "sa"])
def test_a_model_without_levels_takes_one_chain(name):
    found = run(name, mlsa.ValueAtRisk(PLAIN, 0.9), 1 / 64, 40)
    roots.assert_calibrated(found, 50 * norm.ppf(0.9))
    assert found[0].levels[0].cost == 64**2


@pytest.mark.parametrize("name", [*MULTILEVEL, *ADAPTIVE, "mlrm", "mlpr"])
def test_a_model_without_levels_is_refused_by_the_others(name):
    root = mlsa.Root(PLAIN, lambda x, p: p.theta - x, "theta")
    with pytest.raises(InputError, match=rf"`{name}`.*(PlainModel.*`sa`|`sa`.*PlainModel)"):
        run(name, root if name in ("mlrm", "mlpr") else mlsa.ValueAtRisk(PLAIN, 0.9), 1 / 8)


# Euler's scheme is unstable with fewer than 25 steps. At time 1 the law is all but N(3, 0.01).
STIFF = mlsa.SDEModel(lambda t, x, p: 50 * (3 - x), lambda t, x, p: 1.0, 0.0, 1.0, {"theta": 2.0})
STIFF_ROOT = mlsa.Root(STIFF, lambda x, p: p.theta - x, "theta")


@pytest.mark.parametrize(
    ("name", "settings"),
    [*((name, {}) for name in ("sa", *MULTILEVEL, "mlrm")), ("mlsa", {"step": {"gain": 2}})],
)
def test_levels_that_a_method_chooses_are_stable(name, settings):
    (found,) = run(name, STIFF_ROOT, 1 / 16, **settings)
    assert min(level.resolution for level in found.levels) >= 25
    assert abs(found.estimate[0] - 3) < 4 * found.stderr[0] < 0.3
    assert all_methods()[name](**settings).revision_for(STIFF_ROOT) == 2


def test_a_finest_level_that_is_told_to_be_unstable_is_flagged():
    (found,) = run("sa", STIFF_ROOT, 1 / 2, step={"gain": 1}, scale=100)
    assert Flag.BIAS in found.flags
    assert "the finest level is too coarse" in found.message
