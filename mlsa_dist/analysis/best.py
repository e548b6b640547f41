"""Each grid of settings at its best variant, picked and measured on different replicas."""

import numpy as np
import xarray as xr

from mlsa_dist.analysis.accuracy import summary_of
from mlsa_dist.analysis.cautions import TOLERATED_SHARE
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.scaling import Curve
from mlsa_dist.analysis.stores import ABSENT, Results, dataset_of, families_of
from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Floats
from mlsa_dist.store.labels import with_label


def best(results: Results, component: str | None = None) -> xr.Dataset:
    """A dataset with one method for each family: at each accuracy, its best variant.

    The variants are compared at one cost, on the even replicas. Only the odd replicas of the one
    that is picked are kept, so that a variant gains nothing by luck. `variant` holds its label. A
    method that has no grid keeps all its replicas.
    """
    dataset = dataset_of(results).sortby("accuracy", ascending=False)
    labels, families = np.array(dataset["method"].values.tolist()), np.array(families_of(dataset))
    members = {name: np.flatnonzero(families == name) for name in dict.fromkeys(families.tolist())}
    gridded = np.array([len(each) > 1 for each in members.values()])
    if gridded.any() and dataset.sizes["replica"] < 2:
        raise InputError("Picking the best variants needs two replicas: one to pick, one to test.")
    picking = Replicas(dataset.isel(replica=slice(0, None, 2)), component)
    tried = summary_of(picking)
    # Failed replicas are left out of an error, which would reward a variant that often diverges.
    unsafe = (tried["failed"] > TOLERATED_SHARE * (tried["done"] + tried["failed"])).values
    picks = np.array([_picks(picking, each, unsafe[each]) for each in members.values()])

    settings = [key for key, coord in dataset.coords.items() if "method" in coord.dims]
    by_row = ("family", "accuracy")
    picked = dataset.drop_vars(settings).isel(
        method=xr.DataArray(picks, dims=by_row),
        accuracy=xr.DataArray(np.arange(dataset.sizes["accuracy"]), dims="accuracy"),
    )
    spent = xr.DataArray(gridded, dims="family") & xr.DataArray(
        np.arange(dataset.sizes["replica"]) % 2 == 0, dims="replica"
    )
    picked["status"] = picked["status"].where(~spent, ABSENT)
    picked["variant"] = (by_row, np.where(gridded[:, None], labels[picks], ""))
    if "reference" in picked and "accuracy" in picked["reference"].dims:
        picked["reference"] = picked["reference"].isel(accuracy=0, drop=True)
    return with_label(picked.rename(family="method").assign_coords(method=list(members)))


def _picks(replicas: Replicas, variants: np.ndarray, unsafe: np.ndarray) -> list[int]:
    """For each accuracy, the variant with the least error at the variants' median cost there."""
    curves = [Curve.of(replicas, int(m), "cost") for m in variants]
    picks = []
    for a in range(len(replicas.accuracies)):
        costs = {
            v: np.log(row.cost.mean())
            for v, m in enumerate(variants)
            for row in replicas.rows_of(m)
            if row.accuracy == a and curves[v].columns
        }
        median = float(np.median(list(costs.values()) or [0.0]))
        ranks = {v: (unsafe[v, a], _error_at(curves[v], median)) for v in costs}
        picks.append(int(variants[min(ranks, key=ranks.__getitem__, default=0)]))
    return picks


def _error_at(curve: Curve, work: float) -> float:
    """The measured log error at a log work, or beyond the points, along the curve's slope."""
    order = np.argsort(curve.work[0])
    works: Floats = curve.work[0, order]
    beyond = work - np.clip(work, works[0], works[-1])
    slope = np.nan_to_num(curve.onward[0], nan=-2.0)
    return float(np.interp(work, works, curve.error[0, order]) + beyond / slope)
