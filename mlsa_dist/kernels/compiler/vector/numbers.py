"""The numbers of running code, and the conversions between their types."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler.emitter import Flag
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.ir import Mask, Real, Value, Whole

ANY_INTEGER = 2**63
"""The bound of an integer about which nothing is known."""
LARGEST = 2.0**63 - 2.0**12
"""An integer whose estimate in floats is below this has not overflowed."""
TOO_LARGE = "needs an integer of more than 64 bits exactly, or a fraction as an integer"
CLASSES: dict[type, type[Value]] = {float: Real, int: Whole, bool: Mask}
_ORDER = (bool, int, float)

Sources = frozenset[Hashable] | None


@dataclass(frozen=True, eq=False)
class Number:
    """A float, an integer or a boolean."""

    value: Any
    """A `Real`, a `Whole` or a `Mask`."""
    python: Flag = True
    """Where it is Python's own number, which raises errors, and not NumPy's, which gives NaN."""
    most: int = ANY_INTEGER
    """A bound on an integer's size, which spares most checks for overflow."""
    beyond: Real | None = None
    """Where this is not 0, it is the value of an integer expression that 64 bits cannot hold: one
    that overflowed, or a negative power. It serves wherever a float would."""
    sources: Sources = None
    """The fixed parameters and short loops that determine it, if nothing else does."""

    @property
    def element(self) -> type:
        return (
            float
            if isinstance(self.value, Real)
            else int
            if isinstance(self.value, Whole)
            else bool
        )

    @property
    def varying(self) -> bool:
        parts = self.value, self.python, self.beyond
        return any(isinstance(part, Value) and part.width for part in parts)

    @property
    def real(self) -> Real:
        if self.element is float:
            return self.value
        if self.element is bool:
            return self.value.choose(1.0, 0.0)
        if self.beyond is None:
            return self.value.to_real()
        return self.beyond.equals(0.0).choose(self.value.to_real(), self.beyond)

    @property
    def truth(self) -> Mask:
        if self.element is bool:
            return self.value
        exact = self.element is int and self.beyond is None
        return self.value.compare("!=", 0) if exact else self.real.compare("!=", 0.0)

    def whole(self, emit: Context) -> Whole:
        """An integer or a boolean, where nothing but its exact value will do."""
        if self.element is float:
            raise Unsupported("uses a float where an integer is needed")
        if self.beyond is not None:
            emit.fail(self.beyond.compare("!=", 0.0), TOO_LARGE)
        return self.value if self.element is int else self.value.to_whole()

    def promoted(self, element: type) -> Number:
        """The same value in a type that is at least as wide."""
        if element is self.element:
            return self
        if element is float:
            return Number(self.real, self.python, sources=self.sources)
        return Number(self.value.to_whole(), self.python, 1, sources=self.sources)

    def of_numpy(self) -> Number:
        return replace(self, python=False)


def is_known_number(value: Any) -> bool:
    return isinstance(value, (int, float, np.integer, np.bool_))


def is_number(value: Any) -> bool:
    return isinstance(value, Number) or is_known_number(value)


def element_of(value: Any) -> type:
    if isinstance(value, Number):
        return value.element
    return (
        float if isinstance(value, float) else bool if isinstance(value, (bool, np.bool_)) else int
    )


def widest(*elements: type) -> type:
    return max(elements, key=_ORDER.index)


def number(emit: Context, value: Any) -> Number:
    if isinstance(value, Number):
        return value
    if not is_known_number(value):
        raise Unsupported(f"uses {describe(value)} as a number")
    python, known = not isinstance(value, np.generic), frozenset[Hashable]()
    if (element := element_of(value)) is float:
        return Number(emit.real(value), python, sources=known)
    if element is bool:
        return Number(emit.mask(bool(value)), python, sources=known)
    if abs(int(value)) < ANY_INTEGER:
        return Number(emit.whole(int(value)), python, abs(int(value)), sources=known)
    if int(value).bit_length() > 1023:
        emit.raises("raised OverflowError: int too large to convert to float")
    return Number(emit.whole(0), python, beyond=emit.real(value), sources=known)


def describe(value: Any) -> str:
    """A value's type, for a message."""
    name = "None" if value is None else type(value).__name__.lower()
    return name if value is None else f"{'an' if name[0] in 'aeiou' else 'a'} {name}"


def sources_of(*values: Any) -> Sources:
    found = [value.sources for value in values if isinstance(value, Number)]
    return None if None in found else frozenset().union(*filter(None, found))


def known(emit: Context, value: Any, purpose: str) -> Any:
    """The value itself, for a purpose that cannot wait until the code runs."""
    if isinstance(value, Number):
        emit.make_known(value.sources, purpose)
    return value


def select(emit: Context, condition: Mask, chosen: Any, otherwise: Any) -> Number:
    element = widest(element_of(chosen), element_of(otherwise))
    a, b = (number(emit, side).promoted(element) for side in (chosen, otherwise))
    python, beyond = a.python, None
    if a.python is not b.python:
        python = condition.pick(emit.mask(a.python), emit.mask(b.python))
    if a.beyond is not None or b.beyond is not None:
        beyond = condition.choose(a.beyond or 0.0, b.beyond or 0.0)
    return Number(condition.pick(a.value, b.value), python, max(a.most, b.most), beyond)


def integer_from(emit: Context, rounded: Real, python: bool = True) -> Number:
    """The integer that a whole float stands for."""
    emit.fail(~rounded.is_finite(), "raised an error: cannot convert NaN or infinity to integer")
    fits = abs(rounded) < LARGEST
    return Number(fits.choose(rounded, 0.0).to_whole(), python, beyond=fits.choose(0.0, rounded))


def converted(emit: Context, value: Any, element: type) -> Number:
    """As by NumPy's `astype`, but NaN and overflow are errors."""
    x = number(emit, value)
    if element is bool:
        return Number(x.truth, False)
    if element is int and x.element is float:
        return integer_from(emit, x.value.intrinsic("trunc"), python=False)
    return x.promoted(element).of_numpy()
