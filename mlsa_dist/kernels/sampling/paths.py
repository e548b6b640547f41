"""The loops that draw one block of coupled paths of an SDE."""

import numpy as np

from mlsa_dist.kernels.jit import Routine, inlined
from mlsa_dist.kernels.memory import ROW_BYTES, call, doubles, integers
from mlsa_dist.kernels.random.normals import has_left, take
from mlsa_dist.kernels.sampling.blocks import (
    ADVANCE,
    EXACT,
    FINISH,
    START,
    add,
    add_pair,
    apply,
    as_draw,
    copy,
    finish_leg,
)
from mlsa_dist.kernels.sampling.pathplan import LOOK_BYTES, as_look, part_of, plan_of


@inlined
def _rows_of(address: int, leg: int) -> int:
    draw = as_draw(address)
    return draw.states + leg * draw.state_rows * ROW_BYTES


@inlined
def _start_legs(address: int, n: int) -> int:
    draw, plan = as_draw(address), plan_of(address)
    for leg in range(draw.legs):
        x, row = _rows_of(address, leg), integers(draw.leg_table)[3 * leg]
        if apply(address, START, n, 0, 0, x, row, False):
            return START
        if plan.reset:
            call(plan.reset, (n, x, 0, n, x + plan.tracked, draw.params, plan.threshold, 0.0, 0.0))
    return 0


@inlined
def _finish_legs(address: int, n: int, out: int, stride: int) -> int:
    """The state moves up to the tracked values, so that the output is in consecutive rows."""
    plan = plan_of(address)
    gap = plan.tracked - plan.dimension * ROW_BYTES
    for leg in range(as_draw(address).legs):
        x = _rows_of(address, leg)
        for j in range(plan.dimension if gap else 0, 0, -1):
            copy(x + (j - 1) * ROW_BYTES + gap, x + (j - 1) * ROW_BYTES, n)
        if finish_leg(address, leg, n, x + gap, out, stride):
            return FINISH
    return 0


@inlined
def _look(address: int, edge: int, n: int) -> None:
    """Update the values that are tracked on the date of this edge."""
    draw, plan = as_draw(address), plan_of(address)
    if plan.looks == 0:
        return
    for index in range(integers(plan.first_looks)[edge], integers(plan.first_looks)[edge + 1]):
        look = as_look(plan.looks + index * LOOK_BYTES)
        for leg in range(draw.legs):
            x, value = _rows_of(address, leg) + look.source, _rows_of(address, leg) + look.target
            call(look.map, (n, x, 0, n, value, draw.params, look.weight, look.low, look.high))


@inlined
def _add_multiple(target: int, onto: bool, weight: float, source: int, n: int) -> None:
    into, values = doubles(target), doubles(source)
    for i in range(n):
        into[i] = (into[i] if onto else 0.0) + weight * values[i]


@inlined
def _gather(address: int, index: int, z: int, n: int, held: bool) -> bool:
    """Add a fine step's normals to a part's. Returns whether the part's own step is complete."""
    draw, part = as_draw(address), part_of(address, index)
    count, brownian, total = draw.normals * n, plan_of(address).noises * n, draw.sums + part.sum
    if part.gathered == 0:
        # Normals that outlive the next step need not be copied.
        if not has_left(draw.pool, count):
            copy(total, z, brownian)
    elif part.gathered == 1 and held:
        add_pair(total, z - 8 * count, z, brownian)
    else:
        add(total, z, brownian)
    if part.gathered < part.keeps:
        copy(draw.sums + part.kept + 8 * count * part.gathered, z, count)
    part.gathered += 1
    if part.gathered < part.stride:
        return False
    part.gathered = 0
    return True


