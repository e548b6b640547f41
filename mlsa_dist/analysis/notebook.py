"""What `mlsa summary` prints, as HTML for a notebook."""

from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.tables import Summary
from mlsa_dist.display import html_paragraphs, html_table


def summary_html(replicas: Replicas) -> str:
    summary = Summary(replicas)
    slopes = (each.slope_table() for each in summary.rated)
    tables = [summary.error_table(), *slopes, summary.variant_table()]
    warnings = (f"Warning: {text}" for text in summary.warnings)
    notes = html_paragraphs([summary.legend, " ".join(summary.finding), *warnings])
    return "".join(html_table(t.header, t.rows, t.caption) for t in tables if t.rows) + notes
