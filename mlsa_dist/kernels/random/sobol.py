"""Scrambled Sobol' points, addressed by (randomisation, index, dimension).

A coordinate is held as a word with its binary digits reversed: bit 0 is the digit worth ½. An odd
multiple or a sum of such words changes each digit by a function of the earlier digits only, which
is what Owen's nested scramble does (Laine and Karras, 2011). With a uniform odd factor and a
uniform offset, any two points have the joint law that Owen's scramble gives them, so an estimate
has no bias and the same variance. A fixed nonlinear step follows, without which the errors would
have heavy tails. The scramble also fills all 64 digits, so the normals reach as far as 9.15.
"""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from mlsa_dist.kernels.ir import Bits
from mlsa_dist.kernels.jit import inlined
from mlsa_dist.kernels.memory import viewer
from mlsa_dist.kernels.random.inverse import inverse_normal_after

DIMENSIONS = 21201
"""Those for which SciPy has Joe and Kuo's direction numbers."""
DIGITS = 32
"""A randomisation has 2 to this power points."""
_RUN_BITS = 6
_RUN = 1 << _RUN_BITS
"""The first so many points are tabulated. Each later run of them differs by one exclusive or."""
_ROW_BYTES = 4 * (DIGITS + _RUN)
_U = np.uint64
_LOW, _HALF, _ONE = _U(0xFFFFFFFF), _U(32), _U(1)
_GOLDEN = _U(0x9E3779B97F4A7C15)
_MIXERS = 0x6C50B47C, 0xB82F1E52
"""Even, so that a digit is changed by earlier ones only."""

words = viewer(types.CPointer(types.uint64))
_entries = viewer(types.CPointer(types.uint32))


@cache
def direction_file() -> Path | None:
    """SciPy's file is read directly, since importing `scipy.stats` takes longer than most runs."""
    spec = find_spec("scipy")
    file = Path(spec.origin or "").parent / "stats/_sobol_direction_numbers.npz" if spec else None
    return file if file and file.is_file() else None


@cache
def _table(dimensions: int) -> NDArray[np.uint32]:
    with np.load(str(direction_file())) as file:
        polynomials, initial = file["poly"][:dimensions], file["vinit"][:dimensions]
    degrees, rows = np.frexp(polynomials)[1] - 1, np.arange(dimensions)
    m = np.zeros((dimensions, DIGITS), np.int64)
    m[:, : initial.shape[1]] = initial
    for k in range(1, DIGITS):  # the recurrence of Bratley and Fox
        new = m[rows, np.maximum(k - degrees, 0)]
        for back in range(1, min(k, degrees.max()) + 1):
            used = (back <= degrees) & (polynomials >> np.maximum(degrees - back, 0) & 1 == 1)
            new ^= used * (m[:, k - back] << back)
        m[:, k] = np.where(k >= degrees, new, m[:, k])
    m[0] = 1
    table = np.zeros((dimensions, DIGITS + _RUN), np.uint32)
    for digit in range(DIGITS):
        table[:, digit:DIGITS] |= ((m[:, digit:] >> np.arange(DIGITS - digit) & 1) << digit).astype(
            np.uint32
        )
    table[:, 1:DIGITS] ^= table[:, : DIGITS - 1].copy()  # the order of the Gray code
    for bit in range(_RUN_BITS):
        start = DIGITS + (1 << bit)
        table[:, start : start + (1 << bit)] = table[:, DIGITS:start] ^ table[:, bit, None]
    return table


def direction_table(dimensions: int) -> NDArray[np.uint32]:
    """At least so many rows: a dimension's direction numbers, and then its first points."""
    return _table(next(size for size in (128, 2048, DIMENSIONS) if size >= dimensions))


@inlined
def hashed(key: Any, number: int) -> Any:
    """The numbered word of the SplitMix64 generator that starts from `key`."""
    x = _U(key) + _GOLDEN * (_U(number) + _ONE)
    x = (x ^ (x >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> _U(27))) * _U(0x94D049BB133111EB)
    return x ^ (x >> _U(31))


@inlined
def write_points(table: int, dimension: int, first: int, count: int, out: int) -> None:
    """One coordinate of consecutive points, not yet scrambled."""
    row, done = table + dimension * _ROW_BYTES, 0
    while done < count:
        index = first + done
        start, offset = index & (_RUN - 1), _U(0)
        high, bit = index >> _RUN_BITS, _RUN_BITS
        while high:
            offset ^= _U(_entries(row)[bit]) * _U(high & 1)
            high, bit = high >> 1, bit + 1
        size = min(_RUN - start, count - done)
        run, into = _entries(row + 4 * (DIGITS + start)), words(out + 8 * done)
        for i in range(size):
            into[i] = _U(run[i]) ^ offset
        done += size


@inlined
def write_scrambled(table: int, key: Any, dimension: int, first: int, count: int, out: int) -> None:
    """One coordinate of consecutive points of the randomisation `key`, for `to_normals`."""
    write_points(table, dimension, first, count, out)
    one, two = hashed(key, 3 * dimension), hashed(key, 3 * dimension + 1)
    offset, into = hashed(key, 3 * dimension + 2), words(out)
    for i in range(count):
        x = ((into[i] ^ one) & _LOW) * ((one >> _HALF) | _ONE)
        x ^= (x & _LOW) * _U(0x8D22F6E6)
        into[i] = x * (two | _ONE) + offset


@inlined
def scrambled_by(point: Any, key: Any, offset: Any) -> Any:
    """A cheaper scramble, for short nets that each have a `key` and an `offset` of their own.

    The exclusive or comes first, so that all aligned runs of 2ᵏ points have one law. The halves of
    an antithetic coupling need that to telescope.
    """
    return ((point ^ key) & _LOW) * ((key >> _HALF) | _ONE) + offset


def _finish(x: Bits) -> Bits:
    for mixer in _MIXERS:
        x ^= (x & 0xFFFFFFFF) * mixer
    kind = x.raw.type
    reverse = cgutils.get_or_insert_function(
        x.builder.module, ir.FunctionType(kind, [kind]), f"llvm.bitreverse.v{kind.count}i64"
    )
    return Bits(x.builder, x.builder.call(reverse, [x.raw]))


to_normals = inverse_normal_after(_finish)
"""`to_normals(address, count)` ends the scramble of these words, and turns them into normals."""
