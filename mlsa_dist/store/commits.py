"""What a run hands to its store, and how that becomes rows of its variables and back."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlsa_dist.outcome import Extra, Flag, Level, Outcome
from mlsa_dist.store.group import Array, whole
from mlsa_dist.store.inspection import Inspection
from mlsa_dist.store.journal import Cell, Entry
from mlsa_dist.store.schema import NAMES, Status

Column = tuple[str, Array | slice, Array]
"""A variable's name, which of some replicas have it, and their values."""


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
    cpus: frozenset[str] = frozenset()
    """The kinds of CPU that did the work."""

    def needs(self) -> tuple[dict[str, int], dict[str, tuple[str, ...]]]:
        """The least size of each dimension, and the dimensions of the methods' own variables."""
        sizes = {"level": max((index + 1 for _, index, _ in self.levels), default=1)}
        extras = {}
        for record in self.records:
            sizes["level"] = max(sizes["level"], len(record.outcome.levels))
            for name, (dims, values) in record.outcome.extras.items():
                extras[name] = tuple(dims)
                for dim, size in zip(dims, np.shape(values), strict=True):
                    sizes[dim] = max(sizes.get(dim, 1), size)
        return sizes, extras


def level_columns(levels: Sequence[Level]) -> Iterator[tuple[str, Array]]:
    for position, name in enumerate(Level._fields):
        yield f"level_{name}", np.array([level[position] for level in levels], float)


def columns(records: Sequence[Record], sizes: Mapping[str, int]) -> Iterator[Column]:
    """Every variable of these records but `status`."""
    outcomes, every = [record.outcome for record in records], slice(None)
    yield "estimate", every, np.array([outcome.estimate for outcome in outcomes], float)
    yield "stderr", every, np.array([outcome.stderr for outcome in outcomes], float)
    yield "cost", every, np.array([record.cost for record in records], float)
    yield "seconds", every, np.array([record.seconds for record in records], float)
    yield "revision", every, np.array([record.revision for record in records])
    yield "flags", every, np.array([int(outcome.flags) for outcome in outcomes])
    yield "message", every, np.array([outcome.message for outcome in outcomes], object)

    # Every level is written, to clear any that was shown early and is not in the outcome.
    counts = np.array([len(outcome.levels) for outcome in outcomes])
    filled = np.arange(sizes["level"]) < counts[:, None]
    for name, values in level_columns([level for each in outcomes for level in each.levels]):
        inner = [sizes["component"]] if name in ("level_estimate", "level_variance") else []
        padded = np.full([*filled.shape, *inner], np.nan)
        if len(values):
            padded[filled] = values
        yield name, every, padded

    alike = defaultdict(list)
    for row, outcome in enumerate(outcomes):
        for name, extra in outcome.extras.items():
            alike[name, np.shape(extra.values)].append(row)
    for (name, _), rows in alike.items():
        values = np.array([outcomes[row].extras[name].values for row in rows], float)
        yield name, np.array(rows), values


def stored_record(found: Inspection, cell: Cell) -> Record:
    """A finished replica as it was committed, except that its extras keep their padding."""
    group, box = found.group, tuple(slice(index, index + 1) for index in cell)
    boxes = {name: box + whole(group.shape(name)[4:]) for name in found.by_cell}
    values = {name: each[0, 0, 0, 0] for name, each in found.scan(boxes, found.by_cell).items()}
    rows = zip(*(values[f"level_{name}"] for name in Level._fields), strict=True)
    levels = [level for level in map(Level._make, rows) if not np.isnan(level.samples)]
    extras = {
        name: Extra(group.variables[name].dims[4:], each)
        for name, each in values.items()
        if name not in NAMES and (name == "bias" or not np.isnan(each).all())
    }
    flags, message = Flag(int(values["flags"])), values["message"]
    outcome = Outcome(values["estimate"], values["stderr"], levels, flags, message, extras)
    figures = float(values["cost"]), float(values["seconds"]), int(values["revision"])
    return Record(cell, Status.DONE, outcome, *figures)
