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
_STALE_SLOPE = 8
"""The slope is measured again once the levels are so many times finer than those it came from."""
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
        self._resolution = self._moves = self._bends = self._escapes = 0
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
        deeper = finest.coarsest > _STALE_SLOPE * self._resolution
        if not (self._escaped or deeper or far.any()):
            self.probe = _NewtonStep(False, estimate.value, self.probe.inverse)
            return False
        self._moves, self._escapes = self._moves + 1, (self._escapes + 1) * self._escaped
        if self._escapes > _MOST_ESCAPES:
            raise Doubt(Flag.BOUNDARY, _PINNED)
        if self._moves > _MOST_MOVES:
            raise Doubt(Flag.FLAT_ROOT, FLAT)
        restart = bool(self._escaped or far.any() or not self._resolution)
        self._resolution = finest.coarsest
        yield from self._measure_slope(budget, estimate.value)
        if restart:
            self._points.clear()
        return restart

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
        work = 3 * self._target.model.work([Leg(self._resolution)])
        count = budget.afford(self._count, work)
        fields = estimate.value, self._resolution, count, math.inf, move, self.probe.inverse
        found = yield from budget.run_one(Secants("secants", count * work, *fields))
        misses, errors = found.reshape(2, 2, -1)
        if (np.abs(misses) <= 0.25 * length * stderr + 3 * errors).all():
            return True
        self._bends, self._resolution = self._bends + 1, 0
        if self._bends > _MOST_BENDS:
            raise Doubt(Flag.FLAT_ROOT, "the residual's slope vanishes or jumps at the root.")
        return False
