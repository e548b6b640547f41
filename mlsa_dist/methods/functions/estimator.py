"""An index set that grows with its samples until the error is under the target.

It refines only as far as the samples at hand can judge. So it can stop after any round with a
surface whose bias and noise are in balance.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import BIAS_SHARE, Allocation, room_beside
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.checks import provoked_ranges
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.loop import Estimator, concluded, refine
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import FEW_EVENTS, Reading
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.tally import Counts, Tally, draw, price
from mlsa_dist.methods.functions.frontier import Candidate, Frontier
from mlsa_dist.methods.functions.indices import Hierarchy, Index, IndexTally, parents
from mlsa_dist.methods.functions.sampling import StencilSource, work
from mlsa_dist.methods.functions.stencils import Residual
from mlsa_dist.methods.moments import BLOCK_WORK
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag, Floats

FIRST_SAMPLES = 32
_SETTLING = 1.2
"""The index set is settled once the standard error is within this multiple of the target."""
_MOST_TERMS = 2000
_LEAST_GAIN = 0.01
"""The share of the mean square error below which a term does not repay its tasks."""
_AUDIT_SHARE = 0.02
"""Of the work so far, for a look between the nodes."""


class IndexSetEstimator(Estimator):
    """One surface, or one node of a grid. After `rounds`, `terms` hold the estimate."""

    def __init__(
        self,
        budget: Budget,
        hierarchy: Hierarchy,
        rmse: float,
        max_nodes: int,
        averaging: float = 1.0,
        sampling: Sampling = INDEPENDENT,
    ) -> None:
        """`averaging` is the share of the variance that will be left in the final error."""
        super().__init__(budget, Quantity(Probe()), min(rmse, 1e100))  # it will be squared
        self.hierarchy, self.sampling = hierarchy, sampling
        self.terms: dict[Index, IndexTally] = {}
        self.doubt: Doubt | None = None
        self._opened: dict[Index, IndexTally] = {}
        self._max_nodes, self._averaging = max_nodes, averaging
        self._audits, self._missed, self._pause, self._is_short = 0, 0.0, 0.0, False
        self._least = 1024 if hierarchy.target.model.is_compiled else 128
        """The fewest samples of the first term that can speak for the payoff's law."""

    @property
    def bias(self) -> float:
        """The estimate, doubled as far as the target leaves room: where there is little noise,
        an interval must reach beyond the typical bias to hold at most points."""
        bias = max(self.frontier.bias, self._missed)
        room = math.sqrt(max(self.rmse * self.rmse - self.stderr * self.stderr, 0.0))
        return max(bias, min(2 * bias, room))

    @property
    def error(self) -> float:
        return math.hypot(self.stderr, self.frontier.bias)

    @property
    def outlook(self) -> float:
        """The root of a cost to compare others by: the work so far, and that which noise needs."""
        done = sum(term.count * term.work for term in self.terms.values())
        return math.hypot(math.sqrt(done), self._effort / self.rmse)

    def rounds(self, pause: float = 0.0) -> Rounds[None]:
        """Until it is done, or until it has reached the accuracy `pause`. It can then go on."""
        self._pause = pause
        self.doubt = self.doubt or (yield from concluded(self.budget, refine(self)))

    def _counts(self, by_index: Mapping[Index, int]) -> Counts:
        for index in by_index.keys() - self._opened.keys():
            self._opened[index] = IndexTally(self.hierarchy, index, self.sampling)
        return {self._opened[index]: count for index, count in by_index.items()}

    def begin(self) -> Rounds[Counts]:
        """Under a tight budget, fewer samples and then fewer indices."""
        yield from ()
        if self.terms:
            return {}
        indices, left = self.hierarchy.first_indices(), self.budget.left
        works = np.cumsum([self.hierarchy.work(index) for index in indices])
        samples = int(max(min(FIRST_SAMPLES, left / works[-1]), self.sampling.groups, 2))
        return self._counts(
            dict.fromkeys(indices[: max(np.sum(samples * works <= left), 1)], samples)
        )

    def assess(self) -> Allocation:
        self.terms = {i: self._opened[i] for i in sorted(self._opened) if self._opened[i].count}
        terms = list(self.terms.values())
        for term in terms:
            term.read()
        readings = Reading.stack([term.reading for term in terms])
        seen, counts = readings.evened(readings.variance), readings.samples
        unseen = readings.event(self._inherited_jumps()) / counts
        noise = np.sqrt((seen + unseen) / counts)[:, 0]
        self.stderr = math.sqrt(self._averaging * noise @ noise)
        works = np.array([term.work for term in terms])
        self._effort = float(np.sqrt(self._averaging * seen[:, 0] * works).sum())
        """The least cost of a standard error s is (effort/s)²."""
        noises = dict(zip(self.terms, noise.tolist(), strict=True))
        self.frontier = Frontier(self.hierarchy, self.terms, noises)
        share = min(self.frontier.bias / self.rmse, math.sqrt(BIAS_SHARE)) ** 2
        least = np.array([self._least, *[FIRST_SAMPLES] * (len(terms) - 1)])
        gain = math.sqrt(self._averaging) / self.rmse
        variances, unseen = (seen + unseen) * gain * gain, unseen * gain * gain
        room = room_beside(np.array([share]))
        return Allocation(terms, readings.scaled(gain), variances, room, least, unseen)

    def _inherited_jumps(self) -> Floats:
        """A difference of an indicator is nearly always 0, so a few samples may show no variance at
        all. Such a term is supposed to jump as its parents do."""
        jumps: dict[Index, float] = {}
        largest = max(term.jump for term in self.terms.values())
        for index, term in self.terms.items():
            inherited = min((jumps[parent] for parent in parents(index)), default=largest)
            few = term.reading.events[0] < FEW_EVENTS
            jumps[index] = max(term.jump, inherited) if few else term.jump
        return np.array([[jumps[i] * term.difference.hat_mass] for i, term in self.terms.items()])

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        yield from ()
        if doubt := self.hierarchy.resolutions.doubt:
            raise doubt
        wanted = self._counts(self._new_indices())
        # What is left of a budget goes to the terms at hand: a new one would be mostly noise.
        self._is_short = price(wanted) > self.budget.left
        return {} if self._is_short else wanted

    def check_variance(self, allocation: Allocation) -> Rounds[Counts]:
        """One node may well be constant, so the baseline judges all of its nodes together."""
        believed = not self.hierarchy.axes or bool(self.quantity.may_be_constant)
        is_flat = not any(term.norm for term in list(self.terms.values())[1:])
        if not (believed or is_flat or self.has_varied):
            believed = yield from is_noiseless(self.budget, self.hierarchy)
        self.quantity.may_be_constant = believed
        return (yield from super().check_variance(allocation))

    @property
    def has_varied(self) -> bool:
        return any(term.variance for term in self.terms.values())

    def is_paused(self, allocation: Allocation) -> bool:
        return self.stderr < self._pause

    def allocate(self, allocation: Allocation) -> Counts:
        if self._pause > self.rmse:
            allocation = replace(allocation, room=np.array([0.9 * (self._pause / self.rmse) ** 2]))
        return allocation.next_counts(0.0)

    def _new_indices(self) -> dict[Index, int]:
        """Those that the bias demands, and those that cost less than they save."""
        tolerance = max(self.rmse, self.stderr / _SETTLING, min(0.75 * self._pause, 1e100))
        total, frontier = tolerance * tolerance, self.frontier
        squared = frontier.bias**2
        scale = self._effort / (total - min(squared, BIAS_SHARE * total)) if total else 0.0
        offers = []
        for candidate in frontier.candidates:
            if (gain := frontier.gain(candidate)) > total / _MOST_TERMS**2:
                each = self.hierarchy.work(candidate.index)
                samples = scale * math.sqrt(self._averaging * candidate.variance / each)
                # Its variance is paid for twice: by its own samples, and by those of the rest.
                cost = each * (max(samples, FIRST_SAMPLES) + samples)
                offers.append((gain / cost, gain, samples, candidate))
        wanted: dict[Index, int] = {}
        obstacle = ""
        for profit, gain, samples, candidate in sorted(offers, key=lambda offer: -offer[0]):
            needed = squared > BIAS_SHARE * total
            if not needed and (profit * scale * scale <= 1 or gain < _LEAST_GAIN * total):
                continue
            if blocked := self._obstacle(candidate, wanted):
                obstacle = obstacle or (blocked if needed else "")
                if candidate.bias**2 > BIAS_SHARE * total:
                    raise Doubt(Flag.BIAS, blocked)
                continue
            wanted |= dict.fromkeys(self._missing([candidate.index]), FIRST_SAMPLES)
            wanted[candidate.index] = max(int(samples / 4), FIRST_SAMPLES)
            squared -= gain
        if obstacle and not wanted:
            raise Doubt(Flag.BIAS, obstacle)
        return wanted

    def _missing(self, indices: Iterable[Index]) -> list[Index]:
        """These indices and all below them, as far as they are not in the set."""
        found: dict[Index, None] = {}
        while indices := [i for i in indices if i not in self.terms and i not in found]:
            found |= dict.fromkeys(indices)
            indices = [parent for index in indices for parent in parents(index)]
        return list(found)

    def _obstacle(self, candidate: Candidate, wanted: Iterable[Index]) -> str:
        """Why a candidate cannot be added, if it cannot."""
        hierarchy, index = self.hierarchy, candidate.index
        resolution = hierarchy.coupling(index).fine
        if resolution > MAX_RESOLUTION or self.frontier.stalled(candidate):
            return f"the bias has not gone at a resolution of {resolution // hierarchy.ratio:,}."
        indices = {*self.terms, *wanted, *self._missing([index])}
        if len(indices) > _MOST_TERMS:
            return f"the bias has not gone with {_MOST_TERMS:,} indices. Vary fewer parameters."
        return too_large(hierarchy, indices, self._max_nodes)

    def _look_between_nodes(self, indices: list[Index]) -> Rounds[float | None]:
        """A lower bound on the error of interpolating with these indices, if the budget allows.

        Extrapolation cannot see a feature that lies between the nodes, or a wave that they alias.
        """
        hierarchy, self._audits = self.hierarchy, self._audits + 1
        stencil = Residual(tuple(map(hierarchy.difference, indices)), hierarchy.components)
        source = StencilSource(stencil, hierarchy.coupling(hierarchy.origin))
        each = work(hierarchy.target, stencil, source.coupling)
        tally = Tally(f"{hierarchy.name}-audit={self._audits}", source, each)
        counts = {tally: int(max(min(_AUDIT_SHARE * self.budget.spent, 4 * BLOCK_WORK) / each, 16))}
        if price(counts) > self.budget.left:
            return None
        yield from draw(self.budget, self.quantity.probe, counts)
        moments = tally.views[0].moments
        norm, noise = (math.sqrt(np.mean(x * x)) for x in (moments.mean, moments.stderr))
        return max(norm - 2 * noise, 0.0)

    def confirm(self, allocation: Allocation) -> Rounds[Counts]:
        """If the grids have missed something, double the coarsest."""
        if self._is_short:
            raise self.budget.exhausted()
        if not self.hierarchy.axes:
            return {}
        indices = [index for index in self.terms if not index[-1]]
        missed = yield from self._look_between_nodes(indices)
        if missed is None and self._audits > 1:
            raise self.budget.exhausted()
        self._missed = missed or 0.0
        if self._missed**2 <= BIAS_SHARE * self.rmse * self.rmse:
            return {}
        nodes, wanted, obstacle = self.hierarchy.nodes, dict[Index, int](), ""
        candidates = [each for each in self.frontier.candidates if not each.index[-1]]
        for candidate in sorted(candidates, key=lambda each: nodes(each.index)):
            obstacle = self._obstacle(candidate, wanted)
            if obstacle or sum(map(nodes, wanted)) >= sum(map(nodes, indices)):
                break
            wanted |= dict.fromkeys(self._missing([candidate.index]), FIRST_SAMPLES)
        if not wanted:
            raise Doubt(Flag.BIAS, obstacle)
        return self._counts(wanted)


def is_noiseless(budget: Budget, hierarchy: Hierarchy) -> Rounds[bool]:
    """Whether a payoff that has not varied can be taken to depend on the parameters alone."""
    if not (model := budget.target.model).is_compiled:
        return model.is_deterministic
    return not (yield from provoked_ranges(budget, hierarchy.resolutions.coarsest)).any()


def too_large(hierarchy: Hierarchy, indices: Iterable[Index], max_nodes: int) -> str:
    """Why the grids of these indices cannot be held, if they cannot."""
    sizes = [hierarchy.nodes(index) for index in indices]
    if sum(sizes) <= max_nodes:
        return ""
    advice = 'Use grid = "sparse"' if hierarchy.tensor else "Narrow the box"
    return (
        f"A grid of {max(sizes):,} nodes is too large to hold: with the others it makes "
        f"{sum(sizes):,}, and `max_nodes` is {max_nodes:,}. {advice}, or raise `max_nodes`."
    )
