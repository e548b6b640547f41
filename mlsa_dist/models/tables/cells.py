"""From the cells of a table to its numbers: which columns hold them, and how they are spelled."""

from __future__ import annotations

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Floats

_MISSING = re.compile(r"|-+|\.|\?|n/?a|nan|null|none|<na>|[+-]?inf(inity)?|#[\w/]+[!?]?", re.I)
_TRUTH = {"true": 1.0, "false": 0.0}
_CURRENCY = re.compile(r"\s*[$€£¥]\s*")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*[^\d\s]+|[A-Z]{3}\s+[+-]?\d[\d.,]*")
_SUMMARY = re.compile(r"(grand )?totals?|sum(me|a)?|somme|gesamt|mean|average|mittelwert", re.I)
_EITHER_MARK = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*")
"""Such as 1,234, which is a little over one in Paris and over a thousand in London."""


def _grammar(decimal: str) -> re.Pattern[str]:
    group = "," if decimal == "." else r"\."
    whole = rf"[1-9]\d{{0,2}}(?:(?:{group}|[\s'’])\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)({whole})(?:\{decimal}(\d*))?(?:[eED]([+-]?\d+))?\s*(%?)")


_GRAMMARS = {mark: _grammar(mark) for mark in ".,"}


def text_of(cell: Any) -> str:
    """A cell as it would be typed, without stray spaces. An empty cell gives ""."""
    return "" if pd.isna(cell) else str(cell).strip().strip("\u200b\ufeff\x1a")


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def parse(text: str, decimal: str) -> float | None:
    """The number that a spreadsheet would see in this text, or None."""
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    text = _CURRENCY.sub("", text.replace("\N{MINUS SIGN}", "-"))
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if not (match := _GRAMMARS[decimal].fullmatch(text)) or not (match[2] or match[3]):
        return None
    sign, whole, fraction, exponent, percent = match.groups("")
    digits = "".join(filter(str.isdigit, whole))
    return float(f"{sign}0{digits}.{fraction}e{int(exponent or 0) - 2 * len(percent)}")


def is_number(text: str) -> bool:
    """Whether it is one with either decimal mark."""
    return any(parse(text, mark) is not None for mark in _GRAMMARS)


def shown_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first of these cells that can be read in one way only."""
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark in _GRAMMARS if parse(text, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


class Cells:
    """The body of a table. The frame's index holds the row numbers that messages give."""

    def __init__(self, frame: pd.DataFrame, titles: list[str]) -> None:
        self.frame, self.titles = frame, titles

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        title = f" ({self.titles[column]!r})" if self.titles[column] else ""
        raise InputError(f"row {self.frame.index[row]}, column {column + 1}{title} {problem}")

    def _typed(self, column: int) -> Iterable[tuple[int, str]]:
        """The cells of a column that hold text, with their positions."""
        series = self.frame.iloc[:, column]
        cells = () if series.dtype.kind in "biuf" else series.tolist()
        return ((row, text_of(cell)) for row, cell in enumerate(cells) if isinstance(cell, str))

    def decimal_mark(self, columns: list[int], point_is_usual: bool) -> str:
        """The mark that the cells show. Raises `InputError` if it matters and none shows it."""
        if mark := shown_mark(text for column in columns for _, text in self._typed(column)):
            return mark
        for column in columns:
            for row, text in self._typed(column):
                if _EITHER_MARK.fullmatch(text) and ("," in text or not point_is_usual):
                    self.fail(
                        row,
                        column,
                        f"holds {text!r}, and no cell shows whether that mark is decimal or "
                        'separates thousands. Give decimal="," or decimal=".".',
                    )
        return "."

    def refuse_summary(self) -> None:
        """A row of totals would pass for one more scenario, and the worst of all."""
        for row in range(max(len(self.frame) - 3, 0), len(self.frame)):
            for column, cell in enumerate(self.frame.iloc[row].tolist()):
                if not _SUMMARY.fullmatch(text := text_of(cell).rstrip(":")):
                    continue
                if (self.frame.iloc[:, column] == cell).sum() == 1:
                    self.fail(row, column, f"holds {text!r}. Remove the row: it is no scenario.")

    def numbers(self, column: int, decimal: str, required: bool) -> Floats | None:
        """A column's numbers, or None if it holds labels and is not `required`."""
        series = self.frame.iloc[:, column]
        if series.dtype.kind in "biuf":
            values = series.to_numpy(np.float64, na_value=np.nan)
        else:
            cells = series.tolist()
            found = [c if isinstance(c, Real) else parse(text_of(c), decimal) for c in cells]
            values = np.array(found, np.float64)
            if not required and np.isnan(values).all() and _are_labels(cells):
                return None
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            text = text_of(series.iloc[row])
            if is_missing(text):
                state = f"holds {text!r}" if text else "is empty"
                self.fail(row, column, f"{state}. Every scenario needs a finite number there.")
            if is_number(text):
                mark = "point" if decimal == "." else "comma"
                self.fail(row, column, f"holds {text!r}, but the table has decimal {mark}s.")
            self.fail(
                row,
                column,
                f"holds {text[:40]!r}, which is not a number. Correct it, or leave the column out.",
            )
        return values


def _are_labels(cells: list[Any]) -> bool:
    """Not if they are all missing, or numbers that could not be read, such as "12.5 bp"."""
    texts = {text for text in map(text_of, cells) if not is_missing(text)}
    return not all(is_number(text) or _WITH_UNIT.fullmatch(text) for text in texts)
