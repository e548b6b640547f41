"""A store as an xarray dataset."""

import json
import logging
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from mlsa_dist.errors import InputError
from mlsa_dist.store.files import Files, LocalFiles, Location, ZippedFiles
from mlsa_dist.store.group import Array, Group, is_ours
from mlsa_dist.store.inspection import Inspection, inspect
from mlsa_dist.store.labels import method_coordinates, with_label
from mlsa_dist.store.root import Root, find_root
from mlsa_dist.store.schema import FORGETTING, VACANT

log = logging.getLogger("mlsa_dist")

EAGER_BYTES = 2**25
"""A larger variable is read when it is used, so that a store may be larger than the memory."""
_ALWAYS_LOADED = ("cost", "seconds", "flags", "revision", "message")
"""They say how a replica ended, and have one value for it."""


class Dataset(xr.Dataset):
    """A study's results. It differs from any other dataset only in `to_netcdf`."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """netCDF has no nested attributes, so each of those is written as JSON text."""
        attrs = {key: json.dumps(v) if _is_nested(v) else v for key, v in self.attrs.items()}
        return xr.Dataset.to_netcdf(self.assign_attrs(attrs), *arguments, **options)


def _is_nested(value: Any) -> bool:
    if isinstance(value, list):
        return not value or not all(isinstance(each, int | float) for each in value)
    return value is None or isinstance(value, Mapping)


class _LazyArray(BackendArray):
    """A large variable. Each part is checked as it is read."""

    def __init__(self, found: Inspection, name: str) -> None:
        self._found, self._name = found, name
        self.shape = found.group.shape(name)
        self.dtype = found.group.variables[name].blank(()).dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        found, name = self._found, self._name
        parts = [each if isinstance(each, slice) else slice(each, each + 1) for each in key]
        spans = [range(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        box = tuple(slice(span.start, span[-1] + 1 if span else span.start) for span in spans)
        known = len(found.damage)
        values = found.scan({name: box}, [name])[name]
        if len(found.damage) > known:
            log.warning(f"{found.report()} Until then `{name}` is NaN for those replicas.")
        steps = (slice(None, None, each.step) if isinstance(each, slice) else 0 for each in key)
        return np.asarray(values[tuple(steps)])


def read_results(location: Location, check_all: bool = False) -> xr.Dataset:
    """With `check_all`, the large variables are checked now as well."""

    def loads(group: Group, name: str) -> bool | None:
        if name in _ALWAYS_LOADED or 8 * math.prod(group.shape(name)) <= EAGER_BYTES:
            return True
        return False if check_all else None

    files, root = find_root(location)
    try:
        if is_ours(root):
            found = inspect(files, root, loads)
            if report := found.report():
                log.warning(report)
            dataset = _assemble(found)
        else:
            dataset = _open_foreign(files, root)
    except OSError as error:
        raise InputError(f"The store {files.location} cannot be read: {error}") from None
    if "revision" not in dataset:
        dataset["revision"] = (dataset["status"].dims, np.ones(dataset["status"].shape, np.int16))
    labels = dataset["method"].values.tolist()
    taken = [str(name) for name, v in dataset.variables.items() if v.dims != ("method",)]
    for name, column in method_coordinates(labels, dataset.attrs, taken).items():
        dtype = object if isinstance(column[0], str) else float
        dataset.coords[name] = ("method", np.array(column, dtype))
    if VACANT in labels:
        dataset = dataset.isel(method=[m for m, label in enumerate(labels) if label != VACANT])
    return with_label(dataset)


def _assemble(found: Inspection) -> Dataset:
    group, values = found.group, found.values | {"status": found.status}
    attrs = {key: value for key, value in group.attrs.items() if key != FORGETTING}
    named = {*attrs.pop("coordinates", "").split(), *group.sizes}
    variables = {}
    for name, variable in group.variables.items():
        data: Any = values.get(name)
        if data is None:
            data = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_LazyArray(found, name)))
        variables[name] = xr.Variable(variable.dims, data, dict(variable.attrs))
    coordinates = {name: variables.pop(name) for name in list(variables) if name in named}
    return Dataset(variables, coordinates, attrs)


def _open_foreign(files: Files, root: Root) -> Dataset:
    """A store that another tool has written to. Nothing is known of what it should hold."""
    source: Any = files.path if isinstance(files, LocalFiles) else files.location
    if isinstance(files, ZippedFiles):
        source = f"zip://{files.folder}::{files.path}"
    try:
        with warnings.catch_warnings(action="ignore"):
            plain = xr.open_zarr(source, chunks=None, consolidated=bool(root.arrays), zarr_format=3)
        for name, variable in plain.variables.items():
            if variable.nbytes <= EAGER_BYTES:
                variable.load()
                if name == "message":  # NumPy's own strings cannot take the NaN that `where` puts
                    variable.data = variable.values.astype(object)
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The store {files.location} cannot be read as its zarr.json describes it: {error}"
        ) from None
    plain.attrs.pop("checksum", None)
    return Dataset(plain.data_vars, plain.coords, plain.attrs)
