"""What a run would do, and how long it would take, from a few timed jobs and short rehearsals."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Job, Rounds
from mlsa_dist.runtime.engine import Series
from mlsa_dist.runtime.rehearsal import Rehearsal, Watch, Work, trial
from mlsa_dist.runtime.running import check_targets, outstanding
from mlsa_dist.runtime.scope import WHOLE, Scope
from mlsa_dist.store.files import Location
from mlsa_dist.store.writer import Store
from mlsa_dist.study import Study
from mlsa_dist.study.study import Planned, plan_study

_PROBE_SECONDS = 0.03
_GIVE_UP_SECONDS = 1.5
_MOST_LEVELS = 16
_MOST_CASES = 3
"""A method is rehearsed on so many cases of a sweep, and the others are taken to be like them."""
REHEARSAL_SECONDS = (0.6, 2.0)
"""The least and the most CPU time for one run of a rehearsal. A rehearsal has a few runs."""
_SHARED_SECONDS = 8.0
"""Between those bounds, the rehearsals share this time."""

Timings = list[tuple[float, float]]
"""The cost and seconds of some jobs, by rising cost."""


class Row(NamedTuple):
    """The missing work of one method at one accuracy, over all cases. None stands for unknown."""

    label: str
    accuracy: float
    replicas: int
    tasks: int
    cost: float
    seconds: float | None
    """On one core."""
    longest: float | None
    """The seconds of its longest task."""
    rehearsed: bool = False
    """Whether the tasks and the cost are estimates too, since the method steers itself."""
    whole: bool = True
    """False if the figures are only lower bounds."""


def forecast(study: Study, location: Location, scope: Scope = WHOLE) -> list[Row]:
    """Checks all that a run checks, and writes nothing."""
    merged, series = outstanding(study, plan_study(study), Store(location), scope)
    check_targets(study, series)
    planned = [placed.planned for placed in merged.plans]
    steering = [pair for pair in zip(planned, series, strict=True) if _steers(pair[1])]
    rehearsed = _rehearse(steering)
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
        parts = [
            (len(each.replicas), rehearsed.get(each) or _fixed(each.jobs or (), timed[label]))
            for each in group
            if len(each.replicas)
        ]
        tasks, cost, seconds = (sum(n * work[field] for n, work in parts) for field in range(3))
        longest = max((work.longest for _, work in parts), default=0.0)
        steers, whole = any(map(_steers, group)), all(work.whole for _, work in parts)
        count = sum(n for n, _ in parts)
        row = Row(label, accuracy, count, round(tasks), cost, seconds, longest, steers, whole)
        rows.append(row._replace(seconds=None, longest=None) if math.isnan(seconds) else row)
    return rows


def _steers(series: Series) -> bool:
    return series.jobs is None and len(series.replicas) > 0


def _fixed(jobs: Sequence[Job], timed: dict[str, Timings]) -> Work:
    """The work of a replica whose jobs are known. Its time is NaN if none could be timed."""
    seconds = [_predict(job, timed.get(job.name, timed[""])) if timed else math.nan for job in jobs]
    return Work(len(jobs), sum(job.cost for job in jobs), sum(seconds), max(seconds, default=0.0))


def _rehearse(steering: list[tuple[Planned, Series]]) -> dict[Series, Work]:
    """The work of one replica of each series."""
    methods: dict[str, dict[str, list[tuple[Planned, Series]]]] = {}
    for planned, series in steering:
        by_key = methods.setdefault(series.label, {})
        by_key.setdefault(planned.case.key, []).append((planned, series))
    count = sum(min(len(cases), _MOST_CASES) for cases in methods.values())
    seconds = float(np.clip(_SHARED_SECONDS / max(count, 1), *REHEARSAL_SECONDS))
    found: dict[Series, Work] = {}
    for by_key in methods.values():
        cases = list(by_key.values())
        accuracies = sorted({planned.accuracy for case in cases for planned, _ in case})
        picked = np.linspace(0, len(cases) - 1, min(len(cases), _MOST_CASES)).round().astype(int)
        works = {at: _rehearse_case(cases[at], accuracies, seconds) for at in picked.tolist()}
        for at, case in enumerate(cases):
            nearest = works[min(works, key=lambda other: abs(other - at))]
            found |= {series: nearest[planned.accuracy] for planned, series in case}
    return found


def _rehearse_case(
    case: list[tuple[Planned, Series]], accuracies: list[float], seconds: float
) -> dict[float, Work]:
    finest, series = min(case, key=lambda pair: pair[0].accuracy)
    own = {planned.accuracy: each for planned, each in case}

    def begin(accuracy: float) -> Rounds[Any]:
        if accuracy in own:
            return own[accuracy].begin(0)
        nearest = min(accuracies, key=lambda other: abs(math.log(other / accuracy)))
        return finest.method.at[nearest].plan(series.target, accuracy).rounds()

    rehearsal = Rehearsal(begin, series.target, series.parts(0), finest.plan.cost_exponent, seconds)
    with _named(series):
        works = rehearsal.forecast(accuracies)
    limits = {each: getattr(finest.method.at[each], "max_cost", None) for each in works}
    return {each: work.within(limits[each] or math.inf) for each, work in works.items()}


@contextmanager
def _named(series: Series) -> Iterator[None]:
    try:
        yield
    except SampleError as error:
        raise SampleError(f"A trial task of {series.label!r} failed. {error}") from None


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
    with _named(series):
        result = trial(job, series.target, series.parts(0), Watch(_GIVE_UP_SECONDS).is_late)
    return None if result is None else result.seconds
