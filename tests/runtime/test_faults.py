"""Drivers that are killed, interrupted, doubled or out of disk, each a real process."""

import json
import os
import random
import signal
import subprocess
import sys
import warnings

import numpy as np
import psutil
import pytest
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from tests.runtime import victim
from tests.runtime.support import (
    MLSA,
    assert_same_numbers,
    count_done,
    edit,
    environment,
    run,
    started,
    wait_for,
)


def test_sigkill_at_random_moments_loses_no_committed_work(tmp_path):
    store, log, chance = tmp_path / "s.zarr", tmp_path / "log", random.Random(0)
    for number in range(4):
        clean = run(victim.stage(number), tmp_path / "clean.zarr")
    command = [sys.executable, "-m", victim.__name__, str(tmp_path / "warm.zarr")]
    committed, kills, fruitful = set(), 0, 0
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment()
    ) as server:

        def attempt(**order):
            log.write_text("")
            order |= {"store": str(store), "log": str(log)}
            print(json.dumps(order), file=server.stdin, flush=True)
            status = int(server.stdout.readline())
            assert status in (0, -signal.SIGKILL)
            return status, log.read_text().splitlines()

        for number in range(4):
            # An extension is some twenty writes, and the commits follow it.
            orders = [{"rename": chance.randint(*span)} for span in [(1, 15), (15, 26), (26, 45)]]
            orders += [{"seconds": chance.uniform(0.05, 0.5)}, {"rename": chance.randint(26, 70)}]
            for order in [*orders, {"seconds": chance.uniform(0.05, 0.5)}, *orders[:2], {}]:
                status, lines = attempt(stage=number, **order)
                kills += status != 0
                jobs, begun, before = set(), set(), len(committed)
                assert not committed & set(lines), "committed work was repeated"
                for line in lines:
                    if line == "begin":
                        begun = set(jobs)
                    elif line == "end":
                        committed |= begun
                    else:
                        jobs.add(line)
                fruitful += status != 0 and len(committed) > before
                if store.exists():
                    assert_done_cells_are_whole(store, clean)
    assert kills >= 20
    assert fruitful >= 1
    assert_same_numbers(mlsa.open_results(store), clean)
    assert {path.name for path in (store / "journal").iterdir()} == {"zarr.json", "writer.lock"}


def assert_done_cells_are_whole(store, clean):
    with warnings.catch_warnings(action="error"):
        found = xr.open_zarr(store, chunks=None)
    done = np.nonzero(found.status.values == 1)
    for name in ("estimate", "cost", "message", "level_estimate", "draws"):
        if len(done[0]):
            values, expected = found[name].values[done], clean[name].values[done]
            np.testing.assert_array_equal(values, expected[tuple(map(slice, values.shape))])


@pytest.fixture
def endless_study(study_file):
    """Short replicas beside one level that would take hours, and that starts first."""
    edit(study_file, "replicas = 6", "replicas = 1")
    endless = 'name = "sa"\nstart = 1.0\nscale = [1, 1e9]\nstep = { gain = 1, offset = 100 }\n'
    study_file.write_text(f"{study_file.read_text()}\n[[method]]\n{endless}")
    return study_file


@pytest.mark.parametrize(
    ("cluster", "stop"),
    [("threads", signal.SIGINT), ("threads", signal.SIGTERM), ("processes", signal.SIGINT)],
)
def test_an_interrupt_ends_a_long_level_and_keeps_the_rest(
    endless_study, tmp_path, capsys, cluster, stop
):
    store, log = tmp_path / "s.zarr", tmp_path / "log"
    command = [*MLSA, "run", endless_study, "--store", store, "--cluster", cluster, "--workers", 2]
    with started(command, log) as driver:
        wait_for(lambda: count_done(store) == 3, driver)
        family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
        sockets = [c for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert {c.laddr.ip for c in sockets} == ({"127.0.0.1"} if cluster == "processes" else set())

        assert invoke(["status", str(store)]) == invoke(["summary", str(store)]) == 0
        assert "3 of 4 replicas done, 1 pending" in capsys.readouterr().out
        assert invoke(["run", str(endless_study), "--store", str(store)]) == 2
        assert f"Another run (process {driver.pid} on" in capsys.readouterr().err

        os.killpg(driver.pid, stop)  # as a terminal does
        assert driver.wait(60) == 130
        wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))
    assert "Interrupted" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert count_done(store) == 3


def test_a_full_disk_ends_with_a_message_and_a_store_that_resumes(study_file, tmp_path):
    """In mid-run the kernel stops the driver's files from growing, as a full disk or quota does."""
    store, study = tmp_path / "s.zarr", mlsa.Study.from_file(study_file)
    command = [*MLSA, "run", study_file, "--store", store, "--replicas", "100000", "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment()) as driver:
        try:
            kept = wait_for(lambda: count_done(store), driver)
            psutil.Process(driver.pid).rlimit(psutil.RLIMIT_FSIZE, (500, 500))
            complaint = driver.communicate(timeout=120)[1]
        finally:
            driver.kill()
    assert driver.returncode == 1
    assert "cannot be written: File too large" in complaint
    assert "Traceback" not in complaint
    assert count_done(store) >= kept
    part = study.select(replicas=20)
    resumed = run(part, store).isel(replica=range(20))
    assert_same_numbers(resumed, run(part, tmp_path / "clean.zarr"))
