"""What a worker does: a batch of jobs, one after the other."""

import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import MlsaError
from mlsa_dist.kernels.clock import Cancelled, interruptible, work_seconds
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result
from mlsa_dist.targets import Target

Parts = tuple[str | int | float, ...]
"""What a replica is. With a job's name, it keys the job's random stream."""


class Batch(NamedTuple):
    """One Dask task."""

    key: str
    items: Sequence[tuple[str, Parts, Job]]
    """Each job, behind the digest of its target and what its replica is."""
    seconds: float
    """After this long no further job is begun."""


class Report(NamedTuple):
    """What became of a batch."""

    results: Sequence[Result | str]
    """Of its first jobs, each a result or the reason for a failure. The rest were not run."""
    elapsed: Sequence[float] = ()
    """The wall time of each."""


def run_batch(batch: Batch, targets: Mapping[str, Target], stop: Callable[[], bool]) -> Report:
    results: list[Result | str] = []
    elapsed = []
    now = time.perf_counter()
    deadline = now + batch.seconds
    with interruptible(stop):
        for digest, parts, job in batch.items:
            if stop() or (results and now > deadline):
                break
            try:
                stream = Stream.named(*parts, job.name)
                start = work_seconds()
                values, cost, _ = job.run(targets[digest], stream)
                seconds = work_seconds() - start
                results.append(Result(np.asarray(values, float).ravel(), float(cost), seconds))
            except Cancelled:
                break
            except (Exception, SystemExit) as error:  # whatever a user's model raises
                results.append(f"{job.name}: {reason(error)}")
            before, now = now, time.perf_counter()
            elapsed.append(now - before)
    return Report(results, elapsed)


def reason(error: BaseException) -> str:
    """An exception in one line, with where it was raised unless it is one of our own."""
    if isinstance(error, MlsaError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parent.parent)
    users = [f for f in frames if not f.filename.startswith(ours) and "-packages" not in f.filename]
    frame = (users or frames)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
