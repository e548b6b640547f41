"""A checksum of every variable of every finished replica.

zstd's own checksums show a chunk that is corrupt. They cannot show one that is gone, which reads as
fill values, or one that is older than the rest, as in a copy made during a run. These do, and they
say which replicas were touched. They are written last, so a replica that has them was once done.

A checksum is a sum over the values that are not fill values, each hashed with its position. So it
does not change when a dimension grows, and it can be added up chunk by chunk.
"""

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from mlsa_dist.store.group import (
    Array,
    Box,
    Group,
    Variable,
    by_chunk,
    chunk_key,
    compress,
    decompress,
)
from mlsa_dist.store.root import GROUP, ROOT

FOLDER = "checksums"
"""A subgroup with one file for each chunk of `status`."""
METADATA = f"{FOLDER}/{ROOT}"

Sums = dict[str, Array]
"""By variable. One that is left out has nothing but fill values, whose checksum is 0."""

# The constants of the SplitMix64 generator, whose output function mixes every bit into every other.
_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_text_bits = np.frompyfunc(lambda text: zlib.crc32(text.encode(errors="replace")), 1, 1)


def checksums(variable: Variable, values: Array, inside: Box) -> Array:
    """One for each replica. The last axes of `values` are the part `inside` of a replica's own."""
    if variable.dtype == "float64":
        bits, present = np.ascontiguousarray(values, "<f8").view("<u8"), ~np.isnan(values)
    else:
        present = values != variable.blank(())
        bits = np.zeros(values.shape, np.uint64)
        bits[present] = (
            _text_bits(values[present]) if variable.dtype == "string" else values[present]
        )
    place = np.ones(1, np.uint64)
    for part in inside:
        place = place[..., None] * _FIRST + np.arange(part.start, part.stop, dtype=np.uint64)
    mixed = bits + place.reshape(place.shape[1:] or 1) * _STEP
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _FIRST
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SECOND
    hashes = (mixed >> np.uint64(32)).astype(np.uint32) * present
    return hashes.sum(axis=tuple(range(values.ndim - len(inside), values.ndim)), dtype=np.uint32)


def decode(data: bytes, chunks: tuple[int, ...]) -> Sums:
    """A line of JSON names the variables, and their checksums follow. Raises `ValueError`."""
    header, _, body = bytes(decompress(data)).partition(b"\n")
    names = json.loads(header)
    rows = np.frombuffer(body, "<u4").reshape(len(names), *chunks).copy()
    return dict(zip(names, rows, strict=True))


def stage(group: Group, cells: Array, sums: Mapping[str, Array]) -> None:
    """Replace the checksums of these cells. With no `sums`, they have none any more."""
    chunks = group.variables["status"].chunks
    for home, rows, at in by_chunk(cells, chunks):
        key, stored = chunk_key(FOLDER, home), {}
        if data := group.fetch(key):
            with suppress(ValueError):  # the next run takes the checksums of the others again
                stored = decode(data, chunks)
        for name in {**stored, **sums}:
            column = stored.setdefault(name, np.zeros(chunks, "<u4"))
            column[at] = sums[name][rows] if name in sums else 0
        stored = {name: column for name, column in stored.items() if column.any()}
        body = b"".join(column.tobytes() for column in stored.values())
        group.stage(
            key, compress(f"{json.dumps(list(stored))}\n".encode() + body) if body else None
        )


def stage_metadata(group: Group) -> None:
    if group.fetch(METADATA) != (data := json.dumps(GROUP).encode()):
        group.stage(METADATA, data)
