"""Differences on grids of parameters, against plain numba loops on NumPy's Generator.

Times are for one exact value or one time step at one node. Both sides draw each normal once for all
the nodes. Run `python -m benchmarks.speed_functions` to see how memory grows.
"""

import math
import tracemalloc
from functools import partial

import numpy as np
from numba import njit

from benchmarks import arrays
from benchmarks.function_models import BOX, price
from benchmarks.timing import Case, timed_job
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.functions.indices import Hierarchy, IndexTally
from mlsa_dist.methods.functions.pilot import Resolutions
from mlsa_dist.models import EXACT

LEVEL, STEPS, RATE, STRIKE = 3, 16, 0.05, 100.0
SIDE = 2**LEVEL + 1


@njit(error_model="numpy", inline="always")
def add_differences(values, sums):
    for i in range(SIDE):
        for j in range(SIDE):
            if i % 2 or j % 2:
                a, b, c, d = i - i % 2, i + i % 2, j - j % 2, j + j % 2
                gap = values[i, j] - (values[a, c] + values[a, d] + values[b, c] + values[b, d]) / 4
                sums[0, i, j] += gap
                sums[1, i, j] += gap * gap


@njit(error_model="numpy")
def exact_grid(rng, samples, spots, vols):
    values, sums = np.empty((SIDE, SIDE)), np.zeros((2, SIDE, SIDE))
    for _ in range(samples):
        z = rng.standard_normal()
        for i in range(SIDE):
            for j in range(SIDE):
                x = spots[i, j] * math.exp(RATE - 0.5 * vols[i, j] ** 2 + vols[i, j] * z)
                values[i, j] = math.exp(-RATE) * max(x - STRIKE, 0.0)
        add_differences(values, sums)
    return sums


@njit(error_model="numpy")
def euler_grid(rng, samples, spots, vols):
    values, sums = np.empty((SIDE, SIDE)), np.zeros((2, SIDE, SIDE))
    h, dw = 1.0 / STEPS, np.empty(STEPS)
    for _ in range(samples):
        for n in range(STEPS):
            dw[n] = math.sqrt(h) * rng.standard_normal()
        for i in range(SIDE):
            for j in range(SIDE):
                fine = coarse = spots[i, j]
                for n in range(0, STEPS, 4):
                    total = 0.0
                    for k in range(n, n + 4):
                        fine += fine * (RATE * h + vols[i, j] * dw[k])
                        total += dw[k]
                    coarse += coarse * (4 * RATE * h + vols[i, j] * total)
                gap = max(fine - STRIKE, 0.0) - max(coarse - STRIKE, 0.0)
                values[i, j] = math.exp(-RATE) * gap
        add_differences(values, sums)
    return sums


def _job(target, coarsest, index, samples):
    term = IndexTally(Hierarchy(target, True, Resolutions(coarsest, 4)), index)
    (job,) = term.blocks(Probe(), samples, math.inf)
    return job


def cases():
    target, rng = price("call", 2, None).target, np.random.default_rng(0)
    spots, vols = np.meshgrid(*(np.linspace(*BOX[name], SIDE) for name in target.over))

    def case(name, loop, coarsest, level, samples, normals):
        job = _job(target, coarsest, (LEVEL, level), samples)

        def plain():
            loop(rng, samples, spots, vols)
            return job.cost

        others = partial(arrays.grid, level * STEPS), ("grid", str(level * STEPS))
        return Case(name, timed_job(target, job), plain, normals * samples / job.cost, *others)

    return [
        case("Call on a 9 × 9 grid, exact", exact_grid, EXACT, 0, 2**16, 1),
        case("Call on a 9 × 9 grid, Euler", euler_grid, STEPS // 4, 1, 2**14, STEPS),
    ]


def peak_bytes(level, samples):
    """The most memory that one task on a 2-D tensor grid allocates."""
    target = price("call", 2, None).target
    job = _job(target, EXACT, (level, 0), samples)
    job.run(target, Stream.named("warm"))
    tracemalloc.start()
    try:
        job.run(target, Stream.named("memory"))
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    for level, samples in (3, 4_000), (3, 400_000), (5, 3_000), (5, 30_000), (7, 2_000):
        megabytes = peak_bytes(level, samples) / 1e6
        print(f"{(2**level + 1) ** 2:6,} nodes, {samples:7,} samples: {megabytes:.1f} MB")
