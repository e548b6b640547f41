"""Calls: of the user's own functions, which are inlined, and of those of libraries."""

from __future__ import annotations

import inspect
import math
from abc import ABCMeta
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import partial
from importlib import import_module
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.callables import is_from_library, python_of_ufunc
from mlsa_dist.kernels.compiler.usercode import plain
from mlsa_dist.kernels.compiler.vector import arrays, sequences
from mlsa_dist.kernels.compiler.vector.arithmetic import in_python
from mlsa_dist.kernels.compiler.vector.choices import Choice, without_none
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.frames import Closure, inline
from mlsa_dist.kernels.compiler.vector.indexing import elementwise, set_item
from mlsa_dist.kernels.compiler.vector.library import (  # noqa: F401
    composed,
    making,
    maths,
    python,
    reductions,
    searching,
)
from mlsa_dist.kernels.compiler.vector.library.registry import FUNCTIONS, METHODS
from mlsa_dist.kernels.compiler.vector.numbers import (
    Number,
    converted,
    describe,
    is_number,
    sources_of,
)
from mlsa_dist.kernels.compiler.vector.objects import Method, Partial, from_outside
from mlsa_dist.kernels.compiler.vector.sequences import List, Record

_CONSTANT_MAKERS = (
    *(np.array, np.asarray, np.arange, np.linspace, np.tril, np.triu, np.tile, np.repeat),
    *(np.argsort, np.floor, np.ceil, np.trunc, np.rint, np.round, np.around, math.factorial),
    *(np.linalg.cholesky, np.linalg.solve, np.linalg.inv, np.linalg.matrix_power),
)
"""These are left to NumPy if their arguments are known, although we have versions of them."""
_PURE = (
    *(np.eye, np.identity, np.tri, np.geomspace, np.logspace, np.finfo, np.iinfo, np.dtype),
    *(np.unique, str),
)
_FEW_FUNCTIONS = 3
"""A call of one of so many functions becomes a branch for each. More would look like recursion."""
_OF_UFUNCS = {
    "at": composed.apply_at,
    "outer": composed.apply_outer,
    "reduce": composed.apply_reduce,
}


def _is_pure(function: Any) -> bool:
    """Whether a call with known arguments may be made once, while compiling."""
    home = getattr(function, "__module__", None) or ""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, (dict, str, tuple)):
        return function.__name__ in ("get", "keys", "values", "items", "index", "count")
    return (
        isinstance(function, np.ufunc)
        or (home.startswith("pandas") and function.__name__ == "to_numpy")
        or owner is math
        or home.startswith(("numpy.linalg", "scipy.special"))
        or any(function is each for each in _PURE)
    )


def _constant(emit: Context, function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    result = from_outside(in_python(emit, function, *arguments, **keywords))
    if not isinstance(result, np.ndarray) or any(
        result is each
        for each in sequences.leaves([arguments, getattr(function, "__self__", None)])
    ):
        return result
    result = result.copy()
    emit.fresh[id(result)] = result, emit.site
    if emit.site in emit.facts.written:
        copy = arrays.copied(emit, arrays.table(emit, result))
        copy.truncates = "dtype" in keywords
        return copy
    return result


def _name_of(function: Any) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    if isinstance(owner := getattr(function, "__self__", None), np.ufunc):
        return f"np.{owner.__name__}.{name}"
    law = getattr(getattr(owner, "dist", owner), "name", None)
    if isinstance(law, str) and type(owner).__module__.startswith("scipy.stats"):
        name = f"{law}.{name}"
    home = (getattr(function, "__module__", None) or "builtins").replace("numpy", "np")
    home = ".".join(part for part in home.split(".") if part[0] != "_")
    return name if home in ("builtins", "") else f"{home}.{name}"


def _ours_for(function: Any) -> Callable[..., Any] | None:
    home = getattr(function, "__module__", None) or ""
    if home.startswith(("scipy.stats", "scipy.special._logsumexp")):
        import_module(f"{__package__}.library.statistics")
    try:
        if (found := FUNCTIONS.get(function)) is not None:
            return found
    except TypeError:  # it cannot be hashed
        return None
    if isinstance(function, np.ufunc):
        return maths.special_function(function)
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc) and owner in FUNCTIONS:
        if function.__name__ == "accumulate":
            return partial(reductions.accumulate, owner)
        if written := _OF_UFUNCS.get(function.__name__):
            return lambda emit, *arguments, **named: call(emit, written, owner, *arguments, **named)
    return None


