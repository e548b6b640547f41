"""Steps that are too short or too long are named, and a start that still counts is recorded."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.methods import all_methods
from mlsa_dist.outcome import Flag
from tests.methods.sa import roots
from tests.methods.sa.tail_risk import VAR, outcomes, plan_of

VOLATILITY = mlsa.catalog.get("implied-volatility").target()
LINEAR = mlsa.Root(roots.SDE, roots.linear, "theta", bounds=(-20, 20))  # the slope is 2


def leans(outcome):
    assert outcome.extras["leans_on_start"].values == ("leans on its start" in outcome.message)
    return outcome.extras["leans_on_start"].values


@pytest.mark.parametrize("averaged", [False, True])
def test_the_weight_of_the_start_is_how_far_the_estimate_follows_it(averaged):
    settings = {"step": {"gain": 0.3, "offset": 3000}, "averaged": averaged}
    low, high = (roots.run("sa", LINEAR, 1 / 64, start=x, **settings)[0] for x in (2, 3))
    assert low.extras["start_weight"].values == pytest.approx(
        (high.estimate - low.estimate)[0], rel=0.02
    )


@pytest.mark.parametrize("name", ["sa", "mlsa", "adaptive-mlsa"])
@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ({"gain": 0.05, "offset": 20}, True),
        ({"gain": 3, "offset": 1e5}, True),  # the gain is ample, but the run ends within its offset
        ({"gain": 3, "offset": 100}, False),
    ],
)
def test_a_chain_that_starts_at_the_answer_says_whether_it_leans_on_it(name, step, expected):
    more = {} if name == "sa" else {"coarsest": 16}
    for found in outcomes(plan_of(name, VAR, 1 / 64, start=1.4, step=step, **more), VAR, 5):
        assert leans(found) == expected


def mlpr(gain, steps):
    method = all_methods()["mlpr"](ratio=4, noise_decay=3, step={"gain": gain})
    return outcomes(method.plan(VOLATILITY, steps**-2), VOLATILITY, 6)


def test_an_average_with_too_small_a_gain_says_so():
    assert all(leans(found) and "raise the gain" in found.message for found in mlpr(0.1, 32))
    assert not any(found.message or found.flags for found in mlpr(0.5, 32))


def test_a_chain_that_its_bounds_hold_has_not_diverged_but_overshoots():
    bouncing = roots.run("sa", LINEAR, 1 / 8, 3, step={"gain": 9, "power": 0.6}, samples=20)
    for found in [*mlpr(5, 16), *bouncing]:
        assert found.flags
        assert np.isfinite(found.estimate).all()
    assert all("too long" in each.message and Flag.VARIANCE in each.flags for each in bouncing)
    assert sum("too long" in found.message for found in mlpr(5, 16)) >= 5


def test_a_quantile_whose_steps_jump_out_of_its_tail_is_flagged():
    step = {"gain": 300, "power": 0.6}
    for found in outcomes(plan_of("sa", VAR, 1 / 32, step=step, averaged=True), VAR, 10):
        assert found.flags
        assert "raise the gain" not in found.message


def test_a_chain_that_its_first_step_threw_far_off_is_told_to_raise_its_offset():
    target = mlsa.ValueAtRisk(VAR.model, 0.99)
    found = outcomes(plan_of("sa", target, 1 / 64, start=-9.0, step={"gain": 1}), target, 5)
    assert all(Flag.START in each.flags and "raise the offset" in each.message for each in found)


def test_one_sample_does_not_show_a_wrong_sign():
    """Its Jacobian has rank 1, and so an eigenvalue whose sign is that of its rounding."""
    target = mlsa.catalog.get("portfolio-choice").target()
    assert len(outcomes(plan_of("sa", target, 1 / 2, start=0.4, samples=1), target, 10)) == 10
