"""The refining kernel against the paper's rule in plain Python, on the same normals."""

import dataclasses
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mlsa_dist as mlsa
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import Cancelled, interruptible
from mlsa_dist.kernels.memory import LANES, address_of
from mlsa_dist.kernels.random import normals
from tests.methods.sa.tail_risk import (
    ALPHA,
    ES,
    GAUSS,
    VAR,
    SlowChain,
    outcomes,
    plan_of,
    stream_of,
)

STEP = {"gain": 0.8, "offset": 10}


def scenario(u, p):
    return u[0], 1.0 + 0.5 * u[1] ** 2


def loss(y, z, p):
    return y[0] + y[1] * z[0] + z[1] ** 2 - 1.0


def folded(x, p):
    return abs(x - 0.25)


SKEWED = mlsa.NestedModel(scenario, loss, 2, 2)
TARGETS = {
    "es": mlsa.ExpectedShortfall(SKEWED, ALPHA),
    "payoff": mlsa.ValueAtRisk(SKEWED, ALPHA, folded),
}


class Draws:
    """Scenarios and inner samples in the order in which the kernel takes their normals."""

    def __init__(self, stream):
        self.pool = normals.Pool(stream, 2 * LANES)

    def take(self, *shape):
        count = math.prod(shape)
        start = (normals._take(self.pool.address, count) - address_of(self.pool.buffer)) // 8
        return self.pool.buffer[start : start + count].reshape(shape).copy()

    def losses(self, y, count):
        """As (inner sample, scenario)."""
        n = y.shape[1]
        passes = [min(LANES // n, count - done) for done in range(0, count, LANES // n)]
        return np.concatenate([loss(y, self.take(2, copies, n), None) for copies in passes])

    def scenarios(self, total, sizes):
        for done in range(0, total, LANES):
            y = np.array(scenario(self.take(2, min(LANES, total - done)), None))
            base = np.concatenate([self.losses(y, more) for more in np.diff([0, *sizes])])
            for i in range(y.shape[1]):
                yield y[:, i : i + 1], list(base[:, i])


def half_band(own, level, depth, n, samples):
    p, ratio, h0 = own["moments"], own["ratio"], 1 / own["coarsest"]
    theta = (p - 2) / (p + 2) if p else 1
    r = 1 + 1 / theta
    psi = (h0 / ratio ** (theta * level * (r - 1) + depth)) ** (1 / r)
    if own["saturated"] and p:
        psi *= (STEP["gain"] / (STEP["offset"] + n) ** 0.95) ** (-1 / p)
    elif own["saturated"]:
        gamma, h = STEP["gain"] / (STEP["offset"] + n), h0 / ratio ** (level + depth)
        psi *= math.sqrt(math.log((gamma * h ** (1 + theta)) ** -0.5))
    return (own["confidence"] or 3 * np.std(samples)) * psi


def slow_level(job, level, own, payoff):
    """(estimate, cost, how often each depth was reached)."""
    p, ratio = own["moments"], own["ratio"]
    theta = (p - 2) / (p + 2) if p else 1
    draws, chains = Draws(stream_of(job)), [SlowChain(1.0, **STEP) for _ in job.legs]
    bases, cost, depths = [leg.resolution for leg in job.legs], 0, Counter()
    for n, (y, samples) in enumerate(draws.scenarios(job.iterations, bases[::-1]), 1):
        found = []
        for own_level, base, chain in zip((level, level - 1), bases, chains, strict=False):
            k = 0
            if found and own["coupling"] == "joint":
                k = max(found[0] - 1, 0)
            else:
                while k < math.ceil(theta * own_level):
                    some = samples[: base * ratio**k]
                    x, reach = np.mean(some), half_band(own, own_level, k, n, some)
                    reach = max(abs(payoff(x + side) - payoff(x)) for side in (-reach, reach))
                    if abs(payoff(x) - chain.var) >= reach:
                        break
                    k += 1
                    if (more := base * ratio**k - len(samples)) > 0:
                        samples += list(draws.losses(y, more)[:, 0])
            found.append(k)
            chain.feed(payoff(np.mean(samples[: base * ratio**k])), np.mean(samples[:base]))
        cost += len(samples)
        depths[found[0]] += 1
    signed = zip((1, -1), chains, strict=False)
    return sum(sign * chain.estimate() for sign, chain in signed), cost, depths


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(["adaptive-sa", "adaptive-mlsa", "adaptive-mlsa"]),
    kind=st.sampled_from(list(TARGETS)),
    iterations=st.integers(1, LANES + 50),
    own=st.fixed_dictionaries(
        {
            "coarsest": st.integers(1, 3),
            "ratio": st.sampled_from([2, 3]),
            "moments": st.sampled_from([None, 5, 11]),
            "confidence": st.sampled_from([None, 2.5]),
            "saturated": st.booleans(),
            "coupling": st.sampled_from(["separate", "joint"]),
            "trajectory": st.sampled_from([0, 7]),
        }
    ),
)
@example(
    "adaptive-mlsa",
    "es",
    2 * LANES + 90,
    {"coarsest": 5, "ratio": 2, "moments": None, "confidence": None, "saturated": False}
    | {"coupling": "separate"},
)
def test_refined_levels_equal_the_slow_rule(name, kind, iterations, own):
    target, single = TARGETS[kind], name == "adaptive-sa"
    payoff = (lambda x: folded(x, None)) if kind == "payoff" else float
    given = {key: value for key, value in own.items() if not (single and key == "coupling")}
    jobs = plan_of(name, target, 1 / 100, step=STEP, **given).jobs
    for job in jobs if single else jobs[1:4]:
        job = dataclasses.replace(job, iterations=iterations)
        level = round(math.log(job.legs[0].resolution / own["coarsest"], own["ratio"]))
        estimate, cost, depths = slow_level(job, level, own, payoff)
        result = job.run(target, stream_of(job))
        found = job.level(result)[1].estimate
        np.testing.assert_allclose(found, estimate[-len(found) :], rtol=0, atol=1e-10)
        assert result.cost == cost
        reached = len(job.refinement.widths[0]) + 1
        assert result.values[-reached:].tolist() == [depths[k] for k in range(reached)]


def test_how_a_run_is_cut_changes_no_bit():
    job = plan_of("adaptive-mlsa", ES, 1 / 64, coarsest=4, scale=3).jobs[-1]
    whole, cut = (job.begin(ES, stream_of(job)) for _ in range(2))
    whole.advance(job.iterations)
    for size in (1, LANES - 2, 1, 300, job.iterations - LANES - 300):
        cut.advance(size)
    np.testing.assert_array_equal(cut.state, whole.state)
    np.testing.assert_array_equal(cut.recent(), whole.recent())
    assert cut.cost == whole.cost > job.cost


def test_a_long_chain_can_be_cancelled():
    (job,) = plan_of("adaptive-sa", VAR, 1 / 64, coarsest=4, scale=1e9).jobs
    calls = iter(range(4))
    with interruptible(lambda: next(calls) == 3), pytest.raises(Cancelled):
        job.run(VAR, stream_of(job))


def test_many_normals_and_few_lanes():
    """The inner noise is one normal of 300, and a block holds far fewer scenarios than lanes."""
    model = mlsa.NestedModel(lambda u, p: u[0], lambda y, z, p: y + 1e-3 * z[299], 1, 300)
    target = mlsa.ValueAtRisk(model, ALPHA)
    (outcome,) = outcomes(plan_of("adaptive-sa", target, 1 / 70, coarsest=35, sigmas=300), target)
    assert abs(outcome.estimate[0] - 1.28155) < 4 * outcome.stderr[0] < 0.15
    assert outcome.extras["refinements"].values[0, 1] > 20


def test_a_band_may_leave_the_domain_of_the_payoff():
    def run(payoff, start):
        target = mlsa.ValueAtRisk(GAUSS.with_params({"centre": 9.0}), ALPHA, payoff)
        plan = plan_of("adaptive-sa", target, 1 / 64, coarsest=16, start=start, confidence=1e3)
        return outcomes(plan, target)[0]

    plain, logarithm = run(None, 10.0), run(lambda x, p: math.log(x), 2.3)
    assert logarithm.levels[0].cost == plain.levels[0].cost == 64**3
    assert math.exp(logarithm.estimate[0]) == pytest.approx(plain.estimate[0], abs=0.3)


def rarely_undefined(y, z, p):
    return y + math.sqrt(p.edge - z[0])


@pytest.mark.parametrize(("edge", "iterations"), [(0.0, 100), (3.0, 1)], ids=["base", "refined"])
def test_a_sample_that_is_not_finite_fails_by_name(edge, iterations):
    model = mlsa.NestedModel(lambda u, p: u[0], rarely_undefined, 1, 1, {"edge": edge})
    target = mlsa.ValueAtRisk(model, ALPHA)
    own = {"coarsest": 1, "ratio": 4, "confidence": 1e9}
    job = dataclasses.replace(
        plan_of("adaptive-sa", target, 4.0**-8, **own).jobs[0], iterations=iterations
    )
    with pytest.raises(SampleError, match=r"not finite: loss\(.*math domain error"):
        job.run(target, stream_of(job))
