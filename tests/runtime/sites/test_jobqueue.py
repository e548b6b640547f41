"""The PBS recipe as it ships, with real workers behind a stand-in `qsub`."""

import os
import pty
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

import mlsa_dist as mlsa
from mlsa_dist.runtime.clusters import choose
from mlsa_dist.runtime.recipes import Recipe, read_recipe
from mlsa_dist.runtime.sites import keeper, queues
from mlsa_dist.runtime.sites.base import require
from mlsa_dist.runtime.sites.jobqueue import JobQueue
from tests.runtime.queues import RECIPES, SITE, stand_in_pbs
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
from tests.runtime.toys import toy_study

RECIPE = RECIPES / "pbs.toml"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the run starts. A job script must take its name as text."""
    (folder := tmp_path / "Q4 $risk; it's").mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def pbs(tmp_path, folder, monkeypatch):
    require("dask_jobqueue", "jobqueue")
    site = {f"jobqueue.{kind}.{key}": SITE[key] for key in SITE for kind in ("pbs", "slurm")}
    with stand_in_pbs(tmp_path) as pbs, dask.config.set(site):
        monkeypatch.setenv("PATH", pbs.environment["PATH"])
        monkeypatch.setattr(keeper, "LISTING_SECONDS", 0.3)
        yield pbs


def copy_of_recipe(folder, old, new):
    (recipe := folder / "recipe.toml").write_text(RECIPE.read_text())
    edit(recipe, old, new)
    return recipe


def assert_nothing_is_left(pbs, folder):
    assert pbs.submitted() == pbs.deleted()
    assert not list(folder.rglob("*.pem"))


def test_the_recipe_runs_as_it_ships_and_a_lost_job_is_replaced(pbs, folder):
    store, study = folder / "s.zarr", toy_study({"pause": 0.3}, replicas=16)
    pbs.open()
    with ThreadPoolExecutor(1) as thread:
        driver = thread.submit(run, study, store, RECIPE)
        wait_for(lambda: count_done(store) or driver.done())
        before = pbs.submitted()
        assert {file.stat().st_mode & 0o077 for file in folder.glob(".mlsa-tls-*/*")} == {0}
        pbs.end(1)
        results = driver.result(180)
    assert pbs.submitted() > before
    assert_same_numbers(results, run(toy_study(replicas=16), folder / "threads.zarr"))
    assert_nothing_is_left(pbs, folder)


def test_adapt_counts_jobs_of_several_processes(pbs, folder):
    recipe = copy_of_recipe(folder, "processes = 1 ", "processes = 16 ")
    with choose(recipe, None)() as pool:
        assert pool.capacity == 20 * 16
        futures = pool._client.map(abs, range(pool.capacity))
        wait_for(lambda: "20 jobs submitted" in pool.waiting_for())
        assert (len(pbs.submitted()), pbs.deleted()) == (20, set())
        del futures
    assert_nothing_is_left(pbs, folder)


@pytest.mark.parametrize("listed", [True, False])
def test_jobs_that_die_before_they_connect_stop_the_run(pbs, folder, listed):
    if not listed:
        pbs.install("qstat", "exit 1")
    prologue = 'job_script_prologue = ["echo No module named python/3.11 >&2", "exit 3"]\n#'
    recipe = copy_of_recipe(folder, "# job_script_prologue", prologue)
    pbs.open()
    with pytest.raises(mlsa.MlsaError, match=r"(?s)jobs in a row .*python/3.11.*status 3"):
        run(toy_study(), folder / "s.zarr", recipe)
    assert len(pbs.submitted()) < 10
    assert_nothing_is_left(pbs, folder)


def test_jobs_that_end_before_their_script_starts_stop_the_run(pbs, folder):
    with ThreadPoolExecutor(1) as thread:
        driver = thread.submit(run, toy_study(), folder / "s.zarr", RECIPE)
        for number in "123":
            wait_for(lambda: (pbs.spool / f"{number}.pid").exists() or driver.done())  # noqa: B023
            (folder / f"pbs-logs/{number}.server.ER").write_text("the node has no such user")
            wait_for((pbs.spool / f"{number}.pid").read_text)
            pbs.end(number)
        try:
            with pytest.raises(mlsa.MlsaError, match=r"(?s)3 jobs in a row .*no such user"):
                driver.result(120)
        finally:
            pbs.open()  # a driver that is still waiting would keep this test from ending


def test_a_job_that_the_queue_refuses_is_reported(pbs, folder):
    pbs.install("qsub", "echo 'qsub: Unknown queue' >&2; exit 1")
    with pytest.raises(mlsa.InputError, match=r"(?s)pbs cluster could not be .*Unknown queue"):
        run(toy_study(), folder / "s.zarr", RECIPE)
    assert_nothing_is_left(pbs, folder)


@pytest.mark.parametrize(
    ("arguments", "stop"), [(["run"], signal.SIGINT), (["solve", "--rmse", "0.1"], signal.SIGTERM)]
)
def test_a_signal_withdraws_the_jobs_that_wait(pbs, folder, study_file, arguments, stop):
    command, log = [*MLSA, *arguments, study_file, "--cluster", RECIPE], folder / "log"
    with started(command, log, environment(**pbs.environment)) as driver:
        wait_for(lambda: "waiting for workers" in log.read_text(), driver)
        os.killpg(driver.pid, stop)
        assert driver.wait(120) == 130
    assert_nothing_is_left(pbs, folder)


def test_a_dropped_terminal_withdraws_the_jobs_and_removes_the_key(pbs, folder, study_file):
    near, far = pty.openpty()
    command = [*MLSA, "run", study_file, "--cluster", RECIPE]
    env = environment(**pbs.environment)
    with subprocess.Popen(command, env=env, preexec_fn=lambda: os.login_tty(far)) as driver:
        try:
            os.close(far)
            shown = b""
            while b"waiting" not in shown:
                shown += os.read(near, 4096)
            assert list(folder.rglob("key.pem"))
            os.close(near)  # the kernel hangs up, as when an ssh session drops
            driver.send_signal(signal.SIGHUP)  # and so does the shell
            assert driver.wait(120) == 130
        finally:
            driver.kill()
    assert_nothing_is_left(pbs, folder)


@pytest.mark.parametrize(
    ("site", "own", "expected"),
    [
        ({"interface": "ib0", "port": 9000}, {}, {"interface": "ib0", "port": 9000}),
        ({"interface": "ib0", "port": 9000}, {"host": "login"}, {"host": "login", "port": 9000}),
        ({"contact-address": "tls://gate:1"}, {}, {"contact_address": "tls://gate:1"}),
        ({"dashboard_address": ":8790"}, {}, {"dashboard_address": ":8790"}),
    ],
)
def test_a_sites_scheduler_options_hold_unless_the_recipe_sets_them(site, own, expected):
    if "dashboard_address" not in site:
        expected = expected | {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with dask.config.set({"jobqueue.pbs.scheduler-options": site}):
        queue = JobQueue(Recipe("pbs", options={"scheduler_options": own}))
        assert queue._scheduler_options() == expected


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=16", "#SBATCH -t 04:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=16:mem=7630MB", "#PBS -l walltime=04:00:00"]),
    ],
)
def test_job_scripts_ask_for_what_the_recipe_says(pbs, name, lines):
    for stand_in, own in {"sbatch": "qsub", "scancel": "qdel", "squeue": "qstat"}.items():
        (pbs.bin / stand_in).symlink_to(own)
    assert read_recipe(RECIPES / f"{name}.toml").kind == name
    with choose(RECIPES / f"{name}.toml", None)():
        script = (pbs.spool / "1.sh").read_text()
    assert set(lines) <= set(script.partition("\nif ")[0].splitlines())
    assert f"{sys.executable} -m distributed.cli.dask_worker tls://127.0.0.1:" in script
    assert "--nthreads 16" in script


@pytest.mark.parametrize(
    ("kind", "command", "listing"),
    [
        ("slurm", "squeue", "11 PD\n12 R\n13 TO"),
        ("pbs", "qstat", "Job ID S Time\n11.pbs me Q --\n12.pbs me R 00:01\n13.pbs me C --"),
        (
            "sge",
            "qstat",
            "job-ID\n---\n 11 0.5 m me qw 1\n 12 0.5 m me r 1\n 13 0 m me Eqw 1",
        ),
        ("lsf", "bjobs", "JOBID USER STAT\n11 me PEND short\n12 me RUN short\n13 me EXIT short"),
    ],
)
def test_a_queues_listing_is_read(pbs, kind, command, listing):
    pbs.install(command, f"echo '{listing}'")
    assert queues.list_jobs(kind) == {"11": True, "12": True, "13": False}
    pbs.install(command, "exit 1")
    assert queues.list_jobs(kind) is None
