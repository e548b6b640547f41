"""`mlsa diagnose`."""

import math
import textwrap
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from mlsa_dist.cli.columns import print_columns
from mlsa_dist.cli.options import Cluster, Problem, Seed, Workers

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = {
    "level": "d",
    "resolution": "d",
    "samples": "d",
    "mean": ".4g",
    "stderr": ".2g",
    "variance": ".3g",
    "kurtosis": ".3g",
    "cost": ".3g",
    "mean_gap": ".1f",
    "law_gap": ".1f",
}


def _shown(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _print(found: "xr.Dataset") -> None:
    if "quantile" in found.attrs:
        print(f"The tail is taken beyond {found.attrs['quantile']:.6g}.")
    for name in found.component.values:
        one = found.sel(component=name)
        if found.sizes["component"] > 1:
            print(name)
        columns = [[_shown(x, style) for x in one[key].values] for key, style in _COLUMNS.items()]
        print_columns([[key.replace("_", " ") for key in _COLUMNS], *zip(*columns, strict=True)], 0)
        orders = [
            f"{kind} order {order:.2f} ± {one[f'{kind}_order_stderr'].item():.2f}"
            if math.isfinite(order := one[f"{kind}_order"].item())
            else f"{kind} order unknown"
            for kind in ("weak", "strong")
        ]
        print(f"\n{', '.join(orders)}, cost order {_shown(one.cost_order.item(), '.2f')}\n")
    for text in found.attrs["advice"]:
        print(textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  "))


def command(
    study: Problem,
    levels: Annotated[int | None, Option(metavar="N", help="Levels, level 0 included.")] = None,
    samples: Annotated[int | None, Option(metavar="N", help="Samples on each level.")] = None,
    coarsest: Annotated[
        int, Option(metavar="N", help="Inner samples or time steps at level 0.")
    ] = 1,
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
