"""The state of a chain that refines, and the drawing of its inner samples.

The base inner samples of a block of scenarios are drawn ahead, a scenario to a lane. To draw more
for one scenario, it is repeated across the lanes.

A scenario has one sequence of inner samples, and a *stop* is one of the counts K·M^j along it.
Sums are of the samples less the first, so that the variance of a large loss does not cancel.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mlsa_dist.kernels.jit import inlined
from mlsa_dist.kernels.memory import (
    ROW,
    ROW_BYTES,
    address_of,
    aligned,
    doubles,
    record_viewer,
)
from mlsa_dist.kernels.random.normals import take
from mlsa_dist.kernels.sampling.blocks import (
    ADVANCE,
    START,
    add,
    apply,
    as_draw,
    copy,
    fill,
    fold_lanes,
    repeat_lanes,
)
from mlsa_dist.outcome import Floats

STOPS = 26
"""Enough for the longest sample that a model allows, with M = 2."""

REFINER = np.dtype(
    [
        ("draw", "i8"),  # the address of a nested sampler's `DRAW` record
        ("rows", "i8"),  # the address of the rows named below
        ("copies", "i8"),  # the address of rows for one scenario, repeated across the lanes
        ("iterations", "i8"),
        ("done", "i8"),
        ("drawn", "i8"),  # inner samples beyond the base
        ("variances", "f8"),  # the sum of the variances of all base samples so far
        ("pooled", "f8"),  # their mean
        ("legs", "i8"),  # leg 0 is the fine chain, and leg 1 the coarse one
        ("joint", "i8"),  # whether the coarse sample follows the fine one's depth
        ("sampled", "i8"),  # whether a band is in units of the scenario's standard deviation
        ("first", "i8", 2),  # each leg's base stop
        ("cap", "i8", 2),  # the most refinements of each leg
        ("sizes", "i8", STOPS),  # inner samples at each stop
        # At depth k and stop j, half a band is widths[leg, k]·√max(tₙ + lifts[j], 1).
        ("widths", "f8", (2, STOPS)),
        ("lifts", "f8", STOPS),
        ("saturation", "f8", 3),  # (gain, offset, power) of a falling sequence uₙ
        ("logarithmic", "i8"),  # whether tₙ is −ln(uₙ)/2, or else 1/uₙ
        ("counts", "f8", STOPS),  # iterations at which the fine sample ended at each depth
    ]
)
as_refiner = record_viewer(REFINER)

# Rows of lanes. There is a value and a band for each leg, and then two sums for each stop.
GAMMA, TIME, SHIFT, LOSS, EDGE, PAID = range(6)
VALUE, LOW, HIGH = 6, 8, 10
SUM, SQUARES = 12, 13


def workspace(stops: int, state_rows: int) -> tuple[Floats, int, int]:
    """The memory that a refiner works in, and its `rows` and `copies`."""
    count = SUM + 2 * stops
    memory = aligned(ROW * (count + state_rows))
    memory[ROW * VALUE : ROW * SUM] = 0.0  # so that a single chain's coarse band is empty
    return memory, address_of(memory), address_of(memory) + count * ROW_BYTES


@intrinsic
def _tally(typing_context: Any, total: Any, term: Any) -> Any:
    """total + term, in a sum that the compiler may split across the lanes of a register."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc",))

    return types.float64(types.float64, types.float64), emit


@inlined
def row_at(job: Any, row: int, lane: int) -> int:
    return job.rows + row * ROW_BYTES + 8 * lane


@inlined
def _width(draw: Any) -> int:
    """Lanes for one pass of the loss, so that its normals stay in the cache."""
    return max(draw.spread, draw.lanes)


@inlined
def _pool_variances(job: Any, n: int) -> None:
    stop, total = job.first[0], 0.0
    sums, share = doubles(row_at(job, SUM + 2 * stop, 0)), 1.0 / job.sizes[stop]
    squares = doubles(row_at(job, SQUARES + 2 * stop, 0))
    for i in range(n):
        total = _tally(total, share * (squares[i] - share * sums[i] * sums[i]))
    job.variances += total
    job.pooled = job.variances / (job.done + n)


@inlined
def draw_base(job: Any, n: int) -> int:
    """Draw n scenarios, and their sums at each stop up to the fine leg's base."""
    draw = as_draw(job.draw)
    if apply(job.draw, START, n, 0, take(draw.pool, draw.start_normals * n), draw.states, 0, False):
        return START
    # Few scenarios are repeated across the lanes, each copy with inner samples of its own.
    copies, have = _width(draw) // n, 0
    repeat_lanes(draw.states, draw.state_rows, n, copies)
    loss, shift = doubles(row_at(job, LOSS, 0)), doubles(row_at(job, SHIFT, 0))
    for stop in range(job.first[0] + 1):
        rows = row_at(job, SUM + 2 * stop, 0), row_at(job, SQUARES + 2 * stop, 0)
        sums, squares = doubles(rows[0]), doubles(rows[1])
        for row in rows:
            fill(row, 0.0, n * copies)
        while have < job.sizes[stop]:
            more = min(copies, job.sizes[stop] - have)
            z = take(draw.pool, draw.normals * n * more)
            if apply(job.draw, ADVANCE, n * more, draw.states, z, row_at(job, LOSS, 0), 0, False):
                return ADVANCE
            if have == 0:
                copy(row_at(job, SHIFT, 0), row_at(job, LOSS, 0), n)
                repeat_lanes(row_at(job, SHIFT, 0), 1, n, copies)
            for i in range(n * more):
                gap = loss[i] - shift[i]
                sums[i] += gap
                squares[i] += gap * gap
            have += more
        for row in rows:
            fold_lanes(row, n, copies)
            if stop:
                add(row, row - 2 * ROW_BYTES, n)
    _pool_variances(job, n)
    return 0


@inlined
def extend(job: Any, lane: int, stop: int) -> int:
    """Take one scenario from the stop before to this one."""
    draw, copies = as_draw(job.draw), job.copies
    count, width = job.sizes[stop] - job.sizes[stop - 1], _width(draw)
    for j in range(draw.state_rows):
        fill(copies + j * ROW_BYTES, doubles(draw.states + j * ROW_BYTES)[lane], min(count, width))
    loss, shift = doubles(row_at(job, LOSS, 0)), doubles(row_at(job, SHIFT, 0))[lane]
    total, squares = 0.0, 0.0
    for done in range(0, count, width):
        n = min(width, count - done)
        z = take(draw.pool, draw.normals * n)
        if apply(job.draw, ADVANCE, n, copies, z, row_at(job, LOSS, 0), 0, False):
            return ADVANCE
        for i in range(n):
            gap = loss[i] - shift
            total, squares = _tally(total, gap), _tally(squares, gap * gap)
    for row, more in ((SUM + 2 * stop, total), (SQUARES + 2 * stop, squares)):
        doubles(row_at(job, row, lane))[0] = doubles(row_at(job, row - 2, lane))[0] + more
    job.drawn += count
    return 0
