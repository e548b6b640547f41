"""How many samples each term should have, given those that it has."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mlsa_dist.methods.functions.terms import FEW_EVENTS, Index, Term, parents
from mlsa_dist.outcome import Floats

_CAUTIOUS_GROWTH = 8


class Samples:
    """The terms' variances V and costs C at one moment. The best counts are N ∝ √(V/C)."""

    def __init__(self, terms: Mapping[Index, Term], averaging: float) -> None:
        """`averaging` is the share of the variance that will be left in the final error."""
        self._indices, self._averaging = list(terms), averaging
        unseen = _unseen_variances(terms)
        columns = [(t.samples, t.variance, unseen[i], t.work) for i, t in terms.items()]
        self._drawn, self._variance, self._unseen, self._work = np.array(columns).T
        noise = np.sqrt(self._variances(self._drawn))
        self.noise = dict(zip(terms, noise.tolist(), strict=True))
        self.stderr = math.sqrt(averaging * noise @ noise)
        self.effort = float(np.sqrt(averaging * self._variance * self._work).sum())
        """The least cost of a standard error s is (effort/s)²."""

    def to_reach(self, stderr: float) -> dict[Index, int]:
        """The cheapest further samples. A variance of few events is not trusted with many."""
        most = self._drawn * np.where(self._unseen, _CAUTIOUS_GROWTH, np.inf)
        return self._more(np.minimum(np.ceil(self._counts(self._scale_for(stderr))), most))

    def within(self, cost: float, stderr: float) -> dict[Index, int]:
        """The best further samples that `cost` buys, on the way to `stderr`."""
        if self.stderr <= stderr:
            return {}
        low, high = 0.0, self._scale_for(stderr)
        for _ in range(30):
            middle = (low + high) / 2
            fits = (self._counts(middle) - self._drawn) @ self._work <= cost
            low, high = (middle, high) if fits else (low, middle)
        return self._more(np.floor(self._counts(low)))

    def _variances(self, counts: Floats) -> Floats:
        return (self._variance + self._unseen / counts) / counts

    def _counts(self, scale: float) -> Floats:
        """scale·√(V/C), or more for a variance that may be unseen, or what is drawn."""
        seen = scale * np.sqrt(self._variance / self._work)
        unseen = np.cbrt(2 * self._unseen / self._work) * scale ** (2 / 3)
        return np.maximum(np.maximum(seen, unseen), self._drawn)

    def _scale_for(self, stderr: float) -> float:
        variance = stderr * stderr / self._averaging
        loads = (self._variance + self._unseen / self._drawn) * self._work
        scale = np.sqrt(loads).sum() / variance
        for _ in range(12):
            excess = self._variances(self._counts(scale)).sum() / variance
            if abs(excess - 1) < 0.005:
                break
            scale *= excess
        return float(scale)

    def _more(self, counts: Floats) -> dict[Index, int]:
        extra = zip(self._indices, (counts - self._drawn).tolist(), strict=True)
        return {index: int(count) for index, count in extra if count >= 1}


def _unseen_variances(terms: Mapping[Index, Term]) -> dict[Index, float]:
    """For each term, what one more deviation would add to its sum of squares, if it has seen few.

    A difference of an indicator is nearly always 0, so a few samples may show no variance at all.
    Such a term is supposed to jump as its parents do.
    """
    jumps: dict[Index, float] = {}
    unseen = {}
    largest = max(term.jump for term in terms.values())
    for index in sorted(terms, key=sum):
        term = terms[index]
        inherited = min((jumps[parent] for parent in parents(index)), default=largest)
        few = term.events < FEW_EVENTS
        jumps[index] = max(term.jump, inherited) if few else term.jump
        unseen[index] = few * jumps[index] * term.difference.hat_mass
    return unseen
