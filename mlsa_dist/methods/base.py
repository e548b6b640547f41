"""The contract between a method and whatever runs it.

A method turns a target and an accuracy into a `Plan`. The plan's `rounds()` yields jobs, is sent
their results and returns an `Outcome`. It is a pure function of those results (never of their
`seconds`), so a runtime may run the jobs anywhere, in any order, or replay them from a store.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict

from mlsa_dist.outcome import Floats, Level, Outcome

if TYPE_CHECKING:
    from mlsa_dist.kernels.random.streams import Stream
    from mlsa_dist.targets import Target


class Result(NamedTuple):
    """What a job found, as one flat array so that a store can keep it without pickling."""

    values: Floats
    cost: float
    seconds: float = 0.0
    """Filled in by the runtime."""


@dataclass(frozen=True)
class Job(ABC):
    """One task: a level of a replica, or a fixed block of one. Small, frozen and picklable."""

    name: str
    """Unique within a replica, such as `level-2`. It keys the random stream and the Dask task."""
    cost: float
    """Expected work in the model's unit, for ordering, fusing and progress."""

    @abstractmethod
    def run(self, target: Target, stream: Stream) -> Result:
        """Do the work. Raises `SampleError` if the samples allow no result."""

    def level(self, result: Result) -> tuple[int, Level] | None:
        """The level that this job completes by itself, to be stored ahead of its replica."""
        return None


T = TypeVar("T")
Rounds = Generator[Sequence[Job], Sequence[Result], T]
"""Yields a round of jobs, receives their results in the same order, and returns a `T`."""


@dataclass(frozen=True)
class Plan:
    """How each replica of one (case, method, accuracy) is computed."""

    rounds: Callable[[], Rounds[Outcome]]
    """Starts one replica. It may raise `SampleError`, which fails that replica alone."""
    jobs: Sequence[Job] | None = None
    """The jobs of a replica, or None if they depend on what the samples show."""
    cost_exponent: float = float("nan")
    """The theory's k in cost ~ accuracy^-k, logarithms aside."""

    @classmethod
    def fixed(
        cls,
        jobs: Sequence[Job],
        combine: Callable[[Sequence[Result]], Outcome],
        cost_exponent: float = float("nan"),
    ) -> Plan:
        """A plan of one round."""

        def rounds() -> Rounds[Outcome]:
            return combine((yield jobs))

        return cls(rounds, jobs, cost_exponent)


class Settings(BaseModel):
    """Frozen settings. In a study, a list (but for `bounds`) is one value an accuracy."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Method(Settings, ABC):
    """An estimator with its settings. The first line of its docstring shows in `mlsa list`."""

    name: ClassVar[str]
    revision: ClassVar[int] = 1
    """Raised whenever the same settings and seed come to give other numbers. A store records it
    for each replica, so that two estimators are never passed off as one."""

    def revision_for(self, target: Target) -> int:
        """Override this if a change touches only some settings or targets."""
        return self.revision

    @abstractmethod
    def plan(self, target: Target, accuracy: float) -> Plan:
        """Raises `InputError` if the settings do not suit the target or the accuracy."""
