"""Tuples, lists and what a `for` loop runs over.

A tuple or a list keeps its members apart for as long as it can, and becomes an array when it is
indexed by a number of the running code.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any

import numpy as np

from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.emitter import Cell
from mlsa_dist.kernels.compiler.vector import arrays
from mlsa_dist.kernels.compiler.vector.arithmetic import binary, in_python
from mlsa_dist.kernels.compiler.vector.arrays import Array, Length
from mlsa_dist.kernels.compiler.vector.choices import Choice
from mlsa_dist.kernels.compiler.vector.context import Context, Restart, Unsupported
from mlsa_dist.kernels.compiler.vector.numbers import (
    Number,
    describe,
    element_of,
    is_number,
    number,
    select,
    widest,
)
from mlsa_dist.kernels.ir import Whole

_PACKAGE = __name__.rpartition(".")[0]
MOST_TURNS = 128
"""The longest loop that is written out turn by turn, where its items must be known."""
_FEW_MEMBERS = 8
"""Choosing among so many members of a tuple is faster than indexing a copy in memory."""
_FEW_TURNS = 16
"""A list that is built in so many turns keeps its members apart, and so can become a tuple."""


class List:
    """A list that the function made.

    It holds its members as a tuple does, unless it changes in a loop or a branch. It then needs
    memory, and its items must be all numbers, or all arrays of one shape.
    """

    def __init__(self, emit: Context, members: Sequence[Any], site: Hashable = None) -> None:
        self.emit, self.site, self.members = emit, site or emit.site, list(members)
        self._path, self._made = emit.path, next(emit.clock)
        self.is_shared = False
        """Whether a copy stands for it too, so that it must not change."""
        self._array: Array | None = None
        self._length: Cell | None = None
        self._room: dict[Hashable, int] = {None: len(members)}
        if self.site in emit.facts.lists:
            element, most, inner = emit.facts.lists[self.site]
            most = max(most, len(members))
            self._array = arrays.allocated(
                emit, (most, *inner), element, True, self.site, not inner
            )
            for i, member in enumerate(members):
                self._store(self._array, emit.whole(i), member)
            if most > len(members):
                self._length = Cell(emit, Whole, self.site in emit.facts.ragged)
                self._length.set(emit.whole(len(members)))

    def contents(self) -> tuple[Any, ...] | Array:
        """What it holds now."""
        if self._array is None:
            return tuple(self.members)
        most = arrays.capacity_of(self._array.shape[0])
        length = most if self._length is None else Length(self._length.get(), most, is_full=True)
        array = replace(self._array, shape=(length, *self._array.shape[1:]), is_list=True)
        return replace(array, of_arrays=True, write=None, site=None) if array.shape[1:] else array

    def _store(self, array: Array, at: Whole, item: Any) -> None:
        emit, row = self.emit, None if is_number(item) else as_array(self.emit, item)
        if row is not None:
            # Python would hold the array itself, so the original must not change any more.
            for buffer in row.buffers:
                buffer.share()
        with arrays.each_index(emit, array.shape[1:]) as index:
            array.store(emit, (at, *index), item if row is None else row.read(index))

    def _can_change_members(self) -> bool:
        if self.is_shared:
            raise Unsupported("changes a list that has two names after a branch or in a loop")
        repeated = any(loop.start > self._made for loop in self.emit.loops)
        return self._array is None and self.emit.path == self._path and not repeated

    def _make_room(self, value: Any) -> Array:
        items = [value, *self.members]
        elements, shapes = zip(*(_item_type(self.emit, item) for item in items), strict=True)
        element, most, inner = self.emit.facts.lists.get(self.site, (bool, 0, shapes[0]))
        if {*shapes} != {inner}:
            raise Unsupported("changes a list of arrays of several shapes in a loop or a branch")
        needed = widest(element, *elements), max(most, sum(self._room.values())), inner
        if self._array is None or needed != (element, most, inner):
            self.emit.facts.lists[self.site] = needed
            raise Restart
        return self._array

    def append(self, value: Any) -> None:
        emit, value = self.emit, arrays.force(self.emit, value)
        if self._can_change_members():
            self.members.append(value)
            self._room[None] += 1
            return
        loops, turns = [loop for loop in emit.loops if loop.start > self._made], 1
        for loop in loops:
            length = loop.items and loop.items.length
            if not isinstance(length, int):
                emit.make_known(length and length.sources, "builds a list of a length")
            turns *= max(length - loop.first, 0)
        if self._array is None and turns <= (_FEW_TURNS if _fits_memory(value) else MOST_TURNS):
            emit.learn(emit.facts.unrolled, *(loop.site for loop in loops))
        self._room[emit.site, emit.turns] = turns
        array = self._make_room(value)
        (buffer,) = array.buffers
        if (lanes := buffer.lanes_writing()) is not True:
            emit.learn(emit.facts.ragged, self.site)
        if self._length is not None:
            self._store(array, end := self._length.get(), value)
            self._length.set(end + 1, lanes)

    def set(self, key: Any, value: Any) -> None:
        emit, value = self.emit, arrays.force(self.emit, value)
        if self._can_change_members() and isinstance(key, (int, np.integer)):
            in_python(emit, operator.setitem, self.members, key, value)
            return
        if not is_number(value):
            raise Unsupported("replaces an item by other than a number in a loop or a branch")
        self._make_room(value)
        array = self.contents()
        assert isinstance(array, Array)
        array.store(emit, (position(emit, key, array.shape[0]),), value)


def _fits_memory(item: Any) -> bool:
    return is_number(item) or (
        isinstance(item, (Array, np.ndarray)) and not getattr(item, "is_list", False)
    )


def _item_type(emit: Context, item: Any) -> tuple[type, tuple[int, ...]]:
    if is_number(item):
        return element_of(item), ()
    if not _fits_memory(item):
        raise Unsupported("changes a list of lists, tuples or objects in a long loop or a branch")
    array = as_array(emit, item)
    return array.element, arrays.fixed(emit, array.shape, "lists")


class Record:
    """A dict with known keys that the function made, or an instance of the user's class `cls`.

    Each value is in a list of one item, and so can change wherever a list can.
    """

    def __init__(self, emit: Context, entries: dict[Any, Any], cls: type = dict) -> None:
        self.emit, self.cls, self._site = emit, cls, emit.site
        self._path, self._made = emit.path, next(emit.clock)
        self.fields: dict[Any, List] = {}
        for key, value in entries.items():
            self.set(key, value)

    def get(self, key: Any) -> Any:
        held = self.fields[key].contents()
        return held.read((self.emit.whole(0),)) if isinstance(held, Array) else held[0]

    def set(self, key: Any, value: Any) -> None:
        emit = self.emit
        if not is_known(key):
            index = key.index if isinstance(key, Choice) else key
            emit.make_known(getattr(index, "sources", None), "sets a key")
        if key in self.fields:
            self.fields[key].set(0, value)
            return
        emit.learn(
            emit.facts.unrolled, *(x.site for x in emit.loops if x.start > self._made and x.items)
        )
        if emit.path != self._path or any(loop.start > self._made for loop in emit.loops):
            raise Unsupported("adds a key or an attribute in a loop or a branch")
        self.fields[key] = List(emit, [arrays.force(emit, value)], (self._site, key))

    def contents(self) -> Any:
        return {key: self.get(key) for key in self.fields} if self.cls is dict else self


def contents(value: Any) -> Any:
    """A list as a tuple or an array, and a dict as Python's. Anything else stays as it is."""
    return value.contents() if isinstance(value, (List, Record)) else value


