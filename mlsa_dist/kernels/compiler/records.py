"""The record in which compiled code finds its parameters.

Every row of parameters in every sampler is a copy of it, so it holds a large array by address.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import suggest
from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.faults import FAULT
from mlsa_dist.kernels.ir import INT

_LARGEST_COPIED = 512
"""The most entries of an array that is part of the record itself."""


class Field(NamedTuple):
    element: type
    shape: tuple[int, ...]
    offset: int
    by_address: bool

    def locate(self, builder: Any, record: Any, stored: Any) -> Any:
        """A pointer to its first entry, given one to the record's bytes."""
        place = builder.gep(record, [INT(self.offset)], inbounds=True)
        if self.by_address:
            return builder.load(builder.bitcast(place, stored.as_pointer().as_pointer()))
        return builder.bitcast(place, stored.as_pointer())


def make_record(values: Mapping[str, Any], varied: Collection[str] = ()) -> np.ndarray[Any, Any]:
    """One record, with its fields in alphabetical order. The caller keeps the arrays alive.

    The field of a large array is its address, and then no entries at all, whose type is that of
    the array. So the record's type says all that compiled code depends on.
    """
    entries = {name: np.asarray(values[name]) for name in sorted(values)}
    far = {n for n, each in entries.items() if each.size > _LARGEST_COPIED and n not in varied}
    fields: list[Any] = [
        (name, [("address", "i8"), ("like", each.dtype, (0, *each.shape))])
        if name in far
        else (name, each.dtype, each.shape)
        for name, each in entries.items()
    ]
    record = np.zeros(1, np.dtype([*fields, (FAULT, "i8")], align=True))
    for name, each in entries.items():
        if name in far:
            record[name]["address"] = each.ctypes.data
        else:
            record[name] = each
    return record


@cache
def fields_of(dtype: np.dtype[Any]) -> dict[str, Field]:
    found = {}
    for name, (kind, offset, *_) in (dtype.fields or {}).items():
        like = kind["like"] if (by_address := bool(kind.names)) else kind
        element = kinds.element_of_dtype(like.base) or float
        found[name] = Field(element, like.shape[by_address:], offset, by_address)
    return found


def at_address(address: int, dtype: Any, count: int) -> np.ndarray[Any, Any]:
    """A view of memory that something else keeps alive."""
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(int(address)), dtype)


def values_in(record: Any) -> dict[str, Any]:
    """The parameters of one record, as Python's numbers and read-only arrays."""
    values = {}
    for name, field in fields_of(record.dtype).items():
        value = record[name]
        if field.by_address:
            dtype = kinds.DTYPES[field.element]
            value = at_address(value["address"], dtype, math.prod(field.shape))
        if field.shape:
            value = value.reshape(field.shape)
            value.flags.writeable = False
        values[name] = value if field.shape else value.item()
    del values[FAULT]
    return values


class Attributes:
    """`p`, as uncompiled functions see it."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"p has no parameter {name!r}. {suggest(name, self.__dict__)}")

    def __getitem__(self, name: Any) -> Any:
        example = name if isinstance(name, str) else next(iter(self.__dict__), "name")
        raise TypeError(f"a parameter is read as p.{example}, and not with brackets")

    def __setattr__(self, name: str, value: Any) -> None:
        raise TypeError("parameters are read-only")

    def __repr__(self) -> str:
        return f"p({', '.join(f'{name}={value!r}' for name, value in self.__dict__.items())})"
