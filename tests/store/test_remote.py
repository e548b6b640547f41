"""Stores at URLs: S3 as a moto server on loopback, and the lease that stands in for a lock."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
import types
import uuid
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.runtime import recorder
from mlsa_dist.runtime.recorder import Recorder
from mlsa_dist.store import lock, remote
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
from tests.store import support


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


class Flaky(BaseHTTPRequestHandler):
    """Passes requests on to the moto server, unless the test's `fault` says otherwise."""

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.command, self.path)
        status, headers, answer = 500, [("Content-Length", "0")], b""
        if fault != "refuse":
            with closing(HTTPConnection("127.0.0.1", self.server.moto)) as moto:
                moto.request(self.command, self.path, body, dict(self.headers))
                reply = moto.getresponse()
                if fault != "lose the reply":
                    status, headers, answer = reply.status, reply.getheaders(), reply.read()
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay
    protocol_version = "HTTP/1.1"


@pytest.fixture
def proxy(bucket, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Flaky) as server:
        server.moto = int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2])
        server.fault = lambda *_: None
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        monkeypatch.setattr(remote, "LONGEST_PAUSE", 0.1)
        s3 = fsspec.get_filesystem_class("s3")
        monkeypatch.setattr(s3, "retries", 1)
        s3.clear_instance_cache()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_run_outlasts_a_lost_reply_and_an_outage(proxy, tmp_path, monkeypatch, caplog):
    study, finished, refused, lost = support.study("a", settings={"pause": 0.01}), [], [], []
    clean = run(study, tmp_path / "local")
    usual = Recorder.finished

    def note(self, *arguments):
        finished.append(usual(self, *arguments))
        if len(finished) == 2:
            wait_for(lambda: refused or self.tick(types.SimpleNamespace(open=(), pool=pool)))

    def fault(verb, path):
        if verb == "PUT" and path.endswith("writer.lock") and not lost:
            lost.append(path)
            return "lose the reply"
        # The storage comes back only after all is computed, so a run that waited would hang.
        if len(finished) >= 2 and (len(finished) < study.replicas or len(refused) < 3):
            refused.append(path)
            return "refuse"
        return None

    pool = types.SimpleNamespace(cpu_kinds=set())
    proxy.fault = fault
    monkeypatch.setattr(Recorder, "finished", note)
    monkeypatch.setattr(recorder, "_MOST_RECORDS", 2)
    assert_same_numbers(run(study, "s3://bucket/s.zarr"), clean)
    assert lost and "s3://bucket/s.zarr is failing" in caplog.text

    monkeypatch.setattr(remote, "RETRY_SECONDS", 0.3)
    proxy.fault = lambda verb, path: "refuse" if verb == "PUT" and "estimate/c" in path else None
    with pytest.raises(mlsa.MlsaError, match="What was committed is intact"):
        run(study.select(replicas=7), "s3://bucket/s.zarr")
    assert mlsa.open_results("s3://bucket/s.zarr").status.sum() == 6


def test_stores_at_urls_are_merged_and_edited(tmp_path):
    url, study = f"memory://{uuid.uuid4()}", support.study()
    for shard in "12":
        run(study, f"{url}/{shard}", shard=f"{shard}/2")
    assert invoke(["merge", f"{url}/1", f"{url}/2", "--store", f"{url}/all"]) == 0
    assert invoke(["drop", f"{url}/all", "--method", "a"]) == 0
    assert_same_numbers(mlsa.open_results(f"{url}/all"), run(support.study("b"), tmp_path))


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