def leaves(value: Any) -> Iterator[Any]:
    """A value and all that is inside it."""
    yield value
    if isinstance(value, List):
        yield from leaves(value.members) if value._array is None else [value._array]
    elif isinstance(value, Record):
        yield from leaves(value.fields)
    elif isinstance(value, slice):
        yield from (value.start, value.stop, value.step)
    elif isinstance(value, (tuple, list, dict)):
        for member in value.values() if isinstance(value, dict) else value:
            yield from leaves(member)


def is_known(value: Any) -> bool:
    """Whether this is an ordinary Python value, with no part that belongs to running code."""
    return not any(type(leaf).__module__.startswith(_PACKAGE) for leaf in leaves(value))


def as_known(value: Any) -> Any:
    """The same with Python's own lists in place of ours, where they hold their members."""
    if isinstance(value, List) and isinstance(members := value.contents(), tuple):
        return list(map(as_known, members))
    return kinds.as_tuple(type(value), map(as_known, value)) if isinstance(value, tuple) else value


def position(emit: Context, key: Any, extent: arrays.Extent) -> Whole:
    """An index, counted from the end if it is negative, and checked."""
    index, count = number(emit, key).whole(emit), arrays.count_of(extent)
    index = (index < 0).pick(index + count, index)
    inside = index.is_below(count)
    if not arrays.capacity_of(extent):
        emit.raises("raised IndexError: the array is empty")
    emit.fail(~inside, "raised IndexError: an index is out of range")
    # Lanes that are off the path, or whose error is excused, read the first entry.
    return inside.pick(index, 0) if index.width or emit.excused else index


