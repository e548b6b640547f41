"""Results as tables in a notebook. All text is escaped, since labels and names are the user's."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import xarray as xr


def html_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "", left: int = 1
) -> str:
    """The first `left` columns are text, and the others figures."""

    def line(cells: Sequence[str], tag: str) -> str:
        sides = ("left" if index < left else "right" for index in range(len(cells)))
        pairs = zip(cells, sides, strict=True)
        text = "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in pairs)
        return f"<tr>{text}</tr>"

    title = f'<caption style="text-align:left">{escape(caption)}</caption>' if caption else ""
    body = "".join(line(row, "td") for row in rows)
    return f"<table>{title}<thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def html_paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


class Dataset(xr.Dataset):
    """A dataset that shows as tables. What is selected or computed from it shows as usual."""

    __slots__ = ("_tables",)
    _tables: Callable[[], str]

    def _repr_html_(self) -> str:
        usual = super()._repr_html_()
        if not hasattr(self, "_tables"):
            return usual
        return f"{self._tables()}<details><summary>The dataset</summary>{usual}</details>"

    def __getstate__(self) -> Any:
        state: Any = super().__getstate__()
        own, slots = state
        return own, {name: value for name, value in slots.items() if name != "_tables"}


def shown_as(dataset: xr.Dataset, tables: Callable[[], str]) -> xr.Dataset:
    """The same dataset, with the HTML that a notebook is to show for it."""
    shown = Dataset(dataset.data_vars, dataset.coords, dataset.attrs)
    shown._tables = tables
    return shown
