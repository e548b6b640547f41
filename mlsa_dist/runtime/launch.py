"""Starting or reaching a `distributed` cluster, and leaving it as it was found."""

import logging
import ssl
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client, Security
from distributed.versions import VersionMismatchWarning

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.runtime.installs import check_workers
from mlsa_dist.runtime.pool import Pool
from mlsa_dist.runtime.recipes import JOB_QUEUES, Recipe
from mlsa_dist.runtime.remote import Remote
from mlsa_dist.runtime.signals import terminations_interrupt
from mlsa_dist.runtime.sites.base import Site, require, tls_from
from mlsa_dist.runtime.sites.jobqueue import JobQueue
from mlsa_dist.runtime.sites.kubernetes import Kubernetes
from mlsa_dist.runtime.sites.local import Processes
from mlsa_dist.runtime.sites.ssh import Ssh

_SITES: dict[str, type[Site]] = {
    "scheduler": Site,
    "processes": Processes,
    "ssh": Ssh,
    "kubernetes": Kubernetes,
    **dict.fromkeys(JOB_QUEUES, JobQueue),
}
_HASTY_SECONDS = 0.6
_PATIENT_SECONDS = 60.0


@contextmanager
def launch(source: Recipe | Client, workers: int | None) -> Iterator[Pool]:
    """A pool on a recipe's cluster, or on the user's client, which stays open."""
    if not isinstance(source, Recipe):
        if source.status != "running" or source.asynchronous:
            raise InputError("The Client given as cluster must be open, and not asynchronous.")
        with _pool(source, Site()) as pool:
            yield pool
        return
    site = _SITES[source.kind](source)
    opened: list[Any] = [site]
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(site.surroundings())
        ignore_terminations = stack.enter_context(terminations_interrupt())
        stack.push(lambda kind, *_: _close(opened, hasty=kind is not None and _is_local(source)))
        stack.callback(ignore_terminations)
        try:
            security = _security(source)
            site.start(workers or source.workers, security)
            place = source.address if site.cluster is None else site.cluster
            client = Client(place, security=security, timeout=source.timeout, set_as_default=False)
            opened.append(client)
        except MlsaError:
            raise
        except Exception as error:  # each launcher and transport has exceptions of its own
            raise InputError(_explain(source, error)) from None
        with _pool(client, site) as pool:
            yield pool


@contextmanager
def _pool(client: Client, site: Site) -> Iterator[Pool]:
    try:
        check_workers(client)
        pool = Remote(client, site)
    except OSError as error:
        raise InputError(f"The scheduler does not answer: {error}") from None
    try:
        yield pool
    finally:
        pool.cancel()


def _is_local(recipe: Recipe) -> bool:
    """Whether nothing outlives this process if it is not closed properly."""
    return recipe.kind in ("processes", "scheduler")


def _security(recipe: Recipe) -> Security | None:
    if not (tls := recipe.tls):
        return None
    if tls is True:
        require("cryptography", "jobqueue")
        return Security.temporary()
    return tls_from(tls)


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
