"""Normals that are not simply the next of a stream: Sobol' points, and normals that are given.

A source stands between a model's loop and its pool. Before each block it sets the samples' leading
normals, and it then answers the loop's calls of `take`, so that no loop knows of it. The pool's
counter numbers the samples. Whatever else a block needs is pseudo-random, from a stream that is
keyed by the block's first sample.
"""

from typing import Any

import numpy as np

from mlsa_dist.kernels.jit import Routine, inlined, kernel
from mlsa_dist.kernels.memory import call, record_viewer
from mlsa_dist.kernels.random.normals import as_pool, take
from mlsa_dist.kernels.random.sobol import (
    hashed,
    scrambled_by,
    to_normals,
    words,
    write_points,
    write_scrambled,
)
from mlsa_dist.kernels.sampling.blocks import as_draw, copy

_FIELDS = (
    "block",  # the model's own loop
    "random",  # the pool of pseudo-random normals
    "table",  # the direction numbers
    "write_words",  # the addresses of these two routines
    "finish_words",
    "first",  # sample s is point `first + s % length` of randomisation `randomisation + s//length`
    "length",
    "randomisation",
    "leading",  # the leading normals of a sample
    "sobol_rows",  # how many of them are Sobol' points
    "rows",  # room for them, as (normal, lane), and for one more row
    "given",  # an array of `given_rows` leading normals for each sample from `given_from` on
    "given_rows",
    "given_stride",
    "given_from",
    "normals",  # in an inner sample or a time step
    "steered",  # how many of those are Sobol' points (nested) or Brownian increments (SDE)
    "keys",  # nested: for each steered normal, a row of keys and a row of offsets
    "inner",  # nested: room for the normals of one `take`
    "points",  # nested: room for one row of unscrambled points
    "knots",  # SDE: the points of the Brownian bridge
    "bridge",  # SDE: a `KNOT` record for each
    "times",  # SDE: the fine grid, or 0 if it is uniform
    "lanes",  # the samples in the current block
    "position",  # its next inner sample or time step, or -1 before its scenarios are taken
    "segment",  # SDE: the knots that the current block has passed
)
SOURCE = np.dtype([("key", "u8"), ("branch", "u8")] + [(name, "i8") for name in _FIELDS])
as_source = record_viewer(SOURCE)
_FEW_LANES = 8
"""With fewer scenarios than this, a loop over them would not fill a vector."""


@inlined
def _place(address: int, sample: int) -> tuple[Any, int, int]:
    """The key of a sample's randomisation, its index there, and the samples left in that run."""
    source = as_source(address)
    run, within = sample // source.length, sample % source.length
    key = hashed(source.key, source.randomisation + run) ^ source.branch
    return key, source.first + within, source.length - within


@Routine
def write_words(address: int, sample: int, n: int, first: int, last: int, out: int) -> int:
    """The dimensions from `first` up to `last` of n samples' points, as (dimension, lane)."""
    table, done = as_source(address).table, 0
    while done < n:
        key, index, size = _place(address, sample + done)
        size = min(size, n - done)
        for j in range(first, last):
            write_scrambled(table, key, j, index, size, out + 8 * ((j - first) * n + done))
        done += size
    return 0


@Routine
def finish_words(address: int, count: int) -> int:
    to_normals(address, count)
    return 0


@inlined
def fill_random(pool: int, out: int, rows: int, n: int) -> None:
    for row in range(rows):
        copy(out + 8 * n * row, take(pool, n), n)


@inlined
def start_block(address: int, sample: int, n: int) -> None:
    """Set the leading normals of the n samples from this one on."""
    source = as_source(address)
    key, index, _ = _place(address, sample)
    random = as_pool(source.random)
    random.branch, random.counter, random.next = hashed(key, -2 - index), 0, random.end
    done = source.given_rows
    for j in range(done):
        row = source.given + 8 * (j * source.given_stride + sample - source.given_from)
        copy(source.rows + 8 * j * n, row, n)
    if source.sobol_rows > done:
        out = source.rows + 8 * done * n
        call(source.write_words, (address, sample, n, done, source.sobol_rows, out))
        call(source.finish_words, (out, (source.sobol_rows - done) * n))
        done = source.sobol_rows
    fill_random(source.random, source.rows + 8 * done * n, source.leading - done, n)
    source.lanes = n


@inlined
def run_block(address: int, n: int, out: int, stride: int) -> int:
    pool = as_pool(as_draw(address).pool)
    pool.counter += n
    return call(as_source(pool.source).block, (address, n, out, stride))


@kernel
def leading_normals(address: int, sample: int, n: int) -> None:
    start_block(address, sample, n)


@Routine
def nested_source_block(address: int, n: int, out: int, stride: int) -> int:
    """Each scenario's inner points are a net with a scramble of its own.

    The offset of that scramble is such that the net's first point is further coordinates of the
    scenario's point. With few inner samples, the inner noise is then even across scenarios too.
    """
    pool = as_pool(as_draw(address).pool)
    source = as_source(pool.source)
    start_block(pool.source, pool.counter, n)
    source.position = -1 if source.leading else 0
    size, first = source.steered * n, source.sobol_rows
    keys, offsets = words(source.keys), words(source.keys + 8 * size)
    if size:
        place = (pool.source, pool.counter, n, first, first + source.steered)
        call(source.write_words, (*place, source.keys + 8 * size))
    for i in range(size):
        keys[i] = hashed(offsets[i], 0)
        offsets[i] -= scrambled_by(np.uint64(0), keys[i], np.uint64(0))
    return run_block(address, n, out, stride)


@inlined
def _scramble_row(points: int, copies: int, keys: int, offsets: int, n: int, out: int) -> None:
    """Lane `copy·n + i` is this copy's point in the net of scenario i."""
    point, key, offset = words(points), words(keys), words(offsets)
    if n >= _FEW_LANES:
        for c in range(copies):
            into, x = words(out + 8 * n * c), point[c]
            for i in range(n):
                into[i] = scrambled_by(x, key[i], offset[i])
    else:
        for i in range(n):
            into, own_key, own_offset = words(out + 8 * i), key[i], offset[i]
            for c in range(copies):
                into[n * c] = scrambled_by(point[c], own_key, own_offset)


@Routine
def serve_nested(address: int, count: int) -> int:
    """A block's first `take` is of its scenarios, and each later one of the next inner samples."""
    source = as_source(address)
    if source.position < 0:
        source.position = 0
        return source.rows
    if source.steered == 0:
        return take(source.random, count)
    n, lanes = source.lanes, count // source.normals
    for j in range(source.steered):
        write_points(source.table, j, source.position, lanes // n, source.points)
        keys, out = source.keys + 8 * j * n, source.inner + 8 * j * lanes
        _scramble_row(source.points, lanes // n, keys, keys + 8 * source.steered * n, n, out)
    call(source.finish_words, (source.inner, source.steered * lanes))
    rest = source.inner + 8 * source.steered * lanes
    fill_random(source.random, rest, source.normals - source.steered, lanes)
    source.position += lanes // n
    return source.inner
