"""Starting or reaching a `distributed` cluster, and leaving it as it was found."""

import logging
import math
import os
import signal
import ssl
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from multiprocessing import resource_tracker, spawn
from typing import Any
from unittest.mock import patch

import dask
from distributed import Client, LocalCluster, Security
from distributed.versions import VersionMismatchWarning

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.runtime.pool import Pool, cores
from mlsa_dist.runtime.recipes import JOB_QUEUES, Recipe
from mlsa_dist.runtime.remote import Remote, check_workers

LOOPBACK = "127.0.0.1"
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
"""For a local cluster with no dashboard. Dask's sampling of itself takes cores from the workers."""
_HASTY_SECONDS = 0.6
_PATIENT_SECONDS = 60.0


@contextmanager
def launch(source: Recipe | Client, workers: int | None) -> Iterator[Pool]:
    """A pool on a recipe's cluster, or on the user's client, which stays open."""
    if not isinstance(source, Recipe):
        if source.status != "running" or source.asynchronous:
            raise InputError("The Client given as cluster must be open, and not asynchronous.")
        with _pool(source) as pool:
            yield pool
        return
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        if source.kind == "processes":
            stack.enter_context(_without_main())
        opened: list[Any] = []
        stack.push(lambda kind, *_: _close(opened, hasty=kind is not None and _is_local(source)))
        try:
            capacity = _open(source, workers or source.workers, opened)
        except MlsaError:
            raise
        except Exception as error:  # each launcher and transport has exceptions of its own
            raise InputError(_explain(source, error)) from None
        with _pool(opened[-1], capacity) as pool:
            yield pool


@contextmanager
def _pool(client: Client, capacity: int = 0) -> Iterator[Pool]:
    try:
        check_workers(client)
        pool = Remote(client, capacity)
    except OSError as error:
        raise InputError(f"The scheduler does not answer: {error}") from None
    try:
        yield pool
    finally:
        pool.cancel()


def _is_local(recipe: Recipe) -> bool:
    """Whether nothing outlives this process if it is not closed properly."""
    return recipe.kind in ("processes", "scheduler")


def _open(recipe: Recipe, workers: int | None, opened: list[Any]) -> int:
    """Add the cluster and its client to `opened`. Returns the threads that it may grow to."""
    options = dict(recipe.options)
    security = _security(recipe)
    capacity = 0
    if recipe.kind == "processes":
        opened.append(_processes(workers, options, security))
    elif recipe.kind == "ssh":
        _require("asyncssh", "ssh")
        opened.append(_ssh(recipe, options, security))
    elif recipe.kind != "scheduler":
        opened.append(cluster := _elastic(recipe, options, security))
        bounds = recipe.adapt if recipe.adapt and not workers else None
        bounds = bounds or {"minimum": workers or 1, "maximum": workers or 1}
        if recipe.kind in JOB_QUEUES:
            cluster.sync(_submit_first_job, cluster)
            # Dask sizes a cluster to finish what it was given in `target_duration`. It is only
            # given a window of short batches, which must count as a reason to grow.
            cluster.adapt(**bounds, target_duration="50ms", wait_count=30)
        elif bounds["minimum"] == bounds["maximum"]:
            cluster.scale(bounds["maximum"])
        else:
            cluster.adapt(**bounds)
        threads = options.get("cores", 1) / options.get("processes", options.get("cores", 1))
        capacity = math.ceil(bounds["maximum"] * threads)
    place = opened[0] if opened else recipe.address
    opened.append(Client(place, security=security, timeout=recipe.timeout, set_as_default=False))
    return capacity


async def _submit_first_job(cluster: Any) -> None:
    """Dask only logs a job that the queue refuses, and would wait for its worker for ever."""
    cluster.scale(1)
    await cluster
    for job in list(cluster.workers.values()):
        await job


