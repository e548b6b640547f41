"""Shards, and joining stores."""

import os
import shutil
import subprocess

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.runtime.recorder import Recorder
from mlsa_dist.runtime.scope import Shard
from mlsa_dist.store.merging import merge_stores
from mlsa_dist.store.writer import Store
from tests.fixtures.release_0_1 import program
from tests.runtime.support import ROOT, assert_same_numbers, run, write_study
from tests.store.support import MODEL, assert_done_as_in, contents, moments, study
from tests.store.test_release_0_1 import its_own_python, unpack

SWEPT = study(accuracy=[0.5, 0.25], sweep={"params.shift": [0.0, 1.0]}, replicas=5)


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for number in (1, 2, 3):
        run(SWEPT, folder / str(number), shard=f"{number}/3")
    return [folder / str(number) for number in (1, 2, 3)], run(SWEPT, folder / "whole")


@pytest.mark.parametrize("count", [1, 3, 10, 40])
def test_shards_share_out_every_replica_once_and_evenly(count):
    owned = np.array([[Shard(n + 1, count).owns(c, 17) for c in range(5)] for n in range(count)])
    assert (owned.sum(axis=0) == 1).all()
    assert np.ptp(owned.sum(axis=2)) <= 1
    assert (Shard(1, count).owns(3, 30)[:17] == owned[0, 3]).all()


@pytest.mark.parametrize("given", ["0/10", "11/10", "2", "1/0", "a/b", "-1/3", "1.5/3", ""])
def test_a_bad_shard_is_refused(given, tmp_path):
    with pytest.raises(mlsa.InputError, match="like 2/10"):
        run(SWEPT, tmp_path / "s", shard=given)


def test_merged_shards_are_one_run_to_the_bit_and_extend(shards, tmp_path, capsys):
    (stores, whole), out = shards, tmp_path / "all.zarr"
    before = [contents(store) for store in stores]
    assert sum(mlsa.open_results(store).status.sum() for store in stores) == whole.status.size
    assert invoke(["merge", *map(str, stores[::-1]), "--store", str(out)]) == 0
    assert "40 replicas done, 0 pending" in capsys.readouterr().out
    merged = mlsa.open_results(out)
    assert_same_numbers(merged, whole)
    assert merged.attrs == whole.attrs
    assert [contents(store) for store in stores] == before
    extended = run(SWEPT.select(replicas=6), out)
    assert (extended.status == 1).all()
    assert_done_as_in(extended, merged)


def test_a_merge_may_be_killed_at_any_moment(shards, tmp_path, caplog):
    (stores, whole), out = shards, tmp_path / "all.zarr"
    merge_stores(stores[:1], out)
    first = mlsa.open_results(out).status
    with moments(out, tmp_path) as copies:
        merge_stores(stores, out)
    for copy in copies[::7] + copies[-9:]:
        found = mlsa.open_results(copy)
        assert (found.status >= first).all()
        assert_done_as_in(found, whole, times=False)
    merge_stores(stores, copies[20])
    assert_same_numbers(mlsa.open_results(copies[20]), whole)
    assert not caplog.text


def test_stores_of_other_methods_cases_and_accuracies_join_by_label(tmp_path):
    def part(labels, accuracy, shifts, replicas):
        sweep = {"params.shift": shifts} if shifts else None
        return study(labels, accuracy=accuracy, sweep=sweep, replicas=replicas)

    parts = [
        part("a", [0.5], None, 2),
        part("ba", [0.25, 0.5], [2.0, 0.0], 3),
        part("c", 0.1, [3.0], 1),
    ]
    found = [run(each, tmp_path / str(number)) for number, each in enumerate(parts)]
    counts = merge_stores([tmp_path / str(number) for number in range(3)], tmp_path / "out")
    assert counts.done == found[1].status.size + 1
    everything = part("abc", [0.5, 0.25, 0.1], [0.0, 2.0, 3.0], 3)
    whole, merged = run(everything, tmp_path / "whole"), mlsa.open_results(tmp_path / "out")
    assert merged["params.shift"].values.tolist() == [0, 2, 3]
    assert_done_as_in(merged, whole, times=False)
    assert_same_numbers(run(everything, tmp_path / "out"), whole)


