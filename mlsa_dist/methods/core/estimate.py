"""What a run has found so far, and the one way in which it says that it cannot vouch for it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome

_Z = 1.96


class Doubt(Exception):
    """The run cannot vouch for its estimate, and more work would not help or is not allowed."""

    def __init__(self, flag: Flag, reason: str) -> None:
        """The reason names the cause in a sentence that can follow "Not converged:"."""
        super().__init__(reason)
        self.flag = flag

    @classmethod
    def raise_any(cls, doubts: Sequence[Doubt]) -> None:
        """Raise one doubt with all the flags and reasons of these, if there are any."""
        if doubts:
            first, *others = map(str, doubts)
            flags = Flag(sum({int(flag) for doubt in doubts for flag in doubt.flag}))
            raise cls(flags, " Also, ".join([first, *others]))


def covering_bias(size: Floats, spread: Floats, stderr: Floats) -> Floats:
    """The bias to report, from its root mean square and its own standard deviation, all in RMSEs.

    An interval adds the bias to 1.96 standard errors. Sobol' points can make those so small that
    they no longer cover what is unknown of the bias, which is then raised to make up for it.
    """
    known = np.sqrt(np.maximum(size**2 - spread**2, 0.0))
    wanted = known + _Z * (np.hypot(stderr, spread) - stderr)
    left = np.sqrt(np.maximum(1 - stderr**2, 0.0))
    return np.copysign(np.fmax(abs(size), np.minimum(wanted, left)), size)


@dataclass(frozen=True)
class Estimate:
    """Figures by component, in the target's units."""

    value: Floats
    stderr: Floats
    bias: Floats
    """Its size is infinite while nothing bounds it, and it has a sign where one is known."""
    levels: Sequence[Level] = ()
    scheme: str = "pilot"
    extras: Mapping[str, Extra] = field(default_factory=dict)

    @classmethod
    def rough(cls, value: Floats | Sequence[float], stderr: Floats | float = math.inf) -> Estimate:
        point = np.array(value, np.float64)
        return cls(point, np.full(point.shape, stderr), np.full(point.shape, np.inf))

    def outcome(self, doubt: Doubt | None = None, described: bool = True) -> Outcome:
        """If `described`, the message ends with the scheme."""
        flags, reason = (doubt.flag, f"Not converged: {doubt}") if doubt else (Flag(0), "")
        message = f"{reason} Scheme: {self.scheme}.".strip() if described else reason
        extras = {"bias": Extra(("component",), self.bias), **self.extras}
        return Outcome(self.value, self.stderr, self.levels, flags, message, extras)
