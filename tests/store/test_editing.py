"""`--redo` and `drop`, whole and cut short after every single write."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.runtime import recorder
from mlsa_dist.store.dropping import drop_methods
from mlsa_dist.store.journal import Entry
from mlsa_dist.store.writer import Commit, Store
from tests.runtime.support import assert_same_numbers, edit, run, write_study
from tests.runtime.toys import Steering
from tests.store.support import assert_done_as_in, contents, moments, study
from tests.store.test_release_0_1 import unpack


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("original") / "s.zarr"
    return store, run(study("abc"), store)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "s.zarr")


def test_a_dropped_method_leaves_the_store_as_if_it_had_never_run(store, original, tmp_path):
    assert invoke(["drop", str(store), "--method", "a"]) == 0
    found, never = mlsa.open_results(store), run(study("bc"), tmp_path / "never.zarr")
    assert found.attrs == never.attrs
    assert (found.status == 1).all()
    assert_done_as_in(found, original[1])
    assert contents(store).keys() == contents(tmp_path / "never.zarr").keys()
    with warnings.catch_warnings(action="error"):
        assert xr.open_zarr(store, consolidated=False).method.values.tolist() == ["b", "c"]
    again = run(study("a", settings={"pause": 1e-9}), store)
    assert again.label.values.tolist() == ["b", "c", "a"]
    assert_done_as_in(again, original[1], times=False)


def test_a_drop_may_be_killed_at_any_moment(store, original, tmp_path, caplog):
    with closing(Store(store)) as writer:
        writer.lock()
        writer.commit(
            Commit(jobs=[Entry((0, m, 0, 1), "d", f"of {m}", 1, 1, np.ones(1)) for m in (1, 2)])
        )
    with moments(store, tmp_path) as copies:
        drop_methods(store, ["b"])
    seen = set()
    for number, copy in enumerate(copies[::2]):
        found = mlsa.open_results(copy)
        seen.add("".join(found.label.values))
        assert (found.status == 1).all()
        assert (found.cost_exponent == 2).all()
        assert_done_as_in(found, original[1])
        if number % 9 == 0 and "b" not in found.label:
            with closing(Store(copy)) as writer:
                writer.lock()
                assert {(e.cell, e.job) for e in writer.entries} == {((0, 1, 0, 1), "of 2")}
            xr.testing.assert_identical(mlsa.open_results(copy), mlsa.open_results(store))
    assert seen == {"abc", "ac"}
    assert "damaged" not in caplog.text


def test_a_drop_from_a_released_store_may_be_killed_too(tmp_path, caplog):
    store = unpack("arrays", tmp_path)
    clean = mlsa.open_results(store)
    with moments(store, tmp_path) as copies:
        drop_methods(store, ["mlsa"])
    for copy in copies[:14]:
        found = mlsa.open_results(copy)
        assert (found.status == 1).all()
        assert_done_as_in(found, clean)
    assert found.label.values.tolist() == ["auto"]
    assert not caplog.text


def test_a_reader_beside_a_writer_sees_no_damage(store, original, caplog, monkeypatch):
    monkeypatch.setattr(recorder, "COMMIT_SECONDS", 0.0)

    def write():
        run(study("abc"), store, redo="b")
        drop_methods(store, ["a"])

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        while not writing.done():
            found = mlsa.open_results(store)
            assert (found.status.sel(label="c") == 1).all()
            assert_done_as_in(found, original[1], times=False)
        writing.result()
    assert not caplog.text


def test_a_drop_of_nothing_or_of_everything_changes_nothing(store, capsys):
    before = contents(store)
    assert invoke(["drop", str(store), "--method", "a", "--method", "bb"]) == 2
    assert "Did you mean 'b'" in capsys.readouterr().err
    with pytest.raises(mlsa.InputError, match="without a method"):
        drop_methods(store, list("abc"))
    with closing(Store(store)) as writer, pytest.raises(mlsa.InputError, match="Another run"):
        writer.lock()
        drop_methods(store, ["a"])
    assert contents(store) == before
    with pytest.raises(mlsa.InputError, match="There is no store"):
        drop_methods(store / "absent", ["a"])


def test_variants_have_coordinates_and_are_dropped_by_family(tmp_path):
    grid = {"name": Steering, "label": "g", "grid": {"pause": [0, 1e-9], "trap": ["x"]}}
    found = run(study(methods=[grid, {"name": Steering, "label": "plain"}]), tmp_path / "s")
    for each in (found, xr.open_zarr(tmp_path / "s")):
        assert each.family.values.tolist() == ["g", "g", "plain"]
        assert each.coords["trap"].values.tolist() == ["x", "x", ""]
        np.testing.assert_array_equal(each.coords["pause"], [0, 1e-9, np.nan])
    assert len(drop_methods(tmp_path / "s", ["g"])) == 2
    with warnings.catch_warnings(action="error"):
        assert "pause" not in xr.open_zarr(tmp_path / "s", consolidated=False).variables


def test_a_redo_forgets_in_one_step_and_takes_new_settings(store, original, tmp_path, caplog):
    methods = [{"name": Steering, "label": label} for label in "abc"]
    methods[1]["give_up"] = True
    with pytest.raises(mlsa.InputError, match="--redo"):
        run(study(methods=methods), store)
    with moments(store, tmp_path) as copies:
        after = run(study(methods=methods), store, redo="b")
    assert set(after.status.sel(label="b").values.flat) == {1, 2}
    caplog.clear()
    for copy in copies:
        found = mlsa.open_results(copy)
        assert (found.status.sel(label=["a", "c"]) == 1).all()
        assert_done_as_in(found.sel(label=["a", "c"]), original[1])
        redone = found.sel(label=["b"])
        old = (redone.status == 1).all()
        assert_done_as_in(redone, original[1] if old else after)
        assert not (old and "give_up" in found.attrs["study"]["methods"]["b"]["settings"])
    assert not caplog.text
    resumed = run(study(methods=methods), copies[8])
    assert resumed.status.equals(after.status)
    assert_done_as_in(resumed, after, times=False)


def test_a_redo_ends_a_mix_of_revisions(store, monkeypatch):
    monkeypatch.setattr("mlsa_dist.study.stored._revision", lambda _: 2)
    mixed = run(study("abc", replicas=7), store)
    assert mixed.revision.sel(label="a").values.ravel().tolist() == [1] * 6 + [2]
    redone = run(study("abc", replicas=7), store, redo=["a"])
    assert redone.revision.min(["case", "accuracy", "replica"]).values.tolist() == [2, 1, 1]


def test_a_redo_forgets_nothing_until_the_run_can_start(tmp_path, capsys):
    path, store = write_study(tmp_path / "work", replicas=2), tmp_path / "s.zarr"
    first, command = run(path, store), ["run", str(path), "--store", str(store), "--workers", "1"]
    before = contents(store)
    assert invoke([*command, "--redo", "mlas"]) == 2
    assert invoke([*command, "--redo", "mlsa", "--dry-run"]) == 0
    edit(path.with_name("helpers.py"), "x * x", "x * undefined")
    assert invoke([*command, "--redo", "mlsa"]) == 2
    assert contents(store) == before
    edit(path.with_name("helpers.py"), "x * undefined", "x * x")
    assert invoke([*command, "--redo", "mlsa", "--accuracy", "1/16"]) == 0
    assert "Forgot 2 replicas of mlsa" in capsys.readouterr().err
    after = mlsa.open_results(store)
    assert_same_numbers(after, first)
    assert (after.seconds == first.seconds).all("replica").values.ravel().tolist() == [False, True]
