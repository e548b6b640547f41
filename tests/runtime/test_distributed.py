"""Schedulers and workers as processes of their own, on loopback."""

import json
import platform
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import tornado.iostream
from distributed import Client

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.runtime import drive, engine, progress, remote
from mlsa_dist.runtime.batch import Batch, cpu_kind
from mlsa_dist.runtime.clusters import choose
from tests.runtime.support import (
    DASK,
    MODEL,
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
from tests.runtime.toys import Draw, Steering, toy_study

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """`dask scheduler` and `dask worker`, in a folder that has no model and no store."""

    def __init__(self, stack, folder, options):
        self.stack, self.folder, self.options, self.workers = stack, folder, options, []
        self.file = folder / "scheduler.json"
        arguments = ["scheduler", "--port", 0, "--scheduler-file", self.file]
        self.scheduler = self._start(arguments, "scheduler")
        wait_for(lambda: self.file.exists() and "}" in self.file.read_text()[-2:], self.scheduler)
        self.address = json.loads(self.file.read_text())["address"]

    def _start(self, arguments, name, env=None):
        command = [*DASK, *arguments, *LOOPBACK, *self.options]
        return self.stack.enter_context(started(command, self.folder / f"{name}.log", env))

    def add_worker(self, env=None, nanny="--no-nanny"):
        name = f"worker-{len(self.workers)}"
        worker = self._start(["worker", self.address, "--nthreads", 1, nanny], name, env)
        self.workers.append(worker)
        wait_for(lambda: "Registered to" in (self.folder / f"{name}.log").read_text(), worker)
        return worker


@contextmanager
def dask_cluster(folder, workers=1, options=()):
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        cluster = Cluster(stack, folder, options)
        for _ in range(workers):
            cluster.add_worker()
        yield cluster


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.mark.parametrize(("workers", "fuse"), [(1, False), (2, True)])
def test_processes_change_nothing(study_file, tmp_path, undisturbed, workers, fuse):
    results = run(study_file, tmp_path / "s.zarr", "processes", workers=workers, fuse=fuse)
    assert_same_numbers(results, undisturbed)


def test_workers_need_neither_the_model_file_nor_the_store(cluster, study_file, undisturbed):
    study = mlsa.Study.from_file(study_file)
    shutil.rmtree(study_file.parent)
    assert_same_numbers(run(study, "memory://unseen.zarr", cluster.address), undisturbed)


def test_a_scheduler_file_names_the_cluster(cluster, study_file, tmp_path, undisturbed):
    assert_same_numbers(run(study_file, tmp_path / "s.zarr", cluster.file), undisturbed)


def test_a_client_stays_open_and_is_left_with_no_task(cluster, tmp_path):
    study = toy_study(sweep={"alpha": [0.8, 0.9, 0.95]})
    with Client(cluster.address, set_as_default=False) as client:
        results = run(study, tmp_path / "s.zarr", client)
        target = study._cases[0].target
        there, here = (
            drive(Steering().plan(target, 0.1).rounds(), target, (1,), where)
            for where in (client, None)
        )
        assert there[0].estimate == here[0].estimate
        wait_for(
            lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        )
    assert_same_numbers(results, run(study, tmp_path / "threads.zarr"))


def test_an_edited_model_is_not_served_from_a_worker(cluster, study_file, tmp_path):
    before = run(study_file, tmp_path / "before.zarr", cluster.address)
    edit(study_file.with_name("book.py"), "SHIFT = 1.0", "SHIFT = 0.5")
    after = run(study_file, tmp_path / "after.zarr", cluster.address)
    assert (after.estimate != before.estimate).all()
    assert_same_numbers(after, run(study_file, tmp_path / "threads.zarr"))


def test_a_model_travels_from_a_script_with_no_main_guard(study_file, tmp_path, undisturbed):
    """Its functions are made by `exec`, so that like a notebook's they have no file."""
    script = study_file.with_name("script.py")
    script.write_text(
        f"exec({MODEL!r})\n"
        "method = dict(name='mlsa', start=1, coarsest=4, step=dict(gain=1, offset=100))\n"
        "study = mlsa.Study(target=mlsa.ValueAtRisk(book, 0.9), methods=[method], seed=3,\n"
        "                   accuracy=[1/16, 1/32], replicas=6)\n"
        "print('script ran')\n"
        "mlsa.run(study, cluster='processes', workers=1)\n"
    )
    output = subprocess.check_output([sys.executable, script], cwd=tmp_path, env=environment())
    assert output.count(b"script ran") == 1
    assert_same_numbers(mlsa.open_results(tmp_path / "results/study.zarr"), undisturbed)


def test_lost_workers_change_nothing_and_a_lost_scheduler_loses_nothing(tmp_path):
    store, study = tmp_path / "s.zarr", toy_study({"pause": 0.05}, replicas=400)
    with ThreadPoolExecutor(1) as thread, dask_cluster(tmp_path / "cluster") as cluster:
        driver = thread.submit(run, study, store, cluster.address)
        wait_for(lambda: count_done(store) or driver.done())
        cluster.add_worker()
        cluster.workers[0].kill()
        cluster.workers[0].wait()
        before = count_done(store)
        wait_for(lambda: count_done(store) > before + 12 or driver.done())
        cluster.scheduler.kill()
        with pytest.raises(mlsa.MlsaError, match=f"scheduler at {cluster.address} was lost"):
            driver.result(120)
    assert not (mlsa.open_results(store).status == 2).any()
    resumed = run(study, store, workers=200)
    assert_same_numbers(resumed, run(toy_study(replicas=400), tmp_path / "clean.zarr"))


@pytest.mark.parametrize(
    ("package", "complaint"),
    [
        ("raise ModuleNotFoundError('mlsa_dist')", "does not have mlsa-dist installed"),
        ("__version__ = '0.0.1'", "has mlsa-dist version 0.0.1"),
    ],
)
def test_a_worker_without_our_version_is_named(study_file, tmp_path, package, complaint):
    (site := tmp_path / "site").mkdir()
    (site / "mlsa_dist.py").write_text(package)
    with ThreadPoolExecutor(1) as thread, dask_cluster(tmp_path / "cluster", 0) as cluster:
        driver = thread.submit(run, study_file, tmp_path / "early.zarr", cluster.address)
        wait_for(lambda: (tmp_path / "early.zarr").exists() or driver.done())
        cluster.add_worker(environment(PYTHONPATH=str(site)))
        with pytest.raises(mlsa.MlsaError, match=f"A worker that joined the cluster {complaint}"):
            driver.result(120)
        with pytest.raises(mlsa.InputError, match=f"The worker at tcp://127.0.0.1:.* {complaint}"):
            run(study_file, tmp_path / "s.zarr", cluster.address)
    assert not (tmp_path / "s.zarr").exists()


def test_a_large_array_goes_to_a_worker_once(cluster, tmp_path):
    def sample(level, n, rng, p):
        return (p.shift + p.table[rng.integers(len(p.table), size=n)],) * 2

    table = np.random.default_rng(0).normal(size=3_000_000)
    study = mlsa.Study(
        target=mlsa.ValueAtRisk(
            mlsa.LevelModel(sample, {"table": table, "shift": 0}, cost=lambda _: 1), 0.9
        ),
        methods=[{"name": "sa", "start": 1, "step": {"gain": 1}}],
        accuracy=1 / 8,
        replicas=5,
        sweep={"params.shift": [0, 1, 2, 3]},
    )
    sent, write = [], tornado.iostream.IOStream.write_to_fd

    def counted(stream, data):
        sent.append(write(stream, data))
        return sent[-1]

    with patch.object(tornado.iostream.IOStream, "write_to_fd", counted):
        results = run(study, tmp_path / "s.zarr", cluster.address, fuse=False)
    assert table.nbytes < sum(sent) < 1.1 * table.nbytes
    assert_same_numbers(results, run(study, tmp_path / "threads.zarr"))


def test_a_slow_task_on_a_worker_is_named(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(engine, "OVERDUE_SECONDS", 0.2)
    monkeypatch.setattr(remote, "SURVEY_SECONDS", 0.1)
    monkeypatch.setattr(progress.Progress, "due", lambda _: True)

    def rounds():
        yield [Draw("slow", 1, pause=2.0)]

    drive(rounds(), toy_study()._cases[0].target, (1,), cluster.address, progress="toy")
    assert "The task toy-replica=0-slow has run for" in capsys.readouterr().err


def test_mixed_cpus_get_a_notice(tmp_path, caplog):
    with dask_cluster(tmp_path / "cluster") as cluster:
        cluster.add_worker(environment(NUMBA_CPU_NAME="generic"))
        with choose(cluster.address, None)() as pool:
            target = toy_study()._cases[0].target
            for number in range(1000):
                job = ("digest", (number,), Draw("draw", 1, pause=0.1))
                pool.submit(Batch(f"batch-{number}", [job], 1), {"digest": target})
                pool.collect(0.05)
                if len(pool.cpu_kinds) > 1:
                    break
    assert pool.cpu_kinds == {cpu_kind(), f"{platform.machine()} generic"}
    assert caplog.text.count("CPUs of different kinds") == 1


def test_a_scheduler_that_falls_silent_is_given_up(tmp_path, monkeypatch):
    with ThreadPoolExecutor(1) as thread, dask_cluster(tmp_path / "cluster", 0) as cluster:
        driver = thread.submit(run, toy_study(), tmp_path / "s.zarr", cluster.address)
        wait_for(lambda: (tmp_path / "s.zarr").exists() or driver.done())
        cluster.scheduler.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(remote, "SILENCE_SECONDS", 1.0)
        with pytest.raises(mlsa.MlsaError, match="was lost"):
            driver.result(120)


def test_an_unreachable_scheduler_is_named(study_file, tmp_path, capsys):
    address = f"tcp://127.0.0.1:{closed_port()}"
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(f'kind = "scheduler"\naddress = "{address}"\ntimeout = 1')
    store = tmp_path / "s.zarr"
    assert invoke(["run", str(study_file), "--store", str(store), "--cluster", str(recipe)]) == 2
    assert f"Cannot reach a scheduler at {address}" in capsys.readouterr().err
    assert not store.exists()


def test_tls_admits_the_right_certificate_alone(tmp_path):
    options = ["--protocol", "tls", "--tls-ca-file", "ca.pem"]
    options += ["--tls-cert", "cert.pem", "--tls-key", "key.pem"]
    write_certificates(tmp_path / "right")
    write_certificates(tmp_path / "wrong")
    with dask_cluster(tmp_path / "right", options=options) as cluster:
        text = (ROOT / "cluster/scheduler.toml").read_text()
        for name in ("right", "wrong"):
            recipe = text.replace("tls://head.example:8786", cluster.address)
            (tmp_path / name / "recipe.toml").write_text(recipe)
        results = run(toy_study(), tmp_path / "s.zarr", tmp_path / "right/recipe.toml")
        with pytest.raises(mlsa.InputError, match="check the certificates"):
            run(toy_study(), tmp_path / "t.zarr", tmp_path / "wrong/recipe.toml")
    assert_same_numbers(results, run(toy_study(), tmp_path / "threads.zarr"))
