import json
import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from mlsa_dist import analysis
from mlsa_dist.analysis import export
from mlsa_dist.analysis.race import decide
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.scaling import cost_curves
from mlsa_dist.analysis.tables import Summary
from tests.analysis.synthetic import ACCURACIES, Law, synthetic

# With no noise the RMSE is exactly ε.
SLOW, FAST = Law(3, bias=1, sd=0), Law(2, price=32, bias=1, sd=0)


def summary(results):
    return Summary(Replicas(results))


def test_the_finding_says_who_wins_where_and_by_how_much():
    laws = {"exact": Law(bias=1, sd=0, exact=True), "slow": SLOW, "fast": FAST}
    headline, *rest = summary(synthetic(laws)).finding
    assert headline == (
        "At RMSE 0.00781, fast is the cheapest method without exact samples: "
        "4.0 times cheaper than slow."
    )
    assert (
        "At RMSE 0.0625, slow is 2.0 times cheaper than fast, which takes the lead near 0.031."
        in rest
    )
    assert rest[-1].startswith("exact, on exact samples, needs 0.031 times that cost")


def winners(laws, accuracies, replicas, studies, noise=None):
    for seed in range(studies):
        found = Replicas(synthetic(laws, accuracies, replicas, seed=seed, noise=noise))
        curves = cost_curves(found)
        race = decide(found, curves, list(curves))
        yield found.methods[race.leader] if race.is_won else None


@pytest.mark.parametrize(
    ("methods", "accuracies", "replicas", "freedom"), [(2, 1, 5, 5), (2, 2, 20, 1e6), (9, 1, 5, 4)]
)
def test_equal_methods_are_seldom_told_apart(methods, accuracies, replicas, freedom):
    twins = {f"m{i}": Law(3, bias=0.3) for i in range(methods)}

    def noise(rng, shape):
        return rng.standard_t(freedom, shape)

    named = list(filter(None, winners(twins, ACCURACIES[:accuracies], replicas, 60, noise)))
    assert len(named) <= stats.binom.ppf(0.999, 60, 0.03)


def test_a_factor_of_two_is_found_with_200_replicas():
    found = list(winners({"dear": Law(3, 2), "cheap": Law(3)}, ACCURACIES[:2], 200, 30))
    assert "dear" not in found
    assert found.count("cheap") >= stats.binom.ppf(0.001, 30, 0.95)


def test_a_tie_names_no_winner_and_says_what_would_settle_it():
    results = synthetic({"a": Law(), "b": Law(price=1.5)}, [0.1], replicas=20)
    results.estimate[0, 1] = results.estimate[0, 0]
    found = summary(results)
    assert found.winner is json.loads(export.to_json(found))["winner"] is None
    tie = "no method is clearly the cheapest: these replicas cannot tell a and b apart"
    assert tie in found.finding[0]
    assert "cheaper" not in " ".join(found.finding)
    asked = re.search(r"About ([\d,]+) replicas .* factor of 1.5", " ".join(found.finding))[1]
    # Each log mean square has the variance 2/n, and a test at 2% with 80% power needs 3.17 of the
    # difference's standard errors.
    assert int(asked.replace(",", "")) == pytest.approx(4 * (3.17 / np.log(1.5)) ** 2, rel=0.35)


def test_no_ratio_comes_from_an_error_that_barely_falls():
    results = synthetic({"fast": FAST, "flat": Law(3, bias=1, sd=0)})
    results.estimate.loc[{"method": "flat"}] = 2 + 0.03 * (results.accuracy * 128) ** 0.01
    found = summary(results)
    assert found.winner == "fast"
    assert np.nanmax(analysis.speedup(results, "flat").speedup) < 4**5 * 4


