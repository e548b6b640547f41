"""Roots, as the mean of the Newton steps that the samples ask for.

Each round takes its samples at the latest estimate. A sample's step then points at the root, up to
the error of the slope times the length of the step, so the samples of all rounds are pooled.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.quantities import Quantity, Weighted
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.pilots.newton import Secants, Tangent, Verdict
from mlsa_dist.methods.pilots.root import FLAT, measure_tangent
from mlsa_dist.methods.pilots.tail import pilot_size
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Root, Target

_SLOPE_ERROR = 0.04
"""The relative error that the Jacobian is measured to. The error bar is in proportion to it."""
_LONGEST_STEP = 7.0
"""In standard errors. The slope's error over a longer mean step would show in the error bar."""
_STALE_SLOPE = 0.15
"""The slope is measured again on finer levels if it is clearly off there by this share. The error
bar and the bias are both in proportion to it, and inner noise can double it on a coarse level."""
_MOST_VALUES = 2**20
_MOST_MOVES, _MOST_BENDS, _MOST_ESCAPES = 24, 3, 2
"""Fresh starts after which a root is taken to be absent, flat, or outside its domain."""
_PINNED = "the search ends on the boundary of the domain, and the root lies outside it."


@dataclass(frozen=True)
class _NewtonStep(Probe):
    """Its features are the points to which the samples' Newton steps from `theta` lead."""

    theta: Floats = field(default_factory=lambda: np.empty(0))
    inverse: Floats = field(default_factory=lambda: np.empty(0))

    def sampler(
        self, target: Target, legs: Sequence[Leg], stream: Stream, points: Points
    ) -> Sampler:
        assert isinstance(target, Root)
        return target.sampler(legs, stream, target.varied(self.theta), points=points)

    def features(self, values: Floats) -> Floats:
        return self.theta[:, None] - np.einsum("ij,jn->in", self.inverse, values)


class RootOfMean(Quantity):
    probe: _NewtonStep
    may_be_constant = True

    def __init__(self, target: Root, tangent: Tangent) -> None:
        super().__init__(_NewtonStep(False, tangent.theta, tangent.inverse))
        self._target, self._tangent = target, tangent
        self._count = pilot_size(target.model, 1024)
        self._resolution = self._checked = self._moves = self._bends = self._escapes = 0
        self._least = 0
        """The resolution below which the slope has been found to differ from the limit's."""
        self._points: list[tuple[Floats, float]] = []
        """Where the pooled samples were taken, and the work of all samples up to there."""

    def solve(self, parts: Weighted, tallies: Iterable[Tally]) -> bool:
        work = sum(tally.count * tally.work for tally in tallies)
        self._points.append((self.probe.theta, work))
        return False

    def present(self, estimate: Estimate) -> Estimate:
        value = self._target.domain.project(estimate.value)
        self._escaped = bool((np.abs(estimate.value - value) > 3 * estimate.stderr).any())
        return replace(estimate, value=value)

    def _steps(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """The mean and the root mean square of the steps that the pooled samples have taken."""
        points, works = zip(*self._points, strict=True)
        shares, steps = np.diff([0, *works]).clip(0), estimate.value - np.array(points)
        return shares @ steps / shares.sum(), np.sqrt(shares @ steps**2 / shares.sum())

    def aim(self, budget: Budget, estimate: Estimate, finest: Term, rmse: float) -> Rounds[bool]:
        reach = _LONGEST_STEP * estimate.stderr + 1e-12 * np.abs(estimate.value) + 1e-6 * rmse
        moved = np.abs(estimate.value - self._tangent.theta) > 2 * self._tangent.widths + reach
        far = (np.abs(self._steps(estimate)[0]) > reach) | moved
        if self._resolution and not (self._escaped or far.any()):
            if not (yield from self._is_stale(budget, estimate.value, finest)):
                self.probe = _NewtonStep(False, estimate.value, self.probe.inverse)
                return False
            self._least = self._checked
        self._moves, self._escapes = self._moves + 1, (self._escapes + 1) * self._escaped
        if self._escapes > _MOST_ESCAPES:
            raise Doubt(Flag.BOUNDARY, _PINNED)
        if self._moves > _MOST_MOVES:
            raise Doubt(Flag.FLAT_ROOT, FLAT)
        self._resolution = max(finest.coarsest, self._least)
        yield from self._measure_slope(budget, estimate.value)
        self._points.clear()
        return True

    def _secants(
        self, budget: Budget, theta: Floats, move: Floats, resolution: int, count: float
    ) -> Rounds[Floats]:
        """The tangent's misses at theta ± move, and their errors, as (2, side, unknown)."""
        work = 3 * self._target.model.work([Leg(resolution)])
        count = budget.afford(count, work)
        fields = theta, resolution, count, math.inf, move, self.probe.inverse
        found = yield from budget.run_one(Secants("secants", count * work, *fields))
        return found.reshape(2, 2, -1)

    def _is_stale(self, budget: Budget, theta: Floats, finest: Term) -> Rounds[bool]:
        """Whether the slope is another beyond the finest level, once that level is a new one."""
        model = self._target.model
        if finest.resolution <= max(self._checked, 1):
            return False
        self._checked = finest.resolution * (1 if model.fixed_ratio else 2)
        move, count = self._tangent.widths / 2, max(self._count / 4, 16)
        misses, errors = yield from self._secants(budget, theta, move, self._checked, count)
        return bool(
            (abs(misses[0] - misses[1]) > 2 * _STALE_SLOPE * move + 2 * errors.sum(0)).any()
        )

    def _measure_slope(self, budget: Budget, theta: Floats) -> Rounds[None]:
        target, start = self._target, self._tangent._replace(theta=theta)
        most = pilot_size(target.model, _MOST_VALUES // target.dimension**2)
        while True:
            found = yield from measure_tangent(
                budget, target, start, self._resolution, self._count, search=False
            )
            good = found.verdict == Verdict.FOUND and found.error <= 1.3 * _SLOPE_ERROR
            if good or self._count >= most:
                break
            growth = min((found.error / _SLOPE_ERROR) ** 2, 16)
            self._count = min(math.ceil(self._count * growth), most)
        if found.verdict != Verdict.FOUND or found.error > 5 * _SLOPE_ERROR:
            raise Doubt(Flag.FLAT_ROOT, FLAT)
        self._tangent, self.probe = found, _NewtonStep(False, found.theta, found.inverse)

    def confirm(self, budget: Budget, estimate: Estimate) -> Rounds[bool]:
        """Whether the residual is close to its tangent over the error bar and the steps.

        A smooth one soon is, as the error bar shrinks. One that is flat at its root never is.
        """
        step, stderr = self._steps(estimate), estimate.stderr
        if (stderr <= 1e-12 * np.abs(estimate.value)).all():
            return True
        # The step points where the estimate is least certain, which matters if ill conditioned.
        units = np.where(stderr > 0, stderr, np.inf)
        size, length = np.abs(step[0] / units).max(), max((step[1] / units).max(), 3.0)
        move = length * (step[0] / size if size else stderr)
        sample = self._resolution, self._count
        misses, errors = yield from self._secants(budget, estimate.value, move, *sample)
        if (np.abs(misses) <= 0.25 * length * stderr + 3 * errors).all():
            return True
        self._bends, self._resolution = self._bends + 1, 0
        if self._bends > _MOST_BENDS:
            raise Doubt(Flag.FLAT_ROOT, "the residual's slope vanishes or jumps at the root.")
        return False
