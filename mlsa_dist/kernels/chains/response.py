"""The covariance of a linearised chain in several dimensions."""

from typing import Any

import numpy as np

from mlsa_dist.kernels.chains.steps import step_near
from mlsa_dist.kernels.jit import inlined, kernel


@inlined
def _carry(later: complex, kept: complex, weight: float, steps: float) -> complex:
    """What a unit of the iterate does to the estimate, `steps` before the end of a cell."""
    if abs(1.0 - kept) * steps < 1e-9:
        return later + weight * (steps + 1.0)
    remaining = kept**steps if kept != 0.0 else 0j
    return later * remaining + weight * (1.0 - remaining * kept) / (1.0 - kept)


@kernel
def respond(
    step: Any,
    knots: Any,
    emphasis: float,
    averaged: bool,
    ends: Any,
    rates: Any,
    work: Any,
    out: Any,
) -> None:
    """The response of the linearised chain e ← (1 − γ·rate)·e + γ·noise, for several rates.

    `step` is (gain, offset, power), and holds unless there are `knots`.
    Iteration n has the weight (n/N)^emphasis in an average, and noise of the inverse variance.
    out[segment, i, j] becomes the covariance that a segment's noise gives the estimates i and j.
    work[0] starts as 1 for the last iterate or 0 for an average, and ends as what the estimate
    keeps of the starting error. An average is not divided by the sum of its weights.

    The sum runs backwards over cells that are short next to both ends of the chain.
    """
    gain, offset, power = step
    later, middle = work[0], work[1]
    for segment in range(len(ends) - 1, -1, -1):
        stop, begin = ends[segment], ends[segment - 1] if segment else 0
        while stop > begin:
            most = min(0.04 * stop, 0.05 * (ends[-1] - stop), stop - begin - 1.0)
            half = np.floor(most / 2)
            gamma = gain / (offset + stop - half) ** power
            if len(knots):
                gamma = step_near(knots, stop - half)
            weight = ((stop - half) / ends[-1]) ** emphasis
            for i in range(len(rates)):
                kept = 1.0 - gamma * rates[i]
                kept /= max(abs(kept), 1.0)  # a step that overshoots is far from linear
                middle[i] = gamma * _carry(later[i], kept, weight * averaged, half)
                later[i] = kept * _carry(later[i], kept, weight * averaged, 2 * half)
            for i in range(len(rates)):
                for j in range(len(rates)):
                    out[segment, i, j] += (2 * half + 1) / weight * middle[i] * np.conj(middle[j])
            stop -= 2 * np.int64(half) + 1
