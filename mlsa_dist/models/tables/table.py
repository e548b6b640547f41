"""A table of scenarios, such as an economic scenario generator writes."""

from __future__ import annotations

import copy
import hashlib
import logging
import os
from collections import namedtuple
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.errors import InputError
from mlsa_dist.models.tables.columns import WEIGHT, Columns, choose
from mlsa_dist.outcome import Floats

log = logging.getLogger("mlsa_dist")

MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000
"""The longest tuple that numba compiles."""


class ScenarioTable:
    """Scenarios that are given, to stand in place of a `NestedModel`'s `scenario` function.

    `rows` is an array or a DataFrame, with a scenario in each row. The loss gets one row as `y`,
    and reads it as `y[0]`, by unpacking, or as `y.fund` if the columns have names. `weights` holds
    a number for each row, on any scale, or names a column. Targets are those of the table's own
    rows, and not of a law that they were drawn from.
    """

    rows: Floats
    """The numbers, as (row, column)."""
    columns: tuple[str, ...] | None
    weights: Floats
    """They sum to 1."""
    weight_column: str | None
    digest: str
    """It changes with any number, weight or name."""

    def __init__(self, rows: Any, weights: ArrayLike | str | None = None) -> None:
        if isinstance(rows, str | os.PathLike):
            raise InputError(f"To read a file, write ScenarioTable.read({str(rows)!r}).")
        name = weights if isinstance(weights, str) else None
        try:
            self._fill(_columns_of(rows, name), weights)
        except InputError as error:
            raise InputError(f"ScenarioTable: {error}") from None

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        weights: ArrayLike | str | None = None,
        *,
        columns: Sequence[str] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> ScenarioTable:
        """The table in a CSV or xlsx file of up to 1 GiB.

        Titles above the header, blank rows, an index and columns of text are left out. `columns`
        names the ones to take, in order. The other options settle what a file leaves open, and an
        error asks for them when they are needed.
        """
        from mlsa_dist.models.tables.files import read_body

        if not isinstance(path, str | os.PathLike):
            raise InputError(f"ScenarioTable.read takes the path of a file, not {path!r}.")
        if decimal not in (None, ".", ","):
            raise InputError(f'`decimal` must be "." or ",", not {decimal!r}.')
        wanted = [columns] if isinstance(columns, str) else columns
        if wanted is not None and not all(isinstance(title, str) for title in wanted):
            raise InputError(f"`columns` must list the titles of columns, not {columns!r}.")
        path, table = Path(path).expanduser(), cls.__new__(cls)
        try:
            body = read_body(path, sheet, decimal, encoding)
            name = weights if isinstance(weights, str) else None
            chosen = choose(body.cells, name, wanted, body.decimal, body.point_is_usual, True)
            table._fill(chosen, weights)
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        foreign = [name for name in table.columns or () if not name.isascii()]
        if body.assumed_encoding and foreign:
            log.warning(
                f"{path.name} is not in Unicode, and was read as Western European text. "
                f'If the title {foreign[0]!r} is wrong, give `encoding`, such as "cp1250".'
            )
        return table

    def _fill(self, chosen: Columns, weights: ArrayLike | str | None) -> None:
        count, width = chosen.rows.shape
        if count > MAX_ROWS or width > MAX_COLUMNS:
            raise InputError(
                f"the table has {count:,} rows and {width:,} columns, and the limits are "
                f"{MAX_ROWS:,} and {MAX_COLUMNS:,}."
            )
        self.weight_column = weights if isinstance(weights, str) else None
        # Adding zero copies the numbers, and gives -0.0 the digest of 0.0.
        self.rows, self.columns = np.add(chosen.rows, 0.0, order="C"), chosen.names
        self.weights = _shares(chosen.weights if self.weight_column else weights, count)
        self._left_out = chosen.left_out
        self._seal()
        for title in (*(self.columns or ()), *self._left_out) if weights is None else ():
            if WEIGHT.fullmatch(title):
                log.warning(
                    f"The rows count equally. To weigh them by {title!r}, give weights={title!r}."
                )

    def _seal(self) -> None:
        digest = hashlib.sha256(repr((self.rows.shape, self.columns)).encode())
        for array in (self.rows, self.weights):
            array.flags.writeable = False
            digest.update(array.data)
        self.digest = digest.hexdigest()[:32]

    def named(self, columns: tuple[str, ...]) -> ScenarioTable:
        """The same numbers, under the names that a loss knows them by."""
        table = copy.copy(self)
        table.columns = columns
        table._seal()
        return table

    def spelled_as(self, used: set[str]) -> ScenarioTable:
        """With the letter case that some code uses, so that `y.fund` finds the column `FUND`.

        Code that uses none of the names gets rows without them, since arrays compile sooner.
        """
        own = self.columns or ()
        others = {name.lower(): name for name in sorted(used - set(own))}
        names = tuple(name if name in used else others.get(name.lower(), name) for name in own)
        table = copy.copy(self)
        if not used & set(names):
            table.columns = None
        elif len(set(names)) == len(own):
            table.columns = names
        return table

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        what = ", ".join(self.columns or [f"{self.rows.shape[1]} column(s)"])
        what = what if len(what) <= 200 else f"{what[:197]}..."
        weighted = " weighted" if np.ptp(self.weights) else ""
        without = f", without {', '.join(self._left_out[:10])}" if self._left_out else ""
        return f"<ScenarioTable of {len(self):,}{weighted} rows: {what}{without}>"

    def row(self, index: int) -> Any:
        """One scenario as the loss gets it: a named tuple, or an array if there are no names."""
        values = self.rows[index]
        return _row_class(self.columns)(*values.tolist()) if self.columns else values


