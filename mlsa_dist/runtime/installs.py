"""Checking that workers have this package, in a way that works on those that do not."""

import logging
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from distributed import Client

from mlsa_dist import __version__
from mlsa_dist.errors import InputError
from mlsa_dist.study.stored import versions

log = logging.getLogger("mlsa_dist")

# Sent as text to `eval`, which any Python can load. So the scheduler needs nothing of ours, and a
# worker with a wrong installation can still say what it has.
_PROBE = """
import importlib, platform
found = {"python": platform.python_version()}
for name in ("mlsa_dist", "numpy", "numba", "llvmlite", "scipy"):
    try:
        found[name.replace("_", "-")] = importlib.import_module(name).__version__
    except Exception:
        pass
"""
_TASK = f"""{_PROBE}
if found.get("mlsa-dist") == version and found["python"].startswith(python):
    found = found, importlib.import_module("mlsa_dist.runtime.worker").work(payload)
else:
    found = found, None
"""
_RUN = "exec(code, names) or names['found']"

_ours = cache(versions)


def _minor(python: str) -> str:
    return python.rpartition(".")[0] + "."


def checked_task(payload: bytes) -> Callable[[], Any]:
    """A task that gives the worker's versions, and the result of `work` if those allow it."""
    names = {"version": __version__, "python": _minor(_ours()["python"]), "payload": payload}
    return partial(eval, _RUN, {"code": _TASK, "names": names})


def mismatch(worker: str, found: Mapping[str, str]) -> str | None:
    """Why a worker with these versions cannot run our tasks, if it cannot."""
    ours = _ours()
    if "mlsa-dist" not in found:
        has = "does not have mlsa-dist installed"
    elif found["mlsa-dist"] != ours["mlsa-dist"]:
        has = f"has mlsa-dist version {found['mlsa-dist']}"
    elif _minor(found["python"]) != _minor(ours["python"]):
        has = f"has Python version {found['python']}"
    else:
        return None
    return (
        f"{worker} {has}. Every worker needs mlsa-dist version {__version__} "
        f"on Python {_minor(ours['python'])}x, as here."
    )


def note_versions(found: Mapping[str, str], noted: set[str]) -> None:
    """Give a notice of libraries that differ from ours, unless they are in `noted` already."""
    ours = _ours()
    differing = {
        f"{name} {version} (here {ours[name]})"
        for name, version in found.items()
        if version != ours[name] and name != "python"
    }
    if new := differing - noted:
        noted |= new
        log.warning(f"Workers have {', '.join(sorted(new))}: the last bits of results may vary.")


def check_workers(client: Client) -> None:
    """Raises `InputError` if a present worker cannot run our tasks. Later ones check themselves."""
    answers = client.run(eval, _RUN, {"code": _PROBE, "names": {}}, on_error="ignore")
    for address, found in answers.items():
        if message := mismatch(f"The worker at {address}", found):
            raise InputError(message)