@pytest.mark.parametrize("variable", ["message", "leans_on_start"])
def test_a_finding_warns_of_a_winner_that_leans_on_its_start(variable):
    results = synthetic({"slow": SLOW, "fast": FAST})
    assert "start" not in " ".join(summary(results).finding)
    results["leans_on_start"] = np.nan * results.cost
    said = "gain × slope is too small, so the estimate leans on its start: raise the gain"
    results[variable][0, 1] = said if variable == "message" else 1.0
    found = summary(results)
    assert found.finding[0].endswith("But fast leans on its start.")
    assert any("same random starts" in sentence for sentence in found.finding)
    assert found.warnings[0].startswith("fast: at accuracy 1/16")


def test_a_row_of_two_revisions_names_redo():
    results = synthetic({"a b": SLOW, "fast": FAST})
    results["revision"] = xr.ones_like(results.status)
    results.revision[0, 1] = 2
    assert summary(results).warnings == []
    results.revision[0, 0, 1, 25:] = 2
    (warning,) = summary(results).warnings
    assert warning.startswith("a b: the replicas at accuracy 1/16 mix revisions 1 and 2")
    assert "--redo 'a b'" in warning


@pytest.mark.parametrize("seed", range(8))
def test_no_rival_is_ever_cheaper_than_the_winner(seed):
    rng = np.random.default_rng(seed)
    laws = {
        f"m{i}": Law(rng.uniform(2, 3), rng.uniform(1, 9), sd=rng.uniform(1, 6)) for i in range(6)
    }
    sentences = summary(synthetic(laws, replicas=20, seed=seed)).finding
    ratios = [float(s.split()[2]) for s in sentences if "times that cost" in s]
    assert len(ratios) + sum("does not reach it" in s for s in sentences) == 5
    assert min(ratios, default=1) >= 1


def test_a_cheap_method_that_stays_wrong_does_not_win():
    results = synthetic({"slow": SLOW, "fast": FAST, "stuck": Law(1)})
    results.estimate.loc[{"method": "stuck"}] = 2.5 - results.accuracy
    sentences = summary(results).finding
    assert "fast is the cheapest" in sentences[0]
    assert "stuck does not reach it: its best is 0.438." in sentences


def test_a_method_that_never_comes_near_does_not_set_the_error():
    results = synthetic({"fast": FAST, "crude": Law(1, bias=100, sd=0)})
    assert summary(results).finding == [
        "Only fast reaches RMSE 0.00781, at a cost of 5.24e5 a replica.",
        "crude does not reach it: its best is 0.781.",
    ]


def test_a_ratio_beyond_the_measured_errors_says_so():
    results = synthetic({"fast": FAST, "rival": Law(2, 64, 1, 0), "loose": Law(3, 1, 4, 0)})
    *_, rival, loose = summary(results).finding[:4]
    assert "extrapolation" not in rival
    assert loose.endswith("by extrapolation.")


def test_a_costlier_method_that_is_faster_is_named():
    results = synthetic({"slow": SLOW, "fast": FAST})
    assert not any("CPU time" in sentence for sentence in summary(results).finding)
    results["seconds"] = results.cost * xr.DataArray([0.05, 1], dims="method")
    assert "In CPU time, slow is 5.0 times faster than fast." in summary(results).finding


def test_a_finding_from_two_replicas_says_that_it_is_rough():
    assert "rough guide" in summary(synthetic(replicas=2)).finding[-1]


def test_what_is_missing_or_doubtful_is_spelled_out():
    results = synthetic({"slow": SLOW, "fast": FAST, "later": FAST}, [0.1, 0.01])
    results.status[0, 0, 0, :3], results.message[0, 0, 0, :3] = 2, "a sample is not finite"
    results.status[0, 0, 1, :7] = 0
    results.flags[0, 1, 1, :20] = 16
    results.flags[0, 1, 1, 20] = 1 << 20
    results.status[0, 2] = 0
    found = summary(results)
    assert found.warnings == [
        "slow: 7 replicas pending at accuracy 0.01.",
        "slow: 3 replicas failed at accuracy 0.1 (not in the figures): a sample is not finite.",
        "fast: 20 of 100 replicas flagged at accuracy 0.01 (still in the figures): "
        "the root is pinned on the boundary of its domain.",
        "fast: 1 of 100 replicas flagged at accuracy 0.01 (still in the figures): flag 1048576.",
        "later: not started, 100 replicas pending.",
    ]
    assert found.finding[-1] == "Some results of fast are in doubt: see the warnings."
    assert [row[2] for row in found.error_table().rows] == ["47/50", "43/50", "50", "! 50"]