def _stacked(emit: Context, members: Sequence[Any]) -> Array:
    """A new array whose rows are the members."""
    rows = [each if is_number(each) else as_array(emit, each) for each in members]
    shapes = {
        arrays.fixed(emit, row.shape, "stacks") if isinstance(row, Array) else () for row in rows
    }
    if len(shapes) > 1:
        raise Unsupported("makes an array of rows that differ in length")
    inner = shapes.pop() if rows else ()
    origin = (emit.whole(0),) * len(inner)
    samples = [
        arrays.trial(emit, lambda row=row: row.read(origin)) if inner else number(emit, row)  # type: ignore[misc]
        for row in rows
    ]
    element = widest(*(sample.element for sample in samples)) if rows else float
    python = any(sample.python is not False for sample in samples)
    varying = any(sample.varying for sample in samples)
    array = arrays.allocated(emit, (len(rows), *inner), element, varying, python=python)
    for i, row in enumerate(rows):
        with arrays.each_index(emit, inner) as index:
            array.store(emit, (emit.whole(i), *index), row.read(index) if inner else row)
    return replace(array, is_list=True)


def _is_table(value: Any) -> bool:
    try:
        return is_known(value) and np.asarray(value).dtype.kind in "bif"
    except ValueError:  # its rows differ in length
        return False


def as_array(emit: Context, value: Any) -> Array:
    """An array with the entries of an array, a tuple or a list."""
    if isinstance(value := contents(value), Array):
        return value
    if isinstance(value, np.ndarray):
        return arrays.table(emit, value)
    if hasattr(value, "packed"):
        return value.packed(emit)
    if id(value) in emit.tables:
        return emit.tables[id(value)][1]
    if not isinstance(value, (tuple, list, range)):
        raise Unsupported(f"uses {describe(value)} as an array")
    if _is_table(value):
        return arrays.table(emit, value, python=True)
    # A tuple that is older than a loop is copied once, before it.
    home = next((loop.before for loop in emit.loops if id(value) in loop.known), None)
    hoisted = home is not None and all(map(is_number, value))
    with emit.builder.goto_block(home) if hoisted else nullcontext():
        return _stacked(emit, value)


def row_of(array: Array, at: Whole) -> Array | Number:
    if len(array.shape) == 1:
        return array.read((at,))
    return array.view(array.shape[1:], lambda index: (at, *index))


def member_at(emit: Context, members: Sequence[Any], index: Number) -> Any:
    """The member of a tuple at an index of the running code, which is in range."""
    if all(map(is_number, members)):
        if len(members) > _FEW_MEMBERS:
            found = as_array(emit, members).read((index.value,))
        else:
            found = number(emit, members[0])
            for i, member in enumerate(members[1:], 1):
                found = select(emit, index.value.compare("==", i), member, found)
        return replace(found, sources=index.sources if is_known(members) else None)
    if all(isinstance(member, tuple) and len(member) == len(members[0]) for member in members):
        columns = zip(*members, strict=True)
        return kinds.as_tuple(type(members[0]), [member_at(emit, c, index) for c in columns])
    if isinstance(members[0], (List, Record)):  # each may be written to
        emit.make_known(index.sources, "picks among lists or objects of its own by an index")
    if _is_table(known := as_known(tuple(members)) if not is_known(members) else members):
        python = not isinstance(known[0], np.ndarray)
        return row_of(arrays.table(emit, known, python), index.value)
    if is_known(members) and not any(isinstance(m, (np.ndarray, FunctionType)) for m in members):
        emit.choices |= index.sources or set()
        return Choice(tuple(members), index)
    return emit.make_known(
        index.sources, "picks among arrays, functions or mixed values by an index"
    )


