"""Which columns of a table make a scenario, and what a model calls them."""

from __future__ import annotations

import keyword
import logging
import re
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.tables.cells import Cells

log = logging.getLogger("mlsa_dist")

_INDEX = re.compile(
    r"(s[cz][eé]n(ario)?|sim(ulation)?|trial|path|run|row|iter(ation)?|sample|draw)?"
    r"_?(id|index|idx|no|nr|num|number)?|unnamed_0",
    re.I,
)
_MAY_BE_INDEX = re.compile(r"index|num|number|n|i", re.I)
"""These may as well title a share index or a count of lives, unless they count the rows."""
_DATE = re.compile(r"(\w+_)?(date|datum)|as_?of|stichtag", re.I)
_EARLIEST_DATE = 10_000
"""1927, as a spreadsheet's serial number. A date written as 20261231 is larger still."""
WEIGHT = re.compile(r"weights?|prob(ability)?", re.I)


class Columns(NamedTuple):
    rows: Floats
    names: tuple[str, ...] | None
    weights: Floats | None
    left_out: tuple[str, ...]


def attribute(title: str) -> str:
    """The name under which a model reads a column: `Fund value` is `y.Fund_value`."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", title)).strip("_")
    if name and not name.isidentifier():
        name = f"x{name}"
    return f"{name}_" if keyword.iskeyword(name) else name


def _find(title: str, titles: list[str], what: str) -> int:
    """Letter case counts only if it tells two columns apart."""
    for form in (str, attribute, lambda text: attribute(text).lower()):
        found = [j for j, each in enumerate(titles) if each and form(each) == form(title)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"columns {found[0] + 1} and {found[1] + 1} are both {title!r}.")
    hint = suggest(title, filter(None, titles)) if any(titles) else "The table has no header."
    raise InputError(f"there is no column {title!r}{what}. {hint}")


def _counts_rows(values: Floats) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_label(title: str, values: Floats) -> bool:
    """Whether a column of whole numbers only numbers the scenarios, or dates them."""
    name = attribute(title)
    if (values != np.round(values)).any():
        return False
    if _DATE.fullmatch(name):
        return bool(values.min() >= _EARLIEST_DATE)
    if _MAY_BE_INDEX.fullmatch(name):
        return len(values) > 1 and _counts_rows(np.sort(values))
    return bool(_INDEX.fullmatch(name)) and len(np.unique(values)) == len(values)


def _scenario_columns(
    cells: Cells, candidates: list[int], decimal: str, is_file: bool
) -> dict[int, Floats]:
    """All that hold numbers, but for a file's index and dates. A frame's author chose its own."""
    titles = cells.titles
    found = {j: v for j in candidates if (v := cells.numbers(j, decimal, False)) is not None}
    for j, values in list(found.items()):
        may_be_label = titles[j] == "Unnamed: 0" or (is_file and any(titles))
        if may_be_label and len(found) > 1 and _is_label(titles[j], values):
            del found[j]
    for j, values in list(found.items())[: is_file and len(found) > 1]:
        if len(values) > 2 and _counts_rows(values):
            log.warning(
                f"Column {titles[j] or j + 1!r} counts the rows, and is kept as y[0]. If it is an "
                "index, title it `id`, or name the other columns with `columns`."
            )
    return found


def choose(
    cells: Cells,
    weights: str | None,
    wanted: Sequence[str] | None = None,
    decimal: str | None = None,
    point_is_usual: bool = True,
    is_file: bool = False,
) -> Columns:
    """The `wanted` columns in that order, or else all that hold a scenario's numbers."""
    from mlsa_dist.models.tables.cells import text_of

    titles = cells.titles
    if not len(cells.frame):
        raise InputError("the table has no rows.")
    cells.refuse_summary()
    weighing = [] if weights is None else [_find(weights, titles, " for the weights")]
    if wanted is not None:
        candidates = [_find(title, titles, "") for title in wanted]
    else:
        empty = [not any(map(text_of, cells.frame.iloc[:, j])) for j in range(len(titles))]
        # An empty column with a title is refused, if leaving it out would shift the others.
        candidates = [
            j
            for j, title in enumerate(titles)
            if j not in weighing and not (empty[j] and (not title or all(empty[j:])))
        ]
        for j in (j for j in candidates if empty[j]):
            cells.fail(0, j, "is empty, as is all below. Name the columns to take with `columns`.")
    decimal = decimal or cells.decimal_mark(candidates + weighing, point_is_usual)

    def required(column: int) -> Floats:
        values = cells.numbers(column, decimal, True)
        assert values is not None
        return values

    if wanted is not None:
        found = {j: required(j) for j in candidates}
        names = [attribute(title) for title in dict.fromkeys(wanted)]
    else:
        found = _scenario_columns(cells, candidates, decimal, is_file)
        names = [attribute(titles[j]) or f"x{j + 1}" for j in found]
    if not found:
        raise InputError("no column holds the numbers of a scenario.")
    for k, (j, name) in enumerate(zip(found, names, strict=True)):
        if name in names[:k]:
            other = list(found)[names.index(name)]
            raise InputError(f"columns {other + 1} and {j + 1} are both {name!r}. Rename one.")
    mass = required(weighing[0]) if weighing else None
    if mass is not None and (mass < 0).any():
        row = int(np.argmax(mass < 0))
        cells.fail(row, weighing[0], f"holds the weight {mass[row]:g}, which is negative.")
    left_out = tuple(t for j, t in enumerate(titles) if t and j not in (*found, *weighing))
    rows = np.column_stack(list(found.values()))
    return Columns(rows, tuple(names) if any(titles) else None, mass, left_out)
