"""The work on each scenario between two doublings of its inner samples.

The scenarios that are still being refined are the columns of one array. Each has two independent
halves of inner samples, which are doubled together.
"""

import numpy as np

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.kernels.sampling.inner import Integers
from mlsa_dist.outcome import Floats

WEIGHT, TICKET, CHANCE = range(3)
"""The rows of a scenario's account: its likelihood ratio, the uniform number that decides how long
it survives, and its chance to have come so far."""
FIRST, SECOND, SQUARES = range(3)
"""The rows of its inner samples: the mean of each half, and Σ(x − mean)² over both."""
_POOLED = 16
"""The pooled variance counts for this many of a scenario's own inner samples."""


@kernel
def absorb(
    halves: Floats,
    first: Floats,
    second: Floats,
    loss: int,
    size: int,
    doubled: bool,
    law: tuple,
    out: Floats,
) -> None:
    """Take the moments of `size` more inner samples of each half into `halves`.

    Arrays are (row, loss, scenario). `out` receives the mean of all, and its likely error. `law` is
    the pooled variance of one inner sample, and the variance of that mean as a share of it.
    """
    a, b, squares = halves[FIRST, loss], halves[SECOND, loss], halves[SQUARES, loss]
    x, xx, z, zz = first[0, loss], first[1, loss], second[0, loss], second[1, loss]
    means, errors = out[0, loss], out[1, loss]
    if doubled:
        for i in range(len(a)):
            one, two = x[i] - a[i], z[i] - b[i]
            between = (a[i] - b[i]) ** 2 * (size / 2)
            squares[i] += xx[i] + zz[i] + (one * one + two * two) * (size / 2) - between
            a[i], b[i] = a[i] + one / 2, b[i] + two / 2
    else:
        for i in range(len(a)):
            a[i], b[i], squares[i] = x[i], z[i], xx[i] + zz[i]
    each = size * (1 + doubled)
    prior, share = _POOLED * law[0], law[1] / (2 * each - 1 + _POOLED)
    for i in range(len(a)):
        gap = b[i] - a[i]
        squares[i] += gap * gap * (each / 2)
        means[i] = a[i] + gap / 2
        # The gap between the halves shows a rare inner event that even points would have hidden.
        errors[i] = np.sqrt(max((squares[i] + prior) * share, gap * gap / 16))


@kernel
def survive(account: Floats, away: Floats, noise: Floats, rule: tuple, kept: Integers) -> int:
    """Lower each chance to what the next doubling is worth, and list those who survive it.

    The chance that minimises variance × cost is proportional to the weight and to the root of the
    expected squared change. `away` is the distance from where a change could matter. `rule` is the
    factor of proportion, the least chance for weight 1, and whether a change is as large as the
    noise, as for an ES, or of size 1, as for an indicator.
    """
    weights, tickets, chances = account[WEIGHT], account[TICKET], account[CHANCE]
    effort, floor, linear = rule
    for i in range(len(away)):
        distance = min(max(away[i], 0.0) / (noise[i] + 1e-300), 1e6)
        # These tails are heavier than the normal's, which a mean of few samples does not have yet.
        change = (noise[i] if linear else 1.0) / (1 + distance * distance / 8) ** 2
        chances[i] = min(chances[i], weights[i] * max(change * effort, floor))
    count = 0
    for i in range(len(away)):
        kept[count] = i
        count += tickets[i] < chances[i]
    return count
