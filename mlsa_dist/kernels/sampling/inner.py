"""Loops for methods that choose their own scenarios, and how many inner samples each gets."""

import numpy as np

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import ROW, ROW_BYTES, doubles
from mlsa_dist.kernels.random.normals import take
from mlsa_dist.kernels.sampling.blocks import (
    ADVANCE,
    START,
    apply,
    as_draw,
    copy,
    fold_lanes,
    repeat_lanes,
)
from mlsa_dist.outcome import Floats

WORK_ROWS = 4


@inlined
def _at(array: Floats, row: int, column: int) -> int:
    return np.int64(array.ctypes.data) + 8 * (row * array.shape[1] + column)


@kernel
def map_scenarios(address: int, u: Floats, y: Floats) -> int:
    """`scenario` on given normals, with both arrays as (entry, scenario)."""
    draw = as_draw(address)
    for start in range(0, u.shape[1], draw.lanes):
        n = min(draw.lanes, u.shape[1] - start)
        normals = take(draw.pool, len(u) * n)  # only as room of the right shape
        for j in range(len(u)):
            copy(normals + 8 * j * n, _at(u, j, start), n)
        if apply(address, START, n, 0, normals, draw.states, 0, False):
            return START
        for j in range(len(y)):
            copy(_at(y, j, start), draw.states + j * ROW_BYTES, n)
    return 0


@kernel
def inner_moments(address: int, y: Floats, span: tuple, count: int, work: int, out: Floats) -> int:
    """The mean, Σ(x − mean)² and Σ(x − mean)³ of `count` inner samples, into the rows of `out`.

    `span` is the first scenario, the one past the last, and how many make a block. Powers are
    taken about each scenario's first sample, so that they do not cancel when the loss is large.
    """
    draw = as_draw(address)
    values, shift, sums = doubles(draw.scratch), doubles(work), doubles(work + ROW_BYTES)
    for start in range(span[0], span[1], span[2]):
        n = min(span[2], span[1] - start)
        copies = min(max(draw.spread // n, 1), count)
        for j in range(len(y)):
            copy(draw.states + j * ROW_BYTES, _at(y, j, start), n)
        repeat_lanes(draw.states, len(y), n, copies)
        for i in range(3 * ROW):
            sums[i] = 0.0
        for done in range(0, count, copies):
            lanes = n * min(copies, count - done)
            z = take(draw.pool, draw.normals * lanes)
            if apply(address, ADVANCE, lanes, draw.states, z, draw.scratch, 0, False):
                return ADVANCE
            if done == 0:
                copy(work, draw.scratch, n)
                repeat_lanes(work, 1, n, copies)
            for i in range(lanes):
                gap = values[i] - shift[i]
                sums[i] += gap
                sums[ROW + i] += gap * gap
                sums[2 * ROW + i] += gap * gap * gap
        for row in range(1, WORK_ROWS):
            fold_lanes(work + row * ROW_BYTES, n, copies)
        means, squares = doubles(_at(out, 0, start)), doubles(_at(out, 1, start))
        cubes = doubles(_at(out, 2, start))
        for i in range(n):
            gap = sums[i] / count
            means[i] = shift[i] + gap
            squares[i] = max(sums[ROW + i] - gap * sums[i], 0.0)
            cubes[i] = sums[2 * ROW + i] - 3 * gap * sums[ROW + i] + 2 * gap * gap * sums[i]
    return 0
