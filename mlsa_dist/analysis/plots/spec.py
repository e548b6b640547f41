"""A figure as plain data, so that the report and the papers' files show the same thing."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.analysis.replicas import Replicas, Row
from mlsa_dist.analysis.wording import accuracy_label
from mlsa_dist.outcome import Floats

Kind = Literal["marked", "points", "line", "faint", "area"]
Dash = Literal["solid", "dash", "dot", "dashdot"]

# Okabe and Ito's colour-blind-safe set without its yellow, and Paul Tol's indigo and wine. Dark and
# light alternate, since neighbours in a study tend to be variants whose curves lie together.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#332288"),
    *("#56B4E9", "#882255", "#E69F00", "#000000"),
)
_MARKERS = (
    *("circle", "square", "triangle-up", "diamond", "triangle-down"),
    *("cross", "x", "star", "triangle-left", "pentagon"),
)
DASHES: tuple[Dash, ...] = ("solid", "dash", "dot", "dashdot")
_LONGEST_BAR = 30.0
"""On a log axis a bar is cut at this factor from its point, or it would flatten the whole panel."""
GREY = "#6b7280"


class Style(NamedTuple):
    """An entry of a legend. Series that share it are shown and hidden together."""

    label: str
    colour: str = GREY
    marker: str | None = None
    dash: Dash = "dash"


def method_style(replicas: Replicas, method: int) -> Style:
    """By the method's place in its study, so that a selection does not change it."""
    label, known = replicas.methods[method], list(replicas.study.get("methods", {}))
    i = known.index(label) if set(replicas.methods) <= set(known) else method
    dash = DASHES[i // len(_COLOURS) % len(DASHES)]
    return Style(label, _COLOURS[i % len(_COLOURS)], _MARKERS[i % len(_MARKERS)], dash)


def row_title(replicas: Replicas, row: Row) -> str:
    return (
        f"{replicas.methods[row.method]}, ε = {accuracy_label(replicas.accuracies[row.accuracy])}"
    )


@dataclass(frozen=True)
class Series:
    """Marked points on a line, or: `points` alone, a bare `line`, a `faint` one, or a filled
    `area` above zero. A NaN in `y` breaks a line."""

    style: Style
    x: ArrayLike
    y: ArrayLike
    kind: Kind = "marked"
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    hollow: ArrayLike = False
    notes: list[str] | None = None
    """Shown when the pointer is over each point."""


class Axis(NamedTuple):
    label: str
    log: bool = False
    ticks: dict[float, str] | None = None


class Image(NamedTuple):
    x: Floats
    y: Floats
    values: Floats
    """By (y, x)."""
    signed: bool = False


class Points(NamedTuple):
    """A series as arrays, with NaN for what the axes cannot show."""

    x: Floats
    y: Floats
    below: Floats
    above: Floats
    hollow: Floats
    cut_below: Floats
    cut_above: Floats
    """Where a bar was cut short and ends in an arrowhead, and NaN where it is whole."""


@dataclass(frozen=True)
class Panel:
    x: Axis
    y: Axis
    series: list[Series] = field(default_factory=list)
    title: str = ""
    image: Image | None = None

    def points(self, series: Series) -> Points:
        x, y = _shown(series.x, self.x), _shown(series.y, self.y)
        y = np.where(np.isnan(x), np.nan, y)
        low, high = (
            y if end is None else np.asarray(end, float) for end in (series.low, series.high)
        )
        if self.y.log:
            floor, ceiling = y / _LONGEST_BAR, y * _LONGEST_BAR
        else:
            size = np.nanmax(np.abs(y), initial=0.0) or 1.0
            floor = np.where(low == -np.inf, y - size, low)
            ceiling = np.where(high == np.inf, y + size, high)
        ends = np.maximum(low, floor), np.minimum(high, ceiling)
        below, above = (np.nan_to_num(np.maximum(d, 0)) for d in (y - ends[0], ends[1] - y))
        cut = np.where(low < floor, floor, np.nan), np.where(high > ceiling, ceiling, np.nan)
        return Points(x, y, below, above, np.broadcast_to(series.hollow, y.shape), *cut)

    def cuts_a_bar(self) -> bool:
        points = (self.points(series) for series in self.series)
        return any(np.isfinite([each.cut_below, each.cut_above]).any() for each in points)

    def is_empty(self) -> bool:
        data = (s for s in self.series if s.style.marker)
        return self.image is None and all(np.isnan(self.points(s).y).all() for s in data)


def _shown(values: ArrayLike, axis: Axis) -> Floats:
    array = np.asarray(values, float)
    return np.where((np.abs(array) < 1e150) & ((array > 1e-150) | (not axis.log)), array, np.nan)


@dataclass(frozen=True)
class Chart:
    name: str
    """Its key in `figures`, its file name and its anchor in the report."""
    title: str
    caption: str
    panels: list[Panel]

    @property
    def legend(self) -> list[Style]:
        """Methods first, then guides."""
        styles = [
            series.style
            for panel in self.panels
            for series in panel.series
            if series.style.label and not np.isnan(panel.points(series).y).all()
        ]
        return sorted(dict.fromkeys(styles), key=lambda style: style.marker is None)


def accuracy_axis(replicas: Replicas) -> Axis:
    accuracies = replicas.accuracies[sorted({row.accuracy for row in replicas.rows})]
    ticks, gap = {}, np.ptp(np.log(accuracies)) / 6.5
    last = np.inf
    for accuracy in accuracies.tolist():
        if last - np.log(accuracy) >= gap:
            ticks[accuracy], last = accuracy_label(accuracy), np.log(accuracy)
    return Axis("accuracy ε", log=True, ticks=ticks)


def whole_axis(label: str, values: ArrayLike, log: bool = False) -> Axis:
    """An axis of counts, with ticks at some of those that occur."""
    found = np.unique(np.asarray(values, float))
    found = found[np.isfinite(found)]
    return Axis(label, log, {v: f"{v:g}" for v in found[:: len(found) // 8 + 1].tolist()})


def level_line(x: ArrayLike, y: float, label: str = "") -> Series:
    """A horizontal guide across the range of `x`."""
    ends = np.asarray(x, float)
    return Series(Style(label), [np.nanmin(ends), np.nanmax(ends)], [y, y], "line")
