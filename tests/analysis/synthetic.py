"""Results with known error laws, laid out as a store lays them out."""

from typing import NamedTuple

import numpy as np
import xarray as xr

REPLICA = ("case", "method", "accuracy", "replica")
ACCURACIES = (1 / 64, 1 / 16, 1 / 128, 1 / 32)
HOSTILE = ["</script><b>", "=1+1", "50%_a&b", "_$x^$ %{y}", "[red]a\\b{", "<img src=x:>"]


class Law(NamedTuple):
    """At accuracy ε the error is ε(bias + sd·noise), and the cost is price·ε^-exponent."""

    exponent: float = 2.0
    price: float = 1.0
    bias: float = 0.0
    sd: float = 1.0
    levels: int = 1
    exact: bool = False


THREE = {
    "exact": Law(2, exact=True),
    "single": Law(3, bias=0.75),
    "multi": Law(2.5, price=2, bias=0.75, levels=4),
}


def synthetic(laws=THREE, accuracies=ACCURACIES, replicas=50, cases=1, seed=0, noise=None):
    """Level means fall as 1/resolution, variances as its root, and a sample costs resolution."""
    rng = np.random.default_rng(seed)
    shape = (cases, len(laws), len(accuracies), replicas)
    law = Law(*(np.array(x, float)[:, None, None] for x in zip(*laws.values(), strict=True)))
    eps = np.array(accuracies)[:, None]
    truth = 2.0 + np.arange(cases)
    draws = noise(rng, shape) if noise else rng.standard_normal(shape)
    estimate = truth[:, None, None, None] + eps * (law.bias + law.sd * draws)
    cost = np.broadcast_to(law.price * eps**-law.exponent, shape).copy()

    level = np.arange(int(law.levels.max()))
    resolution = np.where(level < law.levels[..., None], 8.0 * 2**level, np.nan)
    resolution = np.broadcast_to(resolution, (*shape, len(level)))
    level_cost = np.where(np.isnan(resolution), np.nan, (cost / law.levels)[..., None])
    level_estimate = (1 + 0.3 * rng.standard_normal(resolution.shape)) / resolution
    level_estimate[..., 0] = estimate - np.nansum(level_estimate[..., 1:], axis=-1)
    by_level = (*REPLICA, "level")
    return xr.Dataset(
        {
            "estimate": ((*REPLICA, "component"), estimate[..., None]),
            "stderr": ((*REPLICA, "component"), (eps * law.sd * np.ones(shape))[..., None]),
            "cost": (REPLICA, cost),
            "seconds": (REPLICA, 1e-8 * cost * rng.uniform(0.9, 1.1, shape)),
            "status": (REPLICA, np.ones(shape, np.int8)),
            "flags": (REPLICA, np.zeros(shape, np.int32)),
            "message": (REPLICA, np.full(shape, "", object)),
            "level_estimate": ((*by_level, "component"), level_estimate[..., None]),
            "level_variance": ((*by_level, "component"), resolution[..., None] ** -0.5),
            "level_samples": (by_level, level_cost / resolution),
            "level_cost": (by_level, level_cost),
            "level_seconds": (by_level, 1e-8 * level_cost),
            "level_resolution": (by_level, np.where(law.exact[..., None], np.nan, resolution)),
            "reference": (("case", "component"), truth[:, None]),
            "cost_exponent": (REPLICA[:3], np.broadcast_to(law.exponent[..., 0], shape[:3]).copy()),
        },
        {"method": list(laws), "accuracy": list(accuracies), "component": ["var"]},
        {
            "format": "mlsa-dist",
            "format_version": 1,
            "study": {"name": "synthetic", "target": {"kind": "var"}},
        },
    )


def with_chains(results):
    """Adds refinement counts and trajectories to the last method."""
    rng = np.random.default_rng(1)
    last = results.level_samples.where(results.method == results.method[-1]) * 0 + 1
    depth, step = xr.DataArray(np.arange(4), dims="depth"), np.geomspace(1, 1e4, 40).round()
    level = xr.DataArray(np.arange(results.sizes["level"]), dims="level")
    steps = last * xr.DataArray(step, dims="point")
    walk = 1 / steps + rng.standard_normal(steps.shape) / np.sqrt(steps)
    return results.assign(
        refinements=(last * 1000 * 0.25**depth).where(depth <= level),
        trajectory_step=steps,
        trajectory=walk + results.reference,
    )


def saved(results, path):
    results = results.assign_coords({d: results[d].astype(object) for d in ("method", "component")})
    results.to_zarr(path, zarr_format=3, consolidated=False)
    return str(path)
