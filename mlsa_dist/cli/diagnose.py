"""`mlsa diagnose`."""

import textwrap
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from mlsa_dist.cli.columns import print_columns
from mlsa_dist.cli.options import Cluster, Problem, Seed, Workers

if TYPE_CHECKING:
    import xarray as xr


def _print(found: "xr.Dataset") -> None:
    from mlsa_dist.runtime.diagnosis_tables import HEADER, level_tables, preamble

    for line in preamble(found):
        print(line)
    for name, rows, orders in level_tables(found):
        if name:
            print(name)
        print_columns([HEADER, *rows], 0)
        print(f"\n{orders}\n")
    for text in found.attrs["advice"]:
        print(textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  "))


def command(
    study: Problem,
    levels: Annotated[int | None, Option(metavar="N", help="Levels, level 0 included.")] = None,
    samples: Annotated[int | None, Option(metavar="N", help="Samples on each level.")] = None,
    coarsest: Annotated[
        int | None, Option(metavar="N", help="Inner samples or time steps at level 0.")
    ] = None,
    ratio: Annotated[int | None, Option(metavar="M", help="From one level to the next.")] = None,
    antithetic: Annotated[
        bool, Option("--antithetic", help="Use the antithetic coupling of a nested model.")
    ] = False,
    seed: Seed = None,
    cluster: Cluster = "threads",
    workers: Workers = None,
) -> None:
    """Check a model's levels: their orders, their kurtosis and whether they telescope."""
    from mlsa_dist.runtime.diagnosing import diagnose
    from mlsa_dist.study import load_problem

    problem, passed = load_problem(study), True
    seed = (problem.seed or 0) if seed is None else seed
    for index, case in enumerate(problem.cases):
        found = diagnose(
            case.target,
            levels,
            samples,
            seed,
            cluster,
            coarsest=coarsest,
            ratio=ratio,
            antithetic=antithetic,
            workers=workers,
        )
        if case.swept:
            print("\n" * bool(index) + case.title)
        _print(found)
        passed &= found.attrs["passed"]
    if not passed:
        raise typer.Exit(1)
