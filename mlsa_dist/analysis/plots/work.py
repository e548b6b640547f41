"""Figures of error against work."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mlsa_dist.analysis.cautions import doubtful
from mlsa_dist.analysis.plots.spec import (
    DASHES,
    Axis,
    Chart,
    Panel,
    Series,
    Style,
    accuracy_axis,
    method_style,
)
from mlsa_dist.analysis.replicas import bounded
from mlsa_dist.analysis.tables import Summary
from mlsa_dist.analysis.wording import accuracy_label, count
from mlsa_dist.outcome import Floats

_WORK = {"cost": "cost of a replica", "seconds": "CPU seconds of a replica"}
_GUIDE_OFFSET, _GUIDE_STRAY = 0.035, 0.1
"""How far a theory line starts from its method's points, and how far it may stray from them, as
shares of the panel's range of work. Further off, it would seem to belong to another method."""
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def by_method(
    summary: Summary,
    x: xr.DataArray,
    table: xr.Dataset,
    name: str,
    hollow: xr.DataArray | None = None,
) -> list[Series]:
    """A line for each method through its rows of `table[name]`, with their intervals."""
    replicas, done = summary.replicas, summary.errors["done"]
    across = x.broadcast_like(done).transpose(*done.dims).values
    y, low, high = (table[key].values for key in bounded(name))
    doubts = doubtful(summary.errors)
    marked = doubts if hollow is None else hollow.values | doubts
    series = []
    for m in range(len(replicas.methods)):
        rows = [row.accuracy for row in replicas.rows_of(m)]
        notes = [
            f"ε = {accuracy_label(replicas.accuracies[a])}, {count(done.values[m, a], 'replica')}"
            + (", in doubt" if doubts[m, a] else "")
            for a in rows
        ]
        at, style = (m, rows), method_style(replicas, m)
        series.append(
            Series(style, across[at], y[at], "marked", low[at], high[at], marked[at], notes)
        )
    return series


def marks(summary: Summary) -> str:
    """The end of a caption."""
    hollow = " Hollow points are in doubt." if doubtful(summary.errors).any() else ""
    return f"Bars are {summary.replicas.confidence:.0%} intervals.{hollow}"


def _error_axis(summary: Summary) -> Axis:
    return Axis("RMSE" if summary.replicas.has_reference else "sd (excludes bias)", log=True)


def _guides(summary: Summary, error: xr.DataArray, work: str, symbol: str) -> Iterator[Series]:
    """Work against error at up to three slopes of the theory, each beside a method that has it."""
    errors = error.broadcast_like(summary.errors[work]).transpose("method", "accuracy").values
    curves: dict[float, tuple[Floats, Floats]] = {}
    for m, slope in enumerate(summary.slopes["theory"].values.round(2).tolist()):
        x, y = errors[m], summary.errors[work].values[m]
        shown = (x > 0) & (y > 0) & np.isfinite(x)
        if slope < 0 and shown.sum() > 1:
            curves.setdefault(slope, (np.log(x[shown]), np.log(y[shown])))
    slopes, works = sorted(curves, reverse=True), summary.errors[work].values
    span = np.ptp(np.log(works[works > 0])) if curves else 0.0
    if len(slopes) > 3:
        slopes[1:-1] = [min(slopes[1:-1], key=lambda s: abs(2 * s - slopes[0] - slopes[-1]))]
    for slope, dash in zip(slopes, DASHES[1:], strict=False):
        x, y = curves[slope]
        # Slopes are asymptotic, so the guide starts just under the tightest point. It ends with
        # the method's points, or where it leaves them, as it does where overheads set the time.
        work_start, order = y[-1] - _GUIDE_OFFSET * span, np.argsort(x)
        runs = np.linspace(0, x.max() - x[-1], 41)
        gaps = np.interp(x[-1] + runs, x[order], y[order]) - (y[-1] + slope * runs)
        strays = np.append(np.abs(gaps) > _GUIDE_STRAY * span, True)
        run = np.array([0, runs[max(int(strays.argmax()) - 1, 1)]])
        power = f"{slope:g}".translate(_SUPERSCRIPT).replace(".", "·")
        style = Style(f"work ∝ {symbol}{power}", dash=dash)
        yield Series(style, np.exp(x[-1] + run), np.exp(work_start + slope * run), "line")


def cost(summary: Summary) -> Chart:
    errors, measure = summary.errors, summary.replicas.measure
    panels = []
    for work, label in _WORK.items():
        guides = _guides(summary, errors[measure], work, "error")
        series = [Series(guide.style, guide.y, guide.x, "line") for guide in guides]
        series += by_method(summary, errors[work], errors, measure)
        panels.append(Panel(Axis(label, log=True), _error_axis(summary), series))
    theory = " Grey lines are theory." if summary.slopes["theory"].notnull().any() else ""
    caption = f"Lower and further left is better.{theory} {marks(summary)}"
    name = summary.replicas.error_name
    return Chart("cost", f"{name[0].upper()}{name[1:]} against cost and time", caption, panels)


def accuracy(summary: Summary) -> Chart | None:
    errors, measure = summary.errors, summary.replicas.measure
    if len({row.accuracy for row in summary.replicas.rows}) < 2:
        return None
    eps, across = errors["accuracy"], accuracy_axis(summary.replicas)
    panels = [
        Panel(
            across,
            Axis(label, log=True),
            [*_guides(summary, eps, work, "ε"), *by_method(summary, eps, errors, work)],
        )
        for work, label in _WORK.items()
    ]
    ran = eps.values[errors["done"].values.any(axis=0)]
    equal = Series(Style("error = ε", dash="solid"), ran, ran, "line")
    reached = by_method(summary, eps, errors, measure)
    panels.append(Panel(across, _error_axis(summary), [equal, *reached]))
    scaled = errors[bounded(measure)] ** 2 * errors["cost"]
    effort = by_method(summary, eps, scaled, measure)
    panels.append(Panel(across, Axis("cost × error²", log=True), effort))
    caption = (
        "Cost × error² is flat for a method as good as plain Monte Carlo on exact samples. "
        f"For the SA methods, ε fixes a rate and promises no RMSE. {marks(summary)}"
    )
    return Chart("accuracy", "Work and error against the accuracy asked for", caption, panels)


def speedup(summary: Summary) -> Chart | None:
    if not summary.compares:
        return None
    error, baseline = summary.errors[summary.replicas.measure], summary.speedup.attrs["baseline"]
    panels = []
    for work, label in (("cost", "speed-up in cost"), ("seconds", "speed-up in time")):
        gains = summary.speedup.sel(work=work)
        series = by_method(summary, error, gains, "speedup", gains["extrapolated"])
        panels.append(Panel(_error_axis(summary), Axis(label, log=True), series))
    caption = (
        f"The work of {baseline} over that of each method, at the error which that method reached. "
        f"Hollow points are extrapolated or in doubt. Bars are "
        f"{summary.replicas.confidence:.0%} intervals."
    )
    return Chart("speedup", "Speed-up at equal error", caption, panels)
