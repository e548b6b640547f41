"""Arithmetic that emits LLVM instructions, so that bit tricks read as formulas.

A `Real` or `Bits` wraps a scalar or a vector, and the same formula serves both.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

DOUBLE, INT, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)


def bits_of(number: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


def spread(builder: Any, scalar: Any, width: int) -> Any:
    """A vector with this value in every lane."""
    first = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


class Value:
    """An LLVM value, with the builder that later instructions go to."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def _shaped(self, element: Any) -> Any:
        width = getattr(self.raw.type, "count", None)
        return element if width is None else ir.VectorType(element, width)

    def _operand(self, other: Value | float) -> Any:
        return other.raw if isinstance(other, Value) else ir.Constant(self.raw.type, other)

    def _binary(self, instruction: str, other: Value | float) -> Any:
        emit = getattr(self.builder, instruction)
        return type(self)(self.builder, emit(self.raw, self._operand(other)))


class Real(Value):
    """Doubles, with IEEE arithmetic and no fast-math flag."""

    def constant(self, number: float) -> Real:
        return Real(self.builder, self._operand(float(number)))

    def _call(self, name: str, *others: Real | float) -> Real:
        kind = self.raw.type
        suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
        operands = [self.raw, *map(self._operand, others)]
        signature = ir.FunctionType(kind, [kind] * len(operands))
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, f"llvm.{name}.{suffix}"
        )
        return Real(self.builder, self.builder.call(function, operands))

    def _compare(self, operator: str, other: Real | float) -> Mask:
        return Mask(
            self.builder, self.builder.fcmp_ordered(operator, self.raw, self._operand(other))
        )

    def __add__(self, other: Real | float) -> Real:
        return self._binary("fadd", other)

    def __sub__(self, other: Real | float) -> Real:
        return self._binary("fsub", other)

    def __mul__(self, other: Real | float) -> Real:
        return self._binary("fmul", other)

    def __truediv__(self, other: Real | float) -> Real:
        return self._binary("fdiv", other)

    def __rsub__(self, other: float) -> Real:
        return self.constant(other) - self

    def __rtruediv__(self, other: float) -> Real:
        return self.constant(other) / self

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.raw))

    def __abs__(self) -> Real:
        return self._call("fabs")

    def __lt__(self, other: Real | float) -> Mask:
        return self._compare("<", other)

    def __gt__(self, other: Real | float) -> Mask:
        return self._compare(">", other)

    def equals(self, other: Real | float) -> Mask:
        return self._compare("==", other)

    def muladd(self, factor: Real | float, term: Real | float) -> Real:
        """self * factor + term, fused where the CPU can. No formula may rely on the fusing."""
        return self._call("fmuladd", factor, term)

    def sqrt(self) -> Real:
        return self._call("sqrt")

    def floor(self) -> Real:
        return self._call("floor")

    def with_sign_of(self, other: Real) -> Real:
        return self._call("copysign", other)

    def clamp(self, low: float, high: float) -> Real:
        """NaN stays NaN."""
        capped = (self > high).choose(self.constant(high), self)
        return (capped < low).choose(self.constant(low), capped)

    def polynomial(self, coefficients: Sequence[float]) -> Real:
        """The constant term comes first. Horner's rule on pairs of terms has half the latency."""
        square, (first, *rest) = self * self, coefficients
        total, *pairs = [
            self.muladd(rest[i + 1], rest[i]) if i + 1 < len(rest) else self.constant(rest[i])
            for i in reversed(range(0, len(rest), 2))
        ]
        for pair in pairs:
            total = total.muladd(square, pair)
        return total.muladd(self, first)  # added last, so that it is rounded once

    def horner(self, coefficients: Sequence[float]) -> Real:
        """The same with the fewest instructions, for where other lanes hide the latency."""
        total = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total.muladd(self, coefficient)
        return total

    def as_bits(self) -> Bits:
        return Bits(self.builder, self.builder.bitcast(self.raw, self._shaped(INT)))


class Bits(Value):
    """Unsigned 64-bit integers."""

    def __add__(self, other: Bits | int) -> Bits:
        return self._binary("add", other)

    def __sub__(self, other: Bits | int) -> Bits:
        return self._binary("sub", other)

    def __mul__(self, other: Bits | int) -> Bits:
        return self._binary("mul", other)

    def __and__(self, other: Bits | int) -> Bits:
        return self._binary("and_", other)

    def __or__(self, other: Bits | int) -> Bits:
        return self._binary("or_", other)

    def __xor__(self, other: Bits | int) -> Bits:
        return self._binary("xor", other)

    def __lshift__(self, count: int) -> Bits:
        return self._binary("shl", count)

    def __rshift__(self, count: int) -> Bits:
        return self._binary("lshr", count)

    def __rsub__(self, other: int) -> Bits:
        return Bits(self.builder, self._operand(other)) - self

    def to_real(self) -> Real:
        """The nearest double."""
        return Real(self.builder, self.builder.uitofp(self.raw, self._shaped(DOUBLE)))

    def as_real(self) -> Real:
        return Real(self.builder, self.builder.bitcast(self.raw, self._shaped(DOUBLE)))


class Mask(Value):
    """Truth values, for choosing without a branch."""

    def __and__(self, other: Mask) -> Mask:
        return self._binary("and_", other)

    def __or__(self, other: Mask) -> Mask:
        return self._binary("or_", other)

    def __xor__(self, other: Mask) -> Mask:
        return self._binary("xor", other)

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.raw))

    def choose(self, chosen: Real | float, otherwise: Real | float) -> Real:
        kind = self._shaped(DOUBLE)
        yes, no = (
            side.raw if isinstance(side, Real) else ir.Constant(kind, float(side))
            for side in (chosen, otherwise)
        )
        return Real(self.builder, self.builder.select(self.raw, yes, no))
