"""What each level contributes, and the rates at which that changes from level to level."""

import numpy as np
import xarray as xr

from mlsa_dist.analysis.bootstrap import Bootstrap, Estimate, unknown
from mlsa_dist.analysis.replicas import Replicas, Row, bounded, record
from mlsa_dist.analysis.scaling import estimate_of, fit_slope
from mlsa_dist.analysis.stores import Results
from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Floats
from mlsa_dist.store.labels import with_label

_QUANTITIES = ("mean", "variance", "sample_cost")
_RATES = ("weak_rate", "strong_rate", "cost_rate")
_PLAIN = ("resolution", "samples", "replicas")


def level_rates(
    results: Results, component: str | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Each level's `mean`, `variance` and `sample_cost`, and the rates that they follow.

    Over the levels after the first, with r the `resolution` (or 2^level if there is none),
    |mean| ~ r^-`weak_rate`, variance ~ r^-`strong_rate` and cost ~ r^`cost_rate`. All six have
    `_low` and `_high` bounds. A mean that cannot be told from zero is left out of its fit.
    Over unlike cases the rates are NaN: select one case.
    """
    replicas = Replicas(results, component, confidence)
    if "level_estimate" not in replicas.dataset:
        raise InputError("These results hold no levels: they lack level_estimate.")
    if replicas.is_function:
        raise InputError("A function's levels refine its grid too, so they follow no single rate.")
    return with_label(level_rates_of(replicas, replicas.rows))


def level_rates_of(replicas: Replicas, rows: list[Row]) -> xr.Dataset:
    """Other rows than these are NaN."""
    depth = replicas.dataset.sizes["level"]
    shape = len(replicas.methods), len(replicas.accuracies)
    by_level = [*_PLAIN, *(key for name in _QUANTITIES for key in bounded(name))]
    grids = {name: np.full((*shape, depth), np.nan) for name in by_level}
    grids |= {key: np.full(shape, np.nan) for name in _RATES for key in bounded(name)}
    for row in rows:
        levels = _levels(replicas, row)
        for level, found in levels.items():
            for name, estimate in found.items():
                for key, value in record(name, estimate, replicas.confidence).items():
                    if key in grids:
                        grids[key][row.method, row.accuracy, level] = value
        for name, rate, sign in zip(_QUANTITIES, _RATES, (-1, -1, 1), strict=True):
            fit = estimate_of(sign * _fit(levels if replicas.cases_are_alike else {}, name))
            for key, value in record(rate, fit, replicas.confidence).items():
                grids[key][row.method, row.accuracy] = value
    dims = ("method", "accuracy", "level")
    variables = {name: (dims[: grid.ndim], grid) for name, grid in grids.items()}
    return replicas.table(variables, level=np.arange(depth))


def _levels(replicas: Replicas, row: Row) -> dict[int, dict[str, Estimate]]:
    mean, variance = (
        replicas.read_row(row, name, "level", "component")[..., 0]
        for name in ("level_estimate", "level_variance")
    )
    samples, cost, resolution = (
        replicas.read_row(row, f"level_{name}", "level")
        for name in ("samples", "cost", "resolution")
    )
    rng = np.random.default_rng([row.method, row.accuracy])
    # Self-tuning replicas may choose different ladders of resolutions, which must not be averaged.
    # The first two rungs fix the rest.
    ladder = np.unique(np.nan_to_num(resolution[:, :2]), axis=0, return_inverse=True)[1]
    ran = (samples > 0) & (ladder == np.bincount(ladder).argmax())[:, None]
    levels = {}
    for level in np.flatnonzero(ran.any(axis=0)).tolist():
        use = ran[:, level]
        bootstrap, drawn = Bootstrap(row.case[use], rng), samples[use, level]
        levels[level] = {
            "mean": bootstrap.mean(mean[use, level]),
            "variance": bootstrap.mean(variance[use, level], positive=True),
            "sample_cost": bootstrap.mean(cost[use, level] / drawn, positive=True),
            "resolution": unknown(resolution[use, level][0]),
            "samples": unknown(drawn.mean()),
            "replicas": unknown(use.sum()),
            "noise": unknown(np.sqrt(np.mean(variance[use, level] / drawn) / use.sum())),
        }
    return levels


def _fit(levels: dict[int, dict[str, Estimate]], name: str) -> Floats:
    def usable(found: dict[str, Estimate]) -> bool:
        estimate = found[name]
        if name != "mean":
            return 0 < estimate.value < np.inf
        low, high = estimate.interval(0.95)
        if np.isnan(low):
            return abs(estimate.value) > 2 * found["noise"].value
        return low > 0 or high < 0

    used = {level: found for level, found in levels.items() if level > 0 and usable(found)}
    if len(used) < 2:
        return np.append(*unknown())
    x = np.log([found["resolution"].value for found in used.values()])
    if np.isnan(x).any():
        x = np.array(list(used)) * np.log(2)
    values = np.array([np.append(*found[name]) for found in used.values()]).T
    # A draw of a mean may cross zero, where it has no logarithm.
    y = np.log(np.maximum(values * np.sign(values[0]), 1e-3 * np.abs(values[0])))
    return fit_slope(np.broadcast_to(x, y.shape), y)
