"""What a store's attributes say of its study, and how two such descriptions differ."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlsa_dist.models.records import LARGE_ARRAY, recorded

CHANGED = ("{} was {}, and is now {}", "the code of {} has changed", "{} has changed")
DIFFERENT = ("{} is {} in the first, and {} in the second", "the code of {} differs", "{} differs")
"""Ways to word a difference: with both values, of code, and of anything else."""
OWN_CODE = "the method"
"""The setting that holds the digest of a user's own method."""
_MOST_LISTED = 12
_LONGEST_VALUE = 200


def differences(
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    absent: str = "absent",
    *,
    wording: Sequence[str] = CHANGED,
    within: str = "",
) -> list[str]:
    found = []
    for key in {**old, **new}:
        name, before, after = within + key, old.get(key, absent), new.get(key, absent)
        if before == after:
            continue
        if isinstance(before, dict) or isinstance(after, dict):
            was, now = (each if isinstance(each, dict) else {} for each in (before, after))
            inner = differences(was, now, absent, wording=wording, within=f"{name}.")
            found += inner or [wording[2].format(name)]
        elif all(str(each).startswith("code ") for each in (before, after)):
            found.append(wording[1].format(name))
        else:
            found.append(
                wording[0].format(name, *(str(v)[:_LONGEST_VALUE] for v in (before, after)))
            )
    return found


def listing(changes: Sequence[str]) -> str:
    """Indented lines, each after a line break."""
    more = [f"and {len(changes) - _MOST_LISTED} more"] if len(changes) > _MOST_LISTED else []
    shown = [*changes[:_MOST_LISTED], *more]
    return "".join("\n  " + change.replace("\n", "\n    ") for change in shown)


def apart_from(identity: Mapping[str, str], keys: Sequence[str]) -> dict[str, str]:
    """A target's identity without some swept keys, and without what their functions reach."""
    return {name: text for name, text in identity.items() if name.split(" > ")[0] not in keys}


def shortened(value: Any) -> Any:
    """A JSON value, or its digest if it is a large array."""
    if isinstance(value, list) and np.array(value, object).size > LARGE_ARRAY:
        try:
            return recorded(np.array(value, float))
        except (TypeError, ValueError):
            pass
    return value


def shorten_arrays(attrs: dict[str, Any]) -> None:
    """Put digests in place of the large arrays that version 0.1 recorded in full."""
    identity, params = attrs["identity"]["target"], attrs["study"]["target"]["params"]
    for name, value in params.items():
        if shortened(value) is not value:
            params[name] = shortened(json.loads(identity[f"params.{name}"]))
            identity[f"params.{name}"] = json.dumps(params[name])


def describe_methods(attrs: dict[str, Any], variants: Mapping[str, Mapping[str, Any]]) -> None:
    """Write the methods out for people. `variants` has the family and grid of those in a grid."""
    identity, methods = attrs["identity"], {}
    for label, stored in identity["methods"].items():
        columns = [stored.get(repr(accuracy)) for accuracy in identity["accuracy"]]
        settings = _side_by_side(columns, [column is not None for column in columns])
        name = settings.pop("name", label)
        methods[label] = {"name": name if isinstance(name, str) else label, "settings": settings}
        variant = variants.get(label, {})
        methods[label] |= {key: variant[key] for key in ("family", "grid") if key in variant}
    attrs["study"]["methods"] = methods


def _side_by_side(columns: list[Any], run: list[bool]) -> Any:
    """Settings at each accuracy as a study file gives them: a list only where they vary."""
    given = [column for column, was_run in zip(columns, run, strict=True) if was_run]
    if all(isinstance(each, dict) for each in given):
        names = dict.fromkeys(name for each in given for name in each)
        return {name: _side_by_side([(c or {}).get(name) for c in columns], run) for name in names}
    return given[0] if all(each == given[0] for each in given) else columns


def note_versions(attrs: dict[str, Any], versions: Mapping[str, str]) -> list[str]:
    """Record that these versions wrote to a store. Returns how they differ from its first."""
    changes = differences(attrs.setdefault("versions", versions), versions)
    if changes and versions not in attrs.setdefault("later_versions", []):
        attrs["later_versions"].append(versions)
    return changes
