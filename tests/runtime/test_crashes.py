"""Models that crash, hang or print."""

import ctypes
import json
import re
import signal
import subprocess
import threading

import dask
import pytest

import mlsa_dist as mlsa
from mlsa_dist.runtime import drive, engine, progress
from mlsa_dist.runtime.batch import Batch
from mlsa_dist.runtime.crashes import Suspects
from mlsa_dist.runtime.sites import base
from tests.runtime.support import MLSA, environment, run
from tests.runtime.toys import Draw, toy_study

SA = {"name": "sa", "start": 1, "step": {"gain": 1}}
MODEL = """\
import ctypes, os
import mlsa_dist as mlsa

def sample(level, n, rng, p):
    {}
    x = rng.normal(size=n)
    return x, x

model = mlsa.LevelModel(sample, cost=lambda level: 2**level)
"""
STUDY = """\
accuracy = 0.25
problem = { model = "model.py:model", target = "mean" }
method = [{ name = "mlmc" }]
"""


def command(folder, line, *arguments):
    (folder / "model.py").write_text(MODEL.format(line))
    (folder / "study.toml").write_text(STUDY)
    options = {"cwd": folder, "env": environment(), "text": True, "capture_output": True}
    return subprocess.run([*MLSA, *arguments, "study.toml", "--workers", "1"], **options)


def test_a_segfault_on_threads_names_the_line_and_the_way_out(tmp_path):
    done = command(tmp_path, "n > 10 and ctypes.string_at(0)", "run")
    assert done.returncode == -signal.SIGSEGV
    assert 'model.py", line 5 in sample' in done.stderr
    assert "--cluster processes" in done.stderr


def test_what_a_model_prints_on_a_worker_stays_out_of_json(tmp_path):
    line = 'print("python"); os.write(1, b"raw"); ctypes.CDLL(None).printf(b"buffered")'
    done = command(tmp_path, line, "solve", "--rmse", "0.1", "--json", "--cluster", "processes")
    assert abs(json.loads(done.stdout)["estimate"]) < 0.5
    assert all(word in done.stderr for word in ("python", "raw", "buffered"))


def deadly_study(**more):
    def sample(level, n, rng, p):
        if p.deadly and n > 3:  # the driver's probe asks for three
            ctypes.string_at(0)
        return rng.normal(size=n), rng.normal(size=n)

    target = mlsa.ValueAtRisk(mlsa.LevelModel(sample, {"deadly": 1}), 0.9)
    return mlsa.Study(target=target, methods=[SA], accuracy=1 / 8, **more)


def test_a_task_that_kills_its_workers_fails_alone_however_slow_the_restart(tmp_path):
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}):
        study = deadly_study(sweep={"params.deadly": [1, 0]})
        results = run(study, tmp_path / "s.zarr", "processes", workers=1)
    assert results.status.values.ravel().tolist() == [2, 1]
    assert "every worker that ran it died" in results.message.values.flat[0]


def test_a_local_cluster_whose_workers_stay_dead_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(base, "RESTART_SECONDS", 0.0)
    with pytest.raises(mlsa.MlsaError, match="Every worker has died"):
        run(deadly_study(), tmp_path / "s.zarr", "processes", workers=1)


def batch(*jobs):
    return Batch("", [(model, (replica,), Draw(name, 1)) for model, replica, name in jobs], 0)


def test_only_a_job_that_kills_twice_by_itself_is_blamed():
    suspects, first, second = Suspects(), ("m", 0, "level-0"), ("m", 1, "level-0")
    assert not suspects.blame(batch(first, second), 1, alone=True)
    assert not suspects.blame(batch(first), 1, alone=False)
    assert not suspects.blame(batch(first), 1, alone=True)
    assert "level-0: every worker" in suspects.blame(batch(first), 1, alone=True)[0]
    assert suspects.among(batch(second))
    suspects.clear(batch(second), 1)
    assert not suspects.among(batch(second))


@pytest.mark.parametrize(
    ("finished", "skipped"), [("other", 2), ("level-0", 1), ("level-1", 0)], ids=str
)
def test_a_model_or_a_level_that_always_kills_is_not_tried_for_ever(finished, skipped):
    suspects, rest = Suspects(), batch(("m", 9, "level-1"), ("m", 9, "level-0"), ("other", 9, "x"))
    suspects.clear(batch((finished if finished == "other" else "m", 8, finished)), 1)
    for replica in range(3):
        assert not suspects.hopeless(rest)
        for _ in range(2):
            suspects.blame(batch(("m", replica, "level-1")), 4, alone=True)
    assert len(suspects.hopeless(rest)) == skipped


def test_a_task_far_beyond_its_forecast_is_named(monkeypatch):
    monkeypatch.setattr(engine, "OVERDUE_SECONDS", 0.2)
    named, lines = threading.Event(), []

    def show(line, **_):
        lines.append(line)
        if "endless has run for" in line:
            named.set()

    class Endless(Draw):
        def run(self, target, stream):
            assert named.wait(120)
            return super().run(target, stream)

    def rounds():
        yield [Draw("short", 1)]
        yield [Draw("long", 1e9, pause=1.0), Endless("endless", 1)]

    monkeypatch.setattr(progress, "print", show, raising=False)
    drive(rounds(), toy_study()._cases[0].target, (1,), workers=2, progress="toy")
    late = [line for line in lines if "has run for" in line]
    assert re.search(r"The task toy-replica=0-endless .* s, against a forecast of \S+ s$", late[-1])
    assert not any("-long" in line or "more are late" in line for line in late)
