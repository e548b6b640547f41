import numpy as np
import pytest
import xarray as xr

from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.tables import Summary
from tests.analysis.synthetic import Law, synthetic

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


def test_equal_methods_are_seldom_told_apart():
    twins = {"a": Law(), "b": Law()}
    headlines = [summary(synthetic(twins, seed=seed)).finding[0] for seed in range(30)]
    assert sum("within sampling error" in headline for headline in headlines) >= 25


@pytest.mark.parametrize("seed", range(8))
def test_no_rival_is_ever_cheaper_than_the_winner(seed):
    rng = np.random.default_rng(seed)
    laws = {
        f"m{i}": Law(rng.uniform(2, 3), rng.uniform(1, 9), sd=rng.uniform(1, 6)) for i in range(6)
    }
    sentences = summary(synthetic(laws, replicas=20, seed=seed)).finding
    ratios = [float(s.split()[2]) for s in sentences if "times that cost" in s]
    assert len(ratios) == 5
    assert min(ratios) >= 1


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
