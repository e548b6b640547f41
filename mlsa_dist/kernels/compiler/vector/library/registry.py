"""Which of our functions stands for which of a library's."""

from collections.abc import Callable
from typing import Any, TypeVar

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
METHODS: dict[str, Callable[..., Any]] = {}
"""The methods of arrays, by name."""

F = TypeVar("F", bound=Callable[..., Any])


def stands_for(*functions: Any) -> Callable[[F], F]:
    """A name in place of a function is that of a method of arrays."""

    def register(ours: F) -> F:
        for function in functions:
            (METHODS if isinstance(function, str) else FUNCTIONS)[function] = ours
        return ours

    return register
