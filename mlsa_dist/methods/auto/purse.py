"""The account of one self-tuning run: what it has spent, and the best that it knows."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.models import LevelModel
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.targets import Target

DEFAULT_LIMIT = 1e12
"""Without `max_cost`, a run that would need more work than this stops as soon as it knows."""


class Doubt(Exception):
    """The run cannot vouch for its estimate, and more work would not help or is not allowed."""

    def __init__(self, flag: Flag, reason: str) -> None:
        super().__init__(reason)
        self.flag = flag


@dataclass(frozen=True)
class Estimate:
    value: Floats
    stderr: Floats
    bias: Floats
    """Infinite while nothing bounds it."""
    levels: Sequence[Level] = ()
    scheme: str = "pilot"

    @classmethod
    def rough(cls, value: Floats | Sequence[float], stderr: Floats | float = math.inf) -> Estimate:
        point = np.array(value, np.float64)
        return cls(point, np.full(point.shape, stderr), np.full(point.shape, np.inf))

    def outcome(self, doubt: Doubt | None = None) -> Outcome:
        flags, reason = (doubt.flag, f"Not converged: {doubt} ") if doubt else (Flag(0), "")
        # Only a lack of budget leaves the error bar standing.
        bias = self.bias if flags in (Flag(0), Flag.BUDGET) else np.full_like(self.bias, np.inf)
        message = f"{reason}Scheme: {self.scheme}."
        extras = {"bias": Extra(("component",), bias)}
        return Outcome(self.value, self.stderr, self.levels, flags, message, extras)


@dataclass
class Purse:
    limit: float | None
    best: Estimate
    measured: bool = False
    """Whether costs are seconds, which may end a run but not steer it. Nominal ones stand in."""
    spent: float = 0.0
    _counted: float = field(default=0.0, init=False)
    _rounds: int = field(default=0, init=False)

    @property
    def left(self) -> float:
        if self.limit is None or (self.measured and not self._counted):
            return DEFAULT_LIMIT - self.spent
        return (self.limit - self._counted) * (self.spent / self._counted if self.measured else 1)

    def exhausted(self) -> Doubt:
        if self.limit is None:
            return Doubt(
                Flag.BUDGET,
                f"this accuracy needs more than the default cost limit of {DEFAULT_LIMIT:.0e}. "
                "Ask for a larger RMSE, or set `max_cost`.",
            )
        return Doubt(Flag.BUDGET, f"the cost limit of {self.limit:.3g} was reached.")

    def afford(self, count: float, work: float, least: int = 16) -> int:
        """As many of `count` pilot samples as half of what is left will buy."""
        affordable = int(min(count, self.left / 2 / work))
        if affordable < min(least, int(count)):
            raise self.exhausted()
        return affordable

    def run(self, jobs: Sequence[Job]) -> Rounds[Sequence[Result]]:
        """One round. Its number goes into the jobs' names, and so gives them fresh streams."""
        self._rounds += 1
        results = yield [
            dataclasses.replace(j, name=f"round-{self._rounds}-{j.name}") for j in jobs
        ]
        self.spent += sum(each.cost for each in (jobs if self.measured else results))
        self._counted += sum(result.cost for result in results)
        return results

    def run_one(self, job: Job) -> Rounds[Floats]:
        (result,) = yield from self.run([job])
        return result.values


def open_purse(target: Target, limit: float | None = None) -> Purse:
    unknown = Estimate.rough(np.full(len(target.components), np.nan))
    return Purse(limit, unknown, isinstance(target.model, LevelModel) and not target.model.cost)
