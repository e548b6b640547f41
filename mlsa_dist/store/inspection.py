"""Reading a store while checking it: which files are damaged, and which replicas that costs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mlsa_dist.store import checksums
from mlsa_dist.store.checksums import Sums
from mlsa_dist.store.files import Files
from mlsa_dist.store.group import Array, Box, Group, Index, chunk_key, tiles, whole
from mlsa_dist.store.root import (
    ALTERED,
    GROUP,
    MISSING,
    ROOT,
    UNREADABLE,
    Root,
    contains,
    fault,
    parse,
    read_root,
    unusable,
)
from mlsa_dist.store.schema import CELL, COUNTED, FORGETTING, NAMES, VACANT, Status

T = TypeVar("T")

_MOST_NAMED = 8
_LEVEL_COUNTS = ("level_samples", "level_cost", "level_seconds")


def inspect(files: Files, root: Root, loads: Callable[[Group, str], bool | None]) -> Inspection:
    """Check a store that a run may be writing to.

    `loads` says of each variable by cell whether to keep its values, to check them and no more
    (False), or to leave it for later (None).
    """
    suspected = None
    while True:
        found = Inspection(files, root)
        # A writer publishes shapes, then data, then status, then checksums. So what these call
        # done is whole in whatever is read after them, if the shapes have not changed since.
        if (now := read_root(files) or root).metadata == root.metadata:
            found.check({name: loads(found.group, name) for name in found.by_cell})
            now = read_root(files) or root
            # A writer that is forgetting or moving results looks like damage, but only once.
            settled = not found.damage or (found.damage, root.metadata) == suspected
            if settled and _places(now) == _places(root):
                return found
            suspected = (found.damage, root.metadata)
        root = now


def _places(root: Root) -> Any:
    """What changes when results are forgotten or moved, and not when a store merely grows."""
    return list(root.attrs.get("identity", {}).get("methods", ())), root.attrs.get(FORGETTING)


class Inspection:
    """A store at one moment."""

    def __init__(self, files: Files, root: Root) -> None:
        self.root = root
        self.group = group = Group(files, root)
        if not {"status", "estimate", *CELL} <= group.variables.keys():
            raise unusable(files, ALTERED)
        if "revision" in group.variables:  # version 0.1 resets the fill value when it writes
            group.variables["revision"] = replace(group.variables["revision"], fill=1)
        self.damage = dict(root.damage)
        """What is wrong with each damaged file."""
        self.values: dict[str, Array] = {}
        self.unsummed: dict[tuple[int, int], Sums] = {}
        """By method and accuracy, what was found where finished replicas have no checksums yet."""
        self.by_cell = [
            name for name, v in group.variables.items() if v.dims[:4] == CELL and name != "status"
        ]
        keys = [f"{checksums.FOLDER}/{name}" for name in files.names(checksums.FOLDER)]
        self._summed = dict(zip(keys, self._map(files.read, keys), strict=True))
        self.status = self._read("status", expected=False)
        self.lost = np.zeros(self.status.shape, bool)
        """Replicas that were done, and are pending again because of the damage."""
        self.littered = np.zeros(self.status.shape, bool)
        """Replicas that are not done and yet have values in a method's own variables."""
        self.ignored = np.zeros(self.status.shape[1:3], bool)
        """The methods and accuracies that a writer had begun to forget."""
        for method, accuracy in group.attrs.get(FORGETTING, ()):
            self.ignored[method, accuracy] = True
        for method, label in enumerate(group.attrs.get("identity", {}).get("methods", ())):
            self.ignored[method : method + 1] |= label == VACANT
        self.status[:, self.ignored] = Status.PENDING

    def _map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        return self.group.files.map(function, items, self.group.files.readers)

    def _chunk(self, name: str, index: Index) -> Array | None:
        key = chunk_key(name, index)
        if (data := self.group.files.read(key)) is not None:
            try:
                return self.group.variables[name].decode(data)
            except ValueError:
                self.damage[key] = UNREADABLE
        return None

    def _read(self, name: str, expected: bool) -> Array:
        variable = self.group.variables[name]
        values = variable.blank(self.group.shape(name))
        parts = list(tiles(whole(values.shape), variable.chunks))
        chunks = self._map(lambda part: self._chunk(name, part[0]), parts)
        for (index, outer, inner), chunk in zip(parts, chunks, strict=True):
            if chunk is not None:
                values[outer] = chunk[inner]
            elif expected:
                self.damage.setdefault(chunk_key(name, index), MISSING)
        return values

    def is_damaged(self, name: str) -> bool:
        """Whether any chunk of a variable is."""
        return any(key.startswith(f"{name}/c.") for key in self.damage)

    def check(self, loads: Mapping[str, bool | None]) -> None:
        group = self.group
        for name in sorted(group.variables.keys() - {"status", *self.by_cell}):
            # Version 0.1 left out a chunk that held nothing but fill values.
            optional = name in NAMES or (name in COUNTED and group.sizes[name] == 1)
            self.values[name] = self._read(name, self.root.checked or not optional)
        self._restore_labels()
        boxes = {name: whole(group.shape(name)) for name, load in loads.items() if load is not None}
        self.values |= self.scan(boxes, [name for name in boxes if loads[name]])
        self.status[self.lost] = Status.PENDING
        self._map(self._check_metadata, group.variables)
        data = self._summed.get(checksums.METADATA)
        if self.root.checked and not contains(parse(data), GROUP):
            self.damage[checksums.METADATA] = fault(data)

    def _restore_labels(self) -> None:
        """The root says what the main coordinates are, so their own chunks can be spared."""
        group, identity = self.group, self.group.attrs.get("identity", {})
        known: dict[str, Any] = {dim: range(group.sizes[dim]) for dim in COUNTED}
        names = {"method": "methods", "accuracy": "accuracy", "component": "components"}
        known |= {dim: identity[key] for dim, key in names.items() if key in identity}
        for dim, labels in known.items():
            stored = self.values[dim]
            trusted = self.root.checked or self.is_damaged(dim)
            if not trusted and stored.tolist() != list(labels):
                raise unusable(group.files, f"disagrees with the array `{dim}`")
            self.values[dim] = np.array(list(labels), stored.dtype)

    def _check_metadata(self, name: str) -> None:
        """An array's own `zarr.json`, which tools read that do not look at the root's."""
        key, sizes = f"{name}/{ROOT}", self.group.sizes
        data, variable = self.group.files.read(key), self.group.variables[name]
        expected = variable.metadata(sizes) | {"fill_value": self.root.arrays[name]["fill_value"]}
        with suppress(TypeError, ValueError):  # a writer that is growing it comes here first
            pairs = zip(parse(data, "shape"), expected.pop("shape"), strict=True)
            if contains(parse(data), expected) and (
                self.ignored.any() or all(a >= b for a, b in pairs)
            ):
                return
        self.damage[key] = fault(data)
        if not self.root.checked and self.is_damaged(name):
            raise unusable(self.group.files, f"disagrees with {key}")

    def scan(self, boxes: Mapping[str, Box], kept: Sequence[str]) -> dict[str, Array]:
        """Check these parts of variables, and return those that are `kept`, without lost replicas.

        The boxes must agree in their cells. All of each replica in them is read, since its checksum
        covers all of it.
        """
        variables = self.group.variables
        out = {n: variables[n].blank(tuple(s.stop - s.start for s in boxes[n])) for n in kept}
        cells = next(iter(boxes.values()))[:4]
        pairs = itertools.product(*(range(part.start, part.stop) for part in cells[1:3]))
        slabs = [(cells[0], slice(m, m + 1), slice(a, a + 1), cells[3]) for m, a in pairs]
        wanted = [slab for slab in slabs if not self.ignored[slab[1:3]].any()]
        self._map(lambda slab: self._scan_slab(slab, boxes, out), wanted)
        for name, values in out.items():
            values[self.lost[cells]] = variables[name].blank(())
        return out

    def _scan_slab(self, slab: Box, boxes: Mapping[str, Box], out: Mapping[str, Array]) -> None:
        """The replicas of one method at one accuracy, which have their chunks to themselves."""
        status, lost = self.status[slab], self.lost[slab]
        expected, nothing = self._expected(slab), np.zeros(status.shape, np.uint32)
        summed = expected.get("status", nothing) != 0
        if (forgotten := summed & (status != Status.DONE)).any():
            self._blame("status", slab, forgotten)
            status[forgotten] = Status.DONE
        unsummed = (status == Status.DONE) & ~summed
        found: Sums = {}
        for name, box in boxes.items():
            found[name], unreadable = self._sum(name, slab, box, out.get(name))
            if (wrong := summed & (found[name] != expected.get(name, nothing))).any():
                self._blame(name, slab, wrong)
            lost |= wrong | (unsummed & unreadable)
            if name not in NAMES:
                self.littered[slab] |= (found[name] != 0) & (status != Status.DONE)
        if "cost" not in found:
            return
        if unsummed.any():
            self.unsummed[slab[1].start, slab[2].start] = found
            for name, lacking in _gaps(found):
                if (wrong := unsummed & lacking).any():
                    self._blame(name, slab, wrong)
                    lost |= wrong
        if not self.root.checked:
            self._blame("status", slab, (found["cost"] != 0) & (status == 0), if_missing=True)

    def _expected(self, slab: Box) -> Sums:
        sums: Sums = {}
        chunks, shape = self.group.variables["status"].chunks, self.status[slab].shape
        for index, outer, inner in tiles(slab, chunks):
            key = chunk_key(checksums.FOLDER, index)
            try:
                data = self._summed.get(key)
                stored = {} if data is None else checksums.decode(data, chunks)
            except ValueError:
                self.damage[key], stored = UNREADABLE, {}
            for name, values in stored.items():
                sums.setdefault(name, np.zeros(shape, np.uint32))[_in(slab, outer)] = values[inner]
        return sums

    def _sum(self, name: str, slab: Box, box: Box, out: Array | None) -> tuple[Array, Array]:
        """Each replica's checksum, and whether it lies in a chunk that cannot be decoded."""
        variable, shape = self.group.variables[name], self.status[slab].shape
        sums, unreadable = np.zeros(shape, np.uint32), np.zeros(shape, bool)
        for index, outer, inner in tiles(slab + whole(self.group.shape(name)[4:]), variable.chunks):
            cells = _in(slab, outer[:4])
            if (chunk := self._chunk(name, index)) is None:
                unreadable[cells] |= self.damage.get(chunk_key(name, index)) == UNREADABLE
                continue
            sums[cells] += checksums.checksums(variable, chunk[inner], outer[4:])
            pairs = zip(outer, box, strict=True)
            shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
            if out is not None and all(part.start < part.stop for part in shared):
                out[_in(box, shared)] = chunk[inner][_in(outer, shared)]
        return sums, unreadable

    def _blame(self, name: str, slab: Box, wrong: Array, if_missing: bool = False) -> None:
        """Name the files in which a variable is wrong for these replicas."""
        box, chunks = slab + whole(self.group.shape(name)[4:]), self.group.variables[name].chunks
        parts = tiles(box, chunks)
        keys = [chunk_key(name, i) for i, outer, _ in parts if wrong[_in(slab, outer[:4])].any()]
        unnamed = [key for key in keys if key not in self.damage]
        missing = [key for key in unnamed if self.group.files.read(key) is None]
        if missing or if_missing or len(unnamed) < len(keys):
            self.damage |= dict.fromkeys(missing, MISSING)
        else:
            self.damage |= dict.fromkeys(keys, ALTERED)

    def report(self) -> str:
        """The damage in words, or nothing."""
        if not self.damage:
            return ""
        lines = [f"  {key} {reason}" for key, reason in sorted(self.damage.items())]
        if len(lines) > _MOST_NAMED:
            lines[_MOST_NAMED:] = [f"  and {len(lines) - _MOST_NAMED:,} more files"]
        counts = zip(self.values["method"], self.lost.sum(axis=(0, 2, 3)), strict=True)
        lost = ", ".join(f"{count:,} of {label}" for label, count in counts if count)
        if lost:
            ending = f"These finished replicas are lost, and count as pending: {lost}. "
        elif self.unsummed or not self.root.checked:
            ending = "Any replica whose status is lost counts as pending. "
        else:
            ending = "No finished replica is lost. "
        heading = f"The store {self.group.files.location} is damaged:"
        return "\n".join([heading, *lines, f"{ending}Running the study mends the store."])


def _in(box: Box, part: Box) -> Box:
    """A part of an array, counted from the corner of a box that holds it."""
    pairs = zip(box, part, strict=True)
    return tuple(
        slice(inner.start - outer.start, inner.stop - outer.start) for outer, inner in pairs
    )


def _gaps(found: Sums) -> list[tuple[str, Array]]:
    """Where finished replicas lack what every one has. This is all the check on those of 0.1."""
    empty = {name: sums == 0 for name, sums in found.items()}
    unflagged = empty.get("flags", False)
    levels = ~np.all([empty[name] for name in _LEVEL_COUNTS if name in empty], axis=0)
    needed = {"cost": True, "seconds": True, "estimate": unflagged}
    needed |= dict.fromkeys(_LEVEL_COUNTS, levels) | {"level_estimate": levels & unflagged}
    return [(name, empty[name] & where) for name, where in needed.items() if name in empty]