def for_each(emit: Context, choice: Choice, function: Callable[[Any], Any]) -> Any:
    """What a function gives for the chosen member. It runs for all, so it must have no effect."""
    results, errors = {}, {}
    for i, member in enumerate(choice.members):
        try:
            results[i] = function(member)
        except (LookupError, AttributeError) as error:
            errors[i] = f"raised {type(error).__name__}: {error}"
    places = range(len(choice.members))
    for cause in dict.fromkeys(errors.values()):
        if not results:
            emit.raises(cause)
        raising = tuple(errors.get(i) == cause for i in places)
        emit.fail(member_at(emit, raising, choice.index).truth, cause)
    spare = next(iter(results.values()))
    if all(result is spare for result in results.values()):
        return spare
    return member_at(emit, tuple(results.get(i, spare) for i in places), choice.index)


@dataclass(eq=False)
class Iterable:
    """What a `for` loop runs over."""

    length: int | Number
    item: Callable[[Any], Any]
    """The item at an `int` or a `Number`, which is in range."""
    turns_left: float = math.inf
    """How often it can still be run over. A `zip` is empty the second time."""


def iterable(emit: Context, value: Any) -> Iterable:
    if isinstance(value, Iterable):
        if value.turns_left < 1:
            raise Unsupported("runs over one iterator twice")
        value.turns_left -= 1
        return Iterable(value.length, value.item)
    if hasattr(value, "as_list"):
        value = value.as_list()
    if isinstance(value, range):
        return stepping(
            emit, value.start, value.step, len(value), max(abs(value.start), abs(value.stop))
        )
    if isinstance(value, Record) and value.cls is dict:
        value = tuple(value.fields)
    if isinstance(value, (dict, type({}.keys()), type({}.values()), type({}.items()))):
        value = tuple(value)
    source = arrays.force(emit, value)
    if isinstance(value := contents(source), (tuple, list)):

        def member(i: Any) -> Any:
            now = value if not isinstance(source, List) else source.contents()
            return member_at(emit, now, i) if isinstance(i, Number) else now[i]  # type: ignore[index,arg-type]

        return Iterable(len(value), member)
    array = as_array(emit, value)
    if not array.shape:
        raise Unsupported("runs over an array of no dimensions")

    def row(i: Any) -> Any:
        if isinstance(value, np.ndarray) and not isinstance(i, Number):
            return value[i]
        return row_of(array, arrays.within(number(emit, i).value, array.shape[0]))

    return Iterable(arrays.length_of(array.shape[0]), row)


def stepping(emit: Context, start: Any, step: Any, length: int | Number, most: int) -> Iterable:
    """The integers start, start + step and so on, none of which is larger than `most` in size."""

    def item(i: Any) -> Any:
        if not any(isinstance(each, Number) for each in (start, step, i)):
            return start + step * i
        a, b, n = (number(emit, each).promoted(int) for each in (start, step, i))
        bound = binary(emit, operator.add, a, binary(emit, operator.mul, b, n))
        return Number(
            a.value + b.value * n.value, most=min(most, bound.most), sources=bound.sources
        )

    return Iterable(length, item)


def members_of(emit: Context, value: Any, count: int | None = None) -> tuple[Any, ...]:
    """All the items, one by one. `count` is how many there must be, for unpacking."""
    items = iterable(emit, value)
    cause = f"raised ValueError: there are not {count} values to unpack"
    if isinstance(length := items.length, Number):
        if count is None or emit.excused:
            emit.make_known(length.sources, "makes a tuple of a length")
        emit.fail(length.value.compare("!=", count), cause)
    elif count is None:
        count = length
    elif count != length:
        emit.raises(cause)
    return tuple(arrays.force(emit, items.item(i)) for i in range(count))
