import numpy as np
import pytest

import mlsa_dist as mlsa
from benchmarks.euler_law import EulerLaw
from mlsa_dist import catalog
from mlsa_dist.kernels.clock import Cancelled, interruptible
from mlsa_dist.methods.sa.multilevel import MLSA
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag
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
from tests.methods.sa.tail_risk import outcomes, stream_of

GBM = catalog.get("gbm")
STRIKE = GBM.target("root", {"strike": 95})
PAIRS = mlsa.SDEModel(
    lambda t, x, p: (p.w[0] - x[0], 1.0),
    lambda t, x, p: ((1.0, 0.0), (0.6 * x[0], 0.8)),
    (0.0, 0.0),
    1.0,
    {"w": [0.2, 0.1], "a": 0.0, "b": 0.0, "matrix": [[2.0, 1.0], [-1.0, 1.0]]},
)


def mixed(x, p):
    first, second = p.a - x[0], p.b - x[1]
    return p.matrix[0, 0] * first + p.matrix[0, 1] * second, p.matrix[1, 0] * first + second


def three(x, p):
    return x[0] - 1, p.w[1] - x[1], p.a - p.w[0]


def below_a_plane(theta, p):
    excess = max(theta[0] + theta[1] + theta[2] - 1.0, 0.0) / 3
    return theta[0] - excess, theta[1] - excess, theta[2] - excess


def slow_level(target, job, matrix):
    """The recursion in plain Python, one sample at a time where the unknown enters the model."""
    count, thetas = len(job.legs), np.array([job.start] * len(job.legs))
    if target.enters_dynamics:
        legs = [Leg(leg.resolution, row) for row, leg in enumerate(job.legs)]
        sampler = target.sampler(legs, stream_of(job), lanes=1)
    else:
        x = target.model.program().sampler(job.legs, stream_of(job)).draw(job.iterations)
    path = []
    for n in range(1, job.iterations + 1):
        if target.enters_dynamics:
            sampler.vary(target.varied(thetas))
            h = sampler.draw(1)[..., 0]
        for leg in range(count):
            values = {name: rows[0] for name, rows in target.varied(thetas[leg]).items()}
            p = target.model.with_params(values).values.attributes()
            own = (
                h[leg] if target.enters_dynamics else target.residual(x[leg, :, n - 1].squeeze(), p)
            )
            gamma = job.steps.gain / (job.steps.offset + n) ** job.steps.power
            thetas[leg] = target.domain.project(thetas[leg] - gamma * matrix @ np.ravel(own))
        path.append(thetas[0] - (count > 1) * thetas[-1])
    path = np.array(path)
    return path.cumsum(0) / np.arange(1, len(path) + 1)[:, None] if job.averaged else path


TARGETS = {
    "sde": mlsa.Root(SDE, linear, "theta", (0, 3.6)),
    "sde dynamics": mlsa.Root(SDE, output, "shift", (-3.6, None)),
    "nested": mlsa.Root(NESTED, linear, "theta"),
    "nested dynamics": mlsa.Root(NESTED, output, "shift"),
    "level": mlsa.Root(LEVEL, linear, "theta"),
    "level dynamics": mlsa.Root(LEVEL, output, "shift"),
    "ball": mlsa.Root(PAIRS, mixed, ["a", "b"], ball={"center": [0, 0.5], "radius": 0.7}),
    "projection": mlsa.Root(PAIRS, three, ["w", "a"], projection=below_a_plane),
}


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("name", TARGETS)
def test_each_level_equals_the_slow_recursion_on_the_same_samples(name, averaged):
    target = TARGETS[name]
    method = MLSA(
        step={"gain": 1, "offset": 2}, coarsest=1, scale=3, averaged=averaged, trajectory=9
    )
    matrix = np.eye(target.dimension)
    if target.dimension > 1:
        method._preconditioner = matrix = matrix + 0.2 * np.tri(len(matrix))
    for job in method.plan(target, 1 / 4).jobs:
        recursion, points, done = job.begin(target, stream_of(job)), [], 0
        for step in job.trajectory_steps():
            recursion.advance(step - done)
            points.append(recursion.estimate())
            done = step
        expected = slow_level(target, job, matrix)[np.array(job.trajectory_steps()) - 1]
        np.testing.assert_allclose(points, expected, rtol=1e-9, atol=1e-12)
        assert recursion.cost == job.cost


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("sa", {}),
        ("sa", {"step": {"gain": 4, "offset": 20, "power": 0.8}, "scale": 0.1}),
        ("romberg-sa", {}),
        ("mlsa", {"ratio": 4}),
        ("mlsa", {"ratio": 4, "averaged": True, "scale": 20, "step": {"gain": 2, "offset": 20}}),
    ],
)
def test_estimates_centre_on_the_root_of_the_scheme_with_honest_errors(name, more):
    settings = {"step": {"gain": 4, "offset": 20}, "scale": 8} | more
    found = run(name, STRIKE, 1 / 16, 200, **settings)
    assert_calibrated(found, EulerLaw(16).strike(STRIKE.model.params["price"]))


