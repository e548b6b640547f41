"""The step sizes of a chain: gain/(offset + n)^power, or a table of a user's own function."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import Real
from mlsa_dist.kernels.jit import inlined
from mlsa_dist.outcome import Floats

NO_TABLE = np.empty(0)
"""Stands for a table where the steps follow the formula."""
KNOTS_PER_DOUBLING = 32
"""A standard error needs the steps within about 1%, so a table of knots can skip the others."""


@intrinsic
def decay(typing_context: Any, base: Any, power: Any) -> Any:
    """base**-power for a positive base, in a loop that should vectorise."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = (Real(builder, argument) for argument in arguments)
        return vmath.exp(-y * vmath.log(x)).raw

    return types.float64(types.float64, types.float64), emit


@inlined
def step_sizes(out: Floats, gain: float, first: float, power: float) -> None:
    """gain/(first + i)**power."""
    if power == 1.0:
        for i in range(len(out)):
            out[i] = gain / (first + i)
    else:
        for i in range(len(out)):
            out[i] = gain * decay(first + i, power)


@inlined
def next_steps(out: Floats, gain: float, first: float, power: float, table: Floats) -> None:
    """The first entries of `table`, or `step_sizes` if it is empty."""
    if len(table):
        for i in range(len(out)):
            out[i] = table[i]
    else:
        step_sizes(out, gain, first, power)


@inlined
def step_near(knots: Floats, n: float) -> float:
    """From a table whose entry k is the step of iteration 2^(k/KNOTS_PER_DOUBLING), rounded."""
    return knots[np.int64(KNOTS_PER_DOUBLING * np.log2(n) + 0.5)]
