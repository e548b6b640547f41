"""A study set against what a store already holds: what is new, and what must not have changed."""

import copy
import hashlib
import json
import logging
import platform
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist import __version__
from mlsa_dist.errors import InputError
from mlsa_dist.models.records import LARGE_ARRAY, recorded
from mlsa_dist.store.journal import Cell
from mlsa_dist.store.labels import column
from mlsa_dist.store.schema import Status
from mlsa_dist.store.writer import Layout, Store
from mlsa_dist.study import limits, values
from mlsa_dist.study.cases import FUNCTIONS
from mlsa_dist.study.study import Planned, Study
from mlsa_dist.targets import Function, Target

log = logging.getLogger("mlsa_dist")


class Placed(NamedTuple):
    """A plan with its place in the store."""

    planned: Planned
    place: tuple[int, int, int]
    digest: str
    """Of all that decides its numbers."""


def _revision(planned: Planned) -> int:
    return planned.method.at[planned.accuracy].revision_for(planned.case.target)


class Merged(NamedTuple):
    layout: Layout
    plans: list[Placed]
    stale: list[Cell]
    """Failed replicas whose model or settings have been mended since."""


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def versions() -> dict[str, str]:
    """The versions on which the last bits of a result may depend."""
    found = {
        name: import_module(name).__version__ for name in ("numpy", "numba", "llvmlite", "scipy")
    }
    return {"mlsa-dist": __version__, "python": platform.python_version(), **found}


def merge(study: Study, planned: Sequence[Planned], store: Store) -> Merged:
    """Where a study goes in a store. Raises `InputError` if it would alter stored numbers."""
    first = study._cases[0]
    digests = {case.key: digest(case.target.identity()) for case in study._cases}
    attrs = copy.deepcopy(dict(store.attrs))
    if attrs:
        _shorten_arrays(study, digests, attrs)
    # Failed replicas bind nothing, so that their cause can be mended in the same store.
    held = (store.status == Status.DONE).any(axis=(0, 3))
    for entry in store.entries:
        held[entry.cell[1:3]] |= store.status[entry.cell] == Status.PENDING
    mended = np.zeros_like(held)

    if attrs and (changes := _problem_changes(study, digests, attrs)):
        same_shape = attrs["identity"]["components"] == list(first.target.components)
        if held.any() or not same_shape or not attrs["identity"]["cases"].keys() <= digests.keys():
            raise _refusal(store, changes)
        mended[:] = True
    identity = attrs.setdefault(
        "identity",
        {"cases": {}, "accuracy": [], "methods": {}, "components": list(first.target.components)},
    )
    if "study" not in attrs or mended.any():
        leader = next((c for c in study._cases if c.key in list(identity["cases"])[:1]), first)
        identity["target"] = leader.target.identity()
        swept = attrs.get("study", {}).get("sweep", [])
        attrs["study"] = {"sweep": swept, "target": values.plain(leader.target.describe())}
        attrs["sources"] = {}

    known = set(identity["accuracy"])
    identity["accuracy"] += [each for each in study.accuracy if each not in known]
    accuracies = {accuracy: i for i, accuracy in enumerate(identity["accuracy"])}
    if changes := _merge_methods(study, identity["methods"], accuracies, held, mended):
        raise _refusal(store, changes)
    _merge_cases(study, digests, attrs)
    _describe(study, attrs, store.location)

    cases, labels = ({name: i for i, name in enumerate(identity[n])} for n in ("cases", "methods"))
    size = len(cases) * len(labels) * len(accuracies) * max(study.replicas, store.status.shape[3])
    limits.enforce(size, limits.CELLS, "replicas in one store", "Choose another store.")
    plans = []
    for each in planned:
        key, label = each.case.key, each.method.label
        settings = identity["methods"][label][repr(each.accuracy)]
        parts = [digests[key], key, study.seed, label, each.accuracy, settings, __version__]
        index = (cases[key], labels[label], accuracies[each.accuracy])
        plans.append(Placed(each, index, digest([*parts, _revision(each)])))
    layout = Layout(
        attrs=attrs,
        methods=list(labels),
        accuracies=list(accuracies),
        components=identity["components"],
        cases=len(cases),
        replicas=study.replicas,
        swept={key: _coordinate(key, study, identity["cases"]) for key in attrs["study"]["sweep"]},
        references={cases[case.key]: case.reference for case in study._cases},
        nodes=_nodes(first.target),
        cost_exponents={plan.place: plan.planned.plan.cost_exponent for plan in plans},
        revisions={plan.place: _revision(plan.planned) for plan in plans},
    )
    stale = np.argwhere((store.status == Status.FAILED) & mended[None, :, :, None])
    return Merged(layout, plans, [(c, m, a, r) for c, m, a, r in stale.tolist()])


