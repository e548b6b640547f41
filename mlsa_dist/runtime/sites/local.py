"""Worker processes on this machine."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker, spawn
from typing import Any
from unittest.mock import patch

import dask
from distributed import LocalCluster, Security

from mlsa_dist.errors import InputError
from mlsa_dist.runtime.pool import cores
from mlsa_dist.runtime.sites.base import LOOPBACK, FixedSite

UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
"""For a local cluster with no dashboard. Dask's sampling of itself takes cores from the workers."""


class Processes(FixedSite):
    def start(self, workers: int | None, security: Security | None) -> None:
        options = dict(self.recipe.options)
        if exposed := options.keys() & {"host", "ip", "interface", "scheduler_kwargs"}:
            raise InputError(f"A local cluster listens on {LOOPBACK} only: remove {min(exposed)}.")
        for key in options.keys() & {"dashboard_address", "worker_dashboard_address"}:
            options[key] = f"{LOOPBACK}:{str(options[key]).rpartition(':')[2]}"
        dashboard = options.pop("dashboard_address", None)
        defaults = {
            "n_workers": max(cores() // options.get("threads_per_worker", 1), 1),
            "threads_per_worker": 1,
            "memory_limit": 0,  # results are tiny, so there is nothing for a worker to spill
            "silence_logs": logging.CRITICAL,
        }
        with _deaf_children(), dask.config.set({} if dashboard else UNWATCHED):
            self.cluster = LocalCluster(
                **defaults | options | ({"n_workers": workers} if workers else {}),
                processes=True,
                host=LOOPBACK,
                security=security,
                # Without an address, the scheduler's HTTP server would listen on every interface.
                dashboard_address=dashboard or f"{LOOPBACK}:0",
                # Nothing is pre-empted here, so the first death starts the search for its cause.
                scheduler_kwargs={"dashboard": dashboard is not None, "allowed_failures": 0},
            )

    @contextmanager
    def surroundings(self) -> Iterator[None]:
        with super().surroundings(), _without_main():
            yield


@contextmanager
def _without_main() -> Iterator[None]:
    """Keep new processes from running the user's script again. Models travel by value."""
    usual = spawn.get_preparation_data

    def prepare(name: str) -> dict[str, Any]:
        return {key: v for key, v in usual(name).items() if not key.startswith("init_main")}

    spawn.get_preparation_data = prepare
    try:
        yield
    finally:
        spawn.get_preparation_data = usual


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C and a hang-up reach the whole process group, and only the driver should act on them.

    Threads started here inherit a mask that blocks them, and so does each worker that they start.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting the tracker later would clear the mask. Its warning about what it tidies up after a
    # hasty exit would only alarm.
    with patch.dict(os.environ, PYTHONWARNINGS="ignore"):
        resource_tracker.ensure_running()
    # With the signals blocked here, this thread takes them in our place.
    started = threading.Event()
    threading.Thread(target=started.wait, daemon=True).start()
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
        started.set()
