"""A source of an SDE's normals that builds each path by a Brownian bridge.

The leading normals set the Brownian motions at a few knots: first at the horizon, then halfway,
then at the quarters. They mean the same on every level. Between two knots, each step is drawn
given the knot ahead of it, so memory does not grow with the number of steps.
"""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.jit import Routine, inlined
from mlsa_dist.kernels.memory import doubles, record_viewer
from mlsa_dist.kernels.random.normals import as_pool, take
from mlsa_dist.kernels.sampling.blocks import as_draw, fill
from mlsa_dist.kernels.sampling.sources import as_source, run_block, start_block
from mlsa_dist.outcome import Floats

KNOT = np.dtype(
    [
        # Record k makes row k of the leading normals into a knot, from the rows of two others.
        ("left", "i8"),
        ("right", "i8"),
        ("share", "f8"),  # how far it is from the left one to the right one
        ("spread", "f8"),
        # It also describes the k-th knot in the order of time.
        ("row", "i8"),
        ("step", "i8"),
    ]
)
_as_knot = record_viewer(KNOT)
_KNOT_BYTES = KNOT.itemsize


def bridge_table(steps: int, knots: int, times: Floats | None) -> NDArray[Any]:
    """Knots that halve the time in turn. The row after the last knot's is the start of the path."""

    def time(step: int) -> float:
        return float(step if times is None else times[step])

    rows = {0: knots, steps: 0}
    made = [(knots, knots, 0.0, (time(steps) - time(0)) ** 0.5)]
    gaps = deque([(0, steps)])
    while len(made) < knots:
        left, right = gaps.popleft()
        if right - left < 2:
            continue
        middle, length = (left + right) // 2, time(right) - time(left)
        if times is not None:
            distances = np.abs(times[left + 1 : right] - time(left) - length / 2)
            middle = left + 1 + int(distances.argmin())
        share, rows[middle] = (time(middle) - time(left)) / length, len(made)
        made.append((rows[left], rows[right], share, (share * (1 - share) * length) ** 0.5))
        gaps += (left, middle), (middle, right)
    ordered = zip(made, sorted(rows)[1:], strict=True)
    return np.array([(*knot, rows[step], step) for knot, step in ordered], KNOT)


@Routine
def bridge_block(address: int, n: int, out: int, stride: int) -> int:
    pool = as_pool(as_draw(address).pool)
    source = as_source(pool.source)
    start_block(pool.source, pool.counter, n)
    size = source.steered * n
    fill(source.rows + 8 * size * source.knots, 0.0, size)
    for k in range(source.knots):
        knot = _as_knot(source.bridge + k * _KNOT_BYTES)
        left = doubles(source.rows + 8 * size * knot.left)
        right = doubles(source.rows + 8 * size * knot.right)
        own, share, spread = doubles(source.rows + 8 * size * k), knot.share, knot.spread
        for i in range(size):
            own[i] = left[i] + share * (right[i] - left[i]) + spread * own[i]
    source.position = source.segment = 0
    return run_block(address, n, out, stride)


@inlined
def _time(times: int, step: int) -> float:
    return doubles(times)[step] if times else float(step)


@Routine
def serve_step(address: int, count: int) -> int:
    """The next step's normals. The row of the knot behind holds the path so far."""
    source = as_source(address)
    size, step = source.steered * source.lanes, source.position
    knot = _as_knot(source.bridge + source.segment * _KNOT_BYTES)
    behind = source.knots
    if source.segment:
        behind = _as_knot(source.bridge + (source.segment - 1) * _KNOT_BYTES).row
    path, goal = source.rows + 8 * size * behind, doubles(source.rows + 8 * size * knot.row)
    now = _time(source.times, step)
    h, remaining = _time(source.times, step + 1) - now, _time(source.times, knot.step) - now
    root, w = np.sqrt(h), doubles(path)
    pull, spread = root / remaining, np.sqrt(1.0 - h / remaining)
    source.position += 1
    if source.position == knot.step:
        source.segment += 1
        if count == size:  # the knot decides this step, and nothing more is asked for
            for i in range(size):
                w[i] = pull * (goal[i] - w[i])
            return path
    normals = take(source.random, count)
    z = doubles(normals)
    for i in range(size):
        z[i] = pull * (goal[i] - w[i]) + spread * z[i]
        w[i] += root * z[i]
    return normals
