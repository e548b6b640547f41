"""Forecasting a method that chooses its work from its samples, by running it for a short while.

An accuracy that can be reached in that while is measured. A finer one is extrapolated from coarser
runs, as a fixed cost for the pilots and a cost that grows as a power of the accuracy.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from mlsa_dist.errors import MlsaError, SampleError
from mlsa_dist.kernels.clock import work_seconds
from mlsa_dist.kernels.compiler import usercode
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.runtime.batch import Batch, Parts, run_batch
from mlsa_dist.targets import Target

_MOST_EXTRA_RUNS = 6
"""Runs at accuracies that the study does not ask for, in search of two that show the growth."""
_CLEAR_GROWTH = 2.0
"""Two runs whose costs differ by less than this factor may differ by chance alone."""
_LONGEST_STEP = 8.0
"""The accuracy changes by at most this factor from one such run to the next."""
_MONTE_CARLO_EXPONENT = 2.0
_TELLING_SECONDS = 0.05
"""Less work than this is mostly the setting up of tasks, and says little about their speed."""
_HOPELESS = 4.0
"""A job is not begun if the earlier rounds' speed puts it at so many times a run's allowance."""
_MOST_WAITING_SECONDS = 30.0
"""A model that waits for another program uses no CPU time, so the clock bounds it as well."""


class Work(NamedTuple):
    """What one replica takes."""

    tasks: float = 0
    cost: float = 0.0
    seconds: float = 0.0
    longest: float = 0.0
    """The seconds of its longest task."""
    whole: bool = True
    """False if these are only lower bounds."""

    def within(self, most: float) -> "Work":
        """The work of a method that stops at this cost."""
        if self.cost <= most:
            return self
        return self._replace(cost=most, seconds=self.seconds * most / self.cost, whole=True)


class _Run(NamedTuple):
    work: Work
    """Of a run that was cut short, this includes the round that it had asked for."""
    rounds: int
    rate: float
    """Seconds for a unit of cost, in the dearest round that was timed."""


class Rehearsal:
    """Runs of one method on one target."""

    def __init__(
        self,
        begin: Callable[[float], Rounds[Any]],
        target: Target,
        parts: Parts,
        exponent: float,
        seconds: float,
    ) -> None:
        """`begin` starts a replica at any accuracy. A run is cut short after `seconds` of CPU."""
        self._begin, self._target, self._parts, self._seconds = begin, target, parts, seconds
        self._exponent = exponent if exponent > 0 else _MONTE_CARLO_EXPONENT
        self._runs: dict[float, _Run] = {}
        self._results: dict[bytes, Result] = {}
        """All runs draw from the same streams, so a pilot that they share is computed once."""

    def forecast(self, accuracies: Sequence[float]) -> dict[float, Work]:
        for accuracy in sorted(accuracies, reverse=True):
            self._runs[accuracy] = self._run(accuracy)
            if not self._runs[accuracy].work.whole:
                self._approach()
                break
        return {accuracy: self._predict(accuracy) for accuracy in accuracies}

    def _finished(self) -> list[tuple[float, _Run]]:
        """From the coarsest accuracy to the finest."""
        return sorted((pair for pair in self._runs.items() if pair[1].work.whole), reverse=True)

    def _approach(self) -> None:
        """Add runs that finish, until the dearest is as dear as can be afforded."""
        for _ in range(_MOST_EXTRA_RUNS):
            if (accuracy := self._next_accuracy()) is None:
                return
            try:
                self._runs[accuracy] = self._run(accuracy)
            except MlsaError:  # the settings need not suit an accuracy that nobody asked for
                return

    def _next_accuracy(self) -> float | None:
        if not (finished := self._finished()):
            coarsest = max(self._runs)
            excess = 4 * self._runs[coarsest].work.seconds / self._seconds
            return coarsest * max(excess ** (1 / self._exponent), _LONGEST_STEP / 2)
        finest, run = finished[-1]
        if len(finished) == 1 and finest * _LONGEST_STEP not in self._runs:
            return finest * _LONGEST_STEP
        too_fine = max(each for each in self._runs if each < finest)
        room = self._seconds / max(run.work.seconds, 1e-9)
        if finest < 1.3 * too_fine or (room < 4 and self._shows_growth()):
            return None
        step = min(max(room / 2, 2) ** (1 / self._exponent), _LONGEST_STEP)
        return max(finest / step, math.sqrt(finest * too_fine))

    def _shows_growth(self) -> bool:
        costs = [run.work.cost for _, run in self._finished()]
        return bool(costs) and costs[-1] >= _CLEAR_GROWTH * min(costs)

    def _predict(self, accuracy: float) -> Work:
        if accuracy not in self._runs and (self._has_fixed_rounds() or not self._shows_growth()):
            self._runs[accuracy] = self._run(accuracy)
        own = self._runs.get(accuracy)
        least = own.work if own else Work()
        if own and least.whole:
            return least
        finished = self._finished()
        if own and self._has_fixed_rounds() and own.rounds == finished[-1][1].rounds:
            cost = least.cost  # it had asked for its last round
        elif self._shows_growth():
            cost = max(self._extrapolate(accuracy), least.cost)
        else:
            return least
        dearest = finished[-1][1]
        seconds = dearest.work.seconds + (cost - dearest.work.cost) * dearest.rate
        tasks = max(dearest.work.tasks, least.tasks)
        return Work(tasks, cost, seconds, max(dearest.work.longest, least.longest))

    def _has_fixed_rounds(self) -> bool:
        """Whether every accuracy takes as many rounds, as where a pilot tunes one main round."""
        rounds = [run.rounds for _, run in self._finished()]
        return len(rounds) > 1 and len(set(rounds)) == 1

    def _extrapolate(self, accuracy: float) -> float:
        """The cost a + b·accuracy^−exponent through the cheapest run and the finest."""
        finished = self._finished()
        (coarse, cheap), (fine, dear) = min(finished, key=lambda p: p[1].work.cost), finished[-1]
        behind, ahead = ((fine / each) ** self._exponent for each in (coarse, accuracy))
        return dear.work.cost + (dear.work.cost - cheap.work.cost) * (ahead - 1) / (1 - behind)

    def _run(self, accuracy: float) -> _Run:
        watch = Watch(self._seconds)
        work, count, rate, timed, most = Work(), 0, 0.0, 0.0, 0.0
        results: Any = None
        with closing(self._begin(accuracy)) as rounds:
            while True:
                try:
                    jobs = rounds.send(results)
                except (StopIteration, SampleError):  # a replica that fails has done its work too
                    return _Run(work._replace(seconds=watch.total()), count, rate)
                count, before = count + 1, watch.total()
                done = self._round(jobs, watch, rate if timed > _TELLING_SECONDS else 0.0)
                seconds = [result.seconds for result in done.values()]
                # Dearest in cost: a round of many tiny tasks may take longer, all of it set-up.
                if (cost := sum(jobs[index].cost for index in done)) > most:
                    most, timed, rate = cost, sum(seconds), sum(seconds) / cost
                work = work._replace(
                    tasks=work.tasks + len(jobs), longest=max([work.longest, *seconds])
                )
                if len(done) < len(jobs):
                    costs = [job.cost for job in jobs]
                    total = max(before + sum(costs) * rate, watch.total())
                    longest = max(work.longest, max(costs) * rate)
                    bound = Work(work.tasks, work.cost + sum(costs), total, longest, whole=False)
                    return _Run(bound, count, rate)
                results = [done[index] for index in range(len(jobs))]
                work = work._replace(cost=work.cost + sum(result.cost for result in results))

    def _round(self, jobs: Sequence[Job], watch: "Watch", rate: float) -> dict[int, Result]:
        """Results by position: all of them, or a sample once it is clear that all take too long."""
        done: dict[int, Result] = {}
        ahead, cost, seconds = sum(job.cost for job in jobs), 0.0, 0.0
        for index in _spread(len(jobs)):
            job = jobs[index]
            if result := self._results.get(key := usercode.dumps(job)):
                watch.reused += result.seconds
            elif job.cost * rate > _HOPELESS * self._seconds:
                continue
            elif not (result := trial(job, self._target, self._parts, watch.is_late)):
                break
            self._results[key] = done[index] = result
            ahead, cost, seconds = ahead - job.cost, cost + job.cost, seconds + result.seconds
            if seconds > _TELLING_SECONDS and ahead * seconds > max(watch.left(), 0.0) * cost:
                break
        return done


class Watch:
    """The CPU time of a trial, without compilation."""

    def __init__(self, allowed: float) -> None:
        self.reused = 0.0
        """The seconds of the jobs that an earlier run had done for it."""
        self._allowed, self._start = allowed, work_seconds()
        self._waited = time.monotonic() - time.thread_time()

    def total(self) -> float:
        return work_seconds() - self._start + self.reused

    def left(self) -> float:
        return self._allowed - (work_seconds() - self._start)

    def is_late(self) -> bool:
        waited = time.monotonic() - time.thread_time() - self._waited
        return self.left() < 0 or waited > _MOST_WAITING_SECONDS


def _spread(count: int) -> list[int]:
    """An order of a round's jobs whose first few are a fair sample of its levels."""
    golden = (math.sqrt(5) - 1) / 2
    return sorted(range(count), key=lambda index: index * golden % 1)


def trial(job: Job, target: Target, parts: Parts, stop: Callable[[], bool]) -> Result | None:
    """Run one job in this thread. None if it was stopped."""
    results = run_batch(Batch("", [("", parts, job)], 0.0), {"": target}, stop).results
    for result in results:
        if isinstance(result, str):
            raise SampleError(result)
        return result
    return None
