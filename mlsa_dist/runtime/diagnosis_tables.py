"""A diagnosis as tables of text, which the terminal and a notebook each lay out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = {
    "level": "d",
    "resolution": "d",
    "samples": "d",
    "mean": ".4g",
    "stderr": ".2g",
    "variance": ".3g",
    "kurtosis": ".3g",
    "cost": ".3g",
    "mean_gap": ".1f",
    "law_gap": ".1f",
}
HEADER = [key.replace("_", " ") for key in _COLUMNS]


class LevelTable(NamedTuple):
    """The levels of one component."""

    name: str
    """Empty if it is the only component."""
    rows: list[tuple[str, ...]]
    orders: str


def _shown(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def preamble(found: xr.Dataset) -> list[str]:
    quantile = found.attrs.get("quantile")
    return [] if quantile is None else [f"The tail is taken beyond {quantile:.6g}."]


def level_tables(found: xr.Dataset) -> Iterator[LevelTable]:
    for name in found.component.values:
        one = found.sel(component=name)
        columns = [[_shown(x, style) for x in one[key].values] for key, style in _COLUMNS.items()]
        orders = [
            f"{kind} order {order:.2f} ± {one[f'{kind}_order_stderr'].item():.2f}"
            if math.isfinite(order := one[f"{kind}_order"].item())
            else f"{kind} order unknown"
            for kind in ("weak", "strong")
        ]
        orders.append(f"cost order {_shown(one.cost_order.item(), '.2f')}")
        title = str(name) if found.sizes["component"] > 1 else ""
        yield LevelTable(title, list(zip(*columns, strict=True)), ", ".join(orders))


def with_tables(found: xr.Dataset) -> xr.Dataset:
    """The same diagnosis, which a notebook shows as `mlsa diagnose` prints it."""
    from mlsa_dist.display import html_paragraphs, html_table, shown_as

    def page() -> str:
        verdict = "passed" if found.attrs["passed"] else "FAILED"
        parts = [html_paragraphs([f"The checks {verdict}.", *preamble(found)])]
        for name, rows, orders in level_tables(found):
            parts += [html_table(HEADER, rows, name, left=0), html_paragraphs([orders])]
        return "".join([*parts, html_paragraphs(found.attrs["advice"])])

    return shown_as(found, page)
