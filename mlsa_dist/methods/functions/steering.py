"""The loop that grows an index set and its sample counts until the error is under the target.

It works down to the target in stages, refining only as far as the samples at hand can judge. So it
can stop after any round with a surface whose bias and noise are in balance.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import islice

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.functions.frontier import Candidate, Frontier
from mlsa_dist.methods.functions.pilots import Budget, audit
from mlsa_dist.methods.functions.samples import Samples
from mlsa_dist.methods.functions.terms import FEW_EVENTS, Hierarchy, Index, Term, parents
from mlsa_dist.models import LevelModel
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag

FIRST_SAMPLES = 32
BIAS_SHARE = 0.35
"""The most of the mean square error that the bias may take. It is less sure than the variance."""
STAGE = 4.0
"""The most by which one round shrinks the standard error."""
_LAST_STAGE = 1.25
"""The index set is settled at this multiple of the target, before the last samples are drawn."""
_MOST_ROUNDS = 200
_MOST_TERMS = 2000
_RETRIES = 3
_PATIENCE = 2**23
"""Samples after which a variance that is still made of ever larger outliers is given up on."""
_LEAST_GAIN = 0.01
"""The share of the mean square error below which a term does not repay its tasks."""
_HEAVY = "A few outliers make up the variance: the tails of the payoff may be too heavy."


class Steering:
    """One replica. After `rounds`, `terms` hold the estimate."""

    stderr: float
    _samples: Samples

    def __init__(
        self,
        hierarchy: Hierarchy,
        accuracy: float,
        budget: Budget,
        max_nodes: int,
        averaging: float = 1.0,
    ) -> None:
        self.hierarchy, self.accuracy = hierarchy, min(accuracy, 1e100)  # it will be squared
        self.terms: dict[Index, Term] = {}
        self.flags, self.reason = Flag(0), ""
        self.budget, self._max_nodes = budget, max_nodes
        self._averaging = averaging
        self._retries = self._audits = 0
        self._missed = 0.0
        self._least = 128 if isinstance(hierarchy.target.model, LevelModel) else 1024
        """The fewest samples of the first term that can speak for the payoff's law."""

    @property
    def bias(self) -> float:
        """The estimate, doubled as far as the target leaves room: where there is little noise,
        an interval must reach beyond the typical bias to hold at most points."""
        bias = max(self.frontier.bias, self._missed)
        room = math.sqrt(max(self.accuracy * self.accuracy - self.stderr * self.stderr, 0.0))
        return max(bias, min(2 * bias, room))

    @property
    def error(self) -> float:
        return math.hypot(self.stderr, self.frontier.bias)

    @property
    def outlook(self) -> float:
        """The root of a cost to compare others by: the work so far, and that which noise needs."""
        done = sum(term.samples * term.work for term in self.terms.values())
        return math.hypot(math.sqrt(done), self.effort / self.accuracy)

    def rounds(self, pause: float = 0.0) -> Rounds[None]:
        """Until it is done, or until it has reached the accuracy `pause`. It can then go on."""
        if not self.terms:
            yield from self._draw(self._first_samples())
        for _ in range(_MOST_ROUNDS):
            if self.flags:
                return
            wanted = self._search() or self._refine(pause)
            if not wanted and self.stderr < pause:
                return
            wanted = wanted or self._top_up(pause) or self._settle()
            if not wanted and not self.flags and self.hierarchy.axes:
                wanted = yield from self._audit()
            if not wanted:
                return
            yield from self._draw(wanted)
        self._stop(Flag.VARIANCE, f"The error had not settled after {_MOST_ROUNDS} rounds.")

    def _stop(self, flag: Flag, reason: str) -> dict[Index, int]:
        if not self.flags:
            self.flags, self.reason = flag, reason
        return {}

    def _first_samples(self) -> dict[Index, int]:
        """Under a tight budget, fewer samples and then fewer indices."""
        indices = self.hierarchy.first_indices()
        works = np.cumsum([self.hierarchy.work(index) for index in indices])
        samples = int(max(min(FIRST_SAMPLES, self.budget.left / works[-1]), 2))
        count = max(int(np.sum(samples * works <= self.budget.left)), 1)
        if samples < FIRST_SAMPLES:
            self._stop(Flag.BUDGET, self.budget.reached)
        return dict.fromkeys(indices[:count], samples)

    def _draw(self, wanted: Mapping[Index, int]) -> Rounds[None]:
        terms = {index: self.terms.get(index) or Term(self.hierarchy, index) for index in wanted}
        cost = sum(terms[index].work * count for index, count in wanted.items())
        if self.terms and cost > self.budget.left:
            # What is left goes to the terms at hand: a new one with few samples is mostly noise.
            self._stop(Flag.BUDGET, self.budget.reached)
            stderr = max(self.accuracy / 2, self.stderr / STAGE)
            wanted = self._samples.within(self.budget.left, stderr)
            terms = {index: self.terms[index] for index in wanted}
        blocks = {index: terms[index].jobs(count) for index, count in wanted.items()}
        results = iter((yield from self.budget.spend([j for b in blocks.values() for j in b])))
        for index, jobs in blocks.items():
            terms[index].absorb(list(islice(results, len(jobs))))
            if not math.isfinite(terms[index].jump + terms[index].norm):
                raise SampleError("The payoff is so large that its moments overflow.")
        self.terms |= terms
        self._samples = Samples(self.terms, self._averaging)
        self.stderr, self.effort = self._samples.stderr, self._samples.effort
        self.frontier = Frontier(self.hierarchy, self.terms, self._samples.noise)

    def _search(self) -> dict[Index, int]:
        """If no sample has differed from another, look further for a rare event."""
        if self.stderr > 0:
            return {}
        most, first = self._least**2 // 4, self.hierarchy.first_indices()
        if (samples := self.terms[first[0]].samples) < most:
            return dict.fromkeys(first, int(min(15 * samples, most - samples)))
        if self.hierarchy.axes and not any(term.norm for term in list(self.terms.values())[1:]):
            reason = f"All {samples:,.0f} samples gave one value, so a rarer event would be missed."
            self._stop(Flag.VARIANCE, reason)
        return {}

    def _refine(self, pause: float) -> dict[Index, int]:
        """The new indices that the bias demands, and those that cost less than they save."""
        tolerance = max(self.accuracy, self.stderr / _LAST_STAGE, min(0.75 * pause, 1e100))
        total, frontier = tolerance * tolerance, self.frontier
        squared = frontier.bias**2
        scale = self.effort / (total - min(squared, BIAS_SHARE * total)) if total else 0.0
        offers = []
        for candidate in frontier.candidates:
            if (gain := frontier.gain(candidate)) > total / _MOST_TERMS**2:
                work = self.hierarchy.work(candidate.index)
                samples = scale * math.sqrt(self._averaging * candidate.variance / work)
                # Its variance is paid for twice: by its own samples, and by those of the rest.
                price = work * (max(samples, FIRST_SAMPLES) + samples)
                offers.append((gain / price, gain, samples, candidate))
        wanted: dict[Index, int] = {}
        obstacle = ""
        for profit, gain, samples, candidate in sorted(offers, key=lambda offer: -offer[0]):
            needed = squared > BIAS_SHARE * total
            if not needed and (profit * scale * scale <= 1 or gain < _LEAST_GAIN * total):
                continue
            if blocked := self._obstacle(candidate, wanted):
                obstacle = obstacle or (blocked if needed else "")
                if candidate.bias**2 > BIAS_SHARE * total:
                    return self._stop(Flag.BIAS, blocked)
                continue
            wanted |= dict.fromkeys(self._missing([candidate.index]), FIRST_SAMPLES)
            wanted[candidate.index] = max(int(samples / 4), FIRST_SAMPLES)
            squared -= gain
        return self._stop(Flag.BIAS, obstacle) if obstacle and not wanted else wanted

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
            return f"The bias has not gone at a resolution of {resolution // hierarchy.ratio:,}."
        indices = {*self.terms, *wanted, *self._missing([index])}
        if len(indices) > _MOST_TERMS:
            return f"The bias has not gone with {_MOST_TERMS:,} indices. Vary fewer parameters."
        return too_large(hierarchy, indices, self._max_nodes)

    def _top_up(self, pause: float) -> dict[Index, int]:
        """More samples, for the next stage."""
        total = self.accuracy * self.accuracy
        last = math.sqrt(total - min(self.frontier.bias**2, BIAS_SHARE * total))
        if self.stderr <= last or self.flags:
            return {}
        reason = self.budget.out_of_reach(self.effort / self.accuracy)
        for term in self._doubtful():
            if (reason and term.records >= 2) or (term.records >= 4 and term.samples > _PATIENCE):
                return self._stop(Flag.VARIANCE, _HEAVY)
        if reason:
            return self._stop(Flag.BUDGET, reason)
        goal = 0.985 * last
        if self.stderr > _LAST_STAGE * self.accuracy:
            goal = max(0.95 * _LAST_STAGE * self.accuracy, self.stderr / STAGE, 0.95 * pause)
        return self._samples.to_reach(goal)

    def _doubtful(self) -> list[Term]:
        """The large terms whose variances rest on a few outliers."""
        return [
            term
            for term in self.terms.values()
            if term.events < FEW_EVENTS * (3 if term.records >= 2 else 1)
            and math.sqrt(self._averaging * term.variance * term.work) > 0.1 * self.effort
            and self._averaging * term.variance / term.samples > (0.07 * self.accuracy) ** 2
        ]

    def _settle(self) -> dict[Index, int]:
        """Twice the samples for those, a few times."""
        origin = self.hierarchy.origin
        if not self.flags and (short := int(self._least - self.terms[origin].samples)) > 0:
            return {origin: short}
        if self.flags or not (doubtful := self._doubtful()):
            return {}
        if self._retries >= _RETRIES:
            return self._stop(Flag.VARIANCE, _HEAVY)
        self._retries += max(term.samples for term in doubtful) >= 32 * FIRST_SAMPLES
        return {term.index: int(term.samples) for term in doubtful}

    def _audit(self) -> Rounds[dict[Index, int]]:
        """Look between the nodes. If the grids have missed something, double the coarsest."""
        self._audits += 1
        indices = [index for index in self.terms if not index[-1]]
        missed = yield from audit(self.hierarchy, indices, self.budget, self._audits)
        if missed is None:
            return self._stop(Flag.BUDGET, self.budget.reached) if self._audits > 1 else {}
        self._missed = missed
        if self._missed**2 <= BIAS_SHARE * self.accuracy * self.accuracy:
            return {}
        nodes, wanted, obstacle = self.hierarchy.nodes, dict[Index, int](), ""
        candidates = [each for each in self.frontier.candidates if not each.index[-1]]
        for candidate in sorted(candidates, key=lambda each: nodes(each.index)):
            obstacle = self._obstacle(candidate, wanted)
            if obstacle or sum(map(nodes, wanted)) >= sum(map(nodes, indices)):
                break
            wanted |= dict.fromkeys(self._missing([candidate.index]), FIRST_SAMPLES)
        return wanted or self._stop(Flag.BIAS, obstacle)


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
