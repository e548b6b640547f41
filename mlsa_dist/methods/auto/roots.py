"""Roots: Newton steps, each on a multilevel estimate of the residual at one point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsa_dist.methods.auto.levels import choose_levels, pilot_size, ratio_of
from mlsa_dist.methods.auto.means import total
from mlsa_dist.methods.auto.newton import Newton, Secants, Tangent, Verdict
from mlsa_dist.methods.auto.purse import Doubt, Estimate, Purse
from mlsa_dist.methods.auto.steering import steer
from mlsa_dist.methods.auto.strata import Probe, Stratum
from mlsa_dist.methods.auto.survey import Equation, Reading
from mlsa_dist.methods.base import Rounds
from mlsa_dist.models import Leg
from mlsa_dist.models.base import Varied
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Root, Target

_SLOPE_ERROR = 0.04
"""The relative error that the Jacobian is measured to. The error bar is in proportion to it."""
_MOST_VALUES = 2**23
_FLAT = "the residual's mean is flat or does not reach zero, so there is no root that can be found."
_PINNED = "the search ends on the boundary of the domain, and the root lies outside it."


def _tangent(
    purse: Purse, target: Root, start: Tangent, resolution: int, count: int, search: bool
) -> Rounds[Tangent]:
    work = target.model.work([Leg(resolution)]) * (1 + 4 * target.dimension) * (8 if search else 1)
    count = purse.afford(count, work)
    job = Newton(
        "newton", count * work, start.theta, resolution, count, purse.left, start.widths, search
    )
    found = Tangent.unpack((yield from purse.run_one(job)), target.dimension)
    if found.verdict == Verdict.BUDGET:
        raise purse.exhausted()
    return found


def locate(purse: Purse, target: Root, theta: Floats) -> Rounds[Tangent]:
    """The root of a small sample. Finer levels are tried before it is declared absent."""
    model = target.model
    widths = np.where(theta != 0, 0.01 * np.abs(theta), 0.01)
    start = Tangent(Verdict.FLAT, theta, np.full(len(theta), np.inf), widths, np.eye(len(theta)), 1)
    resolution, count = ratio_of(model), pilot_size(model, 2048)
    purse.best = Estimate.rough(theta)
    failures = 0
    while failures < 3:
        found = yield from _tangent(purse, target, start, resolution, count, search=True)
        purse.best = Estimate.rough(found.theta, found.stderr)
        if found.verdict == Verdict.FOUND or (found.verdict == Verdict.PINNED and failures):
            return found
        failures += found.verdict != Verdict.OVERFLOW
        resolution *= ratio_of(model)
    raise Doubt(Flag.FLAT_ROOT, _FLAT)


@dataclass(frozen=True)
class _Step(Probe):
    """The Newton step from `theta` that each sample asks for."""

    theta: Floats
    inverse: Floats

    def varied(self, target: Target) -> Varied:
        assert isinstance(target, Root)
        return target.varied(self.theta)

    def features(self, target: Target, values: Floats) -> Floats:
        return np.einsum("ij,jn->in", -self.inverse, values)


class _Root(Equation):
    probe: _Step

    def __init__(self, target: Root, tangent: Tangent) -> None:
        self._target, self._count = target, pilot_size(target.model, 1024)
        self.tolerances, self.event = np.ones(target.dimension), np.zeros(target.dimension)
        self._use(tangent)
        self._resolution = self._moves = self._bends = self._outside = 0

    def _use(self, tangent: Tangent) -> None:
        self._tangent, self.probe = tangent, _Step(tangent.theta, tangent.inverse)

    def read(self, strata: Sequence[Stratum], noise: Floats) -> Reading:
        aim = self.probe.theta + total(strata, len(noise))
        value = self._target.domain.project(aim)
        self._beyond = bool((np.abs(aim - value) > 3 * noise).any())
        self._deeper = strata[-3].source.resolution > self._resolution
        return Reading(value, np.ones_like(noise))

    def is_stale(self, estimate: Estimate, rmse: float) -> bool:
        """The slope's error, times the step, must be small beside the error bar."""
        reach = 5 * np.minimum(estimate.stderr, rmse) + 1e-12 * np.abs(estimate.value)
        reach = np.maximum(reach, 1e-6 * rmse)
        return (
            self._beyond
            or self._deeper
            or (np.abs(estimate.value - self.probe.theta) > reach).any()
        )

    def aim(self, purse: Purse, estimate: Estimate, resolution: int) -> Rounds[None]:
        target = self._target
        self._moves, self._outside = self._moves + 1, (self._outside + 1) * self._beyond
        if self._outside > 2:
            raise Doubt(Flag.BOUNDARY, _PINNED)
        if self._moves > 24:
            raise Doubt(Flag.FLAT_ROOT, _FLAT)
        self._resolution = resolution // ratio_of(target.model)
        if self._is_near(estimate) and not self._beyond:
            yield from self._is_straight(purse, estimate)
        start = self._tangent._replace(theta=estimate.value)
        most = pilot_size(target.model, _MOST_VALUES // target.dimension**2 // 8)
        while True:
            found = yield from _tangent(purse, target, start, self._resolution, self._count, False)
            if (found.verdict == Verdict.FOUND and found.error <= 1.3 * _SLOPE_ERROR) or (
                self._count >= most
            ):
                break
            growth = min((found.error / _SLOPE_ERROR) ** 2, 16)
            self._count = min(math.ceil(self._count * growth), most)
        if found.verdict != Verdict.FOUND or found.error > 5 * _SLOPE_ERROR:
            raise Doubt(Flag.FLAT_ROOT, _FLAT)
        self._use(found)

    def confirm(self, purse: Purse, estimate: Estimate, strata: Sequence[Stratum]) -> Rounds[bool]:
        straight = yield from self._is_straight(purse, estimate)
        if not straight:
            self._resolution = 0  # so that the slope is measured again
        return straight

    def _is_near(self, estimate: Estimate) -> bool:
        return bool((np.abs(estimate.value - self.probe.theta) < 12 * estimate.stderr).all())

    def _is_straight(self, purse: Purse, estimate: Estimate) -> Rounds[bool]:
        """Whether the residual is close to its tangent over the whole error bar.

        A smooth one soon is, as the error bar shrinks. One that is flat at its root never is.
        """
        step, stderr = estimate.value - self.probe.theta, estimate.stderr
        if (stderr <= 1e-12 * np.abs(estimate.value)).all():
            return True
        # The step points where the estimate is least certain, which matters if ill conditioned.
        size = np.abs(step / np.where(stderr > 0, stderr, np.inf)).max()
        move = 3 * (step / size if size else stderr)
        work = 3 * self._target.model.work([Leg(self._resolution)])
        count = purse.afford(self._count, work)
        inverse = self.probe.inverse
        job = Secants(
            "secants",
            count * work,
            estimate.value,
            self._resolution,
            count,
            math.inf,
            move,
            inverse,
        )
        misses, errors = (yield from purse.run_one(job)).reshape(2, 2, -1)
        if (np.abs(misses) <= 0.75 * stderr + 3 * errors).all():
            return True
        self._bends += 1
        if self._bends > 3:
            raise Doubt(Flag.FLAT_ROOT, "the residual's slope vanishes or jumps at the root.")
        return False


def find_root(purse: Purse, target: Root, rmse: float) -> Rounds[None]:
    equation = _Root(target, (yield from locate(purse, target, target.start)))
    ladder = yield from choose_levels(purse, target, equation.probe)
    yield from steer(purse, ladder, equation, rmse)
