"""The cases of a sweep: their names, and whether one rate can stand for them all."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import fdtrc

from mlsa_dist.analysis.stores import DONE
from mlsa_dist.outcome import Floats

_RATE_GAP = 0.25
"""Cases whose variance rates differ by less than this are alike. Rates that differ in theory, such
as a call's and a digital's, are at least 0.5 apart."""
_CHANCE = 1e-3
"""And they are alike unless noise explains the difference less often than this."""


def swept_values(dataset: xr.Dataset) -> dict[str, NDArray[Any]]:
    coords = dataset.coords.items()
    return {str(k): c.values for k, c in coords if c.dims == ("case",) and k != "case"}


def case_title(dataset: xr.Dataset) -> str:
    """Which case of a sweep a dataset holds, or nothing if it holds several or has no sweep."""
    swept = swept_values(dataset)
    if dataset.sizes["case"] != 1 or not swept:
        return ""
    values = ", ".join(f"{key} = {values.item()}" for key, values in swept.items())
    return f"case {dataset['case'].item()} ({values})"


def are_alike(dataset: xr.Dataset) -> bool:
    """Cases are unlike if a swept name, such as the payoff or the scheme, differs between them, or
    if their theory or their measured variance rates do."""
    if dataset.sizes["case"] < 2:
        return True
    for key, values in swept_values(dataset).items():
        if values.dtype.kind not in "fiu" and not key.startswith("params.") and len({*values}) > 1:
            return False
    if "cost_exponent" in dataset:
        exponents = dataset["cost_exponent"].transpose("case", ...).values
        if (np.fmax.reduce(exponents) - np.fmin.reduce(exponents) > _RATE_GAP).any():
            return False
    if "level_variance" not in dataset or dataset.sizes["level"] < 3:
        return True
    done = (dataset["status"] == DONE).any(["case", "replica"]).transpose("method", "accuracy")
    for method, finished in enumerate(done.values):
        if finished.any():
            tightest = np.where(finished, dataset["accuracy"].values, np.inf).argmin()
            if _differ(_variance_rates(dataset.isel(method=method, accuracy=tightest))):
                return False
    return True


def _variance_rates(row: xr.Dataset) -> Floats:
    """By (case, replica): the log-log slope of the levels' variances, after the first level."""
    order = ("case", "replica", "level")
    variance = row["level_variance"].isel(component=0).transpose(*order).values[..., 1:]
    resolution = row["level_resolution"].transpose(*order).values[..., 1:]
    done = (row["status"] == DONE).transpose(*order[:2]).values[..., None]
    with np.errstate(all="ignore"):
        x, y = np.log(resolution), np.log(variance)
        used = done & np.isfinite(x + y)
        x, y = np.where(used, x, 0), np.where(used, y, 0)
        x = np.where(used, x - x.sum(-1, keepdims=True) / used.sum(-1, keepdims=True), 0)
        return np.asarray((x * y).sum(-1) / (x * x).sum(-1))


def _differ(rates: Floats) -> bool:
    """A one-way analysis of variance. Cases of one replica each cannot be told apart."""
    groups = [case[np.isfinite(case)] for case in rates if np.isfinite(case).any()]
    freedom = sum(len(group) - 1 for group in groups)
    if len(groups) < 2 or not freedom or np.ptp([g.mean() for g in groups]) < _RATE_GAP:
        return False
    grand = np.concatenate(groups).mean()
    between = sum(len(g) * (g.mean() - grand) ** 2 for g in groups) / (len(groups) - 1)
    within = sum(len(g) * g.var() for g in groups) / freedom
    return bool(fdtrc(len(groups) - 1, freedom, between / max(within, 1e-12)) < _CHANCE)
