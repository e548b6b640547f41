"""Opening a store for a run, extending it, and committing results to it."""

import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.outcome import Floats, Level, Outcome
from mlsa_dist.store import lock, schema
from mlsa_dist.store.files import PRIVATE, LocalFiles, Location, files_at
from mlsa_dist.store.group import Array, Group, Variable, is_writable
from mlsa_dist.store.journal import Cell, Entry, Journal
from mlsa_dist.store.labels import method_coordinates
from mlsa_dist.store.schema import CELL, Status

_COUNTED = ("case", "replica", "level")
_STAGED_VALUES = 2**22


@dataclass(frozen=True)
class Layout:
    """The shape and description of a store. Labels that it already has keep their places."""

    attrs: Mapping[str, Any]
    methods: Sequence[str]
    accuracies: Sequence[float]
    components: Sequence[str]
    cases: int
    replicas: int
    swept: Mapping[str, Sequence[float] | Sequence[str]]
    references: Mapping[int, Floats]
    cost_exponents: Mapping[tuple[int, int, int], float]
    nodes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For a function, each parameter's value at each component."""
    revisions: Mapping[tuple[int, int, int], int] = field(default_factory=dict)
    """The revision of the method that will compute each case, method and accuracy."""


class Record(NamedTuple):
    """How a replica ended."""

    cell: Cell
    status: Status
    outcome: Outcome
    cost: float = float("nan")
    seconds: float = float("nan")
    revision: int = 1


@dataclass
class Commit:
    """What has finished since the last commit."""

    records: list[Record] = field(default_factory=list)
    jobs: list[Entry] = field(default_factory=list)
    levels: list[tuple[Cell, int, Level]] = field(default_factory=list)
    """Levels of replicas that are not done."""


