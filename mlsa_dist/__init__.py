"""Multilevel stochastic approximation and multilevel Monte Carlo.

The names below and the modules `analysis`, `catalog`, `extend` and `path` are the public API. They
load on first use, so that the command line starts without numba or xarray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mlsa_dist.errors import InputError, MlsaError, ModelError

if TYPE_CHECKING:
    from mlsa_dist.models import (
        LevelModel,
        NestedModel,
        PlainModel,
        ScenarioTable,
        SDEModel,
        marginal,
    )
    from mlsa_dist.runtime import run
    from mlsa_dist.runtime.diagnosing import diagnose
    from mlsa_dist.runtime.solving import Solution, solve
    from mlsa_dist.store import open_results
    from mlsa_dist.study import Study
    from mlsa_dist.surface import Surface
    from mlsa_dist.targets import ExpectedShortfall, Function, Mean, Probability, Root, ValueAtRisk

__version__ = "0.2.0"

__all__ = [
    "ExpectedShortfall",
    "Function",
    "InputError",
    "LevelModel",
    "Mean",
    "MlsaError",
    "ModelError",
    "NestedModel",
    "PlainModel",
    "Probability",
    "Root",
    "SDEModel",
    "ScenarioTable",
    "Solution",
    "Study",
    "Surface",
    "ValueAtRisk",
    "diagnose",
    "marginal",
    "open_results",
    "run",
    "solve",
]

_HOMES = {
    "models": ("LevelModel", "NestedModel", "PlainModel", "SDEModel", "ScenarioTable", "marginal"),
    "targets": ("ExpectedShortfall", "Function", "Mean", "Probability", "Root", "ValueAtRisk"),
    "study": ("Study",),
    "store": ("open_results",),
    "surface": ("Surface",),
    "runtime": ("run",),
    "runtime.diagnosing": ("diagnose",),
    "runtime.solving": ("Solution", "solve"),
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "catalog", "extend", "path"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "analysis", "catalog", "extend", "path"]
