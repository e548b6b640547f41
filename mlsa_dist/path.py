"""What an `SDEModel` can `track` along its paths.

Each of these follows the coordinate `of`. With `dates` it looks at those times only, and otherwise
it watches the path continuously, between the time steps too.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from mlsa_dist.errors import InputError

__all__ = ["At", "Average", "Maximum", "Minimum", "Survival"]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def read_dates(name: str, dates: Any) -> tuple[float, ...]:
    """Times from 0 on, in order."""
    if not isinstance(dates, Iterable) or isinstance(dates, str) or getattr(dates, "ndim", 1) != 1:
        raise InputError(f"{name} must be a list of times, such as [0.25, 0.5], not {dates!r}.")
    for date in (times := list(dates)):
        if not _is_number(date) or date < 0:
            raise InputError(
                f"{name} must be numbers from 0 on, in the unit of `horizon`, but one is {date!r}."
            )
    return tuple(sorted(map(float, times)))


class Tracked:
    """One number that a path gives."""

    of: int
    dates: Sequence[float] | None

    def __post_init__(self) -> None:
        name = type(self).__name__
        if isinstance(self.of, bool) or not isinstance(self.of, Integral) or self.of < 0:
            raise InputError(f"`of` in {name} must be a coordinate: 0, 1, ..., not {self.of!r}.")
        object.__setattr__(self, "of", int(self.of))
        if self.dates is not None and "dates" in vars(self):
            object.__setattr__(self, "dates", read_dates(f"The `dates` of {name}", self.dates))
            if not self.dates:
                raise InputError(f"{name} has no dates. Leave `dates` out to watch continuously.")

    def settings(self) -> dict[str, Any]:
        """What a store records."""
        return {"kind": type(self).__name__} | dataclasses.asdict(self)  # type: ignore[call-overload]


@dataclass(frozen=True)
class Minimum(Tracked):
    """The least value. Watched continuously, it includes the initial one."""

    of: int = 0
    dates: Sequence[float] | None = None


@dataclass(frozen=True)
class Maximum(Tracked):
    """The greatest value. Watched continuously, it includes the initial one."""

    of: int = 0
    dates: Sequence[float] | None = None


@dataclass(frozen=True)
class Average(Tracked):
    """The integral over time divided by the horizon, or the plain mean over the dates."""

    of: int = 0
    dates: Sequence[float] | None = None


@dataclass(frozen=True)
class Survival(Tracked):
    """1 if the path stayed strictly above `above` and strictly below `below`, and otherwise 0."""

    above: float | None = None
    below: float | None = None
    of: int = 0
    dates: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.above is None and self.below is None:
            raise InputError("Survival needs a barrier: `above`, `below` or both.")
        for side in ("above", "below"):
            if (level := getattr(self, side)) is None:
                continue
            if not _is_number(level):
                raise InputError(
                    f"`{side}` in Survival must be a finite number, not {level!r}. For a barrier "
                    "that is a parameter, compare the Minimum or Maximum with it in the payoff."
                )
            object.__setattr__(self, side, float(level))
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise InputError(
                f"No path stays above {self.above:g} and below {self.below:g}. In Survival, "
                "`above` is the lower barrier and `below` the upper one."
            )


@dataclass(frozen=True)
class At(Tracked):
    """The value at `time`."""

    time: float
    of: int = 0

    def __post_init__(self) -> None:
        if not _is_number(self.time) or self.time < 0:
            raise InputError(f"The `time` of At must be a number from 0 on, not {self.time!r}.")
        object.__setattr__(self, "time", float(self.time))
        super().__post_init__()

    @property
    def dates(self) -> tuple[float]:  # type: ignore[override]
        return (self.time,)
