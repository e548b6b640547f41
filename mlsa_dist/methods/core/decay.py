"""The rest of a series whose terms fall geometrically, from its first few noisy terms.

This serves sequences with no expansion for `bias` to fit, such as the steps between adaptive caps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.outcome import Floats

_CLEAR = 3.0
"""Standard errors from zero at which a step's size says something of the rate."""
_LEVEL = 0.93
"""Steps that shrink by a factor above this are not falling."""
_TRIES = 6
"""So many steps that do not fall show that no further one will."""


class Bias(NamedTuple):
    size: float
    noise: float
    """Its standard error."""
    stuck: bool = False
    """Whether so many steps have failed to fall that there is no point in going on."""


def _fitted_decay(sizes: Floats, errors: Floats, clear: NDArray[np.bool_]) -> float | None:
    """From the last three clear steps, and from the bound that a vaguer one after them sets."""
    levels = np.flatnonzero(clear)[-3:]
    if len(levels) < 2:
        return None
    decay = math.exp(np.polyfit(levels, np.log(sizes[levels]), 1)[0])
    last = levels[-1]
    for level in range(last + 1, len(sizes)):
        decay = min(
            decay, ((sizes[level] + 2 * errors[level]) / sizes[last]) ** (1 / (level - last))
        )
    return decay


def remaining_bias(steps: Floats, errors: Floats, decay: tuple[float, float], rmse: float) -> Bias:
    """The sum of the steps to come, if they go on falling at their measured rate.

    That rate is held between the expected and the worst of `decay`. The step before the last has
    a say too, in case the last is small by chance or because the steps are changing sign.
    """
    sizes = np.abs(steps)
    clear = (sizes > _CLEAR * errors) & (sizes > 1e-4 * rmse)
    fitted = _fitted_decay(sizes, errors, clear)
    if fitted is not None and fitted > _LEVEL and clear[-1]:
        return Bias(math.inf, 0.0, len(steps) >= _TRIES and bool(clear[-4:].all()))
    rate = min(max(fitted or 0.0, decay[0]), decay[1])
    size, error = sizes[-1], errors[-1]
    if len(steps) > 1:
        implied = min(rate * sizes[-2], size + 2 * error + rate**2 * sizes[-2])
        if implied - rate * errors[-2] > size - error:
            size, error = implied, rate * errors[-2]
    if fitted is not None and clear[-1]:
        rate = max(rate, fitted)
    total = rate / (1 - rate)
    return Bias(float(size * total), float(error * total))
