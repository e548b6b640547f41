"""A Zarr v3 group, read and written chunk by chunk.

zarr-python is not used here: it neither syncs a file nor orders its writes, it resizes arrays one
at a time, and it reads a lost chunk as an empty one. Readers take every shape from the consolidated
metadata in the root `zarr.json`, so one atomic write of that file shows a whole extension or none.
"""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from mlsa_dist.errors import MlsaError
from mlsa_dist.store.files import Files
from mlsa_dist.store.root import ALTERED, ROOT, UNREADABLE, Root, unusable, write_root

_ZSTD = {"level": 1, "checksum": True}
_COMPRESSOR = {"name": "zstd", "configuration": _ZSTD}
_KEYS = {"name": "default", "configuration": {"separator": "."}}
_WRITERS = 8
_FILLS: dict[str, Any] = {"float64": math.nan, "string": ""}

Index = tuple[int, ...]
Box = tuple[slice, ...]
Array = NDArray[Any]


def compress(raw: Any) -> bytes:
    return bytes(Zstd(**_ZSTD).encode(raw))


def decompress(data: bytes) -> Any:
    """Raises `ValueError` if the data are damaged."""
    try:
        return Zstd().decode(data)
    except (RuntimeError, MemoryError, OverflowError, IndexError, SystemError) as error:
        raise ValueError(error) from None  # a damaged header may claim any size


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
        return compress(VLenUTF8().encode(chunk.ravel()) if self.dtype == "string" else chunk)

    def decode(self, data: bytes) -> Array:
        """Raises `ValueError` if the data are damaged."""
        raw = decompress(data)
        if self.dtype != "string":
            return np.frombuffer(raw, self.blank(()).dtype).reshape(self.chunks).copy()
        if int.from_bytes(raw[:4], "little") != math.prod(self.chunks):
            raise ValueError("the count of strings is wrong")
        return np.asarray(VLenUTF8().decode(raw)).reshape(self.chunks)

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


def whole(shape: Index) -> Box:
    return tuple(slice(0, size) for size in shape)


