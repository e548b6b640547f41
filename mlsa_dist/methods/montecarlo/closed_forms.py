"""The optimal parameters of Lemaire and Pagès (2017), from a problem's structural constants.

Their formulas take constants of order one. Here the bias at resolution n is Σ cᵣ·n^(−αr) with
|cᵣ| = |c₁|·c̃^(r−1), which gives theirs when c₁ = c̃ = 1 and holds at any scale of the output.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import BIAS_LIMIT, Allocation
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.tally import Counts
from mlsa_dist.methods.core.telescoping import check_gaps
from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.moments import optimal_samples
from mlsa_dist.methods.montecarlo.candidates import Candidates, Choice
from mlsa_dist.methods.montecarlo.estimator import DesignEstimator
from mlsa_dist.outcome import Flag, Floats

_STAGES = (0.03, 0.2, 1.0)
"""The constants of the variance are measured on these shares of the samples themselves."""
_TOLERATED = 0.75
"""The squared bias, as the levels show it, beyond which a pilot's constants are not believed."""


class Expansion(NamedTuple):
    """The weak error, with c₁ in units of the accuracy."""

    order: float
    first: float
    growth: float

    def leading(self, refiners: Sequence[float]) -> float:
        """B, where extrapolation over these refiners of n leaves a bias of B·n^(−αR)."""
        logs = (len(refiners) - 1) * math.log(self.growth) - self.order * np.log(refiners).sum()
        return self.first * math.exp(logs)

    def resolution(self, refiners: Sequence[float]) -> float:
        """1/h*, at which the squared bias is 1/(1 + 2αR) of the mean squared error."""
        rate = self.order * len(refiners)
        return power(math.sqrt(1 + 2 * rate) * self.leading(refiners), 1 / rate)

    def plain_levels(self, coarsest: int, ratio: int) -> int:
        """MLMC's R."""
        return max(1 + levels_to_reach(max(self.resolution([1]) / coarsest, 1.0), ratio), 2)

    def weighted_levels(self, coarsest: int, ratio: int) -> int:
        """ML2R's R."""
        unit = self.order * math.log(ratio)
        start = 0.5 + (math.log(self.growth) - self.order * math.log(coarsest)) / unit
        square = start**2 + 2 * math.log(self.first / self.growth) / unit
        return max(math.floor(start + math.sqrt(max(square, 0.0))), 2)


class Sized(NamedTuple):
    """A design from the closed forms."""

    design: Design
    rate: float
    """The order in h of its bias, which leaves the variance 1/(1 + 1/(2·rate)) of the error."""
    bias: float

    @property
    def room(self) -> float:
        return 1 / (1 + 0.5 / self.rate)


class Constants(NamedTuple):
    """What the user gave, by resolution and in units of the accuracy. A pilot finds the rest."""

    first: float | None
    growth: float | None
    variance: float | None
    strong: float | None
    strong_order: float | None


def _shapes(terms: Sequence[Term], order: float) -> Floats:
    """Each term's standard deviation, beyond that of the limit, is at most √V₁ times this."""
    sums = [sum(abs(c) * n ** (-order / 2) for n, c in t.by_resolution.items() if n) for t in terms]
    return np.array(sums)


def bounded_variances(design: Design, given: Constants) -> Floats:
    """The bounds that the closed forms for q and N rest on, as (term, 1)."""
    whole = np.array([not term.is_difference for term in design.terms])
    spread = math.sqrt(given.strong or 0.0) * _shapes(design.terms, given.strong_order or 1.0)
    return (whole * math.sqrt(given.variance or 0.0) + spread)[:, None] ** 2


def _fitted_variances(run: DesignEstimator, given: Constants) -> Floats:
    """The same, with the constants that were left out set so that the bounds are attained."""
    design, steered = run.choice.design, run.quantity.steered
    terms, found = design.terms, run.choice.variances[:, steered]
    order = given.strong_order or run.now.levels.order[steered].min()
    shapes = _shapes(terms, order)[:, None]
    strong = np.full(found.shape[1], given.strong or 0.0)
    if given.strong is None and len(terms) > 1:
        work = [run.work(term) for term in terms[1:]]
        shares = np.abs(design.weights[1:]) * np.sqrt(work)
        strong = shares @ (found / shapes)[1:] / (shares @ shapes[1:])
    variances = strong * shapes**2
    variances[0] = found[0]
    if given.variance is not None and (given.strong is not None or len(terms[0].legs) == 1):
        variances[0] = (math.sqrt(given.variance) + np.sqrt(strong) * shapes[0]) ** 2
    return variances


def sample_counts(sized: Sized, variances: Floats, work: Sequence[float]) -> dict[Term, int]:
    """q·N."""
    terms, weights = sized.design
    counts = optimal_samples(np.square(weights)[:, None] * variances, work, sized.room)
    return {term: max(round_up(count), 2) for term, count in zip(terms, counts, strict=True)}


