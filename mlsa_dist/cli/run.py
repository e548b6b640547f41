"""`mlsa run`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mlsa_dist.cli.options import Cluster, Workers
from mlsa_dist.errors import InputError


def command(
    study: Annotated[Path, typer.Argument(help="A study file.", metavar="STUDY")],
    store: Annotated[
        str | None, Option(metavar="PATH", help="A folder or URL. [default: results/NAME.zarr]")
    ] = None,
    cluster: Cluster = "threads",
    workers: Workers = None,
    replicas: Annotated[
        str | None, Option(metavar="N", help="Replicas, in place of the study's.")
    ] = None,
    method: Annotated[
        list[str] | None, Option(metavar="LABEL", help="Only this method. May be repeated.")
    ] = None,
    accuracy: Annotated[
        list[str] | None, Option(metavar="EPS", help="Only this accuracy. May be repeated.")
    ] = None,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Only this fixed part of the replicas, as in 2/10.")
    ] = None,
    redo: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help="Forget this method's results, and compute them again."),
    ] = None,
    no_fuse: Annotated[
        bool, Option("--no-fuse", help="Make every level a Dask task, however short.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the tasks, cost and expected time. Store nothing.")
    ] = False,
) -> None:
    """Run a study, or resume or extend it, and print its summary."""
    from mlsa_dist.runtime.running import execute
    from mlsa_dist.runtime.scope import Scope
    from mlsa_dist.study import Study

    whole = Study.from_file(study)
    chosen = whole.select(method, accuracy, replicas)  # type: ignore[arg-type]
    if redo and (left_out := [x for x in whole.select(redo).labels if x not in chosen.labels]):
        raise InputError(f"--redo would forget {left_out[0]!r}, which --method leaves out.")
    scope = Scope.read(chosen, shard, redo)._replace(
        redo_accuracy=chosen.accuracy if accuracy else None
    )
    location = scope.default_store(chosen) if store is None else store
    if dry_run:
        from mlsa_dist.cli.forecast import print_forecast

        print_forecast(chosen, location, cluster, workers, scope)
        return
    try:
        failures = execute(chosen, location, cluster, workers, not no_fuse, True, scope)
    except KeyboardInterrupt:
        again = "run again without --redo" if redo else "run again"
        print(f"Interrupted. What had finished is kept: {again} to resume.", file=sys.stderr)
        raise typer.Exit(130) from None

    from mlsa_dist.cli.status import failure_lines
    from mlsa_dist.cli.summary import print_summary
    from mlsa_dist.store import open_results

    dataset = open_results(location)
    if not shard:  # a summary of one shard would only be mistaken for the study's
        print_summary(dataset)
    if failures:
        heading = f"{failures:,} replica(s) failed. The next run retries them."
        print(heading, *failure_lines(dataset), sep="\n", file=sys.stderr)
        raise typer.Exit(1)