class Store:
    """A store as a run finds it. It changes only under `lock`, which `extend` takes if need be."""

    def __init__(self, location: Location) -> None:
        self._files = files_at(location)
        self.location = self._files.location
        self._lock: lock.Lock | None = None
        with self._reporting(InputError):
            self._look()

    def _look(self) -> None:
        files = self._files
        root = schema.read_root(files)
        if root is None and self._is_foreign():
            raise InputError(
                f"{self.location} exists and is not an mlsa-dist store, so it is left as it is. "
                "Choose a new or empty folder."
            )
        if root is not None and not is_writable(root):
            raise InputError(f"{self.location} was rewritten by another tool: it can only be read.")
        self._group = Group(files, root)
        self._journal = Journal(files)
        self.attrs: Mapping[str, Any] = self._group.attrs
        self.status = self._group.read("status") if root else np.zeros((0, 0, 0, 0), np.int8)
        self.entries = self._journal.load() if root else []

    def _is_foreign(self) -> bool:
        files = self._files
        if isinstance(files, LocalFiles) and files.path.is_file():
            return True
        if (names := files.names()) == [PRIVATE] and not files.names(PRIVATE):
            return False
        # Without a root, our lock marks a store whose creation was cut short.
        return bool(names) and (files.read(lock.LOCK) is None or "zarr.json" in names)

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
        """Become the only writer of a store that exists, and look at it again."""
        if isinstance(self._files, LocalFiles) and not self._files.path.exists():
            return
        with self._reporting(InputError):
            self._lock = lock.acquire(self._files)
            self._look()
            for name in self._files.names(PRIVATE):
                if name.endswith(".partial"):
                    self._files.remove(f"{PRIVATE}/{name}")

    def close(self) -> None:
        if self._lock:
            self._lock.release()
            self._lock = None

    def extend(self, layout: Layout) -> None:
        """Create the store or grow it, in one step."""
        self.revisions = layout.revisions
        with self._reporting(InputError if not self.attrs else MlsaError):
            if self._lock:
                self._lay_out(layout)
            else:
                self._create(layout)
            self.status = self._group.read("status")
            self._journal.forget(e.cell for e in self.entries if self.status[e.cell] == Status.DONE)

    def _create(self, layout: Layout) -> None:
        """Build the store beside its place and move it in, so that no half of one is ever seen."""
        assert isinstance(self._files, LocalFiles)
        path = self._files.path.resolve()
        staging = LocalFiles(path.with_name(f".mlsa-{uuid.uuid4().hex[:12]}"))
        try:
            (staging.path / PRIVATE).mkdir(parents=True)
            self._group.files = staging
            self._lay_out(layout)
            try:
                staging.path.rename(path)
            except OSError:
                if not path.exists():
                    raise
                raise InputError(f"Another run has just begun writing to {path}.") from None
        finally:
            self._group.files = self._files
            shutil.rmtree(staging.path, ignore_errors=True)
        self._lock = lock.acquire(self._files)

    def _lay_out(self, layout: Layout) -> None:
        group = self._group
        labels: dict[str, tuple[str, Sequence[Any]]] = {
            "method": ("method", layout.methods),
            "accuracy": ("accuracy", layout.accuracies),
            "component": ("component", layout.components),
        }
        labels |= {key: ("case", values) for key, values in layout.swept.items()}
        labels |= {f"over.{name}": ("component", values) for name, values in layout.nodes.items()}
        if layout.nodes:
            labels["parameter"] = ("parameter", list(layout.nodes))
        others = [name for name, each in group.variables.items() if each.dims != ("method",)]
        taken = [*labels, *others, *_COUNTED, *schema.NAMES]
        for name, column in method_coordinates(layout.methods, layout.attrs, taken).items():
            labels[name] = ("method", column)
        for name, (dim, values) in labels.items():
            dtype = "string" if isinstance(values[0], str) else "float64"
            group.sizes[dim] = len(values)
            group.replace(name, Variable((dim,), (1024,), dtype), values)
        for dim, size in zip(_COUNTED, (layout.cases, layout.replicas, 1), strict=True):
            self._grow(dim, size)
        for name, variable in schema.core_variables(group.sizes).items():
            chunks = group.variables.get(name, variable).chunks
            if name == "revision" and "status" in group.variables:
                chunks = group.variables["status"].chunks
            group.variables[name] = replace(variable, chunks=chunks)
        group.attrs.update(layout.attrs, format=schema.FORMAT, format_version=schema.FORMAT_VERSION)
        if further := [name for name, (dim, _) in labels.items() if name != dim]:
            group.attrs["coordinates"] = " ".join(further)
        # Whole arrays, since a killed extension may have left values beyond the published shape.
        for name, new in ("reference", layout.references), ("cost_exponent", layout.cost_exponents):
            array = group.read(name)
            for index, value in new.items():
                array[index] = value
            group.write(name, array)
        group.publish()

    def _grow(self, dim: str, size: int) -> None:
        group = self._group
        group.sizes[dim] = max(size, group.sizes.get(dim, 1))
        if dim in _COUNTED:
            chunk = 2**16 if dim == "replica" else 1024
            group.variables.setdefault(dim, Variable((dim,), (chunk,), "int64"))
            group.write(dim, np.arange(group.sizes[dim]))

    def commit(self, commit: Commit) -> None:
        """Make results durable: shapes first, then data, then status."""
        assert self._lock
        group, records = self._group, commit.records
        with self._reporting():
            self._lock.check()
            self._journal.append(commit.jobs)
            self._make_room(commit)
            width = group.sizes["level"] * group.sizes["component"]
            step = max(1, _STAGED_VALUES // width)
            for start in range(0, len(records), step):
                self._write_records(records[start : start + step])
            if commit.levels:
                cells = np.array([(*cell, index) for cell, index, _ in commit.levels])
                for name, values in _columns([level for *_, level in commit.levels]):
                    group.write_rows(name, cells, values)
            group.flush()
            if records:
                cells = np.array([record.cell for record in records])
                group.write_rows("status", cells, np.array([record.status for record in records]))
                group.flush()
                self._journal.forget(r.cell for r in records if r.status != Status.FAILED)

    def _make_room(self, commit: Commit) -> None:
        group = self._group
        needed = {"level": max((index + 1 for _, index, _ in commit.levels), default=1)}
        extras = {}
        for record in commit.records:
            needed["level"] = max(needed["level"], len(record.outcome.levels))
            for name, (dims, values) in record.outcome.extras.items():
                extras[name] = tuple(dims)
                for dim, size in zip(dims, np.shape(values), strict=True):
                    needed[dim] = max(needed.get(dim, 1), size)
        growing = {dim: size for dim, size in needed.items() if size > group.sizes.get(dim, 0)}
        for name, dims in extras.items():
            known = group.variables.get(name)
            if name in needed or "component" in growing or (known and known.dims != CELL + dims):
                raise MlsaError(f"A method's variable {name}{dims} does not fit {self.location}.")
        for dim, size in growing.items():
            self._grow(dim, size)
        if new := [name for name in extras if name not in group.variables]:
            group.variables |= {n: schema.cell_variable(extras[n], group.sizes) for n in new}
        if growing or new:
            group.publish()

    def _write_records(self, records: Sequence[Record]) -> None:
        group = self._group
        cells = np.array([record.cell for record in records])
        outcomes = [record.outcome for record in records]
        for name, values in {
            "estimate": np.array([outcome.estimate for outcome in outcomes], float),
            "stderr": np.array([outcome.stderr for outcome in outcomes], float),
            "cost": np.array([record.cost for record in records], float),
            "seconds": np.array([record.seconds for record in records], float),
            "revision": np.array([record.revision for record in records]),
            "flags": np.array([int(outcome.flags) for outcome in outcomes]),
            "message": np.array([outcome.message for outcome in outcomes], object),
        }.items():
            group.write_rows(name, cells, values)

        # Every level is written, to clear any that was shown early and is not in the outcome.
        counts = np.array([len(outcome.levels) for outcome in outcomes])
        filled = np.arange(group.sizes["level"]) < counts[:, None]
        for name, values in _columns([level for each in outcomes for level in each.levels]):
            inner = [group.sizes[dim] for dim in group.variables[name].dims[len(CELL) :]]
            padded = np.full([len(records), *inner], np.nan)
            if len(values):
                padded[filled] = values
            group.write_rows(name, cells, padded)

        alike = defaultdict(list)
        for row, outcome in enumerate(outcomes):
            for name, extra in outcome.extras.items():
                alike[name, np.shape(extra.values)].append(row)
        for (name, _), rows in alike.items():
            values = np.array([outcomes[row].extras[name].values for row in rows], float)
            group.write_rows(name, cells[rows], values)


def _columns(levels: Sequence[Level]) -> Iterator[tuple[str, Array]]:
    for position, name in enumerate(Level._fields):
        yield f"level_{name}", np.array([level[position] for level in levels], float)
