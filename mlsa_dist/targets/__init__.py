"""Targets: the number or function that is wanted of a model."""

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.targets.base import Target
from mlsa_dist.targets.expectations import Expectation, Mean, Probability
from mlsa_dist.targets.function import Function
from mlsa_dist.targets.risk import ExpectedShortfall, TailRisk, ValueAtRisk
from mlsa_dist.targets.root import Root

__all__ = [
    "Expectation",
    "ExpectedShortfall",
    "Function",
    "Mean",
    "Probability",
    "Root",
    "TailRisk",
    "Target",
    "ValueAtRisk",
    "target_class",
]

_CLASSES: tuple[type[Target], ...] = (
    Mean,
    Probability,
    ValueAtRisk,
    ExpectedShortfall,
    Root,
    Function,
)
_KINDS = {cls.kind: cls for cls in _CLASSES} | {"quantile": ValueAtRisk}


def target_class(name: str) -> type[Target]:
    """The class that a study file's `target` names."""
    if (kind := name.strip().lower()) not in _KINDS:
        raise InputError(f"There is no target {name!r}. {suggest(kind, _KINDS)}")
    return _KINDS[kind]
