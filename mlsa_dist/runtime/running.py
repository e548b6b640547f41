"""Running a study into a store, and running one computation without any."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.methods.base import Rounds
from mlsa_dist.runtime.batch import Parts
from mlsa_dist.runtime.clusters import Cluster, choose
from mlsa_dist.runtime.engine import Engine, Listener, Replica, Series
from mlsa_dist.runtime.pool import Pool
from mlsa_dist.runtime.progress import Progress, duration
from mlsa_dist.runtime.recorder import Recorder
from mlsa_dist.runtime.scope import WHOLE, Scope, Shard
from mlsa_dist.runtime.signals import deferred_interrupts
from mlsa_dist.store import open_results
from mlsa_dist.store.files import Location
from mlsa_dist.store.schema import Status
from mlsa_dist.store.writer import Store
from mlsa_dist.study import Study
from mlsa_dist.study.stored import Merged, digest, merge
from mlsa_dist.study.study import Planned, plan_study
from mlsa_dist.study.values import within
from mlsa_dist.targets import Target

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("mlsa_dist")
T = TypeVar("T")
_SALVAGE_SECONDS = 0.4


def run(
    study: Study | str | os.PathLike[str],
    store: Location | None = None,
    cluster: Cluster = None,
    *,
    workers: int | None = None,
    fuse: bool = True,
    progress: bool = True,
    shard: str | None = None,
    redo: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Compute what a store lacks of a study, and return all that the store then holds.

    `study` is a `Study` or the path of a study file. `store` is a path or an fsspec URL, by default
    `results/NAME.zarr`. `cluster` is `"threads"` (the default), `"processes"`, a scheduler's
    address, the path of a recipe or a scheduler file, or a `distributed.Client`. Neither it,
    `workers` nor `fuse` changes a number.

    With `shard="2/10"` it computes a fixed tenth of the replicas, by default into a store of that
    shard's own. The stored results of the labels in `redo` are forgotten, and computed again.

    A replica that fails has `status` 2 and its reason in `message`, and the next run retries it.
    """
    study = study if isinstance(study, Study) else Study.from_file(study)
    scope = Scope.read(study, shard, redo)
    store = scope.default_store(study) if store is None else store
    if failures := execute(study, store, cluster, workers, fuse, progress, scope):
        log.warning(f"{failures:,} replica(s) failed: see `message` where `status` is 2.")
    return open_results(store)


def outstanding(
    study: Study, planned: Sequence[Planned], store: Store, scope: Scope = WHOLE
) -> tuple[Merged, list[Series]]:
    """Where a study goes in a store, and each plan's replicas to compute. It writes nothing."""
    if "solve" in store.attrs:
        raise InputError(f"{store.location} was written by `solve`. Choose another store.")
    store.forget(scope.redo, scope.redo_accuracy)
    merged = merge(study, planned, store)
    return merged, missing(study, merged, store, scope.shard)


def missing(study: Study, merged: Merged, store: Store, shard: Shard | None = None) -> list[Series]:
    """The replicas of each plan that are not done."""
    series = []
    cases = {id(case): (n, merged.target_digest(case)) for n, case in enumerate(study._cases)}
    for planned, index, plan_digest in merged.plans:
        case, method, accuracy, plan = planned
        position, target_digest = cases[id(case)]
        wanted = (shard or Shard()).owns(position, study.replicas)
        if all(i < size for i, size in zip(index, store.status.shape, strict=False)):
            stored = store.status[index][: study.replicas]
            wanted[: len(stored)] &= stored != Status.DONE
        where = f"-case={index[0]}" if case.swept else ""
        series.append(
            Series(
                label=method.label,
                title=f"{method.label}{where}-accuracy={accuracy:g}",
                digest=plan_digest,
                target_digest=target_digest,
                target=case.target,
                rounds=plan.rounds,
                jobs=plan.jobs,
                parts=partial(_parts, study.seed, case.key, method.label, accuracy),
                replicas=range(study.replicas) if wanted.all() else np.flatnonzero(wanted),  # type: ignore[arg-type]
                share=min(min(study.accuracy) / accuracy, 1.0) ** 2 + 1e-6,
                index=index,
                numbered=partial(planned.begin, study.seed),
            )
        )
    return series


def _parts(*parts: Any) -> Parts:
    return parts


