"""The table of `mlsa run --dry-run`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mlsa_dist.cli.columns import print_columns

if TYPE_CHECKING:
    from mlsa_dist.runtime.scope import Scope
    from mlsa_dist.store.files import Location
    from mlsa_dist.study import Study


def print_forecast(
    study: Study, store: Location, cluster: str, workers: int | None, scope: Scope
) -> None:
    from mlsa_dist.runtime.clusters import choose
    from mlsa_dist.runtime.forecast import forecast
    from mlsa_dist.runtime.pool import cores
    from mlsa_dist.runtime.progress import duration

    choose(cluster, workers)
    rows = forecast(study, store, scope)
    formats: list[Callable[[Any], str]] = ["{:,}".format, "{:,}".format, "{:.3g}".format, duration]
    figures = [row[2:6] for row in rows]
    totals = [sum(value or 0 for value in column) for column in zip(*figures, strict=True)]

    def cells(values: Any) -> list[str]:
        return ["?" if v is None else show(v) for v, show in zip(values, formats, strict=True)]

    print_columns(
        [
            ["method", "accuracy", "replicas", "tasks", "cost", "CPU time"],
            *([row.label, f"{row.accuracy:g}", *cells(row[2:6])] for row in rows),
            ["total", "", *cells(totals)],
        ]
    )
    count = workers or cores()
    seconds = max(totals[-1] / count, *(row.longest or 0.0 for row in rows))
    unknown = any(row.seconds is None for row in rows)
    if seconds or not unknown:
        print(
            f"\nExpected time on {count} core(s) like this one, after compilation: "
            f"{'at least' if unknown else 'about'} {duration(seconds)}."
        )
    if any(row.tasks is None for row in rows):
        print("? The method chooses its work from its samples, so the totals leave it out.")
    if any(row.tasks and row.seconds is None for row in rows):
        print("? Even the shortest task is too long to time here. Add a coarser accuracy to see.")
    print(f"Nothing was written to {store}.")
