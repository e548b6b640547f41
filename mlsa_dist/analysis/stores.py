"""Datasets as the analysis expects them: from a path, after a selection, or several joined."""

import json
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from mlsa_dist.analysis.wording import accuracy_label
from mlsa_dist.errors import InputError, suggest
from mlsa_dist.store.labels import with_label

Results = xr.Dataset | str | PathLike[str]

ABSENT, PENDING, DONE, FAILED = -1, 0, 1, 2
"""Values of `status`. Absent replicas were never asked for: they pad a comparison."""
REPLICA = ("case", "method", "accuracy", "replica")
_SAME_REFERENCE = 1e-3
"""References of one problem may differ by this share, since people round them."""


def dataset_of(results: Results) -> xr.Dataset:
    """The dataset, with any dimension that a selection dropped put back."""
    if not isinstance(results, xr.Dataset):
        from mlsa_dist.store import open_results

        return dataset_of(open_results(results))
    # `method` has the labels too, and a second index would stop it from being joined.
    results = results.drop_vars("label", errors="ignore")
    needed = ("estimate", "stderr", "cost", "seconds", "status")
    if missing := [name for name in needed if name not in results]:
        raise InputError(f"These are not a study's results: they lack {', '.join(missing)}.")
    dropped = [dim for dim in REPLICA if dim not in results.dims]
    if "component" not in results.dims:
        by_component = ("estimate", "stderr", "reference", "bias", "drift", "trajectory")
        names = [n for n in (*by_component, "level_estimate", "level_variance") if n in results]
        results = (
            results.drop_vars(names)
            .drop_vars("component", errors="ignore")
            .merge(results[names].expand_dims("component"), compat="override")
        )
    return results.expand_dims(dropped) if dropped else results


def attribute(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """A nested attribute. One that has been through netCDF is JSON text."""
    value = dataset.attrs.get(name, {})
    return dict(json.loads(value) if isinstance(value, str) else value)


def study_name(dataset: xr.Dataset) -> str:
    return str(attribute(dataset, "study").get("name", "results"))


def families_of(dataset: xr.Dataset) -> list[str]:
    """For each method, the label of the grid that it is a variant of, or else its own."""
    names = dataset.coords.get("family", dataset["method"])
    return [str(name) for name in np.broadcast_to(names.values, dataset.sizes["method"])]


def select(
    dataset: xr.Dataset, cases: list[int], methods: list[str], accuracies: list[str]
) -> xr.Dataset:
    """A part named as on the command line. An empty list means all."""
    size, labels = dataset.sizes["case"], [str(label) for label in dataset["method"].values]
    for case in cases:
        if not 0 <= case < size:
            raise InputError(f"The results have no case {case}: theirs are 0 to {size - 1}.")
    families = families_of(dataset)
    for label in methods:
        if label not in labels + families:
            raise InputError(f"The results have no method {label!r}. {suggest(label, labels)}")
    chosen = {
        "case": cases,
        "method": [
            m for m, names in enumerate(zip(labels, families, strict=True)) if {*names} & {*methods}
        ],
        "accuracy": [_accuracy_index(dataset, text) for text in accuracies],
    }
    return dataset.isel({dim: sorted(set(at)) for dim, at in chosen.items() if at})


def _accuracy_index(dataset: xr.Dataset, text: str) -> int:
    stored = dataset["accuracy"].values
    with suppress(ValueError, ZeroDivisionError, OverflowError):
        distance = np.abs(float(Fraction(text)) / stored - 1)
        if distance.min() < 1e-5:  # as close as the printed labels are
            return int(distance.argmin())
    known = ", ".join(map(accuracy_label, sorted(stored, reverse=True)))
    raise InputError(f"The results have no accuracy {text!r}. Choose from: {known}.")


def compare(stores: Mapping[str, Results]) -> xr.Dataset:
    """Join several studies of one quantity into a dataset that every function here accepts.

    Methods are relabelled `NAME: LABEL`, and each keeps the reference of its own store.
    """
    if not stores:
        raise InputError("There are no stores to compare.")
    datasets = {name: dataset_of(results) for name, results in stores.items()}
    offered = {name: list(d["component"].values) for name, d in datasets.items()}
    first, *others = offered.values()
    shared = [c for c in first if all(c in other for other in others)]
    if not shared:
        listing = "; ".join(f"{n} has {', '.join(map(str, c[:4]))}" for n, c in offered.items())
        raise InputError(f"The stores share no component, so they cannot be compared: {listing}.")
    parts = [_part(name, d.sel(component=shared)) for name, d in datasets.items()]
    joined = xr.concat(
        parts,
        "method",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
        fill_value={"status": ABSENT, "flags": 0, "message": "", "revision": 1},
    )
    study = attribute(next(iter(datasets.values())), "study")
    joined.attrs = {
        "study": {"name": " vs ".join(datasets), "target": study.get("target", {})},
        "compared": {name: dict(d.attrs) for name, d in datasets.items()},
    }
    return with_label(joined.sel(component=shared))


def problems_differ(dataset: xr.Dataset) -> bool:
    """Whether the stores of a comparison seek different numbers. Equal references show that they
    do not, even on different models. Without those, their targets and cases must be the same."""
    if not (stores := attribute(dataset, "compared")):
        return False
    if "reference" in dataset:
        present = (dataset["status"] != ABSENT).any(REPLICA[2:])
        known = dataset["reference"].where(present)
        if (known.count("method") == present.sum("method")).any("component").all():
            gaps = known.max("method") - known.min("method")
            return bool((gaps > _SAME_REFERENCE * abs(known).max("method")).any())
    parts = [xr.Dataset(attrs=attrs) for attrs in stores.values()]
    targets = [attribute(part, "study").get("target", {}) for part in parts]
    wanted = [[target.get(key) for key in ("kind", "arguments", "params")] for target in targets]
    cases = zip(*(attribute(part, "identity").get("cases", ()) for part in parts), strict=False)
    return any(each != wanted[0] for each in wanted) or any(len({*keys}) > 1 for keys in cases)


def _part(name: str, dataset: xr.Dataset) -> xr.Dataset:
    """One store, indexed by position along every dimension in which stores may differ."""
    families = [f"{name}: {family}" for family in families_of(dataset)]
    along = [k for k, c in dataset.coords.items() if {"case", "method"} & set(c.dims)]
    dataset = dataset.drop_vars([key for key in along if key != "method"])
    if "message" in dataset:
        dataset["message"] = dataset["message"].astype(object)
    positions = {d: np.arange(n) for d, n in dataset.sizes.items() if d not in dataset.indexes}
    labels = [f"{name}: {label}" for label in dataset["method"].values]
    return dataset.assign_coords(positions).assign_coords(
        method=labels, family=("method", families)
    )
