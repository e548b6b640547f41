"""The recipes in cluster/. Those marked `cluster` start a real SLURM or sshd on loopback."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

import mlsa_dist as mlsa
from mlsa_dist.runtime.clusters import choose
from mlsa_dist.runtime.recipes import JOB_QUEUES, read_recipe
from mlsa_dist.runtime.sites.base import require
from tests.runtime.support import (
    MLSA,
    ROOT,
    assert_same_numbers,
    closed_port,
    count_done,
    edit,
    environment,
    run,
    started,
    wait_for,
    write_certificates,
)
from tests.runtime.toys import toy_study

RECIPES = ROOT / "cluster"
ON_LOOPBACK = """
scheduler_options = { host = "127.0.0.1" }
worker_extra_args = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
"""


def local_copy(name, folder):
    """A shipped job-queue recipe, with small jobs that stay on loopback."""
    recipe = folder / f"{name}.toml"
    recipe.write_text((RECIPES / recipe.name).read_text() + ON_LOOPBACK)
    edit(recipe, "cores = 16", "cores = 1")
    edit(recipe, "maximum = 20", "maximum = 2")
    return recipe


@pytest.mark.parametrize("name", ["processes", "slurm", "pbs", "ssh", "kubernetes"])
def test_each_recipe_is_valid(name):
    assert read_recipe(RECIPES / f"{name}.toml").kind == name


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=16", "#SBATCH -t 04:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=16:mem=7630MB", "#PBS -l walltime=04:00:00"]),
    ],
)
def test_job_scripts_ask_for_what_the_recipe_says(name, lines, tmp_path, monkeypatch):
    dask_jobqueue = require("dask_jobqueue", "jobqueue")
    monkeypatch.chdir(tmp_path)
    options = dict(read_recipe(RECIPES / f"{name}.toml").options)
    del options["shared_temp_directory"]
    job = getattr(dask_jobqueue, JOB_QUEUES[name]).job_cls("tcp://127.0.0.1:1", "w", **options)
    script = job.job_script()
    assert set(lines) <= set(script.splitlines())
    assert f"{sys.executable} -m distributed.cli.dask_worker tcp://127.0.0.1:1" in script
    assert "--nthreads 16" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


def test_ctrl_c_while_jobs_wait_in_the_queue_cancels_them(study_file, tmp_path):
    for name, action in ("qsub", "echo 7.queue"), ("qdel", f'echo "$1" >>"{tmp_path}/deleted"'):
        (tmp_path / name).write_text(f"#!/bin/sh\n{action}\n")
        (tmp_path / name).chmod(0o755)
    env, log = environment(PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}"), tmp_path / "log"
    command = [*MLSA, "run", study_file, "--cluster", local_copy("pbs", tmp_path)]
    with started(command, log, env) as driver:
        wait_for(lambda: "waiting for workers" in log.read_text(), driver)
        driver.send_signal(signal.SIGINT)
        assert driver.wait(120) == 130
    assert set((tmp_path / "deleted").read_text().split()) == {"7"}
    assert not list(tmp_path.glob(".dask-jobqueue*"))


def test_a_job_that_the_queue_refuses_is_reported(tmp_path, monkeypatch):
    (qsub := tmp_path / "qsub").write_text("#!/bin/sh\necho 'qsub: Unknown queue' >&2\nexit 1\n")
    qsub.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mlsa.InputError, match=r"(?s)pbs cluster could not be .*Unknown queue"):
        run(toy_study(), tmp_path / "s.zarr", local_copy("pbs", tmp_path))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('kind = "slurn"', "Did you mean 'slurm'"),
        ("workers = 2", "kind is missing"),
        ('kind = "slurm"\n[option]', "Did you mean 'options'"),
        ('kind = "slurm"\nadapt = { minimum = 3, maximum = 2 }', "adapt.maximum"),
        ('kind = "scheduler"', "either address or scheduler_file"),
        ('kind = "scheduler"\nscheduler_file = "gone.json"', "there is no file .*gone.json"),
        ('kind = "ssh"\ntls = true', r"needs a \[tls\] table"),
        ('{"workers": {}}', "gives no address"),
    ],
)
def test_a_bad_recipe_is_named(tmp_path, text, named):
    (recipe := tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(mlsa.InputError, match=named):
        choose(recipe, None)


@pytest.mark.parametrize(
    ("cluster", "workers", "named"),
    [
        ("proceses", None, "Did you mean 'processes'"),
        ("threads", 0, "workers must be"),
        ("processes", 10**9, "over the limit"),
        (4, None, "cluster must be"),
        ("tcp://127.0.0.1:1", 2, "workers cannot be set"),
    ],
)
def test_a_bad_choice_of_cluster_is_named(cluster, workers, named):
    with pytest.raises(mlsa.InputError, match=named):
        choose(cluster, workers)


@contextmanager
def daemon(kind, folder, *ports):
    log = folder.with_suffix(".log")
    command = [RECIPES / "loopback.sh", kind, folder, *ports]
    with started(command, log, stop=signal.SIGTERM) as script:
        wait_for(lambda: "ready" in log.read_text().split(), script, seconds=900)
        yield


@pytest.mark.cluster
def test_slurm_scales_up_replaces_a_cancelled_job_and_leaves_none(
    study_file, tmp_path, undisturbed, monkeypatch
):
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm/slurm.conf"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.chdir(tmp_path)
    recipe, store = local_copy("slurm", tmp_path), tmp_path / "toy.zarr"

    def jobs(states="running"):
        command = ["squeue", "--noheader", "--format=%i", f"--states={states}"]
        return set(subprocess.check_output(command, text=True).split())

    replaced = threading.Event()

    def pre_empt():
        first = wait_for(lambda: count_done(store) and len(now := jobs()) == 2 and now)
        subprocess.run(["scancel", "--signal=KILL", *first], check=True)
        wait_for(lambda: jobs() - first)
        replaced.set()

    with daemon("slurm", tmp_path / "slurm", closed_port(), closed_port()):
        assert_same_numbers(run(study_file, tmp_path / "s.zarr", recipe), undisturbed)
        threading.Thread(target=pre_empt, daemon=True).start()
        results = run(toy_study({"pause": 0.05}, replicas=40), store, recipe)
        wait_for(lambda: not jobs("running,pending"))
    assert replaced.is_set()
    assert_same_numbers(results, run(toy_study(replicas=40), tmp_path / "threads.zarr"))


@pytest.mark.cluster
@pytest.mark.parametrize("tls", [False, True])
def test_ssh(study_file, tmp_path, undisturbed, tls):
    port, keys = closed_port(), tmp_path / "sshd"
    recipe = tmp_path / "ssh.toml"
    recipe.write_text(
        f"""
        kind = "ssh"
        [options]
        hosts = ["127.0.0.1", "127.0.0.1", "127.0.0.1"]
        scheduler_options = {{ host = "127.0.0.1" }}
        worker_options = {{ host = "127.0.0.1", nthreads = 1, dashboard = false }}
        [options.connect_options]
        port = {port}
        client_keys = ["{keys}/client"]
        known_hosts = "{keys}/known_hosts"
        agent_path = ""
        env = {{ PYTHONPATH = "{ROOT}" }}
        """
        + '[tls]\nca_file = "ca.pem"\ncert = "cert.pem"\nkey = "key.pem"\n' * tls
    )
    write_certificates(tmp_path)
    with daemon("sshd", keys, port):
        assert_same_numbers(run(study_file, tmp_path / "s.zarr", recipe), undisturbed)
