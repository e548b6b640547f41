"""Elementary and special functions of `Real`s: ours where we have them, or else a library's."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba.extending import get_cython_function_address

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.compiler.emitter import Cell
from mlsa_dist.kernels.compiler.optimiser import APART
from mlsa_dist.kernels.compiler.storage import Storage
from mlsa_dist.kernels.compiler.vector.context import Context
from mlsa_dist.kernels.ir import DOUBLE, INT, Mask, Real, declared
from mlsa_dist.kernels.random.inverse import normal_quantile

SCIPY = "scipy.special."
_FORMULAS: dict[str, Callable[..., Real]] = {
    **vmath.REPLACEMENTS,
    "fmod": vmath.fmod,
    f"{SCIPY}ndtr": lambda x: vmath.erfc(x * -math.sqrt(0.5)) * 0.5,
    f"{SCIPY}expit": lambda x: 1.0 / (vmath.exp(-x) + 1.0),
    f"{SCIPY}ndtri": normal_quantile,
    **{f"{SCIPY}{name}": vmath.REPLACEMENTS[name] for name in ("erf", "erfc", "log1p", "expm1")},
}
_PARTIAL = ("sin", "cos", "fmod", f"{SCIPY}ndtri")
"""Formulas that give NaN for extreme arguments. The library takes over in those lanes."""
_WHOLE = _FORMULAS.keys() - _PARTIAL
_INSTRUCTIONS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign")
_SYMBOLS = {"gamma": "numba_gamma"}


@cache
def scipy_address(name: str, count: int) -> int | None:
    """SciPy's C function for a special function of so many floats, if it has one."""
    from scipy.special import cython_special  # slow to import, and seldom needed

    signature = ctypes.pythonapi.PyCapsule_GetName
    signature.restype, signature.argtypes = ctypes.c_char_p, [ctypes.py_object]
    wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
    for key, capsule in cython_special.__pyx_capi__.items():
        if (
            key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
            and signature(capsule) == wanted
        ):
            return int(get_cython_function_address(cython_special.__name__, key))
    return None


def is_special(function: Any) -> bool:
    """Whether a ufunc is one of `scipy.special`, from floats to a float."""
    special = sys.modules.get("scipy.special")
    is_scipys = getattr(special, function.__name__, None) is function
    return is_scipys and (
        SCIPY + function.__name__ in _WHOLE or bool(scipy_address(function.__name__, function.nin))
    )


def one_value(builder: Any, name: str, operands: list[Any]) -> Any:
    """What `evaluate` gives, in numba's scalar code."""
    if name in _WHOLE:
        return _FORMULAS[name](*(Real(builder, operand) for operand in operands)).raw
    return call_library(builder, name, operands)


def call_library(builder: Any, name: str, operands: list[Any]) -> Any:
    """One call of a function of the C library or of SciPy."""
    if not name.startswith(SCIPY):
        call = declared(builder, _SYMBOLS.get(name, name), DOUBLE, *operands)
        call.callee.attributes.add("readnone")  # errno is of no interest, and LLVM may hoist it
        call.callee.attributes.add("nounwind")
        return call
    operands = [*operands, ir.IntType(32)(0)]
    pointer = ir.FunctionType(DOUBLE, [operand.type for operand in operands]).as_pointer()
    address = scipy_address(name.removeprefix(SCIPY), len(operands) - 1)
    return builder.call(builder.inttoptr(INT(address), pointer), operands)


def _lane_by_lane(emit: Context, name: str, arguments: tuple[Real, ...]) -> Real:
    builder = emit.builder
    if not any(argument.width for argument in arguments):
        return Real(builder, call_library(builder, name, [each.raw for each in arguments]))
    vectors = Storage.fresh(emit, float, len(arguments), varying=True)
    for row, argument in enumerate(arguments):
        vectors.store(row, argument)
    entries = Storage(emit, vectors.address)
    with emit.counting(emit.width) as lane:
        operands = [entries.load(lane + row * emit.width).raw for row in range(len(arguments))]
        entries.store(lane, Real(builder, call_library(builder, name, operands)))
    return vectors.load(0)


def _shared(emit: Context, name: str, formula: Callable[..., Real], *arguments: Real) -> Real:
    """A formula as a function of the module, which is emitted once for each width."""
    module, builder = emit.builder.module, emit.builder
    width = max(argument.width for argument in arguments)
    operands = [argument.widened(width).raw for argument in arguments]
    if (function := module.globals.get(symbol := f"mlsa.{name}.{width}")) is None:
        signature = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
        function = ir.Function(module, signature, symbol)
        function.linkage = "internal"
        inner = ir.IRBuilder(function.append_basic_block())
        inner.ret(formula(*(Real(inner, each) for each in function.args)).raw)
    return Real(builder, builder.call(function, operands))


def exponential(emit: Context, x: Real, check: Callable[[Real], None] | None = None) -> Real:
    """exp, the commonest function by far. Only arguments near the ends of its range take the
    whole formula, and only their results are passed to `check`."""
    found = Cell(emit, Real, bool(x.width))
    found.set(_shared(emit, "moderate_exp", vmath.moderate_exp, x))
    with emit.when(abs(x) > vmath.MODERATE, rare=True):
        # Inlined for a parameter, it would be hoisted out of this branch and run at every call.
        found.set(result := _shared(emit, "exp" if x.width else f"{APART}exp", vmath.exp, x))
        if check is not None:
            check(result)
    return found.get()


def evaluate(emit: Context, name: str, *arguments: Real) -> Real:
    """The C function of this name, or SciPy's. It never raises, and gives NaN instead."""
    if name in _INSTRUCTIONS:
        return arguments[0].intrinsic(name, *arguments[1:])
    if name == "exp":
        return exponential(emit, arguments[0])
    if name not in _FORMULAS:
        if any(argument.width for argument in arguments):
            emit.facts.remarks.setdefault(name, emit.place)
        return _lane_by_lane(emit, name, arguments)
    result = _shared(emit, name, _FORMULAS[name], *arguments)
    if name not in _PARTIAL:
        return result
    found = Cell(emit, Real, bool(result.width))
    found.set(result)
    extreme: Mask = result.is_nan()
    with emit.when(extreme, rare=True):
        found.set(_lane_by_lane(emit, name, arguments), extreme)
    return found.get()
