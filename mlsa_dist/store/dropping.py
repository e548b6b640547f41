"""Removing methods from a store by their labels."""

from collections.abc import Sequence
from contextlib import closing

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.store.files import Location
from mlsa_dist.store.root import find_root
from mlsa_dist.store.schema import VACANT, Status
from mlsa_dist.store.writer import Store


def drop_methods(location: Location, names: Sequence[str]) -> dict[str, int]:
    """Returns how many finished replicas each had. A grid's label stands for all its variants."""
    interrupted = VACANT in find_root(location)[1].attrs["identity"]["methods"]
    with closing(Store(location)) as store:
        store.lock()
        families = {k: v.get("family", k) for k, v in store.attrs["study"]["methods"].items()}
        known = {*families, *families.values()}
        for name in names:
            if name not in known and not interrupted:  # taking the lock has finished that drop
                raise InputError(f"{store.location} has no method {name!r}. {suggest(name, known)}")
        labels = list(store.attrs["identity"]["methods"])
        done = (store.status == Status.DONE).sum(axis=(0, 2, 3)).tolist()
        counts = {k: n for k, n in zip(labels, done, strict=True) if {k, families[k]} & set(names)}
        if len(counts) == len(labels):
            raise InputError(
                f"That would leave {store.location} without a method. Delete the store instead, "
                "or compute a method again with `mlsa run --redo`."
            )
        for label in reversed(counts):  # later methods move down, so the last goes first
            store.drop(label)
    return counts
