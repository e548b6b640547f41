"""A study's method tables, made into one validated method for each accuracy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.methods import all_methods
from mlsa_dist.methods.base import Method
from mlsa_dist.study import values


@dataclass(frozen=True)
class Labelled:
    """One method table."""

    label: str
    name: str
    at: Mapping[float, Method]
    """The method with its settings at each accuracy."""

    def settings(self, accuracy: float) -> dict[str, Any]:
        """Without defaults, so that a store stays valid when a later release adds a setting."""
        return dict(values.plain(self.at[accuracy].model_dump(exclude_defaults=True)))


def read_methods(given: Any, accuracies: Sequence[float]) -> tuple[Labelled, ...]:
    """Each is a table with a `name`, or a name alone."""
    methods: dict[str, Labelled] = {}
    for position, entry in enumerate(values.listed(given), 1):
        with values.within(f"method {position}"):
            table = values.table({"name": entry} if isinstance(entry, str) else entry, "it")
            table = {
                k.lower() if k.lower() in ("name", "label") else k: v for k, v in table.items()
            }
            known = all_methods()
            if "name" not in table:
                raise InputError(f"name is missing. {suggest('', known)}")
            name = values.word(table.pop("name"), "name")
            if name not in known:
                raise InputError(f"there is no method {name!r}. {suggest(name, known)}")
            label = values.text(table.pop("label", name), "label")
        if label in methods:
            raise InputError(f"two methods have the label {label!r}. Give each a label of its own.")
        with values.within(f"method {label!r}"):
            at = {
                accuracy: _validate(known[name], _pick(table, "", index, len(accuracies)))
                for index, accuracy in enumerate(accuracies)
            }
        methods[label] = Labelled(label, name, at)
    if not methods:
        raise InputError("a study needs at least one method.")
    return tuple(methods.values())


def _pick(value: Any, key: str, index: int, count: int) -> Any:
    """The settings at one accuracy. `bounds` is a list by nature, and one value for all."""
    if isinstance(value, Mapping):
        return {
            name: _pick(each, f"{key}.{name}".lstrip("."), index, count)
            for name, each in values.table(value, key).items()
        }
    if isinstance(value, list | tuple | np.ndarray) and "bounds" not in key.lower().split("."):
        items = values.listed(value)
        if len(items) != count:
            raise InputError(
                f"{key} has {len(items)} values for {count} accuracies. "
                "A list gives one value for each accuracy."
            )
        value = items[index]
    return values.unquoted(value, key)


def _tables(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for inner in get_args(annotation) for table in _tables(inner)]


def _tidy(cls: type[BaseModel], settings: Any, key: str) -> dict[str, Any]:
    """Settings with their keys and choices spelt as `cls` spells them."""
    fields = {field.alias or name: field for name, field in cls.model_fields.items()}
    result = values.table(settings, key, [*fields, *(("name", "label") if key == "it" else ())])
    for name, value in result.items():
        annotation = fields[name].annotation
        if isinstance(value, Mapping) and len(nested := _tables(annotation)) == 1:
            result[name] = _tidy(nested[0], value, name)
        elif isinstance(value, str) and repr(value.lower()) in repr(annotation):
            result[name] = value.lower()
        elif isinstance(value, bool) and "bool" not in repr(annotation):
            raise InputError(f"{name} cannot be {values.shown(value)}.")
    return result


def _validate(cls: type[Method], settings: Any) -> Method:
    try:
        return cls.model_validate(_tidy(cls, settings, "it"))
    except ValidationError as error:
        problem = error.errors()[0]
    except OverflowError:
        raise InputError("a setting is too large.") from None
    # The location also names the members of unions, which mean nothing to a user.
    path, inner = [], settings
    for part in map(str, problem["loc"]):
        keys = {key.lower(): key for key in inner} if isinstance(inner, Mapping) else {}
        if part.lower() in keys:
            path.append(part)
            inner = inner[keys[part.lower()]]
    if problem["type"] == "missing":
        raise InputError(f"{'.'.join([*path, str(problem['loc'][-1])])} is missing.")
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "model_type":
        reason = "it should be a table, as in { key = value }"
    where = f"{'.'.join(path)} = {values.shown(inner)}: " if path else ""
    raise InputError(f"{where}{reason.rstrip('.')}.")