def _shorten_arrays(study: Study, digests: dict[str, str], attrs: dict[str, Any]) -> None:
    """Put digests in place of the large arrays that version 0.1 recorded in full."""
    identity, described = attrs["identity"], attrs["study"]["target"]
    for name, value in described["params"].items():
        if isinstance(value, list) and np.size(value) > LARGE_ARRAY:
            short = recorded(json.loads(identity["target"][f"params.{name}"]))
            described["params"][name] = short
            identity["target"][f"params.{name}"] = json.dumps(short)
    for case in study._cases:
        entry = identity["cases"].get(case.key)
        if entry and entry["digest"] != digests[case.key]:  # noqa: SIM102
            if entry["digest"] == digest(case.target.identity(in_full=True)):
                entry["digest"] = digests[case.key]


def _nodes(target: Target) -> dict[str, list[float]]:
    if not isinstance(target, Function):
        return {}
    return dict(zip(target.over, target.nodes.T.tolist(), strict=True))


def _refusal(store: Store, changes: Sequence[str]) -> InputError:
    shown = [*changes[:12], *([f"and {len(changes) - 12} more"] if len(changes) > 12 else [])]
    lines = "".join("\n  " + change.replace("\n", "\n    ") for change in shown)
    return InputError(
        f"{store.location} holds results of a study that differs from this one:{lines}\n"
        "Undo the change or choose another store. A method with new settings may take a new label."
    )


def _problem_changes(study: Study, digests: dict[str, str], attrs: dict[str, Any]) -> list[str]:
    changes = _differences({"seed": attrs["study"]["seed"]}, {"seed": study.seed})
    identity = attrs["identity"]
    stored = identity["cases"]
    key, leader = next(iter(stored.items()))
    keep = "Keep the values that swept keys have outside the sweep as they were."
    try:
        now = next((c.target for c in study._cases if c.key == key), None)
        now = now or study._subject.build(leader["changes"])
    except InputError as error:
        return [*changes, f"its first case is no case of this problem: {error} {keep}"]
    if found := _differences(identity["target"], now.identity()):
        python = attrs["versions"]["python"].rpartition(".")[0]
        if not platform.python_version().startswith(f"{python}."):
            changes.append(f"it was begun on Python {python}, which compiles code differently")
        return changes + found
    keys = {case["digest"]: key for key, case in stored.items()}
    for case in study._cases:
        new = digests[case.key]
        if stored[case.key]["digest"] != new if case.key in stored else new in keys:
            changes.append(f"the case {case.title} has other code or random streams. {keep}")
    return changes


def _differences(
    old: Mapping[str, Any], new: Mapping[str, Any], absent: str = "absent"
) -> list[str]:
    changes = []
    for name in {**old, **new}:
        before, after = old.get(name, absent), new.get(name, absent)
        if isinstance(before, dict) or isinstance(after, dict):
            was, now = (each if isinstance(each, dict) else {} for each in (before, after))
            found = [f"{name}.{change}" for change in _differences(was, now, absent)]
            changes += found or [f"{name} has changed"] * (before != after)
        elif before != after and all(str(each).startswith("code ") for each in (before, after)):
            changes.append(f"the code of {name} has changed")
        elif before != after:
            changes.append(f"{name} was {str(before)[:200]}, and is now {str(after)[:200]}")
    return changes


