"""The loops that draw one block of coupled samples, for nested models and for SDEs.

A draw has legs that share their randomness. Each leg has its own resolution and its own row of
parameters. All that a loop needs is in one `DRAW` record, which `models.sampler` fills in.
"""

import numpy as np

from mlsa_dist.kernels.jit import Routine, inlined, kernel
from mlsa_dist.kernels.memory import LANES, ROW_BYTES, call, doubles, integers, record_viewer
from mlsa_dist.kernels.normals import has_left, take
from mlsa_dist.outcome import Floats

# The lane maps of a draw. A loop that meets a failed one returns its stage at once.
START, ADVANCE, EXACT, FINISH = 1, 2, 3, 4

_FIELDS = (
    "block",  # the address of the loop below that suits the model
    "pool",
    "lanes",  # samples in a full block
    "start_normals",  # normals for a scenario
    "normals",  # normals for an inner sample or a time step
    "state_rows",  # floats in a scenario or in an SDE's state
    "outputs",  # floats that a leg gives for each sample
    "params",  # address of `sets` records of `params_bytes` each
    "params_bytes",
    "sets",
    "legs",
    "leg_table",  # for each leg: its set of parameters, and two numbers that depend on the model
    "parts",
    "part_table",  # nested: the lengths of runs of inner samples; SDE: the strides in fine steps
    "steps",  # fine steps of an SDE
    "states",  # rows for each set (nested) or leg (SDE)
    "sums",  # rows for each set (nested) or stride (SDE)
    "totals",  # a row for each leg of a nested model
    "scratch",  # rows for one lane map's output
)
# Where the failed lane map found its arguments, so that the error can show them.
_FAULT = ("fault_rows", "fault_normals", "fault_out", "fault_lanes", "fault_set")
DRAW = np.dtype(
    [(name, "i8") for name in _FIELDS + _FAULT] + [("maps", "i8", 5), ("horizon", "f8")]
)
as_draw = record_viewer(DRAW)


@inlined
def apply(
    address: int, stage: int, n: int, rows: int, normals: int, out: int, row: int, adding: bool
) -> int:
    """Run a stage's lane map with one row of parameters. Returns the stage if it fails, else 0.

    Only a nested model's loss knows `adding`, which sums onto `out` in the same pass.
    """
    draw = as_draw(address)
    params = draw.params + row * draw.params_bytes
    if call(draw.maps[stage], (n, rows, normals, n, out, params, 0.0, 0.0, 1.0 * adding)) == 0:
        return 0
    draw.fault_rows, draw.fault_normals = rows, normals
    draw.fault_out, draw.fault_lanes, draw.fault_set = out, n, row
    return stage


@inlined
def copy(target: int, source: int, n: int) -> None:
    into, values = doubles(target), doubles(source)
    for i in range(n):
        into[i] = values[i]


@inlined
def add(target: int, source: int, n: int) -> None:
    into, values = doubles(target), doubles(source)
    for i in range(n):
        into[i] += values[i]


@inlined
def add_pair(target: int, first: int, second: int, n: int) -> None:
    into, a, b = doubles(target), doubles(first), doubles(second)
    for i in range(n):
        into[i] = a[i] + b[i]


@inlined
def fill(target: int, value: float, n: int) -> None:
    into = doubles(target)
    for i in range(n):
        into[i] = value


@inlined
def repeat_lanes(rows: int, count: int, n: int, copies: int) -> None:
    """Follow the first n lanes of each row with further copies of them."""
    for row in range(rows, rows + count * ROW_BYTES, ROW_BYTES):
        filled = n
        while filled < n * copies:
            more = min(filled, n * copies - filled)
            copy(row + 8 * filled, row, more)
            filled += more


@inlined
def fold_lanes(row: int, n: int, copies: int) -> None:
    """Add all copies of n lanes onto the first."""
    while copies > 1:
        half = copies // 2
        copies -= half
        add(row, row + 8 * n * copies, n * half)


