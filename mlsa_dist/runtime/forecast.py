"""What a run would do, and how long it would take, from a few timed jobs."""

import time
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Job
from mlsa_dist.runtime.batch import Batch, run_batch
from mlsa_dist.runtime.engine import Series
from mlsa_dist.runtime.running import check_targets, outstanding
from mlsa_dist.runtime.scope import WHOLE, Scope
from mlsa_dist.store.files import Location
from mlsa_dist.store.writer import Store
from mlsa_dist.study import Study
from mlsa_dist.study.study import plan_study

_PROBE_SECONDS = 0.03
_GIVE_UP_SECONDS = 1.5
_MOST_LEVELS = 16

Timings = list[tuple[float, float]]
"""The cost and seconds of some jobs, by rising cost."""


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


def forecast(study: Study, location: Location, scope: Scope = WHOLE) -> list[Row]:
    """Checks all that a run checks, and writes nothing."""
    merged, series = outstanding(study, plan_study(study), Store(location), scope)
    check_targets(study, series)
    groups: dict[tuple[str, float], list[Series]] = {}
    for placed, each in zip(merged.plans, series, strict=True):
        groups.setdefault((each.label, placed.planned.accuracy), []).append(each)
    timed = {
        label: _time_levels([g[0] for (name, _), g in groups.items() if name == label])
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
                own, usual = timed[label], timed[label][""]
                each_job = [(_predict(job, own.get(job.name, usual)), n) for job, n in jobs]
                seconds = sum(one * count for one, count in each_job)
                longest = max((one for one, _ in each_job), default=0.0)
            tasks = sum(count for _, count in jobs)
            rows.append(Row(label, accuracy, replicas, tasks, cost, seconds, longest))
    return rows


def _predict(job: Job, timed: Timings) -> float:
    """A fixed time for each task, and a time for each unit of cost, from the two ends."""
    (least, shortest), (most, longest) = timed[0], timed[-1]
    if job.cost <= most:
        costs, seconds = np.transpose(timed)
        return float(np.interp(job.cost, costs, seconds))
    if longest < 2 * shortest:  # too alike to tell the two apart
        return longest * job.cost / max(most, 1e-300)
    return longest + (job.cost - most) * (longest - shortest) / (most - least)


def _time_levels(series: list[Series]) -> dict[str, Timings]:
    """Timings of a method under "", and by job name, since a unit of cost varies with the level."""
    if not (usual := _time_jobs(series)):
        return {}
    jobs = [(job, each) for each in series for job in each.jobs or ()]
    short = (pair for pair in jobs if usual[0][0] < pair[0].cost <= usual[-1][0])
    dearest = {pair[0].name: pair for pair in sorted(short, key=lambda pair: pair[0].cost)}
    timed = {"": usual}
    if len(dearest) <= _MOST_LEVELS:  # more are blocks, which are alike
        for name, (job, each) in dearest.items():
            seconds = _time_job(job, each) or 0.0
            whole = all(other.cost <= job.cost for other, _ in jobs if other.name == name)
            if seconds and (whole or seconds >= 2 * usual[0][1]):
                timed[name] = [usual[0], (job.cost, seconds)]
    return timed


def _time_jobs(series: list[Series]) -> Timings:
    """The cost and seconds of ever dearer jobs of a method, until set-up no longer shows."""
    jobs = {job.cost: (job, each) for each in series for job in each.jobs or ()}
    costs = sorted(jobs)
    timed: Timings = []
    index = 0
    while index < len(costs) and not (timed and timed[-1][1] > _PROBE_SECONDS):
        seconds = _time_job(*jobs[cost := costs[index]])
        if seconds is not None and seconds < _PROBE_SECONDS:
            seconds = _time_job(*jobs[cost])  # the first call may also have loaded code
        if seconds is None:
            break
        timed.append((cost, seconds))
        index = max(index + 1, bisect_right(costs, 8 * cost) - 1)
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
