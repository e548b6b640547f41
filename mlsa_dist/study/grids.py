"""A method's `grid`: one variant of the method for every combination of some settings."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from mlsa_dist.errors import InputError
from mlsa_dist.study import limits, values

Choice = dict[str, Any]
"""One value for each key of a grid. A key with dots, such as `step.gain`, reaches into a table."""


def read_grid(given: Mapping[str, Any]) -> list[Choice]:
    """Every combination of a grid's values. The last key varies fastest."""
    axes: dict[str, list[Any]] = {}
    for key, listed in _flattened(given, ""):
        if key in ("name", "label"):
            raise InputError(f"{key} cannot vary in a grid. Add another method instead.")
        for other in axes:
            if f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}."):
                raise InputError(f"{other} and {key} both set {max(key, other, key=len)}.")
        if isinstance(listed, range):
            _limit(len(listed))
        axes[key] = values.distinct(values.unquoted(values.listed(listed), key), key)
    if not axes:
        raise InputError('it is empty. Give settings their values, as in { "step.gain" = [1, 4] }.')
    _limit(math.prod(map(len, axes.values())))
    return [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]


def _limit(count: int) -> None:
    limits.enforce(count, limits.VARIANTS, "variants", "Give the grid fewer values.")


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """TOML reads `step.gain` without quotes as a table within a table. Both mean the same."""
    for key, value in values.table(table, prefix.rstrip(".") or "it").items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def with_choice(settings: Mapping[str, Any], choice: Choice) -> dict[str, Any]:
    """The settings of one variant. The grid's values take the place of the method's own."""
    result = dict(settings)
    for key, value in choice.items():
        head, _, rest = key.partition(".")
        if rest:
            inner = result.get(head, {})
            if not isinstance(inner, Mapping):
                raise InputError(f"the grid sets {key}, so {head} must be a table or be left out.")
            value = with_choice(inner, {rest: value})
        result[head] = value
    return result


def variant_label(family: str, choice: Choice) -> str:
    """Such as `mlsa[step.gain=1,coarsest=8]`."""
    return f"{family}[{_written(values.plain(choice))[1:-1]}]"


def _written(value: Any) -> str:
    """A label keys random streams, so 1 and 1.0 are written alike, and no digit is dropped."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}={_written(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_written, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