def test_without_a_reference_no_rmse_is_claimed():
    found = summary(synthetic().drop_vars("reference"))
    assert "excludes bias" in found.warnings[0]
    assert "RMSE" not in " ".join([*found.finding, *found.error_table().header, found.legend])


def with_floor(replicas):
    """`piloted` costs 5e4 at every accuracy, and is ten times as accurate as `plain`."""
    laws = {"piloted": Law(0, price=5e4, bias=0.1, sd=0), "plain": Law(2, 1e3, bias=1, sd=0)}
    return synthetic(laws, replicas=replicas)


@pytest.mark.parametrize("replicas", [4, 50])
def test_no_cost_is_extrapolated_below_a_floor(replicas):
    curve = cost_curves(Replicas(with_floor(replicas)))[0]
    looser = curve.error.max(axis=1) + np.log(3)
    assert np.exp(curve.work_at(looser)[0]) == pytest.approx(5e4)


def test_the_leader_is_quoted_at_an_error_where_it_was_measured():
    headline, cost, *_ = summary(with_floor(50)).finding
    assert headline.startswith("At RMSE 0.00625, piloted is the cheapest")
    assert cost == "piloted needs a cost of 5.00e4 a replica."


def test_a_method_that_reports_no_levels_competes():
    results = synthetic({"slow": SLOW, "other": SLOW._replace(price=2), "mine": FAST})
    for name in [name for name in results.data_vars if name.startswith("level_")]:
        results[name] = results[name].where(results.method != "mine")
    assert "mine is the cheapest method: 4.0 times" in summary(results).finding[0]


def test_a_method_with_one_cost_at_every_accuracy_can_be_beaten():
    results = synthetic({"fixed": Law(0, price=1e6), "cheap": Law(2)}, ACCURACIES[:2])
    results["estimate"][:, 0, 1] = results["estimate"][:, 0, 0]
    results["cost_exponent"][:] = 2.0
    assert "cheap is the cheapest method" in summary(results).finding[0]


@pytest.mark.parametrize("lost", [0, 2])
def test_a_method_does_not_win_by_lacking_the_hard_case(lost):
    """It has not run there, or has failed there."""
    results = synthetic({"whole": Law(), "partial": Law()}, replicas=40, cases=2)
    error = results.estimate - results.reference
    results["estimate"] += error * xr.DataArray([0, 9], dims="case")
    results["status"][{"case": 1, "method": 1, "replica": slice(2, None)}] = lost
    found = summary(results)
    assert found.winner is None and "This covers 1 of the 2 cases" in found.finding[0]
    assert any("pool different cases" in warning for warning in found.warnings)


@pytest.mark.parametrize("known", [True, False])
def test_stores_of_different_problems_have_no_winner(known):
    slow, fast = (
        synthetic({"a": SLOW._replace(sd=1)}),
        synthetic({"a": FAST._replace(sd=1, price=1)}),
    )
    if not known:
        slow, fast = slow.drop_vars("reference"), fast.drop_vars("reference")
    assert summary(analysis.compare({"slow": slow, "fast": fast})).winner == "fast: a"
    fast = fast.assign({name: fast[name] + 1 for name in ("estimate", "reference") if name in fast})
    fast.attrs["study"] = {"target": {"kind": "var", "arguments": {"alpha": 0.5}}}
    found = summary(analysis.compare({"slow": slow, "fast": fast}))
    assert found.winner is None and "different problems" in found.finding[0]


def test_a_method_with_no_slope_can_win():
    """Sobol' points have no theory, and one accuracy gives no fit."""
    results = synthetic({"random": Law(), "sobol": Law(sd=0.05)}, [0.1], replicas=40)
    results["cost_exponent"][{"method": 1}] = np.nan
    assert summary(results).winner == "sobol"
