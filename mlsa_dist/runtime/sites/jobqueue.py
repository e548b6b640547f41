"""Workers as jobs of SLURM, PBS, SGE or LSF. dask-jobqueue writes and submits their scripts."""

import asyncio
import itertools
import logging
import math
import os
import shlex
import shutil
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from mlsa_dist.errors import MlsaError
from mlsa_dist.runtime.recipes import JOB_QUEUES, Recipe
from mlsa_dist.runtime.sites.base import LOOPBACK, Site, require, tls_from
from mlsa_dist.runtime.sites.keeper import Keeper, Queue
from mlsa_dist.runtime.sites.queues import QueuedJob, list_jobs

STEP_SECONDS = 0.5
_CANCELS_AT_ONCE = 16
_SUBMISSION_SECONDS = 20.0
"""At the close, a submission that hangs for longer must not keep the other jobs in the queue."""


def _absolute(path: str) -> Path:
    return Path(os.path.expandvars(path)).expanduser().absolute()


class JobQueue(Site, Queue):
    """A scheduler in this process, and a thread that keeps jobs in the queue."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self._name = f"mlsa-{uuid.uuid4().hex[:8]}"
        self._count = itertools.count()
        self._secrets: Path | None = None
        self._keeper: Keeper | None = None
        self._thread = threading.Thread(target=self._keep, name="mlsa-jobs", daemon=True)
        self._closing = threading.Event()
        self._fault: MlsaError | None = None
        self._first_tried = threading.Event()
        self._refusal: Exception | None = None

    def start(self, workers: int | None, security: Security | None) -> None:
        kind = self.recipe.kind
        cls = getattr(require("dask_jobqueue", "jobqueue"), JOB_QUEUES[kind])
        options: dict[str, Any] = {"silence_logs": logging.CRITICAL} | dict(self.recipe.options)
        options.pop("n_workers", None)  # jobs that Dask submitted would not be looked after
        options["scheduler_options"] = self._scheduler_options()
        options["log_directory"] = self._setting("log_directory") or f"{kind}-logs"
        options["python"] = self._setting("python") or shlex.quote(sys.executable)
        self._logs = Path(options["log_directory"]).absolute()
        if security:
            security = self._on_disk(security)
        self.cluster = cls(**options, security=security)
        self._job_class = _detached(self.cluster.job_cls)
        self._job_options = self.cluster.new_spec["options"] | {"security": _quoted(security)}

        sample = self._job("sample")
        threads = sample.worker_processes * sample.worker_process_threads
        if threads < 1:
            raise ValueError("options.processes must not be more than options.cores.")
        if self.recipe.adapt and not workers:
            least, most = self.recipe.adapt["minimum"], self.recipe.adapt["maximum"]
        else:
            workers = workers or self.recipe.options.get("n_workers") or 1
            least = most = math.ceil(workers / sample.worker_processes)
        self.capacity = most * threads
        self._keeper = Keeper(self, least, most, threads)
        # The thread submits even the first job, so that an interrupt cannot lose its number.
        self._thread.start()
        self._first_tried.wait()
        if self._refusal:
            raise self._refusal

    def _configured(self, key: str) -> Any:
        section = self.recipe.options.get("config_name", self.recipe.kind)
        return dask.config.get(f"jobqueue.{section}.{key.replace('_', '-')}", None)

    def _setting(self, key: str) -> Any:
        """From the recipe, or else from the site's configuration of Dask."""
        return self.recipe.options.get(key, self._configured(key))

    def _scheduler_options(self) -> dict[str, Any]:
        own = self.recipe.options.get("scheduler_options", {})
        site = self._configured("scheduler_options") or {}
        site = {key.replace("-", "_"): value for key, value in site.items()}
        if own.keys() & {"host", "interface"}:  # the scheduler takes only one of the two
            site = {key: value for key, value in site.items() if key not in ("host", "interface")}
        chosen = site | own
        # Without an address, the scheduler's HTTP server would listen on every interface.
        if not chosen.get("dashboard_address"):
            chosen = {"dashboard": False} | chosen | {"dashboard_address": f"{LOOPBACK}:0"}
        return chosen

    def _on_disk(self, security: Security) -> Security:
        """The same certificates as files, by absolute paths, since PBS starts a job at home."""
        files = {}
        for part, value in security.get_tls_config_for_role("worker").items():
            if value and "\n" in value:
                if self._secrets is None:
                    shared = _absolute(self._setting("shared_temp_directory") or ".")
                    self._secrets = Path(tempfile.mkdtemp(prefix=".mlsa-tls-", dir=shared))
                (file := self._secrets / f"{part}.pem").touch(0o600)
                file.write_text(value)
                value = str(file)
            files[part] = value
        return tls_from(files)

    def _job(self, name: str) -> Any:
        scheduler = self.cluster.scheduler
        address = getattr(scheduler, "contact_address", None) or scheduler.address
        return self._job_class(address, name=name, **self._job_options)

    def _keep(self) -> None:
        assert self._keeper
        try:
            self._keeper.jobs.append(self.submit())
        except Exception as error:
            self._refusal = error
            return
        finally:
            self._first_tried.set()
        try:
            while not self._closing.is_set():
                if not self._keeper.step(time.monotonic()):
                    self._closing.wait(STEP_SECONDS)
        except MlsaError as error:
            self._fault = error
        except Exception as error:
            self._fault = MlsaError(f"The jobs in the queue could not be followed: {error!r}")

    def submit(self) -> QueuedJob:
        queued = QueuedJob(self._job(f"{self._name}-{next(self._count)}"), self._logs)
        self.cluster.sync(queued.job.start)
        return queued

    def cancel(self, jobs: Sequence[QueuedJob]) -> None:
        async def cancel(some: Sequence[QueuedJob]) -> None:
            await asyncio.gather(*(each.job.close() for each in some), return_exceptions=True)

        for start in range(0, len(jobs), _CANCELS_AT_ONCE):
            self.cluster.sync(cancel, jobs[start : start + _CANCELS_AT_ONCE])

    def listing(self) -> dict[str, bool] | None:
        return list_jobs(self.recipe.kind)

    def load(self) -> tuple[int, Mapping[str, int]]:
        async def read() -> tuple[int, Mapping[str, int]]:
            scheduler = self.cluster.scheduler
            busy: Counter[str] = Counter()
            for worker in scheduler.workers.values():
                # The processes of a job add their own numbers to its name.
                busy["-".join(str(worker.name).split("-")[:3])] += len(worker.processing)
            return len(scheduler.tasks), dict(busy)

        load: tuple[int, Mapping[str, int]] = self.cluster.sync(read)
        return load

    def check(self, idle_seconds: float) -> None:
        if self._fault:
            raise self._fault

    def waiting_for(self) -> str:
        count = len(self._keeper.jobs) if self._keeper else 0
        return f"waiting for workers ({count:,} job{'s' * (count != 1)} submitted)"

    def close(self) -> None:
        self._closing.set()
        if self._secrets:
            shutil.rmtree(self._secrets, ignore_errors=True)
        if self._thread.is_alive():
            self._thread.join(_SUBMISSION_SECONDS)
        if self._keeper:
            self.cancel(self._keeper.jobs)
        super().close()


def _detached(cls: Any) -> Any:
    """Ctrl-C must not reach `sbatch` between queueing a job and printing its number."""
    call = partial(cls._call, start_new_session=True)
    return type(cls.__name__, (cls,), {"_call": staticmethod(call)})


def _quoted(security: Security | None) -> Security | None:
    """dask-jobqueue pastes the paths of certificates into a shell script as they are."""
    if security is None:
        return None
    files = security.get_tls_config_for_role("worker")
    return tls_from({part: shlex.quote(path) for part, path in files.items() if path})
