"""Finding the header and the body of a table in a CSV or xlsx file, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.models.tables.cells import Cells, is_missing, is_number, parse, shown_mark, text_of

MAX_BYTES = 2**30
"""Of a file, or of a workbook once unpacked. Reading takes several times as much memory."""
_HEAD = 200
"""The rows in which the header and the separator are sought."""
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
"""Older versions of pandas otherwise misread a number's last bits, which changes the digest."""

Head = list[list[str]]


class Body(NamedTuple):
    cells: Cells
    decimal: str | None
    """The decimal mark, if it is known already."""
    point_is_usual: bool = True
    """False where 1.234 may well be over a thousand, as in a file with semicolons."""
    assumed_encoding: bool = False


def read_body(path: Path, sheet: str | None, decimal: str | None, encoding: str | None) -> Body:
    try:
        _limit(path.stat().st_size)
        data = path.read_bytes()
    except FileNotFoundError:
        beside = [each.name for each in path.parent.glob(f"*{path.suffix}")]
        hint = f" {suggest(path.name, beside[:20])}" if beside else ""
        raise InputError(f"there is no such file in {path.parent.resolve()}.{hint}") from None
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None
    if data.startswith(b"PK\x03\x04"):
        return Body(_workbook(data, sheet), decimal)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if sheet is not None:
        raise InputError("`sheet` is given, but the file is not a workbook.")
    data, assumed = _as_utf8(data, encoding)
    return _delimited(data, decimal)._replace(assumed_encoding=assumed)


def _limit(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"the file holds {size / 2**30:.1f} GiB, and the limit is 1 GiB. "
            "Load the columns that you need, and pass them to ScenarioTable."
        )


def _as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text with plain line ends, and whether its code page had to be assumed.

    Digits and separators are the same in all code pages, so that only a name can come out wrong.
    """
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"byte {error.start} is not valid in {encoding}.") from None
        text, assumed = data.decode("cp1252", "replace"), True
    if re.search(r"[\x01-\x08]", text[:4096]):
        raise InputError("this is neither a text file nor an xlsx workbook.")
    # Exports of fixed width pad their cells with NUL.
    data = text.lstrip("\ufeff").replace("\0", " ").encode()
    return re.sub(rb"\r+\n|\r", b"\n", data) if b"\r" in data else data, assumed


def _split(lines: list[str], separator: str) -> Head:
    """Each line by itself, so that a stray quote in a title cannot swallow the table."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    rows = (csv.reader([line], delimiter=separator, skipinitialspace=True) for line in lines)
    return [[text_of(cell) for cell in next(row, [])] for row in rows]


