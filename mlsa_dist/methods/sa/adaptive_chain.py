"""The chain for VaR and ES on samples that are refined while they lie near the iterate.

The refined sample X′ decides whether an iteration is a hit, but a hit adds the unrefined X to the
shortfall: ξ + (X − ξ)·1{X′ ≥ ξ}/(1 − α). Refinement stops when a mean strays from the iterate, so
(X′ − ξ)⁺ would keep a bias of the order of the base level's. The mean of X given a fully refined X′
is X′, so this term has the bias of the refined level.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.chains.refine import run_refined
from mlsa_dist.kernels.chains.refiner import REFINER, workspace
from mlsa_dist.kernels.clock import Pace
from mlsa_dist.kernels.memory import LANES, address_of
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.sa.chains import Recursion
from mlsa_dist.methods.sa.quantile_chain import QuantileChain, QuantileRecursion
from mlsa_dist.methods.sa.steps import Steps
from mlsa_dist.models.compiled import CompiledSampler
from mlsa_dist.models.points import FOR_CHAINS
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

_MOST_RECENT = 2**15
"""The latest samples that are kept for the density, however far out the tail is."""
_FIRST_SLICE = 2**22
"""Normals in the first call of the kernel: some milliseconds, after which it can be stopped."""


class Refinement(NamedTuple):
    """When a level draws more inner samples.

    A leg that was refined k times, and so has `sizes[j]` inner samples, goes on while its iterate
    is within widths[leg][k]·√max(tₙ + lifts[j], 1) of their mean.
    """

    sizes: tuple[int, ...]
    """From the coarsest leg's base to the most that the fine leg can reach."""
    widths: tuple[tuple[float, ...], ...]
    """For each leg, one for each refinement that it may make."""
    lifts: tuple[float, ...]
    saturation: Steps
    """The sequence uₙ."""
    logarithmic: bool
    """Whether tₙ is −ln(uₙ)/2, or else 1/uₙ."""
    sampled: bool
    """Whether the widths are in units of the standard deviation of the inner samples."""
    joint: bool
    """Whether the coarse leg is refined one time less than the fine one, whatever its iterate."""

    def expected_samples(self, means: Mapping[int, Floats], at: float, iterations: int) -> float:
        """The inner samples that refinement adds to an iteration, half way through a chain.

        `means` has some scenarios' values by their number of inner samples, and `at` stands for
        the iterate. How a scenario's value moves from one number to the next gives its spread.
        """
        spread: Floats | float = 1.0
        if self.sampled and len(means) > 1:
            pairs = pairwise(sorted(means))
            moves = [(means[more] - means[few]) ** 2 / (1 / few - 1 / more) for few, more in pairs]
            spread = np.sqrt(np.mean(moves, axis=0))
        u = self.saturation.at(iterations // 2 + 1)
        time = -math.log(u) / 2 if self.logarithmic else 1 / u
        added, near = 0.0, np.ones(1, bool)
        for stop, width in enumerate(self.widths[0], len(self.widths) - 1):
            reach = width * spread * math.sqrt(max(time + self.lifts[stop], 1.0))
            near = near & (np.abs(means[self.sizes[stop]] - at) < reach)
            added += float(near.mean()) * (self.sizes[stop + 1] - self.sizes[stop])
        return added


@dataclass(frozen=True, kw_only=True)
class RefinedChain(QuantileChain):
    refinement: Refinement

    def begin(self, target: Target, stream: Stream) -> Recursion:
        return RefinedRecursion(self, target, stream)


@lru_cache(256)
def _record(rule: Refinement, iterations: int) -> NDArray[np.void]:
    """A `REFINER` but for its addresses."""
    record = np.zeros(1, REFINER)
    job = record[0]
    job["iterations"], job["legs"] = iterations, len(rule.widths)
    job["saturation"] = rule.saturation.formula
    for name in ("logarithmic", "sampled", "joint"):
        job[name] = getattr(rule, name)
    job["sizes"][: len(rule.sizes)], job["lifts"][: len(rule.lifts)] = rule.sizes, rule.lifts
    job["first"][0] = len(rule.widths) - 1
    for leg, widths in enumerate(rule.widths):
        job["cap"][leg], job["widths"][leg, : len(widths)] = len(widths), widths
    return record


class RefinedRecursion(QuantileRecursion):
    def __init__(self, chain: RefinedChain, target: Target, stream: Stream) -> None:
        super().__init__(chain, target)
        sampler, rule = target.sampler(chain.legs, stream, points=FOR_CHAINS), chain.refinement
        assert isinstance(sampler, CompiledSampler)
        self._sampler, self._depths = sampler, len(rule.widths[0]) + 1
        self._recent = np.empty(min(self.recent_count, chain.iterations, _MOST_RECENT))
        self._scratch, fields = np.empty(LANES), sampler.program.fields
        self._pace = Pace(_FIRST_SLICE // (rule.sizes[-1] * int(fields["normals"])))
        self._record = _record(rule, chain.iterations).copy()
        job = self._job = self._record[0]
        self._rows, job["rows"], job["copies"] = workspace(
            len(rule.sizes), int(fields["state_rows"])
        )
        job["draw"] = sampler.address

    @property
    def cost(self) -> float:
        return self.done * self._sampler.unit_cost + float(self._job["drawn"])

    def advance(self, count: int) -> None:
        address, steps = address_of(self._record), self.chain.steps
        for _, size in self._pace.slices(count):
            table = steps.table(self.done, size + LANES, self.chain.iterations)
            self._sampler.check(
                run_refined(
                    address,
                    size,
                    self.state,
                    self._recent,
                    self._scratch,
                    steps.formula,
                    table,
                    self.rule,
                )
            )
            self.done += size

    def recent(self) -> Floats:
        return self._recent

    def counts(self) -> Floats:
        return np.array(self._job["counts"][: self._depths])
