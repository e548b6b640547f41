"""Operators and attributes, on any of the values that compiled code knows."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial, reduce
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler import kinds, records
from mlsa_dist.kernels.compiler.storage import ELEMENTS, Storage
from mlsa_dist.kernels.compiler.vector import arrays, sequences
from mlsa_dist.kernels.compiler.vector.arithmetic import binary, in_python, unary
from mlsa_dist.kernels.compiler.vector.arrays import Array
from mlsa_dist.kernels.compiler.vector.choices import Choice, without_none
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.indexing import Selection, assign, elementwise, is_array
from mlsa_dist.kernels.compiler.vector.numbers import Number, describe, is_number, known, widest
from mlsa_dist.kernels.compiler.vector.sequences import List, Record, as_array, contents, is_known

_LONGEST_REPEAT = 4096
"""The most members that `[x] * n` may make, since each is set by an instruction of its own."""
_TESTS = (operator.is_, operator.is_not, operator.eq, operator.ne, operator.contains, operator.not_)
"""The operators that take a string, an object or None."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """`p`: the address of a record of parameters."""

    record: Any
    """The record as it is while compiling. Only pinned values are taken from it."""
    address: Any
    varied: Collection[str] = ()
    """The names of those that change while the code runs."""

    def get(self, emit: Context, name: str) -> Any:
        if (field := records.fields_of(self.record.dtype).get(name)) is None:
            raise Unsupported(f"reads p.{name}, which is not a parameter")
        if name in emit.facts.pinned:
            return self.record[name].item()
        storage = Storage(emit, field.locate(emit.builder, self.address, ELEMENTS[field.element]))
        if field.shape:
            return arrays.stored(emit, storage, field.shape, field.element)
        return Number(storage.load(0), sources=None if name in self.varied else frozenset([name]))


@dataclass(frozen=True, eq=False)
class Method:
    """`owner.name`, where that is still to be called."""

    owner: Any
    name: str


@dataclass(frozen=True, eq=False)
class Partial:
    """A `functools.partial` that the function made."""

    func: Any
    args: tuple[Any, ...]
    keywords: dict[str, Any]


def from_outside(value: Any) -> Any:
    """A global, a closure's variable or a default."""
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def may_change_arrays(function: Any) -> bool:
    if isinstance(function, Method):
        return function.name in ("fill", "sort")
    if getattr(function, "__name__", None) in ("at", "fill_diagonal"):
        return True
    library = getattr(function, "__module__", None) or ""
    return not (
        isinstance(function, (np.ufunc, BuiltinFunctionType)) or library in ("builtins", "numpy")
    )


def truth(emit: Context, value: Any) -> Any:
    """`bool(value)`."""
    if isinstance(value, Number):
        return Number(value.truth, sources=value.sources)
    if isinstance(value, Choice):
        return sequences.for_each(emit, value, partial(truth, emit))
    if isinstance(value := contents(value), (tuple, dict)):
        return bool(value)
    if isinstance(value, Array) and value.is_list:
        return binary(emit, operator.gt, arrays.length_of(value.shape[0]), 0)
    if isinstance(value, Array) and set(value.shape) == {1}:
        return truth(emit, emit.call(Method(value, "item")))
    if not is_known(value):
        raise Unsupported(f"tests the truth of {describe(value)}")
    return in_python(emit, bool, value)


def transposed(array: Array) -> Array:
    return array.view(array.shape[::-1], lambda index: index[::-1])


def size_of(emit: Context, array: Array) -> Any:
    return reduce(partial(binary, emit, operator.mul), map(arrays.length_of, array.shape), 1)


def _attribute_of_instance(emit: Context, instance: Record, name: str) -> Any:
    found = inspect.getattr_static(instance.cls, name, None)
    if isinstance(found, property):
        return emit.call(found.fget, instance)
    if name in instance.fields:
        return instance.get(name)
    if isinstance(found, FunctionType):
        return Partial(found, (instance,), {})
    if hasattr(found, "__get__") and not isinstance(found, (staticmethod, classmethod)):
        raise Unsupported(f"reads the attribute `{name}` through a descriptor")
    return from_outside(in_python(emit, getattr, instance.cls, name))


def set_attribute(emit: Context, instance: Any, name: str, value: Any) -> None:
    if not isinstance(instance, Record) or instance.cls.__setattr__ is not object.__setattr__:
        raise Unsupported("sets an attribute of something other than a plain object of its own")
    if isinstance(getattr(instance.cls, name, None), property):
        raise Unsupported("sets a property")
    instance.set(name, value)


def attribute(emit: Context, value: Any, name: str) -> Any:
    if isinstance(value, Parameters):
        return value.get(emit, name)
    if isinstance(value, Record) and value.cls is not dict:
        return _attribute_of_instance(emit, value, name)
    if name in getattr(type(value), "_fields", ()):
        return getattr(value, name)
    if isinstance(value, Choice) and is_known(value.members):
        return sequences.for_each(emit, value, lambda each: from_outside(getattr(each, name)))
    if isinstance(value, Selection) and name in ("size", "shape"):
        return emit.call(len, value) if name == "size" else (emit.call(len, value),)
    if isinstance(value, Array) and name in ("shape", "ndim", "size", "T", "dtype"):
        return {
            "shape": lambda: tuple(map(arrays.length_of, value.shape)),
            "ndim": lambda: len(value.shape),
            "size": lambda: size_of(emit, value),
            "T": lambda: transposed(value),
            "dtype": lambda: np.dtype(kinds.DTYPES[value.element]),
        }[name]()
    if isinstance(value, Number) and name == "real":
        return value
    is_numpys = isinstance(value, (np.ndarray, np.float64, np.int64, np.bool_))
    if (
        not is_known(value)
        or name == "_replace"
        or (is_numpys and callable(getattr(value, name, 0)))
    ):
        return Method(value, name)
    return from_outside(in_python(emit, getattr, value, name))


