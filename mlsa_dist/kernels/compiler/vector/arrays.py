"""Arrays of running code.

An array is a shape and a rule for its entries. The result of an operation on whole arrays is
*lazy*: its rule computes an entry from those of the operands, so that a chain of operations is one
loop and needs no memory. It is *forced* into a `Buffer` before it could be read twice, or before
its operands could change.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from llvmlite import ir

from mlsa_dist.kernels.compiler import kinds
from mlsa_dist.kernels.compiler.emitter import Cell, Flag, both, mask_of
from mlsa_dist.kernels.compiler.storage import ELEMENTS, Storage
from mlsa_dist.kernels.compiler.vector.context import Context, Unsupported
from mlsa_dist.kernels.compiler.vector.numbers import Number, Sources, converted, number
from mlsa_dist.kernels.ir import INT, Whole

_INLINE_TABLE = 64
"""A constant array of up to this size becomes part of the code, where LLVM can read it."""
_MOST_ENTRIES = 2**24
"""The most entries of one array of a sample. All lanes together then take up to 1 GB."""


@dataclass(frozen=True, eq=False)
class Length:
    """An extent that is known only when the code runs. It is from 0 to `most` in every lane."""

    value: Whole
    most: int
    sources: Sources = None
    is_full: bool = False
    """Whether it is expected to reach `most`, as that of a list which a loop has filled."""


Extent = int | Length
Shape = tuple[Extent, ...]
Index = tuple[Whole, ...]


def count_of(extent: Extent) -> Whole | int:
    return extent.value if isinstance(extent, Length) else extent


def capacity_of(extent: Extent) -> int:
    return extent.most if isinstance(extent, Length) else extent


def is_ragged(*extents: Extent) -> bool:
    """Whether any of these differs between samples."""
    return any(isinstance(extent, Length) and extent.value.width for extent in extents)


def within(index: Whole, extent: Extent) -> Whole:
    """An index that is in range on the path, made safe to read at in the other lanes."""
    return index.is_below(count_of(extent)).pick(index, 0) if index.width else index


def length_of(extent: Extent) -> Number | int:
    """An extent as the user's code sees it."""
    if isinstance(extent, Length):
        return Number(extent.value, most=extent.most, sources=extent.sources)
    return extent


def fixed(emit: Context, shape: Shape, purpose: str) -> tuple[int, ...]:
    for extent in shape:
        if isinstance(extent, Length):
            emit.make_known(extent.sources, f"{purpose} an array of a length")
    return tuple(map(capacity_of, shape))


def offset_of(emit: Context, index: Index, sizes: Sequence[Whole | int]) -> Whole:
    """The place of an entry in row-major order."""
    offset = index[0] if index else emit.whole(0)
    for position, size in zip(index[1:], sizes[1:], strict=True):
        offset = offset * size + position
    return offset


@contextmanager
def each_index(emit: Context, shape: Shape) -> Iterator[Index]:
    with ExitStack() as loops:
        yield tuple(loops.enter_context(emit.counting(count_of(extent))) for extent in shape)


class Buffer:
    """The memory of an array that the function made."""

    def __init__(
        self, emit: Context, element: type, count: int, site: Hashable, varying: bool
    ) -> None:
        if count > _MOST_ENTRIES:
            raise Unsupported(f"makes an array of {count:,} entries")
        varying = varying or site in emit.facts.written
        self.storage = Storage.fresh(emit, element, count, varying)
        self.emit, self.site, self._varying = emit, site, varying
        self._path, self._made = emit.path, next(emit.clock)
        self.written, self._shared = 0, False

    def lanes_writing(self) -> Flag:
        """The lanes on the path, or True if these are all that can see the buffer."""
        narrower = tuple(term for term in self.emit.path if term.mask.width)
        return mask_of(tuple(term for term in narrower if term not in self._path))

    def write(self, offset: Whole, value: Any, where: Flag) -> None:
        where = both(where, self.lanes_writing())
        if not self._varying and (offset.width or value.width or getattr(where, "width", 0)):
            self.emit.learn(self.emit.facts.written, self.site)
        self.written = next(self.emit.clock)
        if self._shared:
            self._refuse()
        self.storage.store(offset, value, where)

    def share(self) -> None:
        """Note that this memory and a copy of it stand for one array, so neither may change."""
        self._shared = True
        if any(self._made < loop.start < self.written for loop in self.emit.loops):
            self._refuse()

    @staticmethod
    def _refuse() -> None:
        raise Unsupported("changes an array that has two names after a branch or in a loop")


