"""The loop that draws one block of coupled samples of a nested model."""

from mlsa_dist.kernels.jit import Routine, inlined
from mlsa_dist.kernels.memory import ROW_BYTES, doubles, integers
from mlsa_dist.kernels.random.normals import take
from mlsa_dist.kernels.sampling.blocks import (
    ADVANCE,
    EXACT,
    FINISH,
    START,
    add,
    apply,
    as_draw,
    copy,
    finish_leg,
    fold_lanes,
    repeat_lanes,
)


@inlined
def _inner_run(address: int, part: int, n: int, copies: int) -> int:
    """Draw one run of inner samples, and add its sum to the legs that cover it."""
    draw = as_draw(address)
    legs, length = integers(draw.leg_table), integers(draw.part_table)[part]
    needed = draw.part_table + 8 * (draw.parts + part * draw.sets)
    copies, size = min(copies, length), draw.losses * ROW_BYTES
    for done in range(0, length, copies):
        lanes = n * min(copies, length - done)
        z = take(draw.pool, draw.normals * lanes)
        for row in range(draw.sets):
            if integers(needed)[row]:
                y = draw.states + row * draw.state_rows * ROW_BYTES
                if apply(address, ADVANCE, lanes, y, z, draw.sums + row * size, row, done > 0):
                    return ADVANCE
    for row in range(draw.sets * draw.losses):
        fold_lanes(draw.sums + row * ROW_BYTES, n, copies)
    for leg in range(draw.legs):
        for loss in range(0, size, ROW_BYTES):
            total, sums = draw.totals + leg * size + loss, draw.sums + legs[3 * leg] * size + loss
            if legs[3 * leg + 1] == part:
                copy(total, sums, n)
            elif legs[3 * leg + 1] < part < legs[3 * leg + 2]:
                add(total, sums, n)
    return 0


@Routine
def nested_block(address: int, n: int, out: int, stride: int) -> int:
    """Lanes are scenarios, so a loop over 4 inner samples is as full as one over 4,000.

    A leg's two numbers are the range of runs that it averages; an empty range means exact. The
    run lengths are followed by a (run, set) table of which sets need each run.
    """
    draw = as_draw(address)
    legs, lengths = integers(draw.leg_table), integers(draw.part_table)
    # Few scenarios are repeated across the lanes, each copy with inner samples of its own.
    copies = max(draw.spread // n, 1)
    u = take(draw.pool, draw.start_normals * n)
    for row in range(draw.sets):
        y = draw.states + row * draw.state_rows * ROW_BYTES
        if apply(address, START, n, 0, u, y, row, False):
            return START
        repeat_lanes(y, draw.state_rows, n, copies if draw.parts else 1)
    for part in range(draw.parts):
        if _inner_run(address, part, n, copies):
            return ADVANCE
    for leg in range(draw.legs):
        total, count = draw.totals + leg * draw.losses * ROW_BYTES, 0
        for part in range(legs[3 * leg + 1], legs[3 * leg + 2]):
            count += lengths[part]
        if count:
            for loss in range(draw.losses):
                mean, share = doubles(total + loss * ROW_BYTES), 1.0 / count
                for i in range(n):
                    mean[i] *= share
        else:
            y = draw.states + legs[3 * leg] * draw.state_rows * ROW_BYTES
            if apply(address, EXACT, n, y, 0, total, legs[3 * leg], False):
                return EXACT
        if finish_leg(address, leg, n, total, out, stride):
            return FINISH
    return 0
