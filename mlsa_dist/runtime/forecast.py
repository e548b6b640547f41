"""What a run would do, and how long it would take, from a few timed jobs."""

import time
from typing import NamedTuple

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Job
from mlsa_dist.runtime.batch import Batch, run_batch
from mlsa_dist.runtime.engine import Series
from mlsa_dist.runtime.running import check_targets, missing
from mlsa_dist.store.files import Location
from mlsa_dist.store.writer import Store
from mlsa_dist.study import Study
from mlsa_dist.study.stored import merge
from mlsa_dist.study.study import plan_study

_PROBE_SECONDS = 0.15
_GIVE_UP_SECONDS = 1.5


class Row(NamedTuple):
    """The missing work of one method at one accuracy, over all cases. None stands for unknown."""

    label: str
    accuracy: float
    replicas: int
    tasks: int | None
    cost: float | None
    seconds: float | None
    """On one core."""
    longest: float | None
    """The seconds of its longest task."""


def forecast(study: Study, location: Location) -> list[Row]:
    """Checks all that a run checks, and writes nothing."""
    store = Store(location)
    merged = merge(study, plan_study(study), store)
    series = missing(study, merged, store)
    check_targets(study, series)
    groups: dict[tuple[str, float], list[Series]] = {}
    for placed, each in zip(merged.plans, series, strict=True):
        groups.setdefault((each.label, placed.planned.accuracy), []).append(each)
    timed = {
        label: _time_jobs([g[0] for (name, _), g in groups.items() if name == label])
        for label in study.labels
        if any(len(each.replicas) for each in series if each.label == label)
    }
    rows = []
    for (label, accuracy), group in groups.items():
        replicas = sum(len(each.replicas) for each in group)
        if not replicas:
            rows.append(Row(label, accuracy, 0, 0, 0.0, 0.0, 0.0))
        elif any(each.jobs is None for each in group):
            rows.append(Row(label, accuracy, replicas, None, None, None, None))
        else:
            jobs = [
                (job, len(s.replicas)) for s in group for job in s.jobs or () if len(s.replicas)
            ]
            cost = sum(job.cost * count for job, count in jobs)
            seconds = longest = None
            if timed[label]:
                each_job = [(_predict(job, timed[label]), count) for job, count in jobs]
                seconds = sum(one * count for one, count in each_job)
                longest = max((one for one, _ in each_job), default=0.0)
            tasks = sum(count for _, count in jobs)
            rows.append(Row(label, accuracy, replicas, tasks, cost, seconds, longest))
    return rows


def _predict(job: Job, timed: dict[str, tuple[float, float]]) -> float:
    """From the dearest timed job of the same name, or else the dearest of all."""
    cost, seconds = timed.get(job.name) or max(timed.values())
    return job.cost * seconds / max(cost, 1e-300)


def _time_jobs(series: list[Series]) -> dict[str, tuple[float, float]]:
    """The cost and seconds of a method's short jobs, by name, from the cheapest up."""
    jobs = sorted(((job, s) for s in series for job in s.jobs or ()), key=lambda pair: pair[0].cost)
    timed: dict[str, tuple[float, float]] = {}
    spent = 0.0
    for job, each in jobs:
        if timed and (spent > 3 * _PROBE_SECONDS or _predict(job, timed) > _PROBE_SECONDS):
            break
        if timed and job.cost <= max(timed.values())[0] and len(timed) > 16:
            continue  # a further block like the last
        seconds = _time_job(job, each)
        if not timed and seconds is not None and seconds < _PROBE_SECONDS:
            seconds = _time_job(job, each)  # the first call also loads code
        if seconds is None:
            break
        timed[job.name] = (job.cost, seconds)
        spent += seconds
    return timed


def _time_job(job: Job, series: Series) -> float | None:
    deadline: list[float] = []
    calls = [0]

    def stop() -> bool:
        # Timed from the end of the first slice, which includes compilation.
        calls[0] += 1
        if calls[0] == 3:
            deadline.append(time.monotonic() + _GIVE_UP_SECONDS)
        return bool(deadline) and time.monotonic() > deadline[0]

    batch = Batch("", [("", series.parts(0), job)], 0.0)
    results = run_batch(batch, {"": series.target}, stop).results
    if results and isinstance(results[0], str):
        raise SampleError(f"A trial task of {series.label!r} failed. {results[0]}")
    return results[0].seconds if results else None  # type: ignore[union-attr]
