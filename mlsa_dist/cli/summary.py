"""`mlsa summary`: the error and the work of each method, as a table or for another program."""

from __future__ import annotations

import sys
from enum import StrEnum
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated

import typer

from mlsa_dist.cli.columns import print_columns

if TYPE_CHECKING:
    import xarray as xr

    from mlsa_dist.analysis.tables import Summary, Table

Stores = Annotated[
    list[str], typer.Argument(metavar="STORE...", help="A store, or several to compare.")
]
Component = Annotated[
    str | None, typer.Option(metavar="NAME", help="The output to compare. Default: the first.")
]
Baseline = Annotated[
    str | None,
    typer.Option(metavar="LABEL", help="The method that speed-ups refer to. Default: costliest."),
]
Cases = Annotated[
    list[int] | None,
    typer.Option(metavar="N", help="Only this case, counted from 0. Default: all, pooled."),
]
Methods = Annotated[list[str] | None, typer.Option(metavar="LABEL", help="Only this method.")]
Accuracies = Annotated[list[str] | None, typer.Option(metavar="EPS", help="Only this accuracy.")]

Best = Annotated[
    bool, typer.Option("--best", help="Show each grid at its best variant for each cost.")
]
ByCase = Annotated[bool, typer.Option("--by-case", help="Give a table for each case of a sweep.")]


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    LATEX = "latex"


def command(
    stores: Stores,
    format: Annotated[Format, typer.Option(help="How to write it.")] = Format.TABLE,
    component: Component = None,
    baseline: Baseline = None,
    case: Cases = None,
    method: Methods = None,
    accuracy: Accuracies = None,
    best: Best = False,
    by_case: ByCase = False,
) -> None:
    """Print RMSE, bias, cost and time for each method and accuracy, and fitted slopes."""
    from mlsa_dist.analysis import export

    summary = summary_of(open_stores(stores, case, method, accuracy), component, baseline, best)
    if format is Format.TABLE:
        for index, part in enumerate(summary.by_case() if by_case else [summary]):
            print(end="\n" if index else "")
            _show(part)
        return
    write = {Format.CSV: export.to_csv, Format.JSON: export.to_json, Format.LATEX: export.to_latex}
    sys.stdout.write(write[format](summary, by_case))
    print_warnings(summary)


def summary_of(
    dataset: xr.Dataset, component: str | None, baseline: str | None, best: bool
) -> Summary:
    from mlsa_dist import analysis
    from mlsa_dist.analysis.replicas import Replicas
    from mlsa_dist.analysis.tables import Summary

    dataset = analysis.best(dataset, component) if best else dataset
    return Summary(Replicas(dataset, component), baseline)


def print_warnings(summary: Summary) -> None:
    from mlsa_dist.analysis.wording import printable

    for warning in summary.warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def open_stores(
    stores: list[str],
    cases: list[int] | None,
    methods: list[str] | None,
    accuracies: list[str] | None,
) -> xr.Dataset:
    """The chosen part of one store, or of several joined under their file names."""
    from mlsa_dist.analysis.stores import compare, dataset_of, select

    names = [PurePath(store).name.removesuffix(".zarr") for store in stores]
    if len(set(names)) < len(names):
        names = [store.rstrip("/").removesuffix(".zarr") for store in stores]
    datasets = {name: dataset_of(store) for name, store in zip(names, stores, strict=True)}
    dataset = compare(datasets) if len(datasets) > 1 else datasets[names[0]]
    return select(dataset, cases or [], methods or [], accuracies or [])


def print_summary(dataset: xr.Dataset) -> None:
    """Print the tables of `mlsa summary` to standard output."""
    _show(summary_of(dataset, None, None, best=False))


def _show(summary: Summary) -> None:
    from rich.console import Console

    from mlsa_dist.analysis.wording import printable

    console = Console(markup=False, emoji=False, highlight=False)

    def say(text: str, style: str = "") -> None:
        console.print(printable(text), style=style, soft_wrap=not console.is_terminal)

    builders = [summary.error_table, *(each.slope_table for each in summary.rated)]
    for build in [*builders, lambda wide: summary.variant_table()]:
        table = build(wide=True)
        width = sum(max(map(len, column)) + 2 for column in zip(*_lines(table), strict=True)) - 2
        if console.is_terminal and width > console.width:
            table = build(wide=False)
        if table.rows:
            say(table.caption, "bold")
            print_columns(_lines(table))
            print()
    say(summary.legend, "dim")
    print()
    for index, sentence in enumerate(summary.finding):
        say(f"  {sentence}" if index else sentence, "" if index else "bold")
    for warning in summary.warnings:
        say(f"Warning: {warning}", "yellow")


def _lines(table: Table) -> list[list[str]]:
    from mlsa_dist.analysis.wording import printable

    split = [name.rpartition(" ") for name in table.header]
    header = [[top for top, _, _ in split], [bottom for _, _, bottom in split]]
    body = [[printable(row[0]) if first else "", *row[1:]] for first, row in table.grouped()]
    return [line for line in header if any(line)] + body
