"""`mlsa report`: a web page, and the same figures as files for a paper."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mlsa_dist.cli.summary import (
    Accuracies,
    Baseline,
    Best,
    ByCase,
    Cases,
    Component,
    Methods,
    Stores,
    open_stores,
    print_warnings,
    summary_of,
)
from mlsa_dist.errors import InputError


class Format(StrEnum):
    PDF = "pdf"
    SVG = "svg"
    PNG = "png"


def command(
    stores: Stores,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page. Default: beside the store.")
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also save each figure in this folder.")
    ] = None,
    format: Annotated[
        list[Format] | None, typer.Option(help="Of the saved figures. Default: pdf.")
    ] = None,
    component: Component = None,
    baseline: Baseline = None,
    case: Cases = None,
    method: Methods = None,
    accuracy: Accuracies = None,
    best: Best = False,
    by_case: ByCase = False,
    width: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="Of the saved figures, such as 3.5in or 8.4cm."),
    ] = None,
) -> None:
    """Write a report with interactive figures, as one HTML file that works offline."""
    from mlsa_dist.analysis import page, paper
    from mlsa_dist.analysis.plots import charts

    if (format or width) and figures is None:
        option = "--format" if format else "--width"
        raise InputError(f"{option} is that of the saved figures: add --figures FOLDER.")
    inches = paper.in_inches(width)
    if output is not None and output.suffix.removeprefix(".") in list(Format):
        hint = f"For figures, use --figures FOLDER --format {output.suffix[1:]}."
        raise InputError(f"--output names a web page. {hint}")
    summary = summary_of(open_stores(stores, case, method, accuracy), component, baseline, best)
    drawn = charts(summary)
    print_warnings(summary)
    print(page.write(summary, drawn, output or _beside(stores), by_case))
    if figures is not None:
        for chart in drawn:
            for path in paper.save(chart, figures, format or [Format.PDF], inches):
                print(path)


def _beside(stores: list[str]) -> Path:
    """For a remote store, in the current folder."""
    paths = [Path(store) if "://" in store else Path(store).absolute() for store in stores]
    name = "-vs-".join(path.name.removesuffix(".zarr") for path in paths)[:200]
    folder = Path() if "://" in stores[0] else paths[0].parent
    if folder.is_absolute() and folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    return folder / f"{name}.html"
