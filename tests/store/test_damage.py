"""Each file of a store deleted, cut short or with a bit flipped: no wrong number in silence."""

import random
import re
import shutil
from contextlib import closing
from itertools import product

import numpy as np
import pytest
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.runtime.engine import Engine
from mlsa_dist.store import reader
from mlsa_dist.store.journal import Entry
from mlsa_dist.store.writer import Commit, Store
from tests.runtime.support import assert_same_numbers, run
from tests.store.support import assert_done_as_in, contents, moments, study
from tests.store.test_release_0_1 import unpack

STUDY = study(sweep={"params.shift": [0.0, 1.0]}, replicas=4)
TWINS = re.compile(r"level_(?!estimate)|(?!estimate|journal|checksums|method)[\w.]+/zarr")
"""Files of a kind that is tried on another."""


def harmed(data, how, chance):
    if how == "deleted":
        return None
    if how == "cut":
        return data[: chance.randrange(len(data))]
    at = chance.randrange(len(data))
    return data[:at] + bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 :]


def put(path, data):
    path.unlink() if data is None else path.write_bytes(data)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("original") / "s.zarr"
    return store, run(STUDY, store)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "s.zarr")


@pytest.mark.parametrize("how", ["deleted", "cut", "flipped"])
def test_readers_name_each_damaged_file_and_serve_the_rest(store, original, how, caplog):
    clean, chance = original[1], random.Random(0)
    for key, data in sorted(contents(store).items()):
        if not data or ".1.0.0" in key or TWINS.match(key):
            continue
        put(store / key, harmed(data, how, chance))
        caplog.clear()
        found = mlsa.open_results(store)
        (store / key).write_bytes(data)
        if f"  {key} " not in caplog.text:
            # Some bits carry nothing, and without its checksums a replica is still whole.
            assert how == "flipped" or (how == "deleted" and key.startswith("checksums/c."))
            xr.testing.assert_identical(found, clean)
        assert_done_as_in(found, clean)
        assert found.attrs == clean.attrs
        assert (found.status.sel(label="b") == 1).all()
        for name in ("reference", "cost_exponent", "params.shift"):
            assert found[name].variable.equals(clean[name].variable) or found[name].isnull().all()


@pytest.mark.parametrize(
    ("key", "how"),
    [
        *product(["zarr.json", "status/c.0.0.0.0", "flags/c.0.0.0.0"], ["deleted", "flipped"]),
        *product(["estimate/c.0.0.0.0.0", "estimate/zarr.json", "reference/c.0.0"], ["deleted"]),
        *product(["draws/c.0.0.0.0.0", "checksums/c.0.0.0.0", "method/c.0"], ["flipped"]),
    ],
)
def test_a_run_computes_exactly_what_was_lost(store, original, key, how, caplog, monkeypatch):
    clean, data = original[1], (store / key).read_bytes()
    put(store / key, None if how == "deleted" else data[:-3] + bytes([data[-3] ^ 4]) + data[-2:])
    computed, usual = set(), Engine._close
    monkeypatch.setattr(
        Engine, "_close", lambda s, r: computed.add((*r.series.index, r.number)) or usual(s, r)
    )
    run(STUDY, store)
    lost = np.zeros(clean.status.shape, bool)
    if key.startswith(("estimate/c", "draws/c", "flags/c")):
        # A replica that has no flags has lost nothing with the chunk of flags.
        lost[:, 0] = clean["flags"].values[:, 0] != 0 if key.startswith("flags") else True
        assert 0 < lost.sum() < 8 or not key.startswith("flags")
    assert computed == set(map(tuple, np.argwhere(lost).tolist()))
    caplog.clear()
    assert_same_numbers(mlsa.open_results(store), clean)
    assert not caplog.text
    assert xr.open_zarr(store, consolidated=False).estimate.variable.equals(clean.estimate.variable)
    assert contents(store).keys() >= contents(original[0]).keys()


def test_the_commands_blame_the_store_and_not_the_method(store, capsys):
    (store / "estimate/c.0.0.0.0.0").unlink()
    for command in ("status", "summary"):
        assert invoke([command, str(store)]) == 0
        out, err = capsys.readouterr()
        assert "estimate/c.0.0.0.0.0 is missing" in err
        assert "8 of a" in err
        assert "8 of 16 replicas done" in out if command == "status" else "diverg" not in out


