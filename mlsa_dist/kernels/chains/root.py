"""The recursion θ ← project(θ − γ·A·H(θ, X)) for a root, for one chain or a coupled pair.

The unknowns of leg i live in row i of a sampler's parameters, where users' code reads them.
"""

from typing import Any

import numpy as np

from mlsa_dist.kernels.chains.steps import next_steps
from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import ROW, call, doubles, integers, record_viewer
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.outcome import Floats

# What a chain is fed: values of H, outputs X to evaluate H on, or nothing, so that it draws.
RESIDUALS, OUTPUTS, NOTHING = 0, 1, 2
BOX, BALL, PROJECTION = 0, 1, 2
BAD_PROJECTION, OVERFLOW = -1, -2
"""What the kernel returns for its own failures. A positive number is a sampler's stage."""

_SIZES = ("dimension", "legs", "source", "width", "domain", "done", "segment")
_ADDRESSES = (
    "draw",
    "slots",  # where in a row of parameters each entry of the unknown is, in bytes
    "ends",  # the last iteration of each segment
    "tallies",  # a row for each segment, which `tally_width` describes
    "theta",  # a point for each leg, and then the start
    "residuals",  # H for each leg, and then room for one more vector
    "matrix",  # A by rows, or 0 for the identity
    "low",  # or the centre of a ball
    "high",
    "projection",  # its lane map
    "rows",  # arguments for a lane map
)
WALK = np.dtype(
    [(name, "i8") for name in _SIZES + _ADDRESSES] + [("radius", "f8"), ("first_move", "f8")]
)
_as_walk = record_viewer(WALK)


def tally_width(dimension: int) -> int:
    """Projections; sums of the iterates, H, the fine H and its square; products of H's entries.

    Iterates and H are the fine chain's less the coarse one's, or less the start and 0 without one.
    """
    return 1 + 4 * dimension + dimension * dimension


@inlined
def _project(address: int, point: int, d: int) -> int:
    """Move a point into the domain. Returns 1 if it was outside, else 0 or `BAD_PROJECTION`."""
    walk = _as_walk(address)
    theta, low, outside = doubles(point), doubles(walk.low), 0
    if walk.domain == BOX:
        for j in range(d):
            if theta[j] < low[j]:
                theta[j], outside = low[j], 1
            elif theta[j] > doubles(walk.high)[j]:
                theta[j], outside = doubles(walk.high)[j], 1
    elif walk.domain == BALL:
        square = 0.0
        for j in range(d):
            square += (theta[j] - low[j]) ** 2
        if square > walk.radius**2:
            shrink, outside = walk.radius / np.sqrt(square), 1
            for j in range(d):
                theta[j] = low[j] + (theta[j] - low[j]) * shrink
    else:
        draw = blocks.as_draw(walk.draw)
        for j in range(d):
            doubles(walk.rows)[j * ROW] = theta[j]
        if call(walk.projection, (1, walk.rows, 0, 1, draw.scratch, draw.params, 0.0, 0.0, 0.0)):
            return BAD_PROJECTION
        for j in range(d):
            nearest = doubles(draw.scratch)[j * ROW]
            if abs(nearest - theta[j]) > 1e-12 * abs(nearest):  # more than rounding
                outside = 1
            theta[j] = nearest
    return outside


@inlined
def _move(address: int, leg: int, gamma: float, d: int) -> int:
    walk = _as_walk(address)
    draw = blocks.as_draw(walk.draw)
    point, h = walk.theta + 8 * d * leg, doubles(walk.residuals + 8 * d * leg)
    theta, size = doubles(point), 0.0
    for j in range(d):
        push = h[j]
        if walk.matrix:
            push = 0.0
            for k in range(d):
                push += doubles(walk.matrix)[j * d + k] * h[k]
        theta[j] -= gamma * push
        size += abs(gamma * push)
    if not size < 1e150:
        return OVERFLOW
    if walk.first_move == 0.0:
        walk.first_move = size
    outside = _project(address, point, d)
    for j in range(d):
        doubles(draw.params + leg * draw.params_bytes + integers(walk.slots)[j])[0] = theta[j]
    return outside


@inlined
def _tally(address: int, projections: int, d: int, legs: int) -> None:
    walk = _as_walk(address)
    sums = doubles(walk.tallies + 8 * walk.segment * (1 + 4 * d + d * d))
    theta, h, gap = doubles(walk.theta), doubles(walk.residuals), doubles(walk.residuals + 16 * d)
    if projections:
        sums[0] += projections
    for j in range(d):
        gap[j] = h[j] - h[d + j] if legs == 2 else h[j]
        sums[1 + j] += theta[j] - theta[d + j]
        sums[1 + d + j] += gap[j]
        sums[1 + 2 * d + j] += h[j]
        sums[1 + 3 * d + j] += h[j] * h[j]
    for j in range(d):
        for k in range(d):
            sums[1 + 4 * d + j * d + k] += gap[j] * gap[k]
    walk.done += 1
    if walk.done == integers(walk.ends)[walk.segment]:
        walk.segment += 1


