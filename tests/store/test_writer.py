"""The writer against plain xarray and an array kept in memory."""

import json
import shutil
import subprocess
import sys
import threading
import warnings
from contextlib import closing, contextmanager

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from mlsa_dist import InputError, open_results
from mlsa_dist.outcome import Extra, Flag, Level, Outcome
from mlsa_dist.store import journal
from mlsa_dist.store.files import LocalFiles
from mlsa_dist.store.group import Group, Variable
from mlsa_dist.store.journal import Entry
from mlsa_dist.store.schema import Status
from mlsa_dist.store.writer import Commit, Layout, Record, Store
from tests.runtime.support import environment


def layout(cases=1, methods=("a",), replicas=2, components=1):
    return Layout(
        attrs={"study": {"name": "s"}},
        methods=methods,
        accuracies=[0.5],
        components=[f"c{i}" for i in range(components)],
        cases=cases,
        replicas=replicas,
        swept={"params.x": [float(case) for case in range(cases)]},
        references={case: np.full(components, case + 0.5) for case in range(cases)},
        cost_exponents={(0, 0, 0): 2.5},
        nodes={"vol": [0.25] * components},
    )


def record(cell, value, levels=1, components=1, extras=None):
    values = value + np.arange(components, dtype=float)
    level = Level(values, values, 10, 20, 1, 4)
    outcome = Outcome(values, values, [level] * levels, Flag.START, f"é {value}", extras or {})
    return Record(cell, Status.DONE, outcome, 2**40 + 1, 0.5)


@contextmanager
def writing(path, shape):
    with closing(Store(path)) as store:
        store.lock()
        store.extend(shape)
        yield store


