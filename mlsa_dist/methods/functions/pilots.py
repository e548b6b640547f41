"""A replica's budget, and the samples that inform it without entering its estimate."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.functions.sampling import Coupling, StencilJob, work
from mlsa_dist.methods.functions.stencils import Points, Residual
from mlsa_dist.methods.functions.terms import FEW_EVENTS, Hierarchy, Index, deviations
from mlsa_dist.methods.moments import BLOCK_WORK, Moments
from mlsa_dist.models import SDEModel
from mlsa_dist.targets import Function

_MOST_SAMPLES = 1e13
"""Without `max_cost`, the limit in cheapest samples: hours on one core, at the least."""
_PILOT_SAMPLES = 128
_MOST_COARSEST = 1024
_AUDIT_SHARE = 0.02


class Budget:
    """Counts the planned work, which unlike a measured cost is the same in every run."""

    def __init__(self, limit: float | None, unit: float) -> None:
        """`unit` is the work in the cheapest sample."""
        self._given = limit is not None
        self._limit = _MOST_SAMPLES * unit if limit is None else limit
        self._allowed, self.spent = self._limit, 0.0

    @property
    def left(self) -> float:
        return self._allowed - self.spent

    @property
    def reached(self) -> str:
        return f"It stopped at the cost limit of {self._limit:.3g}."

    def out_of_reach(self, root_cost: float) -> str:
        """Why not to begin on a cost of this square root. A user's own limit is spent in full."""
        if self._given or root_cost <= math.sqrt(self._allowed):
            return ""
        return (
            f"This accuracy would cost at least {min(root_cost, 1e150) ** 2:.1e}. "
            "Ask for a coarser one, or set `max_cost`."
        )

    def split(self, count: int) -> list[Budget]:
        """Equal shares of what is left. What they spend is not counted here."""
        shares = [copy.copy(self) for _ in range(count)]
        for share in shares:
            share.spent, share._allowed = 0.0, self.left / count
        return shares

    def spend(self, jobs: Sequence[Job]) -> Rounds[Sequence[Result]]:
        self.spent += sum(job.cost for job in jobs)
        return (yield jobs) if jobs else []


def choose_coarsest(target: Function, ratio: int, budget: Budget) -> Rounds[int]:
    """The first resolution that is worth a level, at the centre of the box and of its faces.

    One is worth it if sampling it and its correction is cheaper than sampling the next outright.
    That passes over steps at which a scheme is unstable, and inner means that are mostly noise.
    """
    count = len(target.over)
    at = 0.5 + np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)]) / 2
    stencil = Points(tuple(map(tuple, at.tolist())))
    resolution, seen = 1, dict[Coupling, Moments]()
    while (finer := resolution * ratio) <= _MOST_COARSEST:
        couplings = Coupling(resolution), Coupling(finer, resolution), Coupling(finer)
        jobs = [
            StencilJob(
                f"pilot-{coupling.fine}-{coupling.coarse or 0}",
                _PILOT_SAMPLES * work(target, stencil, coupling),
                stencil,
                coupling,
                _PILOT_SAMPLES,
                may_overflow=isinstance(target.model, SDEModel),
            )
            for coupling in couplings
            if coupling not in seen
        ]
        if sum(job.cost for job in jobs) > budget.left / 4:
            break
        for job, result in zip(jobs, (yield from budget.spend(jobs)), strict=True):
            seen[job.coupling] = Moments.unpack(result.values)
        works = [work(target, stencil, coupling) for coupling in couplings]
        if _is_worth_a_level([seen[coupling] for coupling in couplings], works):
            break
        resolution = finer
    return resolution


def _is_worth_a_level(moments: Sequence[Moments], works: Sequence[float]) -> bool:
    """From the samples at a resolution, of its correction, and at the next."""
    jumps, events = np.array([deviations(each) for each in moments]).T
    if not np.isfinite(jumps).all():
        return False
    if events.max() < FEW_EVENTS and jumps.max() <= 100 * jumps.min(
        initial=np.inf, where=jumps > 0
    ):
        return True  # a rare event, which says nothing against the cheaper samples
    variances = np.array([each.variance.mean() for each in moments])
    coarse, correction, fine = np.sqrt(variances * works)
    return bool(variances[1] <= variances.min() and coarse + correction <= 1.1 * fine)


def audit(
    hierarchy: Hierarchy, indices: Sequence[Index], budget: Budget, number: int
) -> Rounds[float | None]:
    """A lower bound on the error of interpolating with these indices, from points off their grids.

    Extrapolation cannot see a feature that lies between all the nodes, or a wave that they alias.
    None if the budget does not allow it.
    """
    stencil = Residual(tuple(map(hierarchy.difference, indices)), hierarchy.components)
    coupling = hierarchy.coupling(hierarchy.origin)
    each = work(hierarchy.target, stencil, coupling)
    samples = int(max(min(_AUDIT_SHARE * budget.spent, 4 * BLOCK_WORK) / each, 16))
    if samples * each > budget.left:
        return None
    job = StencilJob(f"{hierarchy.name}-audit={number}", samples * each, stencil, coupling, samples)
    (result,) = yield from budget.spend([job])
    moments = Moments.unpack(result.values)
    norm, noise = (math.sqrt(np.mean(x * x)) for x in (moments.mean, moments.stderr))
    return max(norm - 2 * noise, 0.0)