def _contains(emit: Context, container: Any, item: Any) -> Any:
    if isinstance(container := contents(container), (tuple, list, set, frozenset, dict)):
        matches = (operate(emit, operator.eq, member, item) for member in container)
        return truth(emit, reduce(partial(binary, emit, operator.or_), matches, False))
    return truth(
        emit,
        emit.call(
            np.any,
            operate(emit, operator.eq, replace(as_array(emit, container), is_list=False), item),
        ),
    )


def _as_list(array: Array) -> Array:
    """A list that cannot be changed, of Python's own numbers."""
    return Array(
        array.shape, array.element, lambda at: replace(array.read(at), python=True), is_list=True
    )


def _on_sequences(emit: Context, apply: Any, a: Any, b: Any) -> Any:
    """`+` and `*`, which join and repeat tuples and lists."""
    lists = [isinstance(each, (List, list)) for each in (a, b)]
    a, b = (tuple(each) if isinstance(each, list) else contents(each) for each in (a, b))
    if any(isinstance(each, complex) for each in (a, b)):
        raise Unsupported("uses complex numbers")
    if apply is operator.add and all(lists) and any(isinstance(x, Array) for x in (a, b)):
        parts = [as_array(emit, x) for x in (a, b) if not isinstance(x, tuple) or x]
        if all(len(part.shape) == 1 for part in parts):
            return _as_list(emit.call(np.concatenate, tuple(parts)))
    if apply is operator.mul:
        a, b = (known(emit, each, "repeats a list a number of times") for each in (a, b))
        if any(is_number(each) and each > _LONGEST_REPEAT for each in (a, b)):
            raise Unsupported("repeats a list many times; use np.full")
    if apply not in (operator.add, operator.mul) or any(isinstance(x, Array) for x in (a, b)):
        raise Unsupported(f"applies `{apply.__name__}` to {describe(a)} and {describe(b)}")
    joined = in_python(emit, apply, a, b)
    return List(emit, joined) if any(lists) else joined


def _tested(emit: Context, apply: Any, before: Any, choice: Choice, after: Any) -> Any:
    return sequences.for_each(emit, choice, lambda x: operate(emit, apply, *before, x, *after))


def operate(emit: Context, apply: Any, *operands: Any) -> Any:
    """A function of the module `operator`."""
    on_numbers = partial(binary if len(operands) == 2 else unary, emit, apply)
    if apply not in _TESTS:
        operands = without_none(emit, *operands)
    for i, each in enumerate(operands):
        if isinstance(each, Choice) and apply in _TESTS:
            return _tested(emit, apply, operands[:i], each, operands[i + 1 :])
    unlike = any(map(is_number, operands)) and any(isinstance(x, str | None) for x in operands)
    if unlike and apply in (operator.eq, operator.ne):
        return apply is operator.ne
    if apply is operator.contains:
        operands = sequences.as_known(operands)
    if apply in (operator.is_, operator.is_not):
        if not (is_known(operands) or any(each is None for each in operands)):
            raise Unsupported("compares with `is`")
        return apply(*operands)
    if apply is operator.not_:
        return on_numbers(truth(emit, operands[0]))
    if apply is operator.contains:
        return (
            in_python(emit, apply, *operands) if is_known(operands) else _contains(emit, *operands)
        )
    if apply is operator.matmul:
        return emit.call(np.matmul, *operands)
    if any(map(is_array, operands)) or all(map(is_number, operands)):
        return elementwise(emit, on_numbers, *operands)
    if len(operands) == 2 and (
        not is_known(operands) or any(isinstance(x, list) for x in operands)
    ):
        return _on_sequences(emit, apply, *operands)
    return in_python(emit, apply, *operands)


def operate_in_place(emit: Context, apply: Any, target: Any, value: Any) -> Any:
    if isinstance(target, List) and apply is operator.add:
        for item in sequences.members_of(emit, value):
            target.append(item)
        return target
    if isinstance(target, (List, list)):
        raise Unsupported("changes a list in place")
    if getattr(target, "is_list", False):
        raise Unsupported("changes a list in place")
    if not isinstance(target, (Array, np.ndarray)):
        return operate(emit, apply, target, value)
    array = arrays.force(emit, as_array(emit, target))
    overlaps = array.buffers & getattr(value, "buffers", set()) and value is not target
    result = operate(emit, apply, array, arrays.copied(emit, value) if overlaps else value)
    if widest(result.element, array.element) is not array.element:
        emit.raises(
            "raised TypeError: an array of integers or booleans cannot hold this result in place"
        )
    # Each entry is read only to give its own new value, so no copy is needed.
    assign(
        emit, array, result if apply is operator.matmul else replace(result, buffers=frozenset())
    )
    return target
