"""Figures of a function over a box of parameters."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mlsa_dist.analysis.plots.spec import (
    Axis,
    Chart,
    Image,
    Panel,
    Series,
    Style,
    method_style,
    row_title,
    whole_axis,
)
from mlsa_dist.analysis.replicas import Replicas, Row
from mlsa_dist.analysis.tables import Summary
from mlsa_dist.outcome import Floats
from mlsa_dist.surface import Surface

_GRID, _MOST_REPLICAS = 41, 50
_Index = tuple[tuple[int, ...], int]
"""The grid level of each parameter, and the time level."""


def surface(summary: Summary) -> Chart | None:
    replicas = summary.replicas
    if not replicas.is_function:
        return None
    over = replicas.target["arguments"]["over"]
    labels = (label.split(", ") for label in replicas.components)
    nodes = np.array([[float(part.split("=")[1]) for part in label] for label in labels])
    caption = "One replica of the first case, for each method at its tightest accuracy."
    if len(over) == 1:
        panels = _curves(replicas, Axis(next(iter(over))), nodes[:, 0])
        caption += " The RMSE is over all replicas."
    else:
        panels = [panel for row in replicas.tightest() for panel in _maps(replicas, row, nodes)]
    if len(over) > 2:
        caption += " The maps hold the other parameters at the middle of their ranges."
        caption += " The curves average over them."
        panels += [_profile(replicas, Axis(name), x) for name, x in zip(over, nodes.T, strict=True)]
    return Chart("surface", "The function and its error", caption, panels)


def _pointwise(replicas: Replicas, row: Row) -> Floats:
    if replicas.has_reference:
        return np.sqrt(np.mean(row.error**2, axis=0))
    first = row.estimate[row.case == row.case[0]]
    return first.std(axis=0, ddof=1) if len(first) > 1 else np.full(first.shape[1], np.nan)


def _profile(replicas: Replicas, axis: Axis, x: Floats) -> Panel:
    """The error in slabs of the box along one parameter."""
    slabs = np.array_split(np.argsort(x), min(8, len(x)))
    series = []
    for row in replicas.tightest():
        squares = _pointwise(replicas, row) ** 2
        centres, means = ([values[slab].mean() for slab in slabs] for values in (x, squares))
        series.append(Series(method_style(replicas, row.method), centres, np.sqrt(means)))
    return Panel(axis, Axis("RMSE" if replicas.has_reference else "sd"), series)


def _curves(replicas: Replicas, axis: Axis, x: Floats) -> list[Panel]:
    values, errors, spreads = [], [], []
    for row in replicas.tightest():
        style = method_style(replicas, row.method)
        values.append(Series(style, x, row.estimate[0], "line"))
        errors.append(Series(style, x, row.error[0], "line"))
        spreads.append(Series(style, x, _pointwise(replicas, row), "line"))
        stderr = replicas.read_row(row, "stderr", "component")[0]
        spreads.append(Series(style, x, stderr, "faint"))
    first = replicas.rows[0]
    values.append(Series(Style("reference"), x, first.estimate[0] - first.error[0], "line"))
    measure = "RMSE" if replicas.has_reference else "sd"
    return [
        Panel(axis, Axis("estimate"), values),
        Panel(axis, Axis("estimate − reference"), errors),
        Panel(axis, Axis(f"{measure}, and standard error (faint)"), spreads),
    ]


def _maps(replicas: Replicas, row: Row, nodes: Floats) -> Iterator[Panel]:
    over, title = replicas.target["arguments"]["over"], row_title(replicas, row)
    across, up, *others = over
    axes, label = (Axis(across), Axis(up)), replicas.methods[row.method]
    if "hat_height" in replicas.dataset:
        case, replica = np.argwhere(row.done)[0]
        cell = replicas.dataset.isel(case=case, method=row.method, accuracy=row.accuracy)
        function = Surface.from_results(cell.isel(replica=replica))
        grid = function.on_grid(_GRID, **{name: np.mean(over[name]) for name in others})
        x, y = grid[across].values, grid[up].values
        yield Panel(*axes, title=title, image=Image(x, y, grid.values.T))
        yield Panel(
            *axes, title=f"{label}: standard error", image=Image(x, y, grid["stderr"].values.T)
        )
    if not others and replicas.has_reference:
        x, y = np.unique(nodes[:, 0]), np.unique(nodes[:, 1])
        if len(x) * len(y) == len(nodes):
            error = Image(x, y, row.error[0].reshape(len(x), len(y)).T, signed=True)
            yield Panel(*axes, title=f"{label}: error", image=error)


def indices(summary: Summary) -> Chart | None:
    replicas = summary.replicas
    if not replicas.is_function or "level_grid" not in replicas.dataset:
        return None
    spatial: list[Series] = []
    temporal: list[Series] = []
    mixed: list[Series] = []
    for row in replicas.tightest():
        style, variances = method_style(replicas, row.method), _index_variances(replicas, row)
        for series, time_level in ((spatial, 0), (mixed, 1)):
            largest: dict[int, float] = {}
            for (grid, time), variance in variances.items():
                if time == time_level and max(grid) > 1:  # level 1 only adds the ends of the box
                    cells = 2 ** max(grid)
                    largest[cells] = max(variance, largest.get(cells, 0))
            series.append(Series(style, *np.reshape(sorted(largest.items()), (-1, 2)).T))
        found = sorted((t, v) for (grid, t), v in variances.items() if t > 0 and not any(grid))
        temporal.append(Series(style, *np.reshape(found, (-1, 2)).T))

    def panel(label: str, series: list[Series], title: str) -> Panel:
        x = np.concatenate([np.asarray(each.x, float) for each in series])
        axis = whole_axis(label, x, log=series is not temporal)
        return Panel(axis, Axis("variance of a sample", log=True), series, title)

    panels = [
        panel("grid cells", spatial, "difference of grids"),
        panel("time level", temporal, "difference of time steps"),
        panel("grid cells", mixed, "mixed difference, time level 1"),
    ]
    caption = (
        "Variances are means over the box, for each method at its tightest accuracy. Of the "
        "differences that reach a number of cells along some parameter, the largest is shown."
    )
    return Chart("levels", "Levels", caption, panels)


def _index_variances(replicas: Replicas, row: Row) -> dict[_Index, float]:
    """Replicas order their indices differently, so they are matched by what they refine."""
    case = row.case[0]
    some = np.flatnonzero(row.done[case])[:_MOST_REPLICAS]
    names = ["level_grid", "level_resolution", "level_variance"]
    cell = replicas.dataset[names].isel(
        case=case, method=row.method, accuracy=row.accuracy, replica=some
    )
    columns = (cell[name].transpose("replica", "level", ...).values for name in names)
    found = defaultdict(list)
    for grids, steps, variances in zip(*columns, strict=True):
        used = np.isfinite(grids).all(axis=1)
        times = np.unique(np.nan_to_num(steps[used]), return_inverse=True)[1]
        for grid, time, variance in zip(grids[used], times, variances[used], strict=True):
            found[tuple(grid.astype(int).tolist()), int(time)].append(variance.mean())
    return {index: float(np.mean(values)) for index, values in found.items()}
