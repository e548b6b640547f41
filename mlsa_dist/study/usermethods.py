"""The user's own code in a method: what the store records of it, so that an edit is noticed."""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from pydantic import BaseModel

from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.methods import all_methods
from mlsa_dist.methods.base import Job, Method

_BOOKKEEPING = ("_abc_impl", "model_config", "name")
"""Members that Python and pydantic add to a class, and its name, on which no number depends."""


def _is_ours(cls: type) -> bool:
    return cls is object or cls.__module__.partition(".")[0] in ("mlsa_dist", "pydantic", "abc")


def is_users(cls: type[Method]) -> bool:
    """Whether a study knows this method by its code, and not by a name and a revision."""
    return all_methods().get(name_of(cls)) is not cls


def name_of(cls: type[Method]) -> str:
    """The `name` that the class itself declares, or else the name of the class."""
    return str(vars(cls).get("name", cls.__name__))


class MethodReach(Reach):
    """All that a user's method reaches, less what its classes inherit from this package."""

    def _describe_object(self, value: Any, path: str, used: set[str]) -> str:
        if isinstance(value, cached_property):
            return self._describe(value.func, path, used)
        cls = value if isinstance(value, type) else type(value)
        if not issubclass(cls, Job | BaseModel):
            return super()._describe_object(value, path, used)
        # A base class counts even where it is overridden, since `super()` still reaches it.
        for depth, base in enumerate(each for each in cls.__mro__ if not _is_ours(each)):
            self._note(path + " > base" * depth, _members(base), used)
        if cls is not value:
            self._note(f"{path} > values", vars(value), used)
        return cls.__name__ if _is_ours(cls) else "class"


def _members(cls: type) -> dict[str, Any]:
    members = {
        name: member
        for name, member in vars(cls).items()
        if name not in _BOOKKEEPING and (name[:2] != "__" or name in ("__call__", "__post_init__"))
    }
    own = [name for name in inspect.get_annotations(cls) if name != "name"]
    if issubclass(cls, Job):  # a job's fields are given by position
        members["the order of its fields"] = own
    if issubclass(cls, BaseModel):  # pydantic moves the defaults out of the class
        fields = {name: field for name, field in cls.model_fields.items() if name in own}
        members |= {name: each.default_factory or each.default for name, each in fields.items()}
        private = cls.__private_attributes__
        members |= {name: each.default_factory or each.default for name, each in private.items()}
    return members


def code_text(code: Any) -> str:
    """Changes whenever a function or a class, or anything that it reaches, is edited."""
    return f"code {MethodReach({'code': code}).digest}"


def functions_in(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings that are functions, by their keys with dots."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            found |= functions_in(value, f"{prefix}{key}.")
        elif callable(value):
            found[f"{prefix}{key}"] = value
    return found


def recorded(value: Any) -> Any:
    """Settings with `code_text` in place of each function."""
    if isinstance(value, Mapping):
        return {key: recorded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [recorded(each) for each in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return value.tolist() if hasattr(value, "tolist") else code_text(value)
