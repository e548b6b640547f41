"""The estimators. A module here adds its methods by listing them in `METHODS`."""

import pkgutil
from functools import cache
from importlib import import_module

from mlsa_dist.methods.base import Method


@cache
def all_methods() -> dict[str, type[Method]]:
    """Every method, by its name in a study file."""
    modules = (
        import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    return {method.name: method for module in modules for method in getattr(module, "METHODS", ())}