def tiles(box: Box, chunks: Index) -> Iterator[tuple[Index, Box, Box]]:
    """Each chunk that meets a box: its index, the part that they share, and that part within it."""
    axes = []
    for part, size in zip(box, chunks, strict=True):
        axis = []
        for i in range(part.start // size, -(-part.stop // size)):
            low, high = max(i * size, part.start), min((i + 1) * size, part.stop)
            axis.append((i, slice(low, high), slice(low - i * size, high - i * size)))
        axes.append(axis)
    for pieces in itertools.product(*axes):
        index, outer, inner = zip(*pieces, strict=True) if pieces else ((), (), ())
        yield index, outer, inner


def by_chunk(cells: Array, chunks: Index) -> Iterator[tuple[Index, Array, tuple[Array, ...]]]:
    """Rows of indices, grouped: a chunk's index, its rows, and where they lie within it."""
    homes, offsets = np.divmod(cells, chunks[: cells.shape[1]])
    order = np.lexsort(homes.T)
    changes = np.flatnonzero(np.diff(homes[order], axis=0).any(axis=1)) + 1
    for rows in np.split(order, changes) if len(cells) else ():
        yield tuple(homes[rows[0]].tolist()), rows, tuple(offsets[rows].T)


def chunk_key(name: str, index: Sequence[int]) -> str:
    return f"{name}/c.{'.'.join(map(str, index))}"


def is_ours(root: Root) -> bool:
    """Whether every array is encoded as here. A copy made by xarray, for one, is not."""
    return bool(root.arrays) and all(
        array.get("chunk_key_encoding") == _KEYS and array.get("codecs", [])[1:] == [_COMPRESSOR]
        for array in root.arrays.values()
    )


class Group:
    """Arrays that share growing dimensions. Writes are staged, and `flush` makes them durable."""

    def __init__(self, files: Files, root: Root | None) -> None:
        self.files = files
        self.attrs: dict[str, Any] = root.attrs if root else {}
        self.sizes: dict[str, int] = {}
        self.variables: dict[str, Variable] = {}
        self._published: dict[str, Any] = {}
        self._staged: dict[str, bytes | None] = {}
        try:
            for name, array in root.arrays.items() if root else ():
                self._adopt(name, array)
        except (KeyError, TypeError, ValueError):
            raise unusable(files, ALTERED) from None
        self._listed = set(self.variables)

    def _adopt(self, name: str, array: Mapping[str, Any]) -> None:
        dims, dtype = tuple(array["dimension_names"]), array["data_type"]
        chunks = tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
        fill = 0 if dtype in _FILLS else array["fill_value"]
        self.variables[name] = Variable(dims, chunks, dtype, array["attributes"], fill)
        self.variables[name].blank(())
        for dim, size, chunk in zip(dims, array["shape"], chunks, strict=True):
            if self.sizes.setdefault(dim, size) != size or chunk < 1:
                raise ValueError(dim)

    def shape(self, name: str) -> Index:
        return tuple(self.sizes[dim] for dim in self.variables[name].dims)

    def fetch(self, key: str) -> bytes | None:
        """A file as it will be once flushed."""
        return self._staged[key] if key in self._staged else self.files.read(key)

    def stage(self, key: str, data: bytes | None) -> None:
        """Write a file at the next flush. None removes it."""
        self._staged[key] = data

    def staged_bytes(self) -> int:
        return sum(len(data) for data in self._staged.values() if data)

    def _load(self, name: str, index: Index) -> Array:
        variable, key = self.variables[name], chunk_key(name, index)
        data = self.fetch(key)
        try:
            return variable.blank(variable.chunks) if data is None else variable.decode(data)
        except ValueError:
            raise MlsaError(
                f"{key} in {self.files.location} {UNREADABLE}. Run again to compute what it held."
            ) from None

    def _update(self, name: str, index: Index, where: Any, values: Array) -> None:
        chunk = self._load(name, index)
        before = chunk[where].copy()
        chunk[where] = values
        if not np.array_equal(chunk[where], before, equal_nan=chunk.dtype.kind == "f"):
            self.stage(chunk_key(name, index), self.variables[name].encode(chunk))

    def read(self, name: str) -> Array:
        """A whole array, unchecked."""
        variable = self.variables[name]
        values = variable.blank(self.shape(name))
        for index, outer, inner in tiles(whole(values.shape), variable.chunks):
            values[outer] = self._load(name, index)[inner]
        return values

    def replace(self, name: str, values: Array) -> None:
        """Stage every chunk of an array, even an empty one, whatever its file holds now."""
        variable = self.variables[name]
        for index, outer, inner in tiles(whole(values.shape), variable.chunks):
            chunk = variable.blank(variable.chunks)
            chunk[inner] = values[outer]
            key, data = chunk_key(name, index), variable.encode(chunk)
            if self.fetch(key) != data:
                self.stage(key, data)

    def _rows(self, name: str, cells: Array, inside: Index) -> Iterator[tuple[Index, Any, Any]]:
        """Each chunk of these rows, their place in it, and that part's place among the rows."""
        chunks = self.variables[name].chunks
        for home, rows, at in by_chunk(cells, chunks):
            for index, outer, inner in tiles(whole(inside), chunks[len(home) :]):
                yield home + index, at + inner, (rows, *outer)

    def write_rows(self, name: str, cells: Array, values: Array) -> None:
        """Stage `values[i]` at the leading indices `cells[i]`."""
        for index, where, part in self._rows(name, cells, values.shape[1:]):
            self._update(name, index, where, values[part])

    def clear_rows(self, name: str, cells: Array) -> None:
        for index, where, _ in self._rows(name, cells, self.shape(name)[cells.shape[1] :]):
            self._update(name, index, where, self.variables[name].blank(()))

    def flush(self) -> None:
        """Write what is staged, in no particular order, and ahead of all that follows."""
        files, staged, self._staged = self.files, self._staged, {}

        def put(key: str) -> None:
            if (data := staged[key]) is None:
                files.remove(key)
            else:
                files.write(key, data)

        if staged:
            self._check_writer()
            files.map(put, staged, _WRITERS)
            files.barrier()

    def _check_writer(self) -> None:
        if self.files.guard:
            self.files.guard()

    def publish(self) -> None:
        """Flush, then show readers the present shapes and attributes."""
        arrays = {name: each.metadata(self.sizes) for name, each in self.variables.items()}
        for name, array in arrays.items():
            key, data = f"{name}/{ROOT}", json.dumps(array).encode()
            if self._published.get(name) != array and self.fetch(key) != data:
                self.stage(key, data)
        self.flush()
        self._check_writer()
        write_root(self.files, self.attrs, arrays)
        self._published = arrays
        for name in self._listed - arrays.keys():  # the coordinate of a method that was dropped
            self.files.remove_folder(name)
        self._listed = set(arrays)
