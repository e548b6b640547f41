"""A Zarr v3 group, written chunk by chunk.

zarr-python reads stores but does not write them here: it neither syncs a file nor orders its
writes, and it resizes arrays one at a time. Readers take every shape from the consolidated metadata
in the root `zarr.json`, so one atomic write of that file shows a whole extension or none of it.
"""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from mlsa_dist.errors import MlsaError
from mlsa_dist.store.files import PRIVATE, Files

ROOT = "zarr.json"
_ZSTD = {"level": 1, "checksum": True}
_COMPRESSOR = {"name": "zstd", "configuration": _ZSTD}
_KEYS = {"name": "default", "configuration": {"separator": "."}}
_FILLS: dict[str, Any] = {"float64": math.nan, "string": ""}

Index = tuple[int, ...]
Array = NDArray[Any]


@dataclass(frozen=True)
class Variable:
    """All about an array but its shape, which the group's dimensions give."""

    dims: tuple[str, ...]
    chunks: Index
    dtype: str = "float64"
    attrs: Mapping[str, Any] = field(default_factory=dict)
    fill: int = 0
    """What an integer array holds where nothing was written."""

    def blank(self, shape: Index) -> Array:
        dtype = object if self.dtype == "string" else np.dtype(self.dtype).newbyteorder("<")
        return np.full(shape, _FILLS.get(self.dtype, self.fill), dtype)

    def encode(self, chunk: Array) -> bytes:
        raw = VLenUTF8().encode(chunk.ravel()) if self.dtype == "string" else chunk
        return bytes(Zstd(**_ZSTD).encode(raw))

    def decode(self, data: bytes) -> Array:
        raw = Zstd().decode(data)
        if self.dtype == "string":
            return np.asarray(VLenUTF8().decode(raw)).reshape(self.chunks)
        return np.frombuffer(raw, self.blank(()).dtype).reshape(self.chunks).copy()

    def metadata(self, sizes: Mapping[str, int]) -> dict[str, Any]:
        serializer: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
        if self.dtype == "string":
            serializer = {"name": "vlen-utf8", "configuration": {}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [sizes[dim] for dim in self.dims],
            "dimension_names": list(self.dims),
            "data_type": self.dtype,
            "fill_value": "NaN" if self.dtype == "float64" else self.blank(()).item(),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": _KEYS,
            "codecs": [serializer, _COMPRESSOR],
            "attributes": dict(self.attrs),
        }


