"""What all kinds of model share."""

from __future__ import annotations

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from types import FunctionType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from numpy.typing import ArrayLike

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.kernels.compiler.callables import innermost
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.compiler.usercode import Reach, plain
from mlsa_dist.kernels.random.sobol import direction_file
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.params import Params
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.tables import ScenarioTable

EXACT = 0
"""The resolution of a sample that has no bias."""
MAX_RESOLUTION = 2**24
"""One sample cannot be interrupted, so it may not be longer than this."""
_CHUNK_VALUES = 2**16

Function = Callable[..., Any]
Varied = Mapping[str, ArrayLike]
"""For some parameters, one value for each row that legs refer to."""


class Leg(NamedTuple):
    """One of the coupled outputs of a sample. All legs of a sample share its randomness."""

    resolution: int
    """Inner samples, time steps, `ratio**level` of a `LevelModel`, or `EXACT`."""
    row: int = 0
    """Which of the varied parameters' values it takes."""
    skip: int = 0
    """Inner samples that it passes over, as the groups of an antithetic coupling do."""

    def groups(self, count: int) -> tuple[Leg, ...]:
        """So many legs of this resolution, on inner samples that follow one another."""
        return tuple(self._replace(skip=group * self.resolution) for group in range(count))


class Sampler(ABC):
    """Draws coupled samples from the beginning of one stream."""

    legs: Sequence[Leg]
    outputs: int
    cost: float = 0.0
    """The work done so far, in the model's unit."""
    leading: int = 0
    """How many of a sample's normals `draw` can be given: those of a scenario, or the coordinates
    of a path's Brownian bridge. Coordinate k·noises + j is knot k of Brownian motion j."""

    @abstractmethod
    def draw(self, count: int, leading: Floats | None = None) -> Floats:
        """The next samples, as (leg, output, sample). Raises `SampleError` on one not finite.

        `leading` is (normal, sample), and takes the place of the samples' first normals.
        """

    @abstractmethod
    def vary(self, varied: Varied) -> None:
        """Give the rows of parameters new values, for the samples that follow."""

    def chunks(self, total: int) -> Iterator[Floats]:
        """`total` samples in arrays of bounded size. Only the first may be short."""
        size = 1 << max(_CHUNK_VALUES // (len(self.legs) * self.outputs), 32).bit_length() - 1
        if total % size:
            yield self.draw(total % size)
        for _ in range(total // size):
            yield self.draw(size)


class Event(NamedTuple):
    """That a value is above a threshold, or else that it is at or below it."""

    threshold: float
    above: bool

    def holds(self, values: Floats) -> Floats:
        hit = values > self.threshold if self.above else values <= self.threshold
        return hit.astype(float)


class Program(ABC):
    """A model and a payoff, checked and compiled as their code stood at one moment."""

    outputs: int
    notices: Sequence[str] = ()
    event: Event | None = None
    """If set, the program draws the chance of this event in place of the payoff."""

    def for_mean(self, event: Event | None = None) -> Program:
        """A program whose legs have the same means as this one's, and vary less if that can be.

        Given an event, it is either this program or one that draws the event's chance.
        """
        return self

    def without_payoff(self) -> Program | None:
        """One that draws what this program's payoff is given, if that is not the model's output."""
        return None

    @abstractmethod
    def sampler(
        self,
        legs: Sequence[Leg],
        stream: Stream,
        varied: Varied | None = None,
        lanes: int = 0,
        points: Points = RANDOM,
    ) -> Sampler:
        """Two samplers on one stream see the same randomness if their legs have the same
        resolutions, they draw the same counts and they are given the same `lanes` and `points`."""


class Model(ABC):
    """A way to draw a random output X at any resolution. Subclasses are frozen dataclasses."""

    unit: ClassVar[str]
    params: Mapping[str, Any]

    # Methods ask a model what it can do, through these and the properties below.
    has_levels: ClassVar[bool] = True
    """Whether samples have a bias that falls with a resolution. If not, `Leg(1)` is exact."""
    has_inner_samples: ClassVar[bool] = False
    """Whether a sample is a mean of inner samples, which can be split into antithetic groups."""
    has_time_steps: ClassVar[bool] = False
    """Whether the resolution counts time steps, so that a coarse path may overflow."""
    is_compiled: ClassVar[bool] = True
    """If not, a sample may take a thousand times as long, and the user couples the levels."""

    @property
    @abstractmethod
    def functions(self) -> dict[str, Function]:
        """The user's functions, by role."""

    @property
    @abstractmethod
    def structure(self) -> dict[str, Any]:
        """All else that defines the model, the parameters aside."""

    @abstractmethod
    def work(self, legs: Sequence[Leg]) -> float:
        """The expected work for one sample with these legs."""

    @abstractmethod
    def program(self, payoff: Function | None = None, role: str = "payoff") -> Program:
        """Compile the model, with `payoff(X, p)` applied to every leg."""

    @property
    def values(self) -> Params:
        assert isinstance(self.params, Params)
        return self.params

    @property
    def has_exact(self) -> bool:
        return "exact" in self.functions

    @property
    def table(self) -> ScenarioTable | None:
        """The scenarios, if they are the given rows of a table. Samplers draw them by weight."""
        return None

    @property
    def fixed_ratio(self) -> int | None:
        """If set, the only resolutions are its powers, and only neighbours can be coupled."""
        return None

    @property
    def cost_is_time(self) -> bool:
        """Whether cost is counted in measured CPU seconds, for which `work` is only a stand-in."""
        return False

    @property
    def is_deterministic(self) -> bool:
        """Whether its samples are known to use no random number."""
        return False

    @property
    def strong_order(self) -> float:
        """The β of ‖X_h − X‖² ≤ V·h^β that theory gives for a regular model, or NaN."""
        return 1.0

    @property
    def span(self) -> float:
        """The bias parameter h is this over the resolution."""
        return 1.0

    @property
    def coarsest(self) -> tuple[int, str]:
        """The least resolution that is stable and resolves what is known of time, and why.

        The resolution is a power of 2. The reason is a clause that can follow "because", and is
        empty if the resolution is 1.
        """
        return 1, ""

    @property
    def sobol_obstacle(self) -> str | None:
        """Why Sobol' points cannot be used, as a clause that can follow "because", or None."""
        return None if direction_file() else "this release of SciPy has no direction numbers"

    def check_legs(self, legs: Sequence[Leg]) -> None:
        """Raises `InputError` unless the model can couple these legs."""
        for leg in legs:
            if leg.resolution == EXACT and not self.has_exact:
                raise InputError("Exact sampling needs a model with an `exact` function.")
            if leg.resolution + leg.skip > MAX_RESOLUTION:
                raise InputError(
                    f"One sample would take {min(leg.resolution, 1e300):.3g} {self.unit}s, "
                    f"and the limit is {MAX_RESOLUTION:,}. Ask for a coarser accuracy."
                )

    def with_params(self, overrides: Mapping[str, Any]) -> Self:
        """The same model with other values for some of its parameters."""
        return self._with(self.values.updated(overrides))

    def varying(
        self, names: tuple[str, ...], box: Mapping[str, Sequence[float]] | None = None
    ) -> Self:
        """The same model, ready for these parameters to take any real values, or those of a box."""
        return self._with(self.values.as_floats(names))

    def _with(self, params: Params) -> Self:
        return dataclasses.replace(self, params=params)  # type: ignore[type-var]

    def reads(self, name: str) -> bool:
        """Whether a parameter may enter the dynamics."""
        return name in Reach(self.functions).names

    def same_code(self, other: Model) -> bool:
        return (self.functions, self.structure) == (other.functions, other.structure)


def check_function(role: str, function: Any, arguments: str, compiled: bool = True) -> None:
    """`arguments` are the names in the contract, such as "y, z, p"."""
    if not (isinstance(innermost(function), FunctionType) if compiled else callable(function)):
        raise ModelError(
            f"`{role}` must be a plain function {role}({arguments}), not {function!r}."
        )
    try:
        inspect.signature(plain(function)).bind(*arguments.split(", "))
    except TypeError:
        where = f"\n  at {definition(function)}" if hasattr(innermost(function), "__code__") else ""
        raise ModelError(f"`{role}` must take the arguments ({arguments}).{where}") from None
    except ValueError:  # a built-in callable, whose signature is unknown
        pass


def check_count(name: str, value: Any, least: int, most: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(
            f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)
