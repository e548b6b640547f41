"""Raw addresses inside kernels.

Samplers call compiled code that differs for each model. Passing it addresses keeps every kernel
independent of the model's types, so that a kernel is compiled once and a model costs only its own
functions. The Python object that hands out an address keeps the memory alive.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic

from mlsa_dist.outcome import Floats

LANES = 512
"""The most samples that are computed side by side: a few rows of them fit the L1 cache."""
ROW = LANES + 8
"""Doubles from one row of lanes to the next. The padding spreads rows over the cache's sets."""
ROW_BYTES = 8 * ROW


def aligned(count: int) -> Floats:
    """Uninitialised doubles that start on a cache line."""
    spare = np.empty(count + 8)
    start = -address_of(spare) % 64 // 8
    return spare[start : start + count]


def address_of(array: Any) -> int:
    try:  # five times as fast as NumPy's way, and a short task asks a dozen times
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, strided or empty
        return int(array.ctypes.data)


def peek(address: int) -> float:
    return ctypes.c_double.from_address(int(address)).value


def viewer(result: Any) -> Any:
    """A function for kernels that views an address as this numba type."""

    @intrinsic
    def view(typing_context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(result))

        return result(types.int64), emit

    return view


doubles = viewer(types.CPointer(types.float64))
"""`doubles(address)[i]`, in a kernel."""
integers = viewer(types.CPointer(types.int64))


def record_viewer(dtype: np.dtype[Any]) -> Any:
    """A function for kernels that views an address as a record of this type."""
    return viewer(from_dtype(dtype))


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """`call(address, (a, b, ...))` runs a C function of integers and doubles, in a kernel."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        function = ir.FunctionType(ir.IntType(64), [operand.type for operand in operands])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), operands)

    return types.int64(types.int64, arguments), emit
