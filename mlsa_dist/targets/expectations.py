"""Means and probabilities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from mlsa_dist.errors import InputError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.base import Event, Function, Leg, Sampler
from mlsa_dist.outcome import Floats
from mlsa_dist.targets.base import Target, check_number


@dataclass(frozen=True, eq=False)
class Expectation(Target):
    """The mean of `integrand` over the samples, with a component for each output."""

    def integrand(self, samples: Floats) -> Floats:
        return samples

    @property
    def components(self) -> tuple[str, ...]:
        count = self.program.outputs
        return (self.kind,) if count == 1 else tuple(f"{self.kind}[{i}]" for i in range(count))

    def _check_outputs(self, count: int) -> None:
        """Any number will do."""


@dataclass(frozen=True, eq=False)
class Mean(Expectation):
    """E[X], or E[payoff(X, p)]. A payoff may return a tuple."""

    payoff: Function | None = None

    kind: ClassVar[str] = "mean"


@dataclass(frozen=True, eq=False)
class Probability(Expectation):
    """P(X > above) or P(X <= below), or the same of `payoff(X, p)`."""

    above: float | None = None
    below: float | None = None
    payoff: Function | None = None

    kind: ClassVar[str] = "probability"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.above is None) == (self.below is None):
            raise InputError("The target 'probability' needs one of `above` and `below`.")
        side = "below" if self.above is None else "above"
        object.__setattr__(self, side, check_number(side, getattr(self, side)))

    @property
    def threshold(self) -> float:
        return float(self.arguments["below" if self.above is None else "above"])

    @property
    def event(self) -> Event:
        return Event(self.threshold, self.above is not None)

    def integrand(self, samples: Floats) -> Floats:
        return self.event.holds(samples)

    def integrand_sampler(
        self, legs: Sequence[Leg], stream: Stream, *args: Any, **kwargs: Any
    ) -> Sampler:
        sampler = super().integrand_sampler(legs, stream, *args, **kwargs)
        if self.integrand_program.event is not None:
            return sampler
        return cast(Sampler, _Indicators(sampler, self))


class _Indicators:
    """A sampler whose draws are replaced by whether they are in a probability's event."""

    def __init__(self, sampler: Sampler, target: Probability) -> None:
        self._sampler, self._target = sampler, target

    def draw(self, *args: Any, **kwargs: Any) -> Floats:
        return self._target.integrand(self._sampler.draw(*args, **kwargs))

    def chunks(self, *args: Any, **kwargs: Any) -> Iterator[Floats]:
        return map(self._target.integrand, self._sampler.chunks(*args, **kwargs))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)