class _SizedEstimator(DesignEstimator):
    """Once the closed forms have sized a design, they are trusted unless the samples object."""

    sized: Sized | None = None

    def choose(self) -> Choice:
        return Candidates([self.sized.design]).choose(self.now) if self.sized else super().choose()

    def shortfalls(self) -> list[Doubt]:
        if not self.sized:
            return super().shortfalls()
        choice, steered, best, doubts = self.choice, self.quantity.steered, self.budget.best, []
        if (best.stderr[steered] > 1.5 * self.rmse).any():
            doubts.append(Doubt(Flag.VARIANCE, "the variance exceeds what the constants imply."))
        if (choice.bias**2 > 1 + 9 * choice.spread**2)[steered].any():
            doubts.append(Doubt(Flag.BIAS, "the levels show more bias than the constants imply."))
        bias = self.sized.bias * self.rmse
        if self.sized.bias**2 > BIAS_LIMIT:
            doubts.append(Doubt(Flag.BIAS, f"the constants imply a bias of {bias:.2g}."))
        self.budget.best = replace(best, bias=np.full(len(best.value), bias))
        return doubts


class FromConstants(_SizedEstimator):
    """No pilot: the design's own terms are the only levels, and their counts are given."""

    def __init__(self, *arguments: Any, sized: Sized, counts: dict[Term, int]) -> None:
        super().__init__(*arguments)
        self._may_climb = False
        self.sized, self.design, self.pilot.rungs = sized, sized.design, sized.design.terms
        first = sized.design.terms[0]
        self._given = counts | {first: max(counts[first], self.quantity.least_plain)}

    def begin(self) -> Rounds[Counts]:
        """A quantile's grid is centred by a first eighth of the samples."""
        yield from ()
        share = 1 / 8 if self.quantity.least_plain else 1
        return self.counts({term: math.ceil(n * share) for term, n in self._given.items()})

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        moved, self.design = (yield from self.aim()), self.choice.design
        return self.counts(self._given) if moved else {}

    def allocate(self, allocation: Allocation) -> Counts:
        return {t: n for t, n in self.counts(self._given).items() if t.count < n}

    def check_variance(self, allocation: Allocation) -> Rounds[Counts]:
        self.quantity.may_be_constant = False  # to find out would take a job that is not planned
        if (yield from super().check_variance(allocation)):
            raise Doubt(Flag.VARIANCE, "the variance rests on too few samples to be believed.")
        return {}

    def confirm(self, allocation: Allocation) -> Rounds[Counts]:
        yield from ()
        if len(self.pilot.rungs) > 1:
            check_gaps(
                [term.resolution for term in self.pilot.rungs], *self.now.levels.gaps(), self.rmse
            )
        Doubt.raise_any([*self.coarseness(), *self.shortfalls()])
        return {}


class FromPilot(_SizedEstimator):
    """Measured rounds take over if the closed forms cannot keep to the limits or to the data."""

    def __init__(
        self,
        *arguments: Any,
        sizes: Callable[[Expansion], Sequence[Sized]],
        given: Constants,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._sizes, self._given, self._stages = sizes, given, list(_STAGES)
        self.pilot.bias_given, self.gave_up = given.first is not None, False

    def _size(self) -> None:
        now, given = self.now, self._given
        first, growth = max((each.constants() for each in now.biases[now.steered]), default=(1, 1))
        found = self._sizes(Expansion(self.order, given.first or first, given.growth or growth))
        found = [each for each in found if each.design.coarsest >= self.ladder.coarsest]
        if found and not self.pilot.bias_given:
            squares = Candidates(each.design for each in found).biases(now)[1]
            found = list(compress(found, squares[:, now.steered].max(axis=1) <= _TOLERATED))
        if found:
            candidates = Candidates(each.design for each in found)
            choice = candidates.choose(now, biases=np.array([each.bias for each in found]))
            if Flag.BUDGET not in choice.flags:
                self.sized, self.choice = found[candidates.designs.index(choice.design)], choice
        self.gave_up = self.sized is None

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        if not self.sized:
            if not (wanted := (yield from super().revise(allocation))) and not self.gave_up:
                self._size()
            return wanted
        biased = (self.choice.bias[self.quantity.steered] ** 2 > _TOLERATED).any()
        if self._stages and biased and not self.pilot.bias_given:
            self.sized, self.gave_up = None, True
            return {tally: tally.count + 1 for tally in allocation.tallies}
        if wanted := (yield from self.aim()):
            self._stages = list(_STAGES)
        return wanted

    def allocate(self, allocation: Allocation) -> Counts:
        if not self.sized:
            return super().allocate(allocation)
        self.design = self.sized.design
        if not self._stages:
            return {}
        work, share = list(map(self.work, self.design.terms)), self._stages.pop(0)
        counts = sample_counts(self.sized, _fitted_variances(self, self._given), work)
        counts = {term: max(math.ceil(n * share), self.fewest(term)) for term, n in counts.items()}
        return self.with_rungs(self.counts(counts))
