"""Loops that apply users' functions to many samples side by side.

A lane map is the C function `failed = f(n, rows, normals, stride, out, p, t, h, scale)`. Sample i
has its inputs at `rows[j·ROW + i]` and `normals[j·stride + i]`, and its outputs at
`out[j·ROW + i]`. It fails if an output is not finite. If a function raises an error, it fails at
once, and notes the fault in `p`.

A *serial* map loops over the time steps of one sample instead. Step i has the normals that sample i
would, starts at t + i·h, and updates the outputs of sample 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler.callables import innermost
from mlsa_dist.kernels.compiler.emitter import Cell
from mlsa_dist.kernels.compiler.faults import Place
from mlsa_dist.kernels.compiler.kinds import arrays, floats, nest, size_of
from mlsa_dist.kernels.compiler.scalar.calls import call_one_by_one
from mlsa_dist.kernels.compiler.storage import Storage
from mlsa_dist.kernels.compiler.vector import boundary, calls
from mlsa_dist.kernels.compiler.vector.boundary import Entries
from mlsa_dist.kernels.compiler.vector.context import (
    Context,
    NoReturnFromHere,
    Restart,
    Unsupported,
)
from mlsa_dist.kernels.compiler.vector.objects import Parameters
from mlsa_dist.kernels.ir import Mask, Real, Whole

__all__ = ["Lane", "LaneMap", "Value", "arrays", "floats", "nest", "size_of"]


class Value(NamedTuple):
    """A number, an array or nested tuples of them: its type, and its entries in order."""

    type: Any
    entries: Sequence[Real]


class _Sum(Entries):
    """Entries that are added to what `out` holds, if the caller passes a positive `scale`."""


@dataclass(frozen=True)
class LaneMap:
    address: int
    result: Any
    """The type of one sample's output."""
    normals: int
    """How many normals a sample reads through `Lane.noise`."""
    notices: tuple[str, ...]
    """Why a function in it is not fully vectorised."""
    pinned: dict[str, float]
    """The parameters whose values are compiled in."""
    keep: Any = field(repr=False)

    @property
    def outputs(self) -> int:
        return size_of(self.result)


class Lane:
    """A group of samples inside the loop, for the body of a lane map to describe as if it were one.

    The body runs several times, for groups of different widths, so it must have no other effect.
    """

    def __init__(
        self, emit: Context, memory: Sequence[Storage], p: Parameters, times: Sequence[Real]
    ) -> None:
        self._emit, self._p = emit, p
        self._rows, self._normals, self._out = memory
        self.t, self.h, self.scale = times
        self.noises = 0
        emit.call = partial(calls.call, emit)

    def _value(self, kind: Any, content: Any) -> Value:
        return Value(kind, Entries(self._emit, kind, content))

    def _content(self, value: Value) -> Any:
        if isinstance(value.entries, Entries) and value.entries.kind == value.type:
            return value.entries.value
        return boundary.from_entries(self._emit, value.type, iter(value.entries))

    def rows(self, kind: Any) -> Value:
        return self._value(kind, boundary.from_rows(self._emit, kind, self._rows))

    def previous(self, kind: Any) -> Value:
        """What `out` holds on entry, for a map that updates in place."""
        return self._value(kind, boundary.from_rows(self._emit, kind, self._out))

    def accumulated(self, value: Value) -> Value:
        """For a body to return: `value`, added to `out` if the caller's `scale` is positive."""
        return Value(value.type, _Sum(self._emit, value.type, self._content(value)))

    def noise(self, count: int) -> Sequence[Real]:
        self.noises = count
        return self.normals(count).entries

    def normals(self, count: int) -> Value:
        """An argument for `call`: this sample's normals, as an array."""
        return self._value(
            arrays(count), boundary.from_rows(self._emit, arrays(count), self._normals)
        )

    def call(self, role: str, function: Any, *arguments: Value) -> Value:
        """`function(*arguments, p)`."""
        emit, code = self._emit, innermost(function).__code__
        emit.place = Place(role, code.co_filename, code.co_firstlineno)
        contents = [self._content(argument) for argument in arguments]
        if role in emit.facts.scalar:
            given = [
                (each.type, content) for each, content in zip(arguments, contents, strict=True)
            ]
            return self._value(*call_one_by_one(emit, function, given, self._p))
        try:
            return self._value(*boundary.as_result(emit, emit.call(function, *contents, self._p)))
        except (Restart, ModelError):
            raise
        except NoReturnFromHere:
            reason = "always raises an error"
        except Unsupported as obstacle:
            with suppress(Unsupported):  # it may go away if each object gets code of its own
                emit.make_known(frozenset(emit.choices), "")
            reason = str(obstacle)
        except Exception as error:  # numba can still compile it, or say what is wrong with it
            reason = (
                f"uses something in a way that is not foreseen ({type(error).__name__}: {error})"
            )
        emit.facts.scalar[role] = reason, emit.place
        raise Restart

    def attempt(self, role: str, function: Any, *arguments: Value) -> Value:
        """As `call`, but an error gives entries of NaN and does not fail the sample."""
        with self.forgiving() as mend:
            value = self.call(role, function, *arguments)
            return Value(value.type, mend(list(value.entries)))

    @contextmanager
    def forgiving(self) -> Iterator[Callable[[Sequence[Real]], list[Real]]]:
        """Errors in here fail no sample. The function given puts NaN in those that have met one."""
        emit = self._emit
        emit.excused = raised = Cell(emit, Mask, varying=True)
        raised.set(emit.mask(False))
        yield lambda entries: [raised.get().choose(np.nan, entry) for entry in entries]
        emit.excused = None

    def reader(self, value: Value) -> Callable[..., Real]:
        """Gives an array's entry at places that are integers, or the counters of `repeat`."""
        array = self._content(value)
        return lambda *places: array.read(tuple(map(self._emit.whole, places))).real

    def repeat(
        self, count: int, start: Sequence[Real], body: Callable[[Whole, list[Real]], Sequence[Real]]
    ) -> list[Real]:
        """Apply `body(counter, entries)` so many times in a loop."""
        cells = [Cell(self._emit, Real, varying=True) for _ in start]
        for cell, entry in zip(cells, start, strict=True):
            cell.set(entry)
        with self._emit.counting(count) as turn:
            entries = list(body(turn, [cell.get() for cell in cells]))
            for cell, entry in zip(cells, entries, strict=True):
                cell.set(entry)
        return [cell.get() for cell in cells]

    def write(self, result: Value, check: Callable[[Real], None]) -> None:
        """Store what the body returned, and pass each entry to `check`."""

        def store(row: Whole | int, entry: Real) -> None:
            if isinstance(result.entries, _Sum):
                entry = (self.scale > 0.0).choose(self._out.load(row) + entry, entry)
            self._out.store(row, entry)
            check(entry)

        if isinstance(result.entries, Entries):
            boundary.visit_entries(self._emit, result.entries.value, store)
        else:
            for row, entry in enumerate(list(result.entries)):
                store(row, entry)
