"""The types of what functions pass to one another through rows of doubles.

They are numba's types: numbers, tuples and named tuples, and `FixedArray`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types


class _NumPyFloat(types.Float): ...


class _NumPyInteger(types.Integer): ...


class _NumPyBoolean(types.Boolean): ...


# NumPy's numbers differ from Python's, as when they are divided by zero, so their types do too.
_NUMPY = {float: _NumPyFloat("float64"), int: _NumPyInteger("int64"), bool: _NumPyBoolean("bool")}
_PYTHON = {float: types.float64, int: types.int64, bool: types.boolean}
DTYPES: dict[type, Any] = {float: np.float64, int: np.int64, bool: np.bool_}


class FixedArray(types.Type):
    """An array whose shape is part of its type. Its entries are in row-major order."""

    def __init__(self, shape: tuple[int, ...], element: type = float) -> None:
        self.shape, self.element = shape, element
        super().__init__(f"array of {element.__name__}s of shape {shape}")


def arrays(shape: int | tuple[int, ...], element: type = float) -> FixedArray:
    return FixedArray((shape,) if isinstance(shape, int) else tuple(shape), element)


def floats(count: int | None) -> Any:
    """The type of `count` floats in a tuple, or of a single one for None."""
    return types.float64 if count is None else types.UniTuple(types.float64, count)


def number_kind(element: type, python: bool = True) -> Any:
    return (_PYTHON if python else _NUMPY)[element]


def tuple_kind(members: list[Any], cls: type | None = None) -> Any:
    """`cls` is the class of a named tuple."""
    named = cls if hasattr(cls, "_fields") else None
    if named is None:
        same = all(member == members[0] for member in members)
        return types.UniTuple(members[0], len(members)) if same else types.Tuple(members)
    return types.BaseTuple.from_types(members, named)


def element_of(kind: Any) -> type:
    """`float`, `int` or `bool`, for the type of a number."""
    return (
        float if isinstance(kind, types.Float) else bool if isinstance(kind, types.Boolean) else int
    )


def element_of_dtype(dtype: np.dtype[Any]) -> type | None:
    return {"f": float, "i": int, "u": int, "b": bool}.get(dtype.kind)


def is_python(kind: Any) -> bool:
    return kind not in _NUMPY.values()


def size_of(kind: Any) -> int:
    if isinstance(kind, FixedArray):
        return math.prod(kind.shape)
    return sum(map(size_of, kind)) if isinstance(kind, types.BaseTuple) else 1


def as_tuple(cls: type | None, members: Any) -> tuple[Any, ...]:
    """A tuple, which is named if `cls` is a class of named tuples."""
    return tuple.__new__(cls if cls and hasattr(cls, "_fields") else tuple, members)


def nest(kind: Any, entries: Iterator[float]) -> Any:
    """The Python value of a type, from its entries."""
    if isinstance(kind, FixedArray):
        flat = np.fromiter(entries, np.float64, size_of(kind))
        array = flat.astype(DTYPES[kind.element]).reshape(kind.shape)
        array.flags.writeable = False
        return array
    if isinstance(kind, types.BaseTuple):
        return as_tuple(getattr(kind, "instance_class", None), [nest(m, entries) for m in kind])
    element = element_of(kind)
    return (element if is_python(kind) else DTYPES[element])(next(entries))


def flatten(value: Any) -> list[float]:
    """The entries of a Python value: the inverse of `nest`."""
    if isinstance(value, (tuple, list)):
        return [entry for member in value for entry in flatten(member)]
    if np.iscomplexobj(value):
        raise TypeError("the result is a complex number")
    return [float(entry) for entry in np.ravel(value)]
