"""The table of `mlsa run --dry-run`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mlsa_dist.cli.columns import print_columns

if TYPE_CHECKING:
    from mlsa_dist.runtime.scope import Scope
    from mlsa_dist.store.files import Location
    from mlsa_dist.study import Study


def print_forecast(
    study: Study, store: Location, cluster: str, workers: int | None, scope: Scope
) -> None:
    from mlsa_dist.runtime.clusters import choose
    from mlsa_dist.runtime.forecast import Row, forecast
    from mlsa_dist.runtime.pool import cores
    from mlsa_dist.runtime.progress import duration

    choose(cluster, workers)
    rows = forecast(study, store, scope)
    timed = [row.seconds for row in rows if row.seconds is not None]
    total = Row(
        "total",
        0.0,
        sum(row.replicas for row in rows),
        sum(row.tasks for row in rows),
        sum(row.cost for row in rows),
        sum(timed) if timed else None,
        max((row.longest or 0.0 for row in rows), default=0.0),
        any(row.rehearsed for row in rows),
        all(row.whole for row in rows),
    )

    def cells(row: Row) -> list[str]:
        mark = ("~" if row.whole else ">") if row.rehearsed else ""
        accuracy = f"{row.accuracy:g}" if row.accuracy else ""
        time = "?" if row.seconds is None else mark + duration(row.seconds)
        counts = [f"{row.replicas:,}", f"{mark}{row.tasks:,}", f"{mark}{row.cost:.3g}"]
        return [row.label, accuracy, *counts, time]

    header = ["method", "accuracy", "replicas", "tasks", "cost", "CPU time"]
    print_columns([header, *map(cells, [*rows, total])])
    print()
    if total.seconds is not None:
        count = workers or cores()
        seconds = max(total.seconds / count, total.longest or 0.0)
        bound = "about" if total.whole and len(timed) == len(rows) else "at least"
        print(
            f"Expected time on {count} core(s) like this one, after compilation: "
            f"{bound} {duration(seconds)}."
        )
    if any(row.rehearsed and row.whole for row in rows):
        print("~ The method chooses its work from its samples. This is from a short pilot of it.")
    if not total.whole:
        print("> The pilot was too short to show how the work grows, so this is a lower bound.")
    if len(timed) < len(rows):
        print("? Even the shortest task is too long to time here. Add a coarser accuracy to see.")
    print(f"Nothing was written to {store}.")
