"""Loads and stores, of one value for all lanes or of one for each."""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from mlsa_dist.kernels.compiler.emitter import BYTE, Emitter, Flag, both
from mlsa_dist.kernels.ir import DOUBLE, INT, Mask, Real, Value, Whole, constant, declared, shaped

ELEMENTS = {float: DOUBLE, int: INT, bool: BYTE}
"""How the entries of arrays are stored."""
_WORD = ir.IntType(32)


class Storage:
    """Entries in memory, by number.

    With a `stride`, each lane has entries of its own: entry j of lane i is at j·stride + i.
    Memory that is `borrowed` from the caller has none for the lanes that hold no sample.
    """

    def __init__(
        self, emit: Emitter, address: Any, stride: Whole | int = 0, borrowed: bool = False
    ) -> None:
        self.emit, self.address, self._element = emit, address, address.type.pointee
        self._stride = None if isinstance(stride, int) and not stride else stride
        self._present = emit.present if borrowed else True
        self._align = 1 if self._element == BYTE else 8
        self._vector = shaped(self._element, emit.width)

    @classmethod
    def fresh(cls, emit: Emitter, element: type, count: int, varying: bool) -> Storage:
        width = emit.width * varying
        return cls(emit, emit.allocate(ELEMENTS[element], count * max(width, 1)), width)

    @property
    def varying(self) -> bool:
        return bool(self._stride is not None and self.emit.width)

    def _masked(self, name: str, result: Any, *operands: Any) -> Any:
        element = {DOUBLE: "f64", INT: "i64", BYTE: "i8"}[self._element]
        width = self.emit.width
        pointers = f"v{width}p0" if name in ("gather", "scatter") else "p0"
        name = f"llvm.masked.{name}.v{width}{element}.{pointers}"
        return declared(self.emit.builder, name, result, *operands)

    def _place(self, index: Whole | int) -> Any:
        """A pointer, or a vector of them if the index differs between lanes."""
        emit, offset = self.emit, self.emit.whole(index)
        if self._stride is not None:
            offset = offset * self._stride
            if offset.width:
                lanes = emit.lanes()
                offset += (
                    lanes if self._present is True else emit.mask(self._present).pick(lanes, 0)
                )
        if not offset.width:
            return emit.builder.gep(self.address, [offset.raw])
        text = f"getelementptr {self._element}, {{0}}, {{1}}"
        return emit.instruction(
            shaped(self.address.type, emit.width), text, self.address, offset.raw
        )

    def load(self, index: Whole | int) -> Any:
        """An entry. The index must be in range in every lane, on the path or not."""
        builder, place, align = self.emit.builder, self._place(index), _WORD(self._align)
        if isinstance(place.type, ir.VectorType):
            every = self.emit.mask(True).widened(self.emit.width).raw
            raw = self._masked("gather", self._vector, place, align, every, self._vector(None))
        elif not self.varying:
            raw = builder.load(place, align=self._align)
        elif isinstance(self._present, bool):
            raw = builder.load(builder.bitcast(place, self._vector.as_pointer()), align=self._align)
        else:
            first = Value(builder, builder.load(place)).widened(self.emit.width).raw
            raw = self._masked("load", self._vector, place, align, self._present.raw, first)
        if self._element == BYTE:
            return Mask(builder, builder.icmp_unsigned("!=", raw, constant(raw.type, 0)))
        return (Real if self._element == DOUBLE else Whole)(builder, raw)

    def store(self, index: Whole | int, value: Value, where: Flag = True) -> None:
        emit, builder, place = self.emit, self.emit.builder, self._place(index)
        scattered = isinstance(place.type, ir.VectorType)
        if not (scattered or isinstance(where, bool)):
            value, where = where.pick(value, self.load(index)), True
        raw = value.widened(emit.width * self.varying).raw
        if self._element == BYTE:
            raw = builder.zext(raw, shaped(BYTE, emit.width * self.varying))
        if (where := both(where, self._present)) is True and not scattered:
            builder.store(raw, builder.bitcast(place, raw.type.as_pointer()), align=self._align)
            return
        lanes = emit.mask(where).widened(emit.width).raw
        name = "scatter" if scattered else "store"
        self._masked(name, ir.VoidType(), raw, place, _WORD(self._align), lanes)
