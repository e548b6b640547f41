"""What the recursions for a root share: their standard error, and the reasons why they fail.

Near the root a chain is linear, so the covariance of its estimate follows from the Jacobian and
from the noise that it met. The noise is tallied over segments that double in length, since a chain
that is slow to forget still carries that of its first steps.
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, NoReturn

import numpy as np

from mlsa_dist.errors import MlsaError, SampleError
from mlsa_dist.kernels.chains.response import respond
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.sa.chains import DRIFT_LIMIT, FORGOTTEN, Chain, ChainReport, Recursion
from mlsa_dist.methods.slopes import Slope, measure_slope
from mlsa_dist.models import Leg
from mlsa_dist.models.points import FOR_CHAINS
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Root, Target
from mlsa_dist.targets.domains import Box, Domain

SLOPE_SAMPLES = 4096
"""Fresh samples that give the slope of a residual that jumps within about a tenth."""
_LEAST_SLOPE_SAMPLES = 64
"""With fewer, the eight batches that tell whether a slope is clear would be too small."""
_SLOPE_VALUES = 2**19
"""A Jacobian holds d² values for each sample. More than this in all would leave the cache."""
_SLOPE_SHARE = 16
"""The first try at a slope costs this many times less than the chain."""
_FEW = 16
"""A chain with fewer iterations is too short to be accused of overshooting."""
_RUNAWAY = 1e6
"""A chain has run away if it is this many times further than steps like its first could take it."""


@dataclass(frozen=True)
class RootJob(Chain):
    """A chain for a root, of any kind."""

    start: tuple[float, ...]
    slope_resolution: int
    """The resolution at which the slope is measured, if that takes fresh samples."""
    box: Box | None = None
    """Takes the place of the target's domain."""
    preconditioner: tuple[tuple[float, ...], ...] | None = None
    """A matrix A, by rows. The chain is then driven by A·H."""

    slope_margin: ClassVar[float] = 0.95
    """A root's slope is measured on common samples, and so has little noise."""

    def doubts(self, slopes: Floats) -> Flag:
        """A correction that ends on a flat stretch shows it in its standard error."""
        return Flag.FLAT_ROOT if not slopes[0].min() > 0 else Flag(0)


class SegmentSums(NamedTuple):
    """Sums over each segment, in which iteration n has the weight (n/N)^emphasis."""

    weights: Floats
    projections: Floats
    iterates: Floats
    residuals: Floats
    noise: Floats
    """The mean of weight × the covariance of H."""


class _Response(NamedTuple):
    """How the chain, linearised at its last iterate, responds to its noise and to its start."""

    covariance: Floats
    """That of the estimate. The other fields are those of a `ChainReport`."""
    memory: float
    stride: float
    bouncing: bool


