"""Timing for the speed benchmarks: CPU time on one core, as ratios within one run."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods import all_methods

Timed = Callable[[], float]
"""Does some tens of milliseconds of work, and returns how many samples or steps that was."""


@dataclass(frozen=True)
class Case:
    """A row of `make bench`. A module `speed_FAMILY.py` gives its rows from `cases()`."""

    name: str
    ours: Timed
    numba: Timed
    """A plain numba loop on NumPy's Generator that does the same job."""
    normals: float
    """Normals that ours draws for each sample or step counted."""
    numpy: Timed | None = None
    cpp: tuple[str, ...] | None = None
    """Arguments for the program in `baseline.cpp`."""


def nanoseconds(
    contenders: dict[str, Timed], repeats: int = 15, clock=time.thread_time
) -> dict[str, float]:
    """The best time a sample of each. They take turns, so that a busy spell hits them all."""
    best = dict.fromkeys(contenders, float("inf"))
    for function in contenders.values():
        function()  # compiles
    for _ in range(repeats):
        for name, function in contenders.items():
            began = clock()
            count = function()
            best[name] = min(best[name], 1e9 * (clock() - began) / count)
    return best


def timed_job(target, job, count=None) -> Timed:
    """One task as a runtime would run it. It counts the task's cost unless given a `count`."""

    def run():
        cost = job.run(target, Stream.named("benchmark")).cost
        return count or cost

    return run


def planned_jobs(target, name, accuracy, **settings):
    """The tasks of one replica of a method with a fixed plan."""
    return all_methods()[name](**settings).plan(target, accuracy).jobs
