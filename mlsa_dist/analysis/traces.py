"""The figures in plotly's JSON, for the report."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.analysis.plots.spec import Axis, Image, Panel, Series, Style
from mlsa_dist.outcome import Floats

Json = dict[str, Any]


def plot(panel: Panel, legend: list[Style]) -> Json:
    """Each trace's `meta` is its place in the legend, which the page draws and wires itself."""
    data = [
        trace | {"meta": legend.index(series.style) if series.style in legend else -1}
        for series in panel.series
        for trace in (_trace(panel, series), *_arrowheads(panel, series))
    ]
    if panel.image is not None:
        data.append(_heatmap(panel.image))
    points = [panel.points(series) for series in panel.series]
    xs, ys = [p.x for p in points], [y for p in points for y in (p.y - p.below, p.y + p.above)]
    return {"data": data, "layout": {"xaxis": _axis(panel.x, xs), "yaxis": _axis(panel.y, ys)}}


def _text(label: str) -> str:
    """plotly reads tags and entities in its labels, and fills in %{...} in some."""
    return escape(label, quote=False).replace("%", "&#37;")


def _numbers(values: ArrayLike) -> list[float | None]:
    """Rounded to a millionth of their own size or of their range, whichever is finer."""
    array = np.asarray(values, float)
    finite = array[np.isfinite(array)]
    span = np.ptp(finite) if finite.size else 0
    digits = min(6 + int(np.log10(max(np.abs(finite).max() / span, 1))), 17) if span else 12
    return [float(f"{v:.{digits}g}") if np.isfinite(v) else None for v in array.tolist()]


def _axis(axis: Axis, values: list[Floats]) -> Json:
    layout: Json = {"title": {"text": _text(axis.label)}, "type": "log" if axis.log else "linear"}
    if axis.ticks:
        layout |= {"tickvals": list(axis.ticks), "ticktext": list(axis.ticks.values())}
    elif axis.log:
        # Left to itself, plotly labels so many minor ticks that they collide.
        decades = np.log10(np.nanmax(np.concatenate(values)) / np.nanmin(np.concatenate(values)))
        if decades > 2:
            layout["dtick"] = int(decades // 6) + 1
        else:
            layout |= {"tickformat": ".3~g"} | ({"dtick": "D2"} if decades > 0.6 else {"nticks": 5})
    return layout


def _trace(panel: Panel, series: Series) -> Json:
    x, y, below, above, hollow, *_ = panel.points(series)
    style, kind = series.style, series.kind
    width = 2 if style.marker and kind != "faint" else 1.2
    trace: Json = {
        "type": "scatter",
        "name": _text(style.label),
        "x": _numbers(x),
        "y": _numbers(y),
        "mode": {"marked": "lines+markers", "points": "markers"}.get(kind, "lines"),
        "line": {"color": style.colour, "dash": style.dash, "width": width},
        "opacity": 0.55 if kind == "faint" else 1,
    }
    if style.marker is None:
        return trace | {"hoverinfo": "skip"}
    note = "<br>%{text}" if series.notes else ""
    trace["hovertemplate"] = (
        f"<b>{_text(style.label)}</b><br>%{{x:.4~g}}, %{{y:.5~g}}{note}<extra></extra>"
    )
    if series.notes:
        trace["text"] = series.notes
    if kind == "area":
        trace |= {"fill": "tozeroy", "fillcolor": f"{style.colour}59"}
    if kind in ("marked", "points"):
        trace["marker"] = {
            "symbol": style.marker,
            "size": 8 if kind == "marked" else 4,
            "color": np.where(hollow, "#fff", style.colour).tolist()
            if hollow.any()
            else style.colour,
            "line": {"color": style.colour, "width": 1.2},
        }
    if below.any() or above.any():
        bars = {"array": _numbers(above), "arrayminus": _numbers(below), "symmetric": False}
        trace["error_y"] = bars | {"color": style.colour, "thickness": 1.2, "width": 0}
    return trace


def _arrowheads(panel: Panel, series: Series) -> Iterator[Json]:
    points = panel.points(series)
    for ends, symbol in ((points.cut_below, "arrow-down"), (points.cut_above, "arrow-up")):
        if np.isfinite(ends).any():
            yield {
                "type": "scatter",
                "x": _numbers(points.x),
                "y": _numbers(ends),
                "mode": "markers",
                "marker": {"symbol": symbol, "size": 9, "color": series.style.colour},
                "hovertemplate": "The interval goes further.<extra></extra>",
            }


def _heatmap(image: Image) -> Json:
    colours = {"colorscale": "RdBu", "zmid": 0} if image.signed else {"colorscale": "Viridis"}
    return colours | {
        "type": "heatmap",
        "x": _numbers(image.x),
        "y": _numbers(image.y),
        "z": [_numbers(line) for line in image.values],
        "zsmooth": "best",
        "colorbar": {"thickness": 10, "outlinewidth": 0, "exponentformat": "power"},
        "hovertemplate": "%{x:.4~g}, %{y:.4~g}: %{z:.5~g}<extra></extra>",
    }
