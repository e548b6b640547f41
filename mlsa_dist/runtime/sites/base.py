"""What a run needs of the place where its workers are."""

import signal
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import dask
from distributed import Security

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.runtime.recipes import Recipe

LOOPBACK = "127.0.0.1"
RESTART_SECONDS = 300.0
"""Long enough for a worker to start again on a busy machine with a slow file system."""


class Site:
    """A cluster that somebody else looks after. Subclasses start one, and watch over it."""

    cluster: Any = None
    """Dask's object for the cluster."""
    capacity = 0
    """The threads that it may grow to."""

    def __init__(self, recipe: Recipe | None = None) -> None:
        self.recipe = recipe or Recipe("scheduler")

    def surroundings(self) -> AbstractContextManager[object]:
        """What must hold in this process for as long as the cluster is open."""
        return nullcontext()

    def start(self, workers: int | None, security: Security | None) -> None:
        """`close` is called afterwards even if this fails, or is interrupted."""

    def check(self, idle_seconds: float) -> None:
        """Raises `MlsaError` if no worker will come. There has been none for `idle_seconds`."""

    def waiting_for(self) -> str:
        """What the progress says while there is no worker."""
        return "waiting for workers"

    def close(self) -> None:
        if self.cluster is not None:
            self.cluster.close()


class FixedSite(Site):
    """Workers that are started once. A nanny restarts one that dies, and nothing adds others."""

    def surroundings(self) -> AbstractContextManager[object]:
        # Dask would close a nanny for good if its worker took over 15 s to start again.
        return dask.config.set({"distributed.deploy.lost-worker-timeout": "365 days"})

    def check(self, idle_seconds: float) -> None:
        if idle_seconds > RESTART_SECONDS:
            raise MlsaError(
                f"Every worker has died, and none came back in {RESTART_SECONDS:.0f} s. "
                "Run again to go on from what was committed."
            )


def require(module: str, extra: str) -> Any:
    """Import a package of one of our extras."""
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


def tls_from(files: Mapping[str, str]) -> Security:
    """One certificate for every role, from `ca_file`, `cert`, and `key` unless `cert` holds it."""
    pair = {"cert": files["cert"], "key": files.get("key") or files["cert"]}
    roles = ("client", "scheduler", "worker")
    paths = {f"tls_{role}_{part}": path for role in roles for part, path in pair.items()}
    return Security(tls_ca_file=files["ca_file"], require_encryption=True, **paths)
