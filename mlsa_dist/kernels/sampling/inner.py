"""Loops for methods that choose their own scenarios, and how many inner samples each gets."""

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import ROW, ROW_BYTES, doubles
from mlsa_dist.kernels.random.normals import as_pool, take
from mlsa_dist.kernels.random.sobol import hashed, words
from mlsa_dist.kernels.sampling.blocks import (
    ADVANCE,
    START,
    apply,
    as_draw,
    copy,
    fill,
    fold_lanes,
    repeat_lanes,
)
from mlsa_dist.kernels.sampling.sources import as_source
from mlsa_dist.outcome import Floats

Integers = NDArray[np.int64]
WORK_ROWS = 4
"""For each loss: its first sample, and the sums of three powers about that."""


@inlined
def _at(array: Floats, row: int, column: int) -> int:
    return np.int64(array.ctypes.data) + 8 * (row * array.shape[1] + column)


@kernel
def map_scenarios(address: int, u: Floats, start: int, stop: int, room: int, y: Floats) -> int:
    """`scenario` on given normals, with both arrays as (entry, scenario)."""
    draw = as_draw(address)
    for first in range(start, stop, draw.lanes):
        n = min(draw.lanes, stop - first)
        for j in range(len(u)):
            copy(room + 8 * j * n, _at(u, j, first), n)
        if apply(address, START, n, 0, room, draw.states, 0, False):
            return START
        for j in range(len(y)):
            copy(_at(y, j, first), draw.states + j * ROW_BYTES, n)
    return 0


@kernel
def map_losses(
    address: int, y: Floats, rows: Integers, z: Floats, start: int, stop: int, out: Floats
) -> int:
    """`loss` in these scenarios, with `z` for some rows of its normals and fresh ones elsewhere."""
    draw = as_draw(address)
    for first in range(start, stop, draw.lanes):
        n = min(draw.lanes, stop - first)
        for j in range(len(y)):
            copy(draw.states + j * ROW_BYTES, _at(y, j, first), n)
        normals = take(draw.pool, draw.normals * n)
        for j in range(len(rows)):
            copy(normals + 8 * rows[j] * n, _at(z, j, first), n)
        if apply(address, ADVANCE, n, draw.states, normals, draw.scratch, 0, False):
            return ADVANCE
        for j in range(len(out)):
            copy(_at(out, j, first), draw.scratch + j * ROW_BYTES, n)
    return 0


@inlined
def _open_nets(address: int, columns: Integers, net: int, first: int) -> None:
    """Make a source serve one net of each of these scenarios, from its point `first` on."""
    source, n = as_source(address), len(columns)
    source.lanes, source.position = n, first
    key = hashed(source.key, net) ^ source.branch
    for j in range(source.steered):
        keys = words(source.keys + 8 * j * n)
        offsets = words(source.keys + 8 * (source.steered + j) * n)
        own = hashed(key, j)
        for i in range(n):
            keys[i] = hashed(own, 2 * columns[i])
            offsets[i] = hashed(own, 2 * columns[i] + 1)


@inlined
def _add_powers(work: int, values: int, lanes: int) -> None:
    x, shift, sums = doubles(values), doubles(work), doubles(work + ROW_BYTES)
    for i in range(lanes):
        gap = x[i] - shift[i]
        sums[i] += gap
        sums[ROW + i] += gap * gap
        sums[2 * ROW + i] += gap * gap * gap


@inlined
def _write_moments(work: int, n: int, count: int, out: int, stride: int) -> None:
    shift, sums = doubles(work), doubles(work + ROW_BYTES)
    means, squares, cubes = doubles(out), doubles(out + stride), doubles(out + 2 * stride)
    share = 1.0 / count
    for i in range(n):
        gap = sums[i] * share
        means[i] = shift[i] + gap
        squares[i] = max(sums[ROW + i] - gap * sums[i], 0.0)
        cubes[i] = sums[2 * ROW + i] - 3 * gap * sums[ROW + i] + 2 * gap * gap * sums[i]


@kernel
def inner_moments(
    address: int, y: Floats, columns: Integers, span: tuple, run: tuple, work: int, out: Floats
) -> int:
    """The mean, Σ(x − mean)² and Σ(x − mean)³ of inner samples, as (moment × loss, scenario).

    `span` is the first entry of `columns`, the one past the last, how many make a block, and the
    lanes that they are repeated to fill. `run` is the net, its first point and the count. Powers
    are taken about each scenario's first sample, so that they do not cancel when the loss is large.
    """
    draw = as_draw(address)
    source, (net, first, count) = as_pool(draw.pool).source, run
    for start in range(span[0], span[1], span[2]):
        n = min(span[2], span[1] - start)
        copies, chosen = min(max(span[3] // n, 1), count), columns[start : start + n]
        for j in range(len(y)):
            states, entries = doubles(draw.states + j * ROW_BYTES), doubles(_at(y, j, 0))
            for i in range(n):
                states[i] = entries[chosen[i]]
        repeat_lanes(draw.states, len(y), n, copies)
        if source:
            _open_nets(source, chosen, net, first)
        for done in range(0, count, copies):
            lanes = n * min(copies, count - done)
            z = take(draw.pool, draw.normals * lanes)
            if apply(address, ADVANCE, lanes, draw.states, z, draw.scratch, 0, False):
                return ADVANCE
            for loss in range(draw.losses):
                rows, values = work + loss * WORK_ROWS * ROW_BYTES, draw.scratch + loss * ROW_BYTES
                if done == 0:
                    copy(rows, values, n)
                    repeat_lanes(rows, 1, n, copies)
                    for row in range(1, WORK_ROWS):
                        fill(rows + row * ROW_BYTES, 0.0, lanes)
                _add_powers(rows, values, lanes)
        for loss in range(draw.losses):
            rows = work + loss * WORK_ROWS * ROW_BYTES
            for row in range(1, WORK_ROWS):
                fold_lanes(rows + row * ROW_BYTES, n, copies)
            _write_moments(rows, n, count, _at(out, loss, start), 8 * draw.losses * out.shape[1])
    return 0
