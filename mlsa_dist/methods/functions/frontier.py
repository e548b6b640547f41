"""The bias that an index set leaves, from the terms just beyond it, and which of them to add."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.counts import levels_to_reach
from mlsa_dist.methods.functions.indices import Hierarchy, Index, IndexTally, moved, parents
from mlsa_dist.outcome import Floats

_GRID_DECAY = 0.25
"""Multilinear interpolation has order 2 at best."""
_FIRST_GRID_DECAY = 0.35
"""Level 1 holds a slope, which bounds the curvature at level 2 but gives no rate."""
_SLOWEST_DECAY = 0.85
_DECAY_SPREAD = 0.15
"""The relative change in the decay from one level to the next that is no surprise."""
_STALLED_FACTOR = 32


class _Belief(NamedTuple):
    size: float
    """The norm of a term's true mean."""
    decay: tuple[float, ...]
    """By axis, the factor from it to the next term."""


@dataclass(frozen=True)
class Candidate:
    """A term that is left out."""

    index: Index
    axis: int
    bias: float
    """The norm of it and of all that follow it along `axis`."""
    decay: float
    variance: float
    like: IndexTally
    """The term whose shape it is taken to have."""


class Frontier:
    """Extrapolates the means of the terms. A prediction stands unless the samples contradict it,
    since the mean of a fine term is often lost in its noise."""

    def __init__(
        self, hierarchy: Hierarchy, terms: Mapping[Index, IndexTally], noise: Mapping[Index, float]
    ) -> None:
        self._hierarchy, self._terms, self._noise = hierarchy, terms, noise
        self._beliefs: dict[Index, _Belief] = {}
        for index in sorted(terms, key=sum):
            self._beliefs[index] = self._believe(index)
        margin = {moved(index, axis, 1): None for index in terms for axis in hierarchy.free}
        found = (self._candidate(index) for index in margin if index not in terms)
        self.candidates = [candidate for candidate in found if candidate]

        self._squares = sum(candidate.bias**2 for candidate in self.candidates)
        total, apart = np.zeros((2, len(hierarchy.components)))
        for candidate in self.candidates:
            if candidate.like.norm:
                part = candidate.like.shape * (candidate.bias / candidate.like.norm)
                total, apart = total + part, apart + part * part
        self._profile = np.maximum(total * total, apart)
        # Terms of one sign add up to more than their squares do. Cancellation is never relied on.
        self.bias = math.sqrt(self._squares + max(float(np.mean(total * total - apart)), 0.0))

    def pointwise(self, bias: float) -> Floats:
        """The size of the bias at each component, with the root mean square `bias`. Half of it is
        spread evenly, since the shapes of the missing terms are only guessed."""
        mean = self._profile.mean()
        return bias * np.sqrt((1 + self._profile / mean) / 2 if mean else 1 + self._profile)

    def gain(self, candidate: Candidate) -> float:
        """The fall in the squared bias that adding a candidate should bring."""
        share = candidate.bias**2 / self._squares if self._squares else 0.0
        return self.bias**2 * share * (1 - candidate.decay**2)

    def stalled(self, candidate: Candidate) -> bool:
        """Whether a much finer resolution has not made the terms clearly smaller."""
        index, span = candidate.index, levels_to_reach(_STALLED_FACTOR, self._hierarchy.ratio)
        if candidate.axis < self._hierarchy.axes or index[-1] < span + 3:
            return False
        last, earlier = ((*index[:-1], index[-1] - back) for back in (1, 1 + span))
        least = self._terms[last].norm - 2 * self._noise[last]
        return least > 0.7 * (self._terms[earlier].norm + self._noise[earlier])

    def _prediction(self, index: Index) -> tuple[float, int] | None:
        """From the parents in which no axis drops to level 0, with the axis of the one chosen.

        Level 0 is no difference, so it says nothing of level 1.
        """
        found = []
        for axis, level in enumerate(index):
            if level > 1 and (parent := self._beliefs.get(moved(index, axis, -1))):
                has_rate = level > 2 or axis == self._hierarchy.axes
                found.append((has_rate, parent.size * parent.decay[axis], axis))
        return max(found)[1:] if found else None

    def _believe(self, index: Index) -> _Belief:
        norm, noise = self._terms[index].norm, self._noise[index]
        size = math.sqrt(max(norm * norm - noise * noise, 0.0))
        if predicted := self._prediction(index):
            low = math.sqrt(max(norm * norm - 2 * noise * noise, 0.0))
            has_rate = index[predicted[1]] > 2 or predicted[1] == self._hierarchy.axes
            size = min(max(predicted[0], low), size + noise * (1.5 if has_rate else 0.5))
            if index[-1] > 1:  # the bias of a scheme may change sign, and so vanish by chance
                before = self._beliefs[(*index[:-1], index[-1] - 1)]
                size = max(size, before.size * before.decay[-1] / 2)
        else:
            size = math.hypot(size, noise / 2)
        return _Belief(size, tuple(self._decay(index, axis) for axis in range(len(index))))

    def _decay(self, index: Index, axis: int) -> float:
        on_grid = axis < self._hierarchy.axes
        fastest = (
            _GRID_DECAY if on_grid else self._hierarchy.ratio**-self._hierarchy.resolutions.order
        )
        if index[axis] < 2:
            return _FIRST_GRID_DECAY if on_grid else fastest
        parent = moved(index, axis, -1)
        prior = fastest
        if index[axis] > 2:  # under half the order, a decay must be seen twice to be passed on
            last, before = (self._beliefs[moved(index, axis, -n)].decay[axis] for n in (1, 2))
            prior = min(last, max(before, math.sqrt(fastest)))
        ours, theirs = self._terms[index].norm, self._terms[parent].norm
        if not ours > self._noise[index] or not theirs > self._noise[parent]:
            return prior
        doubts = (self._noise[index] / ours) ** 2, (self._noise[parent] / theirs) ** 2
        measured = ours / theirs * math.sqrt((1 - doubts[0]) / (1 - doubts[1]))
        weight = 1 / (1 + sum(doubts) / _DECAY_SPREAD**2)
        return min(max(prior + weight * (min(measured, 1.0) - prior), fastest), _SLOWEST_DECAY)

    def _candidate(self, index: Index) -> Candidate | None:
        terms = self._terms
        if predicted := self._prediction(index):
            size, axis = predicted
            like = terms[moved(index, axis, -1)]
            decay, shrink = self._beliefs[like.index].decay[axis], 0.25
            if index[axis] > 2 and (before := terms[moved(index, axis, -2)].variance):
                shrink = min(max(like.variance / before, 1 / 16), 1.0)
            return Candidate(index, axis, size / (1 - decay), decay, like.variance * shrink, like)
        if max(index) > 1 or not all(parent in terms for parent in parents(index)):
            return None
        # Axes that have not been seen together interact no more than the weakest part of them.
        like = terms[min(parents(index), key=lambda parent: self._beliefs[parent].size)]
        axis = next(i for i, level in enumerate(like.index) if level != index[i])
        size = self._beliefs[like.index].size
        return Candidate(index, axis, size, _FIRST_GRID_DECAY, like.variance / 4, like)
