"""Drawing coupled samples in blocks: what the loops of `nested` and `paths` share.

A draw has legs that share their randomness. Each leg has its own resolution and its own row of
parameters. All that a loop needs is in one `DRAW` record, which `models.compiled` fills in.
"""

import numpy as np

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import LANES, ROW_BYTES, call, doubles, integers, record_viewer
from mlsa_dist.outcome import Floats

# The lane maps of a draw. A loop that meets a failed one returns its stage at once.
START, ADVANCE, EXACT, FINISH = 1, 2, 3, 4

_FIELDS = (
    "block",  # the address of the loop that suits the model
    "pool",
    "lanes",  # samples in a full block
    "spread",  # nested: the lanes that a few scenarios are repeated to fill
    "losses",  # nested: floats in one inner sample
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
    "serial",  # for `sde_path`: the serial map of a time step
    "segment",  # and the fine steps that it is given at a time
    "states",  # rows for each set (nested) or leg (SDE)
    "sums",  # rows for each set (nested) or stride (SDE)
    "totals",  # rows for each leg of a nested model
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
def finish_leg(address: int, leg: int, n: int, rows: int, out: int, stride: int) -> int:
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