def _security(recipe: Recipe) -> Security | None:
    if not (tls := recipe.tls):
        return None
    if tls is True:
        _require("cryptography", "jobqueue")
        return Security.temporary()
    files = {
        f"tls_{role}_{part}": tls.get(part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(tls_ca_file=tls["ca_file"], require_encryption=True, **files)


def _require(module: str, extra: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings(action="ignore"):  # its deprecations are not the user's
            return import_module(module)
    except ImportError:
        raise InputError(
            f"This cluster needs {module.partition('.')[0]}, which is not installed. "
            f"Install mlsa-dist with its [{extra}] extra."
        ) from None
    finally:
        # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run had finished.
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


def _processes(workers: int | None, options: dict[str, Any], security: Security | None) -> Any:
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
        return LocalCluster(
            **defaults | options | ({"n_workers": workers} if workers else {}),
            processes=True,
            host=LOOPBACK,
            security=security,
            # Without an address, the scheduler's HTTP server would listen on every interface.
            dashboard_address=dashboard or f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": dashboard is not None},
        )


def _ssh(recipe: Recipe, options: dict[str, Any], security: Security | None) -> Any:
    from distributed import SSHCluster

    if not isinstance(options.get("hosts"), list) or len(options["hosts"]) < 2:
        raise InputError("An ssh recipe needs options.hosts: the scheduler's, then the workers'.")
    scheduler = {"port": 0, "dashboard_address": f"{LOOPBACK}:0", "dashboard": False}
    options["scheduler_options"] = scheduler | options.get("scheduler_options", {})
    connect = options.setdefault("connect_options", {})
    for each in connect if isinstance(connect, list) else [connect]:
        each.setdefault("connect_timeout", recipe.timeout)
    # The hosts inherit Dask's configuration, which is the one way to hand them certificates.
    config: dict[str, Any] = {}
    if isinstance(tls := recipe.tls, Mapping):
        pair = {"cert": tls["cert"], "key": tls.get("key")}
        config = {
            f"distributed.comm.tls.{role}": pair for role in ("scheduler", "worker", "client")
        }
        config["distributed.comm.tls.ca-file"] = tls["ca_file"]
        config["distributed.comm.require-encryption"] = True
        for role in ("scheduler_options", "worker_options"):
            options[role] = {"protocol": "tls"} | options.get(role, {})
    with dask.config.set(config):
        return SSHCluster(**options, security=security)


def _elastic(recipe: Recipe, options: dict[str, Any], security: Security | None) -> Any:
    if recipe.kind == "kubernetes":
        return _require("dask_kubernetes.operator", "kubernetes").KubeCluster(**options)
    cls = getattr(_require("dask_jobqueue", "jobqueue"), JOB_QUEUES[recipe.kind])
    scheduler = {"dashboard_address": f"{LOOPBACK}:0", "dashboard": False}
    options["scheduler_options"] = scheduler | options.get("scheduler_options", {})
    return cls(**{"silence_logs": logging.CRITICAL} | options, security=security)


def _explain(recipe: Recipe, error: BaseException) -> str:
    cause = error
    while cause.__cause__:
        cause = cause.__cause__
    detail = str(cause).strip() or type(cause).__name__
    if recipe.kind != "scheduler":
        return f"The {recipe.kind} cluster could not be started: {detail}"
    advice = "Check the address, and that the scheduler is running."
    if isinstance(cause, ssl.SSLError) or "tls" in f"{recipe.address} {detail}".lower():
        advice += " With TLS, check the certificates in the recipe's [tls] table."
    return f"Cannot reach a scheduler at {recipe.address}: {detail}\n{advice}"


def _close(opened: list[Any], hasty: bool) -> None:
    """Close the client, then its cluster. In haste, whatever takes long ends in the background."""

    def close() -> None:
        for each in reversed(opened):
            with suppress(Exception):
                each.close()
            # dask-jobqueue leaves its certificate files to the garbage collector.
            for name, file in vars(each).items():
                if name.startswith("_job_") and hasattr(file, "flush"):
                    file.close()

    thread = threading.Thread(target=close, name="mlsa-close", daemon=True)
    thread.start()
    thread.join(_HASTY_SECONDS if hasty else _PATIENT_SECONDS)


@contextmanager
def _quiet() -> Iterator[None]:
    """We report faults ourselves, in a line each. Dask would add pages of tracebacks."""
    loggers = [logging.getLogger(name) for name in _NOISY]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        if logger.level != logging.DEBUG:
            logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


_NOISY = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")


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
    """Ctrl-C reaches the whole process group, and only the driver should act on it.

    Threads started here inherit a mask that blocks it, and so does each worker that they start.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting the tracker later would clear the mask. Its warning about what it tidies up after a
    # hasty exit would only alarm.
    with patch.dict(os.environ, PYTHONWARNINGS="ignore"):
        resource_tracker.ensure_running()
    # With the signal blocked here, this thread takes it in our place, so that we still hear it.
    started = threading.Event()
    threading.Thread(target=started.wait, daemon=True).start()
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
        started.set()
