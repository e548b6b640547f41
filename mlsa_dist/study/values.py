"""Values as people write them, made into what they mean or refused by name."""

import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError, suggest

_DECIMAL = r"[+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*([/^]|\*\*)\s*({_DECIMAL}))?", re.ASCII)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where an input error arose."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None


def shown(value: Any) -> str:
    """A value, short enough for a message."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def unquoted(value: Any, key: str) -> Any:
    """`value` with every number in quotes, such as "0.5", "1/32" or "2^-5", made a number."""
    if isinstance(value, Mapping):
        return {name: unquoted(each, f"{key}.{name}") for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [unquoted(each, key) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int) and abs(value) > 1e308:
        raise InputError(f"{key} is too large a number.")
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[+-]?[\d.]*(,\d+)+(\.\d*)?([eE][+-]?\d+)?|[+-]?\d+([ ']\d{3})+", text):
        raise InputError(
            f"{key} = {shown(value)} has a decimal comma or a thousands separator. "
            "Write a decimal point and no separator, as in 0.975 or 2500."
        )
    if re.fullmatch(rf"{_DECIMAL}\s*%", text):
        fraction = float(text[:-1]) / 100
        raise InputError(f"{key} = {shown(value)} is a percentage. Write {fraction:.12g}.")
    if not (match := _NUMBER.fullmatch(text)) or len(text) > 100:
        return value.strip()
    left, operator, right = match.groups()
    if not operator:
        return int(left) if re.fullmatch(r"[+-]?[\d_]+", left) else float(left)
    try:
        if operator == "/":
            return float(left) / float(right)
        return math.pow(float(left), float(right))
    except (ArithmeticError, ValueError):
        raise InputError(f"{key} = {shown(value)} is not a finite number.") from None


def number(value: Any, key: str) -> float:
    """A finite float."""
    parsed = unquoted(value, key)
    if isinstance(parsed, bool) or not isinstance(parsed, int | float | Fraction):
        raise InputError(f"{key} must be a number, not {shown(value)}.")
    if not -1e308 <= parsed <= 1e308:
        raise InputError(f"{key} must be a finite number, not {shown(value)}.")
    return float(parsed)


def whole(value: Any, key: str, least: int) -> int:
    """An integer of at least `least`, which may be written as 1e3."""
    parsed = unquoted(value, key)
    if isinstance(parsed, bool) or not isinstance(parsed, int):
        parsed = number(value, key)
    if parsed != int(parsed) or int(parsed) < least:
        raise InputError(f"{key} must be a whole number of at least {least}, not {shown(value)}.")
    return int(parsed)


def text(value: Any, key: str) -> str:
    """One line of text, without stray spaces."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be text in quotes, not {shown(value)}.")
    if re.search(r"[\x00-\x1f\x7f]", value.strip()):
        raise InputError(
            f"{key} = {shown(value)} holds a control character. "
            "In a path, write / in place of a backslash."
        )
    return value.strip()


def word(value: Any, key: str) -> str:
    """The name of a method, target or problem, whatever its letter case and spacing."""
    return re.sub(
        r"[\s_\N{EN DASH}-]+", "-", unicodedata.normalize("NFKC", text(value, key)).lower()
    )


def table(value: Any, key: str, known: Iterable[str] | None = None) -> dict[str, Any]:
    """A table. With `known`, its keys are matched to those in any letter case, or refused."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table, not {shown(value)}.")
    exact = list(known or ())
    spelling = {name.lower(): name for name in exact}
    result = {}
    for given, each in value.items():
        name = str(given).strip()
        if known is not None and name not in exact:
            if name.lower() not in spelling:
                hint = suggest(name.lower(), spelling.values())
                raise InputError(f"{key} has no key {shown(given)}. {hint}")
            name = spelling[name.lower()]
        if name in result:
            raise InputError(f"{key} gives {name} twice.")
        result[name] = each
    return result


def listed(value: Any) -> list[Any]:
    """The items of a list, tuple, range or array, or else the value alone."""
    if isinstance(value, np.ndarray) and value.ndim:
        return list(value.tolist())
    return list(value) if isinstance(value, list | tuple | range) else [value]


def plain(value: Any) -> Any:
    """A value as strict JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", type(value).__name__)


def canonical(value: Any) -> str:
    """One text for one value: 90 and 90.0 are the same, and the order of keys does not count."""

    def floats(each: Any) -> Any:
        if isinstance(each, dict):
            return {name: floats(inner) for name, inner in each.items()}
        if isinstance(each, list):
            return [floats(inner) for inner in each]
        return each + 0.0 if type(each) in (int, float) and abs(each) <= 2**53 else each

    return json.dumps(floats(plain(value)), sort_keys=True, ensure_ascii=False)


def distinct(items: list[Any], key: str) -> list[Any]:
    """The values that a key takes in turn. There must be some, and no two alike."""
    if not items:
        raise InputError(f"{key} has no values.")
    seen = set()
    for item in items:
        if (written := canonical(item)) in seen:
            raise InputError(f"{key} has the value {shown(plain(item))} twice.")
        seen.add(written)
    return items
