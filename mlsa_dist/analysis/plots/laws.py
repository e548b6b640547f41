"""Figures of the law of the errors: its shape, the reported intervals, and the cases."""

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.analysis.accuracy import standard_scores
from mlsa_dist.analysis.plots.spec import (
    Axis,
    Chart,
    Kind,
    Panel,
    Series,
    Style,
    accuracy_axis,
    level_line,
    method_style,
    row_title,
)
from mlsa_dist.analysis.plots.work import by_method, marks
from mlsa_dist.analysis.replicas import Replicas, Row
from mlsa_dist.analysis.tables import Summary
from mlsa_dist.outcome import Floats

MIN_SHAPE = 20
"""Fewer replicas show no shape."""
_MOST_CASES = 30


def shaped_rows(replicas: Replicas) -> list[Row]:
    rows = [] if replicas.is_function else replicas.tightest(MIN_SHAPE)
    return [row for row in rows if len(standard_scores(row)) >= MIN_SHAPE]


def _unlisted(replicas: Replicas, row: Row) -> Style:
    """The panel's title names the method, so the legend need not."""
    return method_style(replicas, row.method)._replace(label="")


def _bell(style: Style, mean: float, sd: float) -> Series:
    z = np.linspace(-4, 4, 81)
    return Series(style, mean + sd * z, np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi)), "line")


def histograms(summary: Summary) -> Chart:
    replicas, panels = summary.replicas, []
    centre = "reference" if replicas.has_reference else "mean"
    for row in shaped_rows(replicas):
        eps = replicas.accuracies[row.accuracy]
        values = row.error[:, 0] if replicas.has_reference else _centred(row)
        values = values / eps
        density, edges = np.histogram(
            values, min(round(2 * len(values) ** (1 / 3)), 60), density=True
        )
        outline = np.repeat(edges, 2), np.pad(np.repeat(density, 2), 1)
        series = [
            Series(_unlisted(replicas, row), *outline, "area"),
            _bell(Style("normal fit", dash="solid"), values.mean(), values.std(ddof=1)),
        ]
        predicted = summary.normality["predicted_sd"].values[row.method, row.accuracy]
        if predicted > 0:
            series.append(_bell(Style("limit law, as reported"), values.mean(), predicted))
        axes = Axis(f"(estimate − {centre}) / ε"), Axis("density")
        panels.append(Panel(*axes, series, row_title(replicas, row)))
    caption = (
        "Each method at its tightest accuracy. The limit law has the spread that the method's own "
        "standard errors predict, about the measured mean."
    )
    return Chart("histograms", "Rescaled errors", caption, panels)


def _means(group: NDArray[np.intp], values: Floats, groups: int = 0) -> Floats:
    sizes = np.bincount(group, minlength=groups)
    return np.bincount(group, values, groups) / np.where(sizes, sizes, np.nan)


def _centred(row: Row) -> Floats:
    values = row.estimate[:, 0]
    return (values - _means(row.case, values)[row.case])[np.bincount(row.case)[row.case] > 1]


def quantiles(summary: Summary) -> Chart:
    from scipy.special import betaincinv, ndtri

    replicas, panels = summary.replicas, []
    tail = (1 - replicas.confidence) / 2
    for row in shaped_rows(replicas):
        scores = np.sort(standard_scores(row))
        n = len(scores)
        normal = ndtri((np.arange(n) + 0.625) / (n + 0.25))
        # Thinned evenly along the axis, which keeps every point of the tails.
        keep = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 150)))
        band = Style(f"{replicas.confidence:.0%} band for each point", dash="dot")
        series = [Series(Style("normal", dash="solid"), normal[[0, -1]], normal[[0, -1]], "line")]
        for level in (tail, 1 - tail):
            edge = ndtri(betaincinv(keep + 1, n - keep, level))
            series.append(Series(band, normal[keep], edge, "line"))
        series.append(Series(_unlisted(replicas, row), normal[keep], scores[keep], "points"))
        axes = Axis("normal quantile"), Axis("standardised error")
        panels.append(Panel(*axes, series, row_title(replicas, row)))
    caption = "Errors from a normal law follow the diagonal."
    return Chart("qq", "Quantiles against the normal law", caption, panels)


def coverage(summary: Summary) -> Chart:
    replicas, errors = summary.replicas, summary.errors
    shares = 100 * errors[["coverage", "coverage_low", "coverage_high"]]
    series = by_method(summary, errors["accuracy"], shares, "coverage")
    ran = replicas.accuracies[errors["done"].values.any(axis=0)]
    nominal = level_line([ran.min() / 1.1, ran.max() * 1.1], 100 * replicas.confidence, "nominal")
    panel = Panel(accuracy_axis(replicas), Axis("coverage (%)"), [nominal, *series])
    caption = (
        "How often a replica's own interval holds the reference. A method that does not estimate "
        f"its bias falls short when that bias matters. {marks(summary)}"
    )
    return Chart("coverage", "Coverage of reported intervals", caption, [panel])


def cases(summary: Summary) -> Chart | None:
    replicas = summary.replicas
    dataset = replicas.dataset
    if dataset.sizes["case"] < 2 or replicas.is_function:
        return None
    swept = [k for k, c in dataset.coords.items() if c.dims == ("case",) and k != "case"]
    numeric = len(swept) == 1 and dataset[swept[0]].dtype.kind in "fi"
    across = str(swept[0]) if numeric else "case"
    order = np.argsort(dataset[across].values)
    x = dataset[across].values[order]
    kind: Kind = "marked" if numeric and len(x) <= _MOST_CASES else "points"
    # Many cases have few replicas each, so neighbours share an RMSE.
    groups = 10 if len(x) > _MOST_CASES else len(x)
    group = np.argsort(order) * groups // len(x)
    centres = _means(group[order], x, groups)
    shown = slice(None, None, len(x) // 500 + 1)
    means, errors = [], []
    for row in replicas.tightest():
        style = method_style(replicas, row.method)
        mean = _means(row.case, row.estimate[:, 0], len(x))[order]
        means.append(Series(style, x[shown], mean[shown], kind))
        rmse = np.sqrt(_means(group[row.case], row.error[:, 0] ** 2, groups))
        errors.append(Series(style, centres, rmse, "marked" if numeric else "points"))
    if numeric and "compared" not in dataset.attrs:
        means.append(
            Series(Style("reference"), x[shown], replicas.reference[order[shown], 0, 0], "line")
        )
    panels = [
        Panel(Axis(across), Axis(f"mean {replicas.component}"), means),
        Panel(Axis(across), Axis("RMSE", log=True), errors),
    ]
    caption = "Each method at its tightest accuracy. The other figures pool these cases."
    if groups < len(x):
        caption += f" The RMSE is over {groups} groups of neighbouring cases."
    return Chart("cases", "Case by case", caption, panels)
