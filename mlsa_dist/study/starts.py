"""Random starts, as in `start = { uniform = [1, 3] }`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mlsa_dist.errors import InputError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.study import values

_LAW = "uniform"


class Uniform(NamedTuple):
    """An interval from which each replica draws its start."""

    low: float
    high: float

    def at(self, share: float) -> float:
        return min(self.low + share * (self.high - self.low), self.high)


def is_law(value: Any) -> bool:
    """Whether this is `{ uniform = [low, high] }`, and not a table of a root's components."""
    if not isinstance(value, Mapping) or len(value) != 1:
        return False
    ((key, ends),) = value.items()
    return str(key).strip().lower() == _LAW and len(values.listed(ends)) != 1


def _read_law(value: Mapping[str, Any], key: str) -> Uniform:
    ends = values.listed(*value.values())
    if len(ends) == 2:
        law = Uniform(*(values.number(end, f"{key}.{_LAW}") for end in ends))
        if law.low < law.high:
            return law
    raise InputError(f"{key}.{_LAW} must be [low, high] with low < high, not {values.shown(ends)}.")


class RandomStart(NamedTuple):
    """One law for every component, or a law or a number for some components by name."""

    laws: Uniform | Mapping[str, Any]

    @classmethod
    def read(cls, start: Any) -> "RandomStart | None":
        """None for a start that is not random."""
        if is_law(start):
            return cls(_read_law(start, "start"))
        if isinstance(start, Mapping) and any(map(is_law, start.values())):
            return cls(
                {
                    name: _read_law(each, f"start.{name}") if is_law(each) else each
                    for name, each in start.items()
                }
            )
        return None

    def written(self) -> dict[str, Any]:
        """As a study file gives it."""
        if isinstance(self.laws, Uniform):
            return {_LAW: list(self.laws)}
        return {
            name: {_LAW: list(each)} if isinstance(each, Uniform) else each
            for name, each in self.laws.items()
        }

    def at(self, share: float) -> Any:
        """The start that lies this share of the way up every interval."""
        if isinstance(self.laws, Uniform):
            return self.laws.at(share)
        return {n: x.at(share) if isinstance(x, Uniform) else x for n, x in self.laws.items()}

    def draw(self, stream: Stream, unknowns: tuple[str, ...]) -> Any:
        """A start for a root with these `unknowns`, or one number if there are none.

        Each unknown has a stream of its own, so that it starts at the same place in every method
        that gives it the same interval, whatever is said of the others.
        """

        def drawn(law: Uniform, name: str) -> float:
            return law.at(stream.child(name).generator().random())

        if not isinstance(self.laws, Uniform):
            return {n: drawn(x, n) if isinstance(x, Uniform) else x for n, x in self.laws.items()}
        if len(unknowns) > 1:
            return {name: drawn(self.laws, name) for name in unknowns}
        return drawn(self.laws, unknowns[0] if unknowns else "")
