import math

import numpy as np
import pytest
from pydantic import ValidationError

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.methods.sa.mlrm import MLPR, MLRM
from mlsa_dist.models import Leg
from tests.methods.sa.roots import (
    LEVEL,
    NESTED,
    SDE,
    assert_calibrated,
    linear,
    output,
    plan_of,
    run,
)
from tests.methods.sa.tail_risk import stream_of

VOLATILITY = catalog.get("implied-volatility").target()
PAPER = {"ratio": 4, "noise_decay": 3}


def slow_chain(target, job, b, r, gamma1, gamma2, pull):
    """The paper's formulas as they stand, for M = 3 and α = 1."""
    theta, samplers, iterates, cost = np.array(job.start), {}, [], 0
    for n in range(1, job.iterations + 1):
        point = target.domain.project(theta)
        noise, bias = 0.5 * n ** (-r / 2), 2 * n ** (-(1 + r) / 2)
        m = max(1, math.ceil(math.log(gamma2(point) / bias, 3) - 1e-9))
        kappa = (gamma1(point) / noise) ** 2 * (m if b == 0.5 else 3 ** (m * max(0.5 - b, 0)))
        z = pull * (theta - point)
        for k in range(1, m + 1):
            legs = [Leg(3**k), Leg(3 ** (k - 1))][: 1 + (k > 1)]
            if k not in samplers:
                samplers[k] = target.sampler(legs, stream_of(job).child(k - 1))
            samplers[k].vary(target.varied(point))
            x = samplers[k].draw(math.ceil(kappa * 3 ** (-k * (b + 0.5)) - 1e-9))
            z = z + (x[0] - (k > 1) * x[-1]).mean(-1)
            cost += x.shape[-1] * sum(leg.resolution for leg in legs)
        theta = theta - 0.8 / n**job.steps.power * z
        iterates.append(theta := theta if job.averaged else target.domain.project(theta))
    weights = np.arange(1.0, len(iterates) + 1) ** r
    mean = weights @ np.array(iterates) / weights.sum()
    return (target.domain.project(mean) if job.averaged else theta), cost


@pytest.mark.parametrize("name", ["mlrm", "mlpr"])
@pytest.mark.parametrize(("b", "r"), [(1.0, 3), (0.5, 1), (0.25, 0)])
@pytest.mark.parametrize("target", [VOLATILITY, catalog.get("portfolio-choice").target()])
def test_the_recursion_is_the_papers(name, b, r, target):
    own = {"strong_order": b, "noise_decay": r, "ratio": 3, "noise": 0.5, "bias": 2.0}
    own |= {"noise_bound": {"constant": 0.7, "slope": 2}, "step": {"gain": 0.8}}
    own |= {"bias_bound": {"constant": 3, "slope": 40, "power": 2}}
    own |= {"pull": 1.5} if name == "mlpr" else {}
    (job,) = plan_of(name, target, 14 ** (-(1 + r) / 2), **own).jobs
    assert job.iterations == 14
    recursion = job.begin(target, stream_of(job))
    recursion.advance(14)
    bounds = lambda x: 0.7 + 2 * np.linalg.norm(x), lambda x: 3 + 40 * x @ x
    estimate, cost = slow_chain(target, job, b, r, *bounds, 1.5)
    np.testing.assert_allclose(recursion.estimate(), estimate, rtol=1e-9)
    assert recursion.cost == cost


@pytest.mark.parametrize(
    ("name", "step"), [("mlrm", {"gain": 0.7}), ("mlpr", {"gain": 0.5, "offset": 2})]
)
def test_the_error_falls_as_the_square_of_the_steps_and_the_cost_grows_as_its_square(name, step):
    few, many = (run(name, VOLATILITY, n**-2, 100, step=step, **PAPER) for n in (16, 48))
    errors = [np.mean([(o.estimate - 0.2) ** 2 for o in found]) ** 0.5 for found in (few, many)]
    costs = [sum(level.cost for o in found for level in o.levels) for found in (few, many)]
    assert math.log(errors[0] / errors[1], 3) == pytest.approx(2, abs=0.4)
    assert math.log(costs[1] / costs[0], 3) == pytest.approx(4, abs=0.15)
    assert_calibrated(many, 0.2)