def _merge_methods(
    study: Study, stored: dict[str, Any], accuracies: dict[float, int], held: Any, mended: Any
) -> list[str]:
    changes: dict[str, list[str]] = {}
    for method in study._methods:
        settings = stored.setdefault(method.label, {})
        row = list(stored).index(method.label)
        names = {each["name"] for each in settings.values()} - {method.name}
        if names and held[row].any():
            changes[
                f"method {method.label!r}: name was {min(names)}, and is now {method.name}"
            ] = []
            continue
        for accuracy in study.accuracy:
            new = {"name": method.name, **method.settings(accuracy)}
            found = _differences(settings.get(repr(accuracy), new), new, "the default")
            if found and held[row, accuracies[accuracy]]:
                for change in found:
                    key = f"method {method.label!r}: {change}"
                    changes.setdefault(key, []).append(f"{accuracy:g}")
            elif found:
                mended[row, accuracies[accuracy]] = True
            settings[repr(accuracy)] = new
    return [f"{what} (accuracy {', '.join(at)})" if at else what for what, at in changes.items()]


def _merge_cases(study: Study, digests: dict[str, str], attrs: dict[str, Any]) -> None:
    for case in study._cases:
        entry = {"changes": values.plain(case.changes), "digest": digests[case.key]}
        attrs["identity"]["cases"][case.key] = entry
        if case is study._cases[0] or case.swept.keys() & set(FUNCTIONS):
            sources = case.target.sources()
            own = {k: v for k, v in sources.items() if attrs["sources"].get(k, v) != v}
            if case.changes.keys() & set(FUNCTIONS):
                sources = {f"{k} ({case.title})" if k in own else k: v for k, v in sources.items()}
            attrs["sources"] |= sources
    attrs["study"]["sweep"] = list(
        dict.fromkeys([*attrs["study"]["sweep"], *study._cases[0].swept])
    )


def _coordinate(key: str, study: Study, cases: Mapping[str, Any]) -> list[Any]:
    unswept = values.plain(study._subject.unswept(key))
    return column([case["changes"].get(key, unswept) for case in cases.values()])


def _describe(study: Study, attrs: dict[str, Any], location: str) -> None:
    identity, methods = attrs["identity"], {}
    variants = {
        label: {key: entry[key] for key in ("family", "grid") if key in entry}
        for label, entry in attrs["study"].get("methods", {}).items()
    }
    for method in study._methods:
        variant = {"family": method.family, "grid": dict(method.grid)}
        variants[method.label] = variant if method.grid else {}
        attrs["sources"] |= method.sources()
    for label, stored in identity["methods"].items():
        columns = [stored.get(repr(accuracy)) for accuracy in identity["accuracy"]]
        settings = _side_by_side(columns, [column is not None for column in columns])
        name = settings.pop("name")
        methods[label] = {"name": name if isinstance(name, str) else label, "settings": settings}
        methods[label] |= variants.get(label, {})
    attrs["study"] |= {"name": study.name, "seed": study.seed, "methods": methods}
    now = versions()
    if changes := _differences(attrs.setdefault("versions", now), now):
        log.warning(
            f"{location} was begun with other versions ({'; '.join(changes)}). "
            "What is computed now may differ from what those would give."
        )
        if now not in attrs.setdefault("later_versions", []):
            attrs["later_versions"].append(now)


def _side_by_side(columns: list[Any], run: list[bool]) -> Any:
    """Settings at each accuracy as a study file gives them: a list only where they vary."""
    given = [column for column, was_run in zip(columns, run, strict=True) if was_run]
    if all(isinstance(each, dict) for each in given):
        names = dict.fromkeys(name for each in given for name in each)
        return {name: _side_by_side([(c or {}).get(name) for c in columns], run) for name in names}
    return given[0] if all(each == given[0] for each in given) else columns
