import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.study.file import load_problem

TARGETS = [(name, kind) for name, each in catalog.problems().items() for kind in each.targets]

MODEL = """
import mlsa_dist as mlsa
from pathlib import Path

def loss(y, z, p):
    fund, rate = y
    return fund - rate + z[0]

table = mlsa.ScenarioTable.read(Path(__file__).with_name("old.csv"), weights="w")
model = mlsa.NestedModel(table, loss, inner_dim=1)
"""
STUDY = """
accuracy = 0.05
[problem]
model = "model.py:model"
target = "mean"
scenarios = {}
[[method]]
name = "auto"
"""


@pytest.mark.parametrize(("name", "kind"), TARGETS)
def test_every_catalog_target_makes_a_study_with_its_own_true_value(name, kind):
    problem = catalog.get(name)
    target = problem.target(kind)
    (case,) = mlsa.Study(target=target, methods=["auto"], accuracy=0.1)._cases
    np.testing.assert_array_equal(case.reference, problem.reference(target))


def test_a_list_of_alpha_is_one_case_in_the_problem_and_a_sweep_in_the_sweep(tmp_path):
    path, start = tmp_path / "s.toml", '[problem]\nmodel = "quadratic-option"\ntarget = "es"\n'
    path.write_text(f"{start}alpha = [0.975, 0.9]")
    (shared,) = load_problem(path).cases
    path.write_text(f"{start}[sweep]\nalpha = [0.975, 0.9]")
    high, low = load_problem(path).cases
    assert high.target.components == ("es", "var")
    assert shared.target.components == ("es[0.975]", "es[0.9]", "var[0.975]", "var[0.9]")
    assert shared.reference[::2] == pytest.approx([2.9011283, 2.0119431])
    assert shared.reference[1::2].tolist() == low.reference.tolist()


@pytest.mark.parametrize(
    ("alpha", "message"), [([], "1 to 100"), ([0.9, 0.9], "twice"), ([0.9, 99], "write 0.99")]
)
def test_a_bad_list_of_alpha_is_refused(alpha, message):
    with pytest.raises(mlsa.InputError, match=message):
        catalog.get("swap").target("var", alpha=alpha)


def swapped(folder, content, entry='"new.csv"'):
    (folder / "model.py").write_text(MODEL)
    (folder / "old.csv").write_text("fund,rate,w\n1.5,2,1\n")
    (folder / "new.csv").write_text(content)
    (folder / "s.toml").write_text(STUDY.format(entry))
    return mlsa.Study.from_file(folder / "s.toml")


def test_a_swapped_table_keeps_the_order_of_the_columns_and_the_weights(tmp_path):
    table = (
        swapped(tmp_path, "w;rate;more;fund\n1;0,5;9;10\n3;1;9;20\n")._cases[0].target.model.table
    )
    assert (table.rows.tolist(), table.weights.tolist()) == ([[10, 0.5], [20, 1]], [0.25, 0.75])
    entry = '{ file = "new.csv", weights = false, columns = ["Fonds", "Zins"] }'
    table = swapped(tmp_path, "Zins,Fonds\n0.5,10\n", entry)._cases[0].target.model.table
    assert table.row(0).fund == 10


@pytest.mark.parametrize(
    ("content", "entry", "message"),
    [
        ("fund,w\n1.5,1\n", '"new.csv"', "scenarios: new.csv: there is no column 'rate'"),
        ("fund,rate\n1.5,1\n", '"new.csv"', "write weights = false"),
        ("", '"nwe.csv"', "no file nwe.csv .* Did you mean 'new.csv'"),
        ("", "3", "must be text"),
    ],
)
def test_a_table_that_does_not_fit_the_model_is_refused(tmp_path, content, entry, message):
    with pytest.raises(mlsa.InputError, match=message):
        swapped(tmp_path, content, entry)


def test_a_store_resumes_on_the_same_numbers_and_on_no_others(tmp_path):
    def run(content):
        return mlsa.run(swapped(tmp_path, content), tmp_path / "s.zarr", workers=1, progress=False)

    first = run("fund,rate,w\n10,0.5,1\n20,1,3\n").estimate.item()
    assert first == pytest.approx(0.25 * 9.5 + 0.75 * 19, abs=0.2)
    assert run("rate;fund;w\n0,5;10;1\n1;20;3\n").estimate.item() == first
    with pytest.raises(mlsa.InputError, match=r"scenarios.*2 rows with the digest"):
        run("fund,rate,w\n10,0.5,1\n20.001,1,3\n")
