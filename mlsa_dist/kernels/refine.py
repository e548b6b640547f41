"""The VaR and ES recursions on samples that are refined near the iterate.

The base inner samples of a block of scenarios are drawn ahead, a scenario to a lane, and each
mean gets a band. An iteration whose iterate lies outside the band costs two comparisons. Otherwise
its one scenario is repeated across the lanes to draw more inner samples, and the band is redrawn.

A scenario has one sequence of inner samples, and a *stop* is one of the counts K·M^j along it.
Sums are of the samples less the first, so that the variance of a large loss does not cancel.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mlsa_dist.kernels import vmath
from mlsa_dist.kernels.blocks import (
    ADVANCE,
    FINISH,
    START,
    add,
    apply,
    as_draw,
    copy,
    fill,
    fold_lanes,
    repeat_lanes,
)
from mlsa_dist.kernels.ir import Real
from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import (
    LANES,
    ROW,
    ROW_BYTES,
    address_of,
    aligned,
    doubles,
    record_viewer,
)
from mlsa_dist.kernels.normals import take
from mlsa_dist.kernels.quantile import advance, load, save, step_sizes
from mlsa_dist.outcome import Floats

STOPS = 26
"""Enough for the longest sample that a model allows, with M = 2."""

REFINER = np.dtype(
    [
        ("draw", "i8"),  # the address of a nested sampler's `DRAW` record
        ("rows", "i8"),  # the address of the rows named below
        ("copies", "i8"),  # the address of rows for one scenario, repeated across the lanes
        ("iterations", "i8"),
        ("done", "i8"),
        ("drawn", "i8"),  # inner samples beyond the base
        ("legs", "i8"),  # leg 0 is the fine chain, and leg 1 the coarse one
        ("joint", "i8"),  # whether the coarse sample follows the fine one's depth
        ("sampled", "i8"),  # whether a band is in units of the scenario's standard deviation
        ("first", "i8", 2),  # each leg's base stop
        ("cap", "i8", 2),  # the most refinements of each leg
        ("sizes", "i8", STOPS),  # inner samples at each stop
        # At depth k and stop j, half a band is widths[leg, k]·√max(tₙ + lifts[j], 1).
        ("widths", "f8", (2, STOPS)),
        ("lifts", "f8", STOPS),
        ("saturation", "f8", 3),  # (gain, offset, power) of a falling sequence uₙ
        ("logarithmic", "i8"),  # whether tₙ is −ln(uₙ)/2, or else 1/uₙ
        ("counts", "f8", STOPS),  # iterations at which the fine sample ended at each depth
    ]
)
_as_refiner = record_viewer(REFINER)

# Rows of lanes. There is a value and a band for each leg, and then two sums for each stop.
_GAMMA, _TIME, _SHIFT, _LOSS, _EDGE, _PAID = range(6)
_VALUE, _LOW, _HIGH = 6, 8, 10
_SUM, _SQUARES = 12, 13


def workspace(stops: int, state_rows: int) -> tuple[Floats, int, int]:
    """The memory that a refiner works in, and its `rows` and `copies`."""
    count = _SUM + 2 * stops
    memory = aligned(ROW * (count + state_rows))
    memory[ROW * _VALUE : ROW * _SUM] = 0.0  # so that a single chain's coarse band is empty
    return memory, address_of(memory), address_of(memory) + count * ROW_BYTES


@intrinsic
def _tally(typing_context: Any, total: Any, term: Any) -> Any:
    """total + term, in a sum that the compiler may split across the lanes of a register."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc",))

    return types.float64(types.float64, types.float64), emit


