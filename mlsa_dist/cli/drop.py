"""`mlsa drop`."""

from typing import Annotated

import typer


def command(
    store: Annotated[str, typer.Argument(help="A store's folder or URL.", metavar="STORE")],
    method: Annotated[
        list[str], typer.Option(metavar="LABEL", help="The method to remove. May be repeated.")
    ],
) -> None:
    """Remove a method and its results from a store."""
    from mlsa_dist.store.dropping import drop_methods

    for label, count in drop_methods(store, method).items():
        print(f"Dropped {label} and its {count:,} finished replicas from {store}.")
