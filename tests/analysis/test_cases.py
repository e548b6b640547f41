import csv
import io
import json

import numpy as np
import pytest

from mlsa_dist import analysis
from mlsa_dist.analysis import export
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.tables import Summary
from tests.analysis.synthetic import Law, synthetic


def swept(key, values):
    results = synthetic({"ml": Law(levels=4)}, replicas=10, cases=2)
    noise = np.random.default_rng(1).lognormal(0, 0.3, results.level_variance.shape)
    results["level_variance"] = results.level_variance * noise
    return results.assign_coords({"case": [0, 1], key: ("case", values)})


def test_like_cases_share_their_rates():
    results = swept("params.strike", [90.0, 110.0])
    assert analysis.level_rates(results).strong_rate.mean() == pytest.approx(0.5, abs=0.1)
    assert analysis.slopes(results).slope.notnull().all()


@pytest.mark.parametrize("values", [["call", "digital"], [1.0, 2.0]])
def test_unlike_cases_each_have_their_own_rates(values):
    results = swept("payoff", values)
    results.level_variance[1] *= results.level_resolution[1] ** -1.5
    assert analysis.level_rates(results).strong_rate.isnull().all()
    assert analysis.slopes(results).slope.isnull().all()
    summary = Summary(Replicas(results))
    assert "never pooled" in summary.warnings[0]
    tables = [each.rate_table() for each in summary.rated]
    assert tables[1].caption.endswith(f"case 1 (payoff = {values[1]})")
    rates = [float(table.rows[0][4].split()[0]) for table in tables]
    assert rates == pytest.approx([0.5, 2], abs=0.3)


def test_tables_can_be_given_by_case():
    results = swept("payoff", ["=call", "digital"])
    results.estimate[1] += 100
    summary = Summary(Replicas(results))
    rows = list(csv.DictReader(io.StringIO(export.to_csv(summary, by_case=True))))
    assert [(row["case"], row["payoff"]) for row in rows[::4]] == [
        ("0", "'=call"),
        ("1", "digital"),
    ]
    assert [round(float(row["rmse"])) for row in rows] == [0] * 4 + [100] * 4
    cases = json.loads(export.to_json(summary, by_case=True))["cases"]
    assert [(case["payoff"], len(case["rows"])) for case in cases] == [("=call", 4), ("digital", 4)]
    assert export.to_latex(summary, by_case=True).count("payoff = digital") == 2