@intrinsic
def _log(typing_context: Any, x: Any) -> Any:
    """ln x, in a loop that should vectorise."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vmath.log(Real(builder, arguments[0])).raw

    return types.float64(types.float64), emit


@inlined
def _at(job: Any, row: int, lane: int) -> int:
    return job.rows + row * ROW_BYTES + 8 * lane


@inlined
def _width(draw: Any) -> int:
    """Lanes for one pass of the loss, so that its normals stay in the cache."""
    return max(min(LANES, 4096 // draw.normals), draw.lanes)


@inlined
def _draw_base(job: Any, n: int) -> int:
    """Draw n scenarios, and their sums at each stop up to the fine leg's base."""
    draw = as_draw(job.draw)
    if apply(job.draw, START, n, 0, take(draw.pool, draw.start_normals * n), draw.states, 0, False):
        return START
    # Few scenarios are repeated across the lanes, each copy with inner samples of its own.
    copies, have = _width(draw) // n, 0
    repeat_lanes(draw.states, draw.state_rows, n, copies)
    loss, shift = doubles(_at(job, _LOSS, 0)), doubles(_at(job, _SHIFT, 0))
    for stop in range(job.first[0] + 1):
        rows = _at(job, _SUM + 2 * stop, 0), _at(job, _SQUARES + 2 * stop, 0)
        sums, squares = doubles(rows[0]), doubles(rows[1])
        for row in rows:
            fill(row, 0.0, n * copies)
        while have < job.sizes[stop]:
            more = min(copies, job.sizes[stop] - have)
            z = take(draw.pool, draw.normals * n * more)
            if apply(job.draw, ADVANCE, n * more, draw.states, z, _at(job, _LOSS, 0), 0, False):
                return ADVANCE
            if have == 0:
                copy(_at(job, _SHIFT, 0), _at(job, _LOSS, 0), n)
                repeat_lanes(_at(job, _SHIFT, 0), 1, n, copies)
            for i in range(n * more):
                gap = loss[i] - shift[i]
                sums[i] += gap
                squares[i] += gap * gap
            have += more
        for row in rows:
            fold_lanes(row, n, copies)
            if stop:
                add(row, row - 2 * ROW_BYTES, n)
    return 0


@inlined
def _extend(job: Any, lane: int, stop: int) -> int:
    """Take one scenario from the stop before to this one."""
    draw, copies = as_draw(job.draw), job.copies
    count, width = job.sizes[stop] - job.sizes[stop - 1], _width(draw)
    for j in range(draw.state_rows):
        fill(copies + j * ROW_BYTES, doubles(draw.states + j * ROW_BYTES)[lane], min(count, width))
    loss, shift = doubles(_at(job, _LOSS, 0)), doubles(_at(job, _SHIFT, 0))[lane]
    total, squares = 0.0, 0.0
    for done in range(0, count, width):
        n = min(width, count - done)
        z = take(draw.pool, draw.normals * n)
        if apply(job.draw, ADVANCE, n, copies, z, _at(job, _LOSS, 0), 0, False):
            return ADVANCE
        for i in range(n):
            gap = loss[i] - shift
            total, squares = _tally(total, gap), _tally(squares, gap * gap)
    for row, more in ((_SUM + 2 * stop, total), (_SQUARES + 2 * stop, squares)):
        doubles(_at(job, row, lane))[0] = doubles(_at(job, row - 2, lane))[0] + more
    job.drawn += count
    return 0


@inlined
def _through_payoff(job: Any, leg: int, lane: int, n: int) -> int:
    """Centre each band on the payoff, and let it reach as far as the payoff of either edge.

    It then holds every value of a monotone, convex or concave payoff between the edges.
    """
    rows = _at(job, _VALUE + leg, lane), _at(job, _LOW + leg, lane), _at(job, _HIGH + leg, lane)
    edge, paid = _at(job, _EDGE, 0), _at(job, _PAID, 0)
    # An edge is no sample, so it may leave the payoff's domain. Its band is then endless.
    apply(job.draw, FINISH, n, rows[1], 0, edge, 0, False)
    apply(job.draw, FINISH, n, rows[2], 0, _at(job, _LOSS, 0), 0, False)
    if apply(job.draw, FINISH, n, rows[0], 0, paid, 0, False):
        return FINISH
    for i in range(n):
        left, centre, right = doubles(edge)[i], doubles(paid)[i], doubles(_at(job, _LOSS, 0))[i]
        known = left == left and right == right
        reach = max(abs(left - centre), abs(right - centre)) if known else np.inf
        doubles(rows[0])[i] = centre
        doubles(rows[1])[i], doubles(rows[2])[i] = centre - reach, centre + reach
    return 0


