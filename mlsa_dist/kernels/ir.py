"""Arithmetic that emits LLVM instructions, so that bit tricks read as formulas.

A `Real` or `Bits` wraps a scalar or a vector, and the same formula serves both.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

from llvmlite import ir
from numba.core import cgutils

DOUBLE, INT, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
V = TypeVar("V", bound="Value")


def bits_of(number: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


def spread(builder: Any, scalar: Any, width: int) -> Any:
    """A vector with this value in every lane."""
    first = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


def width_of(kind: Any) -> int:
    """The lanes of an LLVM type, or 0 for a scalar."""
    return int(kind.count) if isinstance(kind, ir.VectorType) else 0


def shaped(element: Any, width: int) -> Any:
    return ir.VectorType(element, width) if width else element


class _Splat(ir.Constant):
    """A constant vector of equal lanes, in a short form that keeps modules small."""

    def __init__(self, kind: Any, number: float) -> None:
        self.type, self.constant = kind, number

    def _get_reference(self) -> str:
        return f"splat ({ir.Constant(self.type.element, self.constant)})"


def constant(kind: Any, number: float) -> Any:
    """A constant, in every lane if `kind` is a vector."""
    return _Splat(kind, number) if width_of(kind) else ir.Constant(kind, number)


def declared(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    """Call an intrinsic or a C function by its name."""
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


class Value:
    """An LLVM value, with the builder that later instructions go to.

    A scalar that meets a vector stands for the same value in every lane.
    """

    element: ClassVar[Any]

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    @property
    def width(self) -> int:
        return width_of(self.raw.type)

    def widened(self, width: int) -> Self:
        if self.width or not width:
            return self
        return type(self)(self.builder, spread(self.builder, self.raw, width))

    def _shaped(self, element: Any) -> Any:
        return shaped(element, self.width)

    def _operands(self, *others: Value | float) -> list[Any]:
        """This value and the others, all as wide as the widest."""
        width = max(each.width for each in (self, *others) if isinstance(each, Value))
        first = self.widened(width).raw
        return [
            first,
            *(
                other.widened(width).raw
                if isinstance(other, Value)
                else constant(first.type, other)
                for other in others
            ),
        ]

    def _binary(self, instruction: str, other: Value | float) -> Self:
        return type(self)(self.builder, getattr(self.builder, instruction)(*self._operands(other)))


class Real(Value):
    """Doubles, with IEEE arithmetic and no fast-math flag."""

    element = DOUBLE

    def constant(self, number: float) -> Real:
        return Real(self.builder, constant(self.raw.type, float(number)))

    def intrinsic(self, name: str, *others: Real | float) -> Real:
        operands = self._operands(*others)
        kind = operands[0].type
        suffix = f"v{kind.count}f64" if width_of(kind) else "f64"
        return Real(self.builder, declared(self.builder, f"llvm.{name}.{suffix}", kind, *operands))

    def compare(self, operator: str, other: Real | float) -> Mask:
        """As in Python: NaN is unequal to everything, and in no other relation."""
        emit = self.builder.fcmp_unordered if operator == "!=" else self.builder.fcmp_ordered
        return Mask(self.builder, emit(operator, *self._operands(other)))

    def is_nan(self) -> Mask:
        return self.compare("!=", self)

    def is_finite(self) -> Mask:
        return abs(self) < math.inf

    def to_whole(self) -> Whole:
        """Rounded towards zero. The caller sees to it that the result fits."""
        return Whole(self.builder, self.builder.fptosi(self.raw, self._shaped(INT)))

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
        return self.intrinsic("fabs")

    def __lt__(self, other: Real | float) -> Mask:
        return self.compare("<", other)

    def __gt__(self, other: Real | float) -> Mask:
        return self.compare(">", other)

    def equals(self, other: Real | float) -> Mask:
        return self.compare("==", other)

    def muladd(self, factor: Real | float, term: Real | float) -> Real:
        """self * factor + term, fused where the CPU can. No formula may rely on the fusing."""
        return self.intrinsic("fmuladd", factor, term)

    def sqrt(self) -> Real:
        return self.intrinsic("sqrt")

    def floor(self) -> Real:
        return self.intrinsic("floor")

    def with_sign_of(self, other: Real) -> Real:
        return self.intrinsic("copysign", other)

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

    element = INT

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
        return Bits(self.builder, constant(self.raw.type, other)) - self

    def to_real(self) -> Real:
        """The nearest double."""
        return Real(self.builder, self.builder.uitofp(self.raw, self._shaped(DOUBLE)))

    def as_real(self) -> Real:
        return Real(self.builder, self.builder.bitcast(self.raw, self._shaped(DOUBLE)))


class Whole(Value):
    """Signed 64-bit integers, which wrap."""

    element = INT

    def __add__(self, other: Whole | int) -> Whole:
        return self._binary("add", other)

    def __sub__(self, other: Whole | int) -> Whole:
        return self._binary("sub", other)

    def __mul__(self, other: Whole | int) -> Whole:
        return self._binary("mul", other)

    def __and__(self, other: Whole | int) -> Whole:
        return self._binary("and_", other)

    def __or__(self, other: Whole | int) -> Whole:
        return self._binary("or_", other)

    def __xor__(self, other: Whole | int) -> Whole:
        return self._binary("xor", other)

    def __rshift__(self, count: Whole | int) -> Whole:
        return self._binary("ashr", count)

    def __lt__(self, other: Whole | int) -> Mask:
        return self.compare("<", other)

    def __gt__(self, other: Whole | int) -> Mask:
        return self.compare(">", other)

    def compare(self, operator: str, other: Whole | int) -> Mask:
        return Mask(self.builder, self.builder.icmp_signed(operator, *self._operands(other)))

    def is_below(self, count: Whole | int) -> Mask:
        """0 <= self < count, in one instruction."""
        return Mask(self.builder, self.builder.icmp_unsigned("<", *self._operands(count)))

    def quotient(self, divisor: Whole | int) -> Whole:
        """Rounded towards zero, as in C."""
        return self._binary("sdiv", divisor)

    def to_real(self) -> Real:
        return Real(self.builder, self.builder.sitofp(self.raw, self._shaped(DOUBLE)))


class Mask(Value):
    """Truth values, for choosing without a branch."""

    element = BIT

    def __and__(self, other: Mask) -> Mask:
        return self._binary("and_", other)

    def __or__(self, other: Mask) -> Mask:
        return self._binary("or_", other)

    def __xor__(self, other: Mask) -> Mask:
        return self._binary("xor", other)

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.raw))

    def any(self) -> Mask:
        """One truth value for all lanes."""
        if not self.width:
            return self
        bits = self.builder.bitcast(self.raw, ir.IntType(self.width))
        return Mask(self.builder, self.builder.icmp_unsigned("!=", bits, bits.type(0)))

    def to_whole(self) -> Whole:
        return Whole(self.builder, self.builder.zext(self.raw, self._shaped(INT)))

    def pick(self, chosen: V | float, otherwise: V | float) -> V:
        """One of two values of a class. At most one may be a Python number."""
        sides = chosen, otherwise
        values: list[Any] = [side for side in sides if isinstance(side, Value)]
        width, cls = max(each.width for each in (self, *values)), type(values[0])
        kind = shaped(cls.element, width)
        yes, no = (
            side.widened(width).raw if isinstance(side, Value) else constant(kind, side)
            for side in sides
        )
        return cls(self.builder, self.builder.select(self.raw, yes, no))

    def choose(self, chosen: Real | float, otherwise: Real | float) -> Real:
        if not isinstance(chosen, Real):
            chosen = Real(self.builder, DOUBLE(float(chosen)))
        return self.pick(chosen, otherwise if isinstance(otherwise, Real) else float(otherwise))
