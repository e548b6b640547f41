"""Every figure that a store supports, in the order of the report."""

from dataclasses import replace

from mlsa_dist.analysis.plots import chains, laws, levels, surfaces, work
from mlsa_dist.analysis.plots.spec import Chart
from mlsa_dist.analysis.tables import Summary

_BUILDERS = (
    work.cost,
    work.accuracy,
    work.speedup,
    levels.levels,
    surfaces.indices,
    laws.histograms,
    laws.quantiles,
    laws.coverage,
    laws.cases,
    levels.bias,
    chains.refinements,
    chains.trajectories,
    surfaces.surface,
)


def charts(summary: Summary) -> list[Chart]:
    """A builder returns None, or only empty panels, when the store has nothing for it."""
    if not summary.replicas.rows:
        return []
    built = filter(None, (build(summary) for build in _BUILDERS))
    trimmed = (replace(c, panels=[p for p in c.panels if not p.is_empty()]) for c in built)
    return [_explain_cuts(chart) for chart in trimmed if chart.panels]


def _explain_cuts(chart: Chart) -> Chart:
    if not any(panel.cuts_a_bar() for panel in chart.panels):
        return chart
    return replace(chart, caption=f"{chart.caption} A bar that ends in an arrowhead goes further.")
