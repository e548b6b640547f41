"""Whether several stores hold one study, and the layout of a store that holds them all."""

import copy
import itertools
import json
import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.store import description
from mlsa_dist.store.description import DIFFERENT, differences
from mlsa_dist.store.group import Array
from mlsa_dist.store.inspection import Inspection
from mlsa_dist.store.journal import Entry
from mlsa_dist.store.labels import column
from mlsa_dist.store.layout import Layout
from mlsa_dist.store.schema import FORGETTING, VACANT, binding

log = logging.getLogger("mlsa_dist")


class Part:
    """One of the stores to be joined."""

    def __init__(self, found: Inspection, entries: Sequence[Entry]) -> None:
        self.found, self.entries = found, entries
        self.location = found.group.files.location
        self.attrs = copy.deepcopy(found.group.attrs)
        self.attrs.pop(FORGETTING, None)
        description.shorten_arrays(self.attrs)
        self.identity = identity = self.attrs["identity"]
        self.labels = list(identity["methods"])
        self.held = binding(found.status, (entry.cell for entry in entries))
        self.settings = {
            (m, a): settings[repr(accuracy)]
            for m, (label, settings) in enumerate(identity["methods"].items())
            for a, accuracy in enumerate(identity["accuracy"])
            if label != VACANT and repr(accuracy) in settings
        }
        """By the positions of method and accuracy."""

    def places(self, layout: Layout) -> list[Array]:
        """Where its cases, methods and accuracies lie in the joined store."""
        joined, places = layout.attrs["identity"], []
        for name in ("cases", "methods", "accuracy"):
            at = {label: i for i, label in enumerate(joined[name])}
            places.append(np.array([at.get(label, -1) for label in self.identity[name]]))
        return places

    def unswept(self, key: str) -> Any:
        """The value of a swept key in the cases that do not change it, if there are any."""
        for index, case in enumerate(self.identity["cases"].values()):
            if key in case["changes"]:
                continue
            if key in self.attrs["study"]["sweep"] and not self.found.is_damaged(key):
                value = self.found.values[key].tolist()[index]
                with suppress(ValueError):
                    return json.loads(value) if isinstance(value, str) else value
                return value
            target = self.attrs["study"]["target"]
            given = {f"params.{name}": value for name, value in target["params"].items()}
            leader = next(iter(self.identity["cases"].values()))
            return None if key in leader["changes"] else (given | target["arguments"]).get(key)
        return None


def refusal(first: Part, second: Part, changes: Sequence[str]) -> InputError:
    return InputError(
        f"{first.location} and {second.location} disagree:{description.listing(changes)}\n"
        "Nothing was merged. To leave a method out, `mlsa drop` it from one of them."
    )


