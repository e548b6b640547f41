"""`mlsa solve`."""

import json
import math
import re
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from mlsa_dist.cli.options import Cluster, Problem, Seed, Workers
from mlsa_dist.cli.output import prints_to_stderr

if TYPE_CHECKING:
    from mlsa_dist.runtime.solving import Solution
    from mlsa_dist.study.cases import Case

_LONGEST_NAME = 80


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
    if solution.table_stderr is not None:
        head["table_stderr"] = solution.table_stderr
    return head | {name: getattr(solution, name) for name in names}


def _store_of(case: "Case", store: str | None) -> str | None:
    """Each case of a sweep has a store of its own in the folder, named by its values."""
    from mlsa_dist.study.stored import digest
    from mlsa_dist.study.values import canonical

    if not store or not store.strip() or not case.swept:
        return store
    key = ",".join(f"{name}={canonical(value)}" for name, value in sorted(case.swept.items()))
    safe = re.sub(r"[^a-z0-9.,=+_-]", "_", key)[:_LONGEST_NAME]
    return f"{store.rstrip('/')}/{key if safe == key else f'{safe}-{digest(key)[:8]}'}"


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
    store: Annotated[
        str | None,
        Option(metavar="PATH", help="Keep the work here, to resume it or to tighten it later."),
    ] = None,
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
                case.target,
                accuracy,
                seed,
                max_cost,
                cluster,
                workers=workers,
                sampling=sampling,
                store=_store_of(case, store),
            )
        records.append(_record(solution) | ({"case": dict(case.swept)} if case.swept else {}))
        if not as_json:
            print(*([case.title] if case.swept else []), solution, sep="\n", flush=True)
    if as_json:
        print(json.dumps(_plain(records if problem.cases[0].swept else records[0]), indent=2))
    if not all(record["converged"] for record in records):
        raise typer.Exit(1)
