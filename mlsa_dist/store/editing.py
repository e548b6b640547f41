"""Taking results out of a store: those that are damaged, to be computed again, or unwanted.

Each of these may be cut short at any moment. It then leaves a store that reads correctly, and the
next writer finishes the work.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mlsa_dist.store import checksums
from mlsa_dist.store.group import Array, Group, chunk_key
from mlsa_dist.store.inspection import Inspection
from mlsa_dist.store.journal import Journal
from mlsa_dist.store.layout import label_methods
from mlsa_dist.store.root import UNREADABLE
from mlsa_dist.store.schema import CELL, FORGETTING, VACANT, Status

STAGED_BYTES = 2**26
"""Compressed chunks are written once this many wait, which bounds the memory of a large edit."""


def _by_cell(group: Group) -> list[str]:
    return [name for name, v in group.variables.items() if v.dims[:4] == CELL and name != "status"]


def repair(found: Inspection) -> None:
    """Make the files say what an inspection concluded, and give every result its checksums."""
    group, done = found.group, found.status == Status.DONE
    # First the status: without its checksums, a lost replica that is marked done may look whole.
    if found.is_damaged("status") or found.lost.any():
        group.replace("status", found.status)
        group.flush()
    for key, reason in found.damage.items():
        if reason == UNREADABLE and key.partition("/")[0] in (*found.by_cell, checksums.FOLDER):
            group.stage(key, None)
    checksums.stage(group, np.argwhere(found.lost), {})
    for (method, accuracy), sums in found.unsummed.items():
        at = np.nonzero(done[:, method : method + 1, accuracy : accuracy + 1])
        cells = np.transpose(at) + np.array([0, method, accuracy, 0])
        mark = checksums.checksums(group.variables["status"], np.ones(len(cells), np.int8), ())
        checksums.stage(group, cells, {n: each[at] for n, each in sums.items()} | {"status": mark})
    checksums.stage_metadata(group)
    for name, values in found.values.items():
        if name not in found.by_cell:
            group.replace(name, values)
    group.flush()
    if not found.root.checked:  # only a root with a checksum is believed against the coordinates
        group.publish()
    clear_cells(group, np.argwhere(found.lost | found.littered), status=False)


def clear_cells(group: Group, cells: Array, status: bool = True) -> None:
    """Blank replicas that are not done."""
    for name in ["status"] * status + _by_cell(group):
        group.clear_rows(name, cells)
        if group.staged_bytes() > STAGED_BYTES:
            group.flush()
    group.flush()


def _chunks(group: Group, folder: str) -> Iterator[tuple[str, list[int]]]:
    for name in group.files.names(folder):
        kind, *index = name.split(".")
        if kind == "c" and len(index) >= len(CELL) and all(map(str.isdigit, index)):
            yield f"{folder}/{name}", list(map(int, index))


def _clear(group: Group, journal: Journal, places: Sequence[Sequence[int]]) -> None:
    """Remove all files of these (method, accuracy). No chunk holds more than one such pair."""
    unwanted = set(map(tuple, places))
    for folders in [checksums.FOLDER, "status"], _by_cell(group):
        for folder in folders:
            for key, index in _chunks(group, folder):
                if tuple(index[1:3]) in unwanted:
                    group.stage(key, None)
        group.flush()
    journal.erase(lambda cell: cell[1:3] in unwanted)


def forget(group: Group, journal: Journal, places: Sequence[Sequence[int]]) -> None:
    """Make every replica of these (method, accuracy) pending."""
    group.attrs[FORGETTING] = [list(place) for place in places]
    group.publish()
    finish(group, journal)


def drop(group: Group, journal: Journal, label: str) -> None:
    """Remove a method, with its place along `method`."""
    identity = group.attrs["identity"]
    del group.attrs["study"]["methods"][label]
    methods = identity["methods"].items()
    identity["methods"] = dict((VACANT, {}) if each[0] == label else each for each in methods)
    _relabel(group, list(identity["methods"]))
    finish(group, journal)


def _relabel(group: Group, labels: Sequence[str]) -> None:
    identity = group.attrs["identity"]
    identity["methods"] = {label: identity["methods"][label] for label in labels}
    label_methods(group, labels)
    group.publish()


def finish(group: Group, journal: Journal) -> None:
    """Carry out what the attributes say has been begun."""
    if places := group.attrs.pop(FORGETTING, None):
        _clear(group, journal, places)
        group.publish()
    labels = list(group.attrs.get("identity", {}).get("methods", ()))
    # The vacancy moves to the end. Each later method is copied into it, and only then takes that
    # place in the root, so the place that the root gives for a method is always whole.
    while VACANT in labels:
        vacant = labels.index(VACANT)
        _clear(group, journal, [(vacant, each) for each in range(group.sizes["accuracy"])])
        exponents = group.read("cost_exponent")
        if vacant == len(labels) - 1:
            exponents[:, vacant] = np.nan
            labels.pop()
        else:
            exponents[:, vacant] = exponents[:, vacant + 1]
            _copy_method(group, journal, vacant + 1, vacant)
            labels[vacant : vacant + 2] = labels[vacant + 1], VACANT
        group.replace("cost_exponent", exponents)
        group.flush()
        _relabel(group, labels)


def _copy_method(group: Group, journal: Journal, source: int, target: int) -> None:
    for folders in _by_cell(group), ["status", checksums.FOLDER]:
        for folder in folders:
            for key, (case, method, *rest) in _chunks(group, folder):
                if method == source:
                    group.stage(chunk_key(folder, [case, target, *rest]), group.fetch(key))
                    if group.staged_bytes() > STAGED_BYTES:
                        group.flush()
        group.flush()
    journal.copy_method(source, target)
