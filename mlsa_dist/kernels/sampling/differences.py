"""Sums of level differences and of their products, for a multilevel estimate of a vector."""

import numpy as np

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.kernels.sampling.blocks import as_draw, draw_into
from mlsa_dist.outcome import Floats

BLOCK = 1024
WIDTH = 32
"""Partial sums kept side by side, so that the loop vectorises without `fastmath`."""


@inlined
def _sum_and_dot(left: int, right: int, count: int, scratch: int) -> tuple[float, float]:
    partial, used = doubles(scratch), min(count, WIDTH)
    for i in range(used):
        partial[i] = partial[WIDTH + i] = 0.0
    for start in range(0, count, WIDTH):
        x, y = doubles(left + 8 * start), doubles(right + 8 * start)
        for i in range(min(WIDTH, count - start)):
            partial[i] += x[i]
            partial[WIDTH + i] += x[i] * y[i]
    total = dot = 0.0
    for i in range(used):
        total += partial[i]
        dot += partial[WIDTH + i]
    return total, dot


@inlined
def _add(first: int, legs: int, count: int, sums: Floats, scratch: int) -> None:
    d, share = sums.shape[1], 1.0 / max(legs - 1, 1)
    for leg in range(1, legs):
        fine, coarse = doubles(first), doubles(first + 8 * leg * d * count)
        for i in range(d * count):
            fine[i] -= share * coarse[i]
    for j in range(d):
        for k in range(j + 1):
            left, right = first + 8 * j * count, first + 8 * k * count
            total, dot = _sum_and_dot(left, right, count, scratch)
            sums[1 + j, k] += dot
            sums[1 + k, j] = sums[1 + j, k]
        sums[0, j] += total


@kernel
def add_differences(x: Floats, sums: Floats, scratch: Floats) -> None:
    """Replace x[0] by itself less the mean of the other legs. Add it to `sums[0]`, and the
    products of its outputs to `sums[1:]`. `scratch` has 2·WIDTH entries."""
    _add(np.int64(x.ctypes.data), len(x), x.shape[2], sums, np.int64(scratch.ctypes.data))


@kernel
def draw_differences(address: int, count: int, sums: Floats, scratch: Floats) -> int:
    """The same for samples of a compiled sampler, which stay in the cache. `scratch` has room for
    2·WIDTH entries and then for `BLOCK` samples. Returns the stage that failed, or 0."""
    partial = np.int64(scratch.ctypes.data)
    samples = partial + 16 * WIDTH
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        stage = draw_into(address, size, samples, size)
        if stage:
            return stage
        _add(samples, as_draw(address).legs, size, sums, partial)
    return 0


@kernel
def add_level(sums: Floats, count: int, step: Floats, totals: Floats) -> None:
    """Add a level's mean and the covariance of that mean to `step`, laid out like `sums`, and its
    count, sums, squares and degrees of freedom to `totals`. Then clear `sums`."""
    d = sums.shape[1]
    for j in range(d):
        step[0, j] += sums[0, j] / count
        for k in range(d):
            # A lone sample is measured from 0, which a level difference is close to.
            spread = sums[1 + j, k] - (count > 1) * sums[0, j] * sums[0, k] / count
            step[1 + j, k] += spread / (count * max(count - 1.0, 1.0))
            if j == k:
                totals[2 + d + j] += spread
        totals[2 + j] += sums[0, j]
    totals[0] += count
    totals[1] += max(count - 1, 1)
    for j in range(d + 1):
        for k in range(d):
            sums[j, k] = 0.0
