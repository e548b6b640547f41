"""`solve` gives the same answer in any units of state, time and payoff."""

import math

import numpy as np
import pytest

import mlsa_dist as mlsa

RMSE = 0.01


def drift(t, x, p):
    u = (x - p.shift) / p.unit
    return (p.pull - u - u**3) * p.unit / p.clock


def diffusion(t, x, p):
    return (0.5 + 0.1 * math.sin((x - p.shift) / p.unit)) * p.unit / math.sqrt(p.clock)


def payoff(x, p):
    return p.money * ((x - p.shift) / p.unit + p.offset)


def solved(kind, scheme, unit, shift, clock, money, offset):
    """The estimate and the cost, in the units in which all five are 1 or 0."""
    params = {"unit": unit, "shift": shift * unit, "clock": clock, "pull": 0.5}
    params |= {"money": money, "offset": offset * (kind != "root")}
    model = mlsa.SDEModel(drift, diffusion, params["shift"] + unit, 2 * clock, params, scheme)
    target = {
        "mean": lambda: mlsa.Mean(model, payoff),
        "probability": lambda: mlsa.Probability(model, money * (0.6 + offset), None, payoff),
        "var": lambda: mlsa.ValueAtRisk(model, 0.9, payoff),
        "es": lambda: mlsa.ExpectedShortfall(model, 0.9, payoff),
        "root": lambda: mlsa.Root(model, payoff, "pull"),
        "function": lambda: mlsa.Function(model, payoff, {"pull": (0.0, 1.0)}),
    }[kind]()
    if kind in ("probability", "root"):
        money, offset = 1.0, 0.0
    found = mlsa.solve(target, RMSE * money, seed=1, workers=1, progress=False)
    assert found.converged, found
    value = found.estimate(pull=0.3) if kind == "function" else np.ravel(found.estimate)[0]
    return value / money - offset, found.cost


KINDS = ["mean", "probability", "var", "es", "root", "function"]
SCHEMES = ["tamed", "milstein", "implicit", "euler", "tamed", "implicit"]
"""One for each kind is enough, since `test_survey` shows that no scheme's paths depend on units."""


@pytest.mark.parametrize(("kind", "scheme"), list(zip(KINDS, SCHEMES, strict=True)))
def test_an_answer_and_its_cost_do_not_depend_on_units(kind, scheme):
    generator = np.random.default_rng(list(f"{kind} {scheme}".encode()))
    unit, clock, money = (10 ** generator.uniform(-7, 7, 3)).tolist()
    shift, offset = generator.uniform(-1e3, 1e3, 2).tolist()
    value, cost = solved(kind, scheme, 1.0, 0.0, 1.0, 1.0, 0.0)
    other, other_cost = solved(kind, scheme, unit, shift, clock, money, offset)
    assert other == pytest.approx(value, abs=3 * RMSE)
    # The two draw different samples, and one more round can triple the cost of so small a run.
    assert 1 / 4 < other_cost / cost < 4
