"""Batches on a `distributed` cluster. Workers need this package, but no file of the user's."""

import asyncio
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast

from distributed import Client, KilledWorker

from mlsa_dist.errors import MlsaError
from mlsa_dist.runtime import installs, worker
from mlsa_dist.runtime.batch import Batch, Report, UnderWay, reason, under_way
from mlsa_dist.runtime.crashes import Suspects
from mlsa_dist.runtime.parcels import Packed, Packer
from mlsa_dist.runtime.pool import Pool
from mlsa_dist.runtime.sites.base import Site
from mlsa_dist.targets import Target

log = logging.getLogger("mlsa_dist")

SILENCE_SECONDS = 60.0
SURVEY_SECONDS = 5.0
"""How often workers are asked what they are running, once a batch has been out for this long."""
_PATIENCE_SECONDS = 60.0
_PIECE_BYTES = 16 * 2**20
_DELIVERIES = 4
"""Pieces on their way at once. With their size, this bounds the scheduler's memory."""


class Remote(Pool):
    overhead = 2e-3

    def __init__(self, client: Client, site: Site) -> None:
        super().__init__()
        self._client = client
        self._site = site
        self.capacity = site.capacity
        self._address = client.scheduler.address
        self._topic = f"mlsa-{uuid.uuid4().hex}"
        self._packer = Packer()
        self._targets: dict[str, tuple[Packed, dict[str, memoryview]]] = {}
        self._parcels: dict[str, dict[str, memoryview]] = {}
        """What each batch that is out may ask for."""
        self._deliveries: set[tuple[str, str]] = set()
        self._delivering = asyncio.Semaphore(_DELIVERIES)
        self._futures: dict[str, tuple[Any, float]] = {}
        self._under_way: dict[str, UnderWay] = {}
        self._suspects = Suspects()
        self._deaths: Counter[str] = Counter()
        self._trial = asyncio.Lock()
        self._versions_noted: set[str] = set()
        self._submitted = 0
        self._cancelled = self._warned = False
        self._heard = self._idle_since = time.monotonic()
        self.slots = sum(client.nthreads().values())
        self._loop = cast(Any, client.loop)
        client.subscribe_topic(self._topic, self._hear)
        self._loop.add_callback(self._watch)
        self._loop.add_callback(self._survey)

    async def _watch(self) -> None:
        """Follow the number of workers, which also shows that the scheduler is alive."""
        while not self._cancelled:
            with suppress(Exception):
                self.slots = sum((await self._client.scheduler.ncores()).values())
                self._heard = time.monotonic()
            await asyncio.sleep(0.5)

    async def _survey(self) -> None:
        while not self._cancelled:
            await asyncio.sleep(SURVEY_SECONDS)
            now = time.monotonic()
            if any(now - sent > SURVEY_SECONDS for _, sent in self._futures.values()):
                with suppress(Exception):
                    answers = await self._client.run(under_way, on_error="ignore")
                    found = (pair for each in answers.values() for pair in each.items())
                    self._under_way = {key: UnderWay(*job) for key, job in found}

    def under_way(self) -> Mapping[str, UnderWay]:
        return self._under_way

    def waiting_for(self) -> str:
        return self._site.waiting_for()

    def _lost(self) -> MlsaError:
        return MlsaError(
            f"The connection to the scheduler at {self._address} was lost. "
            "Run again to go on from what was committed."
        )

    def collect(self, timeout: float) -> list[tuple[str, Report]]:
        reports = super().collect(timeout)
        now = time.monotonic()
        if reports or self.slots:
            self._idle_since, self._warned = now, False
        if reports:
            self._heard = now
            return reports
        if self._client.status != "running" or now - self._heard > SILENCE_SECONDS:
            raise self._lost()
        self._site.check(now - self._idle_since)
        if now - self._idle_since > _PATIENCE_SECONDS and not self._warned:
            self._warned = True
            log.warning(
                f"The scheduler at {self._address} has had no worker for a minute. "
                "If none is waiting in a queue, see the workers' logs."
            )
        return reports

    def submit(self, batch: Batch, targets: Mapping[str, Target]) -> None:
        if suspect := self._suspects.among(batch):
            batch = batch._replace(items=batch.items[:1])
        packed, parcels = self._packer.pack(batch, lasting=False)
        carried = {}
        for digest in {digest for digest, _, _ in batch.items}:
            if digest not in self._targets:
                self._targets[digest] = self._packer.pack(targets[digest], lasting=True)
            carried[digest], more = self._targets[digest]
            parcels |= more
        self._parcels[batch.key] = parcels
        task = installs.checked_task(pickle.dumps(worker.Order(self._topic, packed, carried)))
        self._loop.add_callback(self._try if suspect else self._run, batch, task)

    def _hear(self, event: tuple[float, Mapping[str, Any]]) -> None:
        """A worker asks for parcels."""
        address, offered = event[1]["worker"], self._parcels.get(event[1]["task"], {})
        for key in event[1]["parcels"]:
            if key in offered and (address, key) not in self._deliveries:
                self._deliveries.add((address, key))
                self._loop.add_callback(self._deliver, address, key, offered[key])

    async def _deliver(self, address: str, key: str, data: memoryview) -> None:
        with suppress(Exception):  # a worker that is still alive asks again
            async with self._delivering:
                for offset in range(0, data.nbytes, _PIECE_BYTES):
                    piece = bytes(data[offset : offset + _PIECE_BYTES])
                    call = self._client.run(worker.receive, key, offset, piece, workers=[address])
                    if not (await call)[address] or self._cancelled:
                        break
        self._deliveries.discard((address, key))

    async def _try(self, batch: Batch, task: Any) -> None:
        """Suspects run one at a time, so that none is blamed for another."""
        async with self._trial:
            await self._run(batch, task)

    async def _run(self, batch: Batch, task: Any) -> None:
        report: Report | BaseException = Report(())
        future = None
        try:
            if failures := self._suspects.hopeless(batch):
                report = Report(failures)
            elif not self._cancelled:
                self._submitted += 1
                future = self._client.submit(task, key=batch.key, priority=-self._submitted)
                self._futures[batch.key] = future, time.monotonic()
                report = self._read(batch, *await future)
        except KilledWorker as error:
            report = await self._blame(batch, error)
        except (Exception, asyncio.CancelledError) as error:
            if future is not None and future.status == "error":
                report = MlsaError(f"A worker could not load its task: {reason(error)}")
            elif not self._cancelled:
                report = self._lost()
        self._futures.pop(batch.key, None)
        self._parcels.pop(batch.key, None)
        self._reports.put((batch.key, report))

    def _read(
        self, batch: Batch, versions: Mapping[str, str], answer: bytes | None
    ) -> Report | BaseException:
        if answer is None:
            return MlsaError(installs.mismatch("A worker that joined the cluster", versions))
        installs.note_versions(versions, self._versions_noted)
        report: Report = pickle.loads(answer)
        self._suspects.clear(batch, len(report.results))
        return report

    async def _blame(self, batch: Batch, error: KilledWorker) -> Report:
        address = error.last_worker.address
        self._deaths[address] += 1
        await asyncio.sleep(0.5)  # for the other batches that the same worker held
        alone = self._deaths[address] == 1
        return Report(self._suspects.blame(batch, error.allowed_failures + 1, alone))

    def cancel(self) -> None:
        if self._cancelled:
            return
        self._cancelled = True

        async def cancel_all() -> None:
            self._client.unsubscribe_topic(self._topic)
            await self._client.cancel([future for future, _ in self._futures.values()])

        if self._client.status == "running":
            with suppress(Exception):
                self._client.sync(cancel_all, callback_timeout=0.3)
