"""The diffusion's matrix inside a compiled step, to be read column by column."""

from collections.abc import Callable, Sequence
from typing import Any

from mlsa_dist.kernels.compiler.lanes import Lane, Value, arrays
from mlsa_dist.kernels.ir import Real

Vector = Sequence[Real]


class Matrix:
    """Each column gets code of its own, which suits a few of them. A place is an `int`."""

    def __init__(self, entries: Vector, rows: int) -> None:
        self._entries, self.rows, self.columns = entries, rows, len(entries) // rows

    def row(self, i: int) -> Vector:
        return self._entries[i * self.columns : (i + 1) * self.columns]

    def column(self, j: Any) -> Vector:
        return self._entries[j :: self.columns]

    def by_place(self, vector: Vector) -> Callable[[Any], Real]:
        """Reads a vector that has an entry for each column."""
        return vector.__getitem__

    def for_each(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The same function of a place, with its values computed ahead if they can be kept."""
        return [function(j) for j in range(self.columns)].__getitem__

    def if_same(self, j: Any, k: Any, chosen: Real, otherwise: Real) -> Real:
        return chosen if j == k else otherwise

    def fold(self, start: Vector, body: Callable[[Any, list[Real]], Vector]) -> list[Real]:
        """The last of the vectors `body(place, vector)`, for each column in turn."""
        for j in range(self.columns):
            start = body(j, list(start))
        return list(start)

    def times(self, vector: Vector, start: Vector) -> list[Real]:
        """start + matrix @ vector."""
        factor = self.by_place(vector)

        def add_column(j: Any, sums: Vector) -> Vector:
            x = factor(j)
            return [entry.muladd(x, sum) for entry, sum in zip(self.column(j), sums, strict=True)]

        return self.fold(start, add_column)


class WideMatrix(Matrix):
    """An array whose columns are taken in a loop, so that the code does not grow with their number.

    It does the same arithmetic in the same order. A place is a counter of the running code.
    """

    def __init__(self, lane: Lane, value: Value) -> None:
        super().__init__(value.entries, value.type.shape[0])
        self._lane, self._read = lane, lane.reader(value)

    def column(self, j: Any) -> Vector:
        return [self._read(i, j) for i in range(self.rows)]

    def by_place(self, vector: Vector) -> Callable[[Any], Real]:
        return self._lane.reader(Value(arrays(len(vector)), vector))

    def for_each(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return function

    def if_same(self, j: Any, k: Any, chosen: Real, otherwise: Real) -> Real:
        return j.compare("==", k).choose(chosen, otherwise)

    def fold(self, start: Vector, body: Callable[[Any, list[Real]], Vector]) -> list[Real]:
        return self._lane.repeat(self.columns, start, body)
