"""Joining stores of one study into one, such as the shards of a job array."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.store.agreement import Part, joint_layout, refusal
from mlsa_dist.store.commits import Column, Commit
from mlsa_dist.store.files import LocalFiles, Location, files_at
from mlsa_dist.store.group import Array, Box, tiles, whole
from mlsa_dist.store.layout import Layout
from mlsa_dist.store.root import find_root
from mlsa_dist.store.schema import NAMES, Status
from mlsa_dist.store.writer import STAGED_VALUES, Store

_COMPARED = ("revision", "estimate", "stderr")
"""Two stores that both have a replica must agree on these. Its times always differ."""


class Counts(NamedTuple):
    """Replicas in the joined store."""

    done: int
    pending: int
    failed: int


def merge_stores(inputs: Sequence[Location], output: Location) -> Counts:
    """Put all that the inputs hold into the output, which keeps what it has. Inputs are only read.

    Every check comes before the first write. If this is cut short, the output is a valid store with
    some replicas pending, and merging again completes it.
    """
    for each in inputs:
        _refuse_overlap(each, output)
    parts = [_part(each) for each in inputs]
    with closing(Store(output)) as store:
        store.lock()
        kept = [Part(store.found, store.entries)] if store.found else []
        for part in kept:
            _refuse_solve(part)
        layout = joint_layout(kept + parts)
        owners = _choose_owners(kept + parts, layout)
        store.extend(layout)
        for part in parts:
            group = part.found.group
            extras = {n: group.variables[n].dims[4:] for n in part.found.by_cell if n not in NAMES}
            dims = ["level", *itertools.chain(*extras.values())]
            store.make_room({dim: group.sizes[dim] for dim in dims}, extras)
        sources = [(n, part, part.places(layout)) for n, part in enumerate(parts, len(kept))]
        for method, accuracy in np.ndindex(owners.shape[1:3]):
            for number, part, places in sources:
                _copy(part, places, owners[:, method, accuracy] == number, method, accuracy, store)
            store.settle()
        _copy_journals([each[1:] for each in sources], store)
        counts = np.bincount(store.stored_status().ravel(), minlength=len(Status)).tolist()
    return Counts(counts[Status.DONE], counts[Status.PENDING], counts[Status.FAILED])


def _refuse_overlap(given: Location, output: Location) -> None:
    source, target = (
        files.path.resolve() if isinstance(files, LocalFiles) else Path(files.location)
        for files in map(files_at, (given, output))
    )
    if target.is_relative_to(source):
        raise InputError(
            f"The output {output} {'is' if source == target else 'lies in'} the input {given}, and "
            "inputs are never changed. An output that exists keeps its results, so leave it out "
            "of the inputs."
        )


def _part(location: Location) -> Part:
    find_root(location)
    store = Store(location)
    assert store.found
    _refuse_solve(part := Part(store.found, store.entries))
    return part


def _refuse_solve(part: Part) -> None:
    if "solve" in part.attrs:
        raise InputError(f"{part.location} was written by `solve`. Only studies can be merged.")


def _choose_owners(parts: Sequence[Part], layout: Layout) -> Array:
    """Which store gives each replica, or -1: the first that has it done, or else failed."""
    shape = (layout.cases, len(layout.methods), len(layout.accuracies), layout.replicas)
    owners, done = np.full(shape, -1, np.int32), np.zeros(shape, bool)
    settings = layout.attrs["identity"]["methods"]
    for number, part in enumerate(parts):
        cases, methods, accuracies = part.places(layout)
        for (m, a), own in part.settings.items():
            if own != settings[part.labels[m]].get(repr(layout.accuracies[accuracies[a]])):
                continue  # it failed with settings that have been mended since
            status = part.found.status[:, m, a]
            at = (cases, methods[m], accuracies[a], slice(status.shape[1]))
            finished = status == Status.DONE
            for other in np.unique(owners[at][finished & done[at]]):
                shared = finished & done[at] & (owners[at] == other)
                _compare(parts[other], part, m, a, *np.nonzero(shared))
            taken = (finished & ~done[at]) | ((status == Status.FAILED) & (owners[at] < 0))
            owners[at] = np.where(taken, number, owners[at])
            done[at] |= finished
    return owners


def _read(part: Part, cells: Box, names: Sequence[str]) -> dict[str, Array]:
    group = part.found.group
    boxes = {
        name: cells + whole(group.shape(name)[4:]) for name in names if name in group.variables
    }
    values = part.found.scan(boxes, list(boxes))
    return {"revision": np.ones(part.found.status[cells].shape, np.int16)} | values


def _slab(part: Part, method: int, accuracy: int) -> Box:
    cases, _, _, replicas = whole(part.found.status.shape)
    return cases, slice(method, method + 1), slice(accuracy, accuracy + 1), replicas


def _compare(first: Part, second: Part, m: int, a: int, cases: Array, replicas: Array) -> None:
    """Refuse if replicas that both have done differ. The positions are those of the second."""
    label, accuracy = second.labels[m], second.identity["accuracy"][a]
    slab = _slab(first, first.labels.index(label), first.identity["accuracy"].index(accuracy))
    keys, positions = (
        list(second.identity["cases"]),
        {k: i for i, k in enumerate(first.identity["cases"])},
    )
    theirs, ours = _read(first, slab, _COMPARED), _read(second, _slab(second, m, a), _COMPARED)
    for name in _COMPARED:
        one = theirs[name][[positions[keys[case]] for case in cases], 0, 0, replicas]
        two = ours[name][cases, 0, 0, replicas]
        if len(unequal := np.argwhere((one != two) & ~(np.isnan(one) & np.isnan(two)))):
            at = tuple(unequal[0])
            case = f", case {keys[cases[at[0]]]}" if keys[cases[at[0]]] else ""
            change = (
                f"method {label!r} at accuracy {accuracy:g}{case}, replica {replicas[at[0]]}: "
                f"{name} is {one[at].item()!r} in the first, and {two[at].item()!r} in the second"
            )
            more = len(np.unique(unequal[:, 0])) - 1
            raise refusal(
                first, second, [change, *[f"and so for {more:,} more replicas"] * bool(more)]
            )


def _copy(
    part: Part, places: Sequence[Array], owned: Array, method: int, accuracy: int, store: Store
) -> None:
    """Stage the replicas that a store gives of one method at one accuracy of the joined store."""
    if not owned.any():
        return
    found, cases = part.found, places[0]
    slab = _slab(part, places[1].tolist().index(method), places[2].tolist().index(accuracy))
    width = sum(math.prod(found.group.shape(name)[4:]) for name in found.by_cell)
    replicas = min(max(STAGED_VALUES // width, 1), slab[3].stop)
    for _, box, _ in tiles(slab, (max(STAGED_VALUES // (width * replicas), 1), 1, 1, replicas)):
        wanted = owned[cases[box[0]], box[3]][:, None, None]
        if wanted.any():
            values = _read(part, box, found.by_cell)
            at = np.nonzero(wanted & ~found.lost[box])
            cells = np.transpose(
                [cases[box[0]][at[0]], at[1] + method, at[2] + accuracy, at[3] + box[3].start]
            )
            store.stage(cells, found.status[box][at], _columns(values, at, store.levels))


def _columns(values: dict[str, Array], at: tuple[Array, ...], levels: int) -> Iterator[Column]:
    for name, all_rows in values.items():
        rows = all_rows[at]
        if name in NAMES and name.startswith("level_"):  # to clear levels that were shown early
            padding = [(0, 0), (0, levels - rows.shape[1]), *[(0, 0)] * (rows.ndim - 2)]
            rows = np.pad(rows, padding, constant_values=np.nan)
        yield name, slice(None), rows


def _copy_journals(sources: Sequence[tuple[Part, Sequence[Array]]], store: Store) -> None:
    """So that the joined store need not repeat the finished jobs of unfinished replicas."""
    status, known = store.stored_status(), {(e.cell, e.digest, e.job) for e in store.entries}
    for part, places in sources:
        commit = Commit()
        for entry in part.entries:
            c, m, a = (int(place[i]) for place, i in zip(places, entry.cell, strict=False))
            cell = (c, m, a, entry.cell[3])
            if status[cell] != Status.DONE and (cell, entry.digest, entry.job) not in known:
                commit.jobs.append(entry._replace(cell=cell))
        if commit.jobs:
            store.commit(commit)
