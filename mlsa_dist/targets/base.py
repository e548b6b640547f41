"""What all targets share."""

from __future__ import annotations

import dataclasses
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

from mlsa_dist.errors import InputError, ModelError, suggest
from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg, Model, Sampler
from mlsa_dist.models.base import Event, Function, Program, Varied, check_function
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.models.records import recorded_params


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"`{name}` must be a finite number, not {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Target(ABC):
    """A quantity defined by a model. Its samples are the model's outputs, through a payoff."""

    model: Model

    kind: ClassVar[str]
    role: ClassVar[str] = "payoff"
    """The argument that holds the function of (X, p)."""

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(
                f"A target needs a NestedModel, an SDEModel or a LevelModel, not {self.model!r}."
            )
        if self.function is not None:
            check_function(self.role, self.function, "x, p")

    @classmethod
    def build(cls, model: Model, arguments: Mapping[str, Any]) -> Self:
        """The constructor, with errors for the author of a study file."""
        fields = {field.name: field for field in dataclasses.fields(cls)[1:]}
        for name in arguments.keys() - fields.keys():
            raise InputError(f"The target {cls.kind!r} takes no `{name}`. {suggest(name, fields)}")
        for name, field in fields.items():
            if field.default is dataclasses.MISSING and name not in arguments:
                raise InputError(f"The target {cls.kind!r} needs `{name}`.")
        return cls(model, **arguments)

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The names of the estimate's entries."""

    @property
    def function(self) -> Function | None:
        return getattr(self, self.role, None)

    @property
    def arguments(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return {name: value for name, value in given.items() if value is not None}

    @compiled_property
    def program(self) -> Program:
        program = self.model.program(self.function, self.role)
        self._check_outputs(program.outputs)
        return program

    def _check_outputs(self, count: int) -> None:
        if count > 1:
            raise ModelError(
                f"The target {self.kind!r} needs one number from each sample, but gets {count}. "
                "Give it a `payoff(x, p)` that returns one float."
            )

    def check(self) -> list[str]:
        """Try and compile the user's code as it stands now. Returns notices about its speed."""
        self._forget()
        return list(self.program.notices)

    def _forget(self) -> None:
        for name in self.__dict__.keys() - {field.name for field in dataclasses.fields(self)}:
            del self.__dict__[name]

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code stays in its process."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def sampler(
        self,
        legs: Sequence[Leg],
        stream: Stream,
        varied: Varied | None = None,
        lanes: int = 0,
        points: Points = RANDOM,
    ) -> Sampler:
        return self.program.sampler(legs, stream, varied, lanes, points)

    @property
    def event(self) -> Event | None:
        """What must hold of the payoff, if the mean that is wanted is a probability."""
        return None

    @compiled_property
    def integrand_program(self) -> Program:
        """The program behind `integrand_sampler`."""
        return self.program.for_mean(self.event)

    def integrand_sampler(
        self, legs: Sequence[Leg], stream: Stream, *args: Any, **kwargs: Any
    ) -> Sampler:
        """Draws values whose mean is wanted, and takes the arguments of `sampler`.

        Only the mean of each leg is that of the payoff. The values may be conditional means, which
        vary less, so their quantiles mean nothing.
        """
        return self.integrand_program.sampler(legs, stream, *args, **kwargs)

    def _reach(self) -> Reach:
        own = {name: value for name, value in self.arguments.items() if callable(value)}
        return Reach(self.model.functions | own)

    def describe(self) -> dict[str, Any]:
        """A summary that JSON can hold."""
        arguments = {
            name: getattr(value, "__name__", "function") if callable(value) else value
            for name, value in self.arguments.items()
        }
        return {
            "kind": self.kind,
            "arguments": json.loads(json.dumps(arguments)),
            "model": {"kind": type(self.model).__name__, "unit": self.model.unit}
            | self.model.structure,
            "params": recorded_params(self.model.values),
        }

    def identity(self, in_full: bool = False) -> dict[str, str]:
        """Everything that decides the numbers, as readable name → text.

        A digest stands for each large array, unless they are wanted `in_full`.
        """
        settings = {name: value for name, value in self.arguments.items() if not callable(value)}
        settings |= {"target": self.kind, "model": type(self.model).__name__}
        settings |= self.model.structure
        params = recorded_params(self.model.values, in_full)
        settings |= {f"params.{name}": value for name, value in params.items()}
        return {
            name: json.dumps(value) for name, value in settings.items()
        } | self._reach().identity

    def sources(self) -> dict[str, str]:
        return self._reach().sources()
