"""`mlsa solve`."""

import json
import math
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from mlsa_dist.cli.options import Cluster, Problem, Seed, Workers
from mlsa_dist.cli.output import prints_to_stderr

if TYPE_CHECKING:
    from mlsa_dist.runtime.solving import Solution


def _plain(value: Any) -> Any:
    """JSON has no arrays of NumPy's, and no infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(solution: "Solution") -> dict[str, Any]:
    names = ("stderr", "bias", "cost", "seconds", "converged", "message", "seed", "components")
    head: dict[str, Any]
    if callable(solution.estimate):
        head = {"estimate": list(solution.components.values())}
    else:
        head = {"estimate": solution.estimate, "interval": solution.interval()}
    return head | {name: getattr(solution, name) for name in names}


def command(
    study: Problem,
    rmse: Annotated[str, Option(metavar="X", help="The root mean square error to reach.")],
    seed: Seed = None,
    max_cost: Annotated[
        float | None, Option(metavar="WORK", help="Stop after this much, in the model's unit.")
    ] = None,
    sampling: Annotated[
        Literal["auto", "random", "sobol"],
        Option(help="Pseudo-random or Sobol' points. By default, whichever gains."),
    ] = "auto",
    cluster: Cluster = "threads",
    workers: Workers = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON: a list if swept.")] = False,
) -> None:
    """Estimate a study's problem to a given RMSE, with nothing to tune."""
    from mlsa_dist.runtime.solving import solve
    from mlsa_dist.study import load_problem, values

    aside = prints_to_stderr if as_json else nullcontext
    with aside():
        problem, accuracy, records = load_problem(study), values.number(rmse, "--rmse"), []
    seed = problem.seed if seed is None else seed
    for case in problem.cases:
        with aside():
            solution = solve(
                case.target, accuracy, seed, max_cost, cluster, workers=workers, sampling=sampling
            )
        records.append(_record(solution) | ({"case": dict(case.swept)} if case.swept else {}))
        if not as_json:
            print(*([case.title] if case.swept else []), solution, sep="\n", flush=True)
    if as_json:
        print(json.dumps(_plain(records if problem.cases[0].swept else records[0]), indent=2))
    if not all(record["converged"] for record in records):
        raise typer.Exit(1)