def squared(x, p):
    """The mean of X² is 10 + 1/n for n inner samples."""
    return p.theta - x * x


@pytest.mark.parametrize("name", ["mlrm", "mlpr"])
@pytest.mark.parametrize(
    ("target", "root", "more"),
    [
        (mlsa.Root(SDE, output, "shift"), -3, {"start": -2.5}),
        (mlsa.Root(LEVEL, linear, "theta"), 3, {"start": 2.5}),
        (mlsa.Root(NESTED, squared, "theta"), 10, {"start": 9.5, "antithetic": True}),
    ],
)
def test_every_kind_of_model_has_its_root(name, target, root, more):
    own = {"step": {"gain": 2, "offset": 3}, "bias": 0.02, "strong_order": 1} | more
    assert_calibrated(run(name, target, 1 / 30, 40, **own), root)


def test_antithetic_differences_fall_twice_as_fast():
    target = mlsa.Root(NESTED, squared, "theta")
    for antithetic, factor in ((False, 4), (True, 16)):
        (outcome,) = run("mlrm", target, 1 / 600, ratio=4, start=10.0, antithetic=antithetic)
        variances = [level.variance[0] for level in outcome.levels]
        assert variances[1] / variances[2] == pytest.approx(factor, rel=0.35)


def test_levels_add_up_to_the_counted_cost_and_the_plan_foresees_it():
    (job,) = plan_of("mlrm", VOLATILITY, 1 / 2500, step={"gain": 0.7}, **PAPER).jobs
    levels = job.levels(result := job.run(VOLATILITY, stream_of(job))._replace(seconds=2.0))
    assert [level.resolution for level in levels] == [4**k for k in range(1, 7)]
    assert sum(level.cost for level in levels) == result.cost == pytest.approx(job.cost, rel=0.07)
    assert sum(level.seconds for level in levels) == pytest.approx(2)


@pytest.mark.parametrize(("coarsest", "finest"), [(1, 64), (2, 64), (24, 96), (100, 100)])
def test_the_last_step_reaches_the_bias_that_was_asked_for(coarsest, finest):
    (outcome,) = run("mlrm", mlsa.Root(SDE, linear, "theta"), 1 / 64, coarsest=coarsest)
    assert (outcome.levels[0].resolution, outcome.levels[-1].resolution) == (coarsest, finest)


def test_a_gain_below_the_papers_bound_is_advised():
    for gain, advised in ((0.3, True), (0.45, False)):  # ρ/h′ = 2/5.6
        (outcome,) = run("mlrm", VOLATILITY, 1 / 2500, start=0.2, step={"gain": gain}, **PAPER)
        assert ("below the 2 that" in outcome.message) == advised


def test_an_averaged_chain_never_samples_outside_its_domain():
    def guarded(x, p):
        return p.theta - x + 0 * math.sqrt((p.theta - 2.5) * (3.5 - p.theta))

    target = mlsa.Root(SDE, guarded, "theta", (2.5, 3.5))
    (outcome,) = run("mlpr", target, 1 / 200, step={"gain": 5}, trajectory=20)
    assert outcome.estimate == pytest.approx(3, abs=4 * outcome.stderr[0] + 0.01)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        (MLRM, {"step": {"power": 0.9}}, "step.power = 1"),
        (MLRM, {"pull": 1}, "is for `mlpr`"),
        (MLPR, {"step": {"power": 1}}, "step.power < 1"),
        (MLPR, {"batch": 2}, "does not apply"),
        (MLPR, {"noise_bound": -1}, "greater than 0"),
    ],
)
def test_settings_outside_the_theory_are_refused(method, settings, message):
    with pytest.raises(ValidationError, match=message):
        method(**settings)
