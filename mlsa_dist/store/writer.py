"""Opening a store for a run, extending it, and committing results to it."""

import logging
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.store import checksums, editing, lock
from mlsa_dist.store.commits import Column, Commit, Record, columns, level_columns
from mlsa_dist.store.files import PRIVATE, LocalFiles, Location, ZippedFiles, files_at
from mlsa_dist.store.group import Array, Group, is_ours, whole
from mlsa_dist.store.inspection import Inspection, inspect
from mlsa_dist.store.journal import Entry, Journal
from mlsa_dist.store.layout import Layout, lay_out, make_room
from mlsa_dist.store.root import ROOT, Root, read_root
from mlsa_dist.store.schema import Status

__all__ = ["Commit", "Layout", "Record", "Store"]

log = logging.getLogger("mlsa_dist")

STAGED_VALUES = 2**22
"""Replicas are written in batches of about this many values, which bounds a commit's memory."""
PARTING_SECONDS = 5.0
"""How long a run that is ending waits for storage that fails."""


class Store:
    """A store as a run finds it. It changes only under `lock`, which `extend` takes if need be.

    Replicas that were lost to damage count as pending, and `extend` mends the files.
    """

    def __init__(self, location: Location) -> None:
        self._files = files_at(location)
        self.location = self._files.location
        self._lock: lock.Lock | None = None
        self._looked = False
        self._forgotten: list[tuple[int, int]] = []
        self._unsettled: list[tuple[Array, Array, checksums.Sums]] = []
        with self._reporting(InputError):
            self._root()

    def _root(self) -> Root | None:
        root = read_root(self._files)
        if root is None and self._is_foreign():
            raise InputError(
                f"{self.location} exists and is not an mlsa-dist store, so it is left as it is. "
                "Choose a new or empty folder."
            )
        if root is not None and not is_ours(root):
            raise InputError(
                f"{self.location} was rewritten by another tool, as its {ROOT} shows: "
                "it can only be read."
            )
        return root

    def _is_foreign(self) -> bool:
        files = self._files
        if isinstance(files, LocalFiles | ZippedFiles) and files.path.is_file():
            return True
        if (names := files.names()) == [PRIVATE] and not files.names(PRIVATE):
            return False
        # Without a root, our lock marks a store whose creation was cut short.
        return bool(names) and (files.read(lock.LOCK) is None or ROOT in names)

    def _look(self) -> None:
        """Read and check the whole store, once."""
        if self._looked:
            return
        with self._reporting(InputError):
            root = self._root()
            found = inspect(self._files, root, lambda *_: False) if root else None
            self._journal = Journal(self._files)
            entries = self._journal.load() if found else []
        self._found, self._looked = found, True
        self._group = found.group if found else Group(self._files, None)
        self._status = found.status.copy() if found else np.zeros((0, 0, 0, 0), np.int8)
        self._entries = entries
        self._repaired = found is None
        if found:
            inside = (e for e in entries if all(np.less(e.cell, found.status.shape)))
            self._entries = [entry for entry in inside if not found.ignored[entry.cell[1:3]]]
            found.damage |= self._journal.damage
            if report := found.report():
                log.warning(report)

    @property
    def found(self) -> Inspection | None:
        """The store before this run changed it, or None if there was none."""
        self._look()
        return self._found

    @property
    def attrs(self) -> Mapping[str, Any]:
        self._look()
        return self._group.attrs

    @property
    def status(self) -> Array:
        self._look()
        return self._status

    @property
    def entries(self) -> list[Entry]:
        """The journal's."""
        self._look()
        return self._entries

    @property
    def levels(self) -> int:
        return self._group.sizes["level"]

    def stored_status(self) -> Array:
        """As it is now, where `status` is as this run began."""
        with self._reporting():
            return self._group.read("status")

    @contextmanager
    def _reporting(self, kind: type[MlsaError] = MlsaError) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise kind(
                f"The store {self.location} cannot be written: {error.strerror or error}. What was "
                "committed is intact. Mend that and run the study again to resume."
            ) from None

    def lock(self) -> None:
        """Become the only writer of a store that exists, and finish an edit that was cut short."""
        if isinstance(self._files, ZippedFiles):
            raise InputError(f"{self.location} is an archive, so it can only be read. Unzip it.")
        if isinstance(self._files, LocalFiles) and not self._files.path.exists():
            return self._look()
        with self._reporting(InputError):
            self._lock = lock.acquire(self._files)
            for name in self._files.names(PRIVATE):
                if name.endswith(".partial"):
                    self._files.remove(f"{PRIVATE}/{name}")
            self._looked = False
            if self.found and self.found.ignored.any():
                self._repair()
                editing.finish(self._group, self._journal)
                self._looked = False
        return self._look()

    @property
    def is_failing(self) -> bool:
        """Whether a write is waiting for the storage to recover."""
        return self._files.failing

    def hurry(self) -> None:
        """Stop waiting for storage that fails."""
        self._files.patience = min(self._files.patience, PARTING_SECONDS)

    def close(self) -> None:
        if self._lock:
            self.hurry()
            self._lock.release()
            self._lock = None

    def _repair(self) -> None:
        if self.found and not self._repaired:
            editing.repair(self.found)
            self._repaired = True

    def forget(self, labels: Iterable[str], accuracies: Sequence[float] | None = None) -> None:
        """Count these methods' replicas as pending. Nothing is removed until `extend`."""
        identity = self.attrs.get("identity", {"methods": {}, "accuracy": []})
        self._forgotten += [
            (method, index)
            for method, label in enumerate(identity["methods"])
            for index, accuracy in enumerate(identity["accuracy"])
            if label in labels and (accuracies is None or accuracy in accuracies)
        ]
        for method, index in self._forgotten:
            self._status[:, method, index] = Status.PENDING
        self._entries = [e for e in self._entries if e.cell[1:3] not in self._forgotten]

    def drop(self, label: str) -> None:
        """Remove a method and all its results."""
        assert self._lock
        self._look()
        with self._reporting():
            self._repair()
            editing.drop(self._group, self._journal, label)
        self._looked = False

    def extend(self, layout: Layout) -> None:
        """Mend the store, remove what is to be forgotten, and create or grow it."""
        with self._reporting(InputError if not self.attrs else MlsaError):
            self._repair()
            if self._forgotten:
                editing.forget(self._group, self._journal, self._forgotten)
                self._forgotten = []
            if stale := set(layout.stale):
                self._journal.erase(stale.__contains__)
                editing.clear_cells(self._group, np.array(layout.stale))
            if self._lock:
                lay_out(self._group, layout)
            else:
                self._create(layout)
            self._status = self._group.read("status")
            done = (e.cell for e in self._entries if self._status[e.cell] == Status.DONE)
            self._journal.forget(done)

    def _create(self, layout: Layout) -> None:
        """Build the store beside its place and move it in, so that no half of one is ever seen."""
        assert isinstance(self._files, LocalFiles)
        path = self._files.path.resolve()
        prefix = f".mlsa-{zlib.crc32(os.fsencode(path.name)):08x}-"
        staging = LocalFiles(path.with_name(prefix + uuid.uuid4().hex[:12]))
        overtaken = InputError(f"Another run has just begun writing to {path}.")
        try:
            (staging.path / PRIVATE).mkdir(parents=True)
            self._group.files = staging
            lay_out(self._group, layout)
            written = staging.read(ROOT)
            try:
                staging.path.rename(path)
            except OSError:
                if not path.exists():
                    raise
                raise overtaken from None
        finally:
            self._group.files = self._files
            shutil.rmtree(staging.path, ignore_errors=True)
        self._lock = lock.acquire(self._files)
        if self._files.read(ROOT) != written:
            raise overtaken
        for abandoned in path.parent.glob(f"{prefix}*"):  # by runs that were killed at this point
            shutil.rmtree(abandoned, ignore_errors=True)

    def commit(self, commit: Commit) -> None:
        """Make results durable: shapes first, then data, then status, then checksums."""
        assert self._lock
        group, records = self._group, commit.records
        with self._reporting():
            self._lock.check()
            if not commit.cpus <= set(known := group.attrs.get("cpus", [])):
                group.attrs["cpus"] = sorted(commit.cpus.union(known))
                group.publish()
            self._journal.append(commit.jobs)
            make_room(group, *commit.needs())
            step = max(1, STAGED_VALUES // (group.sizes["level"] * group.sizes["component"]))
            for start in range(0, len(records), step):
                batch = records[start : start + step]
                cells, status = (
                    np.array(each) for each in zip(*(r[:2] for r in batch), strict=True)
                )
                self.stage(cells, status, columns(batch, group.sizes))
            if commit.levels:
                cells = np.array([(*cell, index) for cell, index, _ in commit.levels])
                for name, values in level_columns([level for *_, level in commit.levels]):
                    group.write_rows(name, cells, values)
            self.settle()
            self._journal.forget(r.cell for r in records if r.status != Status.FAILED)

    def make_room(self, sizes: Mapping[str, int], extras: Mapping[str, tuple[str, ...]]) -> None:
        with self._reporting():
            make_room(self._group, sizes, extras)

    def stage(self, cells: Array, status: Array, values: Iterable[Column]) -> None:
        """Write the data of replicas that are not yet done. `settle` gives them their status."""
        group = self._group
        sums = {"status": checksums.checksums(group.variables["status"], status, ())}
        with self._reporting():
            for name, rows, column in values:
                group.write_rows(name, cells[rows], column)
                found = checksums.checksums(group.variables[name], column, whole(column.shape[1:]))
                sums.setdefault(name, np.zeros(len(cells), np.uint32))[rows] = found
            if group.staged_bytes() > editing.STAGED_BYTES:
                group.flush()
        self._unsettled.append((cells, status, sums))

    def settle(self) -> None:
        group, batches, self._unsettled = self._group, self._unsettled, []
        with self._reporting():
            group.flush()
            for cells, status, _ in batches:
                group.write_rows("status", cells, status)
            group.flush()
            for cells, status, sums in batches:
                done = status == Status.DONE
                checksums.stage(group, cells[done], {n: each[done] for n, each in sums.items()})
            group.flush()
