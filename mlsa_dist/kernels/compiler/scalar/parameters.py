"""`p` as numba sees it: the address of a record, whose fields are its attributes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from mlsa_dist.kernels.compiler import kinds, records
from mlsa_dist.kernels.compiler.storage import ELEMENTS
from mlsa_dist.kernels.ir import INT


class ParametersType(types.Opaque):
    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.fields, self._dtype = records.fields_of(dtype), dtype
        super().__init__("p")

    @property
    def key(self) -> Any:
        return self._dtype

    @property
    def mangling_args(self) -> Any:
        return f"p{self._code}", ()


register_model(ParametersType)(models.OpaqueModel)


def array_type(element: type, dimensions: int) -> Any:
    return types.Array(kinds.number_kind(element), dimensions, "C", readonly=True)


def array_at(
    context: Any, builder: Any, address: Any, element: type, shape: tuple[int, ...]
) -> Any:
    """numba's read-only view of entries in row-major order."""
    array = context.make_array(array_type(element, len(shape)))(context, builder)
    size = np.dtype(kinds.DTYPES[element]).itemsize
    strides = [INT(size * int(np.prod(shape[axis + 1 :]))) for axis in range(len(shape))]
    sizes = [*map(INT, shape)]
    context.populate_array(
        array, data=address, shape=sizes, strides=strides, itemsize=INT(size), meminfo=None
    )
    return array._getvalue()


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ParametersType

    def generic_resolve(self, kind: ParametersType, name: str) -> Any:
        if (field := kind.fields.get(name)) is None:
            return None
        return (
            array_type(field.element, len(field.shape))
            if field.shape
            else kinds.number_kind(field.element)
        )


@lower_getattr_generic(ParametersType)
def _attribute(context: Any, builder: Any, kind: ParametersType, record: Any, name: str) -> Any:
    field = kind.fields[name]
    address = field.locate(builder, record, ELEMENTS[field.element])
    return (
        array_at(context, builder, address, field.element, field.shape)
        if field.shape
        else builder.load(address)
    )
