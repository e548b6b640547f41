"""The loops that evaluate one block of samples at many nodes of a box of parameters.

`values` is (node, parameter), and `offsets` are those parameters' places in a record, in bytes.
Samples are laid out as (node, leg, output, sample).
"""

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import LANES, ROW_BYTES, doubles
from mlsa_dist.kernels.random.normals import as_pool
from mlsa_dist.kernels.sampling.blocks import FINISH, apply, as_draw, copy, draw_into, fill
from mlsa_dist.outcome import Floats

Integers = NDArray[np.int64]


@inlined
def _set_row(address: int, row: int, offsets: Integers, values: Floats, node: int) -> None:
    draw = as_draw(address)
    for j in range(len(offsets)):
        doubles(draw.params + row * draw.params_bytes + offsets[j])[0] = values[node, j]


@kernel
def stream_position(address: int) -> int:
    """Where the next normals that a sampler generates will come from."""
    return as_pool(as_draw(address).pool).counter


@kernel
def draw_nodes(
    address: int, position: int, offsets: Integers, values: Floats, out: int, n: int
) -> int:
    """Draw n samples from `position` on, at as many nodes at a time as the sampler has rows."""
    draw = as_draw(address)
    pool, node_bytes = as_pool(draw.pool), 8 * n * draw.outputs * (draw.legs // draw.sets)
    for start in range(0, len(values), draw.sets):
        first = min(start, len(values) - draw.sets)  # the last portion overlaps the one before
        for row in range(draw.sets):
            _set_row(address, row, offsets, values, first + row)
        pool.counter, pool.next = position, pool.end
        stage = draw_into(address, n, out + first * node_bytes, n)
        if stage != 0:
            return stage
    return 0


@kernel
def finish_nodes(
    address: int, offsets: Integers, values: Floats, sources: Integers, x: Floats, out: Floats
) -> int:
    """Apply the payoff with each node's parameters to the outputs `x[sources[node]]`."""
    draw = as_draw(address)
    _, legs, size, n = x.shape
    for node in range(len(values)):
        _set_row(address, 0, offsets, values, node)
        for leg in range(legs):
            for start in range(0, n, LANES):
                lanes = min(LANES, n - start)
                for j in range(size):
                    row = np.int64(x[sources[node], leg, j, start:].ctypes.data)
                    copy(draw.states + j * ROW_BYTES, row, lanes)
                if apply(address, FINISH, lanes, draw.states, 0, draw.scratch, 0, False):
                    return FINISH
                copy(np.int64(out[node, leg, 0, start:].ctypes.data), draw.scratch, lanes)
    return 0


@inlined
def _add_multiple(target: int, weight: float, source: int, n: int) -> None:
    into, values = doubles(target), doubles(source)
    for i in range(n):
        into[i] += weight * values[i]


@kernel
def take_differences(
    samples: Floats, legs: Floats, starts: Integers, nodes: Integers, weights: Floats, out: Floats
) -> None:
    """Add each node's further legs onto its first with the weights `legs`, in place, and then
    multiply by a matrix in compressed rows."""
    n, first = samples.shape[3], np.int64(samples.ctypes.data)
    node_bytes = 8 * n * samples.shape[1]
    for node in range(first, first + len(samples) * node_bytes, node_bytes):
        for leg in range(len(legs)):
            _add_multiple(node, legs[leg], node + 8 * n * (leg + 1), n)
    for row in range(len(out)):
        total = np.int64(out[row].ctypes.data)
        fill(total, 0.0, n)
        for entry in range(starts[row], starts[row + 1]):
            _add_multiple(total, weights[entry], first + nodes[entry] * node_bytes, n)
