"""The loop that turns replicas into batches of jobs, and their results back into replicas."""

import re
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mlsa_dist.errors import InputError, SampleError
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.runtime.batch import Batch, Parts, Report
from mlsa_dist.runtime.pace import SHORTEST, Pace, Rate, weigh
from mlsa_dist.runtime.pool import Pool
from mlsa_dist.study import limits
from mlsa_dist.targets import Target

BATCH_SECONDS = 0.2
MOST_BATCH_SECONDS = 10.0
_LEAST_OVERHEADS = 250
"""A usual batch lasts at least this many times its own overhead."""
_MOST_JOBS = 4096
_POLL_SECONDS = 0.05
OVERDUE_SECONDS = 15.0
"""No task is called overdue sooner, since a worker's first one also compiles the model."""
_OVERDUE_FACTOR = 10
"""A unit of cost takes a few times longer on some levels than on others, and on busy nodes."""


@dataclass(eq=False)
class Series:
    """Replicas that follow one plan."""

    label: str
    title: str
    """For Dask keys."""
    digest: str
    target_digest: str
    target: Target
    rounds: Callable[[], Rounds[Any]]
    jobs: Sequence[Job] | None
    parts: Callable[[int], Parts]
    """What each replica is."""
    replicas: Sequence[int] = (0,)
    share: float = 1.0
    """A replica's relative size, where its jobs are not known in advance."""
    index: tuple[int, int, int] = (0, 0, 0)
    rate: Rate = field(default_factory=Rate)
    numbered: Callable[[int], Rounds[Any]] | None = None
    """Takes the place of `rounds` where a replica's settings may depend on its number."""

    def begin(self, number: int) -> Rounds[Any]:
        return self.numbered(number) if self.numbered else self.rounds()


class Replica:
    """One replica under way."""

    def __init__(
        self, series: Series, number: int, pace: Pace, replayed: dict[str, Result]
    ) -> None:
        self.pace = pace
        self.series = series
        self.number = number
        self.parts = series.parts(number)
        self.replayed = replayed
        self.rounds: Rounds[Any] | None = None
        self.results: list[Any] | None = None
        self.waiting = 0
        self.asked = self.cost = self.seconds = 0.0
        self.fresh: list[tuple[Job, Result]] = []
        """Finished jobs that the listener has not yet taken."""


class Listener:
    """Follows a run."""

    def replay(self, series: Series, number: int) -> dict[str, Result]:
        """Results of a replica's jobs that an earlier run finished, by name."""
        return {}

    def finished(self, replica: Replica, value: Any) -> None:
        """A replica has returned this value."""

    def failed(self, replica: Replica, error: Exception) -> None:
        raise error

    def tick(self, engine: "Engine") -> None:
        """Called many times a second. An exception stops the run."""


class _Task(NamedTuple):
    replica: Replica
    position: int
    job: Job


class Overdue(NamedTuple):
    """A task that has run far beyond its forecast, or for long with none."""

    seconds: float
    name: str
    expected: float | None


def longest_first(series: Sequence[Series]) -> list[Series]:
    """Those that steer themselves lead, since their rounds must wait for each other."""
    return sorted(
        series,
        key=lambda each: (
            (0, -each.share)
            if each.jobs is None
            else (1, -max((job.cost for job in each.jobs), default=0))
        ),
    )


