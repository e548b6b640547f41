"""Disks with odd habits, archives, and netCDF."""

import fcntl
import json
import pickle
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.store import files, lock, reader
from mlsa_dist.store.writer import Commit, Store
from tests.runtime.support import assert_same_numbers, run
from tests.store.support import MODEL, contents, study
from tests.store.test_writer import record

STUDY = study(["a", "é σ"], sweep={"params.shift": [0.0, 1.0]}, replicas=2)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("original") / "s.zarr"
    return store, run(STUDY, store)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "s.zarr")


def test_where_every_node_grants_flock_a_second_writer_is_still_refused(store, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.02)
    with closing(Store(store)) as first:
        first.lock()
        monkeypatch.setattr(lock.socket, "gethostname", lambda: "another node")
        with pytest.raises(mlsa.InputError, match="Another run"):
            run(STUDY.select(replicas=3), store)
    assert (run(STUDY.select(replicas=3), store).status == 1).all()


def test_a_stalled_writer_that_was_taken_over_writes_no_more(store, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 1e5)
    with closing(Store(store)) as stalled:
        stalled.lock()
        monkeypatch.setattr(lock, "LEASE_SECONDS", 0.0)
        run(STUDY.select(replicas=3), store)
        before = contents(store)
        with pytest.raises(mlsa.MlsaError, match="has taken over"):
            stalled.commit(Commit([record((0, 0, 0, 0), 1.0)]))
    assert contents(store) == before


def test_a_copy_does_not_wait_for_the_writer_of_the_original(store, tmp_path, monkeypatch):
    with closing(Store(store)) as writer:
        writer.lock()
        copy = shutil.copytree(store, tmp_path / "copy")
        monkeypatch.setattr(lock, "LEASE_SECONDS", 1e5)
        lock.acquire(files.files_at(copy)).release()


def test_a_file_that_a_reader_holds_open_is_replaced_later(store, original, monkeypatch):
    """As on Windows."""
    usual, refused = Path.replace, set()

    def replace(path, target):
        if target.exists() and path not in refused:
            refused.add(path)
            raise PermissionError(13, "Access is denied")
        return usual(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    longer = run(STUDY.select(replicas=3), store)
    assert refused
    assert (longer.status == 1).all()
    assert longer.estimate.isel(replica=[0, 1]).equals(original[1].estimate)
    refused.clear()
    monkeypatch.setattr(files, "BUSY_SECONDS", -1.0)
    with pytest.raises(mlsa.MlsaError, match="Access is denied"):
        run(STUDY.select(replicas=4), store)


@pytest.mark.parametrize("inside", [".", "s.zarr"])
def test_a_zipped_store_is_read_and_never_written(store, original, inside, monkeypatch):
    folder = store if inside == "." else store.parent
    archive = Path(shutil.make_archive(store.parent / "zipped", "zip", folder, inside))
    before = archive.read_bytes()
    xr.testing.assert_identical(mlsa.open_results(archive), original[1])
    assert invoke(["status", str(archive)]) == invoke(["summary", str(archive)]) == 0
    assert invoke(["merge", str(archive), "--store", str(store.parent / "out")]) == 0
    assert_same_numbers(mlsa.open_results(store.parent / "out"), original[1])
    with pytest.raises(mlsa.InputError, match="Unzip it"):
        run(STUDY, archive)
    assert archive.read_bytes() == before
    monkeypatch.setattr(reader, "EAGER_BYTES", 0)
    assert pickle.loads(pickle.dumps(mlsa.open_results(archive))).equals(original[1])
    archive.write_bytes(before[:-100])
    with pytest.raises(mlsa.InputError, match=r"archive .* cannot be read"):
        mlsa.open_results(archive)


def test_results_go_to_netcdf(original, tmp_path):
    results = original[1]
    for number, part in enumerate([results, results.sel(label="é σ")[["estimate", "message"]]]):
        part.to_netcdf(tmp_path / f"{number}.nc")
        back = xr.load_dataset(tmp_path / f"{number}.nc")
        for name, variable in part.variables.items():
            np.testing.assert_equal(back[name].values.tolist(), variable.values.tolist(), name)
        assert json.loads(back.attrs["study"]) == results.attrs["study"]
    summaries = map(mlsa.analysis.summarize, (xr.load_dataset(tmp_path / "0.nc"), results))
    np.testing.assert_array_equal(*(each.cost for each in summaries))


def test_large_arrays_stay_out_of_the_attributes(tmp_path):
    weights = [np.arange(5000) + shift for shift in (0.25, 0.5, 0.75)]
    model = mlsa.LevelModel(MODEL.sample, {"shift": 0.0, "w": weights[0]}, cost=MODEL.cost)
    run(study("a", model, sweep={"params.w": weights[1:2]}), tmp_path)
    run(study("a", model), tmp_path)
    found = run(study("a", model, sweep={"params.w": weights}), tmp_path)
    assert len(set(found["params.w"].values)) == found.sizes["case"] == 3
    assert (tmp_path / "zarr.json").stat().st_size < 40_000
    weights[0][2500] += 1e-9
    with pytest.raises(mlsa.InputError, match="other code or random streams"):
        run(study("a", model.with_params({"w": weights[0]})), tmp_path)


def test_a_store_notes_the_kinds_of_cpu_that_wrote_to_it(store, original, monkeypatch, caplog):
    (kind,) = original[1].attrs["cpus"]
    monkeypatch.setattr("mlsa_dist.runtime.batch.cpu_kind", lambda: "another")
    assert set(run(STUDY.select(replicas=3), store).attrs["cpus"]) == {kind, "another"}
    assert "this run has another" in caplog.text
