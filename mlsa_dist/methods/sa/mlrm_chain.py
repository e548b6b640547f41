"""The recursion of `mlrm` and `mlpr`. Each step is a multilevel estimate Zₙ at a fixed point.

    θₙ = project(θₙ₋₁ − γₙ·Zₙ(θₙ₋₁))                                    last iterate
    θₙ = θₙ₋₁ − γₙ·(Zₙ(project θₙ₋₁) + c·(θₙ₋₁ − project θₙ₋₁))         averaged with weights n^r

The samples of a step are drawn side by side, even where the unknown enters the dynamics.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import MlsaError
from mlsa_dist.kernels.clock import checkpoint
from mlsa_dist.kernels.memory import aligned
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.differences import (
    BLOCK,
    WIDTH,
    add_differences,
    add_level,
    draw_differences,
)
from mlsa_dist.methods.base import Result
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.sa.chains import Recursion, counts_in
from mlsa_dist.methods.sa.root_recursion import RootJob, RootRecursion, SegmentSums
from mlsa_dist.models import Leg, Model, Sampler
from mlsa_dist.models.compiled import CompiledSampler
from mlsa_dist.models.points import FOR_CHAINS
from mlsa_dist.outcome import Floats, Level
from mlsa_dist.targets import Target

_SLICE = 2**19
"""Work in one call of the kernel: about a millisecond, after which it can be stopped."""


class ScaledBound(NamedTuple):
    """constant + slope·‖θ‖^power: a bound Γ, divided by the noise or bias that is asked for."""

    constant: float
    slope: float
    power: float

    def at(self, theta: Floats) -> float:
        grown = self.slope * power(math.hypot(*theta), self.power) if self.slope else 0.0
        return min(self.constant + grown, 1e100)


class SamplingSchedule(NamedTuple):
    """The levels and samples of each step."""

    coarsest: int
    ratio: int
    antithetic: bool
    weak_order: float
    strong_order: float
    noise_decay: float
    noise: ScaledBound
    """Γ₁/σ₀."""
    bias: ScaledBound
    """Γ₂/ε₀."""

    def legs(self, level: int) -> tuple[Leg, ...]:
        """Level 0 is the paper's k = 1."""
        fine = self.coarsest * self.ratio**level
        coarse = fine // self.ratio
        groups = 0 if level == 0 else self.ratio if self.antithetic else 1
        return Leg(fine), *Leg(coarse).groups(groups)

    def samples(self, step: int, theta: Floats) -> list[int]:
        """The samples of each level that step n uses."""
        ratio, b, r = self.ratio, self.strong_order, self.noise_decay
        reach = self.bias.at(theta) * step ** ((1 + r) / 2)
        reach = max(reach / power(self.coarsest, self.weak_order), 1.0)
        levels = min(1 + levels_to_reach(reach, ratio**self.weak_order), 64)
        kappa = self.noise.at(theta) ** 2 * step**r
        kappa *= levels if b == 0.5 else power(ratio, levels * max(0.5 - b, 0))
        return [round_up(kappa * ratio ** (-k * (b + 0.5))) for k in range(1, levels + 1)]

    def cost(self, model: Model, steps: int, theta: Floats) -> float:
        """The cost of all steps, if they stayed at one point. It is interpolated over 256 steps."""
        work = [model.work(self.legs(level)) for level in range(len(self.samples(steps, theta)))]
        marks = np.unique(np.linspace(1, steps, 256).round()).astype(int).tolist()
        costs = [sum(map(float.__mul__, work, self.samples(n, theta))) for n in marks]
        return float(np.trapezoid(costs, marks)) + (costs[0] + costs[-1]) / 2


@dataclass(frozen=True)
class MultilevelChain(RootJob):
    """The one job of a replica of `mlrm` or `mlpr`."""

    schedule: SamplingSchedule = field(kw_only=True)
    pull: float = field(kw_only=True)

    def begin(self, target: Target, stream: Stream) -> Recursion:
        return MultilevelRecursion(self, target, stream)

    @property
    def least_gain(self) -> float:
        return (1 + self.schedule.noise_decay) / 2

    @property
    def best_gain(self) -> float:
        """At g the variance is of order g²/(g − `least_gain`), which is least at twice that."""
        return 2 * self.least_gain

    def refinements(self, result: Result) -> Floats:
        return np.empty(0)

    def levels(self, result: Result) -> list[Level]:
        """The differences of H over the whole run, with the time shared out by cost."""
        d, levels = len(self.start), []
        for index, row in enumerate(counts_in(result).reshape(-1, 2 + 2 * d)):
            seconds = result.seconds * row[1] / max(result.cost, 1e-300)
            resolution = self.schedule.legs(index)[0].resolution
            levels.append(Level(row[2 : 2 + d], row[2 + d :], row[0], row[1], seconds, resolution))
        return levels


