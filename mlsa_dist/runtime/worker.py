"""What the driver calls on a `distributed` worker."""

import pickle
from collections.abc import Mapping
from typing import NamedTuple

from distributed import get_worker
from distributed.worker import thread_state

from mlsa_dist.kernels.clock import Cancelled
from mlsa_dist.runtime.batch import Report, run_batch
from mlsa_dist.runtime.parcels import Packed, Shelf

_shelf = Shelf()


class Order(NamedTuple):
    """The payload of one Dask task."""

    topic: str
    """The topic of Dask's events on which the driver hears requests for parcels."""
    batch: Packed
    targets: Mapping[str, Packed]
    """By digest."""


def work(payload: bytes) -> bytes:
    """Run a batch, and return its pickled report."""
    order: Order = pickle.loads(payload)
    worker, key = get_worker(), thread_state.key

    def cancelled() -> bool:
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or "clos" in worker.status.name

    def ask(parcels: list[str]) -> None:
        worker.log_event(order.topic, {"worker": worker.address, "task": key, "parcels": parcels})

    try:
        targets = {
            digest: _shelf.open(packed, digest, ask, cancelled)
            for digest, packed in order.targets.items()
        }
        batch = _shelf.open(order.batch, "", ask, cancelled)
    except Cancelled:
        return pickle.dumps(Report(()))
    _shelf.tidy([order.batch, *order.targets.values()])
    return pickle.dumps(run_batch(batch, targets, cancelled), pickle.HIGHEST_PROTOCOL)


def receive(key: str, offset: int, piece: bytes) -> bool:
    """Take in a piece of a parcel. Returns whether more of it is wanted."""
    return _shelf.receive(key, offset, piece)