def test_a_chunk_that_is_older_than_the_rest_is_noticed(tmp_path, caplog):
    """As in a copy that was made during a run."""
    store = tmp_path / "s.zarr"
    run(study(replicas=3), store)
    old = (store / "stderr/c.0.1.0.0.0").read_bytes()
    run(study(replicas=5), store)
    (store / "stderr/c.0.1.0.0.0").write_bytes(old)
    assert mlsa.open_results(store).status.values.ravel().tolist() == [1] * 8 + [0] * 2
    assert "stderr/c.0.1.0.0.0 is not as it was written" in caplog.text


def test_a_large_variable_is_checked_when_it_is_used(store, original, monkeypatch, caplog):
    monkeypatch.setattr(reader, "EAGER_BYTES", 0)
    lazy, clean = mlsa.open_results(store), original[1]
    for part in [{}, {"replica": 2, "draw": slice(1, None, 2)}, {"case": [1, 0], "draw": -1}]:
        assert lazy.draws.isel(part).copy().equals(clean.draws.isel(part))
    assert lazy.draws[:, :, :, ::-1, :0].values.shape == (2, 2, 1, 4, 0)
    (store / "draws/c.0.0.0.0.0").unlink()
    lazy = mlsa.open_results(store)
    assert not caplog.text
    assert lazy.draws.sel(label="a").isnull().all()
    assert "draws/c.0.0.0.0.0 is missing" in caplog.text
    assert lazy.draws.sel(label="b").equals(clean.draws.sel(label="b"))


def test_a_kill_during_the_repair_never_hides_the_damage(store, original, tmp_path):
    (store / "flags/c.0.0.0.0").unlink()
    (store / "stderr/c.0.1.0.0.0").write_bytes(b"half")
    with moments(store, tmp_path) as copies:
        run(STUDY, store)
    for copy in copies[:12]:  # the rest is an ordinary run
        assert_done_as_in(mlsa.open_results(copy), original[1], times=False)


@pytest.mark.parametrize("how", ["cut", "flipped"])
def test_a_damaged_journal_never_gives_other_values(store, how, caplog):
    entry = Entry((0, 0, 0, 0), "digest", "job", 1.0, 2.0, np.arange(5000.0))
    with closing(Store(store)) as writer:
        writer.lock()
        writer.commit(Commit(jobs=[entry]))
    (segment,) = store.glob("journal/*.npz")
    data, chance = segment.read_bytes(), random.Random(1)
    for _ in range(8):
        segment.write_bytes(harmed(data[:400], how, chance) + data[400:])
        caplog.clear()
        if entries := Store(store).entries:
            assert entries[0][:-1] == entry[:-1]
            np.testing.assert_array_equal(entries[0].values, entry.values)
        else:
            assert f"journal/{segment.name} cannot be decoded" in caplog.text


def test_a_released_store_is_checked_by_what_every_replica_must_have(tmp_path, caplog):
    store = unpack("finished", tmp_path)
    clean = mlsa.open_results(store)
    for name in ("estimate", "cost", "seconds", "status", "level_estimate", "level_cost", "stderr"):
        (path,) = store.glob(f"{name}/c.0.0.0.*")
        data = path.read_bytes()
        for harm in [data[:-1]] + [None] * (name != "stderr"):
            put(path, harm)
            caplog.clear()
            found = mlsa.open_results(store)
            assert f"{name}/{path.name}" in caplog.text
            assert found.status.values.ravel().tolist() == [0, 0, 1, 1]
            assert_done_as_in(found, clean)
        path.write_bytes(data)


@pytest.mark.parametrize(
    "harm",
    [
        lambda data: None,
        lambda data: data[:1000],
        lambda data: data.replace(b'"accuracy": [0.0625', b'"accuracy": [0.0725'),
        lambda data: data.replace(b'"shape": [1, 1, 2, 2]', b'"shape": [1, 1, 2, 3]', 1),
        lambda data: data.replace(b"[4, 1, 1, 256, 2]", b"[4, 1, 1, 257, 2]", 1),
    ],
)
def test_a_released_store_without_its_root_is_refused_and_left_alone(tmp_path, harm):
    store = unpack("finished", tmp_path)
    put(store / "zarr.json", harm((store / "zarr.json").read_bytes()))
    before = contents(store)
    for action in (mlsa.open_results, lambda store: run(STUDY, store)):
        with pytest.raises(mlsa.InputError, match=r"is damaged: zarr\.json"):
            action(store)
    assert contents(store) == before
