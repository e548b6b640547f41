"""`solve` with a store: it resumes after a kill, and adds to its runs to reach a tighter RMSE.

The store is that of a study of `auto` with one replica, and each run is one of its accuracies. The
attribute `solve` says what was asked for when each was begun.
"""

from __future__ import annotations

import logging
import math
import secrets
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from mlsa_dist.errors import InputError, SampleError
from mlsa_dist.methods.auto import Auto
from mlsa_dist.methods.auto.pooling import Pool, further_aim, pool_of
from mlsa_dist.methods.base import Rounds
from mlsa_dist.outcome import Flag, Outcome
from mlsa_dist.runtime.clusters import Cluster, choose
from mlsa_dist.runtime.running import check_targets, compute, missing
from mlsa_dist.store.commits import Record, stored_record
from mlsa_dist.store.files import Location
from mlsa_dist.store.schema import Status
from mlsa_dist.store.writer import Store
from mlsa_dist.study import Study
from mlsa_dist.study.stored import Merged, merge, revision_of
from mlsa_dist.study.study import plan_study
from mlsa_dist.targets import Target

log = logging.getLogger("mlsa_dist")

_ROUNDING = 1 + 1e-9
_MOST_TRIES = 3
"""If so many further runs have not brought the pool to an RMSE, the next aims at it by itself."""

Begin = Callable[[float, float | None], tuple[Rounds[Outcome], Callable[[], str]]]
"""Starts a run for an RMSE and a cost limit. Gives its rounds, and what tells how far it is."""


class Request(NamedTuple):
    """What `solve` was asked for."""

    rmse: float
    max_cost: float | None
    """For all runs together."""
    sampling: str


class Found(NamedTuple):
    outcome: Outcome
    cost: float
    seconds: float
    seed: int


class _Run(NamedTuple):
    aim: float
    limit: float | None
    request: Request
    record: Record | None = None
    """None until it is done."""


def solve_in_store(
    target: Target,
    request: Request,
    seed: int | None,
    location: Location,
    begin: Begin,
    cluster: Cluster,
    workers: int | None,
    progress: bool,
) -> Found:
    """Without a `seed` it takes the store's, or a new one."""
    connect = choose(cluster, workers)
    while True:
        with closing(Store(location)) as store:
            store.lock()
            if store.attrs and "solve" not in store.attrs:
                raise InputError(
                    f"{store.location} holds a study. Give `solve` a store of its own."
                )
            if seed is None:
                seed = store.attrs["study"]["seed"] if store.attrs else secrets.randbits(32)
            runs = _runs(store)
            done = [(run, run.record) for run in runs if run.record]
            cost, seconds = (sum(getattr(r, name) for _, r in done) for name in ("cost", "seconds"))
            revision = revision_of(Auto(), target)
            usable = [(run, record.outcome) for run, record in done if record.revision == revision]
            pool = pool_of(target, [(outcome, run.aim) for run, outcome in usable])
            run = _next_run(request, runs, pool, cost)
            study, merged = _place(target, seed, run, store)  # this refuses another problem
            if outcome := _answer(request, usable, pool, cost):
                return Found(outcome, cost, seconds, seed)
            if pool:
                log.info(f"{store.location} has an RMSE of {pool.error:.2g} already. Adding to it.")
            rounds, detail = begin(run.aim, run.limit)
            (series,) = missing(study, merged, store)
            check_targets(study, [series])
            series.numbered = lambda _, rounds=rounds: rounds
            with connect() as workers_pool:
                store.extend(merged.layout)
                recorder = compute(workers_pool, store, merged, [series], progress, detail=detail)
            if recorder.failures:
                raise SampleError(recorder.last_failure)


def _runs(store: Store) -> list[_Run]:
    runs = []
    for index, aim in enumerate(store.attrs["identity"]["accuracy"] if store.attrs else ()):
        entry, cell = dict(store.attrs["solve"][repr(aim)]), (0, 0, index, 0)
        done = store.found and store.status[cell] == Status.DONE
        record = stored_record(store.found, cell) if store.found and done else None
        runs.append(_Run(aim, entry.pop("limit"), Request(**entry), record))
    return runs


def _next_run(request: Request, runs: list[_Run], pool: Pool | None, spent: float) -> _Run:
    """An unfinished run that asks no more than is asked now, or else a new one."""
    left = math.inf if request.max_cost is None else request.max_cost - spent
    for run in reversed(runs):
        suits = run.request.rmse >= request.rmse and run.request.sampling == request.sampling
        if run.record is None and suits and (run.limit or math.inf) <= left:
            return run
    tries = sum(run.request == request for run in runs)
    aim = further_aim(pool if tries < _MOST_TRIES else None, request.rmse)
    while aim in (run.aim for run in runs):  # the aim keys a run's random streams
        aim *= 1 - 1e-6
    return _Run(aim, left if 0 < left < math.inf else None, request)


def _place(target: Target, seed: int, run: _Run, store: Store) -> tuple[Study, Merged]:
    method: dict[str, Any] = {"name": Auto.name, "sampling": run.request.sampling}
    method |= {"max_cost": run.limit} if run.limit else {}
    study = Study(
        name="solve", target=target, methods=[method], accuracy=run.aim, seed=seed, reference={}
    )
    merged = merge(study, plan_study(study), store)
    entry = {repr(run.aim): run.request._asdict() | {"limit": run.limit}}
    attrs = {**merged.layout.attrs, "solve": store.attrs.get("solve", {}) | entry}
    return study, merged._replace(layout=replace(merged.layout, attrs=attrs))


def _answer(
    request: Request, runs: list[tuple[_Run, Outcome]], pool: Pool | None, spent: float
) -> Outcome | None:
    """The result, if the runs so far meet the request or show that it cannot be met."""
    if pool and not pool.outcome.flags and pool.error <= request.rmse * _ROUNDING:
        return _described(pool)
    if runs and runs[-1][0].aim <= request.rmse and not runs[-1][1].flags:
        return runs[-1][1]
    stopped = [outcome for run, outcome in runs if run.request == request and outcome.flags]
    if stopped and (pool is None or stopped[-1].flags != Flag.BUDGET):
        return stopped[-1]
    if not stopped and spent < (request.max_cost or math.inf):
        return None
    if pool is None and not runs:
        raise InputError("The store's runs have used up `max_cost`, and none of them is usable.")
    best = _described(pool) if pool else runs[-1][1]
    reason = stopped[-1].message.rpartition("Scheme: ")[0] if stopped else ""
    if request.max_cost and (not stopped or len(runs) > 1):
        reason = (
            f"Not converged: the store's runs have used the cost limit of {request.max_cost:.3g}. "
        )
    scheme = best.message.rpartition("Scheme: ")[2]
    return replace(best, flags=best.flags | Flag.BUDGET, message=f"{reason}Scheme: {scheme}")


def _described(pool: Pool) -> Outcome:
    if pool.runs == 1:
        return pool.outcome
    note = f"; pooled with {pool.runs - 1} other run{'s' * (pool.runs > 2)} from the store."
    return replace(pool.outcome, message=pool.outcome.message.removesuffix(".") + note)
