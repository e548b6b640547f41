import json

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist import analysis
from mlsa_dist.cli import invoke
from tests.analysis.synthetic import Law, synthetic


def gridded(laws, **options):
    results = synthetic(laws, **options)
    return results.assign_coords(family=("method", [name.partition("[")[0] for name in laws]))


def test_each_cost_gets_the_variant_that_is_best_there():
    laws = {"m[a]": Law(3, bias=1, sd=0), "m[b]": Law(2, 48, 1, 0), "other": Law()}
    best = analysis.best(gridded(laws))
    # The two cost the same at an error of 1/48.
    assert best.variant.sel(label="m").values.tolist() == ["m[a]", "m[a]", "m[b]", "m[b]"]
    summary = analysis.summarize(best)
    np.testing.assert_allclose(summary.cost.sel(label="m"), [16**3, 32**3, 48 * 64**2, 48 * 128**2])
    assert summary.done.values.tolist() == [[25] * 4, [50] * 4]
    assert summary.pending.sum() == 0


def test_luck_is_not_rewarded():
    results = gridded({f"m[{i}]": Law() for i in range(12)}, accuracies=np.ones(30), replicas=10)
    results = results.assign_coords(accuracy=1 - 1e-9 * np.arange(30))
    squares = analysis.summarize(analysis.best(results)).rmse ** 2
    # The least of 12 mean squares of five normals would average 0.25.
    assert squares.mean() == pytest.approx(1, abs=3.5 * np.sqrt(2 / 5 / 30))


def test_a_variant_that_often_fails_is_not_picked():
    results = gridded({"m[wild]": Law(sd=0.1), "m[tame]": Law()}, accuracies=[0.1])
    assert analysis.best(results).variant.item() == "m[wild]"
    results.status[0, 0, 0, :20] = 2
    assert analysis.best(results).variant.item() == "m[tame]"


def test_the_commands_show_a_real_grid_at_its_best(tmp_path, capsys):
    method = {"name": "sa", "start": 4.0, "step": {"offset": 100}}
    study = mlsa.Study(
        target=mlsa.catalog.get("quadratic-option").target("var"),
        methods=[method | {"grid": {"step.gain": [1e-4, 2]}}, {"name": "exact-sa"}],
        accuracy=[1 / 32],
        replicas=10,
    )
    store = str(tmp_path / "s.zarr")
    mlsa.run(study, store, workers=1, progress=False)
    assert invoke(["summary", store, "--best", "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    found = [(row["method"], row["variant"], row["done"]) for row in rows]
    assert found == [("sa", "sa[step.gain=2]", 5), ("exact-sa", "", 10)]
    assert invoke(["summary", store, "--best"]) == 0
    assert "sa[step.gain=2]" in capsys.readouterr().out
    assert invoke(["report", store, "--best", "--by-case"]) == 0
    assert "sa[step.gain=2]" in (tmp_path / "s.html").read_text("utf-8")
