"""From a user's plain Python function to LLVM code, or to a short error that names the line."""

from __future__ import annotations

import linecache
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import codegen, compiler, errors

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler import usercode
from mlsa_dist.kernels.compiler.vectorise import optimise


class _LooplessLibrary(codegen.JITCodeLibrary):
    """Optimises all but loops. They wait until the sizes of `z` and `p` are in sight."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        optimise(self._codegen, self._final_module, level=1)


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _LooplessLibrary(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


def _dispatcher(function: FunctionType, done: dict[int, Any]) -> Any:
    """A compiled copy of the function whose helpers are compiled copies too."""
    if id(function) in done:
        return done[id(function)]
    scope: dict[str, Any] = {"__name__": __name__, "__builtins__": __builtins__}
    cells = {name: CellType() for name in function.__code__.co_freevars}
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, (*cells.values(),))
    copy.__kwdefaults__ = function.__kwdefaults__
    done[id(function)] = numba.njit(
        copy,
        error_model="numpy",
        boundscheck=True,  # free where indices and sizes are constants, which is nearly always
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        pipeline_class=_Compiler,
    )
    used = usercode.names_in(function)
    for name, value in usercode.globals_of(function).items():
        scope[name] = _constant(value, used, done)
    for name, value in usercode.closure_of(function).items():
        cells[name].cell_contents = _constant(value, used, done)
    return done[id(function)]


def _constant(value: Any, used: set[str], done: dict[int, Any], depth: int = 0) -> Any:
    """A global, in a form that numba accepts."""
    value = usercode.plain(value)
    if isinstance(value, FunctionType):
        package = (value.__module__ or "").partition(".")[0]
        known_to_numba = package in ("numpy", "numba", "scipy", "random")
        return value if known_to_numba else _dispatcher(value, done)
    if isinstance(value, ModuleType) and not usercode.is_library(value) and depth < 8:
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


def locate(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    # Without its folder, since messages go into stores, which are shared.
    return f"{Path(file).name}, line {line}" + (f":\n    {text}" if text else "")


def definition(function: Any) -> str:
    code = usercode.plain(function).__code__
    return locate(code.co_filename, code.co_firstlineno)


def _advice(reason: str) -> str:
    if "scipy" in reason:
        return "SciPy does not compile. Φ(x) is `0.5 * math.erfc(-x / math.sqrt(2))`."
    if "IMPORT_NAME" in reason:
        return "Move the import to the top of the file."
    if "yield" in reason:
        return "Write a `for` loop in place of the generator."
    return "Use numbers, tuples, NumPy arrays, `math` and your own helper functions."


def _explain(role: str, function: FunctionType, error: Exception) -> ModelError:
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
    reason = re.sub(r"Record\(.*?;\d+;True\)", "p", reason)
    return ModelError(
        f"`{role}` cannot be compiled: {reason[:300]}\n"
        f"  at {locate(*places[0]) if places else definition(function)}\n"
        f"{_advice(reason)}"
    )


def translate(role: str, function: Any, argument_types: Sequence[Any]) -> Any:
    """numba's compile result for these argument types."""
    function = usercode.plain(function)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", errors.NumbaWarning)
            dispatcher = _dispatcher(function, {})
            dispatcher.compile(tuple(argument_types))
    except Exception as error:  # numba raises many kinds, not all of them its own
        raise _explain(role, function, error) from None
    (compiled,) = dispatcher.overloads.values()
    if "_random_state" in compiled.library.get_llvm_str():
        raise ModelError(
            f"`{role}` draws random numbers of its own, which could be neither coupled nor "
            f"reproduced. Use the normals that it is given.\n  at {definition(function)}"
        )
    return compiled