def _tiles(shape: Index, chunks: Index) -> Iterator[tuple[Index, tuple[slice, ...], Any]]:
    """Each chunk of an array: its index, its part of the array, and that part within the chunk."""
    counts = (range(-(-size // chunk)) for size, chunk in zip(shape, chunks, strict=True))
    for index in itertools.product(*counts):
        outer = tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(index, chunks, shape, strict=True)
        )
        yield index, outer, tuple(slice(part.stop - part.start) for part in outer)


def _arrays(root: Mapping[str, Any]) -> dict[str, Any]:
    nodes = (root.get("consolidated_metadata") or {}).get("metadata", {})
    return {name: node for name, node in nodes.items() if node["node_type"] == "array"}


def is_writable(root: Mapping[str, Any]) -> bool:
    """Whether every array is encoded as here. A copy made by xarray, for one, is not."""
    arrays = _arrays(root).values()
    return bool(arrays) and all(
        array["chunk_key_encoding"] == _KEYS and array["codecs"][1:] == [_COMPRESSOR]
        for array in arrays
    )


class Group:
    """Arrays that share growing dimensions. Writes are staged, and `flush` makes them durable."""

    def __init__(self, files: Files, root: Mapping[str, Any] | None) -> None:
        self.files = files
        self.attrs: dict[str, Any] = dict(root["attributes"]) if root else {}
        self.sizes: dict[str, int] = {}
        self.variables: dict[str, Variable] = {}
        self._published: dict[str, Any] = {}
        self._staged: dict[str, bytes] = {}
        for name, array in _arrays(root).items() if root else ():
            dims = tuple(array["dimension_names"])
            chunks = tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
            dtype, fill = array["data_type"], array["fill_value"]
            fill = 0 if dtype in _FILLS else fill
            self.variables[name] = Variable(dims, chunks, dtype, array["attributes"], fill)
            self.sizes.update(zip(dims, array["shape"], strict=True))

    def _load(self, name: str, index: Index) -> tuple[str, Array]:
        variable = self.variables[name]
        key = f"{name}/c.{'.'.join(map(str, index))}"
        data = self._staged.get(key) or self.files.read(key)
        try:
            return key, variable.blank(variable.chunks) if data is None else variable.decode(data)
        except (RuntimeError, ValueError) as error:
            raise MlsaError(f"{key} in {self.files.location} is damaged: {error}") from None

    def _update(self, name: str, index: Index, where: Any, values: Array) -> None:
        key, chunk = self._load(name, index)
        if not np.array_equal(chunk[where], values, equal_nan=chunk.dtype.kind == "f"):
            chunk[where] = values
            self._staged[key] = self.variables[name].encode(chunk)

    def read(self, name: str) -> Array:
        """A whole array."""
        variable = self.variables[name]
        values = variable.blank(tuple(self.sizes[dim] for dim in variable.dims))
        for index, outer, inner in _tiles(values.shape, variable.chunks):
            values[outer] = self._load(name, index)[1][inner]
        return values

    def write(self, name: str, values: Array) -> None:
        """Stage a whole array."""
        for index, outer, inner in _tiles(values.shape, self.variables[name].chunks):
            self._update(name, index, inner, values[outer])

    def replace(self, name: str, variable: Variable, values: Sequence[Any]) -> None:
        """Stage a coordinate whatever it held before, which may have been of another type."""
        self.variables[name] = variable
        for index, outer, inner in _tiles((len(values),), variable.chunks):
            chunk = variable.blank(variable.chunks)
            chunk[inner] = values[outer[0]]
            key, data = f"{name}/c.{index[0]}", variable.encode(chunk)
            if self.files.read(key) != data:
                self._staged[key] = data

    def write_rows(self, name: str, cells: Array, values: Array) -> None:
        """Stage `values[i]` at the leading indices `cells[i]`."""
        chunks = self.variables[name].chunks
        leading = cells.shape[1]
        homes, offsets = np.divmod(cells, chunks[:leading])
        order = np.lexsort(homes.T)
        changes = np.flatnonzero(np.diff(homes[order], axis=0).any(axis=1)) + 1
        for rows in np.split(order, changes):
            home, at = tuple(homes[rows[0]].tolist()), tuple(offsets[rows].T)
            for index, outer, inner in _tiles(values.shape[1:], chunks[leading:]):
                self._update(name, home + index, at + inner, values[rows][(slice(None), *outer)])

    def flush(self) -> None:
        """Write what is staged, in no particular order, and ahead of all that follows."""
        staged, self._staged = self._staged, {}
        if staged:
            with ThreadPoolExecutor(8, "mlsa-write") as pool:  # syncs and puts mostly wait
                list(pool.map(self.files.write, staged, staged.values()))
            self.files.barrier()

    def publish(self) -> None:
        """Flush, then show readers the present shapes and attributes."""
        arrays = {name: each.metadata(self.sizes) for name, each in self.variables.items()}
        group = {"zarr_format": 3, "node_type": "group"}
        if not self._published:
            self._staged[f"{PRIVATE}/{ROOT}"] = json.dumps(group).encode()
        for name, array in arrays.items():
            if self._published.get(name) != array:
                self._staged[f"{name}/{ROOT}"] = json.dumps(array).encode()
        self.flush()
        consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
        root = group | {"attributes": self.attrs, "consolidated_metadata": consolidated}
        self.files.write(ROOT, json.dumps(root, allow_nan=False).encode())
        self.files.barrier()
        self._published = arrays
