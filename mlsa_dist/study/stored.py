"""A study set against what a store already holds: what is new, and what must not have changed."""

import copy
import hashlib
import json
import logging
import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist import __version__
from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Method
from mlsa_dist.store import description
from mlsa_dist.store.description import differences, shortened
from mlsa_dist.store.labels import column
from mlsa_dist.store.schema import Status, binding
from mlsa_dist.store.writer import Layout, Store
from mlsa_dist.study import limits, values
from mlsa_dist.study.cases import FUNCTIONS, Case
from mlsa_dist.study.study import Planned, Study
from mlsa_dist.targets import Function, Target

log = logging.getLogger("mlsa_dist")

_ABOUT_METHODS = (
    " A method with new settings may take a new label, or be computed again with `--redo LABEL`."
)


class Placed(NamedTuple):
    """A plan with its place in the store."""

    planned: Planned
    place: tuple[int, int, int]
    digest: str
    """Of all that decides its numbers."""


def revision_of(method: Method, target: Target) -> int:
    """That of the method, or of the model if what it means has been corrected since."""
    return max(method.revision_for(target), getattr(target.model, "revision", 1))


def _revision(planned: Planned) -> int:
    return revision_of(planned.method.at[planned.accuracy], planned.case.target)


class Merged(NamedTuple):
    layout: Layout
    plans: list[Placed]

    @property
    def revisions(self) -> dict[tuple[int, int, int], int]:
        return {plan.place: _revision(plan.planned) for plan in self.plans}

    def target_digest(self, case: Case) -> str:
        return str(self.layout.attrs["identity"]["cases"][_key(case)]["digest"])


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
    digests = {_key(case): digest(case.target.identity()) for case in study._cases}
    attrs = copy.deepcopy(dict(store.attrs))
    if attrs:
        _shorten_arrays(study, digests, attrs)
    held = binding(store.status, (entry.cell for entry in store.entries))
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
        leader = next((c for c in study._cases if _key(c) in list(identity["cases"])[:1]), first)
        identity["target"] = leader.target.identity()
        swept = attrs.get("study", {}).get("sweep", [])
        attrs["study"] = {"sweep": swept, "target": values.plain(leader.target.describe())}
        attrs["sources"] = {}

    known = set(identity["accuracy"])
    identity["accuracy"] += [each for each in study.accuracy if each not in known]
    accuracies = {accuracy: i for i, accuracy in enumerate(identity["accuracy"])}
    if changes := _merge_methods(study, identity["methods"], accuracies, held, mended):
        raise _refusal(store, changes, _ABOUT_METHODS)
    _merge_cases(study, digests, attrs)
    _describe(study, attrs, store.location)

    cases, labels = ({name: i for i, name in enumerate(identity[n])} for n in ("cases", "methods"))
    size = len(cases) * len(labels) * len(accuracies) * max(study.replicas, store.status.shape[3])
    limits.enforce(size, limits.CELLS, "replicas in one store", "Choose another store.")
    plans, keys = [], {id(case): _key(case) for case in study._cases}
    for each in planned:
        key, label = keys[id(each.case)], each.method.label
        settings = identity["methods"][label][repr(each.accuracy)]
        parts = [digests[key], key, study.seed, label, each.accuracy, settings, __version__]
        index = (cases[key], labels[label], accuracies[each.accuracy])
        plans.append(Placed(each, index, digest([*parts, _revision(each)])))
    stale = np.argwhere((store.status == Status.FAILED) & mended[None, :, :, None])
    layout = Layout(
        attrs=attrs,
        methods=list(labels),
        accuracies=list(accuracies),
        components=identity["components"],
        cases=len(cases),
        replicas=study.replicas,
        swept={key: _coordinate(key, study, identity["cases"]) for key in attrs["study"]["sweep"]},
        references={cases[_key(case)]: case.reference for case in study._cases},
        nodes=_nodes(first.target),
        cost_exponents={plan.place: plan.planned.plan.cost_exponent for plan in plans},
        stale=[(c, m, a, r) for c, m, a, r in stale.tolist()],
    )
    return Merged(layout, plans)


def _changes(case: Case) -> dict[str, Any]:
    return {key: shortened(values.plain(value)) for key, value in case.changes.items()}


