"""Variables whose value depends on the way that a sample came: after a branch, or in a loop.

A *form* is what all the values of such a variable have in common, and a `Slot` holds one of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.emitter import Cell, Flag, both, mask_of
from mlsa_dist.kernels.compiler.vector import arrays
from mlsa_dist.kernels.compiler.vector.arrays import Array, Index, Length, Shape
from mlsa_dist.kernels.compiler.vector.choices import Choice
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.indexing import Selection
from mlsa_dist.kernels.compiler.vector.numbers import (
    ANY_INTEGER,
    CLASSES,
    Number,
    describe,
    is_known_number,
    is_number,
    number,
    widest,
)
from mlsa_dist.kernels.compiler.vector.sequences import List, as_array, is_known, member_at
from mlsa_dist.kernels.ir import Mask, Real, Whole

_SMALL, _COUNTER, _SMALL_STEP = 2**31, 2**60, 2**20
"""Bounds that are tried for an integer in a loop. One that grows by at most `_SMALL_STEP` a turn
would need 2⁴⁰ turns to double from `_COUNTER`, so it needs no check for overflow."""
_MOST_CHOICES = 256
"""The most strings or objects that one variable may hold. Each is compared with all the others."""


class Unset:
    """The value of a variable that has none on this path."""


UNSET = Unset()


@dataclass(frozen=True, eq=False)
class Same:
    """The form of a variable that has had only one value."""

    value: Any


@dataclass(frozen=True)
class NumberForm:
    element: type
    varying: bool
    python: bool | None
    """None if that is known only when the code runs."""
    most: int
    beyond: bool


@dataclass(frozen=True)
class TupleForm:
    cls: type
    members: tuple[Any, ...]


@dataclass(frozen=True)
class ArrayForm:
    shape: tuple[int, ...]
    element: type
    is_list: bool
    ragged: bool | None = None
    """None for a fixed shape. Otherwise it has one dimension, the shape bounds its length, and
    this tells whether the length differs between samples."""


@dataclass(frozen=True)
class ChoiceForm:
    members: tuple[Same | NumberForm, ...]
    varying: bool

    def place_of(self, value: Any) -> int | None:
        for i, member in enumerate(self.members):
            if is_same(member.value, value) if isinstance(member, Same) else is_number(value):
                return i
        return None


Form = Same | NumberForm | TupleForm | ArrayForm | ChoiceForm


def is_same(a: Any, b: Any) -> bool:
    plain = is_known_number(a) or isinstance(a, str)
    return a is b or (plain and type(a) is type(b) and repr(a) == repr(b))


def open_form(emit: Context, value: Any) -> Form:
    """The form of this value and others like it, where such others can be held."""
    if is_number(value):
        x = number(emit, value)
        python = x.python if isinstance(x.python, bool) else None
        most = {int: x.most, bool: 1, float: 0}[x.element]
        return NumberForm(x.element, x.varying, python, most, x.beyond is not None)
    if isinstance(value, tuple):
        return TupleForm(type(value), tuple(open_form(emit, member) for member in value))
    if isinstance(value, (Array, np.ndarray, List, list)):
        if (array := as_array(emit, value)).of_arrays:
            raise Unsupported("replaces a list of arrays in a loop or a branch")
        try:
            shape = arrays.fixed(emit, array.shape, "carries through a loop or a branch")
        except Unsupported:
            if len(array.shape) > 1:
                raise
            most, ragged = arrays.capacity_of(array.shape[0]), arrays.is_ragged(*array.shape)
            return ArrayForm((most,), array.element, array.is_list, ragged)
        return ArrayForm(shape, array.element, array.is_list)
    if isinstance(value, Selection):
        most = math.prod(map(arrays.capacity_of, value.kept.shape))
        return ArrayForm((most,), value.values.element, False, True)
    if isinstance(value, Choice) and (form := _with_choices(emit, ChoiceForm((), False), value)):
        return form
    return Same(value)


def _with_choices(
    emit: Context, form: ChoiceForm, value: Any, looping: bool = False
) -> ChoiceForm | None:
    """A form that holds this value too, or each that it may be. A number goes only with None."""
    options = value.members if isinstance(value, Choice) else (value,)
    members = list(form.members)
    if len(options) > _MOST_CHOICES:
        return None
    for option in options:
        place = ChoiceForm(tuple(members), False).place_of(option)
        if is_number(option):
            wider: Any = widened(
                emit, Same(UNSET) if place is None else members[place], option, looping
            )
            if place is None:
                members.append(wider)
            else:
                members[place] = wider
        elif not is_known(option) or isinstance(option, (np.ndarray, tuple, list)):
            return None
        elif place is None:
            members.append(Same(option))
    others = [member.value for member in members if isinstance(member, Same)]
    if len(others) < len(members) and any(each is not None for each in others):
        return None
    varying = form.varying or (isinstance(value, Choice) and value.index.varying)
    return ChoiceForm(tuple(members), varying)


def widened(emit: Context, form: Form, value: Any, looping: bool = False) -> Form:
    """A form that holds this value too. It is the same object if it did so already."""
    if isinstance(value, Unset):
        return form
    if isinstance(form, Same):
        if is_same(form.value, value):
            return form
        if isinstance(form.value, Unset):
            return open_form(emit, value)
        old = form.value
        form = (
            TupleForm(type(old), (*map(Same, old),))
            if isinstance(old, tuple)
            else open_form(emit, old)
        )
    wider: Form | None = None
    if isinstance(form, TupleForm):
        if isinstance(value, tuple) and len(value) == len(form.members):
            pairs = zip(form.members, value, strict=True)
            wider = TupleForm(form.cls, tuple(widened(emit, *pair, looping) for pair in pairs))
    elif isinstance(form, (Same, ChoiceForm)) or value is None or isinstance(value, Choice):
        start = form if isinstance(form, ChoiceForm) else None
        if isinstance(form, NumberForm) or (isinstance(form, Same) and is_known(form.value)):
            start = ChoiceForm((form,), False)
        wider = start and _with_choices(emit, start, value, looping)
    elif isinstance(new := open_form(emit, value), NumberForm) and isinstance(form, NumberForm):
        wider = _either_number(form, new, looping)
    elif isinstance(new, ArrayForm) and isinstance(form, ArrayForm):
        wider = _either_array(form, new, looping)
    if wider is None:
        raise Unsupported(
            f"has {describe(value)} here, where another branch or turn has another type or shape"
        )
    return form if wider == form else wider


def _either_array(old: ArrayForm, new: ArrayForm, looping: bool) -> ArrayForm | None:
    element = widest(old.element, new.element)
    if old.is_list != new.is_list:
        return None
    if old.shape == new.shape and old.ragged is new.ragged is None:
        return replace(old, element=element)
    # One that grows in a loop has no bound.
    if len(old.shape) != 1 or len(new.shape) != 1 or (looping and new.shape > old.shape):
        return None
    return ArrayForm(
        max(old.shape, new.shape), element, old.is_list, bool(old.ragged or new.ragged)
    )


def _either_number(old: NumberForm, new: NumberForm, looping: bool) -> NumberForm:
    element, most = widest(old.element, new.element), max(old.most, new.most)
    if element is float:
        most = 0
    elif looping and most > old.most:
        if _COUNTER <= old.most < 2 * _COUNTER and most <= old.most + _SMALL_STEP:
            most = old.most
        else:
            most = next((bound for bound in (_SMALL, _COUNTER) if most <= bound), ANY_INTEGER)
    python = old.python if old.python is new.python else None
    beyond = element is int and (old.beyond or new.beyond)
    return NumberForm(element, old.varying or new.varying, python, most, beyond)


def for_each_lane(form: Form) -> Form:
    """The form in which each lane has a value of its own."""
    if isinstance(form, TupleForm):
        return TupleForm(form.cls, tuple(map(for_each_lane, form.members)))
    if isinstance(form, ArrayForm) and form.ragged is not None:
        return replace(form, ragged=True)
    if isinstance(form, ChoiceForm):
        members: Any = tuple(map(for_each_lane, form.members))
        return ChoiceForm(members, True)
    return replace(form, varying=True) if isinstance(form, NumberForm) else form


class Slot:
    """Room for a value of a form."""

    def __init__(self, emit: Context, form: Form) -> None:
        self._emit, self.form = emit, form
        if isinstance(form, (TupleForm, ChoiceForm)):
            self._members = [Slot(emit, member) for member in form.members]
        if isinstance(form, ChoiceForm):
            self._value = Cell(emit, Whole, form.varying)
        elif isinstance(form, ArrayForm):
            made = arrays.allocated(emit, form.shape, form.element, True, python=form.is_list)
            self.array = replace(made, is_list=form.is_list)
            """As it was last loaded."""
            self._length = None if form.ragged is None else Cell(emit, Whole, form.ragged)
        elif isinstance(form, NumberForm):
            self._value = Cell(emit, CLASSES[form.element], form.varying)
            self._python = Cell(emit, Mask, form.varying) if form.python is None else None
            self._beyond = Cell(emit, Real, form.varying) if form.beyond else None

    def load(self) -> Any:
        if isinstance(form := self.form, Same):
            return form.value
        if isinstance(form, TupleForm):
            return kinds.as_tuple(form.cls, [member.load() for member in self._members])
        if isinstance(form, ArrayForm):
            if self._length is not None:
                length, most = self._length.get(), form.shape[0]
                length = length.is_below(most + 1).pick(length, 0)
                self.array = replace(self.array, shape=(Length(length, most),))
            return self.array
        if isinstance(form, ChoiceForm):
            # A lane that never stored here must still pick a member.
            index = self._value.get()
            index = index.is_below(len(form.members)).pick(index, 0)
            members = tuple(member.load() for member in self._members)
            return Choice(members, Number(index, most=len(members)))
        python = self._python.get() if self._python else bool(form.python)
        return Number(
            self._value.get(), python, form.most, self._beyond.get() if self._beyond else None
        )

    def pairs(self, value: Any) -> list[tuple[Slot, Any]]:
        """The slots of numbers and arrays in this one, each with its part of the value."""
        if isinstance(self.form, Same) or isinstance(value, Unset):
            return []
        if isinstance(self.form, TupleForm):
            members = zip(self._members, value, strict=True)
            return [pair for slot, member in members for pair in slot.pairs(member)]
        return [(self, value)]

    def store(self, value: Any, where: Flag = True) -> None:
        emit = self._emit
        for slot, part in self.pairs(value):
            if isinstance(slot.form, NumberForm):
                x = number(emit, part).promoted(slot.form.element)
                slot._value.set(x.value, where)
                if slot._python:
                    slot._python.set(emit.mask(x.python), where)
                if slot._beyond:
                    slot._beyond.set(x.beyond or emit.real(0.0), where)
            elif isinstance(slot.form, ChoiceForm):
                slot._choose(slot.form, part, where)
            elif part is not slot.array:
                slot._copy(part, where)

    def _choose(self, form: ChoiceForm, value: Any, where: Flag) -> None:
        choice = value if isinstance(value, Choice) else Choice((value,), number(self._emit, 0))
        places = tuple(map(form.place_of, choice.members))
        self._value.set(member_at(self._emit, places, choice.index).value, where)
        given = next(filter(is_number, choice.members), False)
        for member in self._members:
            member.store(given, where)

    def _copy(self, value: Any, where: Flag) -> None:
        emit, (buffer,) = self._emit, self.array.buffers
        # A view from code that was skipped may point anywhere, so it must not be read.
        with emit.when(both(where, mask_of(emit.path))):
            source = as_array(emit, value)
            if self._length is not None:
                self._length.set(emit.whole(arrays.count_of(source.shape[0])), where)
            with arrays.each_index(emit, source.shape) as index:
                entry = source.read(index).promoted(self.array.element)
                raw = entry.whole(emit) if entry.element is int else entry.value
                offset = arrays.offset_of(
                    emit, index, list(map(arrays.capacity_of, self.array.shape))
                )
                buffer.storage.store(offset, raw, where)


def fold(emit: Context, shape: Shape, start: Any, step: Callable[[Any, Index], Any]) -> Any:
    """The last of the values `step(value, index)`, for each index of a shape in turn."""
    form, outside = open_form(emit, start), len(emit.path)
    form = for_each_lane(form) if arrays.is_ragged(*shape) else form
    while True:
        take_back = emit.checkpoint()
        (slot := Slot(emit, form)).store(start)
        with arrays.each_index(emit, shape) as index:
            value = step(slot.load(), index)
            if (wider := widened(emit, form, value, looping=True)) is form:
                slot.store(value, mask_of(emit.path[outside:]))
        if wider is form:
            return slot.load()
        take_back()
        form = wider
