"""Telling the user's own functions from a library's, and finding the Python inside wrappers."""

from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from numba.np.ufunc.dufunc import DUFunc

from mlsa_dist.kernels.compiler.usercode import plain

_LIBRARIES = ("numpy", "numba", "scipy", "random", "pandas", "xarray", "statistics")


def is_from_library(function: Any) -> bool:
    """Whether a function is one whose Python code is not meant to be compiled."""
    return (getattr(function, "__module__", None) or "").partition(".")[0] in _LIBRARIES


def innermost(function: Any) -> Any:
    """The function under any `functools.partial` and any of numba's decorators."""
    while isinstance(function := plain(function), partial):
        function = function.func
    return python_of_ufunc(function) or function


def python_of_ufunc(function: Any) -> FunctionType | None:
    """The function of floats that `numba.vectorize` or `np.vectorize` was given, if this is one."""
    if isinstance(function, DUFunc) and all(set(kinds) <= set("d->") for kinds in function.types):
        inner = function._dispatcher.py_func
    else:
        inner = function.pyfunc if isinstance(function, np.vectorize) else None
    return inner if isinstance(inner, FunctionType) else None
