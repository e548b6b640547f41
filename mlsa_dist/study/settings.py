"""A study's method tables, made into one validated method for each accuracy."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ValidationError

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.methods import all_methods
from mlsa_dist.methods.base import Method
from mlsa_dist.store.description import OWN_CODE
from mlsa_dist.study import grids, usermethods, values
from mlsa_dist.study.starts import RandomStart, is_law
from mlsa_dist.study.userfiles import UserFiles

_ENTRY_KEYS = ("name", "label", "grid")
_IN_A_FILE = re.compile(r".+\.py\s*:\s*\w+", re.IGNORECASE)


@dataclass(frozen=True)
class Labelled:
    """One method table, or one variant of its grid."""

    label: str
    name: str
    at: Mapping[float, Method]
    """The method with its settings at each accuracy. A random start is at its middle."""
    family: str
    """The label that the variants of one grid share. Without a grid it is the label itself."""
    grid: Mapping[str, Any] = field(default_factory=dict)
    """This variant's value for each key of the grid, as JSON holds it."""
    starts: Mapping[float, RandomStart] = field(default_factory=dict)
    """The law of the start, at the accuracies where each replica draws its own."""

    def settings(self, accuracy: float) -> dict[str, Any]:
        """All that decides the numbers, with a digest in place of the user's own code.

        Defaults are left out, so that a store stays valid when a later release adds a setting.
        """
        method = self.at[accuracy]
        settings = usermethods.recorded(method.model_dump(exclude_defaults=True))
        if accuracy in self.starts:
            settings["start"] = self.starts[accuracy].written()
        if usermethods.is_users(type(method)):
            settings[OWN_CODE] = usermethods.code_text(type(method))
        return dict(values.plain(settings))

    def sources(self) -> dict[str, str]:
        """The text of the user's own functions in this method, by name."""
        code: dict[str, Any] = {}
        for method in self.at.values():
            if usermethods.is_users(type(method)):
                code[self.name] = type(method)
            code |= usermethods.functions_in(method.model_dump(), f"{self.label}: ")
        return usermethods.MethodReach(code).sources()

    def starting_at(self, accuracy: float, start: Any) -> Method:
        method = self.at[accuracy]
        return _validate(type(method), {**_given(method), "start": start})


def read_methods(given: Any, accuracies: Sequence[float], files: UserFiles) -> tuple[Labelled, ...]:
    """Each is a table with a `name`, or what `name` may be: a name, a class or an instance."""
    methods: dict[str, Labelled] = {}
    for position, entry in enumerate(values.listed(given), 1):
        for method in _read_entry(entry, position, accuracies, files):
            if method.label in methods:
                raise InputError(
                    f"two methods have the label {method.label!r}. Give each a label of its own."
                )
            methods[method.label] = method
    if not methods:
        raise InputError("a study needs at least one method.")
    return tuple(methods.values())


def _read_entry(
    entry: Any, position: int, accuracies: Sequence[float], files: UserFiles
) -> Iterator[Labelled]:
    with values.within(f"method {position}"):
        alone = isinstance(entry, str | Method | type)
        table = values.table({"name": entry} if alone else entry, "it")
        table = {
            key.lower() if key.lower() in _ENTRY_KEYS else key: value
            for key, value in table.items()
        }
        if "name" not in table:
            raise InputError(f"name is missing. {suggest('', all_methods())}")
        cls, name, preset = _find_method(table.pop("name"), files)
        family = values.text(table.pop("label", name), "label")
    choices: list[grids.Choice] = [{}]
    # The function methods have a setting of their own that is called `grid`, but is no table.
    if isinstance(table.get("grid"), Mapping) or ("grid" in table.keys() - cls.model_fields.keys()):
        with values.within(f"method {family!r}"):
            grid = values.table(table.pop("grid"), "grid")
            with values.within("grid"):
                choices = grids.read_grid(grid)
    for choice in choices:
        label = grids.variant_label(family, choice) if choice else family
        at, starts = {}, {}
        with values.within(f"method {label!r}"):
            written = grids.with_choice(_spelt(cls, table), _spelt(cls, choice))
            for index, accuracy in enumerate(accuracies):
                settings = _pick(written, cls, "", index, len(accuracies), files)
                at[accuracy], law = _build(cls, _overlay(preset, settings))
                if law is not None:
                    starts[accuracy] = law
        yield Labelled(label, name, at, family, values.plain(choice), starts)


