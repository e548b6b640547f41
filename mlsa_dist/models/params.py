"""A model's parameters: checked values, the `p` of Python code, and the record of compiled code."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.records import Attributes, make_record

__all__ = ["Attributes", "Params"]


def _as_array(value: Any) -> np.ndarray[Any, Any] | None:
    """Read-only floats, integers or booleans. An array that is that already is not copied."""
    try:
        given = np.asarray(value)
        element = kinds.element_of_dtype(given.dtype) or float
        if given.dtype == np.uint64 and given.size and given.max() >= 2**63:
            element = float
        if given.dtype.kind == "c" or (given.dtype.kind in "SU" and not given.ndim):
            return None
        array = np.array(
            given, kinds.DTYPES[element], copy=None if _is_frozen(given) else True, order="C"
        )
    except (TypeError, ValueError, OverflowError):
        return None
    array.flags.writeable = False
    return array if array.size and not (element is float and np.isnan(array.max())) else None


def _is_frozen(array: Any) -> bool:
    """Whether nothing can change it, as when it came to a worker in a message."""
    while isinstance(array, np.ndarray) and not array.flags.writeable and array.flags.aligned:
        array = array.base
    return array is None or isinstance(array, bytes) or getattr(array, "readonly", False)


def _checked(name: Any, value: Any) -> Any:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"The parameter name {name!r} must be a Python name, such as `vol`.")
    if (array := _as_array(value)) is None:
        raise InputError(f"params.{name} must be a number or an array of numbers, not {value!r}.")
    if array.ndim:
        return array
    return float(array) if array.dtype == np.float64 else int(array)


def _is_real(value: Any) -> bool:
    return np.asarray(value).dtype == np.float64


class Params(Mapping[str, Any]):
    """Floats, integers and read-only arrays of floats, integers or booleans, by name."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        if not isinstance(values := {} if values is None else values, Mapping):
            raise InputError(f"`params` must be a dict of names and values, not {values!r}.")
        self._values: dict[str, Any]
        self.varied: tuple[str, ...]
        if isinstance(values, Params):
            self._values, self.varied = values._values, values.varied
        else:
            self._values = {name: _checked(name, value) for name, value in values.items()}
            self.varied = ()

    def _with(self, changed: Mapping[str, Any], varied: tuple[str, ...] = ()) -> Params:
        copy = Params(self)
        copy._values = self._values | Params(changed)._values
        copy.varied = tuple(sorted({*self.varied, *varied}))
        return copy

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def require(self, name: str) -> None:
        if name not in self:
            raise InputError(f"The model has no parameter {name!r}. {suggest(str(name), self)}")

    def updated(self, overrides: Mapping[str, Any]) -> Params:
        """A float stays a float when given a whole number, so that nothing is compiled again."""
        values = {}
        for name, value in Params(overrides).items():
            self.require(name)
            if np.ndim(value) != np.ndim(self[name]):
                expected = f"an array of {np.ndim(self[name])} dimension(s)"
                expected = expected if np.ndim(self[name]) else "a number"
                raise InputError(f"params.{name} must be {expected}, not {overrides[name]!r}.")
            values[name] = value * 1.0 if _is_real(self[name]) and not _is_real(value) else value
        return self._with(values)

    def as_floats(self, names: tuple[str, ...]) -> Params:
        """These parameters will vary continuously, even if they start at whole numbers."""
        for name in names:
            self.require(name)
        return self._with({name: self[name] * 1.0 for name in names}, names)

    def plain(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in self.items()}

    def record(self) -> np.ndarray[Any, Any]:
        """The parameters for compiled code. It points to large arrays, so this must outlive it."""
        return make_record(self, self.varied)

    def attributes(self) -> Attributes:
        return Attributes(self)
