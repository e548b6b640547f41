"""Extending a store, refusing what would alter it, and retrying what failed."""

import json

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.runtime.recorder import Recorder
from tests.runtime.support import assert_same_numbers, edit, run
from tests.runtime.toys import Draw, toy_study


@pytest.fixture
def ran(monkeypatch):
    """The stream of each toy job that has run."""
    streams, usual = [], Draw.run

    def run_and_note(job, target, stream):
        streams.append(stream)
        return usual(job, target, stream)

    monkeypatch.setattr(Draw, "run", run_and_note)
    return streams


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_extensions_compute_only_what_is_new(tmp_path, ran):
    steps = [
        {"replicas": 1, "accuracy": [0.5]},
        {"replicas": 300},
        {"replicas": 3, "accuracy": [0.25, 0.5]},
        {"sweep": {"alpha": [0.9, 0.975]}},
        {"sweep": {"params.tau": [0.5, 0.25], "alpha": [0.975, 0.9]}},
        {"methods": [{"name": "steering", "label": "other"}, "steering"]},
    ]
    changes = {}
    for step in steps:
        before = len(ran)
        grown = run(toy_study(**(changes := changes | step)), tmp_path / "grown.zarr")
        assert len(ran) > before
    run(toy_study(**changes), tmp_path / "grown.zarr")
    assert len(set(ran)) == len(ran)

    def by_label(results):
        results = (
            results.isel(replica=range(3))
            .dropna("draw", how="all")
            .dropna("level", how="all", subset=["level_cost"])
        )
        return results.sortby(["alpha", "params.tau", "method", "accuracy"]).drop_vars("case")

    fresh = run(toy_study(**changes), tmp_path / "fresh.zarr")
    assert_same_numbers(by_label(grown), by_label(fresh))
    assert list(grown["method"].values) == ["steering", "other"]


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("book.py", "p.weight * u[0]", "p.weight * u[0] + 1", "scenario"),
        ("book.py", "SHIFT = 1.0", "SHIFT = 2.0", "SHIFT was 1.0, and is now 2.0"),
        ("helpers.py", "x * x", "x + x", "the code of loss > helpers > square has changed"),
        ("book.py", "0.7", "0.8", "params.weight was 0.7, and is now 0.8"),
        ("study.toml", "alpha = 0.9", "alpha = 0.8", "alpha was 0.9, and is now 0.8"),
        ("study.toml", '"var"', '"es"', "target was"),
        ("study.toml", "seed = 3", "seed = 4", "seed was 3, and is now 4"),
        (
            "study.toml",
            "gain = 1",
            "gain = [1, 2]",
            r"step.gain was 1.0, .* 2.0 \(accuracy 0.03125",
        ),
        ("study.toml", "scale = 1", "scale = 2", "scale was the default, and is now 2.0"),
    ],
)
def test_a_change_that_would_alter_numbers_is_refused(study_file, tmp_path, file, old, new, named):
    run(study_file, store := tmp_path / "s.zarr")
    before = contents(store)
    edit(study_file.with_name(file), old, new)
    with pytest.raises(mlsa.InputError, match=named):
        run(study_file, store)
    assert contents(store) == before


def test_edited_code_is_refused_even_for_cases_that_are_all_new(study_file, tmp_path):
    edit(study_file, "[[method]]", "[sweep]\nalpha = [0.7]\n[[method]]")
    run(study_file, tmp_path / "s.zarr")
    edit(study_file, "[0.7]", "[0.8]")
    assert run(study_file, tmp_path / "s.zarr").alpha.values.tolist() == [0.7, 0.8]
    edit(study_file, "[0.8]", "[0.6]")
    edit(study_file.with_name("helpers.py"), "x * x", "x + x")
    with pytest.raises(mlsa.InputError, match="square"):
        run(study_file, tmp_path / "s.zarr")


def test_a_stored_case_never_returns_under_other_streams(tmp_path):
    sweep = {"alpha": [0.8, 0.9]}
    run(toy_study(sweep=sweep), tmp_path / "s.zarr")
    moved = catalog.get("quadratic-option").target(alpha=0.9)
    with pytest.raises(mlsa.InputError, match=r"the case alpha = 0\.9"):
        run(toy_study(sweep=sweep, target=moved), tmp_path / "s.zarr")


