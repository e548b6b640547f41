import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.methods.sa.quantile_chain import density
from mlsa_dist.outcome import Flag
from tests.methods.sa.tail_risk import (
    ALPHA,
    ES,
    GAUSS,
    VAR,
    SlowChain,
    gauss_risk,
    outcomes,
    plan_of,
    scores,
    stream_of,
)

AVERAGED = {"averaged": True, "step": {"gain": 0.4, "offset": 20}}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    scale=st.floats(0.01, 4),
    power=st.sampled_from([0.6, 0.9, 1.0]),
    averaged=st.booleans(),
    bounds=st.sampled_from([None, (0.5, 3.0)]),
    trajectory=st.sampled_from([0, 9]),
)
def test_levels_equal_the_slow_recursion_on_the_same_samples(
    scale, power, averaged, bounds, trajectory
):
    averaged = averaged and power < 1
    step = {"gain": 0.5, "offset": 3, "power": power}
    own = {"averaged": averaged, "bounds": bounds, "trajectory": trajectory}
    for job in plan_of("mlsa", ES, 1 / 16, coarsest=4, scale=scale, step=step, **own).jobs:
        x = np.concatenate(list(ES.sampler(job.legs, stream_of(job)).chunks(job.iterations)), -1)
        expected = 0
        for sign, samples in zip((1, -1), x[:, 0], strict=False):
            chain = SlowChain(1.0, **step, bounds=bounds or (-math.inf, math.inf))
            for sample in samples:
                chain.feed(sample)
            expected += sign * chain.estimate(averaged)
        level = job.level(job.run(ES, stream_of(job)))[1]
        np.testing.assert_allclose(level.estimate, expected, rtol=0, atol=1e-10)
        assert level.cost == job.iterations * job.legs[0].resolution


@pytest.mark.parametrize("own", [{}, AVERAGED], ids=["last", "averaged"])
@pytest.mark.parametrize(
    ("name", "inner_samples", "more"),
    [("exact-sa", math.inf, {}), ("sa", 16, {}), ("mlsa", 16, {"coarsest": 4, "scale": 400})],
)
def test_estimates_and_their_standard_errors_match_the_closed_form(name, inner_samples, more, own):
    found = outcomes(plan_of(name, ES, 1 / 16, **{"scale": 100} | more | own), ES, 100)
    assert np.abs(scores(found, gauss_risk(inner_samples))).max() < 4
    spread = np.std([outcome.estimate for outcome in found], axis=0, ddof=1)
    reported = np.mean([outcome.stderr for outcome in found], axis=0)
    np.testing.assert_allclose(reported, spread, rtol=0.3)
    assert not any(outcome.flags for outcome in found)


@pytest.mark.parametrize("gain", [0.3, 1.5])
def test_averaging_reaches_the_best_variance_whatever_the_gain(gain):
    count, height = 100_000, gauss_risk()[0] * (1 - ALPHA)
    best = math.sqrt(ALPHA * (1 - ALPHA) / count) / height
    step = {"gain": gain, "offset": 20}
    plan = plan_of("exact-sa", VAR, 1, scale=count, averaged=True, step=step)
    errors = [outcome.estimate - gauss_risk()[1] for outcome in outcomes(plan, VAR, 200)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(best, rel=0.2)


@pytest.mark.parametrize("name", ["mlsa", "adaptive-mlsa"])
def test_a_loss_near_a_billion_moves_the_estimate_and_nothing_else(name):
    def run(centre):
        target = mlsa.ExpectedShortfall(GAUSS.with_params({"centre": centre}), ALPHA)
        plan = plan_of(name, target, 1 / 32, coarsest=4, start=centre + 1)
        return outcomes(plan, target)[0]

    near, far = run(0.0), run(1e9)
    np.testing.assert_allclose(far.estimate - 1e9, near.estimate, atol=1e-3)
    np.testing.assert_allclose(far.stderr, near.stderr, rtol=1e-2)
    assert [level.cost for level in far.levels] == [level.cost for level in near.levels]


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(0.4), stats.t(4)])
@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.7, 0.975])
def test_the_density_behind_the_standard_error_has_little_bias(law, alpha):
    samples, at = law.rvs((200, 4000), np.random.default_rng(0)), law.ppf(alpha)
    assert np.mean([density(row, at) for row in samples]) == pytest.approx(law.pdf(at), rel=0.04)


def test_an_atom_at_the_quantile_is_flagged():
    target = mlsa.ValueAtRisk(GAUSS, ALPHA, lambda x, p: min(x, 0.5))
    (outcome,) = outcomes(plan_of("exact-sa", target, 1 / 100), target)
    assert Flag.ATOM in outcome.flags
    assert outcome.estimate[0] == pytest.approx(0.5, abs=0.01)


def test_bounds_that_exclude_the_quantile_fail_by_name():
    with pytest.raises(SampleError, match="pinned on the boundary"):
        outcomes(plan_of("exact-sa", VAR, 1 / 100, start=0.0, bounds=(-1, 0.5)), VAR)


@pytest.mark.parametrize("name", ["sa", "adaptive-sa"])
def test_a_chain_of_one_iteration_has_an_estimate(name):
    more = {"coarsest": 1} if name == "adaptive-sa" else {}
    (outcome,) = outcomes(plan_of(name, ES, 0.5, scale=1e-9, **more, **AVERAGED), ES)
    assert outcome.levels[0].samples == 1
    assert np.isfinite(outcome.estimate).all()
