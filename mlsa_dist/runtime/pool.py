"""Where batches run, and the default place: threads of this process."""

import logging
import os
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from mlsa_dist.runtime.batch import Batch, Report, UnderWay, run_batch, under_way
from mlsa_dist.targets import Target

log = logging.getLogger("mlsa_dist")


def cores() -> int:
    """The cores that this process may use, within a container's or a batch job's share."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT or os.cpu_count() or 1)


class Pool(ABC):
    """Workers that take batches and report on each one once."""

    slots: int
    """How many batches can run at once just now."""
    capacity = 0
    """How many it may grow to. A cluster grows only while it has batches waiting."""
    overhead: float
    """The seconds that one batch costs, roughly, beyond its jobs."""

    def __init__(self) -> None:
        self._reports: queue.SimpleQueue[tuple[str, Report | BaseException]] = queue.SimpleQueue()
        self.cpu_kinds: set[str] = set()
        """The kinds of CPU that have run jobs so far."""

    @abstractmethod
    def submit(self, batch: Batch, targets: Mapping[str, Target]) -> None:
        """Start a batch, whose targets are among `targets`."""

    def collect(self, timeout: float) -> list[tuple[str, Report]]:
        """The keys and reports of finished batches, after waiting up to `timeout` for one."""
        reports: list[tuple[str, Report]] = []
        with suppress(queue.Empty):
            while True:
                key, report = self._reports.get(timeout=0 if reports else timeout)
                if isinstance(report, BaseException):
                    if not reports:
                        raise report
                    self._reports.put((key, report))  # first hand over what was finished
                    break
                reports.append((key, report))
                if report.results and report.cpu and report.cpu not in self.cpu_kinds:
                    self._add_cpu(report.cpu)
        return reports

    def _add_cpu(self, kind: str) -> None:
        self.cpu_kinds.add(kind)
        if len(self.cpu_kinds) > 1:
            log.warning(
                f"The workers have CPUs of different kinds ({', '.join(sorted(self.cpu_kinds))}). "
                "The results are valid, but a second run may not repeat them to the bit."
            )

    def under_way(self) -> Mapping[str, UnderWay]:
        """The jobs that are running, by the key of their batch. It may be some seconds old."""
        return under_way()

    def waiting_for(self) -> str:
        """What the progress says while there is no worker."""
        return "waiting for workers"

    @abstractmethod
    def cancel(self) -> None:
        """Stop all batches. They may still report the jobs that they had finished."""


class Threads(Pool):
    """Each batch is a task of Dask's local scheduler. Kernels release the GIL.

    The threads are daemons, so that a user's function that never returns cannot hold up an exit.
    """

    overhead = 2e-4

    def __init__(self, workers: int) -> None:
        super().__init__()
        self.slots = workers
        self._threads = 0
        self._stop = threading.Event()
        self._waiting: queue.SimpleQueue[tuple[Batch, Mapping[str, Target]] | None]
        self._waiting = queue.SimpleQueue()

    def submit(self, batch: Batch, targets: Mapping[str, Target]) -> None:
        self._waiting.put((batch, targets))
        if self._threads < self.slots:
            self._threads += 1
            threading.Thread(target=self._work, name="mlsa-worker", daemon=True).start()

    def _work(self) -> None:
        from dask.local import get_sync

        while (item := self._waiting.get()) is not None:
            batch, targets = item
            task = (partial(run_batch, batch, targets, self._stop.is_set),)
            try:
                # No callbacks: Dask swaps its global ones in and out, which threads cannot share.
                self._reports.put((batch.key, get_sync({batch.key: task}, batch.key, callbacks=())))
            except BaseException as error:
                self._reports.put((batch.key, error))

    def cancel(self) -> None:
        self._stop.set()
        for _ in range(self._threads):
            self._waiting.put(None)
