"""Which of our functions stands for which of a library's."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from mlsa_dist.kernels.compiler.vector.context import Unsupported

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
METHODS: dict[str, Callable[..., Any]] = {}
"""The methods of arrays, by name."""
WRITTEN_IN_PYTHON: set[str] = set()
"""The modules that use `written_for`."""

F = TypeVar("F", bound=Callable[..., Any])


def stands_for(*functions: Any) -> Callable[[F], F]:
    """A name in place of a function is that of a method of arrays."""

    def register(ours: F) -> F:
        for function in functions:
            (METHODS if isinstance(function, str) else FUNCTIONS)[function] = ours
        return ours

    return register


def written_for(*functions: Any) -> Callable[[F], F]:
    """As `stands_for`, for plain Python that is compiled like a helper of the user's."""

    def register(plain: F) -> F:
        @wraps(plain)
        def ours(emit: Any, /, *arguments: Any, **keywords: Any) -> Any:
            return emit.call(plain, *arguments, **keywords)

        WRITTEN_IN_PYTHON.add(plain.__module__)
        stands_for(*functions)(ours)
        return plain

    return register


def refuse(reason: str) -> None:
    """For such Python to call in a case that it does not cover. The reason goes on from "it"."""


@stands_for(refuse)
def _refuse(emit: Any, reason: str) -> None:
    raise Unsupported(reason)
