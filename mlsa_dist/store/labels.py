"""The coordinates that describe a study's methods and cases."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

_WRITTEN_LATER = ("bias", "trajectory")
"""Settings that share their name with a variable that a method may add once the store exists."""


def column(values: Sequence[Any]) -> list[Any]:
    """Values as one coordinate: floats if all are numbers, and otherwise text. None is missing."""
    if all(value is None or isinstance(value, int | float) for value in values):
        return [math.nan if value is None else float(value) for value in values]
    return [
        "" if value is None else value if isinstance(value, str) else json.dumps(value)
        for value in values
    ]


def method_coordinates(
    labels: Sequence[str], attrs: Mapping[str, Any], taken: Sequence[str]
) -> dict[str, list[Any]]:
    """Each method's label and family, and its value of every setting that some grid varies.

    A setting whose name is `taken` by another variable or dimension is prefixed with `method.`.
    """
    described = attrs.get("study", {}).get("methods", {})
    methods = [described.get(label, {}) for label in labels]
    coordinates = {
        "label": list(labels),
        "family": [each.get("family", label) for label, each in zip(labels, methods, strict=True)],
    }
    for key in dict.fromkeys(key for each in methods for key in each.get("grid", {})):
        name = f"method.{key}" if key in (*taken, *coordinates, *_WRITTEN_LATER) else key
        coordinates[name] = column([each.get("grid", {}).get(key) for each in methods])
    return coordinates


def with_label(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with an index `label`, since `sel` takes `method` for one of its own keywords."""
    if "method" not in dataset.dims:
        return dataset
    dataset = dataset.drop_vars("label", errors="ignore")
    labels = dataset["method"].values.astype(object)
    return dataset.assign_coords(label=("method", labels)).set_xindex("label")