class MultilevelRecursion(RootRecursion):
    chain: MultilevelChain

    def __init__(self, chain: MultilevelChain, target: Target, stream: Stream) -> None:
        super().__init__(chain, target, stream)
        d, count = len(self.start), len(self.ends)
        self.theta, self._inside = self.start.copy(), self.start.copy()
        self.emphasis = chain.schedule.noise_decay
        shapes = (), (), (d,), (d,), (d, d)
        self._tally = SegmentSums(*(np.zeros((count, *shape)) for shape in shapes))
        self._segment, self._sums = 0, np.zeros((1 + d, d))
        self._scratch = aligned(2 * WIDTH + BLOCK * d * len(chain.schedule.legs(1)))
        self._samplers: list[Sampler] = []
        self._totals: list[Floats] = []

    @property
    def cost(self) -> float:
        return sum(sampler.cost for sampler in self._samplers) + self.slope_cost

    def _draw(self, sampler: Sampler, count: int) -> None:
        if not isinstance(sampler, CompiledSampler):
            for x in sampler.chunks(count):
                add_differences(x, self._sums, self._scratch)
            return
        size = sampler.lanes * math.ceil(_SLICE / sampler.unit_cost / sampler.lanes)
        for start in range(0, count, size):
            checkpoint()
            some = min(size, count - start)
            sampler.check(draw_differences(sampler.address, some, self._sums, self._scratch))
        sampler.cost += count * sampler.unit_cost

    def _estimate_residual(self) -> Floats:
        """Zₙ, followed by the rows of its covariance."""
        schedule, varied = self.chain.schedule, self.target.varied(self._inside)
        step = np.zeros_like(self._sums)
        for level, count in enumerate(schedule.samples(self.done + 1, self._inside)):
            if level == len(self._samplers):
                stream = self.stream.child(level)
                legs = schedule.legs(level)
                self._samplers.append(self.target.sampler(legs, stream, points=FOR_CHAINS))
                self._totals.append(np.zeros(2 + 2 * len(self.start)))
            self._samplers[level].vary(varied)
            self._draw(self._samplers[level], count)
            add_level(self._sums, count, step, self._totals[level])
        return step

    def _step(self) -> None:
        step = self._estimate_residual()
        push = self.matrix @ step[0] + self.chain.pull * (self.theta - self._inside)
        move = self.chain.steps.at(self.done + 1) * push
        if not (size := math.hypot(*move)) < 1e150:
            raise OverflowError
        self.done, self.first_move = self.done + 1, self.first_move or size
        free = self.theta - move
        self._inside = self.domain.project(free)
        self.theta = free if self.chain.averaged else self._inside
        tally, i = self._tally, self._segment
        weight = (self.done / self.chain.iterations) ** self.emphasis
        tally.weights[i] += weight
        tally.projections[i] += math.dist(free, self._inside) > 1e-12 * math.hypot(*free)
        tally.iterates[i] += weight * (self.theta - self.start)
        tally.residuals[i] += weight * step[0]
        tally.noise[i] += weight * step[1:]
        self._segment += self.done == self.ends[i]

    def advance(self, count: int) -> None:
        for _ in range(count):
            try:
                with np.errstate(all="ignore"):
                    self._step()
            except OverflowError:
                self.fail()
            except MlsaError as error:  # also a failed projection, or bounds that ask too much
                self.fail(error)

    def estimate(self) -> Floats:
        if not self.chain.averaged:
            return self.theta.copy()
        mean = self._tally.iterates.sum(0) / self._tally.weights.sum()
        return self.domain.project(self.start + mean)

    def tally(self) -> SegmentSums:
        return self._tally._replace(noise=self._tally.noise / self.lengths[:, None, None])

    def counts(self) -> Floats:
        """For each level: its samples, its cost, and the mean and the variance of a difference."""
        table, d = np.array(self._totals), len(self.start)
        table[:, 2 : 2 + d] /= table[:, :1]
        table[:, 2 + d :] = np.maximum(table[:, 2 + d :], 0.0) / table[:, 1:2]
        table[:, 1] = [sampler.cost for sampler in self._samplers]
        table[0, 1] += self.slope_cost
        return table.ravel()