def draw_row(u: Any, p: Any) -> Any:
    """The `scenario` function of a table. It draws a row by its weight."""
    return p.table_rows_[np.searchsorted(p.table_edges_, u[0])]


def row_params(table: ScenarioTable) -> dict[str, Floats]:
    """What `draw_row` reads. As parameters, the numbers stay out of the compiled code."""
    from scipy.special import ndtri

    below = np.cumsum(table.weights)[:-1]
    above = np.cumsum(table.weights[::-1])[-2::-1] if len(table) > 1 else below
    edges = np.where(below < above, ndtri(below), -ndtri(above))
    edges = np.maximum.accumulate(np.append(edges, np.inf))
    return {"table_rows_": table.rows, "table_edges_": edges}


@cache
def _row_class(columns: tuple[str, ...]) -> Any:
    return namedtuple("Row", columns)


def _columns_of(rows: Any, weights: str | None) -> Columns:
    is_array = type(rows) is np.ndarray and rows.dtype.kind in "biuf" and rows.ndim in (1, 2)
    if is_array and weights is None and rows.size and np.isfinite(rows).all():
        return Columns(rows.reshape(len(rows), -1).astype(np.float64, copy=False), None, None, ())
    import pandas as pd

    from mlsa_dist.models.tables.cells import Cells

    try:
        if isinstance(rows, pd.Series):
            rows = rows.to_frame()
        elif isinstance(rows, dict) or getattr(getattr(rows, "dtype", None), "names", None):
            rows = pd.DataFrame(rows)
        elif not isinstance(rows, pd.DataFrame):
            array = np.asarray(rows)
            if array.ndim not in (1, 2) or array.dtype.kind not in "biufO":
                raise ValueError(f"it has the shape {array.shape} and the type {array.dtype}")
            rows = pd.DataFrame(array, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`rows` must be a DataFrame or an array of numbers as (row, column), but {error}."
        ) from None
    titles = [title.strip() if isinstance(title, str) else "" for title in rows.columns]
    return choose(Cells(rows, titles), weights)


def _shares(weights: Any, count: int) -> Floats:
    try:
        mass = np.ones(count) if weights is None else np.array(weights, np.float64)
    except (TypeError, ValueError):
        raise InputError("`weights` must be numbers, or the title of a column.") from None
    if mass.shape != (count,):
        raise InputError(f"there are {count:,} rows, but `weights` has the shape {mass.shape}.")
    for row in np.flatnonzero(~(np.isfinite(mass) & (mass >= 0)))[:1]:
        raise InputError(f"weights[{row}] is {mass[row]:g}. A weight is finite, and 0 or more.")
    if not mass.any():
        raise InputError("every weight is 0.")
    mass = mass / mass.max()
    return mass / mass.sum()
