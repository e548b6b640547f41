"""A value that is one of several which no array could hold, such as strings, objects or None."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mlsa_dist.kernels.compiler.vector.context import Context
from mlsa_dist.kernels.compiler.vector.numbers import Number


@dataclass(frozen=True, eq=False)
class Choice:
    """`members[index]`. The members are known, except that one may be a `Number` beside None."""

    members: tuple[Any, ...]
    index: Number

    def without_none(self, emit: Context) -> Any:
        """The number, if this is a number or None, where None would be an error."""
        missing = [member is None for member in self.members]
        if sorted(missing) != [False, True]:
            return self
        emit.fail(
            self.index.value.compare("==", missing.index(True)),
            "raised TypeError: a number is needed where there is None",
        )
        return self.members[missing.index(False)]


def without_none(emit: Context, *values: Any) -> tuple[Any, ...]:
    return tuple(each.without_none(emit) if isinstance(each, Choice) else each for each in values)
