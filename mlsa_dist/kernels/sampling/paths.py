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


@inlined
def _start_legs(address: int, n: int) -> int:
    draw = as_draw(address)
    legs, size = integers(draw.leg_table), draw.state_rows * ROW_BYTES
    for leg in range(draw.legs):
        if apply(address, START, n, 0, 0, draw.states + leg * size, legs[3 * leg], False):
            return START
    return 0


@inlined
def _finish_legs(address: int, n: int, out: int, stride: int) -> int:
    draw = as_draw(address)
    size = draw.state_rows * ROW_BYTES
    for leg in range(draw.legs):
        if finish_leg(address, leg, n, draw.states + leg * size, out, stride):
            return FINISH
    return 0


@inlined
def _sum_groups(target: int, source: int, groups: int, length: int) -> None:
    for i in range(groups):
        total, group = 0.0, doubles(source + 8 * i * length)
        for k in range(length):
            total += group[k]
        doubles(target)[i] = total


@Routine
def sde_block(address: int, n: int, out: int, stride: int) -> int:
    """Lanes are paths. A leg's two numbers are the index of its stride, and 1 if it is exact.

    The strides are followed by a count of the fine steps that each has gathered so far.
    """
    draw = as_draw(address)
    legs, strides = integers(draw.leg_table), integers(draw.part_table)
    gathered = integers(draw.part_table + 8 * draw.parts)
    size, h = draw.state_rows * ROW_BYTES, draw.horizon / draw.steps
    scale, count = np.sqrt(h), draw.normals * n
    if _start_legs(address, n):
        return START
    for step in range(draw.steps):
        held = has_left(draw.pool, count)
        z = take(draw.pool, count)
        for part in range(draw.parts):
            span, noise = strides[part], z
            if span > 1:
                noise = draw.sums + part * draw.normals * ROW_BYTES
                if gathered[part] == 0:
                    # Normals that outlive the next step need not be copied.
                    if not has_left(draw.pool, count):
                        copy(noise, z, count)
                elif gathered[part] == 1 and held:
                    add_pair(noise, z - 8 * count, z, count)
                else:
                    add(noise, z, count)
                gathered[part] += 1
                if gathered[part] < span:
                    continue
                gathered[part] = 0
            for leg in range(draw.legs):
                if legs[3 * leg + 1] != part or legs[3 * leg + 2]:
                    continue
                x, params = (
                    draw.states + leg * size,
                    draw.params + legs[3 * leg] * draw.params_bytes,
                )
                t = (step + 1 - span) * h
                if call(draw.maps[ADVANCE], (n, 0, noise, n, x, params, t, span * h, scale)):
                    return ADVANCE
            if step == draw.steps - 1 and _exact_legs(address, part, n, noise):
                return EXACT
    return _finish_legs(address, n, out, stride)


@Routine
def sde_path(address: int, n: int, out: int, stride: int) -> int:
    """`sde_block` for one path and no exact leg. A call for each step would cost more than it."""
    draw = as_draw(address)
    legs, strides = integers(draw.leg_table), integers(draw.part_table)
    size, h = draw.state_rows * ROW_BYTES, draw.horizon / draw.steps
    if _start_legs(address, 1):
        return START
    for first in range(0, draw.steps, draw.segment):
        length = min(draw.segment, draw.steps - first)
        z = take(draw.pool, draw.normals * length)
        for leg in range(draw.legs):
            span = strides[legs[3 * leg + 1]]
            steps, noise = length // span, z
            if span > 1:
                noise = draw.sums
                _sum_groups(noise, z, draw.normals * steps, span)
            x, params = draw.states + leg * size, draw.params + legs[3 * leg] * draw.params_bytes
            t, scale = first * h, np.sqrt(h)
            if call(draw.serial, (steps, 0, noise, steps, x, params, t, span * h, scale)):
                return ADVANCE
    return _finish_legs(address, 1, out, stride)


@inlined
def _exact_legs(address: int, part: int, n: int, noise: int) -> int:
    """An exact leg takes the Brownian motion at the horizon, scaled to standard normals."""
    draw = as_draw(address)
    legs, z, share = integers(draw.leg_table), doubles(noise), 1.0 / np.sqrt(draw.steps)
    for leg in range(draw.legs):
        if legs[3 * leg + 1] == part and legs[3 * leg + 2]:
            if share != 1.0:
                for i in range(draw.normals * n):
                    z[i] *= share
                share = 1.0
            x = draw.states + leg * draw.state_rows * ROW_BYTES
            if apply(address, EXACT, n, 0, noise, x, legs[3 * leg], False):
                return EXACT
    return 0