@pytest.mark.parametrize("kind", ["var", "root"])
def test_the_rescaled_error_of_sa_has_frikhas_limit_law(kind):
    law, price, replicas = EulerLaw(16), STRIKE.model.params["price"], 600
    if kind == "var":
        target, gain, root = GBM.target(), 50, law.quantile(0.7)
        (slope, noise), start = law.quantile_noise(0.7), 110.0
    else:
        target, gain, root = STRIKE, 3, law.strike(price)
        (slope, noise), start = law.strike_noise(price), 99.0
    found = run("sa", target, 1 / 16, replicas, start=start, step={"gain": gain, "offset": 10})
    errors = 16 * (np.array([outcome.estimate[0] for outcome in found]) - root)
    variance = noise / (2 * slope - 1 / gain)
    assert abs(errors.mean()) < 4 * (variance / replicas) ** 0.5
    assert errors.var() == pytest.approx(variance, rel=4 * (2 / replicas) ** 0.5)


def test_the_coupling_shrinks_the_variance_of_finer_levels():
    target = catalog.get("implied-volatility").target(scheme="euler", params={"vol": 0.2})
    found = run("mlsa", target, 1 / 64, 30, ratio=4, step={"gain": 0.4, "offset": 20})
    terms = np.array([[level.estimate[0] for level in outcome.levels] for outcome in found])
    variances = terms.var(0) * [level.samples for level in found[0].levels]
    assert variances[3] < variances[1] / 4 < variances[0] / 40


@pytest.mark.parametrize(
    ("name", "root", "more"),
    [
        ("nested", 3.0, {}),
        ("level", 3.125, {}),
        ("sde dynamics", -3.125, {"start": -2.0}),
        ("nested dynamics", -3.0, {"batch": 64, "scale": 20}),
        ("level dynamics", -3.125, {"batch": 64, "start": -3.0, "scale": 1}),
    ],
)
def test_every_kind_of_model_has_its_root(name, root, more):
    settings = {"scale": 30, "coarsest": 4} | more
    assert_calibrated(run("mlsa", TARGETS[name], 1 / 8, 40, **settings), root)


@pytest.mark.parametrize("name", ["romberg-sa", "mlsa"])
def test_the_levels_telescope_to_the_finest(name):
    found = run(name, mlsa.Root(SDE, linear, "theta"), 1 / 16, 40, scale=30)
    assert_calibrated(found, 3 + 1 / 16)


def test_a_short_chain_samples_on_until_a_noisy_slope_is_clear():
    target = catalog.get("implied-correlation").target(params={"rho": 0.3})
    found = run("sa", target, 1 / 4, 100, scale=300, step={"gain": 0.25, "offset": 100})
    assert not any(Flag.FLAT_ROOT in outcome.flags for outcome in found)
    assert np.std(np.log([outcome.stderr for outcome in found])) < 0.2


