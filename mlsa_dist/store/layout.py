"""The shape and description of a store, and growing a store to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlsa_dist.errors import MlsaError
from mlsa_dist.outcome import Floats
from mlsa_dist.store import checksums, schema
from mlsa_dist.store.group import Group, Variable
from mlsa_dist.store.journal import Cell
from mlsa_dist.store.labels import method_coordinates
from mlsa_dist.store.root import FORMAT, FORMAT_VERSION
from mlsa_dist.store.schema import CELL, COUNTED

_LABELS_A_CHUNK = 1024


@dataclass(frozen=True)
class Layout:
    """Labels that the store already has keep their places."""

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
    stale: Sequence[Cell] = ()
    """Failed replicas whose model or settings have been mended since. They become pending."""


def lay_out(group: Group, layout: Layout) -> None:
    """Create a store or grow it, in one step."""
    group.attrs.update(layout.attrs, format=FORMAT, format_version=FORMAT_VERSION)
    _label(group, "accuracy", "accuracy", layout.accuracies)
    _label(group, "component", "component", layout.components)
    for key, values in layout.swept.items():
        _label(group, key, "case", values)
    for name, values in layout.nodes.items():
        _label(group, f"over.{name}", "component", values)
    if layout.nodes:
        _label(group, "parameter", "parameter", list(layout.nodes))
    for dim, size in zip(COUNTED, (layout.cases, layout.replicas, 1), strict=True):
        _grow(group, dim, size)
    label_methods(group, layout.methods)
    for name, variable in schema.core_variables(group.sizes).items():
        group.variables[name] = replace(variable, chunks=group.variables.get(name, variable).chunks)
    # Whole arrays, since a killed extension may have left values beyond the published shape.
    for name, new in ("reference", layout.references), ("cost_exponent", layout.cost_exponents):
        array = group.read(name)
        for index, value in new.items():
            array[index] = value
        group.replace(name, array)
    checksums.stage_metadata(group)
    group.publish()


def label_methods(group: Group, labels: Sequence[str]) -> None:
    """Stage the coordinates along `method`, in place of all that there were."""
    for name in [name for name, each in group.variables.items() if each.dims == ("method",)]:
        del group.variables[name]
    _label(group, "method", "method", labels)
    taken = [*group.variables, *group.sizes, *schema.NAMES]
    for name, column in method_coordinates(labels, group.attrs, taken).items():
        _label(group, name, "method", column)
    further = [
        n for n, each in group.variables.items() if len(each.dims) == 1 and (n,) != each.dims
    ]
    group.attrs["coordinates"] = " ".join(further)


def _label(group: Group, name: str, dim: str, values: Sequence[Any]) -> None:
    text = isinstance(values[0], str)
    group.sizes[dim] = len(values)
    group.variables[name] = Variable((dim,), (_LABELS_A_CHUNK,), "string" if text else "float64")
    group.replace(name, np.array(values, object if text else float))


def _grow(group: Group, dim: str, size: int) -> None:
    group.sizes[dim] = max(size, group.sizes.get(dim, 1))
    if dim in COUNTED:
        chunk = 2**16 if dim == "replica" else _LABELS_A_CHUNK
        group.variables.setdefault(dim, Variable((dim,), (chunk,), "int64"))
        group.replace(dim, np.arange(group.sizes[dim]))


def make_room(
    group: Group, needed: Mapping[str, int], extras: Mapping[str, tuple[str, ...]]
) -> None:
    """Grow dimensions to these sizes, and add methods' own variables with these dimensions."""
    growing = {dim: size for dim, size in needed.items() if size > group.sizes.get(dim, 0)}
    for name, dims in extras.items():
        known = group.variables.get(name)
        if (
            name in needed
            or "component" in growing
            or (known and known.dims not in (CELL + dims, ("method",)))
        ):
            raise MlsaError(
                f"A method's variable {name}{dims} does not fit {group.files.location}."
            )
    for dim, size in growing.items():
        _grow(group, dim, size)
    new = [n for n in extras if n not in group.variables or group.variables[n].dims == ("method",)]
    if new:
        labels = group.read("method").tolist()
        group.variables |= {name: schema.cell_variable(extras[name], group.sizes) for name in new}
        label_methods(group, labels)  # a grid's setting gives way to a variable of the same name
    if growing or new:
        group.publish()
