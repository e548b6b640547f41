"""The loop that draws one block of samples of a model that has no levels."""

from mlsa_dist.kernels.jit import Routine
from mlsa_dist.kernels.memory import integers
from mlsa_dist.kernels.random.normals import take
from mlsa_dist.kernels.sampling.blocks import FINISH, START, apply, as_draw, finish_leg


@Routine
def plain_block(address: int, n: int, out: int, stride: int) -> int:
    """Legs differ only in their row of parameters, so those of one row share an output."""
    draw = as_draw(address)
    legs = integers(draw.leg_table)
    u = take(draw.pool, draw.start_normals * n)
    for row in range(draw.sets):
        if apply(address, START, n, 0, u, draw.states, row, False):
            return START
        for leg in range(draw.legs):
            if legs[3 * leg] == row and finish_leg(address, leg, n, draw.states, out, stride):
                return FINISH
    return 0
