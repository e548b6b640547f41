"""A model's parameters: checked values, the `p` of Python code, and the record of compiled code."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError, suggest


def _checked(name: Any, value: Any) -> Any:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"The parameter name {name!r} must be a Python name, such as `vol`.")
    if isinstance(value, (Integral, np.bool_)) and abs(int(value)) < 2**63:
        return int(value)
    if isinstance(value, Real) and not math.isnan(value):
        return float(value)
    if np.ndim(np.array(value, dtype=object)) > 0:
        try:
            array = np.array(value, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            pass
        else:
            if array.size and not np.isnan(array).any():
                array.flags.writeable = False
                return array
    raise InputError(f"params.{name} must be a number or an array of numbers, not {value!r}.")


class Params(Mapping[str, Any]):
    """Floats, integers and read-only float arrays, by name."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        if not isinstance(values := {} if values is None else values, Mapping):
            raise InputError(f"`params` must be a dict of names and values, not {values!r}.")
        self._values = {name: _checked(name, value) for name, value in values.items()}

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
        values = dict(self)
        for name, value in Params(overrides).items():
            self.require(name)
            if np.ndim(value) != np.ndim(self[name]):
                expected = f"an array of {np.ndim(self[name])} dimension(s)"
                expected = expected if np.ndim(self[name]) else "a number"
                raise InputError(f"params.{name} must be {expected}, not {overrides[name]!r}.")
            values[name] = float(value) if isinstance(self[name], float) else value
        return Params(values)

    def as_floats(self, names: tuple[str, ...]) -> Params:
        """These parameters will vary continuously, even if they start at whole numbers."""
        for name in names:
            self.require(name)
        return Params({k: v * 1.0 if k in names else v for k, v in self.items()})

    def plain(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in self.items()}

    def record(self) -> np.ndarray[Any, Any]:
        """One record of 8-byte fields, in alphabetical order."""
        names = sorted(self)
        fields = [(n, "i8" if isinstance(self[n], int) else "f8", np.shape(self[n])) for n in names]
        dtype = np.dtype(fields or [("", "f8", ())], align=True)
        return np.array([tuple(self[name] for name in names) or (0.0,)], dtype)

    def attributes(self) -> Attributes:
        return Attributes(self)


class Attributes:
    """`p`, as uncompiled functions see it."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"p has no parameter {name!r}. {suggest(name, self.__dict__)}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise TypeError("parameters are read-only")

    def __repr__(self) -> str:
        return f"p({', '.join(f'{name}={value!r}' for name, value in self.__dict__.items())})"
