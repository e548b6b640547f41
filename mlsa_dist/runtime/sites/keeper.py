"""Keeping as many jobs in a queue as the work can use.

Dask's own adaptive scaling counts processes. With several in a job, it withdraws jobs that are
still waiting, and does not replace those that end. So jobs are counted here.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence

from mlsa_dist.errors import MlsaError
from mlsa_dist.runtime.sites.base import RESTART_SECONDS
from mlsa_dist.runtime.sites.queues import QueuedJob

log = logging.getLogger("mlsa_dist")

MOST_FAILURES = 3
"""Jobs in a row that may die before they connect. One or two may have met a bad node."""
LISTING_SECONDS = 10.0
"""Sites ask their users not to query the queue much more often."""
SURPLUS_SECONDS = 60.0
"""A job is given up only after this long without use, since a new one must queue again."""
UNLISTED_SECONDS = 30.0
"""How long a job may be without workers, where the queue does not say whether it is alive."""
PAUSE_SECONDS = 30.0
"""The wait after a refusal or a run of failures, before the next job is submitted."""
MOST_REFUSALS = 10
"""With the pause, this outlasts a restart of the batch system."""


class Queue(ABC):
    """The batch system and the scheduler, as the keeper sees them."""

    @abstractmethod
    def submit(self) -> QueuedJob:
        """Raises whatever the batch system's refusal causes."""

    @abstractmethod
    def cancel(self, jobs: Sequence[QueuedJob]) -> None: ...

    @abstractmethod
    def listing(self) -> dict[str, bool] | None:
        """Whether each job is alive, by its number, if the batch system says."""

    @abstractmethod
    def load(self) -> tuple[int, Mapping[str, int]]:
        """The scheduler's tasks, and those of each job that has a worker, by the job's name."""


class Keeper:
    def __init__(self, queue: Queue, minimum: int, maximum: int, threads: int) -> None:
        """`minimum` and `maximum` count jobs, each of which has `threads` threads in all."""
        self.jobs: list[QueuedJob] = []
        self._queue = queue
        self._minimum, self._maximum, self._threads = minimum, maximum, threads
        self._demand: deque[tuple[float, int]] = deque()
        self._failures = self._refusals = 0
        self._last_failure = ""
        self._any_connected = False
        self._listing_due = self._paused_until = -math.inf
        self._noticed: set[str] = set()

    def step(self, now: float) -> bool:
        """Bring the jobs closer to the need. Returns whether there is more to do at once.

        Raises `MlsaError` once it is clear that no job will bring a worker.
        """
        tasks, busy = self._queue.load()
        self._follow(now, busy)
        self._judge()
        wanted = self._wanted(now, tasks)
        if len(self.jobs) > wanted:
            # Those that have not started go first, and the newest have the least place to lose.
            idle = [each for each in reversed(self.jobs) if not busy.get(each.job.name)]
            idle.sort(key=lambda each: each.job.name in busy)
            self._drop(idle[: len(self.jobs) - wanted])
        elif len(self.jobs) < wanted and now >= self._paused_until:
            self._submit(now)
            return True
        return False

    def _follow(self, now: float, busy: Mapping[str, int]) -> None:
        """Note which jobs have connected, and drop those that have ended."""
        absent = [each for each in self.jobs if each.job.name not in busy]
        if absent and now >= self._listing_due:
            self._listing_due = now + LISTING_SECONDS
            listing = self._queue.listing()
            for each in self.jobs:
                each.note(listing)
        ended = []
        for each in self.jobs:
            if each.job.name in busy:
                if each.last_connected is None:
                    self._failures, self._any_connected = 0, True
                each.last_connected = now
            elif each.last_connected is not None:
                patience = RESTART_SECONDS if each.listed else UNLISTED_SECONDS
                if each.has_ended() or now - each.last_connected > patience:
                    ended.append(each)
            elif each.has_ended():
                ended.append(each)
                self._failures += 1
                self._last_failure = f"The last was job {each.number}. {each.last_words()}"
                if self._failures >= MOST_FAILURES:
                    self._paused_until = now + PAUSE_SECONDS
        self._drop(ended)

    def _judge(self) -> None:
        if self._failures < MOST_FAILURES:
            return
        text = f"{self._failures} jobs in a row ended before a worker connected. "
        # Where some job has worked, the recipe is sound, and the others deserve their turn.
        if not (self._any_connected and self.jobs):
            raise MlsaError(text + self._last_failure)
        self._notice("failures", f"{text}The run goes on with the others. {self._last_failure}")

    def _wanted(self, now: float, tasks: int) -> int:
        """The most jobs that the tasks could have used lately, within the bounds."""
        jobs = math.ceil(tasks / self._threads)
        while self._demand and self._demand[-1][1] <= jobs:
            self._demand.pop()
        self._demand.append((now, jobs))
        while now - self._demand[0][0] > SURPLUS_SECONDS:
            self._demand.popleft()
        return min(max(self._demand[0][1], self._minimum, 1), self._maximum)

    def _submit(self, now: float) -> None:
        try:
            self.jobs.append(self._queue.submit())
        except Exception as error:  # such as a limit on a user's jobs, or a controller that is down
            self._paused_until = now + PAUSE_SECONDS
            self._refusals = 0 if self.jobs else self._refusals + 1
            text = f"The queue refused a job: {str(error).strip()}"
            if self._refusals >= MOST_REFUSALS:
                raise MlsaError(text) from None
            self._notice("refusal", f"{text}\nThe run goes on, and will try again.")
        else:
            self._refusals = 0

    def _drop(self, jobs: Sequence[QueuedJob]) -> None:
        if jobs:
            self._queue.cancel(jobs)
            self.jobs = [each for each in self.jobs if each not in jobs]

    def _notice(self, topic: str, text: str) -> None:
        if topic not in self._noticed:
            self._noticed.add(topic)
            log.warning(text)
