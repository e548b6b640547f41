"""The built-in problems. A module here adds its own by listing them in `PROBLEMS`."""

import pkgutil
from functools import cache
from importlib import import_module

from mlsa_dist.catalog.problem import Problem
from mlsa_dist.errors import InputError, suggest

__all__ = ["Problem", "get", "problems"]


@cache
def _discover() -> tuple[Problem, ...]:
    modules = (
        import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    return tuple(problem for module in modules for problem in getattr(module, "PROBLEMS", ()))


def problems() -> dict[str, Problem]:
    """Every catalog problem, by name."""
    return {problem.name: problem for problem in _discover()}


def get(name: str) -> Problem:
    """The catalog problem of this name."""
    known = problems()
    if name not in known:
        raise InputError(f"The catalog has no problem {name!r}. {suggest(name, known)}")
    return known[name]
