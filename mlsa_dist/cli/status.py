"""`mlsa status`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from mlsa_dist.cli.columns import print_columns

if TYPE_CHECKING:
    import xarray as xr

_MOST_REASONS = 5


def command(
    store: Annotated[str, typer.Argument(help="A store's folder or URL.", metavar="STORE")],
) -> None:
    """Count a store's done, pending and failed replicas, also during a run."""
    from mlsa_dist.store.reader import read_results
    from mlsa_dist.store.schema import Status

    dataset = read_results(store, check_all=True)
    status = dataset["status"].values
    done = status == Status.DONE
    masks = [done, status == Status.PENDING, status == Status.FAILED]
    masks.append(done & (dataset["flags"].values != 0))
    counts = [mask.sum(axis=(0, 3)) for mask in masks]
    print(
        f"{dataset.attrs['study']['name']}: {counts[0].sum():,} of {status.size:,} replicas done, "
        f"{counts[1].sum():,} pending, {counts[2].sum():,} failed\n"
    )
    accuracies = dataset["accuracy"].values
    rows = [
        [str(label), f"{accuracies[a]:g}", *(f"{count[m, a]:,}" for count in counts)]
        for m, label in enumerate(dataset["method"].values)
        for a in accuracies.argsort()[::-1]
    ]
    print_columns([["method", "accuracy", "done", "pending", "failed", "flagged"], *rows])
    if lines := failure_lines(dataset):
        print("", "Failures:", *lines, sep="\n")


def failure_lines(dataset: xr.Dataset) -> list[str]:
    """The commonest reasons for failure, each with the first replica that it struck."""
    import re

    import numpy as np

    from mlsa_dist.store.schema import Status

    cells = np.argwhere(dataset["status"].values == Status.FAILED)
    if not len(cells):
        return []
    messages = dataset["message"].values
    alike: dict[str, list[tuple[int, ...]]] = {}
    for cell in map(tuple, cells.tolist()):
        alike.setdefault(re.sub(r"-?\d[\d.,e+-]*", "#", str(messages[cell])), []).append(cell)
    lines = []
    for group in sorted(alike.values(), key=len, reverse=True)[:_MOST_REASONS]:
        case, method, accuracy, replica = group[0]
        swept = [f"{key} = {dataset[key].values[case]}" for key in dataset.attrs["study"]["sweep"]]
        place = [dataset["method"].values[method], *swept]
        place += [f"accuracy {dataset['accuracy'].values[accuracy]:g}", f"replica {replica}"]
        more = f" (and {len(group) - 1:,} like it)" if len(group) > 1 else ""
        lines.append(f"  {', '.join(place)}{more}: {messages[group[0]]}")
    if len(alike) > _MOST_REASONS:
        lines.append(f"  and {len(alike) - _MOST_REASONS} other reasons, in the variable `message`")
    return lines
