"""From a user's Python function to numba's code, or to a short error that names the line."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Sequence
from functools import cache, partial
from itertools import dropwhile
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils, errors
from numba.extending import intrinsic

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler import usercode
from mlsa_dist.kernels.compiler.callables import innermost, is_from_library, python_of_ufunc
from mlsa_dist.kernels.compiler.faults import Place
from mlsa_dist.kernels.compiler.scalar.checks import CheckedCompiler
from mlsa_dist.kernels.compiler.translate import definition, locate
from mlsa_dist.kernels.compiler.usercode import plain
from mlsa_dist.kernels.compiler.vector.elementary import SCIPY, is_special, one_value


def _checked(function: FunctionType) -> Any:
    return numba.njit(
        function,
        error_model="numpy",
        boundscheck=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        pipeline_class=CheckedCompiler,
    )


def _dispatcher(function: FunctionType, done: dict[int, Any], wrap: Any = _checked) -> Any:
    """A compiled copy of the function whose helpers are compiled copies too."""
    if id(function) in done:
        return done[id(function)]
    scope: dict[str, Any] = {"__name__": __name__, "__builtins__": __builtins__}
    cells = {name: CellType() for name in function.__code__.co_freevars}
    # numba mistakes keyword-only arguments, so they become ordinary ones.
    code, given = function.__code__, inspect.signature(function, follow_wrapped=False).parameters
    defaults = [each.default for each in given.values()]
    defaults = list(dropwhile(lambda default: default is inspect.Parameter.empty, defaults))
    if code.co_flags & inspect.CO_VARARGS:
        defaults = list(function.__defaults__ or ())
    else:
        code = code.replace(
            co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0
        )
    copy = FunctionType(code, scope, None, (*defaults,) or None, (*cells.values(),))
    done[id(function)] = wrap(copy)
    used = usercode.names_in(function)
    for name, value in usercode.globals_of(function).items():
        scope[name] = _constant(value, used, done)
    for name, value in usercode.closure_of(function).items():
        cells[name].cell_contents = _constant(value, used, done)
    return done[id(function)]


def _with_arguments_bound(function: Any, count: int | None = None) -> FunctionType:
    """A function of `count` plain arguments, or of all that have no default, which calls this one
    with its defaults and with what a `functools.partial` holds."""
    free = inspect.signature(plain(function), follow_wrapped=False).parameters.values()
    names = [each.name for each in free if each.default is each.empty]
    names = names if count is None else [f"given{i}" for i in range(count)]
    positional: list[Any] = [_Argument(name) for name in names]
    keywords: dict[str, Any] = {}
    while isinstance(function := plain(function), partial):
        positional, keywords = [*function.args, *positional], function.keywords | keywords
        function = function.func
    bound = inspect.signature(function, follow_wrapped=False).bind(*positional, **keywords)
    bound.apply_defaults()
    scope, texts = {"function": function}, []
    for key, value in [*enumerate(bound.args), *bound.kwargs.items()]:
        name = value if isinstance(value, _Argument) else f"constant_{key}"
        scope.setdefault(f"constant_{key}", value)
        texts.append(name if isinstance(key, int) else f"{key}={name}")
    return eval(f"lambda {', '.join(names)}: function({', '.join(texts)})", scope)


class _Argument(str):
    """The name of an argument, in place of its value."""


@cache
def _special(name: str, count: int) -> Any:
    """A function of `scipy.special`, as a ufunc that numba can call."""

    @intrinsic
    def evaluate(typing_context: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return one_value(builder, SCIPY + name, cgutils.unpack_tuple(builder, values[0]))

        return types.float64(types.UniTuple(types.float64, count)), emit

    names = "".join(f"x{i}, " for i in range(count))
    function = eval(f"lambda {names}: evaluate(({names}))", {"evaluate": evaluate})
    return numba.vectorize([types.float64(*[types.float64] * count)])(function)


def _constant(value: Any, used: set[str], done: dict[int, Any], depth: int = 0) -> Any:
    """A global, in a form that numba accepts."""
    value = plain(value)
    if isinstance(value, partial) and isinstance(innermost(value), FunctionType):
        value = done.setdefault(-id(value), _with_arguments_bound(value))
    if isinstance(value, FunctionType):
        return value if is_from_library(value) else _dispatcher(value, done)
    if (inner := python_of_ufunc(value)) is not None:  # compiled again, for today's globals
        return _dispatcher(inner, done, numba.vectorize)
    if isinstance(value, np.ufunc) and is_special(value):
        return _special(value.__name__, value.nin)
    if isinstance(value, np.ndarray) and not value.ndim:
        return value[()]
    ours = isinstance(value, ModuleType) and value.__name__ in ("scipy", "scipy.special")
    if isinstance(value, ModuleType) and (ours or not usercode.is_library(value)) and depth < 8:
        copy = ModuleType(value.__name__)
        for name in used & vars(value).keys():
            setattr(copy, name, _constant(getattr(value, name), used, done, depth + 1))
        return copy
    if isinstance(value, list) and value:
        try:
            table = np.array(value)
        except ValueError:  # ragged
            return value
        return table if table.dtype.kind in "bif" else value
    return value.copy() if isinstance(value, np.ndarray) else value


def _advice(reason: str) -> str:
    if "scipy" in reason:
        return (
            "Of SciPy, `scipy.special` and `stats.norm` compile. Draw from another law with "
            "`mlsa.marginal`, and interpolate with `np.interp`."
        )
    if "pandas" in reason:
        return "Take a column's `.to_numpy()`, or pass it as a parameter."
    if "IMPORT_NAME" in reason:
        return "Move the import to the top of the file."
    return "Use numbers, tuples, NumPy arrays, `math` and your own helper functions."


def _explain(role: str, function: Any, error: Exception, cause: str, place: Place) -> ModelError:
    """Both compilers have failed, and mending either's complaint may be enough."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    reached = usercode.Reach({role: function}).functions.values()
    lines = {
        (code.co_filename, line)
        for code in (each.__code__ for each in reached)
        for *_, line in code.co_lines()
    }
    # numba reports the innermost call first, with paths relative to the working folder.
    mentions = re.findall(r'File "([^"]+)", line (\d+)|at (\S+) \((\d+)\)', text)
    places = [
        (file, line)
        for name, number in ((a or c, int(b or d)) for a, b, c, d in mentions)
        for file, line in lines
        if line == number and file.endswith(name.lstrip("./\\"))
    ]
    noise = ("Failed in nopython", "During:", "File ")
    reasons = [line.strip() for line in text.splitlines() if line.strip()]
    reason = next((r for r in reasons if not r.startswith(noise)), type(error).__name__)
    if reason.endswith(":") and len(reasons) > reasons.index(reason) + 1:
        reason += " " + reasons[reasons.index(reason) + 1].lstrip("> ")
    elsewhere = places and places[0] != (place.file, place.line)
    return ModelError(
        f"`{role}` cannot be compiled: it {cause}.\n  at {place}\n"
        f"Nor can numba take it one sample at a time: {reason[:200]}\n"
        + (f"  at {locate(*places[0])}\n" if elsewhere else "")
        + _advice(f"{cause} {reason}")
    )


def compile_scalar(
    role: str, function: Any, argument_types: Sequence[Any], obstacle: tuple[str, Place]
) -> Any:
    """numba's compile result for these argument types. `obstacle` is why it is not vectorised."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", errors.NumbaWarning)
            simple = isinstance(plain(function), FunctionType) and len(argument_types) == len(
                inspect.signature(plain(function), follow_wrapped=False).parameters
            )
            entry = (
                plain(function) if simple else _with_arguments_bound(function, len(argument_types))
            )
            dispatcher = _dispatcher(entry, {})
            dispatcher.compile(tuple(argument_types))
    except Exception as error:  # numba raises many kinds, not all of them its own
        raise _explain(role, function, error, *obstacle) from None
    (compiled,) = dispatcher.overloads.values()
    if "_random_state" in compiled.library.get_llvm_str():
        raise ModelError(
            f"`{role}` draws random numbers of its own, which could be neither coupled nor "
            f"reproduced. Use the normals that it is given.\n  at {definition(function)}"
        )
    return compiled
