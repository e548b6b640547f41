"""The files that `--cluster FILE` takes: a recipe in TOML, or Dask's scheduler file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.study import limits, values
from mlsa_dist.study.toml import read_toml

JOB_QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
}
_KEYS = {
    "processes": ("workers", "options", "tls"),
    "scheduler": ("address", "scheduler_file", "tls", "timeout"),
    "ssh": ("options", "tls", "timeout"),
    "kubernetes": ("workers", "adapt", "options", "timeout"),
} | dict.fromkeys(JOB_QUEUES, ("workers", "adapt", "options", "tls", "timeout"))


@dataclass(frozen=True)
class Recipe:
    """How to start or reach a cluster. See docs/clusters.md."""

    kind: str
    address: str | None = None
    workers: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    adapt: Mapping[str, Any] | None = None
    tls: Mapping[str, str] | bool = False
    """Certificate files, or True for certificates made for this run."""
    timeout: float = 10.0


def read_recipe(path: Path) -> Recipe:
    if _is_json(path):
        return Recipe("scheduler", address=_address_in(path))
    table = {key.lower(): value for key, value in read_toml(path).items()}
    if "kind" not in table:
        raise InputError(f"kind is missing. {suggest('', _KEYS)}")
    kind = values.word(table.pop("kind"), "kind")
    if kind not in _KEYS:
        raise InputError(f"there is no kind {kind!r}. {suggest(kind, _KEYS)}")
    table = values.table(table, f"a {kind} recipe", _KEYS[kind])

    def beside(name: Any, key: str) -> Path:
        file = path.parent / Path(values.text(name, key)).expanduser()
        if not file.is_file():
            raise InputError(f"{key}: there is no file {file}.")
        return file.absolute()

    if kind == "scheduler":
        if ("address" in table) == ("scheduler_file" in table):
            raise InputError("give either address or scheduler_file.")
        if "scheduler_file" in table:
            table["address"] = _address_in(beside(table.pop("scheduler_file"), "scheduler_file"))
        table["address"] = values.text(table["address"], "address")
    if table.get("tls") is True and kind in ("scheduler", "ssh"):
        raise InputError(f"a {kind} recipe needs a [tls] table with ca_file, cert and key.")
    if not isinstance(table.get("tls", False), bool):
        tls = values.table(table["tls"], "tls", ("ca_file", "cert", "key"))
        if not {"ca_file", "cert"} <= tls.keys():
            raise InputError("tls needs ca_file and cert, and key unless cert holds it.")
        table["tls"] = {key: str(beside(name, f"tls.{key}")) for key, name in tls.items()}
    if "workers" in table:
        table["workers"] = values.whole(table["workers"], "workers", 1)
        if "adapt" in table:
            raise InputError("give either workers or [adapt].")
    if "timeout" in table:
        table["timeout"] = values.whole(table["timeout"], "timeout", 1)
    if "adapt" in table:
        adapt = values.table(table["adapt"], "adapt", ("minimum", "maximum"))
        if "maximum" not in adapt:
            raise InputError("adapt needs a maximum.")
        least = values.whole(adapt.get("minimum", 0), "adapt.minimum", 0)
        most = values.whole(adapt["maximum"], "adapt.maximum", max(least, 1))
        table["adapt"] = {"minimum": least, "maximum": most}
    table["options"] = values.table(table.get("options", {}), "options")
    return Recipe(kind, **table)


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(64 * limits.FILE_BYTES)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None


def _is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json" or _head(path).lstrip().startswith(b"{")


def _address_in(path: Path) -> str:
    data = _head(path)
    try:
        return values.text(json.loads(data)["address"], "address")
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path.name} is no Dask scheduler file: it gives no address.") from None