def test_comments_names_references_and_spelt_out_defaults_are_no_change(study_file, tmp_path):
    first = run(study_file, tmp_path / "s.zarr")
    edit(study_file.with_name("book.py"), "def loss", "# The loss.\n\n\ndef loss")
    edit(study_file, "seed = 3", 'seed = 3\nname = "renamed"')
    edit(study_file, "alpha = 0.9", "alpha = 0.9\nreference = 0.85")
    edit(study_file, "coarsest = 4", "coarsest = 4\nratio = 2")
    again = run(study_file, tmp_path / "s.zarr")
    assert again.seconds.equals(first.seconds)
    assert (again.reference.item(), again.attrs["study"]["name"]) == (0.85, "renamed")


def test_the_attributes_describe_the_study(study_file, tmp_path):
    edit(study_file, "gain = 1", "gain = [1, 2]")
    run(study_file, tmp_path / "s.zarr")
    attrs = json.loads((tmp_path / "s.zarr/zarr.json").read_text())["attributes"]
    settings = {"start": 1, "coarsest": 4, "step": {"gain": [1, 2], "offset": 100}}
    assert attrs["study"]["methods"] == {"mlsa": {"name": "mlsa", "settings": settings}}
    assert attrs["study"]["target"]["params"] == {"weight": 0.7}
    assert "return x * x" in "".join(attrs["sources"].values())
    assert attrs["versions"]["numpy"] == np.__version__


def test_failures_are_recorded_and_only_they_are_retried(tmp_path, ran):
    (trap := tmp_path / "trap").touch()
    study = toy_study({"trap": str(trap)}, replicas=20)
    results = run(study, tmp_path / "s.zarr")
    failed = (results.status == 2).values
    assert 0 < failed.sum() < failed.size == failed.sum() + (results.status == 1).sum()
    assert np.isnan(results.estimate.values[failed]).all()
    for message in results.message.values[failed]:
        assert "ZeroDivisionError: the trap is set (toys.py, line" in message

    trap.unlink()
    first = set(ran)
    ran.clear()
    mended = run(study, tmp_path / "s.zarr")
    assert all(stream.generator().standard_normal() > 1.5 for stream in first & set(ran))
    assert_same_numbers(mended, run(study, tmp_path / "clean.zarr"))
    assert not list((tmp_path / "s.zarr").glob("journal/*.npz"))


def test_a_method_that_gives_up_fails_that_replica_alone(tmp_path):
    results = run(toy_study({"give_up": True}), tmp_path / "s.zarr")
    assert set(results.status.values.flat) == {1, 2}
    assert set(results.message.values[results.status.values == 2]) == {"the chain diverged"}


def test_a_model_that_never_gave_a_result_may_be_mended_in_place(study_file, tmp_path, undisturbed):
    edit(study_file.with_name("helpers.py"), "x * x", "x * x if x < 2 else float('nan')")
    results = run(study_file, tmp_path / "s.zarr")
    assert (results.status == 2).all()
    assert "not finite" in results.message.values.flat[0]
    edit(study_file.with_name("helpers.py"), " if x < 2 else float('nan')", "")
    assert_same_numbers(run(study_file, tmp_path / "s.zarr"), undisturbed)


def test_finished_jobs_of_unfinished_replicas_are_kept_and_shown(tmp_path, ran, monkeypatch):
    study = toy_study({"pause": 0.002}, replicas=1, accuracy=0.5)

    def interrupt(recorder, engine):
        if engine.cost >= 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "tick", interrupt)
        run(study, tmp_path / "s.zarr")
    partial = mlsa.open_results(tmp_path / "s.zarr").squeeze(["case", "method", "accuracy"])
    assert partial.status == 0
    assert partial.level_cost[0, 0] == 2
    with pytest.raises(mlsa.InputError, match="pause"):
        run(toy_study(replicas=1, accuracy=0.5), tmp_path / "s.zarr")
    first_round = set(ran[:2])
    ran.clear()
    resumed = run(study, tmp_path / "s.zarr")
    assert not first_round & set(ran)
    assert_same_numbers(resumed, run(study, tmp_path / "clean.zarr"))
