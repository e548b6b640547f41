"""Commits a run's results to its store every few seconds, while the run goes on."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from mlsa_dist.methods.base import Result
from mlsa_dist.outcome import Outcome
from mlsa_dist.runtime.batch import reason
from mlsa_dist.runtime.engine import Engine, Listener, Replica, Series
from mlsa_dist.runtime.progress import Progress
from mlsa_dist.store.journal import Cell, Entry
from mlsa_dist.store.schema import Status
from mlsa_dist.store.writer import Commit, Record, Store

log = logging.getLogger("mlsa_dist")

COMMIT_SECONDS = 2.0
_MOST_RECORDS = 20_000
"""A run that finishes replicas faster than they can be stored waits once this many are held."""
_MOST_RECORDS_IN_OUTAGE = 500_000
"""While the storage is failing the work goes on, until the replicas held take about a gigabyte."""
_POLL_SECONDS = 0.05


def no_outcome(components: int, message: str = "") -> Outcome:
    return Outcome(np.full(components, np.nan), np.full(components, np.nan), (), message=message)


class Recorder(Listener):
    def __init__(
        self,
        store: Store,
        revisions: Mapping[tuple[int, int, int], int],
        total: int,
        progress: Progress,
        check: Callable[[], None],
        detail: Callable[[], str] | None = None,
    ) -> None:
        self._detail = detail
        self.last_failure = ""
        self._revisions = revisions
        self._cpus = set(store.attrs.get("cpus", ()))
        self.done = self.failures = 0
        self._store = store
        self._total = total
        self._progress = progress
        self._check = check
        self._commit = Commit()
        self._due = time.monotonic() + COMMIT_SECONDS / 2
        self._thread = ThreadPoolExecutor(1, "mlsa-commit")
        self._writing: Future[None] | None = None
        self._replayable: dict[tuple[Cell, str], dict[str, Result]] = defaultdict(dict)
        for cell, digest, job, cost, seconds, values in store.entries:
            self._replayable[cell, digest][job] = Result(values, cost, seconds)
        store.entries.clear()

    def replay(self, series: Series, number: int) -> dict[str, Result]:
        return self._replayable.pop(((*series.index, number), series.digest), {})

    def finished(self, replica: Replica, value: Any) -> None:
        cell = (*replica.series.index, replica.number)
        if not np.isfinite(value.estimate).all() and not value.flags:
            self._fail(replica, f"the estimate is not finite. {value.message}".strip())
            return
        self.done += 1
        revision = self._revisions[replica.series.index]
        record = Record(cell, Status.DONE, value, replica.cost, replica.seconds, revision)
        self._commit.records.append(record)

    def failed(self, replica: Replica, error: Exception) -> None:
        self._fail(replica, reason(error))

    def _fail(self, replica: Replica, message: str) -> None:
        self.failures += 1
        self.last_failure = message
        series = replica.series
        outcome = no_outcome(len(series.target.components), message)
        self._commit.records.append(Record((*series.index, replica.number), Status.FAILED, outcome))
        self._journal([replica])

    def _journal(self, replicas: Iterable[Replica]) -> None:
        for replica in replicas:
            cell, digest = (*replica.series.index, replica.number), replica.series.digest
            for job, result in replica.fresh:
                entry = Entry(cell, digest, job.name, result.cost, result.seconds, result.values)
                self._commit.jobs.append(entry)
                if early := job.level(result):
                    self._commit.levels.append((cell, *early))
            replica.fresh = []

    def tick(self, engine: Engine) -> None:
        self._check()
        backlog = len(self._commit.records) >= _MOST_RECORDS
        while backlog and self._writing and not self._writing.done():
            if self._store.is_failing and len(self._commit.records) < _MOST_RECORDS_IN_OUTAGE:
                break
            wait([self._writing], _POLL_SECONDS)
            self._check()
        if self._writing and self._writing.done():
            self._wait()
        if not self._writing and (backlog or time.monotonic() >= self._due):
            self._begin(engine)
        if self._progress.due():
            failed = f" ({self.failures:,} failed)" if self.failures else ""
            count = f"{self.done + self.failures:,}/{self._total:,} replicas{failed}"
            self._progress.show(engine, self._detail() if self._detail else count)

    def _begin(self, engine: Engine) -> None:
        self._journal(engine.open)
        commit, self._commit = self._commit, Commit()
        if commit.records or commit.jobs:
            commit.cpus = self._note_cpus(engine.pool.cpu_kinds)
            self._writing = self._thread.submit(self._store.commit, commit)
            self._due = time.monotonic() + COMMIT_SECONDS

    def _note_cpus(self, kinds: set[str]) -> frozenset[str]:
        if self._cpus and (new := kinds - self._cpus):
            log.warning(
                f"{self._store.location} holds results from {', '.join(sorted(self._cpus))}, and "
                f"this run has {', '.join(sorted(new))}. Last bits and CPU times may differ."
            )
            self._cpus = set()  # once is enough
        return frozenset(kinds)

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()  # a failure stays, so that nothing is written after it
            self._writing = None

    def close(self, engine: Engine) -> None:
        """Commit all that has finished."""
        with self._thread:
            self._finish_writing()
            self._begin(engine)
            self._finish_writing()

    def _finish_writing(self) -> None:
        """After an interrupt, storage that fails is not waited for."""
        while self._writing and not self._writing.done():
            try:
                self._check()
            except KeyboardInterrupt:
                self._store.hurry()
                break
            wait([self._writing], _POLL_SECONDS)
        self._wait()
