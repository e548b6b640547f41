"""The account of one run: what it may spend, what it has spent, and the best that it knows."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

DEFAULT_LIMIT = 1e12
"""Without `max_cost`, a run may cost as much as this many of the model's cheapest samples, which is
an hour or more on one core. A run that would need more stops as soon as it knows."""
_COSTLY_COARSEST = 64
"""From this coarsest resolution on, the reason for it is the true cause of a run's cost."""


@dataclass(frozen=True)
class _Key(Job):
    """Returns its own stream, as four numbers of 32 bits, which floats hold exactly."""

    def run(self, target: Target, stream: Stream) -> Result:
        words = np.array([stream.key, stream.branch], np.uint64).view(np.uint32)
        return Result(words.astype(np.float64), 0.0)


class Budget:
    """Every job of a run goes through it.

    `limit` is `max_cost`, in the unit in which cost is reported. Where that is CPU seconds, plans
    are still made in the model's nominal work, so that a run which ends within its limit can be
    repeated exactly. `spent` and `left` are always in the unit of `model.work`.
    """

    def __init__(self, target: Target, limit: float | None = None) -> None:
        self.target, self.limit = target, limit
        self.best = Estimate.rough(np.full(len(target.components), np.nan))
        self.doubt: Doubt | None = None
        """Why the run cannot vouch for its estimate, once that is known."""
        self.unmet = 0.0
        """How far the estimate may be moved by outliers that the run cannot afford to meet."""
        self.spent = 0.0
        self.cost = 0.0
        """What has been spent, as it is reported."""
        self._default = DEFAULT_LIMIT * target.model.work([Leg(1)])
        self._share, self._pilots = 1.0, 0

    @property
    def left(self) -> float:
        if self.limit is None or (self.target.model.cost_is_time and not self.cost):
            return max(self._share * self._default - self.spent, 0.0)
        rate = self.spent / self.cost if self.target.model.cost_is_time else 1.0
        return max(self._share * self.limit - self.cost, 0.0) * rate

    def exhausted(self, needed: float = math.inf) -> Doubt:
        """`needed` is the work that the accuracy would take, where that is known."""
        if self.target.model.cost_is_time and self.spent:
            needed *= self.cost / self.spent
        known = f"It would cost at least {needed:.1e}. " if needed < math.inf else ""
        model, cause = self.target.model, ""
        if (least := model.coarsest[0]) >= _COSTLY_COARSEST:
            work = f"{model.work([Leg(least)]):,.0f} {model.unit}s"
            cause = f"every sample takes at least {work}, because {model.coarsest[1]}. So "
        if self.limit is None:
            return Doubt(
                Flag.BUDGET,
                f"{cause}this accuracy needs more than the default cost limit. {known}"
                "Ask for a larger RMSE, or set `max_cost`.",
            )
        advice = known and f" {known}Raise `max_cost`."
        return Doubt(Flag.BUDGET, f"{cause}the cost limit of {self.limit:.3g} was reached.{advice}")

    def afford(self, count: float, work: float, least: int = 16) -> int:
        """As many of `count` pilot samples as half of what is left will buy."""
        affordable = int(min(count, self.left / 2 / work))
        if affordable < min(least, int(count)):
            raise self.exhausted()
        return affordable

    def spend(self, jobs: Sequence[Job]) -> Rounds[Sequence[Result]]:
        """One round of jobs whose names the run has not used before."""
        results = (yield jobs) if jobs else []
        counted = sum(result.cost for result in results)
        self.spent += sum(job.cost for job in jobs) if self.target.model.cost_is_time else counted
        self.cost += counted
        return results

    def run(self, jobs: Sequence[Job]) -> Rounds[Sequence[Result]]:
        """One round of a pilot. Its number goes into the jobs' names, for fresh streams."""
        self._pilots += 1
        named = [dataclasses.replace(job, name=f"round-{self._pilots}-{job.name}") for job in jobs]
        return (yield from self.spend(named))

    def run_one(self, job: Job) -> Rounds[Floats]:
        (result,) = yield from self.run([job])
        return result.values

    def stream(self) -> Rounds[Stream]:
        """A fresh stream of this run, for jobs that must continue each other's points."""
        words = yield from self.run_one(_Key("key", 0.0))
        return Stream(*words.astype(np.uint32).view(np.uint64).tolist())

    def split(self, count: int) -> list[Budget]:
        """Equal shares of what is left, for runs that go side by side. See `join`."""
        shares = [copy.copy(self) for _ in range(count)]
        whole = self.left + self.spent
        for share in shares:
            share.spent = share.cost = 0.0
            share._share = self._share * self.left / whole / count
        return shares

    def join(self, shares: Sequence[Budget]) -> None:
        """Count what the shares have spent."""
        self.spent += sum(share.spent for share in shares)
        self.cost += sum(share.cost for share in shares)
