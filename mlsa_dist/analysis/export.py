"""A summary as CSV, JSON and LaTeX. In each, users' labels stay text."""

import csv
import io
import json
import math
import re
import unicodedata
from typing import Any

from mlsa_dist.analysis.cases import swept_values
from mlsa_dist.analysis.replicas import bounded
from mlsa_dist.analysis.tables import Record, Summary, Table, records
from mlsa_dist.analysis.wording import printable

_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "#$%&_{}"}
    | {c: f"{{{c}}}" for c in "[]*"}  # after \\ or a rule, these would be read as arguments
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
        "∞": r"$\infty$",
    }
    | {c: f"$\\{unicodedata.name(c).split()[-1].lower()}$" for c in "αβγδεζηθικμνξπρστυφχψω"}
    | {c: f"$\\{unicodedata.name(c).split()[-1].title()}$" for c in "ΓΔΘΞΠΣΦΨΩ"}
    | {"λ": r"$\lambda$", "Λ": r"$\Lambda$"}
)


def to_csv(summary: Summary, by_case: bool = False) -> str:
    """One rectangle: a line for each method and accuracy, which repeats its method's slopes."""
    parts = summary.by_case() if by_case else [summary]
    rows = [(_case_of(part) if by_case else {}) | row for part in parts for row in _csv_rows(part)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, rows[0]) if rows else ["method", "accuracy"])
    writer.writerows([_csv_cell(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _csv_rows(summary: Summary) -> list[Record]:
    slopes: dict[str, dict[str, float]] = {}
    for fit in records(summary.slopes):
        names = bounded(f"slope_{fit['work']}_vs_{fit['against']}")
        columns = slopes.setdefault(fit["method"], {"slope_theory": fit["theory"]})
        columns.update(zip(names, (fit[key] for key in bounded("slope")), strict=True))
    shared = {"component": summary.replicas.component, "baseline": summary.speedup.baseline}
    return [row | slopes[row["method"]] | shared for row in summary.rows]


def _case_of(summary: Summary) -> Record:
    """The number and the swept values of a summary of one case."""
    dataset = summary.replicas.dataset
    taken = {"case", *(summary.rows[0] if summary.rows else ())}
    swept = {f"case.{k}" if k in taken else k: v.item() for k, v in swept_values(dataset).items()}
    return {"case": dataset["case"].item(), **swept}


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula. An apostrophe keeps it text.
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if isinstance(value, float) and math.isnan(value) else value


def to_json(summary: Summary, by_case: bool = False) -> str:
    """Strict JSON: what is unknown or unbounded is null."""
    document = _document(summary)
    if by_case:
        document["cases"] = [_finite(_case_of(s)) | _document(s) for s in summary.by_case()]
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _finite(row: Record) -> Record:
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}


def _document(summary: Summary) -> Record:
    return summary.speedup.attrs | {
        "winner": summary.winner,
        "finding": summary.finding,
        "warnings": summary.warnings,
        "rows": [_finite(row) for row in summary.rows],
        "slopes": [_finite(row) for row in records(summary.slopes)],
    }


def to_latex(summary: Summary, by_case: bool = False) -> str:
    """Floating tables for the booktabs package. The warnings go in the first caption."""
    tables = []
    for part in summary.by_case() if by_case else [summary]:
        # The caption counts what is missing, and a page has no room for more.
        errors = part.error_table().without("pending", "failed", "flagged", "coverage")
        caption = " ".join([f"{errors.caption}.", part.legend, *part.warnings])
        tables.append(_latex_table(errors, caption))
        others = [part.variant_table(), *(each.slope_table() for each in part.rated)]
        tables += [_latex_table(table, f"{table.caption}.") for table in others if table.rows]
    return "% Needs \\usepackage{booktabs}\n" + "\n".join(tables)


def _latex_text(text: str) -> str:
    return printable(text).translate(_LATEX)


def _latex_numbers(cell: str) -> str:
    cell = re.sub(r"(\d)e(-?\d+)", r"\1{\\cdot}10^{\2}", cell).replace("%", r"\%")
    cell = cell.replace("~", r"{\sim}").replace("∞", r"\infty").replace(" ", r"\,")
    return "--" if cell == "–" else f"${cell}$".replace("–", r"\mbox{--}")


def _latex_table(table: Table, caption: str) -> str:
    lines = [
        r"\begin{table}",
        r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_latex_text(caption)}}}",
        r"\medskip\makebox[\linewidth]{\ignorespaces",  # a wide table spreads into both margins
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\toprule",
        " & ".join(map(_latex_text, table.header)) + r" \\",
        r"\midrule",
    ]
    several = len({row[0] for row in table.rows}) < len(table.rows)
    for index, (first, (label, *cells)) in enumerate(table.grouped()):
        if first and index and several:
            lines.append(r"\addlinespace")
        name = f"{{{_latex_text(label)}}}" if first else ""
        lines.append(" & ".join([name, *map(_latex_numbers, cells)]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""])
