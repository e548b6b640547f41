"""Figures of the levels, and of the bias that they remove."""

import numpy as np

from mlsa_dist.analysis.plots.spec import (
    Axis,
    Chart,
    Panel,
    Series,
    level_line,
    method_style,
    whole_axis,
)
from mlsa_dist.analysis.replicas import Replicas, Row, bounded
from mlsa_dist.analysis.tables import Summary

_LABELS = {
    "mean": "|mean| of the correction",
    "variance": "variance of a sample",
    "sample_cost": "cost of a sample",
    "samples": "samples",
}


def levels(summary: Summary) -> Chart | None:
    summary = summary.rated[0]
    if not summary.multilevel_rows:
        return None
    replicas = summary.replicas
    tables = {
        row.method: summary.levels.isel(method=row.method, accuracy=row.accuracy).dropna(
            "level", subset=["samples"]
        )
        for row in summary.multilevel_rows
    }
    resolved = all((table["resolution"].diff("level") > 0).all() for table in tables.values())
    across = "resolution" if resolved else "level"
    label = "inner samples or time steps" if resolved else "level"
    axis = whole_axis(label, np.concatenate([t[across] for t in tables.values()]), log=resolved)
    panels = []
    for name, title in _LABELS.items():
        series = []
        for method, table in tables.items():
            if name == "mean":
                table = table.isel(level=slice(1, None))
            y, low, high = (table.get(key, table[name]).values for key in bounded(name))
            hollow = (low < 0) & (high > 0)
            low, high = np.where(y < 0, -high, low), np.where(y < 0, -low, high)
            low = np.where(hollow, np.nan, low)
            style, x = method_style(replicas, method), table[across].values
            notes = [f"level {level}" for level in table["level"].values]
            series.append(Series(style, x, np.abs(y), "marked", low, high, hollow, notes))
        panels.append(Panel(axis, Axis(title, log=True), series))
    caption = (
        "Each multilevel method at its tightest accuracy. A hollow mean cannot be told from zero. "
        "Multilevel pays when the variance falls about as fast as the cost grows, or faster."
    )
    title = f"Levels: {summary.case_title}" if summary.case_title else "Levels"
    return Chart("levels", title, caption, panels)


def _mean_error(replicas: Replicas, row: Row) -> tuple[float, float, float]:
    """With its bounds. Studies of bias often have one long replica, which gives its own."""
    bias = row.statistics["bias"]
    low, high = bias.interval(replicas.confidence)
    value = bias.value if replicas.has_reference else row.estimate.mean()
    if np.isnan(low):
        stderr = replicas.read_row(row, "stderr", "component")
        half = replicas.z * np.hypot.reduce(stderr.ravel()) / len(stderr)
        low, high = value - half, value + half
    return value, low, high


def bias(summary: Summary) -> Chart | None:
    """Single-level methods only: a weighted or refined one has no one h."""
    replicas = summary.replicas
    if "level_resolution" not in replicas.dataset or replicas.is_function:
        return None
    plain, scaled = [], []
    for method, label in enumerate(replicas.methods):
        if replicas.study.get("methods", {}).get(label, {}).get("name") == "auto":
            continue
        points = []
        for row in replicas.rows_of(method):
            first, *others = replicas.read_row(row, "level_resolution", "level").T
            refined = (
                "refinements" in replicas.dataset
                and (replicas.read_row(row, "refinements", "level", "depth")[..., 1:] > 0).any()
            )
            if np.isnan(others).all() and np.isfinite(first).all() and not refined:
                points.append((1 / np.mean(1 / first), *_mean_error(replicas, row)))
        if len({point[0] for point in points}) > 1:
            n, y, low, high = np.array(sorted(points)).T
            style = method_style(replicas, method)
            plain.append(Series(style, 1 / n, y, low=low, high=high))
            scaled.append(Series(style, n, n * y, low=n * low, high=n * high))
    if not replicas.has_reference:
        panel = Panel(Axis("h"), Axis(f"mean {replicas.component}"), plain)
        caption = "h is one over the inner samples or time steps. The true value lies at h = 0."
        return Chart("bias", "Estimate against h", caption, [panel])
    sizes = np.concatenate([np.asarray(series.x) for series in scaled] or [np.ones(1)])
    # Without zero in view, noise would fill the panel and look like a trend.
    scaled.append(level_line(sizes, 0))
    panels = [
        Panel(Axis("h"), Axis("bias"), plain),
        Panel(Axis("1/h", log=sizes.max() > 8 * sizes.min()), Axis("bias / h"), scaled),
    ]
    caption = (
        "h is one over the inner samples or time steps. For a bias of first order, bias / h "
        f"settles to a constant. Bars are {replicas.confidence:.0%} intervals, from the reported "
        "standard errors where replicas are few."
    )
    return Chart("bias", "Bias against h", caption, panels)