@inlined
def _finish(address: int, leg: int, n: int, rows: int, out: int, stride: int) -> int:
    """Write a leg's outputs, through the payoff if there is one."""
    draw = as_draw(address)
    if draw.maps[FINISH]:
        row = integers(draw.leg_table)[3 * leg]
        if draw.outputs == 1:  # one row has no stride, so it can be written in its place
            return apply(address, FINISH, n, rows, 0, out + 8 * stride * leg, row, False)
        if apply(address, FINISH, n, rows, 0, draw.scratch, row, False):
            return FINISH
        rows = draw.scratch
    for j in range(draw.outputs):
        copy(out + 8 * stride * (leg * draw.outputs + j), rows + j * ROW_BYTES, n)
    return 0


@inlined
def _inner_run(address: int, part: int, n: int, copies: int) -> int:
    """Draw one run of inner samples, and add its sum to the legs that cover it."""
    draw = as_draw(address)
    legs, length = integers(draw.leg_table), integers(draw.part_table)[part]
    needed = draw.part_table + 8 * (draw.parts + part * draw.sets)
    copies = min(copies, length)
    for done in range(0, length, copies):
        lanes = n * min(copies, length - done)
        z = take(draw.pool, draw.normals * lanes)
        for row in range(draw.sets):
            if integers(needed)[row]:
                y, sums = (
                    draw.states + row * draw.state_rows * ROW_BYTES,
                    draw.sums + row * ROW_BYTES,
                )
                if apply(address, ADVANCE, lanes, y, z, sums, row, done > 0):
                    return ADVANCE
    for row in range(draw.sets):
        fold_lanes(draw.sums + row * ROW_BYTES, n, copies)
    for leg in range(draw.legs):
        total, sums = draw.totals + leg * ROW_BYTES, draw.sums + legs[3 * leg] * ROW_BYTES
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
    copies = max(min(LANES, 4096 // draw.normals) // n, 1)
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
        total, count = draw.totals + leg * ROW_BYTES, 0
        for part in range(legs[3 * leg + 1], legs[3 * leg + 2]):
            count += lengths[part]
        if count:
            mean, share = doubles(total), 1.0 / count
            for i in range(n):
                mean[i] *= share
        else:
            y = draw.states + legs[3 * leg] * draw.state_rows * ROW_BYTES
            if apply(address, EXACT, n, y, 0, total, legs[3 * leg], False):
                return EXACT
        if _finish(address, leg, n, total, out, stride):
            return FINISH
    return 0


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
    for leg in range(draw.legs):
        if apply(address, START, n, 0, 0, draw.states + leg * size, legs[3 * leg], False):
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
    for leg in range(draw.legs):
        if _finish(address, leg, n, draw.states + leg * size, out, stride):
            return FINISH
    return 0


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


@inlined
def draw_into(address: int, n: int, out: int, stride: int) -> int:
    """Draw n samples into `out[leg, output, :n]`, whose rows are `stride` doubles apart."""
    draw = as_draw(address)
    for start in range(0, n, draw.lanes):
        lanes = min(draw.lanes, n - start)
        stage = call(draw.block, (address, lanes, out + 8 * start, stride))
        if stage != 0:
            return stage
    return 0


@kernel
def draw_samples(address: int, n: int, out: int, stride: int) -> int:
    return draw_into(address, n, out, stride)


@kernel
def finish_samples(address: int, row: int, x: Floats, out: Floats) -> int:
    """Apply the payoff to `x`, with both arrays as (output, sample)."""
    draw = as_draw(address)
    for start in range(0, x.shape[1], LANES):
        n = min(LANES, x.shape[1] - start)
        for j in range(x.shape[0]):
            copy(draw.states + j * ROW_BYTES, np.int64(x[j, start:].ctypes.data), n)
        if apply(address, FINISH, n, draw.states, 0, draw.scratch, row, False):
            return FINISH
        for j in range(out.shape[0]):
            copy(np.int64(out[j, start:].ctypes.data), draw.scratch + j * ROW_BYTES, n)
    return 0
