"""What a worker does: a batch of jobs, one after the other."""

import platform
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from llvmlite import binding
from numba import config

from mlsa_dist.errors import MlsaError
from mlsa_dist.kernels.clock import Cancelled, interruptible, work_seconds
from mlsa_dist.kernels.compiler.usercode import is_installed
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result
from mlsa_dist.targets import Target

Parts = tuple[str | int | float, ...]
"""What a replica is. With a job's name, it keys the job's random stream."""
Item = tuple[str, Parts, Job]
"""A job, behind the digest of its target and what its replica is."""


class Batch(NamedTuple):
    """One Dask task."""

    key: str
    items: Sequence[Item]
    seconds: float
    """After this long no further job is begun."""


class Report(NamedTuple):
    """What became of a batch."""

    results: Sequence[Result | str]
    """Of its first jobs, each a result or the reason for a failure. The rest were not run."""
    elapsed: Sequence[float] = ()
    """The wall time of each."""
    cpu: str = ""
    """The kind of CPU that ran them."""


class UnderWay(NamedTuple):
    """The job that a batch has reached."""

    position: int
    seconds: float
    """How long it has been running."""


_begun: dict[str, tuple[int, float]] = {}


def under_way() -> dict[str, UnderWay]:
    """What this process is running just now, by the key of the batch."""
    now = time.perf_counter()
    return {key: UnderWay(position, now - at) for key, (position, at) in _begun.copy().items()}


@cache
def cpu_kind() -> str:
    """What decides the machine code of kernels, and so the last bits of their results."""
    name = config.CPU_NAME or binding.get_host_cpu_name()
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on some systems
            features = ""
    widest = [each for each in ("avx512f", "avx2", "avx", "sve") if f"+{each}," in f"{features},"]
    return " ".join([platform.machine(), name, *widest[:1]])


def run_batch(batch: Batch, targets: Mapping[str, Target], stop: Callable[[], bool]) -> Report:
    results: list[Result | str] = []
    elapsed = []
    now = time.perf_counter()
    deadline = now + batch.seconds
    with interruptible(stop):
        for digest, parts, job in batch.items:
            if stop() or (results and now > deadline):
                break
            _begun[batch.key] = len(results), now
            try:
                stream = Stream.named(*parts, job.name)
                start = work_seconds()
                if not isinstance(result := job.run(targets[digest], stream), tuple):
                    kind = type(result).__name__
                    raise MlsaError(f"`run` must return Result(values, cost), not a {kind}.")
                values, cost, _ = result
                seconds = work_seconds() - start
                results.append(Result(np.asarray(values, float).ravel(), float(cost), seconds))
            except Cancelled:
                break
            except (Exception, SystemExit) as error:  # whatever a user's model raises
                results.append(f"{job.name}: {reason(error)}")
            finally:
                _begun.pop(batch.key, None)
            before, now = now, time.perf_counter()
            elapsed.append(now - before)
    return Report(results, elapsed, cpu_kind())


def reason(error: BaseException) -> str:
    """An exception in one line, with where it was raised unless it is one of our own."""
    if isinstance(error, MlsaError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parent.parent)
    users = [f for f in frames if not f.filename.startswith(ours) and not is_installed(f.filename)]
    frame = (users or frames)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
