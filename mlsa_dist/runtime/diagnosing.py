"""Checking a model's levels before any large run."""

from __future__ import annotations

import logging
import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.diagnose.advice import advise
from mlsa_dist.methods.diagnose.levels import fit_orders, joint, measure
from mlsa_dist.models.base import MAX_RESOLUTION, check_count
from mlsa_dist.runtime.clusters import Cluster
from mlsa_dist.runtime.diagnosis_tables import with_tables
from mlsa_dist.runtime.running import drive
from mlsa_dist.targets import TailRisk, Target

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("mlsa_dist")


def _counts(target: Target, ladder: Ladder, levels: int) -> list[int]:
    """Uncompiled levels get fewer samples as they grow dearer. A far tail gets more."""
    if ladder.adjacent:
        works = [target.model.work(term.legs) for term in ladder.rungs[:levels]]
        return [int(min(max(2**18 * works[0] / work, 256), 2**16)) for work in works]
    tail = min(target.alpha, 1 - target.alpha) if isinstance(target, TailRisk) else 1.0
    return [min(max(2**17, math.ceil(1000 / tail)), 2**21)] * levels


def diagnose(
    target: Target,
    levels: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    cluster: Cluster = None,
    *,
    coarsest: int | None = None,
    ratio: int | None = None,
    antithetic: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Measure a target's levels, fit their orders, and check that they telescope.

    There are `levels` levels of `samples` samples each. Level 0 has `coarsest` inner samples or
    time steps (by default the fewest that are stable), and each other `ratio` times more. The
    dataset's attribute `advice` says what the figures mean, and `passed` is false if multilevel
    results could not be trusted.
    """
    import xarray as xr

    if not isinstance(target, Target):
        raise InputError(f"`diagnose` takes a target such as Mean(model), not {target!r}.")
    if isinstance(target, TailRisk) and target.has_alpha_list:
        target = target.at(max(target.alphas, key=lambda alpha: abs(alpha - 0.5)))
        log.warning(f"Of the values of `alpha`, {target.alpha} is diagnosed, as the furthest out.")
    seed = check_count("seed", seed, 0, 2**128)
    coarsest = target.model.coarsest[0] if coarsest is None else coarsest
    coarsest = check_count("coarsest", coarsest, 1, MAX_RESOLUTION)
    ratio = None if ratio is None else check_count("ratio", ratio, 2, 64)
    ladder = Ladder.of(target, coarsest, None, ratio, bool(antithetic), None)
    if levels is None:
        reach = coarsest * (32 if ladder.adjacent else 128)
        levels = min(max(sum(n <= reach for n in ladder.levels), 3), len(ladder.levels))
    levels = check_count("levels", levels, 2, len(ladder.levels))
    for notice in target.check():
        log.warning(notice)
    counts = _counts(target, ladder, levels)
    if samples is not None:
        counts = [check_count("samples", samples, 16, 2**40)] * levels
    rounds, title = measure(target, ladder.rungs[:levels], counts), "diagnose" if progress else None
    (data, quantile), _, _ = drive(rounds, target, (seed, "diagnose"), cluster, workers, title)

    joints, orders = [joint(*pair) for pair in pairwise(data)], fit_orders(data)
    outputs, names = target.program.outputs, list(target.components)
    if isinstance(target, TailRisk) or len(names) != outputs:
        names = [target.kind] if outputs == 1 else [f"{target.kind}[{i}]" for i in range(outputs)]
    remarks = [
        (name, remark)
        for output, name in enumerate(names)
        for remark in advise(target.model, data, joints, orders, output)
    ]
    blank = np.full(outputs, np.nan)
    tables = {
        "mean": [level.term.mean for level in data],
        "stderr": [level.term.stderr for level in data],
        "variance": [level.term.variance for level in data],
        "kurtosis": [level.term.kurtosis for level in data],
        "fine_mean": [level.fine.mean for level in data],
        "fine_variance": [level.fine.variance for level in data],
        "mean_gap": [blank, *(each.gap / each.error for each in joints)],
        "law_gap": [blank, *(each.law for each in joints)],
    }
    variables: dict[str, Any] = {
        k: (("level", "component"), np.array(v)) for k, v in tables.items()
    }
    variables |= {
        "samples": ("level", counts),
        "cost": ("level", [level.cost / level.term.count for level in data]),
        "seconds": ("level", [level.seconds / level.term.count for level in data]),
        "weak_order": ("component", orders.weak[0]),
        "weak_order_stderr": ("component", orders.weak[1]),
        "strong_order": ("component", orders.strong[0]),
        "strong_order_stderr": ("component", orders.strong[1]),
        "cost_order": orders.cost,
    }
    resolutions = ("level", [level.resolution for level in data])
    attributes = {
        "passed": not any(remark.fault for _, remark in remarks),
        "advice": [f"{name}: " * (outputs > 1) + remark.text for name, remark in remarks],
    } | ({"quantile": quantile} if isinstance(target, TailRisk) else {})
    coordinates = {"level": range(levels), "component": names, "resolution": resolutions}
    return with_tables(xr.Dataset(variables, coordinates, attributes))
