import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mlsa_dist import InputError, analysis
from tests.analysis.synthetic import REPLICA, Law, synthetic

ONE = {"sa": Law(3, bias=0.75)}


def covers(table, name, truth):
    return float(((table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])).mean())


def test_statistics_match_their_definitions():
    results = synthetic(cases=3, replicas=20)
    summary = analysis.summarize(results).sel(accuracy=results.accuracy)
    error = (results.estimate - results.reference).sel(component="var")
    pooled = ["case", "replica"]
    np.testing.assert_allclose(summary.rmse, np.sqrt((error**2).mean(pooled)))
    np.testing.assert_allclose(summary.bias, error.mean(pooled))
    np.testing.assert_allclose(summary.variance, error.var("replica", ddof=1).mean("case"))
    np.testing.assert_allclose(summary.seconds, results.seconds.mean(pooled))
    inside = abs(error) <= 1.959964 * results.stderr.sel(component="var")
    np.testing.assert_allclose(summary.coverage, inside.mean(pooled))
    assert (summary.done == 60).all()


@pytest.mark.parametrize(("cases", "replicas"), [(1, 30), (1, 900), (100, 1), (40, 2), (4, 15)])
def test_intervals_cover_at_their_nominal_rate(cases, replicas):
    laws = {str(i): ONE["sa"] for i in range(20 if replicas > 400 else 60)}
    summary = analysis.summarize(synthetic(laws, replicas=replicas, cases=cases), confidence=0.9)
    rate = pytest.approx(0.9, abs=3.3 * np.sqrt(0.09 / summary.rmse.size))
    assert covers(summary, "rmse", 1.25 * summary.accuracy) == rate
    assert covers(summary, "bias", 0.75 * summary.accuracy) == rate
    assert covers(summary, "coverage", stats.norm.cdf(0.8949) - stats.norm.cdf(-2.3949)) == rate
    if replicas > 1:
        assert covers(summary, "variance", summary.accuracy**2) == rate
    else:
        assert summary.variance.isnull().all()


def test_intervals_cover_skewed_errors():
    laws = {str(i): ONE["sa"] for i in range(40)}
    results = synthetic(laws, replicas=150, noise=lambda rng, n: rng.exponential(size=n) - 1)
    summary = analysis.summarize(results)
    assert covers(summary, "rmse", 1.25 * summary.accuracy) > 0.95 - 3.3 * np.sqrt(0.0475 / 160)


def test_differences_between_cases_do_not_widen_an_interval():
    results = synthetic(ONE, cases=2)
    plain = analysis.summarize(results)
    results["reference"] += [[-5.0], [5.0]]
    apart = analysis.summarize(results)
    np.testing.assert_allclose(apart.bias_high, plain.bias_high)
    np.testing.assert_allclose(apart.sd, plain.sd)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(-30, 30), st.sampled_from([0.0, -3.0, 1e9]))
def test_units_and_origin_do_not_matter(power, shift):
    results = synthetic(ONE, replicas=12)
    plain, scale = analysis.summarize(results), 10.0**power
    for name in ("estimate", "reference"):
        results[name] = (results[name] + shift) * scale
    moved = analysis.summarize(results)
    for name in ("rmse", "rmse_low", "sd", "sd_high"):
        np.testing.assert_allclose(moved[name] / scale, plain[name], rtol=1e-3)


def test_every_replica_is_accounted_for():
    results = synthetic(ONE, [0.1], replicas=20)
    results.status[..., :3], results.status[..., 3:5] = 0, 2
    results.estimate[..., :5, :] = 1e6  # a commit writes data before status
    results.estimate[..., 5, :] = np.inf
    results.flags[..., 6], results.flags[..., 7] = 1, 16
    row = analysis.summarize(results).squeeze()
    counts = [int(row[n]) for n in ("done", "pending", "failed", "flagged", "flags")]
    assert counts == [14, 3, 3, 2, 17]
    assert row.bias == pytest.approx(float(results.estimate[..., 6:, :].mean()) - 2)


@pytest.mark.parametrize("unknown", [slice(None), 1])
def test_without_every_reference_only_the_spread_is_given(unknown):
    results = synthetic(cases=2)
    known = analysis.summarize(results)
    results.reference[unknown] = np.nan
    summary = analysis.summarize(results)
    assert summary.error_measure == "sd"
    assert summary[["rmse", "bias", "coverage"]].to_array().isnull().all()
    np.testing.assert_array_equal(summary.sd, known.sd)


def test_coverage_counts_the_methods_own_bias_estimate():
    results = synthetic({"sa": Law(bias=-10)}, [0.1], replicas=200)
    assert analysis.summarize(results).coverage.item() == 0
    results["bias"] = -1.0 + 0 * results.estimate
    assert analysis.summarize(results).coverage.item() == pytest.approx(0.975, abs=0.035)


@pytest.mark.parametrize(
    ("means", "replicas", "drifting"),
    [
        ([0.0], 50, False),
        ([1.4], 50, False),
        ([-2.2], 50, True),
        ([2.2, -2.2], 50, True),
        ([0.0] * 200, 2, False),
        ([np.nan], 50, False),
    ],
)
def test_chains_that_drift_together_flag_their_row(means, replicas, drifting):
    results = synthetic(ONE, [0.1], replicas=replicas, cases=len(means))
    noise = np.random.default_rng(0).standard_normal(results.estimate.shape)
    results["drift"] = (*REPLICA, "component"), noise + np.reshape(means, (-1, 1, 1, 1, 1))
    assert analysis.summarize(results).drifting.item() == drifting


def test_selections_and_a_few_replicas_work():
    results = synthetic(replicas=3)
    row = analysis.summarize(
        results.loc[{"method": "multi"}].sel(accuracy=1 / 16, component="var", case=0)
    )
    assert row.rmse.item() == analysis.summarize(results).rmse.loc[{"method": "multi"}][0]
    assert np.isnan(row.rmse_low.item())


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match=r"no component 'vaar'. Did you mean 'var'"):
        analysis.summarize(synthetic(), component="vaar")
    with pytest.raises(InputError, match="confidence must be between"):
        analysis.summarize(synthetic(), confidence=95)
    with pytest.raises(InputError, match="lack status"):
        analysis.summarize(synthetic().drop_vars("status"))


def test_normality_recovers_the_limit_law():
    law = analysis.normality(synthetic({"sa": Law(bias=0.75, sd=2)}, replicas=2000, cases=3))
    np.testing.assert_allclose(law["mean"], 0.75, atol=4 * 2 / np.sqrt(6000))
    np.testing.assert_allclose(law.sd, 2, atol=4 * 2 / np.sqrt(12000))
    np.testing.assert_allclose(law.predicted_sd, 2)
    assert (law.p_value > 1e-4).all()


def test_normality_rejects_a_skewed_law():
    results = synthetic(ONE, replicas=4000, noise=lambda rng, n: rng.exponential(size=n))
    law = analysis.normality(results)
    np.testing.assert_allclose(law.skewness, 2, atol=4 * np.sqrt(72 / 4000))
    assert (law.p_value < 1e-10).all()
