import math

import numpy as np
import pytest
from scipy import optimize, stats

import mlsa_dist as mlsa
from mlsa_dist import catalog
from tests.methods.sa.tail_risk import ALPHA, ES, GAUSS, VAR, gauss_risk, outcomes, plan_of, scores

AVERAGED = {"averaged": True, "step": {"gain": 0.4, "offset": 20}}


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("adaptive-sa", {"scale": 4}),
        ("adaptive-sa", {"scale": 4, "saturated": False, "sigmas": 4}),
        ("adaptive-sa", {"scale": 4, "confidence": 9, **AVERAGED}),
        ("adaptive-mlsa", {}),
        ("adaptive-mlsa", {"coupling": "joint", "framework": "gaussian", "scale": 5}),
        ("adaptive-mlsa", {"saturated": False, "confidence": 12}),
        ("adaptive-mlsa", AVERAGED),
    ],
)
def test_var_and_es_have_the_bias_of_the_refined_level(name, own):
    """Levels start from at most 16 inner samples, and are refined to 64."""
    found = outcomes(plan_of(name, ES, 1 / 64, **{"coarsest": 4, "scale": 30} | own), ES, 60)
    assert np.abs(scores(found, gauss_risk(64))).max() < 4
    assert np.abs(scores(found, gauss_risk(32))).min() > 8
    spread = np.std([outcome.estimate for outcome in found], axis=0, ddof=1)
    reported = np.mean([outcome.stderr for outcome in found], axis=0)
    np.testing.assert_allclose(reported, spread, rtol=0.35)
    assert not any(outcome.flags for outcome in found)


@pytest.mark.parametrize(("problem", "gain"), [("quadratic-option", 1.5), ("swap", 200)])
def test_the_catalog_shortfalls_are_as_near_as_those_of_plain_sampling(problem, gain):
    target = catalog.get(problem).target("es")
    true = np.array(catalog.get(problem).reference(target))
    own = {"start": true[1] / 2, "step": {"gain": gain, "offset": 100}}

    def errors(name, inverse_accuracy, iterations, **more):
        scale = iterations / inverse_accuracy**2
        plan = plan_of(name, target, 1 / inverse_accuracy, scale=scale, **own, **more)
        return np.array([outcome.estimate for outcome in outcomes(plan, target, 16)]) - true

    refined, plain = errors("adaptive-sa", 64, 30_000, coarsest=4), errors("sa", 64, 30_000)
    noise = np.sqrt((refined.var(0, ddof=1) + plain.var(0, ddof=1)) / 16)
    assert (np.abs(refined.mean(0) - plain.mean(0)) < 4 * noise).all()
    assert (np.abs(refined.mean(0)) < 0.45 * errors("sa", 16, 30_000).mean(0)).all()


def test_the_separate_coupling_telescopes_where_the_joint_one_does_not():
    """With θ = 1/2, levels 1 and 2 both refine once. So level 1 ends on 8 inner samples, and the
    joint coupling's level 2 starts from 4."""
    own = {"coarsest": 2, "moments": 6, "confidence": 1e6, "scale": 100}
    separate, joint = (
        outcomes(plan_of("adaptive-mlsa", VAR, 1 / 16, coupling=coupling, **own), VAR, 40)
        for coupling in ("separate", "joint")
    )
    assert abs(scores(separate, gauss_risk(16)[1])) < 4
    assert abs(scores(joint, (gauss_risk(16) + gauss_risk(8) - gauss_risk(4))[1])) < 4
    assert abs(scores(joint, gauss_risk(16)[1])) > 8


@pytest.mark.parametrize(
    ("payoff", "alpha", "expected"),
    [
        (lambda x, p: math.exp(x), ALPHA, math.exp(gauss_risk(64)[1])),
        (lambda x, p: 5.0 - x, ALPHA, 5 + gauss_risk(64)[1]),
        (lambda x, p: x * x, 2 * ALPHA - 1, gauss_risk(64)[1] ** 2),
    ],
    ids=["rising", "falling", "two-sided"],
)
def test_the_var_of_a_payoff(payoff, alpha, expected):
    target = mlsa.ValueAtRisk(GAUSS, alpha, payoff)
    step = {"gain": 6, "offset": 50}
    plan = plan_of("adaptive-mlsa", target, 1 / 64, coarsest=4, scale=20, start=3.0, step=step)
    assert abs(scores(outcomes(plan, target, 30), expected)) < 4


def rare_jump(y, z, p):
    return y + (20.0 if z[0] > 2.5758293035489 else 0.0)


def test_samples_that_have_not_met_a_rare_loss_are_refined_all_the_same():
    """A jump comes once in 200, so most scenarios show no spread in their 16 base samples."""
    target = mlsa.ValueAtRisk(
        mlsa.NestedModel(GAUSS.scenario, rare_jump, 1, 1, GAUSS.params), ALPHA
    )
    jumps = np.arange(65)
    chances = stats.binom.pmf(jumps, 64, 0.005)
    var = optimize.brentq(lambda x: chances @ stats.norm.cdf(x - 20 * jumps / 64) - ALPHA, 0, 5)
    plan = plan_of("adaptive-sa", target, 1 / 64, coarsest=4, scale=4)
    assert abs(scores(outcomes(plan, target, 30), var)) < 4