@inlined
def _band(job: Any, leg: int, depth: int, lane: int, n: int) -> int:
    """A leg's value at a depth, and the band around it, for n scenarios from `lane` on."""
    stop = job.first[leg] + depth
    share, width, lift = 1.0 / job.sizes[stop], job.widths[leg, depth], job.lifts[stop]
    sums, squares = (
        doubles(_at(job, _SUM + 2 * stop, lane)),
        doubles(_at(job, _SQUARES + 2 * stop, lane)),
    )
    shift, time = doubles(_at(job, _SHIFT, lane)), doubles(_at(job, _TIME, lane))
    value, sampled = doubles(_at(job, _VALUE + leg, lane)), job.sampled
    low, high = doubles(_at(job, _LOW + leg, lane)), doubles(_at(job, _HIGH + leg, lane))
    for i in range(n):
        mean = sums[i] * share
        variance = max(squares[i] * share - mean * mean, 0.0) if sampled else 1.0
        reach = width * np.sqrt(variance * max(time[i] + lift, 1.0))
        mean += shift[i]
        value[i], low[i], high[i] = mean, mean - reach, mean + reach
    return _through_payoff(job, leg, lane, n) if as_draw(job.draw).maps[FINISH] else 0


@inlined
def _begin_block(job: Any, scratch: Floats, step: Any) -> int:
    n = min(as_draw(job.draw).lanes, job.iterations - job.done)
    sequence, time = np.int64(scratch.ctypes.data), doubles(_at(job, _TIME, 0))
    step_sizes(scratch[:n], step[0], step[1] + job.done + 1, step[2])
    copy(_at(job, _GAMMA, 0), sequence, n)
    gain, offset, power = job.saturation[0], job.saturation[1], job.saturation[2]
    step_sizes(scratch[:n], gain, offset + job.done + 1, power)
    if job.logarithmic:
        for i in range(n):
            time[i] = -0.5 * _log(scratch[i])
    else:
        for i in range(n):
            time[i] = 1.0 / scratch[i]
    stage = _draw_base(job, n)
    for leg in range(job.legs):
        if stage == 0:
            stage = _band(job, leg, 0, 0, n)
    return stage


@inlined
def _doubtful(job: Any, leg: int, lane: int, iterate: float) -> bool:
    low, high = doubles(_at(job, _LOW + leg, lane))[0], doubles(_at(job, _HIGH + leg, lane))[0]
    return (low < iterate) & (iterate < high)


@inlined
def _refine(job: Any, lane: int, iterates: Any) -> int:
    """Refine one scenario for each leg in turn. The second reuses what the first has drawn."""
    reached, led = job.first[0], 0
    for leg in range(job.legs):
        depth = 0
        follows = leg == 1 and job.joint != 0
        while (
            depth < led - 1
            if follows
            else depth < job.cap[leg] and _doubtful(job, leg, lane, iterates[leg])
        ):
            depth += 1
            if job.first[leg] + depth > reached:
                reached += 1
                if _extend(job, lane, reached):
                    return ADVANCE
            if _band(job, leg, depth, lane, 1):
                return FINISH
        if leg == 0:
            led = depth
            job.counts[0] -= 1
            job.counts[depth] += 1
    return 0


@kernel
def run_refined(
    address: int, count: int, stored: Floats, recent: Floats, scratch: Floats, step: Any, rule: Any
) -> int:
    """Do `count` more iterations, and return the stage of a failed lane map, or 0.

    `step` is (gain, offset, power). `recent` gets the fine samples of the chain's last iterations.
    Blocks start at fixed iterations, so the result does not depend on how the calls are cut.
    """
    job, state = _as_refiner(address), load(stored)
    lanes, coupled, end = as_draw(job.draw).lanes, job.legs > 1, job.done + count
    fine, coarse = doubles(_at(job, _VALUE, 0)), doubles(_at(job, _VALUE + 1, 0))
    gammas = doubles(_at(job, _GAMMA, 0))
    job.counts[0] += count
    while job.done < end:
        first = job.done % lanes
        stage = _begin_block(job, scratch, step) if first == 0 else 0
        if stage:
            return stage
        last = min(lanes, first + end - job.done)
        for i in range(first, last):
            x, y = fine[i], coarse[i]
            if _doubtful(job, 0, i, state.fine) | _doubtful(job, 1, i, state.coarse):
                stage = _refine(job, i, (state.fine, state.coarse))
                if stage:
                    return stage
            state = advance(state, (fine[i], x), (coarse[i], y), coupled, gammas[i], rule)
        slot = job.done - first + len(recent) - job.iterations
        for i in range(max(first, -slot), last):
            recent[slot + i] = fine[i]
        job.done += last - first
    save(stored, state)
    return 0
