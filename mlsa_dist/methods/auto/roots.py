"""Roots, as the mean of the Newton steps that the samples ask for.

A sample's step points at the root, up to the error of the slope times the length of the step. All
samples are taken at one point, because levels differ in slope and telescope only at a common point.
If that point turns out to be too far from the root, the run starts again at its estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.pilots.newton import Secants, Tangent, Verdict
from mlsa_dist.methods.pilots.root import FLAT, measure_tangent
from mlsa_dist.methods.pilots.tail import pilot_size
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Root, Target

_SLOPE_ERROR = 0.04
"""The relative error that the Jacobian is measured to. The error bar is in proportion to it."""
_LONGEST_STEP = 5.0
"""In standard errors. The slope's error over a longer step would show in the error bar."""
_FINAL_STEP, _CLEAR_STEP = 3.0, 1.5
"""A step of so many RMSEs may be too long by the end. If it is also so many standard errors, the
run starts again while that is still cheap."""
_STALE_SLOPE = 0.1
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

    def present(self, estimate: Estimate) -> Estimate:
        value = self._target.domain.project(estimate.value)
        self._escaped = bool((np.abs(estimate.value - value) > 3 * estimate.stderr).any())
        return replace(estimate, value=value)

    def _is_far(self, budget: Budget, estimate: Estimate, rmse: float) -> bool:
        step, stderr = np.abs(estimate.value - self.probe.theta), estimate.stderr
        reach = _LONGEST_STEP * stderr
        if budget.left > 4 * budget.spent and (stderr > 2 * rmse).any():
            reach = np.minimum(reach, np.maximum(_FINAL_STEP * rmse, _CLEAR_STEP * stderr))
        return bool((step > reach + 1e-12 * np.abs(estimate.value) + 1e-6 * rmse).any())

    def aim(self, budget: Budget, estimate: Estimate, finest: Term, rmse: float) -> Rounds[bool]:
        near = np.abs(estimate.value - self._tangent.theta) <= 2 * self._tangent.widths
        holds = self._resolution > 0 and not self._escaped and bool(near.all())
        if self._resolution and not (self._escaped or self._is_far(budget, estimate, rmse)):
            if not (yield from self._is_stale(budget, estimate.value, finest)):
                return False
            self._least, holds = self._checked, False
        self._moves, self._escapes = self._moves + 1, (self._escapes + 1) * self._escaped
        if self._escapes > _MOST_ESCAPES:
            raise Doubt(Flag.BOUNDARY, _PINNED)
        if self._moves > _MOST_MOVES:
            raise Doubt(Flag.FLAT_ROOT, FLAT)
        if holds:
            self.probe = _NewtonStep(False, estimate.value, self.probe.inverse)
        else:
            self._resolution = max(finest.coarsest, self._least)
            yield from self._measure_slope(budget, estimate.value)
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
        """Whether the slope is another well beyond the finest level, once that level is a new one.

        An extrapolated estimate is much closer to the limit than its finest level is.
        """
        beyond = finest.resolution
        if beyond > 1 and not self._target.model.fixed_ratio:
            beyond = min(4 * beyond, MAX_RESOLUTION)
        if beyond <= max(self._checked, self._resolution):
            return False
        self._checked, move = beyond, self._tangent.widths / 2
        misses, errors = yield from self._secants(
            budget, theta, move, beyond, max(self._count / 2, 16)
        )
        return bool((abs(misses[0] - misses[1]) > 2 * _STALE_SLOPE * move + errors.sum(0)).any())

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
        """Whether the residual is close to its tangent over the error bar and the step.

        A smooth one soon is, as the error bar shrinks. One that is flat at its root never is.
        """
        step, stderr = estimate.value - self.probe.theta, estimate.stderr
        if (stderr <= 1e-12 * np.abs(estimate.value)).all():
            return True
        # The step points where the estimate is least certain, which matters if ill conditioned.
        units = np.where(stderr > 0, stderr, np.inf)
        length = max(size := np.abs(step / units).max(), 3.0)
        move = length * (step / size if size else stderr)
        sample = self._resolution, self._count
        misses, errors = yield from self._secants(budget, estimate.value, move, *sample)
        if (np.abs(misses) <= 0.25 * length * stderr + 3 * errors).all():
            return True
        self._bends, self._resolution = self._bends + 1, 0
        if self._bends > _MOST_BENDS:
            raise Doubt(Flag.FLAT_ROOT, "the residual's slope vanishes or jumps at the root.")
        return False