@pytest.mark.parametrize("moments", [None, 6])
def test_a_large_unit_never_narrows_the_band(moments):
    """A gain of 1e9 makes the paper's factor tiny, or the root of a negative number."""
    target = mlsa.ValueAtRisk(GAUSS, ALPHA, lambda x, p: 1e9 * x)
    own = {"coarsest": 4, "start": 1e9, "step": {"gain": 1.5e9, "offset": 20}, "moments": moments}
    saturated, unsaturated = (
        outcomes(plan_of("adaptive-sa", target, 1 / 32, saturated=each, **own), target)[0]
        for each in (True, False)
    )
    assert saturated.estimate == unsaturated.estimate
    assert saturated.extras["refinements"].values[0, -1] > 50


def test_refinement_makes_the_corrections_vary_less_and_costs_little():
    def top(name, accuracy, **own):
        found = outcomes(plan_of(name, VAR, accuracy, coarsest=16, **own), VAR, 12)
        levels = [outcome.levels[-1] for outcome in found]
        assert levels[0].resolution == 256
        return np.log([level.variance[0] for level in levels]), levels[0].cost / levels[0].samples

    plain, base = top("mlsa", 1 / 256, scale=0.25)
    refined, cost = top("adaptive-mlsa", 1 / 4096, scale=0.02, saturated=False)
    # Two indicators disagree as often as their samples are far apart: 1,024 and 4,096 inner
    # samples, in place of 128 and 256.
    expected = math.log((1 / 1024 - 1 / 4096) / (1 / 128 - 1 / 256)) / 2
    noise = math.sqrt((plain.var(ddof=1) + refined.var(ddof=1)) / 12)
    assert abs(refined.mean() - plain.mean() - expected) < 4 * noise < -expected / 2
    assert base < cost < 3 * base


@pytest.mark.parametrize("name", ["adaptive-sa", "adaptive-mlsa"])
def test_a_name_alone_is_enough(tmp_path, name):
    study = mlsa.Study(target=ES, methods=[name], accuracy="1/128", replicas=12)
    results = mlsa.run(study, tmp_path / "store.zarr", workers=1, progress=False).squeeze()
    assert (results.status == 1).all()
    # The finest level has 128 or 256 inner samples.
    error = np.abs(results.estimate.mean("replica") - gauss_risk(256))
    slack = gauss_risk(128) - gauss_risk(256)
    assert (error < slack + 4 * results.estimate.std("replica", ddof=1) / math.sqrt(12)).all()
    assert results.estimate.std("replica").max() < 0.2


def test_the_store_counts_each_depth_and_all_the_work(tmp_path):
    own = {"start": 1.0, "step": {"gain": 1.5, "offset": 20}, "coarsest": 4}
    methods = [{"name": name, **own} for name in ("adaptive-sa", "adaptive-mlsa")]
    study = mlsa.Study(target=VAR, methods=methods, accuracy=["1/16", "1/64"], replicas=3)
    results = mlsa.run(study, tmp_path / "store.zarr", workers=1, progress=False)
    refined = results.refinements.notnull().any("depth")
    assert refined.sum().item() == 3 * (2 + 3)
    assert (results.refinements.sum("depth") == results.level_samples).equals(refined)
    drawn = results.refinements * results.level_resolution * 2.0**results.depth
    assert (drawn.sum("depth") == results.level_cost).equals(refined)


@pytest.mark.parametrize("name", ["adaptive-sa", "adaptive-mlsa"])
@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"moments": 2}, "p > 2"),
        ({"framework": "moments"}, "`moments`"),
        ({"moments": 8, "saturation": {"power": 0}}, "0 < δ ≤ 1"),
        ({"saturation": {"power": 1.5}}, "0 < δ ≤ 1"),
        ({"coarsest": 64}, "ε < h₀"),
        ({"ratio": 2.5}, "ratio = 2.5.* integer"),
        ({"confidence": 0}, "confidence = 0.* greater than 0"),
        ({"confidence": 1, "sigmas": 2}, "not both"),
        ({"averaged": True, "step": {"gain": 1, "power": 1}}, "1/2 < step.power < 1"),
        ({"ratio": 5000}, "limit is 16,777,216"),
        ({"target": mlsa.Mean(GAUSS)}, "a VaR or an ES, not a mean"),
        ({"target": catalog.get("gbm").target("var")}, "needs a NestedModel"),
        ({"target": mlsa.ExpectedShortfall(GAUSS, ALPHA, lambda x, p: x * x)}, "ES of a `payoff`"),
    ],
)
def test_what_lies_outside_the_theory_is_refused_by_name(tmp_path, name, own, message):
    method = {"name": name, "start": 1.0, "step": {"gain": 1}, "coarsest": 4} | own
    target = method.pop("target", VAR)
    with pytest.raises(mlsa.InputError, match=message):
        mlsa.run(mlsa.Study(target=target, methods=[method], accuracy="1/64"), tmp_path / "s.zarr")
