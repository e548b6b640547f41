"""The pilot that finds a root and the residual's slope there, on a small fixed sample."""

from __future__ import annotations

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.pilots.newton import Newton, Tangent, Verdict
from mlsa_dist.methods.pilots.tail import finer, pilot_size
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Root

FLAT = "the residual's mean is flat or does not reach zero, so there is no root that can be found."
_TRIES = 3
"""Resolutions at which a root is looked for. A coarse level may lack one that the limit has."""


def measure_tangent(
    budget: Budget, target: Root, start: Tangent, resolution: int, count: int, search: bool
) -> Rounds[Tangent]:
    """At the root of a sample, or with `search` off, at the point of `start`."""
    work = target.model.work([Leg(resolution)]) * (1 + 4 * target.dimension) * (8 if search else 1)
    count = budget.afford(count, work)
    job = Newton(
        "newton", count * work, start.theta, resolution, count, budget.left, start.widths, search
    )
    found = Tangent.unpack((yield from budget.run_one(job)), target.dimension)
    if found.verdict == Verdict.BUDGET:
        raise budget.exhausted()
    return found


def locate(budget: Budget, target: Root, theta: Floats) -> Rounds[Tangent]:
    """The root of a small sample. Finer levels are tried before it is declared absent."""
    model = target.model
    widths = np.where(theta != 0, 0.01 * np.abs(theta), 0.01)
    start = Tangent(Verdict.FLAT, theta, np.full(len(theta), np.inf), widths, np.eye(len(theta)), 1)
    resolution, count = max(finer(model, 1), model.coarsest[0]), pilot_size(model, 2048)
    budget.best = Estimate.rough(theta)
    failures = 0
    while failures < _TRIES:
        found = yield from measure_tangent(budget, target, start, resolution, count, search=True)
        budget.best = Estimate.rough(found.theta, found.stderr)
        if found.verdict == Verdict.FOUND or (found.verdict == Verdict.PINNED and failures):
            return found
        failures += found.verdict != Verdict.OVERFLOW
        resolution = finer(model, resolution)
    raise Doubt(Flag.FLAT_ROOT, FLAT)
