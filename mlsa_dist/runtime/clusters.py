"""From what a user gives as `cluster` to a pool of workers."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.runtime.crashes import explain_crashes
from mlsa_dist.runtime.pool import Pool, Threads, cores
from mlsa_dist.runtime.recipes import Recipe, read_recipe
from mlsa_dist.study import limits, values

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "str | os.PathLike[str] | Client | None"
_MOST_WORKERS = 100_000
_MOST_LOCAL_WORKERS = 4096


def choose(cluster: Cluster, workers: int | None) -> Callable[[], AbstractContextManager[Pool]]:
    """Check a choice of cluster. The function returned starts it or connects to it."""
    explain_crashes()
    if workers is not None:
        workers = values.whole(workers, "workers", 1)
        limits.enforce(workers, _MOST_WORKERS, "workers", "Ask for fewer.")
    source = _source("threads" if cluster is None else cluster)
    kind = source.kind if isinstance(source, Recipe) else "scheduler"
    if kind in ("threads", "processes"):
        limits.enforce(workers or 1, _MOST_LOCAL_WORKERS, "local workers", "Ask for fewer.")
    if kind == "threads":
        return lambda: nullcontext(Threads(workers or cores()))
    if workers and kind in ("scheduler", "ssh"):
        raise InputError(
            "workers cannot be set for a cluster whose workers are given. Leave it out."
        )

    def connect() -> AbstractContextManager[Pool]:
        from mlsa_dist.runtime.launch import launch

        return launch(source, workers)

    return connect


def _source(cluster: Any) -> Recipe | Client:
    if not isinstance(cluster, str | os.PathLike):
        if "distributed" in sys.modules and isinstance(cluster, sys.modules["distributed"].Client):
            return cluster
        raise InputError(
            "cluster must be 'threads', 'processes', an address, a file or a distributed.Client, "
            f"not {values.shown(cluster)}."
        )
    text = os.fspath(cluster).strip()
    if text.lower() in ("threads", "processes"):
        return Recipe(text.lower())
    if "://" in text or re.fullmatch(r"([\w.-]+|\[[\da-fA-F:]+\]):\d+", text):
        return Recipe("scheduler", address=text)
    if not Path(text).suffix and not Path(text).exists():
        raise InputError(
            f"The cluster {text!r} is not threads, processes, an address such as tcp://host:8786, "
            f"or a file. {suggest(text, ('threads', 'processes'))}"
        )
    with values.within(text):
        return read_recipe(Path(text))
