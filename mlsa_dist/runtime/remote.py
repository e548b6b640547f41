"""Batches on a `distributed` cluster. Workers need this package, but no file of the user's."""

import asyncio
import logging
import pickle
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, cast

from distributed import Client, KilledWorker, get_worker
from distributed.worker import thread_state

from mlsa_dist import __version__
from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.kernels.compiler import usercode
from mlsa_dist.runtime.batch import Batch, Report, reason, run_batch
from mlsa_dist.runtime.pool import Pool
from mlsa_dist.study.stored import versions
from mlsa_dist.targets import Target

log = logging.getLogger("mlsa_dist")

SILENCE_SECONDS = 60.0
_PATIENCE_SECONDS = 60.0
_KEPT_TARGETS = 1024

# Sent as text to `eval`, which any Python can load. So the scheduler needs nothing of ours, and a
# worker with a wrong installation can still say what it has.
_PROBE = """
import importlib, platform
found = {"python": platform.python_version()}
for name in ("mlsa_dist", "numpy", "numba", "llvmlite", "scipy"):
    try:
        found[name.replace("_", "-")] = importlib.import_module(name).__version__
    except Exception:
        pass
"""
_TASK = f"""{_PROBE}
if found.get("mlsa-dist") == version and found["python"].startswith(python):
    found = importlib.import_module("{__name__}").work(payload)
"""
_RUN = "exec(code, names) or names['found']"

_targets: OrderedDict[str, Target] = OrderedDict()
_targets_lock = threading.Lock()


def work(payload: bytes) -> bytes | None:
    """Run a batch on a worker. None asks for the batch again, with its targets."""
    batch, shipped = pickle.loads(payload)
    targets = {}
    with _targets_lock:
        for digest in {digest for digest, _, _ in batch.items}:
            if digest not in _targets:
                if digest not in shipped:
                    return None
                _targets[digest] = pickle.loads(shipped[digest])
            _targets.move_to_end(digest)
            targets[digest] = _targets[digest]
        while len(_targets) > _KEPT_TARGETS:
            _targets.popitem(last=False)
    worker, key = get_worker(), thread_state.key

    def cancelled() -> bool:
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or "clos" in worker.status.name

    report = run_batch(batch, targets, cancelled)
    return pickle.dumps(report, pickle.HIGHEST_PROTOCOL)


def _minor(python: str) -> str:
    return python.rpartition(".")[0] + "."


def _mismatch(worker: str, found: Mapping[str, str]) -> str | None:
    ours = versions()
    if "mlsa-dist" not in found:
        has = "does not have mlsa-dist installed"
    elif found["mlsa-dist"] != ours["mlsa-dist"]:
        has = f"has mlsa-dist version {found['mlsa-dist']}"
    elif _minor(found["python"]) != _minor(ours["python"]):
        has = f"has Python version {found['python']}"
    else:
        return None
    return (
        f"{worker} {has}. Every worker needs mlsa-dist version {__version__} "
        f"on Python {_minor(ours['python'])}x, as here."
    )


def check_workers(client: Client) -> None:
    """Raises `InputError` if a present worker cannot run our tasks. Later ones check themselves."""
    ours, doubts = versions(), set()
    answers = client.run(eval, _RUN, {"code": _PROBE, "names": {}}, on_error="ignore")
    for address, found in answers.items():
        if message := _mismatch(f"The worker at {address}", found):
            raise InputError(message)
        doubts |= {
            f"{n} {v} (here {ours[n]})" for n, v in found.items() if v != ours[n] and n != "python"
        }
    if doubts:
        log.warning(f"Workers have {', '.join(sorted(doubts))}: the last bits of results may vary.")


def _jobs(batch: Batch) -> set[Any]:
    return {(parts, job.name) for _, parts, job in batch.items}