def check_targets(study: Study, series: list[Series]) -> None:
    """Probe and compile the models that have work to do, so that a fault stops the run early."""
    needed = {id(each.target) for each in series if len(each.replicas)}
    notices: dict[str, None] = {}
    for case in study._cases:
        if id(case.target) in needed:
            with within(f"case {case.title}" if case.swept else ""):
                notices |= dict.fromkeys(case.target.check())
    for notice in notices:
        log.warning(notice)


def execute(
    study: Study,
    location: Location,
    cluster: Cluster,
    workers: int | None,
    fuse: bool,
    show: bool,
    scope: Scope = WHOLE,
) -> int:
    """Run a study into a store. Returns the number of replicas that failed."""
    start = time.monotonic()
    connect = choose(cluster, workers)
    planned = plan_study(study)
    with closing(Store(location)) as store:
        store.lock()
        stored = np.count_nonzero(store.status == Status.DONE)
        merged, series = outstanding(study, planned, store, scope)
        series = [each for each in series if len(each.replicas)]
        total = sum(len(each.replicas) for each in series)
        shard, of_shard = scope.shard or Shard(), " of this shard" if scope.shard else ""
        if not total:
            store.extend(merged.layout)
            log.info(f"Nothing to compute: {store.location} has every replica{of_shard}.")
            return 0
        check_targets(study, series)
        with connect() as pool:
            store.extend(merged.layout)
            if forgotten := stored - np.count_nonzero(store.status == Status.DONE):
                log.info(f"Forgot {forgotten:,} replicas of {', '.join(scope.redo)}.")
            owned = sum(shard.owns(n, study.replicas).sum() for n in range(len(study._cases)))
            if kept := owned * len(study.labels) * len(study.accuracy) - total:
                log.info(f"{store.location} has {kept:,} replicas already; {total:,} to compute.")
            recorder = compute(pool, store, merged, series, show, fuse)
    took = duration(time.monotonic() - start)
    log.info(f"Computed {recorder.done:,} replicas in {took}. Results are in {store.location}.")
    return recorder.failures


def compute(
    pool: Pool,
    store: Store,
    merged: Merged,
    series: list[Series],
    show: bool,
    fuse: bool = True,
    detail: Callable[[], str] | None = None,
) -> Recorder:
    """Run replicas into a store that has room for them. `detail` is shown for their count."""
    total, title = sum(len(each.replicas) for each in series), store.attrs["study"]["name"]
    with deferred_interrupts() as check, Progress(title, show) as progress:
        recorder = Recorder(store, merged.revisions, total, progress, check, detail)
        engine = Engine(pool, series, recorder, fuse)
        try:
            engine.run()
        except KeyboardInterrupt:
            store.hurry()
            with suppress(MlsaError):
                engine.salvage(_SALVAGE_SECONDS)
            raise
        finally:
            recorder.close(engine)
    return recorder


class _Single(Listener, Generic[T]):
    result: tuple[T, float, float]

    def __init__(self, progress: Progress, detail: Callable[[], str] | None) -> None:
        self._progress = progress
        self._detail = detail

    def finished(self, replica: Replica, value: Any) -> None:
        self.result = (value, replica.cost, replica.seconds)

    def tick(self, engine: Engine) -> None:
        for replica in engine.open:
            replica.fresh = []
        if self._progress.due():
            detail = f"{self._detail()}, " if self._detail else ""
            self._progress.show(engine, f"{detail}cost {engine.cost:.3g}")


def drive(
    rounds: Rounds[T],
    target: Target,
    parts: Parts,
    cluster: Cluster = None,
    workers: int | None = None,
    progress: str | None = None,
    detail: Callable[[], str] | None = None,
) -> tuple[T, float, float]:
    """Run one generator of rounds: what it returns, its counted cost and its CPU seconds.

    Each job draws from `Stream.named(*parts, job.name)`, and a failed job raises `SampleError`.
    `progress` is the title under which progress is shown, if any, and `detail` says more.
    """
    identity = "" if cluster in (None, "threads") else digest(target.identity())
    label = progress or "mlsa"
    series = Series(label, label, identity, identity, target, lambda: rounds, None, lambda _: parts)
    with choose(cluster, workers)() as pool, Progress(label, progress is not None) as shown:
        listener = _Single[T](shown, detail)
        Engine(pool, [series], listener).run()
    return listener.result
