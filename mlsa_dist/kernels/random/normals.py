"""Standard normals in blocks: Philox4x32-10 (Salmon et al., 2011) and Box–Muller.

Each counter gives four 32-bit words and so two pairs of normals. A pair takes the leading bits of
its radius and its angle from two words of its own, and their trailing bits from the other two. Each
pair is therefore exact to double precision, with tails out to 9.4, and the two pairs are
independent down to cells of 2⁻³⁰.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mlsa_dist.kernels.ir import INT, Bits, Real, bits_of, spread
from mlsa_dist.kernels.jit import Routine, inlined, kernel
from mlsa_dist.kernels.memory import address_of, aligned, call, record_viewer
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.outcome import Floats

WIDTH = 32
"""Counters in a batch. Their normals are four rows of this length."""
BATCH = 4 * WIDTH
_REFILL = 1024
_CACHED_BATCHES = 16
_WORD = 0xFFFFFFFF

# fmt: off
# Chebyshev fits in x²: (2 atanh(x)/x - 2)/x² for |x| <= 0.1716; sin(πx/2)/x and cos(πx/2) for
# |x| <= 1/2.
_LOG = (
    0.666666666666667, 0.39999999999899505, 0.28571428625975487, 0.2222221113479508,
    0.18182889125261723, 0.15331721600556042, 0.14616449685043406,
)
_SIN = (
    1.5707963267948966, -0.6459640975062443, 0.07969262624604301, -0.004681754132340976,
    0.0001604411507421909, -3.59864335298231e-06, 5.633933781537854e-08,
)
_COS = (
    1.0, -1.2337005501361513, 0.25366950789986475, -0.02086348073494657, 0.000919259950041661,
    -2.520013526428479e-05, 4.6552961874867623e-07,
)
# fmt: on


def _philox(low: Bits, high: Bits, branch: Bits, key: Bits) -> list[Bits]:
    """Words sit in 64-bit lanes, where the CPU multiplies them. The upper halves hold junk."""
    a, b, c, d = low, high, branch, branch >> 32
    key0, key1 = key, key >> 32
    for _ in range(10):
        left, right = (a & _WORD) * 0xD2511F53, (c & _WORD) * 0xCD9E8D57
        a, b, c, d = (right >> 32) ^ b ^ key0, right, (left >> 32) ^ d ^ key1, left
        key0, key1 = key0 + 0x9E3779B9, key1 + 0xBB67AE85
    return [(a << 32) | (c & _WORD), (b << 32) | (d & _WORD)]


def _both_orders(words: Bits) -> tuple[Bits, Bits]:
    return words, (words << 32) | (words >> 32)


def minus_log_of(x: Real) -> Real:
    """−ln(x/2⁶⁴), as j·ln 2 − 2 atanh(s), where x·2^j is within a factor √2 of 2⁶⁴."""
    bits = x.as_bits()
    doublings = (bits_of(2.0**64.5) - 1 - bits) & -(1 << 52)
    scaled = (bits + doublings).as_real()
    s = (scaled - 2.0**64) / (scaled + 2.0**64)
    series = s * (s * s).horner([-c for c in (2.0, *_LOG)])
    return doublings.to_real().muladd(math.log(2) / 2**52, series)


def _pair(radius: Real, words: Bits) -> list[Bits]:
    """√2·radius·(±sin t, ±cos t), for t uniform in the first quadrant.

    With t = π/4 + x these are radius·(cos x ± sin x), and |x| <= π/4 needs no range reduction.
    """
    x = (words << 2).to_real().muladd(2.0**-64, -0.5)
    sine, cosine = x * (x * x).horner(_SIN), (x * x).horner(_COS)
    sign = -(1 << 63)
    return [
        (radius * (cosine + sine)).as_bits() ^ (words & sign),
        (radius * (cosine - sine)).as_bits() ^ ((words << 1) & sign),
    ]


def vector_span(context: Any) -> int:
    """The doubles in two registers. Two hide the latency of long polynomials, and more spill."""
    return 16 if "+avx512f" in context.codegen().magic_tuple()[2] else 8


def _columns(context: Any, builder: Any, batch: Any) -> Iterator[tuple[int, Any, list[Any]]]:
    """Walk a batch a few registers at a time: (span, first column, a pointer into each row)."""
    span = vector_span(context)
    words = builder.inttoptr(batch, INT.as_pointer())
    with cgutils.for_range_slice(builder, INT(0), INT(WIDTH), INT(span)) as (column, _):
        starts = (builder.gep(words, [builder.add(column, INT(row * WIDTH))]) for row in range(4))
        vector = ir.VectorType(INT, span).as_pointer()
        yield span, column, [builder.bitcast(start, vector) for start in starts]


@intrinsic
def write_words(typing_context: Any, batch: Any, counter: Any, branch: Any, key: Any) -> Any:
    """Store the words (a:c) and (b:d) of `WIDTH` counters, from a multiple of it, in two rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for span, column, rows in _columns(context, builder, arguments[0]):
            start, branch, key, column = (
                Bits(builder, spread(builder, value, span)) for value in (*arguments[1:], column)
            )
            low = start + column + Bits(builder, start.raw.type(list(range(span))))
            for row, words in zip(rows, _philox(low, start >> 32, branch, key), strict=False):
                builder.store(words.raw, row, align=8)

    return types.none(*[types.int64] * 4), emit


