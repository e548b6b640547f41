"""No result depends on the units or the origin of the state, of time or of the payoff."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mlsa_dist as mlsa
from tests.methods.montecarlo.cases import finish, plan

GROWTH, VOL = 0.3, 0.3
LAW = stats.lognorm(VOL, scale=math.exp(GROWTH - VOL**2 / 2))
"""Of the stock at the horizon. The state is origin + unit·stock, and the payoff is alike."""
SHORTFALL = LAW.mean() * stats.norm.cdf(VOL - stats.norm.ppf(0.9)) / 0.1


def drift(t, x, p):
    return GROWTH / p.horizon * (x - p.origin)


def diffusion(t, x, p):
    return VOL / math.sqrt(p.horizon) * (x - p.origin)


def start(p):
    return p.origin + p.unit


def payoff(x, p):
    return p.shift + p.scale * (x - p.origin) / p.unit


def residual(x, p):
    return payoff(x, p) - p.root


def problem(kind, model, shift, scale):
    """The target, its RMSE and its value."""
    if kind == "probability":
        return mlsa.Probability(model, above=shift + 1.5 * scale, payoff=payoff), 0.01, LAW.sf(1.5)
    target, value = {
        "mean": (mlsa.Mean(model, payoff), LAW.mean()),
        "var": (mlsa.ValueAtRisk(model, 0.9, payoff), LAW.ppf(0.9)),
        "es": (mlsa.ExpectedShortfall(model, 0.9, payoff), SHORTFALL),
        "root": (mlsa.Root(model, residual, "root"), LAW.mean()),
        "function": (mlsa.Function(model, payoff, {"scale": (scale, 1.0001 * scale)}), LAW.mean()),
    }[kind]
    return target, 0.02 * scale, shift + scale * value


def powers_of_ten(most):
    return st.floats(-most, most).map(lambda power: 10.0**power)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "tamed", "implicit"])
@pytest.mark.parametrize("kind", ["mean", "probability", "var", "es", "root", "function"])
@settings(derandomize=True, deadline=None, max_examples=3, database=None)
@given(
    powers_of_ten(8), powers_of_ten(4), powers_of_ten(8), st.floats(-1e3, 1e3), st.floats(-1e5, 1e5)
)
def test_rescaling_and_shifting_change_nothing(kind, scheme, unit, horizon, scale, origin, shift):
    origin, shift = origin * unit, shift * scale
    params = {"unit": unit, "origin": origin, "horizon": horizon, "scale": scale, "shift": shift}
    model = mlsa.SDEModel(drift, diffusion, start, horizon, params | {"root": shift}, scheme)
    target, rmse, value = problem(kind, model, shift, scale)
    outcome, cost = finish(plan("auto", target, rmse).rounds(), target)
    assert not outcome.flags
    assert abs(outcome.estimate[0] - value) < 4 * rmse
    assert cost < 3e6  # ten times what the dearest of these takes in plain units
