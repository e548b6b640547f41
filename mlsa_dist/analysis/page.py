"""The report: one HTML file that needs no network."""

import json
import os
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

from mlsa_dist.analysis.cases import case_title
from mlsa_dist.analysis.plots import charts
from mlsa_dist.analysis.plots.laws import shaped_rows
from mlsa_dist.analysis.plots.spec import Chart
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.stores import Results
from mlsa_dist.analysis.tables import Summary, Table
from mlsa_dist.analysis.traces import plot
from mlsa_dist.analysis.wording import count
from mlsa_dist.errors import InputError

_MOST_COMPONENTS = 5
_MOST_CASES = 500


def report(
    results: Results,
    path: str | PathLike[str],
    component: str | None = None,
    baseline: str | None = None,
) -> Path:
    """Write the report of `mlsa report` to an HTML file, and return its path."""
    summary = Summary(Replicas(results, component), baseline)
    return write(summary, charts(summary), Path(path))


def write(summary: Summary, figures: list[Chart], path: Path, by_case: bool = False) -> Path:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its name must end in .html, not {path}.")
    cases = summary.by_case() if by_case else []
    page = _render(summary, figures, [case.error_table() for case in cases])
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(page, encoding="utf-8", errors="replace")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    return path


def _render(summary: Summary, figures: list[Chart], by_case: list[Table]) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from plotly.offline import get_plotlyjs

    environment = Environment(
        loader=PackageLoader("mlsa_dist.analysis"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    legends = {chart.name: chart.legend for chart in figures}
    tables: dict[str, list[Table]] = {
        "cost": [each.slope_table() for each in summary.rated],
        "levels": [each.rate_table() for each in summary.rated],
        "qq": [summary.normality_table(shaped_rows(summary.replicas))],
    }
    attrs = summary.replicas.dataset.attrs
    stores = attrs.get("compared", {summary.replicas.name: attrs})
    return environment.get_template("report.html").render(
        summary=summary,
        charts=figures,
        legends=legends,
        tables=tables,
        plots=[plot(panel, legends[chart.name]) for chart in figures for panel in chart.panels],
        others=[summary.variant_table(), *_other_components(summary), *by_case],
        counts=_counts(summary),
        messages=_messages(summary.replicas),
        cases=_cases(summary.replicas),
        stores={name: _provenance(attrs) for name, attrs in stores.items()},
        plotly=get_plotlyjs(),
    )


def _other_components(summary: Summary) -> list[Table]:
    replicas, baseline = summary.replicas, summary.speedup.attrs["baseline"]
    names = [] if replicas.target.get("kind") == "function" else replicas.components
    others = [name for name in names if name != replicas.component][:_MOST_COMPONENTS]
    return [Summary(Replicas(replicas.dataset, name), baseline).error_table() for name in others]


def _counts(summary: Summary) -> str:
    totals = {n: int(summary.errors[n].sum()) for n in ("done", "pending", "failed", "flagged")}
    others = ", ".join(f"{total:,} {name}" for name, total in totals.items() if name != "done")
    return f"{count(totals['done'], 'replica')} done, {others}"


def _messages(replicas: Replicas) -> list[tuple[str, int, str]]:
    """What each method said most often: its advice, or the scheme that it chose."""
    if "message" not in replicas.dataset:
        return []
    texts, common = replicas.read("message"), []
    for method, label in enumerate(replicas.methods):
        said = Counter(text for row in replicas.rows_of(method) for text in row.of(texts) if text)
        common += [(label, times, str(text)[:1000]) for text, times in said.most_common(3)]
    return common


def _cases(replicas: Replicas) -> list[str]:
    shown = range(min(replicas.dataset.sizes["case"], _MOST_CASES))
    return [title for at in shown if (title := case_title(replicas.dataset.isel(case=[at])))]


def _provenance(attrs: dict[str, Any]) -> dict[str, Any]:
    def inline(value: Any) -> str:
        return (
            value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
        )

    def pairs(mapping: dict[str, Any]) -> str:
        return ", ".join(f"{key} = {inline(value)}" for key, value in mapping.items())

    study = attrs.get("study", {})
    target = study.get("target", {})
    facts = {
        "seed": str(study.get("seed", "")),
        "target": ", ".join(filter(None, [target.get("kind"), pairs(target.get("arguments", {}))])),
        "parameters": pairs(target.get("params", {})),
        "versions": pairs(attrs.get("versions", {})),
        "later versions": "; ".join(map(pairs, attrs.get("later_versions", []))),
        "store format": str(attrs.get("format_version", "")),
    }
    methods = {
        label: pairs({"name": method.get("name", label)} | method.get("settings", {}))
        for label, method in study.get("methods", {}).items()
    }
    return {
        "facts": {name: text[:5000] for name, text in facts.items() if text},
        "methods": methods,
        "sources": attrs.get("sources", {}),
    }
