"""Stores at URLs: S3 as a moto server on loopback, and the lease that stands in for a lock."""

import json
import socket
import subprocess
import sys
import time
import uuid

import fsspec
import pytest
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.store import lock
from mlsa_dist.store.files import files_at
from tests.runtime.support import (
    MLSA,
    assert_same_numbers,
    closed_port,
    edit,
    run,
    started,
    wait_for,
    write_study,
)


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    port, log = closed_port(), tmp_path / "moto.log"
    for name, value in {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_SESSION_TOKEN": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    with started([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], log) as moto:
        wait_for(lambda: "Running on" in log.read_text(), moto)
        s3 = fsspec.get_filesystem_class("s3")
        s3.clear_instance_cache()
        s3().mkdir("bucket")
        yield "s3://bucket"
        s3.clear_instance_cache()


def test_s3_takes_one_writer_and_resumes_after_a_kill(bucket, tmp_path):
    study, store = write_study(tmp_path / "work"), f"{bucket}/a/s.zarr"
    first = run(study, store)
    text = study.read_text()
    endless = 'name = "sa"\nstart = 1.0\nscale = 1e9\nstep = { gain = 1, offset = 100 }\n'
    study.write_text(f"{text}\n[[method]]\n{endless}")
    with started(
        [*MLSA, "run", study, "--store", store, "--workers", 1], tmp_path / "log"
    ) as other:
        wait_for(lambda: b'"sa"' in files_at(store).read("zarr.json"), other)
        with pytest.raises(mlsa.InputError, match=rf"Another run \(process {other.pid}"):
            run(study, store)
    study.write_text(text)
    edit(study, "replicas = 6", "replicas = 9")
    resumed = run(study, store).isel(method=[0])
    assert resumed.seconds.isel(replica=range(6)).equals(first.seconds)
    assert_same_numbers(resumed, run(study, tmp_path / "local.zarr"))
    assert xr.open_zarr(store).estimate.isel(method=[0]).equals(resumed.estimate)

    fsspec.filesystem("s3").pipe("bucket/theirs/notes.txt", b"precious")
    with pytest.raises(mlsa.InputError, match="is not an mlsa-dist store"):
        run(study, f"{bucket}/theirs")
    with pytest.raises(mlsa.InputError, match=r"s3://absent/s\.zarr cannot be written"):
        run(study, "s3://absent/s.zarr")


@pytest.fixture
def files(monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.02)
    return files_at(f"memory://{uuid.uuid4()}")


def test_a_lease_that_is_being_renewed_is_respected(files):
    held = lock.acquire(files)
    with pytest.raises(mlsa.InputError, match="Another run"):
        lock.acquire(files)
    held.release()
    lock.acquire(files).release()


@pytest.mark.parametrize("owner", ["dead here", "silent elsewhere", "long gone"])
def test_a_dead_writers_lease_is_taken_over(files, monkeypatch, owner):
    (process := subprocess.Popen(["true"])).wait()
    host = socket.gethostname() if owner == "dead here" else "elsewhere"
    renewed = time.time() - 1e7 * (owner == "long gone")
    files.write(lock.LOCK, json.dumps({"host": host, "pid": process.pid, "time": renewed}).encode())
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2 if owner == "silent elsewhere" else 1e5)
    held = lock.acquire(files)
    held.check()
    held.release()
    assert files.read(lock.LOCK) is None


def test_a_writer_that_lost_its_lease_stops(files, monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 1e5)
    held = lock.acquire(files)
    files.write(lock.LOCK, b'{"token": "another"}')
    with pytest.raises(mlsa.MlsaError, match="has taken over"):
        held.check()
    held.release()
    assert files.read(lock.LOCK) is not None


def test_an_unknown_protocol_is_named():
    with pytest.raises(mlsa.InputError, match="nowhere"):
        mlsa.open_results("nowhere://bucket/s.zarr")