def _contrast(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    return differences(first, second, wording=DIFFERENT)


def _problem_differences(first: Part, second: Part) -> list[str]:
    parts = (first, second)
    found = _contrast(*({"seed": p.attrs["study"]["seed"]} for p in parts))
    cases, others = (p.identity["cases"] for p in parts)
    leaders = [next(iter(each.values()))["changes"] for each in (cases, others)]
    swept = [] if leaders[0] == leaders[1] else [*leaders[0], *leaders[1]]
    targets = [description.apart_from(p.identity["target"], swept) for p in parts]
    found += _contrast(*targets)
    names = ({"the list of components": p.identity["components"]} for p in parts)
    if found := found or _contrast(*names):
        return found
    for key in dict.fromkeys([*first.attrs["study"]["sweep"], *second.attrs["study"]["sweep"]]):
        a, b = first.unswept(key), second.unswept(key)
        if all(isinstance(v, int | float) and not math.isnan(v) for v in (a, b)) and a != b:
            found.append(DIFFERENT[0].format(f"outside the sweep, {key}", a, b))
    # Version 0.1 took a case's digest over large arrays in full, so there the target must serve.
    by_target = not swept and any(", digest " in text for text in targets[0].values())
    keys = {case["digest"]: key for key, case in cases.items()}
    for key, case in others.items():
        if by_target and not any(isinstance(value, str) for value in case["changes"].values()):
            continue
        if cases[key]["digest"] != case["digest"] if key in cases else case["digest"] in keys:
            found.append(f"the case {key or 'without a sweep'} has other code or random streams")
    return found


def _join_methods(parts: Sequence[Part]) -> dict[str, dict[str, Any]]:
    """Each label's settings. Those that gave no results yield to those that did."""
    labels = (label for part in parts for label in part.labels if label != VACANT)
    joined: dict[str, dict[str, Any]] = {label: {} for label in labels}
    owners: dict[str, dict[str, Part]] = {label: {} for label in joined}
    for bound, part in itertools.product((True, False), parts):
        for (m, a), settings in part.settings.items():
            label, accuracy = part.labels[m], repr(part.identity["accuracy"][a])
            if part.held[m, a] != bound:
                continue
            unlike = [
                at
                for at, each in joined[label].items()
                if any(each.get(key) != settings.get(key) for key in ("name", description.OWN_CODE))
            ]
            at = accuracy if accuracy in joined[label] or not unlike else unlike[0]
            if found := differences(
                joined[label].get(at, settings), settings, "the default", wording=DIFFERENT
            ):
                if bound:
                    where = f"method {label!r} at accuracy {float(accuracy):g}"
                    raise refusal(owners[label][at], part, [f"{where}: {each}" for each in found])
            else:
                joined[label].setdefault(accuracy, settings)
                owners[label].setdefault(accuracy, part)
    return joined


def joint_layout(parts: Sequence[Part]) -> Layout:
    """Labels keep the order in which they first appear. Raises `InputError` with what differs."""
    kinds = {json.dumps([p.identity["cases"], p.attrs["study"]["seed"]]): p for p in parts[::-1]}
    pairs = [*((parts[0], p) for p in parts[1:]), *itertools.combinations(kinds.values(), 2)]
    for first, second in pairs:
        if changes := _problem_differences(first, second):
            raise refusal(first, second, changes)
    attrs = copy.deepcopy(parts[0].attrs)
    identity, study = attrs["identity"], attrs["study"]
    identity["methods"] = _join_methods(parts)
    variants: dict[str, Any] = {}
    for part in parts:
        identity["cases"] |= {
            k: v for k, v in part.identity["cases"].items() if k not in identity["cases"]
        }
        identity["accuracy"] = list(dict.fromkeys(identity["accuracy"] + part.identity["accuracy"]))
        study["sweep"] = list(dict.fromkeys(study["sweep"] + part.attrs["study"]["sweep"]))
        attrs["sources"] |= {
            k: v for k, v in part.attrs["sources"].items() if k not in attrs["sources"]
        }
        variants = part.attrs["study"]["methods"] | variants
        for versions in part.attrs["versions"], *part.attrs.get("later_versions", ()):
            description.note_versions(attrs, versions)
        if "cpus" in part.attrs:
            attrs["cpus"] = sorted({*attrs.get("cpus", ()), *part.attrs["cpus"]})
    description.describe_methods(attrs, variants)
    if attrs.get("later_versions") or len(attrs.get("cpus", ())) > 1:
        log.warning(
            "The stores were computed with different versions or on different kinds of CPU, so "
            "the last bits may differ from those of one run."
        )
    return _layout(parts, attrs)


def _layout(parts: Sequence[Part], attrs: dict[str, Any]) -> Layout:
    identity, swept = attrs["identity"], {}
    for key in attrs["study"]["sweep"]:
        unswept = next((v for part in parts if (v := part.unswept(key)) is not None), None)
        swept[key] = column(
            [case["changes"].get(key, unswept) for case in identity["cases"].values()]
        )
    values = parts[0].found.values
    references: dict[int, Array] = {}
    exponents: dict[tuple[int, int, int], float] = {}
    layout = Layout(
        attrs=attrs,
        methods=list(identity["methods"]),
        accuracies=identity["accuracy"],
        components=identity["components"],
        cases=len(identity["cases"]),
        replicas=max(part.found.status.shape[3] for part in parts),
        swept=swept,
        references=references,
        cost_exponents=exponents,
        nodes={n.removeprefix("over."): values[n].tolist() for n in _over(values)},
    )
    for part in parts:
        cases, methods, accuracies = (each.tolist() for each in part.places(layout))
        for case, reference in zip(cases, part.found.values["reference"], strict=True):
            known = references.get(case, reference)
            references[case] = np.where(np.isnan(known), reference, known)
        stored = part.found.values["cost_exponent"]
        for c, m, a in np.argwhere(~np.isnan(stored)).tolist():
            if methods[m] >= 0:
                exponents.setdefault((cases[c], methods[m], accuracies[a]), stored[c, m, a])
    return layout


def _over(values: dict[str, Array]) -> list[str]:
    """The coordinates of a function's nodes, in the order of its parameters."""
    names = [f"over.{name}" for name in values.get("parameter", ())]
    found = [name for name in values if name.startswith("over.")]
    return names if set(names) == set(found) else found
