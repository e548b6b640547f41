"""The VaR and ES recursions on samples that are refined near the iterate.

The mean of each scenario's base inner samples gets a band, a block at a time. An iteration whose
iterate lies outside the band costs two comparisons. Otherwise its scenario gets more inner samples
and a narrower band, until the iterate lies outside it or the level's budget is spent.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mlsa_dist.kernels.chains.quantile import advance, load, save
from mlsa_dist.kernels.chains.refiner import (
    EDGE,
    GAMMA,
    HIGH,
    LOSS,
    LOW,
    PAID,
    SHIFT,
    SQUARES,
    SUM,
    TIME,
    VALUE,
    as_refiner,
    draw_base,
    extend,
    row_at,
)
from mlsa_dist.kernels.chains.steps import next_steps, step_sizes
from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import Real
from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.kernels.sampling.blocks import ADVANCE, FINISH, apply, as_draw, copy
from mlsa_dist.outcome import Floats


@intrinsic
def _log(typing_context: Any, x: Any) -> Any:
    """ln x, in a loop that should vectorise."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vmath.log(Real(builder, arguments[0])).raw

    return types.float64(types.float64), emit


@inlined
def _through_payoff(job: Any, leg: int, lane: int, n: int) -> int:
    """Centre each band on the payoff, and let it reach as far as the payoff of either edge.

    It then holds every value of a monotone, convex or concave payoff between the edges.
    """
    rows = (
        row_at(job, VALUE + leg, lane),
        row_at(job, LOW + leg, lane),
        row_at(job, HIGH + leg, lane),
    )
    edge, paid = row_at(job, EDGE, 0), row_at(job, PAID, 0)
    # An edge is no sample, so it may leave the payoff's domain. Its band is then endless.
    apply(job.draw, FINISH, n, rows[1], 0, edge, 0, False)
    apply(job.draw, FINISH, n, rows[2], 0, row_at(job, LOSS, 0), 0, False)
    if apply(job.draw, FINISH, n, rows[0], 0, paid, 0, False):
        return FINISH
    for i in range(n):
        left, centre, right = doubles(edge)[i], doubles(paid)[i], doubles(row_at(job, LOSS, 0))[i]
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
        doubles(row_at(job, SUM + 2 * stop, lane)),
        doubles(row_at(job, SQUARES + 2 * stop, lane)),
    )
    shift, time = doubles(row_at(job, SHIFT, lane)), doubles(row_at(job, TIME, lane))
    value, sampled, pooled = doubles(row_at(job, VALUE + leg, lane)), job.sampled, job.pooled
    low, high = doubles(row_at(job, LOW + leg, lane)), doubles(row_at(job, HIGH + leg, lane))
    for i in range(n):
        mean = sums[i] * share
        # Samples that are all equal, as of a rare loss, tell nothing of their spread.
        variance = squares[i] * share - mean * mean if squares[i] else pooled
        variance = max(variance, 0.0) if sampled else 1.0
        reach = width * np.sqrt(variance * max(time[i] + lift, 1.0))
        mean += shift[i]
        value[i], low[i], high[i] = mean, mean - reach, mean + reach
    return _through_payoff(job, leg, lane, n) if as_draw(job.draw).maps[FINISH] else 0


@inlined
def _begin_block(job: Any, scratch: Floats, step: Any, table: Floats) -> int:
    n = min(as_draw(job.draw).lanes, job.iterations - job.done)
    sequence, time = np.int64(scratch.ctypes.data), doubles(row_at(job, TIME, 0))
    next_steps(scratch[:n], step[0], step[1] + job.done + 1, step[2], table)
    copy(row_at(job, GAMMA, 0), sequence, n)
    gain, offset, power = job.saturation[0], job.saturation[1], job.saturation[2]
    step_sizes(scratch[:n], gain, offset + job.done + 1, power)
    if job.logarithmic:
        for i in range(n):
            time[i] = -0.5 * _log(scratch[i])
    else:
        for i in range(n):
            time[i] = 1.0 / scratch[i]
    stage = draw_base(job, n)
    for leg in range(job.legs):
        if stage == 0:
            stage = _band(job, leg, 0, 0, n)
    return stage


@inlined
def _doubtful(job: Any, leg: int, lane: int, iterate: float) -> bool:
    low, high = doubles(row_at(job, LOW + leg, lane))[0], doubles(row_at(job, HIGH + leg, lane))[0]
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
                if extend(job, lane, reached):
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
    address: int,
    count: int,
    stored: Floats,
    recent: Floats,
    scratch: Floats,
    step: Any,
    table: Floats,
    rule: Any,
) -> int:
    """Do `count` more iterations, and return the stage of a failed lane map, or 0.

    `step` is (gain, offset, power), and holds unless `table` has the next steps themselves, up to
    the end of the last block. `recent` gets the fine samples of the chain's last iterations. Blocks
    start at fixed iterations, so the result does not depend on how the calls are cut.
    """
    job, state = as_refiner(address), load(stored)
    lanes, coupled, end = as_draw(job.draw).lanes, job.legs > 1, job.done + count
    fine, coarse = doubles(row_at(job, VALUE, 0)), doubles(row_at(job, VALUE + 1, 0))
    gammas = doubles(row_at(job, GAMMA, 0))
    job.counts[0] += count
    while job.done < end:
        first = job.done % lanes
        ahead = table[job.done - (end - count) :]
        stage = _begin_block(job, scratch, step, ahead) if first == 0 else 0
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
