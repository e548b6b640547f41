"""What one replica produces. Methods build it and the store writes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntFlag
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


class Flag(IntFlag):
    """Reasons to doubt an estimate. Stores keep these bits, so a value never changes."""

    START = 1
    BUDGET = 2
    ATOM = 4
    FLAT_ROOT = 8
    BOUNDARY = 16
    BIAS = 32
    VARIANCE = 64

    def explain(self) -> list[str]:
        """One plain sentence for each bit that is set."""
        return [_MEANINGS[flag] for flag in self]


_MEANINGS = {
    Flag.START: "the chain has not forgotten its start",
    Flag.BUDGET: "the cost limit was reached before the target accuracy",
    Flag.ATOM: "the distribution has an atom or a gap at the quantile",
    Flag.FLAT_ROOT: "the root is flat or absent",
    Flag.BOUNDARY: "the root is pinned on the boundary of its domain",
    Flag.BIAS: "the bias is too large for the accuracy, or is not known to be small enough",
    Flag.VARIANCE: "the variance does not settle",
}


class Level(NamedTuple):
    """One level of one replica."""

    estimate: Floats
    """The level's term in the telescoping sum, before any weight, by component."""
    variance: Floats
    """`samples` times the variance of `estimate`: in Monte Carlo, the variance of one sample."""
    samples: float
    cost: float
    seconds: float
    resolution: float
    """Inner samples or time steps of the fine sample, or NaN if it is exact."""


class Extra(NamedTuple):
    """A further float variable of a replica, stored behind (case, method, accuracy, replica).

    `dims` may name `level`, `component` or dimensions of the method's own. Their lengths may
    differ between replicas: the store pads with NaN.
    """

    dims: tuple[str, ...]
    values: ArrayLike


@dataclass(frozen=True)
class Outcome:
    """The result of one replica. Its cost and time are the sums over all its jobs."""

    estimate: Floats
    stderr: Floats
    levels: Sequence[Level]
    flags: Flag = field(default=Flag(0))
    message: str = ""
    """Advice, or the scheme that was chosen. It casts no doubt: `flags` do that."""
    extras: Mapping[str, Extra] = field(default_factory=dict)