@dataclass(eq=False)
class Array:
    shape: Shape
    element: type
    read: Callable[[Index], Number]
    write: Callable[[Index, Any, Flag], None] | None = None
    """`write(index, value, where)`, for a value of the array's own type."""
    buffers: frozenset[Buffer] = frozenset()
    """All that it reads which can change."""
    lazy: bool = False
    site: Hashable = None
    """Where the function made it, unless it is an argument or a global."""
    is_list: bool = False
    """Whether it stands for a list or a tuple, to which operators mean something else."""
    of_arrays: bool = False
    """Whether it stands for a list of arrays, whose rows are therefore no lists."""
    truncates: bool = False
    """Whether integers were asked for by name, so that dropping a fraction is intended."""

    def view(self, shape: Shape, source: Callable[[Index], Index]) -> Array:
        """The array whose entries are those of this one at other places."""
        read, write = self.read, self.write
        moved = write and (lambda index, value, where: write(source(index), value, where))
        view = replace(self, shape=shape, read=lambda index: read(source(index)), write=moved)
        is_row = self.of_arrays and len(shape) < len(self.shape)
        return replace(view, is_list=False, of_arrays=False) if is_row else view

    def store(self, emit: Context, index: Index, value: Any, where: Flag = True) -> None:
        if self.write is None:
            if self.site is not None:
                emit.learn(emit.facts.written, self.site)
            raise Unsupported("writes to an array that is read-only")
        x = number(emit, value)
        if self.element is int and x.element is float and not self.truncates:
            emit.fail(
                x.value.floor().compare("!=", x.value),
                "stores a fraction in an array of integers, which would drop it. Start from "
                "floats, or round with int()",
            )
        x = converted(emit, x, self.element)
        self.write(index, x.whole(emit) if self.element is int else x.value, where)


def stored(
    emit: Context, storage: Storage, shape: Shape, element: type, python: bool = False
) -> Array:
    """A read-only array of the entries in memory."""
    sizes = [capacity_of(extent) for extent in shape]
    return Array(
        shape, element, lambda at: Number(storage.load(offset_of(emit, at, sizes)), python)
    )


def allocated(
    emit: Context,
    shape: Shape,
    element: type,
    varying: bool,
    site: Hashable = None,
    python: bool = False,
) -> Array:
    """A new array, whose entries are not set."""
    sizes, site = [capacity_of(extent) for extent in shape], site or emit.site
    buffer = Buffer(emit, element, math.prod(sizes), site, varying or is_ragged(*shape))
    return replace(
        stored(emit, buffer.storage, shape, element, python),
        write=lambda at, value, where: buffer.write(offset_of(emit, at, sizes), value, where),
        buffers=frozenset([buffer]),
        site=site,
    )


def lazily(
    emit: Context, shape: Shape, element: type, read: Callable[[Index], Any], *operands: Array
) -> Array:
    """A new array whose entries are computed from those of the operands when they are read."""
    buffers = frozenset[Buffer]().union(*(operand.buffers for operand in operands))

    def entry(index: Index) -> Number:
        return number(emit, read(index)).promoted(element).of_numpy()

    return Array(shape, element, entry, None, buffers, True, emit.site)


def trial(emit: Context, compute: Callable[[], Any]) -> Number:
    """A result of which only the type and the width may be used, since its code is taken back."""
    take_back = emit.checkpoint()
    result = number(emit, compute())
    take_back()
    return result


def copied(emit: Context, array: Array, site: Hashable = None) -> Array:
    sample = trial(emit, lambda: array.read((emit.whole(0),) * len(array.shape)))
    python = array.is_list and not array.of_arrays and sample.python is not False
    copy = allocated(emit, array.shape, array.element, sample.varying, site, python)
    with each_index(emit, array.shape) as index:
        copy.store(emit, index, array.read(index))
    return replace(
        copy, is_list=array.is_list, of_arrays=array.of_arrays, truncates=array.truncates
    )


def force(emit: Context, value: Any) -> Any:
    """Give a lazy array memory of its own, under all of its names."""
    if isinstance(value, Array) and value.lazy:
        vars(value).update(vars(copied(emit, value, value.site)))
    return value


