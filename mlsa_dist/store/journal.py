"""The finished jobs of unfinished replicas, so that a resumed run need not repeat them.

Each commit adds one segment, a NumPy archive without pickles. A segment goes once all its replicas
are done. Losing one costs time and never changes a result.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mlsa_dist.outcome import Floats
from mlsa_dist.store.files import PRIVATE, Files
from mlsa_dist.store.root import UNREADABLE

Cell = tuple[int, int, int, int]
"""Positions along case, method, accuracy and replica."""

_SMALL_BYTES = 2**20
_MERGE_AT = 32


class Entry(NamedTuple):
    """One finished job."""

    cell: Cell
    digest: str
    """Of all that decided the job's numbers, so that an entry is never replayed into other work."""
    job: str
    cost: float
    seconds: float
    values: Floats


class Journal:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._cells: dict[str, set[Cell]] = {}
        self._small: list[str] = []
        self._count = 0
        self.damage: dict[str, str] = {}
        """What is wrong with each segment that could not be read."""

    def load(self) -> list[Entry]:
        """Every entry, in the order of writing."""
        entries = []
        for name in self._files.names(PRIVATE):
            if name.endswith(".npz") and name[:-4].isdigit():
                self._count = max(self._count, int(name[:-4]))
                found = self._read(key := f"{PRIVATE}/{name}")
                self._cells[key] = {entry.cell for entry in found}
                entries += found
        return entries

    def _read(self, key: str) -> list[Entry]:
        if (data := self._files.read(key)) is None:  # a writer has just finished with it
            return []
        try:
            if zipfile.ZipFile(io.BytesIO(data)).testzip():
                raise ValueError("a checksum is wrong")
            archive = np.load(io.BytesIO(data), allow_pickle=False)
            rows = json.loads(archive["jobs"].tobytes())
            values = np.split(archive["values"], np.cumsum([row[-1] for row in rows])[:-1])
            return [
                Entry(tuple(cell), digest, job, cost, seconds, part)
                for (cell, digest, job, cost, seconds, _), part in zip(rows, values, strict=True)
            ]
        except Exception:  # zipfile has a different one for almost every field of a header
            self.damage[key] = UNREADABLE
            return []

    def append(self, entries: Sequence[Entry]) -> None:
        """Write a segment. Small ones are merged, or a long replica would leave thousands."""
        if not entries:
            return
        merged = self._small if len(self._small) >= _MERGE_AT else []
        self._write([*self._kept(merged), *entries], merged)

    def _kept(self, keys: Iterable[str]) -> list[Entry]:
        return [e for key in keys for e in self._read(key) if e.cell in self._cells[key]]

    def _write(self, entries: Sequence[Entry], merged: Sequence[str]) -> None:
        rows = json.dumps([(*entry[:-1], entry.values.size) for entry in entries]).encode()
        values = np.concatenate([entry.values for entry in entries])
        np.savez(buffer := io.BytesIO(), jobs=np.frombuffer(rows, np.uint8), values=values)
        self._count += 1
        key = f"{PRIVATE}/{self._count:010}.npz"
        self._files.write(key, buffer.getvalue())
        self._files.barrier()
        self._cells[key] = {entry.cell for entry in entries}
        for old in list(merged):
            self._remove(old)
        if buffer.getbuffer().nbytes < _SMALL_BYTES:
            self._small.append(key)

    def forget(self, cells: Iterable[Cell]) -> None:
        """These replicas need their entries no more."""
        finished = set(cells)
        for key in list(self._cells):
            self._cells[key] = self._cells[key] - finished
            if not self._cells[key]:
                self._remove(key)

    def erase(self, unwanted: Callable[[Cell], bool]) -> None:
        """Remove entries from the files too, where `forget` waits until a whole segment can go."""
        for key in list(self._cells):
            if any(unwanted(entry.cell) for entry in self._read(key)):
                if kept := [entry for entry in self._kept([key]) if not unwanted(entry.cell)]:
                    self._write(kept, [key])
                else:
                    self._remove(key)
        self._files.barrier()

    def copy_method(self, source: int, target: int) -> None:
        """Give the method at one position the entries of that at another."""
        for key in list(self._cells):
            if found := [entry for entry in self._kept([key]) if entry.cell[1] == source]:
                self._write([e._replace(cell=(e.cell[0], target, *e.cell[2:])) for e in found], [])

    def _remove(self, key: str) -> None:
        self._files.remove(key)
        del self._cells[key]
        if key in self._small:
            self._small.remove(key)