def test_plain_xarray_reads_it_without_a_warning_or_this_package(tmp_path):
    with writing(tmp_path / "s", layout(methods=["</b> é", "=1+1"])) as store:
        jobs = [Entry((0, 0, 0, 0), "digest", "level-0", 1.0, 1.0, np.ones(2))]
        store.commit(Commit([record((0, 1, 0, 1), 7.0, levels=2)], jobs))
    script = f"""
import sys, warnings, xarray, zarr
warnings.simplefilter("error")
for consolidated in (None, False):
    results = xarray.open_zarr({str(tmp_path / "s")!r}, consolidated=consolidated).load()
    cell = results.sel({{"method": "=1+1", "accuracy": 0.5, "replica": 1}}).squeeze()
    assert (cell.estimate, cell.cost, cell.message, cell.status) == (7, 2**40 + 1, "é 7.0", 1)
    assert (cell["params.x"], cell.reference, list(cell.level_cost)) == (0, 0.5, [20, 20])
    assert (cell.coords["over.vol"], cell.parameter) == (0.25, "vol")
    assert results.estimate.count() == 1 and results.status.dtype == "int8"
    assert results.status.attrs["flag_meanings"] == "pending done failed"
assert "mlsa_dist" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    script = f"import sys, mlsa_dist; mlsa_dist.open_results({str(tmp_path / 's')!r})\n"
    script += "assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, env=environment())


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(1, 4)] * 3), st.integers(0, 2**32))
def test_rows_land_where_numpy_puts_them(tmp_path_factory, chunks, seed):
    folder, chance = tmp_path_factory.mktemp("group"), np.random.default_rng(seed)
    (folder / "journal").mkdir()
    group = Group(LocalFiles(folder), None)
    group.sizes = {"a": 5, "b": 3, "c": 6}
    group.variables["v"] = Variable(("a", "b", "c"), chunks)
    expected = np.full((5, 3, 6), np.nan)
    for _ in range(3):
        cells = np.transpose(np.divmod(chance.permutation(15)[: chance.integers(1, 9)], 3))
        values = chance.normal(size=(len(cells), chance.integers(1, 7)))
        expected[cells[:, 0], cells[:, 1], : values.shape[1]] = values
        group.write_rows("v", cells, values)
        group.publish()
    np.testing.assert_array_equal(xr.open_zarr(folder, chunks=None).v, expected)
    np.testing.assert_array_equal(group.read("v"), expected)


def test_levels_and_extras_grow_and_are_padded(tmp_path):
    surface = np.arange(3e5).reshape(3, -1)
    with writing(tmp_path / "s", layout(methods=["a", "b"], components=300)) as store:
        small = {"surface": Extra(("level", "node"), [[1.0, 2.0]]), "gain": Extra((), 3.0)}
        store.commit(Commit([record((0, 0, 0, 0), 1.0, 1, 300, small)]))
        large = {"surface": Extra(("level", "node"), surface)}
        store.commit(Commit([record((0, 0, 0, 1), 2.0, 20, 300, large)]))
    results = open_results(tmp_path / "s").squeeze(["case", "accuracy"])
    assert results.level_estimate.count(["level", "component"]).values.tolist() == [
        [300, 6000],
        [0, 0],
    ]
    assert results.surface[0, 0, :1, :3].fillna(-1).values.tolist() == [[1, 2, -1]]
    np.testing.assert_array_equal(results.surface[0, 1, :3], surface)
    assert results.gain.fillna(-1).values.tolist() == [[3, -1], [-1, -1]]


def test_a_whole_dataset_can_be_masked_by_status(tmp_path):
    with writing(tmp_path, layout()) as store:
        store.commit(Commit([record((0, 0, 0, 1), 7.0)]))
    results = open_results(tmp_path)
    assert results.where(results.status == 1).message.count() == 1
    done = results.where(results.status == 1, drop=True)
    assert (done.estimate.item(), done.message.item()) == (7, "é 7.0")


def test_an_outcome_replaces_the_levels_shown_early(tmp_path):
    cell, level = (0, 0, 0, 0), record(None, 9.0).outcome.levels[0]
    with writing(tmp_path / "s", layout()) as store:
        store.commit(Commit(levels=[(cell, 2, level)]))
        assert open_results(tmp_path / "s").level_estimate[cell][2] == 9
        store.commit(Commit([record(cell, 1.0, levels=2)]))
    assert open_results(tmp_path / "s").level_estimate[cell].fillna(-1).values.tolist() == [
        [1],
        [1],
        [-1],
    ]


def test_a_store_is_whole_after_every_single_write(tmp_path, monkeypatch):
    path, seen = tmp_path / "s", set()
    with writing(path, layout()) as store:
        store.commit(Commit([record((0, 0, 0, 0), 1.0)]))
    usual, lock, copies = LocalFiles.write, threading.Lock(), []

    def write_and_copy(files, key, data):
        with lock:
            usual(files, key, data)
            copies.append(shutil.copytree(path, tmp_path / f"copy-{len(copies)}"))

    with monkeypatch.context() as patch:
        patch.setattr(LocalFiles, "write", write_and_copy)
        with writing(path, layout(cases=2, methods=["a", "b"], replicas=3)) as store:
            extras = {"depth": Extra(("level",), [1.0, 2.0, 3.0])}
            store.commit(Commit([record((1, 1, 0, 2), 5.0, 3, extras=extras)]))
    for copy in copies:
        with warnings.catch_warnings(action="error"):
            results = xr.open_zarr(copy, chunks=None)
        seen.add((results.status.shape, int(results.status.sum())))
        assert results.estimate[0, 0, 0, 0, 0] == 1
        assert results["params.x"].values.tolist() == [0, 1][: results.sizes["case"]]
        if results.status.sum() == 2:
            cell = (1, 1, 0, 2)
            assert results.estimate[cell] == results.level_estimate[cell][2] == 5
            assert results.depth[cell][2] == 3
    assert seen == {((1, 1, 1, 2), 1), ((2, 2, 1, 3), 1), ((2, 2, 1, 3), 2)}


def test_the_journal_stays_small_and_survives_a_damaged_segment(tmp_path):
    with writing(tmp_path / "s", layout()) as store:
        for number in range(100):
            entry = Entry((0, 0, 0, number % 2), "d", f"job-{number}", 1, 2, np.arange(number / 1))
            store.commit(Commit(jobs=[entry]))
    segments = sorted((tmp_path / "s/journal").glob("*.npz"))
    assert len(segments) <= journal._MERGE_AT
    segments[-1].write_bytes(segments[-1].read_bytes()[:100])
    with writing(tmp_path / "s", layout()) as store:
        found = {entry.job: entry.values.tolist() for entry in store.entries}
        assert found == {f"job-{number}": list(range(number)) for number in range(99)}
        store.commit(Commit([record((0, 0, 0, 0), 1.0), record((0, 0, 0, 1), 1.0)]))
    assert not list((tmp_path / "s/journal").glob("*.npz"))


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "journal"])
def test_what_is_not_our_store_is_never_touched(tmp_path, kind):
    path = tmp_path / "theirs"
    if kind == "file":
        path.write_text("precious")
    elif kind == "zarr":
        xr.Dataset({"estimate": ("x", [1.0])}).to_zarr(path, consolidated=False)
    else:
        (path / kind).mkdir(parents=True)
        (path / kind / "notes.txt").write_text("precious")
    before = sorted(tmp_path.rglob("*"))
    for action in (Store, open_results):
        with pytest.raises(InputError, match="is not an mlsa-dist store"):
            action(path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_a_copy_made_by_xarray_can_be_read_but_not_extended(tmp_path):
    with writing(tmp_path / "s", layout()) as store:
        store.commit(Commit([record((0, 0, 0, 0), 1.0)]))
    open_results(tmp_path / "s").to_zarr(tmp_path / "copy")
    assert open_results(tmp_path / "copy").equals(open_results(tmp_path / "s"))
    with pytest.raises(InputError, match="rewritten by another tool"):
        Store(tmp_path / "copy")
    zarr.consolidate_metadata(tmp_path / "s")
    assert Store(tmp_path / "s").status.sum() == 1


def test_an_empty_folder_becomes_a_store_with_one_writer(tmp_path):
    with writing(tmp_path, layout()):
        with pytest.raises(InputError, match="Another run"):
            Store(tmp_path).lock()
        assert open_results(tmp_path).sizes["replica"] == 2
    with writing(tmp_path, layout(replicas=1)):
        assert open_results(tmp_path).sizes["replica"] == 2


def test_of_two_runs_that_create_one_store_the_second_is_refused(tmp_path):
    late = Store(tmp_path / "s")
    late.lock()
    with writing(tmp_path / "s", layout()), pytest.raises(InputError, match="Another run"):
        late.extend(layout(replicas=9))
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


def test_a_newer_format_and_a_damaged_chunk_are_named(tmp_path, caplog):
    with writing(tmp_path, layout()) as store:
        store.commit(Commit([record((0, 0, 0, 0), 1.0)]))
    (tmp_path / "status/c.0.0.0.0").write_bytes(b"half")
    assert open_results(tmp_path).status.sum() == 1
    assert "status/c.0.0.0.0 cannot be decoded" in caplog.text
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["format_version"] = 2
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    for action in (Store, open_results):
        with pytest.raises(InputError, match="format version 2"):
            action(tmp_path)
