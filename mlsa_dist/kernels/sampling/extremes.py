"""The largest deviations of a stream of samples, from which the weight of its tail is read."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.kernels.sampling.histogram import Integers
from mlsa_dist.outcome import Floats

_RUN = 64
"""Samples that are compared with the floor at once, for one bit each of a word."""
_ROOM = 256
"""Candidates between two selections. More would let the floor lag, and fewer would select often."""


@kernel
def _collect(
    samples: Floats, centres: Floats, kept: Floats, used: Integers, read: Integers
) -> bool:
    """Put deviations above `kept[row, _ROOM]` in the free places before it, from the sample
    `read[row]` on. Returns whether some row ran out of room."""
    count, is_full = samples.shape[1], False
    for row in range(len(samples)):
        centre, floor, filled, start = centres[row], kept[row, _ROOM], used[row], read[row]
        address = np.int64(samples[row].ctypes.data)
        while start < count and filled <= _ROOM - _RUN:
            x, above = doubles(address + 8 * start), 0
            if start + _RUN <= count:  # a loop of constant length becomes a few vector instructions
                for i in range(_RUN):
                    above |= (1 << i) if abs(x[i] - centre) > floor else 0
            else:
                for i in range(count - start):
                    above |= (1 << i) if abs(x[i] - centre) > floor else 0
            while above:
                kept[row, filled] = abs(x[trailing_zeros(above)] - centre)
                filled, above = filled + 1, above & (above - 1)
            start += _RUN
        used[row], read[row] = filled, start
        is_full |= start < count
    return is_full


class Largest:
    """For each row of the samples, so many of the largest |sample − centre|, or zeros."""

    def __init__(self, rows: int, count: int) -> None:
        self._count, self._used = count, np.zeros(rows, np.int64)
        self._kept = np.zeros((rows, count and _ROOM + count))

    def add(self, samples: Floats, centres: Floats) -> None:
        read = np.zeros(len(samples), np.int64)
        while self._count and _collect(samples, centres, self._kept, self._used, read):
            self._kept.partition(_ROOM, axis=1)
            self._used[:] = 0

    def in_order(self) -> Floats:
        """As (row, rank), rising."""
        return np.sort(self._kept, axis=1)[:, _ROOM:].copy()
