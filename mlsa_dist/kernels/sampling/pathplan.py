"""The records that tell the loops of `paths` what an SDE's legs need.

A `DRAW` record's `part_table` holds one `PLAN` and then a `PART` for each stride. A leg's rows are
its state, then those that a step leaves for the tracked values, then the tracked values, and last
whatever else the payoff is given. Offsets are in bytes, and an address of 0 means that there is
nothing to do.
"""

from typing import Any

import numpy as np

from mlsa_dist.kernels.jit import inlined
from mlsa_dist.kernels.memory import record_viewer
from mlsa_dist.kernels.sampling.blocks import as_draw

_ADDRESSES_AND_COUNTS = (
    "cells",
    "resolution",  # fine steps in each
    "edges",  # the `cells + 1` times of the base grid
    "dimension",
    "noises",  # Brownian motions. Their normals come first in each step, before the bridges'
    "constants",  # rows that every step is given
    "tracked",  # the offset in a leg of its tracked values,
    "last_normal",  # and of the row for the normal that smoothing integrates over
    "exact",  # the offset in `sums` of the Brownian motions at the horizon
    "reset",  # the lane map that starts the tracked values
    "close",  # the one that ends them, from the normals of one further step
    "last_step",  # the lane map of a leg's last step, if the payoff is smoothed
    "direction",  # the unit vector of noises along which it is
    "looks",  # `LOOK` records in the order of time
    "first_looks",  # for each edge and one more, the index of its first one
    "solve",  # the routine that solves an implicit step,
    "drift",  # the lane map of the drift that it calls,
    "ranges",  # how far each coordinate typically moves,
    "workspace",  # and the offset in `sums` of its rows
    "failed_resolution",  # of the leg whose step failed
    "unsolved",  # 1 if that was because its implicit equation was not solved
)
_NUMBERS = (
    "lead",  # how far into a step the coefficients are taken, as a share of it
    "threshold",  # of a probability
    "t",  # the implicit step that is being solved
    "h",
)
PLAN = np.dtype([(name, "i8") for name in _ADDRESSES_AND_COUNTS] + [(n, "f8") for n in _NUMBERS])

_PART_FIELDS = (
    "stride",  # fine steps in one step of the part's legs
    "gathered",  # how many of them have passed
    "sum",  # the offset in `sums` of their Brownian increments' sum,
    "kept",  # and of the normals of the first `keeps` of them
    "keeps",
    "track",  # the lane map that brings the continuously tracked values up to date
)
PART = np.dtype([(name, "i8") for name in _PART_FIELDS])

# A look at the state on one date. The lane map is given the three numbers as `t`, `h` and `scale`.
LOOK = np.dtype(
    [(name, "i8") for name in ("map", "source", "target")]
    + [(name, "f8") for name in ("weight", "low", "high")]
)
LOOK_BYTES, _PLAN_BYTES, _PART_BYTES = LOOK.itemsize, PLAN.itemsize, PART.itemsize
_as_plan, _as_part, as_look = record_viewer(PLAN), record_viewer(PART), record_viewer(LOOK)


@inlined
def plan_of(address: int) -> Any:
    return _as_plan(as_draw(address).part_table)


@inlined
def part_of(address: int, index: int) -> Any:
    return _as_part(as_draw(address).part_table + _PLAN_BYTES + index * _PART_BYTES)


def packed(kind: np.dtype[Any], fields: dict[str, float]) -> list[int]:
    """A record as 64-bit words. The fields that are not given are 0."""
    record = np.array([tuple(fields.get(name, 0) for name in kind.names or ())], kind)
    return list(record.view(np.int64).tolist())