def _in_place(transform: Callable[..., dict[int, Bits]]) -> Any:
    """A kernel's statement that replaces some rows of a batch, from all four."""

    @intrinsic
    def statement(typing_context: Any, batch: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            for _, _, rows in _columns(context, builder, arguments[0]):
                values = (Bits(builder, builder.load(row, align=8)) for row in rows)
                for row, value in transform(*values).items():
                    builder.store(value.raw, rows[row], align=8)

        return types.none(types.int64), emit

    return statement


@_in_place
def take_logarithms(words: Bits, *_: Bits) -> dict[int, Bits]:
    first, second = (minus_log_of(each.to_real()).as_bits() for each in _both_orders(words))
    return {0: first, 2: second}


@_in_place
def turn_to_normals(first: Bits, words: Bits, second: Bits, _: Bits) -> dict[int, Bits]:
    pairs = zip((first, second), _both_orders(words), strict=True)
    return dict(enumerate(z for log, each in pairs for z in _pair(log.as_real().sqrt(), each)))


@Routine
def _fill(out: int, batches: int, counter: int, branch: int, key: int) -> int:
    # Three loops, because one would run out of registers. They share a piece of the L1 cache.
    for first in range(0, batches, _CACHED_BATCHES):
        last = min(first + _CACHED_BATCHES, batches)
        for batch in range(first, last):
            write_words(out + 8 * BATCH * batch, counter + WIDTH * batch, branch, key)
        for batch in range(first, last):
            take_logarithms(out + 8 * BATCH * batch)
        for batch in range(first, last):
            turn_to_normals(out + 8 * BATCH * batch)
    return 0


POOL = np.dtype(
    [("key", "u8"), ("branch", "u8")]
    + [(name, "i8") for name in ("counter", "fill", "buffer", "next", "end", "source", "serve")]
)
as_pool = record_viewer(POOL)


class Pool:
    """A reader of one stream, from which kernels `take` up to `most` normals at a time.

    `room` holds so many doubles for the reader's own use, next to the normals. On AMD's CPUs two
    distant pages can evict each other from the L1 cache, which costs a loop a sixth of its speed.
    """

    def __init__(self, stream: Stream, most: int, room: int = 0) -> None:
        memory = aligned(room + max(most, _REFILL) + BATCH)
        self.room, self.buffer = memory[:room], memory[room:]
        start = address_of(self.buffer)
        fields = (stream.key, stream.branch, 0, _fill.address, start, start, start, 0, 0)
        self._record = np.array([fields], POOL)
        self.address = address_of(self._record)

    @property
    def counter(self) -> int:
        return int(self._record["counter"][0])

    def defer_to(self, source: int, serve: int) -> None:
        """Empty the pool for good. Each `take` then goes to the routine `serve(source, count)`."""
        pool = self._record[0]
        pool["source"], pool["serve"], pool["counter"], pool["next"] = source, serve, 0, pool["end"]


@inlined
def has_left(address: int, count: int) -> bool:
    """Whether the next `take` of `count` follows on in memory, and so spares what came before."""
    pool = as_pool(address)
    return pool.next + 8 * count <= pool.end


@inlined
def take(address: int, count: int) -> int:
    """The address of `count` fresh normals from the pool at `address`, until the next call."""
    pool = as_pool(address)
    if not has_left(address, count):
        if pool.source:
            return call(pool.serve, (pool.source, count))
        batches = (count * max(_REFILL // count, 1) + BATCH - 1) // BATCH
        stream = (np.int64(pool.branch), np.int64(pool.key))
        call(pool.fill, (pool.buffer, batches, pool.counter, stream[0], stream[1]))
        pool.counter += WIDTH * batches
        pool.next, pool.end = pool.buffer, pool.buffer + 8 * BATCH * batches
    pool.next += 8 * count
    return pool.next - 8 * count


@kernel
def _take(address: int, count: int) -> int:
    return take(address, count)


def normals(stream: Stream, count: int) -> Floats:
    """The first `count` normals of a stream."""
    pool = Pool(stream, count)
    if count:
        _take(pool.address, count)
    return pool.buffer[:count]