@inlined
def _observe(address: int, x: Floats, sample: int, d: int, legs: int) -> int:
    """Put each leg's H in place."""
    walk = _as_walk(address)
    if walk.source == NOTHING:
        return blocks.draw_into(walk.draw, 1, walk.residuals, 1)
    h, scratch = doubles(walk.residuals), blocks.as_draw(walk.draw).scratch
    for leg in range(legs):
        if walk.source == RESIDUALS:
            for j in range(d):
                h[leg * d + j] = x[leg, j, sample]
            continue
        for j in range(walk.width):
            doubles(walk.rows)[j * ROW] = x[leg, j, sample]
        if blocks.apply(walk.draw, blocks.FINISH, 1, walk.rows, 0, scratch, leg, False):
            return blocks.FINISH
        for j in range(d):
            h[leg * d + j] = doubles(scratch)[j * ROW]
    return 0


@kernel
def run_vector(
    address: int, x: Floats, first: int, count: int, gammas: Floats, step: Any, table: Floats
) -> int:
    """Iterate on `x[leg, output, first : first + count]`. Returns 0, or what failed.

    `step` is (gain, offset + the first iteration's number, power), and holds unless `table` has the
    steps themselves. `gammas` is scratch.
    """
    d, legs = _as_walk(address).dimension, _as_walk(address).legs
    for start in range(0, count, len(gammas)):
        next_steps(gammas[: count - start], step[0], step[1] + start, step[2], table[start:])
        for i in range(min(len(gammas), count - start)):
            stage = _observe(address, x, first + start + i, d, legs)
            if stage:
                return stage
            projections = 0
            for leg in range(legs):
                outside = _move(address, leg, gammas[i], d)
                if outside < 0:
                    return outside
                projections += outside
            _tally(address, projections, d, legs)
    return 0


@inlined
def _clamped(theta: float, low: float, high: float) -> tuple[float, float]:
    if low <= theta <= high:
        return theta, 0.0
    return (low if theta < low else high), 1.0


@inlined
def _scalar_steps(address: int, x: Floats, first: int, gammas: Floats) -> int:
    """Iterations within one segment."""
    walk = _as_walk(address)
    draw, coupled, failure = blocks.as_draw(walk.draw), walk.legs == 2, 0
    low, high, h = doubles(walk.low)[0], doubles(walk.high)[0], doubles(walk.residuals)
    sums, points = doubles(walk.tallies + 48 * walk.segment), doubles(walk.theta)
    theta, eta, turn = points[0], points[1], doubles(walk.matrix)[0] if walk.matrix else 1.0
    projections, iterates, gaps, own, own_squares = sums[0], sums[1], sums[2], sums[3], sums[4]
    squares, slot, stride = sums[5], draw.params + integers(walk.slots)[0], draw.params_bytes
    # One output needs no rows of its own: the residual's lane map reads it where it lies.
    direct = walk.source == OUTPUTS and walk.width == 1
    function, params, out = draw.maps[blocks.FINISH], draw.params, walk.residuals
    data, apart, done = np.int64(x.ctypes.data) + 8 * first, x.strides[0], 0
    for gamma in gammas:
        unseen = 1
        if direct:
            unseen = call(function, (1, data + 8 * done, 0, 1, out, params, 0.0, 0.0, 0.0))
            if coupled:
                coarse = data + apart + 8 * done
                unseen |= call(function, (1, coarse, 0, 1, out + 8, params + stride, 0.0, 0.0, 0.0))
        if unseen:  # a failure is run again there, so that it can be explained
            failure = _observe(address, x, first + done, 1, walk.legs)
        fine, other, rate = h[0], h[1] if coupled else 0.0, gamma * turn
        size = abs(rate * fine) + abs(rate * other)
        if failure or not size < 1e150:
            failure = failure or OVERFLOW
            break
        if walk.first_move == 0.0:
            walk.first_move = size
        theta, outside = _clamped(theta - rate * fine, low, high)
        doubles(slot)[0] = theta
        if coupled:
            eta, also = _clamped(eta - rate * other, low, high)
            doubles(slot + stride)[0], outside = eta, outside + also
        gap, done = fine - other, done + 1
        projections, iterates, gaps = projections + outside, iterates + (theta - eta), gaps + gap
        own, own_squares, squares = own + fine, own_squares + fine * fine, squares + gap * gap
    sums[0], sums[1], sums[2], sums[3], sums[4] = projections, iterates, gaps, own, own_squares
    sums[5], points[0], points[1] = squares, theta, eta
    walk.done += done
    return failure


@kernel
def run_scalar(
    address: int, x: Floats, first: int, count: int, gammas: Floats, step: Any, table: Floats
) -> int:
    """`run_vector` for one unknown on an interval, with the state in registers."""
    walk, start = _as_walk(address), 0
    while start < count:
        end = integers(walk.ends)[walk.segment]
        sizes = gammas[: min(count - start, end - walk.done)]
        next_steps(sizes, step[0], step[1] + start, step[2], table[start:])
        failure = _scalar_steps(address, x, first + start, sizes)
        if failure:
            return failure
        start += len(sizes)
        walk.segment += walk.done == end
    return 0