@inlined
def _step_legs(address: int, index: int, n: int, z: int, t: float, h: float, last: bool) -> int:
    """One step of a part's legs from the time t. `z` and `h` are of the fine step that ends it."""
    draw, plan, part = as_draw(address), plan_of(address), part_of(address, index)
    legs, length, scale = integers(draw.leg_table), part.stride * h, np.sqrt(h)
    noise, kept = (draw.sums + part.sum, draw.sums + part.kept) if part.stride > 1 else (z, z)
    for leg in range(draw.legs):
        if legs[3 * leg + 1] != index or legs[3 * leg + 2]:
            continue
        rows, params = _rows_of(address, leg), draw.params + legs[3 * leg] * draw.params_bytes
        step = draw.maps[ADVANCE]
        if last and plan.last_step:
            step = plan.last_step
            for j in range(plan.noises):
                weight = doubles(plan.direction)[j]
                _add_multiple(rows + plan.last_normal, j > 0, weight, z + 8 * j * n, n)
        if plan.solve:
            copy(draw.sums + plan.workspace, rows, plan.dimension * ROW_BYTES // 8)
        at = t + plan.lead * length
        failed = call(step, (n, plan.constants, noise, n, rows, params, at, length, scale))
        if plan.solve and not failed:
            plan.t, plan.h = t, length
            failed = plan.unsolved = call(plan.solve, (address, n, rows, params))
        if part.track and not failed:
            tracked, rate = rows + plan.tracked, 1.0 / draw.horizon
            failed = call(part.track, (n, rows, kept, n, tracked, params, t, length, rate))
        if failed:
            plan.failed_resolution = plan.resolution // part.stride
            return ADVANCE
    return 0


@inlined
def _exact_legs(address: int, index: int, n: int, z: int, cell: int) -> int:
    """An exact leg takes the Brownian motions at the horizon, scaled to standard normals.

    Its part has one step in each cell, which has just ended.
    """
    draw, plan, part = as_draw(address), plan_of(address), part_of(address, index)
    legs, edges, total = integers(draw.leg_table), doubles(plan.edges), draw.sums + plan.exact
    share = np.sqrt((edges[cell + 1] - edges[cell]) / draw.horizon) / np.sqrt(part.stride)
    noise = draw.sums + part.sum if part.stride > 1 else z
    if share == 1.0:
        total = noise
    else:
        _add_multiple(total, cell > 0, share, noise, plan.noises * n)
    for leg in range(draw.legs if cell == plan.cells - 1 else 0):
        x = _rows_of(address, leg)
        if legs[3 * leg + 2] and apply(address, EXACT, n, 0, total, x, legs[3 * leg], False):
            return EXACT
    return 0


@Routine
def sde_block(address: int, n: int, out: int, stride: int) -> int:
    """Lanes are paths. A leg's two numbers are the index of its part, and 1 if it is exact.

    Parts are in the order of their strides, so that of the exact legs is the last.
    """
    draw, plan = as_draw(address), plan_of(address)
    edges, steps, count = doubles(plan.edges), plan.resolution, draw.normals * n
    if _start_legs(address, n):
        return START
    for cell in range(plan.cells):
        _look(address, cell, n)
        h, z = (edges[cell + 1] - edges[cell]) / steps, 0
        for step in range(steps):
            held = has_left(draw.pool, count)
            z = take(draw.pool, count)
            last = step == steps - 1 and cell == plan.cells - 1
            for index in range(draw.parts):
                span = part_of(address, index).stride
                if span > 1 and not _gather(address, index, z, n, held):
                    continue
                if _step_legs(address, index, n, z, edges[cell] + (step + 1 - span) * h, h, last):
                    return ADVANCE
        if plan.exact and _exact_legs(address, draw.parts - 1, n, z, cell):
            return EXACT
    _look(address, plan.cells, n)
    if plan.close:
        z = take(draw.pool, count)
        for leg in range(draw.legs):
            tracked = _rows_of(address, leg) + plan.tracked
            call(plan.close, (n, 0, z, n, tracked, draw.params, 0.0, 0.0, 0.0))
    return _finish_legs(address, n, out, stride)


@inlined
def _sum_groups(target: int, source: int, groups: int, length: int) -> None:
    for i in range(groups):
        total, group = 0.0, doubles(source + 8 * i * length)
        for k in range(length):
            total += group[k]
        doubles(target)[i] = total


@Routine
def sde_path(address: int, n: int, out: int, stride: int) -> int:
    """`sde_block` for one path of explicit steps on one cell, with no tracking or exact leg.

    A call for each step would cost more than the step.
    """
    draw, plan = as_draw(address), plan_of(address)
    legs, h = integers(draw.leg_table), draw.horizon / draw.steps
    if _start_legs(address, 1):
        return START
    for first in range(0, draw.steps, draw.segment):
        length = min(draw.segment, draw.steps - first)
        z = take(draw.pool, draw.normals * length)
        for leg in range(draw.legs):
            span = part_of(address, legs[3 * leg + 1]).stride
            steps, noise = length // span, z
            if span > 1:
                noise = draw.sums
                _sum_groups(noise, z, draw.normals * steps, span)
            x, params = _rows_of(address, leg), draw.params + legs[3 * leg] * draw.params_bytes
            t, scale, constants = first * h, np.sqrt(h), plan.constants
            if call(draw.serial, (steps, constants, noise, steps, x, params, t, span * h, scale)):
                plan.failed_resolution = draw.steps // span
                return ADVANCE
    return _finish_legs(address, 1, out, stride)