class Engine:
    """Runs replicas on a pool. Only those in the window are open, however many there are."""

    def __init__(
        self, pool: Pool, series: Sequence[Series], listener: Listener, fuse: bool = True
    ) -> None:
        self.pool = pool
        self.open: set[Replica] = set()
        self.cost = 0.0
        """Counted work so far."""
        self._listener = listener
        self._fuse = fuse
        self._targets = {each.target_digest: each.target for each in series}
        self._unopened: Iterator[tuple[Series, int]] = (
            (each, int(number)) for each in longest_first(series) for number in each.replicas
        )
        self._ready: deque[_Task] = deque()
        self._running: dict[str, list[_Task]] = {}
        self._token, self._batches = uuid.uuid4().hex[:6], 0
        self._unopened_steering = 0
        self._paces = {each.label: Pace() for each in series}
        for each in series:
            pace, count = self._paces[each.label], len(each.replicas)
            if each.jobs is None:
                pace.shares_left += count * each.share
                self._unopened_steering += count
            else:
                pace.left += count * sum(job.cost for job in each.jobs)

    def progress(self) -> tuple[float, float | None]:
        """Seconds of work done, and left if that can be told."""
        return weigh(list(self._paces.values()))

    def overdue(self) -> list[Overdue]:
        """The longest comes first."""
        found = []
        for key, (position, seconds) in self.pool.under_way().items():
            if seconds > OVERDUE_SECONDS and key in self._running:
                replica, _, job = self._running[key][position]
                rate = self._rate(replica.series)
                expected = None if rate is None else job.cost * rate
                if seconds > _OVERDUE_FACTOR * (expected or 0.0):
                    found.append(Overdue(seconds, _name(replica, job), expected))
        return sorted(found, key=lambda each: -each.seconds)

    def _rate(self, series: Series) -> float | None:
        return series.rate.get() or self._paces[series.label].rate.get()

    def run(self) -> None:
        try:
            while self._fill():
                self._absorb(self.pool.collect(_POLL_SECONDS))
                self._listener.tick(self)
        finally:
            self.pool.cancel()

    def salvage(self, seconds: float) -> None:
        """After `run` was stopped, take in what the cancelled batches had finished."""
        deadline = time.monotonic() + seconds
        while self._running and (left := deadline - time.monotonic()) > 0:
            self._absorb(self.pool.collect(left))

    def _fill(self) -> bool:
        """Top up the window. False once there is nothing more to do."""
        slots = max(self.pool.slots, 1)
        deadline = time.monotonic() + 2 * _POLL_SECONDS  # an interrupt must not wait on us
        window = max((2 if self._fuse else 4) * slots + 2, self.pool.capacity)
        while len(self._running) < window:
            if time.monotonic() > deadline:
                return True
            if tasks := self._take(budget := self._budget(slots)):
                self._submit(tasks, budget)
            elif not self._open_next():
                break
        return bool(self._running)

    def _budget(self, slots: int) -> float:
        """The seconds of work in a batch: long for many workers, and short near the end."""
        if not self._fuse:
            return 0.0
        # One scheduler serves all the workers, so batches must be rarer as they multiply.
        repaying = self.pool.overhead * max(4 * slots, _LEAST_OVERHEADS)
        usual = min(max(BATCH_SECONDS, repaying), MOST_BATCH_SECONDS)
        if self._unopened_steering > 16 * slots:
            return usual / 4
        left = sum((p.left - p.sent) * (p.rate.get() or 0.0) for p in self._paces.values())
        return max(min(usual, left / (2 * slots)), 5 * self.pool.overhead)

    def _take(self, budget: float) -> list[_Task]:
        tasks: list[_Task] = []
        ready, total, series, rate = self._ready, 0.0, None, None
        while len(tasks) < _MOST_JOBS and (ready or (self._open_next() and ready)):
            task = ready[0]
            if task.replica.series is not series:
                series = task.replica.series
                rate = self._rate(series)
            total += float("inf") if rate is None else max(task.job.cost * rate, SHORTEST)
            if tasks and total > budget:
                break
            tasks.append(ready.popleft())
        return tasks

    def _submit(self, tasks: list[_Task], budget: float) -> None:
        replica, _, job = tasks[0]
        series = replica.series
        more = f"+{len(tasks) - 1}" if len(tasks) > 1 else ""
        name = re.sub(r"[^\w.=+-]", "_", _name(replica, job))
        self._batches += 1
        key = f"{name}{more}-{series.digest[:12]}-{self._token}.{self._batches}"
        items = [(t.replica.series.target_digest, t.replica.parts, t.job) for t in tasks]
        self._running[key] = tasks
        for task in tasks:
            task.replica.pace.sent += task.job.cost
        self.pool.submit(Batch(key, items, 2 * budget), self._targets)

    def _open_next(self) -> bool:
        series, number = next(self._unopened, (None, 0))
        if series is None:
            return False
        self._unopened_steering -= series.jobs is None
        replayed = self._listener.replay(series, number)
        replica = Replica(series, number, self._paces[series.label], replayed)
        self.open.add(replica)
        self._advance(replica)
        return True

    def _absorb(self, reports: Sequence[tuple[str, Report]]) -> None:
        for key, report in reports:
            tasks = self._running.pop(key)
            for task in tasks:
                task.replica.pace.sent -= task.job.cost
            self._ready.extendleft(reversed(tasks[len(report.results) :]))
            spent: dict[Series, list[float]] = {}
            for task, seconds in zip(tasks, report.elapsed, strict=False):
                sums = spent.setdefault(task.replica.series, [0.0, 0.0])
                sums[0] += seconds
                sums[1] += task.job.cost
            for series, (seconds, cost) in spent.items():
                series.rate.add(seconds, cost)
                self._paces[series.label].rate.add(seconds, cost)
            for task, result in zip(tasks, report.results, strict=False):
                self._deliver(task, result)

    def _deliver(self, task: _Task, result: Result | str) -> None:
        replica, position, job = task
        pace = replica.pace
        pace.left -= job.cost
        pace.done += job.cost
        assert replica.results is not None
        replica.results[position] = result
        if not isinstance(result, str):
            replica.fresh.append((job, result))
            self.cost += result.cost
        replica.waiting -= 1
        if not replica.waiting:
            self._advance(replica)

    def _advance(self, replica: Replica) -> None:
        """Hand a replica the results of its round, and queue the next round that needs work."""
        try:
            while not replica.waiting:
                for result in replica.results or ():
                    if isinstance(result, str):
                        raise SampleError(result)
                    replica.cost += result.cost
                    replica.seconds += result.seconds
                replica.rounds = replica.rounds or replica.series.begin(replica.number)
                self._queue(replica, replica.rounds.send(replica.results))  # type: ignore[arg-type]
        except StopIteration as stop:
            self._close(replica)
            self._listener.finished(replica, stop.value)
        except Exception as error:
            self._close(replica)
            self._listener.failed(replica, error)

    def _queue(self, replica: Replica, jobs: Sequence[Job]) -> None:
        pace = replica.pace
        if replica.series.jobs is None:
            _check_round(jobs)
            asked = sum(job.cost for job in jobs)
            replica.asked += asked
            pace.open_cost += asked
            pace.left += asked
        replica.results = [None] * len(jobs)
        tasks = []
        for position, job in enumerate(jobs):
            if replica.replayed and job.name in replica.replayed:
                replica.results[position] = replica.replayed.pop(job.name)
                pace.left -= job.cost
            else:
                tasks.append(_Task(replica, position, job))
        tasks.sort(key=lambda task: -task.job.cost)
        replica.waiting = len(tasks)
        self._ready.extend(tasks)

    def _close(self, replica: Replica) -> None:
        self.open.discard(replica)
        if (series := replica.series).jobs is None:
            pace = self._paces[series.label]
            pace.shares_left -= series.share
            pace.shares_done += series.share
            pace.shares_cost += replica.asked
            pace.open_cost -= replica.asked


def _name(replica: Replica, job: Job) -> str:
    return f"{replica.series.title}-replica={replica.number}-{job.name}"


def _check_round(jobs: Sequence[Job]) -> None:
    """A plan's limits, for jobs that were not known when the study was checked."""
    advice = "Ask for a coarser accuracy."
    try:
        limits.enforce(len(jobs), limits.TASKS_A_REPLICA, "tasks in a round", advice)
        longest = max((job.cost for job in jobs), default=0)
        limits.enforce(longest, limits.WORK_A_TASK, "units of work in a task", advice)
    except InputError as error:
        raise SampleError(str(error)) from None
