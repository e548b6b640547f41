"""Format 1 of the store: its variables, their chunks, and how a store is recognised."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any

from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Flag
from mlsa_dist.store.files import Files
from mlsa_dist.store.group import ROOT, Variable

FORMAT = "mlsa-dist"
FORMAT_VERSION = 1
CELL = ("case", "method", "accuracy", "replica")

_CHUNK_VALUES = 2**16
_CHUNK_CELLS = 2**10


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2


_STATUS = {"flag_values": [0, 1, 2], "flag_meanings": "pending done failed"}
_FLAGS = {
    "flag_masks": [flag.value for flag in Flag],
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}
_PER_CELL: dict[str, tuple[tuple[str, ...], str, dict[str, Any]]] = {
    "estimate": (("component",), "float64", {}),
    "stderr": (("component",), "float64", {"long_name": "standard error"}),
    "cost": ((), "float64", {"long_name": "counted work"}),
    "seconds": ((), "float64", {"long_name": "CPU time without compilation"}),
    "status": ((), "int8", _STATUS),
    "flags": ((), "int32", _FLAGS),
    "message": ((), "string", {}),
    "revision": ((), "int16", {"long_name": "revision of the method that computed the replica"}),
    "level_estimate": (("level", "component"), "float64", {}),
    "level_variance": (("level", "component"), "float64", {}),
    "level_samples": (("level",), "float64", {}),
    "level_cost": (("level",), "float64", {}),
    "level_seconds": (("level",), "float64", {}),
    "level_resolution": (("level",), "float64", {}),
}
NAMES = (*_PER_CELL, "reference", "cost_exponent")
"""The variables that every store has."""


def cell_variable(
    dims: tuple[str, ...],
    sizes: Mapping[str, int],
    dtype: str = "float64",
    attrs: Mapping[str, Any] | None = None,
) -> Variable:
    """A variable with `dims` behind the cell's.

    Chunks never change, so they leave room to grow. Each holds one method at one accuracy, since a
    run works through those one after the other and a commit rewrites every chunk that it touches.
    """
    least = [8] * (len(dims) - 1) + [128] * bool(dims)
    inner = [
        {"component": sizes[dim], "level": 16}.get(dim, max(low, 2 * sizes[dim]))
        for dim, low in zip(dims, least, strict=True)
    ]
    while math.prod(inner) > 2 * _CHUNK_VALUES:
        widest = inner.index(max(inner))
        inner[widest] = -(-inner[widest] // 2)
    cells = max(1, min(_CHUNK_CELLS, _CHUNK_VALUES // math.prod(inner)))
    cases = max(1, min(max(sizes["case"], 4), cells // max(sizes["replica"], 8)))
    return Variable(CELL + dims, (cases, 1, 1, cells // cases, *inner), dtype, attrs or {})


def core_variables(sizes: Mapping[str, int]) -> dict[str, Variable]:
    """The variables that every store has, chunked for a study of these sizes."""
    variables = {
        name: cell_variable(dims, sizes, dtype, attrs)
        for name, (dims, dtype, attrs) in _PER_CELL.items()
    }
    return variables | {
        # Version 0.1 recorded no revision, and had the first of every method.
        "revision": replace(variables["revision"], fill=1),
        "reference": Variable(("case", "component"), (256, min(sizes["component"], 256))),
        "cost_exponent": Variable(CELL[:3], (256, 16, 16)),
    }


def read_root(files: Files) -> dict[str, Any] | None:
    """The metadata of our store at `files`, or None if what is there is no such store."""
    try:
        root = json.loads(files.read(ROOT) or b"{}")
        if root["attributes"]["format"] != FORMAT:
            return None
        version = root["attributes"]["format_version"]
    except (ValueError, KeyError, TypeError):
        return None
    except OSError as error:
        raise InputError(f"The store {files.location} cannot be read: {error}") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{files.location} has store format version {version}, and this mlsa-dist knows "
            f"format version {FORMAT_VERSION} only. Upgrade mlsa-dist to use a newer format."
        )
    return dict(root)