def packed(emit: Context, values: Array, kept: Array) -> Array:
    """`values[kept]` for booleans of the same shape, as a read-only array."""
    origin = (emit.whole(0),) * len(kept.shape)
    varying = trial(emit, lambda: kept.read(origin)).varying or is_ragged(*kept.shape)
    most, outside = math.prod(map(capacity_of, kept.shape)), len(emit.path)
    result, count = allocated(emit, (most,), values.element, True), Cell(emit, Whole, varying)
    count.set(emit.whole(0))
    with each_index(emit, kept.shape) as index:
        chosen = both(kept.read(index).truth, mask_of(emit.path[outside:]))
        result.store(emit, (count.get(),), values.read(index), chosen)
        count.set(count.get() + 1, chosen)
    return Array((Length(count.get(), most),), result.element, result.read)


def counted(shape: Shape, axis: int) -> Array:
    """The array in which each entry is its own position along an axis."""
    return Array(shape, int, lambda at: Number(at[axis], False, capacity_of(shape[axis])))


def table(emit: Context, known: Any, python: bool = False) -> Array:
    """A NumPy array that exists while compiling, or a list of numbers, as constant memory."""
    if (key := ("table", id(known))) not in emit.facts.cache:
        given = np.asarray(known)
        element = kinds.element_of_dtype(given.dtype)
        if (
            element is None
            or (element is float and given.itemsize != 8)
            or given.dtype == np.uint64
        ):
            raise Unsupported(f"uses an array of {given.dtype}")
        # What can still be written to is copied, since the code must keep its meaning.
        copy = True if given.flags.writeable or given.base is not None else None
        entries = np.array(given, kinds.DTYPES[element], copy=copy, order="C")
        emit.facts.cache[key] = entries, element, known
        emit.facts.kept.append(entries)
    entries, element, _ = emit.facts.cache[key]
    kind, module = ELEMENTS[element], emit.builder.module
    if entries.size > _INLINE_TABLE:
        address = INT(entries.ctypes.data).inttoptr(kind.as_pointer())
    else:
        if (data := module.globals.get(name := f"table.{id(known)}")) is None:
            items = [*(entries.ravel() * 1).tolist(), 0]
            data = ir.GlobalVariable(module, ir.ArrayType(kind, len(items)), name)
            data.linkage, data.global_constant = "private", True
            data.initializer = data.value_type(
                [kind(item if element is not float else float(item)) for item in items]
            )
        address = data.bitcast(kind.as_pointer())
    array = stored(emit, Storage(emit, address), entries.shape, element, python)
    base = known if getattr(known, "base", None) is None else known.base
    return replace(array, site=emit.fresh.get(id(base), (None, None))[1], is_list=python)


def same_extent(emit: Context, a: Extent, b: Extent) -> Extent:
    """One of two extents that must be equal."""
    cause = "raised ValueError: the shapes of two arrays do not match"
    if isinstance(a, int) and isinstance(b, int):
        return a if a == b else emit.raises(cause)
    if a is not b:
        if emit.excused is not None:
            raise Unsupported("combines slices whose lengths are not constant")
        emit.fail(emit.whole(count_of(a)).compare("!=", count_of(b)), cause)
    return min(
        a, b, key=lambda each: (isinstance(each, Length), is_ragged(each), capacity_of(each))
    )


def common_shape(emit: Context, *shapes: Shape) -> Shape:
    """The shape that NumPy broadcasts these to."""
    found: list[Extent] = []
    for axis in range(-max(map(len, shapes)), 0):
        extents = [shape[axis] for shape in shapes if len(shape) >= -axis and shape[axis] != 1]
        found.append(extents[0] if extents else 1)
        for extent in extents[1:]:
            found[-1] = same_extent(emit, found[-1], extent)
    return tuple(found)


def broadcast(emit: Context, array: Array, shape: Shape) -> Array:
    """A view with the given shape, which must be a `common_shape` of the array's."""
    own, extra = array.shape, len(shape) - len(array.shape)
    if extra or any(a == 1 and b != 1 for a, b in zip(own, shape, strict=True)):
        force(emit, array)

    def source(index: Index) -> Index:
        pairs = zip(own, index[extra:], strict=True)
        return tuple(emit.whole(0) if extent == 1 else position for extent, position in pairs)

    return array.view(shape, source)
