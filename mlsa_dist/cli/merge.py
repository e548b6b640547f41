"""`mlsa merge`."""

from typing import Annotated

import typer


def command(
    stores: Annotated[
        list[str],
        typer.Argument(help="Stores of one study. They are only read.", metavar="STORE..."),
    ],
    store: Annotated[
        str, typer.Option(metavar="OUT", help="The joined store. One that exists is added to.")
    ],
) -> None:
    """Join stores of one study, such as the shards of a job array."""
    from mlsa_dist.store.merging import merge_stores

    done, pending, failed = merge_stores(stores, store)
    print(f"{store} has {done:,} replicas done, {pending:,} pending, {failed:,} failed.")
    if pending or failed:
        print("Running the study on it computes the rest.")
