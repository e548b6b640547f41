"""The figures in matplotlib, for papers."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.analysis.plots import charts
from mlsa_dist.analysis.plots.spec import Axis, Chart, Image, Panel, Series, Style
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.stores import Results
from mlsa_dist.analysis.tables import Summary
from mlsa_dist.analysis.wording import printable
from mlsa_dist.errors import InputError

if TYPE_CHECKING:
    import matplotlib.axis
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle-up": "^",
    "diamond": "D",
    "triangle-down": "v",
    "cross": "P",
    "x": "X",
    "star": "*",
    "triangle-left": "<",
    "pentagon": "p",
}
_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-."}
_PER_INCH = {"": 1.0, "in": 1.0, "cm": 2.54, "mm": 25.4, "pt": 72.27}
_NARROWEST_PANEL, _WIDEST = 2.4, 40.0
"""In inches. A narrower panel has no room left between its labels."""
# A dollar sign in a label is not the start of a formula.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def figures(
    results: Results,
    component: str | None = None,
    baseline: str | None = None,
    width: float | str | None = None,
) -> dict[str, Figure]:
    """The report's figures as matplotlib objects, by name: only those that the store supports.

    `width` is that of a journal's column, in inches or as text such as "8.4cm". The lettering
    keeps its size, and panels that do not fit side by side are stacked.
    """
    summary, inches = Summary(Replicas(results, component), baseline), in_inches(width)
    return {chart.name: draw(chart, inches) for chart in charts(summary)}


def in_inches(width: float | str | None) -> float | None:
    if width is None:
        return None
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(in|cm|mm|pt|)\s*", str(width))
    inches = float(found[1]) / _PER_INCH[found[2]] if found else 0.0
    if not _NARROWEST_PANEL <= inches <= _WIDEST:
        raise InputError(
            f"The width must be from {_NARROWEST_PANEL:g} to {_WIDEST:g} inches, written as 3.5, "
            f"3.5in, 8.9cm, 89mm or 252pt, not {width!r}."
        )
    return inches


def save(
    chart: Chart, folder: Path, formats: Sequence[str], width: float | None = None
) -> list[Path]:
    from matplotlib import rc_context

    paths = [folder / f"{chart.name}.{suffix}" for suffix in formats]
    figure = draw(chart, width)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3 fonts
            for path in paths:
                figure.savefig(path, dpi=200)
    except OSError as error:
        raise InputError(f"Cannot write figures to {folder}: {error.strerror}.") from error
    return paths


def draw(chart: Chart, width: float | None = None) -> Figure:
    from matplotlib.figure import Figure

    count = len(chart.panels)
    columns = 2 if count == 4 else min(count, 3)
    width = width or {1: 5.6, 2: 9.0, 3: 11.4}[columns]
    columns = min(columns, int(width / _NARROWEST_PANEL))
    rows = -(-count // columns)
    styles = chart.legend
    inches = [0.7 + 0.075 * min(len(style.label), 40) for style in styles] or [1]
    across = len(inches) if sum(inches) < width else max(int(width / max(inches)), 1)
    height = min(0.76 * width / columns, 3.4) * rows + 0.22 * -(-len(styles) // across)
    figure = Figure(figsize=(width, height), layout="constrained")
    for index, panel in enumerate(chart.panels, start=1):
        _panel(figure.add_subplot(rows, columns, index), panel)
    if styles:
        _legend(figure, styles, across)
    return figure


def _legend(figure: Figure, styles: list[Style], columns: int) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], **_line(style), **_marker(style)) for style in styles]
    legend = figure.legend(
        handles, ["-"] * len(styles), loc="outside upper center", ncols=columns, frameon=False
    )
    # Set afterwards, since matplotlib hides entries whose labels start with an underscore.
    for text, style in zip(legend.get_texts(), styles, strict=True):
        text.set(text=_wrap(style.label), fontsize=9, **_PLAIN)


def _wrap(label: str) -> str:
    return textwrap.fill(printable(label), 40, max_lines=3)


def _line(style: Style) -> dict[str, Any]:
    width = 1.5 if style.marker else 1.0
    return {"color": style.colour, "linestyle": _DASHES[style.dash], "linewidth": width}


def _marker(style: Style, size: float = 5.5) -> dict[str, Any]:
    if style.marker is None:
        return {}
    size *= {"star": 1.5, "cross": 1.15, "x": 1.15, "diamond": 0.85}.get(style.marker, 1)
    return {"marker": _MARKERS[style.marker], "markersize": size}


def _panel(axes: Axes, panel: Panel) -> None:
    axes.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
    for series in panel.series:
        _series(axes, panel, series)
    if panel.image is not None:
        _image(axes, panel.image)
    else:
        axes.grid(color="0.92", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    for axis, spec in ((axes.xaxis, panel.x), (axes.yaxis, panel.y)):
        low, high = axis.get_data_interval()
        if spec.log and high < 1.001 * low:  # one value gives the axis no range
            axis.set_data_interval(low / 2, high * 2)
    _axis(axes.xaxis, panel.x)
    _axis(axes.yaxis, panel.y)
    axes.set_title(_wrap(panel.title), fontsize=10, **_PLAIN)
    axes.tick_params(which="both", labelsize=8.5)


def _axis(axis: matplotlib.axis.Axis, spec: Axis) -> None:
    from matplotlib import ticker

    axis.set_label_text(_wrap(spec.label), **_PLAIN)
    if spec.ticks:
        axis.set_major_locator(ticker.FixedLocator(list(spec.ticks)))
        axis.set_major_formatter(ticker.FixedFormatter(list(spec.ticks.values())))
        axis.set_minor_locator(ticker.NullLocator())
    elif not spec.log:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif (decades := np.ptp(np.log10(axis.get_view_interval()))) < 2:
        steps = ticker.LogLocator(subs=(1, 2, 5)) if decades > 0.7 else ticker.MaxNLocator(5)
        axis.set_major_locator(steps)
        axis.set_major_formatter(lambda x, _: re.sub(r"e\+?(-?)0*", r"e\1", f"{x:.4g}"))
        axis.set_minor_formatter(ticker.NullFormatter())


def _series(axes: Axes, panel: Panel, series: Series) -> None:
    from matplotlib.markers import CARETDOWN, CARETUP

    x, y, below, above, hollow, cut_below, cut_above = panel.points(series)
    if np.isnan(y).all():
        return
    style, line = series.style, _line(series.style)
    if series.kind == "area":
        axes.fill_between(x, y, color=style.colour, alpha=0.35, linewidth=0)
    if series.kind == "faint":
        line |= {"linewidth": 0.8, "alpha": 0.5}
    if series.kind != "points":
        axes.plot(x, y, label=style.label, **line)
    if series.kind in ("marked", "points"):
        if below.any() or above.any():
            axes.errorbar(
                x, y, np.array([below, above]), fmt="none", ecolor=style.colour, elinewidth=1
            )
        for ends, arrowhead in ((cut_below, CARETDOWN), (cut_above, CARETUP)):
            if np.isfinite(ends).any():
                axes.plot(x, ends, ls="", color=style.colour, marker=arrowhead, markersize=5)
        marker = _marker(style, 5.5 if series.kind == "marked" else 3)
        for chosen, face in ((hollow == 0, style.colour), (hollow != 0, "white")):
            axes.plot(x[chosen], y[chosen], ls="", color=style.colour, mfc=face, zorder=3, **marker)


def _image(axes: Axes, image: Image) -> None:
    from matplotlib.colors import CenteredNorm

    mesh = axes.pcolormesh(
        image.x,
        image.y,
        image.values,
        shading="gouraud",
        cmap="RdBu_r" if image.signed else "viridis",
        norm=CenteredNorm() if image.signed else None,
        rasterized=True,
    )
    axes.figure.colorbar(mesh, ax=axes).ax.tick_params(labelsize=8.5)