def _spelt(cls: type[Method], table: Mapping[str, Any]) -> dict[str, Any]:
    """The table with its keys in the letter case of the method's own, up to their first dot."""
    result, known = {}, [*_fields(cls), *_ENTRY_KEYS]
    for key, value in table.items():
        head, dot, rest = key.partition(".")
        (head,) = values.table({head: None}, "it", known)
        if head + dot + rest in result:
            raise InputError(f"it gives {head}{dot}{rest} twice.")
        result[head + dot + rest] = value
    return result


def _find_method(given: Any, files: UserFiles) -> tuple[type[Method], str, dict[str, Any]]:
    """The class, its name, and the settings that an instance of it brings."""
    found = given
    if isinstance(given, str) and ".py" in given.lower():
        found = files.get(values.text(given, "name"))
    elif not isinstance(given, Method | type):
        name, known = values.word(given, "name"), all_methods()
        if name not in known:
            raise InputError(f"there is no method {name!r}. {suggest(name, known)}")
        return known[name], name, {}
    cls = found if isinstance(found, type) else type(found)
    if not issubclass(cls, Method):
        shown = given if isinstance(given, str) else cls.__name__
        raise InputError(f"{shown} is not a subclass of mlsa_dist.extend.Method.")
    if inspect.isabstract(cls):
        lacking = " and ".join(f"`{name}`" for name in sorted(cls.__abstractmethods__))
        raise InputError(f"{cls.__name__} must define {lacking}.")
    return cls, usermethods.name_of(cls), {} if found is cls else _given(found)


def _given(settings: BaseModel) -> dict[str, Any]:
    """The settings that were given to make this instance."""
    fields = type(settings).model_fields
    return {fields[n].alias or n: getattr(settings, n) for n in settings.model_fields_set}


def _overlay(preset: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """An instance's settings, changed by those of its table."""
    result = dict(preset)
    for key, value in settings.items():
        if isinstance(value, Mapping) and isinstance(inner := preset.get(key), BaseModel):
            value = _overlay(_given(inner), value)
        result[key] = value
    return result


def _build(cls: type[Method], settings: dict[str, Any]) -> tuple[Method, RandomStart | None]:
    if (law := RandomStart.read(settings.get("start"))) is None:
        return _validate(cls, settings), None
    for end in (0.0, 1.0):
        _validate(cls, settings | {"start": law.at(end)})
    return _validate(cls, settings | {"start": law.at(0.5)}), law


def _pick(value: Any, annotation: Any, key: str, index: int, count: int, files: UserFiles) -> Any:
    """The settings at one accuracy, with the objects that `file.py:name` names.

    A list gives one value for each accuracy. For a setting that is a list by nature, such as
    `bounds`, it takes a list of lists to do so.
    """
    if isinstance(value, list | tuple | np.ndarray):
        items = values.listed(value)
        nested = items and all(isinstance(each, list | tuple | np.ndarray) for each in items)
        if (nested and _list_depth(annotation) < 2) or not _list_depth(annotation):
            if len(items) != count:
                raise InputError(
                    f"{key} has {len(items)} values for {count} accuracies. "
                    "A list gives one value for each accuracy."
                )
            value = items[index]
    if isinstance(value, Mapping) and not (key.partition(".")[0] == "start" and is_law(value)):
        fields = {n: f.annotation for t in _tables(annotation) for n, f in _fields(t).items()}
        fields = {name.lower(): each for name, each in fields.items()} | fields
        return {
            name: _pick(
                each,
                fields.get(name, fields.get(name.lower())),
                f"{key}.{name}".lstrip("."),
                index,
                count,
                files,
            )
            for name, each in values.table(value, key).items()
        }
    if isinstance(value, str) and annotation in (str, str | None):
        return value
    if isinstance(value, str) and _IN_A_FILE.fullmatch(value.strip()):
        with values.within(key):
            return files.get(value)
    return values.unquoted(value, key)


def _list_depth(annotation: Any) -> int:
    """1 for a setting that can only be a list, 2 for a list of lists, and 0 for any other."""
    origin, inner = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        return min(_list_depth(each) for each in inner if each is not NoneType)
    if origin in (list, tuple, Sequence):
        return 1 + (_list_depth(inner[0]) if inner else 0)
    return 0


def _fields(cls: type[BaseModel]) -> dict[str, Any]:
    return {each.alias or name: each for name, each in cls.model_fields.items()}


def _tables(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for inner in get_args(annotation) for table in _tables(inner)]


def _tidy(cls: type[BaseModel], settings: Any, key: str) -> dict[str, Any]:
    """Settings with their keys and choices spelt as `cls` spells them."""
    fields = _fields(cls)
    result = values.table(settings, key, [*fields, *(_ENTRY_KEYS if key == "it" else ())])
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