class RootRecursion(Recursion):
    """Subclasses iterate, and keep `theta` (the fine chain's point) and `first_move` up to date."""

    theta: Floats
    first_move = 0.0
    done = 0
    emphasis = 0.0
    least_for_a_sign = 0
    """The iterations without which the slope has too few samples for its sign to be trusted."""

    def __init__(self, chain: RootJob, target: Target, stream: Stream) -> None:
        assert isinstance(target, Root)
        self.chain, self.target, self.stream = chain, target, stream
        self.domain: Domain = chain.box or target.domain
        self.start = np.array(chain.start)
        self.matrix = np.array(chain.preconditioner or np.eye(len(self.start)), np.float64)
        count = chain.iterations
        self.ends = np.array([count >> k for k in range(count.bit_length())][::-1])
        self.lengths = self.ends - self.ends // 2
        self.slope_cost = 0.0

    @abstractmethod
    def tally(self) -> SegmentSums: ...

    def own_scores(self, window: slice) -> Floats:
        return np.zeros(len(self.start))

    def mark_half(self) -> None:
        """The last segment is the second half."""

    def most_slope_samples(self, wanted: int) -> int:
        return max(min(wanted, _SLOPE_VALUES // len(self.start) ** 2), _LEAST_SLOPE_SAMPLES)

    def slope_samples(self) -> list[int]:
        """The numbers of samples to try, until the slope is clear."""
        d, most = len(self.start), self.most_slope_samples(SLOPE_SAMPLES)
        work = 2 * d * self.target.model.work([Leg(self.chain.slope_resolution)])
        first = max(min(int(self.chain.cost / work / _SLOPE_SHARE), most), _LEAST_SLOPE_SAMPLES)
        return sorted({min(first * more, most) for more in (1, 4, 16, 64)})

    def residuals_at(self, points: Floats, samples: int) -> Floats:
        """H at several points on common samples, as (point, output, sample)."""
        legs = [Leg(self.chain.slope_resolution, row) for row in range(len(points))]
        stream = self.stream.child("slope", samples)
        sampler = self.target.sampler(legs, stream, self.target.varied(points), points=FOR_CHAINS)
        try:
            return sampler.draw(samples)
        finally:
            self.slope_cost += sampler.cost

    def _measure(self, theta: Floats, scales: Floats) -> Slope:
        sizes = self.slope_samples()
        for samples in sizes:
            residuals = partial(self.residuals_at, samples=samples)
            slope = measure_slope(residuals, theta, scales, self.domain)
            slope = slope._replace(preconditioner=self.matrix)
            if samples == sizes[-1] or not slope.rough:
                break
        return slope

    def _slope(self, theta: Floats) -> Slope | None:
        """The slope at a point, or None if H is not finite around it even at close range."""
        moved = self.first_move / self.chain.iterations**0.5
        scales = np.maximum(np.maximum(np.abs(theta), np.abs(theta - self.start)), moved)
        for shrink in (1.0, 1e-3):
            with suppress(MlsaError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                if np.isfinite((slope := self._measure(theta, shrink * scales)).batches).all():
                    return slope
        return None

    def _shown(self, theta: Floats) -> str:
        pairs = list(zip(self.target.components, theta, strict=True))
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs[:8])

    def _check_sign(self, theta: Floats, slope: Slope | None) -> None:
        if slope is not None and slope.falls:
            several = ", in some direction" if len(theta) > 1 else ""
            raise SampleError(
                f"The residual has the wrong sign: at {self._shown(theta)} its mean falls as the "
                f"unknown rises{several}, which drives the chain away from the root. Negate the "
                "residual, or leave out `step` to have it chosen."
            )

    def _ran_away(self) -> bool:
        reach = np.abs(self.start).sum() + self.done * self.first_move
        return not np.abs(self.theta - self.start).sum() <= _RUNAWAY * reach

    def fail(self, error: MlsaError | None = None) -> NoReturn:
        """Name the deepest cause of a sample that is not finite, or else of divergence."""
        self._check_sign(self.start, self._slope(self.start))
        place = f"{self._shown(self.theta)} after {self.done:,} iterations"
        if error is None or self._ran_away():
            raise SampleError(
                f"The chain of level {self.chain.index} diverged, to {place}. "
                "Try a smaller `step.gain`, a larger `step.offset`, or `bounds`."
            ) from None
        raise SampleError(f"{error}\nThe chain was at {place}.") from None

    def _checked_slope(self) -> Slope:
        chain, d = self.chain, len(self.start)
        if self._ran_away():
            self.fail()
        point = self.domain.project(self.theta)
        slope = self._slope(point) or Slope(np.zeros((d, d)), np.zeros((1, d, d)), *[np.eye(d)] * 2)
        if chain.index == 0 and chain.iterations >= self.least_for_a_sign and not slope.least > 0:
            # The start comes first: a chain of the right sign may overshoot to where H turns back.
            self._check_sign(self.start, first := self._slope(self.start))
            if first is None or not first.least > 0:
                self._check_sign(point, slope)
        return slope

    def _response(self, slope: Slope, tally: SegmentSums) -> _Response:
        chain, basis = self.chain, slope.basis
        jacobian = slope.within(slope.matrix)
        # Equal eigenvalues are moved apart, since they may share their eigenvectors.
        jacobian += np.diag(1e-4 * np.arange(len(jacobian)) * np.diag(jacobian))
        values, vectors = np.linalg.eig(jacobian)
        rates = values.astype(np.complex128)
        last = chain.steps.at(self.done) * rates
        # Even the last step overshoots by more than it corrects.
        bouncing = self.done >= _FEW and bool(((np.abs(1 - last) > 1) & (last.real > 1)).any())
        if bouncing and not tally.projections.any():
            self.fail()
        stride = chain.steps.at(self.done // 2 + 1) * rates.real.max(initial=0.0)
        work = np.full((2, len(rates)), 0.0 if chain.averaged else 1.0, np.complex128)
        gains = np.zeros((len(self.ends), len(rates), len(rates)), np.complex128)
        steps = chain.steps.formula, chain.steps.knots(self.done)
        respond(*steps, self.emphasis, chain.averaged, self.ends, rates, work, gains)
        into, back = np.linalg.pinv(vectors) @ basis.T @ self.matrix, basis @ vectors
        modes = (gains * (into @ tally.noise @ into.conj().T)).sum(0)
        total = tally.weights.sum() if chain.averaged else 1.0
        memory = np.abs(work[0]).max(initial=0.0) / total
        return _Response((back @ modes @ back.conj().T).real / total**2, memory, stride, bouncing)

    def _heads_out(self, residual: Floats, slope: Slope) -> bool:
        """Whether this mean of H leads out of the domain, and not back from its boundary."""
        reach = 1 / max(slope.least, 1 / (self.chain.steps.at(self.done) * self.done))
        goal = self.domain.project(self.theta) - reach * self.matrix @ residual
        return not np.allclose(self.domain.project(goal), goal, 1e-12, 0)

    def report(self) -> ChainReport:
        slope, tally, d = self._checked_slope(), self.tally(), len(self.start)
        if not np.isfinite(tally.noise).all():
            self.fail()
        covariance, memory, stride, bouncing = self._response(slope, tally)
        variance, weights = np.maximum(np.diag(covariance), 0.0), tally.weights
        window = slice(0 if memory > FORGOTTEN else -1, None)
        weight = weights[window].sum()
        residual = tally.residuals[window].sum(0) / weight
        noise = weights[window] @ np.diagonal(tally.noise[window], 0, 1, 2) / weight**2
        # An entry of H with little noise of its own still follows the wandering of the iterate.
        raw = slope.matrix
        noise = np.maximum(noise, np.diag(raw @ covariance @ raw.T))
        noise = np.maximum(noise, (1e-12 * np.abs(raw) @ np.abs(self.theta)) ** 2)
        halves, halves_variance = np.zeros((2, d))
        if self.chain.averaged and len(weights) > 1:
            early, late = weights[:-1].sum(), weights[-1]
            halves = tally.iterates[:-1].sum(0) / early - tally.iterates[-1] / late
            floor = (1e-12 * self.theta) ** 2
            halves_variance = np.maximum(variance * (early + late) ** 2 / (early * late), floor)
        projected = tally.projections[-1]
        if (residual**2 <= DRIFT_LIMIT**2 * noise).all():
            projected *= slope.basis.shape[1] == d  # on a simplex, every step is projected
        elif projected and not self._heads_out(residual, slope):
            projected = 0.0
        return ChainReport(
            self.estimate(),
            variance,
            residual,
            noise,
            halves,
            halves_variance,
            np.full(d, slope.least),
            np.full(d, projected),
            self.own_scores(window),
            *(np.full(d, float(each)) for each in (memory, stride, bouncing)),
        )
