"""A user's own method, steps and counts: from a file or a notebook, on threads and processes."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import mlsa_dist as mlsa
from mlsa_dist import InputError, Study
from mlsa_dist.cli import invoke
from mlsa_dist.extend import Extra, Job, Method, Outcome, Plan, Result

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text("utf-8")
JACKKNIFE = re.search(r"```python mine.py\n(.*?)```", PAGE, re.DOTALL)[1]
STEPS = "OFFSET = 100\n\ndef gamma(n):\n    return 1 / (OFFSET + n)\n"
OPTION = mlsa.catalog.get("quadratic-option").model
STUDY = """
replicas = {replicas}
accuracy = {accuracy}
[problem]
model = "quadratic-option"
{target}
[[method]]
{method}
"""
PROBABILITY = 'target = "probability"\nabove = 2.0'


def write(folder, code, method, target=PROBABILITY, accuracy=0.01, replicas=2):
    (folder / "mine.py").write_text(code, "utf-8")
    text = STUDY.format(method=method, target=target, accuracy=accuracy, replicas=replicas)
    (folder / "study.toml").write_text(text, "utf-8")
    return folder / "study.toml"


def run(study, store, **more):
    return mlsa.run(study, store, workers=1, progress=False, **more)


def test_the_jackknife_of_the_docs_removes_most_of_the_bias(tmp_path):
    assert len(JACKKNIFE.splitlines()) < 50
    method = 'name = "mine.py:Jackknife"\ninner = 0.25'  # 16 inner samples
    results = run(write(tmp_path, JACKKNIFE, method, accuracy=3e-4, replicas=8), tmp_path / "s")
    errors = results.estimate.sel(label="Jackknife").values.ravel() - 2 * norm.cdf(-math.sqrt(5))
    # Without the jackknife, 16 inner samples give a bias of 0.004.
    assert abs(errors.mean()) < 4 * 3e-4 / math.sqrt(8) + 2e-4
    np.testing.assert_allclose(results.stderr, 3e-4, rtol=0.3)


def test_a_file_and_a_notebook_give_the_same_on_processes_as_on_threads(tmp_path):
    methods = 'name = "mine.py:Jackknife"\ninner = 1'
    expected = run(write(tmp_path, JACKKNIFE, methods), tmp_path / "threads")
    cell = {"__name__": "__main__"}
    exec(JACKKNIFE + STEPS, cell)
    from_file = Study.from_file(tmp_path / "study.toml")
    (tmp_path / "mine.py").unlink()  # so that no worker can read it
    target = mlsa.Probability(OPTION, above=2.0)
    notebook = Study(target=target, methods=[cell["Jackknife"](inner=1)], accuracy=0.01, replicas=2)
    stepped = {"name": "sa", "start": 2.0, "step": cell["gamma"]}
    stepped = Study(target=mlsa.ValueAtRisk(OPTION, 0.9), methods=[stepped], accuracy=1 / 16)

    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        for name, study in (("file", from_file), ("notebook", notebook)):
            found = mlsa.run(study, tmp_path / name, client, progress=False)
            assert (found.status == 1).all()
            np.testing.assert_array_equal(found.estimate, expected.estimate)
        found = mlsa.run(stepped, tmp_path / "steps", client, progress=False)
    assert found.estimate.item() == run(stepped, tmp_path / "steps here").estimate.item()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2 * whole", "3 * whole"),
        ("2000", "3000"),
        ("float = 2.0", "float = 3.0"),
        ("half: int\n    count: int", "count: int\n    half: int"),
    ],
    ids=["the job", "the plan", "a default", "the order of fields"],
)
def test_an_edit_to_a_method_is_noticed_and_a_comment_is_not(tmp_path, old, new):
    method = 'name = "mine.py:Jackknife"'
    run(write(tmp_path, JACKKNIFE, method, replicas=1), tmp_path / "s")
    assert (run(write(tmp_path, "# Mine.\n" + JACKKNIFE, method), tmp_path / "s").status == 1).all()
    with pytest.raises(InputError, match="'Jackknife': the code of the method has changed"):
        run(write(tmp_path, JACKKNIFE.replace(old, new), method), tmp_path / "s")


def test_an_edit_is_noticed_at_another_accuracy_too(tmp_path):
    method, edited = 'name = "mine.py:Jackknife"', JACKKNIFE.replace("2000", "3000")
    run(write(tmp_path, JACKKNIFE, method, accuracy=0.02), tmp_path / "old")
    study = write(tmp_path, edited, method, accuracy=0.01)
    with pytest.raises(InputError, match=r"the code of the method has changed \(accuracy 0.02\)"):
        run(study, tmp_path / "old")
    run(study, tmp_path / "new")
    stores = [str(tmp_path / name) for name in ("old", "new", "both")]
    assert invoke(["merge", *stores[:2], "--store", stores[2]]) == 2
    assert (run(study, tmp_path / "old", redo="Jackknife").status == 1).sum() == 2


def test_an_edit_to_an_overridden_base_class_is_noticed(tmp_path):
    child = (
        "class Child(Jackknife):\n    def plan(self, t, a):\n        return super().plan(t, a)\n"
    )
    method = 'name = "mine.py:Child"'
    run(write(tmp_path, JACKKNIFE + child, method, replicas=1), tmp_path / "s")
    run(write(tmp_path, JACKKNIFE + child, method), tmp_path / "s")
    with pytest.raises(InputError, match="has changed"):
        run(write(tmp_path, JACKKNIFE.replace("2000", "3000") + child, method), tmp_path / "s")


def test_an_edit_to_a_constant_of_a_step_function_is_noticed(tmp_path):
    method = 'name = "sa"\nstart = 2\nstep = "mine.py:gamma"'
    run(write(tmp_path, STEPS, method, 'target = "var"', 0.1), tmp_path / "s")
    with pytest.raises(InputError, match=r"step\.the code of function|code of step"):
        run(
            write(tmp_path, STEPS.replace("100", "99"), method, 'target = "var"', 0.1),
            tmp_path / "s",
        )


class One(Job):
    def run(self, target, stream):
        return Result([1.0], 1.0)


def method_of(plan):
    class Mine(Method):
        weights: tuple[float, ...] = (1.0,)

        def plan(self, target, accuracy):
            return plan(self)

    return Mine


def study_of(method, **more):
    return Study(target=mlsa.Mean(OPTION), methods=[method], accuracy=[0.5, 0.25], **more)


def test_a_class_takes_a_grid_and_settings_that_are_lists(tmp_path):
    mine = method_of(lambda m: Plan.fixed([One("a", 1)], lambda _: Outcome(sum(m.weights), 0, [])))
    entry = {"name": mine, "label": "w", "grid": {"weights": [[1, 2], [[1], [2, 3]]]}}
    results = run(study_of(entry), tmp_path / "s")
    assert results.estimate.squeeze().values.tolist() == [[3, 3], [1, 5]]


def test_settings_may_differ_in_letter_case_alone_and_text_stays_text():
    class Cased(method_of(None)):
        n: int = 0
        N: int = 0
        tag: str = ""

    (found,) = study_of({"name": Cased, "n": 1, "Tag": "007", "grid": {"N": [2]}})._methods
    assert (found.at[0.5].n, found.at[0.5].N, found.at[0.5].tag) == (1, 2, "007")


@pytest.mark.parametrize(
    ("plan", "named"),
    [
        (lambda _: None, "`plan` must return"),
        (lambda _: {}["typo"], r"test_extend.py, line \d+: KeyError"),
        (lambda _: Plan.fixed([One("a", 1), One("a", 1)], None), "Two jobs .* named 'a'"),
        (lambda _: Plan.fixed([One(1, "a")], None), "begins with its name"),
    ],
)
def test_a_faulty_plan_is_refused_before_any_work(tmp_path, plan, named):
    with pytest.raises(InputError, match=named):
        run(study_of(method_of(plan)), tmp_path / "s")


@pytest.mark.parametrize(
    ("outcome", "named"),
    [
        (1.0, "must return an Outcome"),
        (Outcome([1, 2], 0, []), "`estimate` has 2 value"),
        (Outcome(1, 0, [1]), "must hold `Level`s"),
        (Outcome(1, 0, [], extras={"cost": Extra((), 1)}), "cannot be named 'cost'"),
        (Outcome(1, 0, [], extras={"k": Extra((), [1, 2])}), "a name for each dimension"),
    ],
)
def test_a_faulty_outcome_fails_its_replica_and_spares_the_store(tmp_path, outcome, named):
    mine = method_of(lambda _: Plan.fixed([One("a", 1)], lambda _: outcome))
    results = run(study_of(mine), tmp_path / "s")
    assert (results.status == 2).all()
    assert named in results.message.values.ravel()[0]


@pytest.mark.parametrize(
    ("method", "named"),
    [
        ('name = "mine.py:Block"', "not a subclass of mlsa_dist.extend.Method"),
        ('name = "mine.py:Method"', "must define `plan`"),
        ('name = "mine.py:Jacknife"', "Did you mean 'Jackknife'"),
        ('name = "mine.py:Jackknife"\nouter = 1', "no key 'outer'"),
        ('name = "sa"\nstep = "mine.py:gama"', "step: mine.py defines no 'gama'"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(tmp_path, method, named):
    with pytest.raises(InputError, match=named):
        Study.from_file(write(tmp_path, JACKKNIFE, method))