def _library_call(
    emit: Context, name: str, ours: Callable[..., Any], arguments: Any, keywords: Any
) -> Any:
    try:
        first = () if hasattr(ours, "__wrapped__") else (emit,)
        inspect.signature(ours).bind(*first, *arguments, **keywords)
    except TypeError:
        given = (
            f"the keyword `{'` or `'.join(keywords)}`"
            if keywords
            else f"{len(arguments)} argument(s)"
        )
        raise Unsupported(f"calls `{name}` with {given}") from None
    return ours(emit, *arguments, **keywords)


def _dict_method(emit: Context, owner: Any, name: str, *arguments: Any) -> Any:
    keys = tuple(owner.fields if isinstance(owner, Record) else owner)
    if name == "__setitem__":  # from a comprehension
        return set_item(emit, owner, *arguments)
    if name == "get":
        return call(emit, composed.entry_or_default, owner, *arguments)
    if name not in ("keys", "values", "items"):
        raise Unsupported(f"calls the method `{name}` of a dict")

    def item(i: Any) -> Any:
        members = tuple(getattr(sequences.contents(owner), name)())
        return sequences.member_at(emit, members, i) if isinstance(i, Number) else members[i]

    return sequences.Iterable(len(keys), item)


def _instance(emit: Context, cls: type, arguments: Any, keywords: Any) -> Record:
    """A new object of one of the user's classes."""
    instance, initialise = Record(emit, {}, cls), inspect.getattr_static(cls, "__init__")
    if not is_dataclass(cls) or initialise.__code__.co_filename != "<string>":
        call(emit, initialise, instance, *arguments, **keywords)
        return instance
    # The `__init__` that a dataclass is given works round its own `frozen`.
    given = in_python(emit, inspect.signature(cls).bind, *arguments, **keywords).arguments
    for field in fields(cls):
        if field.name in given or field.default is not MISSING:
            instance.set(field.name, given.get(field.name, field.default))
        elif field.default_factory is not MISSING:
            instance.set(field.name, call(emit, field.default_factory))
    if hasattr(cls, "__post_init__"):
        call(emit, cls.__post_init__, instance)
    return instance


def _is_plain_class(cls: Any) -> bool:
    return (
        type(cls) in (type, ABCMeta)
        and cls.__new__ is object.__new__
        and isinstance(cls.__init__, FunctionType)
        and not is_from_library(cls)
    )


def _method_call(emit: Context, method: Method, arguments: Any, keywords: Any) -> Any:
    owner, name = method.owner, method.name
    if isinstance(owner, List) and name in ("append", "extend") and len(arguments) == 1:
        for item in arguments if name == "append" else sequences.members_of(emit, arguments[0]):
            owner.append(item)
        return None
    if isinstance(owner, dict) or (isinstance(owner, Record) and owner.cls is dict):
        return _dict_method(emit, owner, name, *arguments, **keywords)
    if name == "_replace" and hasattr(owner, "_fields"):
        return call(emit, type(owner), **owner._asdict() | keywords)
    if isinstance(owner, List) and name == "index" and len(arguments) == 1:
        return call(emit, composed.index_of, owner, *arguments)
    if (
        isinstance(own := getattr(type(owner), name, None), FunctionType)
        and isinstance(owner, tuple)
        and name[0] != "_"
    ):
        return call(emit, own, owner, *arguments, **keywords)
    if name not in METHODS or isinstance(owner, (List, tuple)) or getattr(owner, "is_list", False):
        raise Unsupported(f"calls the method `{name}` of {describe(owner)}")
    return _library_call(emit, f".{name}", METHODS[name], (owner, *arguments), keywords)