def _key(case: Case) -> str:
    """What a store calls a case: its key, with a digest for each large array that is swept."""
    return replace(case, changes=_changes(case)).key


def _shorten_arrays(study: Study, digests: dict[str, str], attrs: dict[str, Any]) -> None:
    """Put digests in place of the large arrays that version 0.1 recorded in full."""
    description.shorten_arrays(attrs)
    cases = {}
    for key, entry in attrs["identity"]["cases"].items():
        stored = replace(study._cases[0], changes=entry["changes"])
        if (changes := _changes(stored)) != entry["changes"]:
            key = _key(stored)
        cases[key] = entry | {"changes": changes}
    for case in study._cases:
        entry, short = cases.get(_key(case), {}), digests[_key(case)]
        if entry.get("digest", short) != short and entry["digest"] == digest(
            case.target.identity(in_full=True)
        ):
            entry["digest"] = short
    attrs["identity"]["cases"] = cases


def _nodes(target: Target) -> dict[str, list[float]]:
    if not isinstance(target, Function):
        return {}
    return dict(zip(target.over, target.nodes.T.tolist(), strict=True))


def _refusal(store: Store, changes: Sequence[str], advice: str = "") -> InputError:
    lines = description.listing(changes)
    return InputError(
        f"{store.location} holds results of a study that differs from this one:{lines}\n"
        f"Undo the change or choose another store.{advice}"
    )


def _problem_changes(study: Study, digests: dict[str, str], attrs: dict[str, Any]) -> list[str]:
    changes = differences({"seed": attrs["study"]["seed"]}, {"seed": study.seed})
    identity = attrs["identity"]
    stored = identity["cases"]
    key, leader = next(iter(stored.items()))
    keep = "Keep the values that swept keys have outside the sweep as they were."
    now = next((c.target for c in study._cases if _key(c) == key), None)
    # No case can be built from the digest of an array, so then all else is compared.
    unknown = [k for k, v in leader["changes"].items() if not now and ", digest " in str(v)]
    try:
        now = now or study._subject.build(
            {k: v for k, v in leader["changes"].items() if k not in unknown}
        )
    except InputError as error:
        return [*changes, f"its first case is no case of this problem: {error} {keep}"]
    both = (description.apart_from(each, unknown) for each in (identity["target"], now.identity()))
    if found := differences(next(both), next(both)):
        python = attrs["versions"]["python"].rpartition(".")[0]
        if not platform.python_version().startswith(f"{python}."):
            changes.append(f"it was begun on Python {python}, which compiles code differently")
        return changes + found
    keys = {case["digest"]: key for key, case in stored.items()}
    for case in study._cases:
        new = digests[key := _key(case)]
        if stored[key]["digest"] != new if key in stored else new in keys:
            changes.append(f"the case {case.title} has other code or random streams. {keep}")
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
        code = method.settings(study.accuracy[0]).get(description.OWN_CODE)
        others = [
            float(at) for at, each in settings.items() if each.get(description.OWN_CODE) != code
        ]
        if kept := [
            f"{at:g}" for at in others if at not in study.accuracy and held[row, accuracies[at]]
        ]:
            changes[f"method {method.label!r}: the code of the method has changed"] = kept
        if names:
            mended[row] = True
            settings.clear()
        for accuracy in study.accuracy:
            new = {"name": method.name, **method.settings(accuracy)}
            found = differences(settings.get(repr(accuracy), new), new, "the default")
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
        key = _key(case)
        attrs["identity"]["cases"][key] = {"changes": _changes(case), "digest": digests[key]}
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
    unswept = shortened(values.plain(study._subject.unswept(key)))
    return column([case["changes"].get(key, unswept) for case in cases.values()])


def _describe(study: Study, attrs: dict[str, Any], location: str) -> None:
    variants = dict(attrs["study"].get("methods", {}))
    for method in study._methods:
        variant = {"family": method.family, "grid": dict(method.grid)}
        variants[method.label] = variant if method.grid else {}
        attrs["sources"] |= method.sources()
    attrs["study"] |= {"name": study.name, "seed": study.seed}
    description.describe_methods(attrs, variants)
    if changes := description.note_versions(attrs, versions()):
        log.warning(
            f"{location} was begun with other versions ({'; '.join(changes)}). "
            "What is computed now may differ from what those would give."
        )
