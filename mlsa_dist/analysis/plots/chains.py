"""Figures of what happens inside a stochastic approximation chain."""

import numpy as np

from mlsa_dist.analysis.plots.spec import (
    Axis,
    Chart,
    Panel,
    Series,
    level_line,
    method_style,
    row_title,
    whole_axis,
)
from mlsa_dist.analysis.replicas import Replicas, Row
from mlsa_dist.analysis.tables import Summary
from mlsa_dist.outcome import Floats

_PATHS, _POINTS, _RMS_PATHS = 5, 250, 500


def refinements(summary: Summary) -> Chart | None:
    replicas = summary.replicas
    if "refinements" not in replicas.dataset:
        return None
    by_level: dict[str, list[Series]] = {}
    for row in replicas.tightest():
        counts = np.nansum(replicas.read_row(row, "refinements", "level", "depth"), axis=0)
        alone = np.isfinite(replicas.read_row(row, "level_samples", "level")[:, 1:]).sum() == 0
        for level in np.flatnonzero(counts[:, 1:].any(axis=1)):
            depths = np.flatnonzero(counts[level])
            shares = 100 * counts[level, depths] / counts[level].sum()
            series = Series(method_style(replicas, row.method), depths, shares)
            by_level.setdefault("single level" if alone else f"level {level}", []).append(series)
    depth = whole_axis("refinements", np.arange(replicas.dataset.sizes["depth"]))
    share = Axis("share of samples (%)", log=True)
    titles = sorted(by_level, key=lambda title: (len(title), title))
    panels = [Panel(depth, share, by_level[title], title) for title in titles]
    caption = "How often the inner sample was extended, for each method at its tightest accuracy."
    return Chart("refinements", "Refinement depths", caption, panels)


def trajectories(summary: Summary) -> Chart | None:
    replicas = summary.replicas
    if "trajectory" not in replicas.dataset or replicas.is_function:
        return None
    panels, errors = [], []
    step = Axis("step", log=True)
    for row in replicas.tightest():
        steps, paths, truth = _finest_chains(replicas, row)
        if not paths.size:
            continue
        style = method_style(replicas, row.method)
        series = [Series(style, x, y, "faint") for x, y in zip(steps[:_PATHS], paths, strict=False)]
        if np.isfinite(truth):
            series.append(level_line(steps[steps > 0], truth, "reference"))
        panels.append(Panel(step, Axis(replicas.component), series, row_title(replicas, row)))
        alike = (steps == steps[0]).all(axis=1)
        errors.append(Series(style, steps[0], np.abs(paths[0] - truth), "faint"))
        rms = np.sqrt(np.mean((paths[alike] - truth) ** 2, axis=0))
        errors.append(Series(style, steps[0], rms, "line"))
    panels.insert(0, Panel(step, Axis("|iterate − reference|", log=True), errors, "error"))
    caption = (
        "The chain of the finest level, in the first case, at the tightest accuracy. For the "
        "error, the faint line is one replica and the strong one the root mean square."
    )
    return Chart("trajectories", "Trajectories", caption, panels)


def _finest_chains(replicas: Replicas, row: Row) -> tuple[Floats, Floats, float]:
    """Steps and iterates by (replica, point), and the reference. Only these are read."""
    case = row.case[0]
    some = np.flatnonzero(row.done[case])[:_RMS_PATHS]
    cell = replicas.dataset[["trajectory", "trajectory_step"]].isel(
        case=case, method=row.method, accuracy=row.accuracy, component=replicas.nodes.start
    )
    stored = cell["trajectory_step"].isel(replica=some[0]).transpose("level", "point").values
    if np.isnan(stored).all():
        return np.empty(0), np.empty(0), np.nan
    level = np.flatnonzero(np.isfinite(stored).any(axis=1))[-1]
    points = np.flatnonzero(np.isfinite(stored[level]))
    if len(points) > _POINTS:  # thinned evenly along the logarithmic axis
        logs = np.log1p(stored[level, points])
        points = points[np.unique(np.searchsorted(logs, np.linspace(logs[0], logs[-1], _POINTS)))]
    chains = cell.isel(level=level, replica=some, point=points).transpose("replica", "point")
    truth = float(replicas.reference[case, row.method, 0])
    return chains["trajectory_step"].values, chains["trajectory"].values, truth