def test_a_vector_root_whose_chain_spirals_has_honest_errors():
    target = mlsa.Root(PAIRS, mixed, ["a", "b"])
    found = run("sa", target, 1 / 4, 300, scale=100, step={"gain": 0.6, "offset": 3})
    assert_calibrated(found, [0.2 * (1 - 0.75**4), 1])


def test_an_indicator_residual_far_from_zero_has_honest_errors():
    def system(x, p):
        """The VaR and the ES at 0.9, as a root whose Jacobian has a jump in it."""
        return (x <= p.theta) - 0.9, 0.2 * (p.slope - p.theta - 10 * max(x - p.theta, 0.0))

    model = SDE.with_params({"centre": 1e4, "theta": 1e4 + 2, "slope": 1e4 + 2})
    target = mlsa.Root(model, system, ["theta", "slope"])
    found = run("sa", target, 1 / 2, 150, scale=200, step={"gain": 8, "offset": 100})
    assert_calibrated(found, 1e4 + 0.5 + np.array([1.281552, 1.754983]))


def test_a_root_on_a_flat_domain_is_not_taken_for_a_pinned_one():
    def on_a_line(theta, p):
        shift = (theta[0] + theta[1] - 1.0) / 2
        return theta[0] - shift, theta[1] - shift

    model = PAIRS.with_params({"w": [0, 0]})
    target = mlsa.Root(
        model, lambda x, p: (p.a - x[0], p.b - x[1]), ["a", "b"], None, None, on_a_line
    )
    assert_calibrated(run("sa", target, 1 / 4, 100, scale=50), [0, 1])


def test_a_preconditioner_turns_a_falling_residual_round():
    target = mlsa.Root(SDE.with_params({"slope": -200.0}), linear, "theta")
    method = MLSA(step={"gain": 2, "offset": 5}, scale=10)
    method._preconditioner = np.array([[-1 / 200]])
    found = outcomes(method.plan(target, 1 / 4), target, 100)
    assert_calibrated(found, 3.25)
    assert not any(outcome.message for outcome in found)


def test_a_slow_chain_is_flagged_and_advised():
    (outcome,) = run("mlsa", TARGETS["sde"], 1 / 16, scale=100, step={"gain": 0.1})
    assert outcome.flags == Flag.START
    assert "below the 1 that the theory's rate needs" in outcome.message


@pytest.mark.parametrize(("name", "gain", "advised"), [("sa", 2, 0), ("sa", 1, 1), ("mlsa", 2, 1)])
def test_frikhas_gain_conditions_are_checked(name, gain, advised):
    (outcome,) = run(name, STRIKE, 1 / 128, start=100.0, step={"gain": gain, "offset": 50})
    assert bool(outcome.message) == advised  # the slope is 0.447


@pytest.mark.parametrize("batch", [1, 16])
def test_keeping_a_trajectory_does_not_change_the_result(batch):
    plain, traced = (
        run("mlsa", TARGETS["sde dynamics"], 1 / 4, scale=200, batch=batch, trajectory=points)[0]
        for points in (0, 50)
    )
    assert plain.estimate == traced.estimate
    paths = traced.extras["trajectory"].values[..., 0]
    assert sum(path[~np.isnan(path)][-1] for path in paths) == pytest.approx(plain.estimate[0])


@pytest.mark.parametrize("name", TARGETS)
def test_a_chain_of_one_iteration_has_an_estimate(name):
    (outcome,) = run("mlsa", TARGETS[name], 1 / 2, coarsest=1, scale=1e-9, step={"gain": 0.1})
    assert np.isfinite([*outcome.estimate, *outcome.stderr]).all()


@pytest.mark.parametrize("name", ["sde", "sde dynamics", "level dynamics"])
def test_a_long_chain_can_be_cancelled(name):
    (job,), calls = plan_of("sa", TARGETS[name], 1 / 4, scale=1e12).jobs, iter(range(9))
    with interruptible(lambda: next(calls) > 2), pytest.raises(Cancelled):
        job.run(TARGETS[name], stream_of(job))
