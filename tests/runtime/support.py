"""Studies, processes and comparisons that the runtime's tests share."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import xarray as xr

import mlsa_dist as mlsa

ROOT = Path(__file__).parents[2]
MLSA = [sys.executable, "-c", "from mlsa_dist.cli import main; main()"]
DASK = [sys.executable, "-m", "dask"]

MODEL = """\
import mlsa_dist as mlsa
import helpers

SHIFT = 1.0

def scenario(u, p):
    return p.weight * u[0]

def loss(y, z, p):
    return helpers.square(y + p.weight * z[0]) - SHIFT

book = mlsa.NestedModel(scenario, loss, outer_dim=1, inner_dim=1, params={"weight": 0.7})
"""
HELPERS = "def square(x):\n    return x * x\n"
STUDY = """\
seed = 3
replicas = {replicas}
accuracy = ["1/16", "1/32"]

[problem]
model = "book.py:book"
target = "var"
alpha = 0.9

[[method]]
name = "mlsa"
start = 1.0
coarsest = 4
scale = {scale}
step = {{ gain = 1, offset = 100 }}
"""


def write_study(folder, replicas=6, scale=1):
    """A study of a user's model that has a global and a helper in a second file."""
    folder.mkdir(exist_ok=True)
    (folder / "book.py").write_text(MODEL)
    (folder / "helpers.py").write_text(HELPERS)
    (folder / "study.toml").write_text(STUDY.format(replicas=replicas, scale=scale))
    return folder / "study.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def run(study, store, cluster=None, **options):
    options.setdefault("workers", 1 if cluster is None else None)
    return mlsa.run(study, store, cluster, progress=False, **options)


def assert_same_numbers(left, right):
    """Every stored value but the times is the same to the bit, and every replica is done."""
    assert (left.status == 1).all()
    assert np.isfinite(left.estimate).all()
    left, right = (each.drop_vars(["seconds", "level_seconds"]) for each in (left, right))
    xr.testing.assert_equal(left, right)


def environment(**more):
    return os.environ | {"PYTHONPATH": str(ROOT)} | more


@contextmanager
def started(command, log, env=None, cwd=None, stop=signal.SIGKILL):
    """A process in a group of its own, which ends with the block. Its output goes to `log`."""
    with log.open("w") as file:
        process = subprocess.Popen(
            [str(part) for part in command],
            stdout=file,
            stderr=file,
            env=env or environment(),
            cwd=cwd or log.parent,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, stop)
        process.wait()


def wait_for(condition, process=None, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        assert process is None or process.poll() is None, "the process ended first"
        time.sleep(0.05)
    return value


def count_done(store):
    return int((mlsa.open_results(store).status == 1).sum()) if store.exists() else 0


def closed_port():
    """A loopback port that was ours a moment ago, and that nothing listens on."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def write_certificates(folder):
    from distributed import Security

    folder.mkdir(exist_ok=True)
    made = Security.temporary()
    parts = {"ca": made.tls_ca_file, "cert": made.tls_client_cert, "key": made.tls_client_key}
    for name, text in parts.items():
        (folder / f"{name}.pem").write_text(text)