def other_sample(level, n, rng, p):
    return rng.random(n), rng.random(n)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 6}, "seed is 5 in the first, and 6 in the second"),
        ({"settings": {"pause": 1e-9}}, "method 'a' at accuracy 0.5: pause is the default"),
        ({"model": MODEL.with_params({"other": 2.0})}, "params.other is 1.0 in the first, and 2.0"),
        ({"model": mlsa.LevelModel(other_sample, MODEL.params, cost=MODEL.cost)}, "code of sample"),
        (
            {"model": MODEL.with_params({"shift": 7.0}), "sweep": {"params.shift": [1.0, 7.0]}},
            "shift",
        ),
        ({"methods": [{"name": "mc", "label": "a"}], "accuracy": 0.4}, "name is steering"),
    ],
)
def test_stores_that_disagree_are_refused_with_what_differs(shards, tmp_path, changes, named):
    run(study(**changes), tmp_path / "other")
    with pytest.raises(mlsa.InputError, match=named):
        merge_stores([shards[0][0], tmp_path / "other"], tmp_path / "out")
    assert not (tmp_path / "out").exists()
    before = contents(tmp_path / "other")
    with pytest.raises(mlsa.InputError, match="disagree"):
        merge_stores(shards[0], tmp_path / "other")
    assert contents(tmp_path / "other") == before


def test_one_replica_with_two_results_is_refused(shards, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mlsa_dist.runtime.running._parts", lambda *parts: (*parts, "elsewhere"))
        run(study(), tmp_path / "numbers")
    monkeypatch.setattr("mlsa_dist.study.stored._revision", lambda _: 2)
    run(study(), tmp_path / "revision")
    for store, named in ("numbers", "estimate is"), ("revision", "revision is 1 in the first"):
        with pytest.raises(mlsa.InputError, match=f"'a' at accuracy 0.5, replica 0: {named}"):
            merge_stores([shards[0][0], tmp_path / store], tmp_path / "out")


def test_an_input_is_never_the_output(shards):
    for out in (shards[0][1], shards[0][1] / "inner", shards[0][0] / ".." / "2"):
        with pytest.raises(mlsa.InputError, match="inputs are never changed"):
            merge_stores(shards[0], out)


def test_failures_unfinished_work_and_damage_are_carried_over(
    shards, tmp_path, monkeypatch, caplog
):
    def interrupt(recorder, engine):
        if engine.cost:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "tick", interrupt)
        run(study("j", replicas=1), tmp_path / "journal")
    failing = run(study("f", settings={"give_up": True}), tmp_path / "failing")
    damaged = shutil.copytree(shards[0][0], tmp_path / "damaged")
    (damaged / "estimate/c.0.0.0.0.0").unlink()
    merge_stores([damaged, tmp_path / "failing", tmp_path / "journal"], tmp_path / "out")
    assert "estimate/c.0.0.0.0.0 is missing" in caplog.text
    merged = mlsa.open_results(tmp_path / "out").sel(accuracy=0.5)
    assert not merged.status.sel(label="a").any()
    for name in ("status", "message"):
        assert (
            merged[name].sel(label="f", case=0).values.tolist()
            == failing[name].values.ravel().tolist()
        )
    jobs = {entry.job for entry in Store(tmp_path / "journal").entries}
    assert jobs == {entry.job for entry in Store(tmp_path / "out").entries if entry.cell[1] == 3}
    assert jobs


@its_own_python
def test_a_released_store_joins_a_new_one(tmp_path):
    longer = program.STUDIES["finished"].select(replicas=4)
    run(longer, tmp_path / "new", shard="3/3")
    stores = [unpack("unfinished", tmp_path), unpack("finished", tmp_path), tmp_path / "new"]
    assert merge_stores(stores, tmp_path / "out") == (6, 2, 0)
    assert (run(longer, tmp_path / "out").status == 1).all()


@pytest.mark.parametrize(
    ("task", "low", "high", "count", "shards", "expected"),
    [
        (2, 1, 10, 10, "", "2/10"),
        (0, 0, 3, 4, "", "1/4"),
        (7, 3, 7, 2, 10, "7/10"),
        (7, 3, 7, 2, "", ""),
    ],
)
def test_the_job_array_script_gives_each_task_its_shard(
    tmp_path, task, low, high, count, shards, expected
):
    (tmp_path / "mlsa").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "mlsa").chmod(0o755)
    array = {"ID": task, "MIN": low, "MAX": high, "COUNT": count}
    env = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in array.items()}
    env |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SHARDS": str(shards)}
    command = ["bash", ROOT / "cluster/job-array.sh", "my study $(x).toml"]
    found = subprocess.run(command, env=env, capture_output=True, text=True)
    if expected:
        assert found.stdout.splitlines()[:4] == ["run", "my study $(x).toml", "--shard", expected]
    else:
        assert (found.returncode, found.stdout) == (2, "")


def test_each_shard_has_a_store_of_its_own(tmp_path, monkeypatch):
    path = write_study(tmp_path / "work", replicas=3)
    monkeypatch.chdir(tmp_path)
    for shard in ("1/4", "2/4", "3/4", "4/4"):  # the last has nothing to compute
        assert invoke(["run", str(path), "--shard", shard, "--workers", "1"]) == 0
    merge_stores(sorted(tmp_path.glob("results/study.shard-?-of-4.zarr")), tmp_path / "out")
    assert_same_numbers(mlsa.open_results(tmp_path / "out"), run(path, tmp_path / "whole"))
