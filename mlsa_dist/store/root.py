"""The root `zarr.json`, which holds every shape and attribute, and its spare copy.

The root carries a checksum of itself. The copy is in the attributes of the private subgroup.
Version 0.1 clears those whenever it writes, so a root that it has changed is not taken for damaged.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from mlsa_dist.errors import InputError
from mlsa_dist.store.files import PRIVATE, Files, LocalFiles, Location, ZippedFiles, files_at

FORMAT = "mlsa-dist"
FORMAT_VERSION = 1
ROOT = "zarr.json"
COPY = f"{PRIVATE}/{ROOT}"
GROUP = {"zarr_format": 3, "node_type": "group"}

MISSING, UNREADABLE, ALTERED = "is missing", "cannot be decoded", "is not as it was written"
"""What can be wrong with a file."""


class Root(NamedTuple):
    metadata: dict[str, Any]
    checked: bool
    """False if version 0.1 or another tool wrote it last, so that it has no valid checksum."""
    damage: dict[str, str]

    @property
    def attrs(self) -> dict[str, Any]:
        return {k: v for k, v in self.metadata["attributes"].items() if k != "checksum"}

    @property
    def arrays(self) -> dict[str, Any]:
        return _arrays(self.metadata)


def _arrays(metadata: Any) -> dict[str, Any]:
    try:
        nodes = metadata["consolidated_metadata"]["metadata"]
        return {name: node for name, node in nodes.items() if node.get("node_type") != "group"}
    except (KeyError, TypeError, AttributeError):
        return {}


def parse(data: bytes | None, *path: str) -> Any:
    """What a JSON file holds under these keys, or None."""
    try:
        found = json.loads(data or b"")
        for key in path:
            found = found[key]
    except (ValueError, KeyError, TypeError):
        return None
    return found


def fault(data: bytes | None) -> str:
    """What is wrong with a JSON file that does not hold what it should."""
    return MISSING if data is None else UNREADABLE if parse(data) is None else ALTERED


def contains(outer: Any, inner: Any) -> bool:
    """Whether `outer` says all that `inner` does. Other tools add keys when they rewrite a file."""
    if isinstance(outer, dict) and isinstance(inner, dict):
        return all(key in outer and contains(outer[key], value) for key, value in inner.items())
    return bool(outer == inner)


def _signed(metadata: Mapping[str, Any]) -> dict[str, Any]:
    attrs = {key: value for key, value in metadata["attributes"].items() if key != "checksum"}
    text = json.dumps({**metadata, "attributes": attrs}, allow_nan=False)
    return {**metadata, "attributes": attrs | {"checksum": f"{zlib.crc32(text.encode()):08x}"}}


def _is_intact(metadata: Any) -> bool:
    try:
        return bool(_signed(metadata) == metadata)
    except (KeyError, TypeError, ValueError, AttributeError):
        return False


def write_root(files: Files, attrs: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root = _signed(GROUP | {"attributes": attrs, "consolidated_metadata": consolidated})
    for key, content in (COPY, GROUP | {"attributes": {"root": root}}), (ROOT, root):
        files.write(key, json.dumps(content).encode())
        files.barrier()


def read_root(files: Files) -> Root | None:
    """The metadata of our store at `files`, or None if what is there is no such store."""
    try:
        root = _choose(files)
        if root is None and files.read(COPY) is not None:
            _refuse_if_lost(files)
    except OSError as error:
        raise InputError(f"The store {files.location} cannot be read: {error}") from None
    if root and (version := root.attrs.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{ROOT} in {files.location} gives store format version {version}, and this mlsa-dist "
            f"knows format version {FORMAT_VERSION} only. Upgrade mlsa-dist to use a newer format."
        )
    return root


def find_root(location: Location) -> tuple[Files, Root]:
    """The files and the metadata of a store that must exist."""
    files = files_at(location)
    if (root := read_root(files)) is not None:
        return files, root
    if isinstance(files, LocalFiles | ZippedFiles) and files.path.exists():
        raise InputError(f"{files.location} is not an mlsa-dist store.")
    raise InputError(f"There is no store at {files.location}.")


def _choose(files: Files) -> Root | None:
    data = files.read(ROOT)
    root, spare = parse(data), files.read(COPY)
    copy = parse(spare, "attributes", "root")
    if _is_intact(root):
        return Root(root, True, {} if _is_intact(copy) else {COPY: fault(spare)})
    ours = parse(data, "attributes", "format") == FORMAT
    if not _is_intact(copy):
        return Root(root, False, {}) if ours else None
    if ours and (contains(root, copy) or _arrays(root).keys() > _arrays(copy).keys()):
        return Root(root, False, {})  # another tool has added to it
    if (
        ours
        and "checksum" not in root["attributes"]
        and root["attributes"] == Root(copy, True, {}).attrs
    ):
        return Root(copy, True, {})  # the first writer since version 0.1 was stopped half way
    if parse(data, "attributes", "format_version") == FORMAT_VERSION + 1:
        return Root(root, False, {})  # the next format need not keep a copy up to date
    return Root(copy, True, {ROOT: fault(data)})


def _refuse_if_lost(files: Files) -> None:
    """Results without a root must not be taken for a store whose creation was cut short."""
    if any(name.startswith("c.") for name in files.names("status")):
        raise unusable(files, fault(files.read(ROOT)))


def unusable(files: Files, reason: str) -> InputError:
    return InputError(
        f"The store {files.location} is damaged: {ROOT} {reason}, and there is no intact copy "
        f"in {COPY}. It alone says what study the results belong to. Restore it from a backup."
    )
