"""What is not a root is never reported as one."""

import math

import pytest

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.errors import SampleError
from mlsa_dist.outcome import Flag
from tests.methods.sa.roots import LEVEL, SDE, linear, output, plan_of, run

pytestmark = pytest.mark.filterwarnings("error")
EVERY = pytest.mark.parametrize("name", ["sa", "romberg-sa", "mlsa", "mlrm", "mlpr"])
FALLING = SDE.with_params({"slope": -2.0})


@EVERY
@pytest.mark.parametrize(
    "target",
    [
        mlsa.Root(FALLING, linear, "theta"),
        mlsa.Root(FALLING.with_params({"slope": -500.0}), linear, "theta"),
        mlsa.Root(FALLING, output, "shift", (-10, 10)),
        mlsa.Root(SDE.with_params({"theta": 4.0}), lambda x, p: 10 * (x > p.theta) - 5, "theta"),
    ],
    ids=["free", "overflowing", "bounded", "saturating"],
)
def test_a_residual_of_the_wrong_sign_says_so(name, target):
    with pytest.raises(SampleError, match=r"wrong sign.*Negate the residual"):
        run(name, target, 1 / 64)


@EVERY
@pytest.mark.parametrize("gain", [1e3, 1e7])
def test_steps_that_are_too_large_diverge_by_name(name, gain):
    with pytest.raises(SampleError, match=r"diverged, to theta = .*smaller `step.gain`"):
        scale = 1 if name in ("mlrm", "mlpr") else 1 / gain
        run(name, mlsa.Root(SDE, linear, "theta"), 1 / 20, step={"gain": gain}, scale=scale)


@EVERY
@pytest.mark.parametrize("domain", [{"bounds": (0, 2)}, {"ball": {"radius": 2}}])
def test_a_root_outside_the_domain_fails_as_pinned(name, domain):
    with pytest.raises(SampleError, match="pinned on the boundary"):
        run(name, mlsa.Root(SDE, linear, "theta", **domain), 1 / 64)


def test_a_price_that_no_volatility_in_the_domain_gives_fails_as_pinned():
    target = catalog.get("implied-volatility").target(params={"price": 3.5})
    with pytest.raises(SampleError, match=r"pinned on the boundary of its domain, at 0\.[45]"):
        run("mlsa", target, 1 / 64)


def test_a_root_that_only_the_fine_levels_put_outside_is_not_passed_as_good():
    target = mlsa.Root(SDE, linear, "theta", (3.2, 9))  # the root is 3 + 1/n
    with pytest.raises(SampleError, match="pinned"):
        run("mlsa", target, 1 / 64)


def test_a_root_on_the_very_boundary_is_flagged():
    found = run("sa", mlsa.Root(SDE, linear, "theta", (0, 3.0625)), 1 / 16, 20, scale=10)
    free = [outcome for outcome in found if Flag.BOUNDARY not in outcome.flags]
    # A chain that has kept clear of the boundary for its second half has a sound error bar.
    assert len(free) < 10 and all(3.0625 - each.estimate < 4 * each.stderr for each in free)


@EVERY
def test_a_residual_without_a_root_is_flagged(name):
    target = mlsa.Root(SDE, lambda x, p: 1 + 0.1 * (x - 3) + 0 * p.theta, "theta")
    (outcome,) = run(name, target, 1 / 64)
    assert outcome.flags == Flag.START | Flag.FLAT_ROOT


@EVERY
def test_an_overflowing_path_fails_by_name(name):
    model = mlsa.SDEModel(lambda t, x, p: x**3, lambda t, x, p: 1.0, 50.0, 1.0, {"theta": 0.0})
    target = mlsa.Root(model, lambda x, p: p.theta - math.tanh(x), "theta")
    with pytest.raises(SampleError, match="A path is not finite: it overflowed"):
        run(name, target, 1 / 64)


@pytest.mark.parametrize("name", ["sa", "mlrm"])
@pytest.mark.parametrize("model", [SDE, LEVEL])
def test_a_residual_that_is_not_finite_names_its_sample_and_the_iterate(name, model):
    target = mlsa.Root(model, lambda x, p: x + 0 * math.sqrt(p.shift + 1), "shift")
    with pytest.raises(SampleError, match=r"residual\(.*ValueError(.|\n)*chain was at shift = -1"):
        run(name, target, 1 / 16)


def test_a_projection_that_fails_on_the_way_says_so():
    def broken(theta, p):
        return theta if theta < 2 else math.nan

    for name in ("sa", "mlrm"):
        with pytest.raises(SampleError, match="`projection`"):
            run(name, mlsa.Root(SDE, linear, "theta", projection=broken), 1 / 16)


def test_a_residual_without_noise_is_solved_without_a_doubt():
    (outcome,) = run(
        "sa", mlsa.Root(SDE, lambda x, p: p.theta - 0.3, "theta"), 1 / 16, step={"gain": 9}
    )
    assert outcome.estimate == pytest.approx(0.3) and not outcome.flags


ROOT = mlsa.Root(SDE, linear, "theta", (0, 5))


@pytest.mark.parametrize(
    ("name", "target", "settings", "message"),
    [
        ("sa", ROOT, {"start": 7.0}, "lies outside the domain"),
        ("sa", ROOT, {"start": (1.0, 2.0)}, "2 values for 1 unknown"),
        ("sa", ROOT, {"start": {"teta": 1.0}}, "Did you mean 'theta'"),
        ("sa", ROOT, {"bounds": (6, 7)}, "do not overlap"),
        (
            "sa",
            mlsa.Root(SDE, linear, "theta", ball={"radius": 1}),
            {"bounds": (0, 1)},
            "leave out",
        ),
        ("sa", mlsa.Mean(SDE), {}, "not a mean"),
        ("sa", mlsa.ValueAtRisk(SDE, 0.5), {"start": {"theta": 1.0}}, "one number"),
        ("sa", mlsa.ValueAtRisk(SDE, 0.5), {"start": 1.0, "batch": 2}, "is for a root"),
        ("exact-sa", ROOT, {}, "an `exact` function"),
        ("romberg-sa", mlsa.Root(LEVEL, linear, "theta"), {}, "distant levels"),
        ("mlsa", mlsa.Root(LEVEL, linear, "theta"), {"ratio": 4}, "ratio = 2"),
        ("mlrm", mlsa.Root(LEVEL, linear, "theta"), {"ratio": 4}, "ratio = 2"),
        ("mlrm", mlsa.ValueAtRisk(SDE, 0.5), {}, "finds a root, not a var"),
        ("mlrm", ROOT, {"antithetic": True}, "needs a nested model"),
    ],
)
def test_settings_that_do_not_suit_the_target_are_refused(name, target, settings, message):
    with pytest.raises(mlsa.InputError, match=message):
        plan_of(name, target, 1 / 16, **settings)


@EVERY
@pytest.mark.parametrize("accuracy", [1e-9, 1e-300])
@pytest.mark.parametrize("order", [0.01, 1, 16])
def test_an_accuracy_out_of_reach_is_refused(name, accuracy, order):
    with pytest.raises(mlsa.InputError, match="coarser accuracy"):
        plan_of(name, ROOT, accuracy, weak_order=order)