def _takes_numbers(function: Any) -> bool:
    return (
        isinstance(function, np.ufunc)
        or getattr(function, "__self__", None) is math
        or any(function is each for each in (abs, float, int, max, min, range))
    )


def _call_of_chosen(emit: Context, choice: Choice, arguments: Any, keywords: Any) -> Any:
    """One of a few functions, or one method of any of several objects."""
    if len(choice.members) <= _FEW_FUNCTIONS and not keywords:
        held = tuple(arrays.force(emit, each) for each in arguments)
        return call(emit, composed.call_one_of, choice.members, choice.index, held)
    methods = {getattr(member, "__func__", None) for member in choice.members}
    if None in methods or len(methods) > 1:
        raise Unsupported("calls a function that a branch or an index has picked")
    owner = replace(choice, members=tuple(member.__self__ for member in choice.members))
    return call(emit, methods.pop(), owner, *arguments, **keywords)


def call(emit: Context, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Emit `function(*arguments, **keywords)`, and give its result."""
    function = plain(function)
    if isinstance(function, (partial, Partial)):
        return call(
            emit,
            function.func,
            *map(from_outside, function.args),
            *arguments,
            **function.keywords | keywords,
        )
    if isinstance(function, Method):
        return _method_call(emit, function, arguments, keywords)
    if isinstance(function, Choice):
        return _call_of_chosen(emit, function, arguments, keywords)
    owner: Any = getattr(function, "__self__", None)
    if (
        type(getattr(owner, "dist", None)).__name__ == "norm_gen"
    ):  # frozen, as in stats.norm(1, 2).cdf
        unfrozen = getattr(import_module("scipy.stats").norm, function.__name__)
        return call(emit, unfrozen, *arguments, *owner.args, **owner.kwds)
    if isinstance(owner, dict) and function.__name__ == "get":
        return call(emit, composed.entry_or_default, owner, *arguments)
    if hasattr(function, "cache_info"):  # from `functools.cache`
        return call(emit, function.__wrapped__, *arguments, **keywords)
    if _takes_numbers(function):
        arguments = without_none(emit, *arguments)
    ours, known = _ours_for(function), sequences.as_known(arguments)
    if sequences.is_known((known, keywords)) and (
        any(function is each for each in _CONSTANT_MAKERS) or (ours is None and _is_pure(function))
    ):
        return _constant(emit, function, known, keywords)
    if ours is not None:
        return _library_call(emit, _name_of(function), ours, arguments, keywords)
    if isinstance(function, type) and issubclass(function, tuple) and hasattr(function, "_fields"):
        members = in_python(emit, function, *arguments, **keywords)
        return kinds.as_tuple(function, [arrays.force(emit, member) for member in members])
    if _is_plain_class(function):
        return _instance(emit, function, arguments, keywords)
    if (
        function is np.vectorize
        and len(arguments) == 1
        and not keywords
        and sequences.is_known(known)
    ):
        return np.vectorize(*known)
    if (inner := python_of_ufunc(function)) is not None and not keywords:

        def on_numbers(*numbers: Any) -> Any:
            return converted(
                emit, call(emit, inner, *(converted(emit, x, float) for x in numbers)), float
            )

        return arrays.force(emit, elementwise(emit, on_numbers, *arguments))
    if isinstance(function, Closure) or (
        isinstance(function, FunctionType) and not is_from_library(function)
    ):
        return inline(emit, function, *arguments, **keywords)
    method = function if isinstance(function, MethodType) else getattr(function, "__call__", None)  # noqa: B004
    if isinstance(method, MethodType) and not is_from_library(method.__func__):
        return call(emit, method.__func__, method.__self__, *arguments, **keywords)
    given = list(sequences.leaves([known, keywords]))
    if _is_pure(function) and all(
        is_number(x) or isinstance(x, (tuple, list, dict)) for x in given
    ):
        with suppress(Unsupported):  # as in np.eye(p.n)
            emit.make_known(sources_of(*given), "")
    raise Unsupported(f"calls `{_name_of(function)}`")
