"""Format 1 of the store: its variables and their chunks."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any

from mlsa_dist.outcome import Flag
from mlsa_dist.store.group import Array, Variable

CELL = ("case", "method", "accuracy", "replica")
COUNTED = ("case", "replica", "level")
"""The dimensions whose coordinate is 0, 1, …"""

FORGETTING = "forgetting"
"""An attribute that lists the (method, accuracy) whose results are being removed. It makes their
removal one step: readers ignore them from then on, and the next writer finishes the work."""
VACANT = ""
"""The label of a method that is being dropped. Readers ignore it, and writers finish the work."""

_CHUNK_VALUES = 2**16
_CHUNK_CELLS = 2**10


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2


def binding(status: Array, journalled: Iterable[tuple[int, ...]]) -> Array:
    """By method and accuracy, whether there are results that other settings would not give.

    Failed replicas bind nothing, so that their cause can be mended in the same store.
    """
    held: Any = (status == Status.DONE).any(axis=(0, 3))
    for cell in journalled:
        held[cell[1:3]] |= status[cell] == Status.PENDING
    return held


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