class Remote(Pool):
    overhead = 2e-3

    def __init__(self, client: Client, capacity: int = 0) -> None:
        super().__init__()
        self._client = client
        self.capacity = capacity
        self._address = client.scheduler.address
        self._names = {"version": __version__, "python": _minor(versions()["python"])}
        self._blobs: dict[str, bytes] = {}
        self._carried: dict[str, int] = {}
        self._futures: dict[str, Any] = {}
        self._suspects: set[Any] = set()
        self._deaths: Counter[str] = Counter()
        self._trial = asyncio.Lock()
        self._submitted = 0
        self._cancelled = False
        self._heard = self._idle_since = time.monotonic()
        self.slots = sum(client.nthreads().values())
        self._loop = cast(Any, client.loop)
        self._loop.add_callback(self._watch)

    async def _watch(self) -> None:
        """Follow the number of workers, which also shows that the scheduler is alive."""
        while not self._cancelled:
            with suppress(Exception):
                self.slots = sum((await self._client.scheduler.ncores()).values())
                self._heard = time.monotonic()
            await asyncio.sleep(0.5)

    def _lost(self) -> MlsaError:
        return MlsaError(
            f"The connection to the scheduler at {self._address} was lost. "
            "Run again to go on from what was committed."
        )

    def collect(self, timeout: float) -> list[tuple[str, Report]]:
        if reports := super().collect(timeout):
            self._heard = time.monotonic()
        elif self._client.status != "running" or time.monotonic() - self._heard > SILENCE_SECONDS:
            raise self._lost()
        if self.slots:
            self._idle_since = time.monotonic()
        elif time.monotonic() - self._idle_since > _PATIENCE_SECONDS:
            self._idle_since = float("inf")
            log.warning(
                f"The scheduler at {self._address} has had no worker for a minute. "
                "If none is waiting in a queue, see the workers' logs."
            )
        return reports

    def submit(self, batch: Batch, targets: Mapping[str, Target]) -> None:
        # A worker keeps the targets it has seen, so only a target's first batches carry it, and
        # any that a worker has sent back. As a dependency it would draw tasks to its holders.
        shipped = {}
        for digest in {digest for digest, _, _ in batch.items}:
            self._carried[digest] = self._carried.get(digest, 0) + 1
            if self._carried[digest] <= max(self.slots, 1) + 1:
                if digest not in self._blobs:
                    self._blobs[digest] = usercode.dumps(targets[digest])
                shipped[digest] = self._blobs[digest]
        suspect = bool(self._suspects and self._suspects & _jobs(batch))
        if suspect:
            batch = batch._replace(items=batch.items[:1])
        names = self._names | {"payload": usercode.dumps((batch, shipped))}
        task = partial(eval, _RUN, {"code": _TASK, "names": names})
        self._loop.add_callback(self._try if suspect else self._run, batch, task)

    async def _try(self, batch: Batch, task: Any) -> None:
        """Suspects run one at a time, so that none is blamed for another."""
        async with self._trial:
            await self._run(batch, task)

    async def _run(self, batch: Batch, task: Any) -> None:
        report: Report | BaseException = Report(())
        future = None
        try:
            if not self._cancelled:
                self._submitted += 1
                future = self._client.submit(task, key=batch.key, priority=-self._submitted)
                self._futures[batch.key] = future
                report = self._read(batch, await future)
        except KilledWorker as error:
            report = await self._blame(batch, error.last_worker.address)
        except (Exception, asyncio.CancelledError) as error:
            if future is not None and future.status == "error":
                report = MlsaError(f"A worker could not load its task: {reason(error)}")
            elif not self._cancelled:
                report = self._lost()
        self._futures.pop(batch.key, None)
        self._reports.put((batch.key, report))

    def _read(self, batch: Batch, answer: Any) -> Report | BaseException:
        if isinstance(answer, dict):
            return MlsaError(_mismatch("A worker that joined the cluster", answer))
        if answer is None:
            for digest, _, _ in batch.items:
                self._carried[digest] = 0
            return Report(())
        report: Report = pickle.loads(answer)
        return report

    async def _blame(self, batch: Batch, worker: str) -> Report:
        """Several workers died with this batch, though it may only have waited in their queues.

        Its jobs become suspects. One fails if it then takes a worker down with no other batch.
        """
        self._deaths[worker] += 1
        await asyncio.sleep(0.5)
        if len(batch.items) == self._deaths[worker] == 1 and _jobs(batch) <= self._suspects:
            name = batch.items[0][2].name
            return Report([f"{name}: every worker that ran it died (a crash, or out of memory)"])
        self._suspects = self._suspects | _jobs(batch)
        return Report(())

    def cancel(self) -> None:
        if self._cancelled:
            return
        self._cancelled = True

        async def cancel_all() -> None:
            await self._client.cancel(list(self._futures.values()))

        if self._client.status == "running":
            with suppress(Exception):
                self._client.sync(cancel_all, callback_timeout=0.3)