def _separator(lines: list[str], decimal: str | None) -> str:
    """The first that splits most rows, and leaves numbers. A single column has none: ";" serves."""
    filled = [line for line in lines if re.search(r"\d", line)]
    filled = filled[len(filled) // 2 :]  # the first half may be titles
    words = [line for line in lines if re.search(r"[^\W\deE]", line)]
    if filled and all(parse(line.strip(), ",") is not None for line in filled):
        # Lines such as 101,5 are one column with decimal commas, or two of whole numbers.
        if decimal == "," or (decimal is None and words and "," not in words[-1]):
            return ";"
        if decimal is None and not words and all("," in line for line in filled):
            raise InputError(
                f"row {lines.index(filled[0]) + 1}, {filled[0].strip()!r}, may be one number or "
                'two. Give decimal="," for one, or decimal="." for two.'
            )
    for separator in _SEPARATORS:
        rows = _split(filled, separator)
        if 2 * sum(len(row) > 1 and any(map(is_number, row)) for row in rows) >= len(rows) > 0:
            return separator
    return ";"


def _header(head: Head) -> tuple[int, list[str]]:
    """Where the body starts, and the titles of its columns, which are none if it has no header."""
    shapes = [tuple(j for j, cell in enumerate(row) if is_number(cell)) for row in head]
    counts = Counter(shape for shape in shapes if shape)
    if not counts:
        raise InputError(f"there are no numbers in the first {_HEAD} rows.")
    numeric = max(counts, key=lambda shape: (counts[shape] * len(shape), len(shape)))
    first = next(i for i, shape in enumerate(shapes) if set(numeric) <= set(shape))

    def names(row: list[str]) -> int:
        cells = {row[j] for j in numeric if j < len(row)}
        return sum(not (is_number(c) or is_missing(c)) and any(map(str.isalpha, c)) for c in cells)

    # A faulty first scenario, a row of units and a title have fewer names than the header.
    best = max(range(first), key=lambda i: (names(head[i]), i), default=None)
    if best is not None and names(head[best]):
        row = head[best]
        # Titles may be numbers, as the years of a curve are, but then they rise.
        terms = [parse(c, ".") or parse(c, ",") or 0.0 for c in row if is_number(c)]
        if terms and (len(terms) < 2 or any(a >= b for a, b in pairwise(terms))):
            return best, []
        if sum(map(bool, row)) > 1 or len(numeric) == 1:
            below = head[best + 1]
            has_units = len(numeric) > 1 and not shapes[best + 1] and names(below) > 0
            return best + 1 + has_units, row
    start = next(i for i, shape in enumerate(shapes) if shape)
    cells = head[start][not head[start][0] :]
    is_range = len(cells) > 1 and cells == [str(j) for j in range(len(cells))]
    if is_range and any("." in cell or "," in cell for row in head[start:] for cell in row):
        return start + 1, head[start]  # as pandas writes a frame whose columns have no names
    return start, []


def _delimited(data: bytes, decimal: str | None) -> Body:
    lines = [line.decode().rstrip("\n") for line in islice(io.BytesIO(data), _HEAD)]
    try:
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.I) if lines else None
        separator = declared[1] if declared else _separator(lines, decimal)
        head = _split(lines, separator)
    except csv.Error as error:
        raise InputError(f"this is not a table: {error}.") from None
    start, titles = _header(head)
    decimal = decimal or shown_mark(cell for row in head[start:] for cell in row)
    width = max(map(len, [titles, *head[start:]]))
    stream = io.BytesIO(data)
    stream.seek(sum(len(line.encode()) + 1 for line in lines[:start]))
    # pandas reads plain columns quickly, and leaves as text those with any other spelling.
    is_plain = decimal is not None and decimal != separator
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if separator == " " else separator,
                names=range(width),
                dtype=None if is_plain else object,
                decimal=decimal if is_plain else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                **_EXACT,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"row {int(found[1]) + start} has {found[2]} cells, and those above have {width}."
            ) from None
        found = re.search(r"string starting at row (\d+)", str(error))
        cause = f"a quote in row {int(found[1]) + start + 1} is not closed" if found else error
        raise InputError(f"this is not a table: {cause}.") from None
    frame.index += start + 1
    return Body(_trimmed(frame, titles), decimal, point_is_usual=separator != ";" or width == 1)


def _workbook(data: bytes, sheet: str | None) -> Cells:
    try:
        _limit(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no numbers
            with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
                options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
                heads = {
                    name: [
                        list(map(text_of, row))
                        for row in book.parse(name, nrows=_HEAD, **options).to_numpy().tolist()
                    ]
                    for name in book.sheet_names
                }
                sheet = _choose_sheet(heads, sheet)
                frame = book.parse(sheet, **options)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises many kinds
        raise InputError(f"this is not an xlsx workbook that can be read: {error}") from None
    start, titles = _header(heads[sheet])
    frame.index += 1
    return _trimmed(frame.iloc[start:], titles)


def _choose_sheet(heads: dict[str, Head], sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in heads:
            raise InputError(f"there is no sheet {sheet!r}. {suggest(str(sheet), heads)}")
        return sheet
    tables = [name for name, head in heads.items() if any(any(map(is_number, r)) for r in head)]
    if len(tables) > 1:
        listed = ", ".join(map(repr, tables))
        raise InputError(f"the sheets {listed} all hold numbers. Say which with `sheet`.")
    return next(iter(tables or heads))


def _trimmed(frame: pd.DataFrame, titles: list[str]) -> Cells:
    """The body without blank rows, and without the notes below it."""
    filled = frame.notna()
    for column in frame:
        if frame[column].dtype.kind not in "biuf":
            filled[column] = [bool(text_of(cell)) for cell in frame[column].tolist()]
    counts = filled.sum(axis=1)
    rows = counts.index[counts > 0]
    while len(rows) > 1 and counts[rows[-1]] == 1 < counts[rows[0]]:
        note = "".join(map(text_of, frame.loc[rows[-1]].tolist()))
        if is_number(note) or is_missing(note) or not (" " in note or note.startswith("#")):
            break  # it may be a scenario that was cut short
        rows = rows[:-1]
    cells = Cells(frame.loc[rows], titles + [""] * (frame.shape[1] - len(titles)))
    named = max((j + 1 for j, title in enumerate(titles) if title), default=frame.shape[1])
    for column in range(named, frame.shape[1]):
        for row, cell in enumerate(cells.frame.iloc[:, column].tolist()):
            if is_number(text_of(cell)):
                cells.fail(row, column, "holds a number, but the header ends before that column.")
    return cells
