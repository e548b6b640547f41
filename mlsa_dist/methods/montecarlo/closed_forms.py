"""The optimal parameters of Lemaire and Pagès (2017), from a problem's structural constants.

Their formulas take constants of order one. Here the bias at resolution n is Σ cᵣ·n^(−αr) with
|cᵣ| = |c₁|·c̃^(r−1), which gives theirs when c₁ = c̃ = 1 and holds at any scale of the output.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.counts import levels_to_reach, power, round_up
from mlsa_dist.methods.moments import optimal_samples
from mlsa_dist.methods.montecarlo.menu import BIAS_LIMIT, Menu
from mlsa_dist.methods.montecarlo.steering import Menus, conclude, measured, pilot
from mlsa_dist.methods.montecarlo.survey import Survey
from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.outcome import Flag, Floats, Outcome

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


def _fitted_variances(survey: Survey, design: Design, found: Floats, given: Constants) -> Floats:
    """The same, with the constants that were left out set so that the bounds are attained."""
    terms, steered = design.terms, survey.ledger.steered
    found, order = found[:, steered], given.strong_order or survey.profile.order[steered].min()
    shapes = _shapes(terms, order)[:, None]
    strong = np.full(found.shape[1], given.strong or 0.0)
    if given.strong is None and len(terms) > 1:
        work = [survey.ledger.target.model.work(term.legs) for term in terms[1:]]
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


def _finish(survey: Survey, sized: Sized, counts: dict[Term, int]) -> Rounds[Outcome]:
    ledger, design, accuracy = survey.ledger, sized.design, survey.accuracy
    yield from ledger.fill(counts)
    ledger.aim(design)
    survey.assess()
    doubts, found = survey.doubts(), Menu([design], ledger.target.model).choose(survey)
    # The constants are trusted, unless the samples plainly contradict them.
    counted = np.square(design.weights) / [ledger.count(term) for term in design.terms]
    if (counted @ found.variances > 2.25)[ledger.steered].any():
        doubts.append((Flag.VARIANCE, "the variance exceeds what the constants imply"))
    if (found.bias**2 > 1 + 9 * found.spread**2)[ledger.steered].any():
        doubts.append((Flag.BIAS, "the levels show more bias than the constants imply"))
    if sized.bias**2 > BIAS_LIMIT:
        doubts.append((Flag.BIAS, f"the constants imply a bias of {sized.bias * accuracy:.2g}"))
    bias = np.full(len(ledger.target.components), sized.bias)
    return conclude(ledger, design, found.variances, bias, accuracy, doubts)


def from_constants(survey: Survey, sized: Sized, counts: dict[Term, int]) -> Rounds[Outcome]:
    """No pilot. A quantile still has to be located, and its grid centred."""
    ledger = survey.ledger
    survey.skip_pilot(sized.design.terms)
    if ledger.least_plain:
        first = sized.design.terms[0]
        counts = counts | {first: max(counts[first], ledger.least_plain)}
        yield from ledger.begin(first.resolution)
        yield from ledger.fill({term: math.ceil(count / 8) for term, count in counts.items()})
        ledger.aim(sized.design)
    return (yield from _finish(survey, sized, counts))


def _give_up(survey: Survey, menus: Menus) -> Rounds[Outcome]:
    outcome = yield from measured(survey, menus, menus(survey.order).choose(survey))
    note = "the closed forms gave no usable levels, so measured rounds were used"
    return replace(outcome, message="; ".join(filter(None, [outcome.message, note])))


def from_pilot(
    survey: Survey, menus: Menus, sizes: Callable[[Expansion], Sequence[Sized]], given: Constants
) -> Rounds[Outcome]:
    """Measured rounds take over if the closed forms cannot keep to the limits or to the data."""
    ledger, model = survey.ledger, survey.ledger.target.model
    survey.bias_given = given.first is not None
    choice = yield from pilot(survey, menus)
    expansion = Expansion(survey.order, given.first or 1.0, given.growth or 1.0)
    if models := survey.biases[ledger.steered]:
        first, growth = max(each.constants() for each in models)
        expansion = Expansion(survey.order, given.first or first, given.growth or growth)
    candidates = sizes(expansion)
    if candidates and not survey.bias_given:
        squares = Menu([each.design for each in candidates], model).biases(survey)[1]
        sound = squares[:, ledger.steered].max(axis=1) <= _TOLERATED
        candidates = list(compress(candidates, sound))
    if candidates:
        menu = Menu([each.design for each in candidates], model)
        choice = menu.choose(survey, biases=np.array([each.bias for each in candidates]))
    if not candidates or Flag.BUDGET in choice.flags:
        return (yield from _give_up(survey, menus))
    sized = candidates[menu.designs.index(choice.design)]
    design, menu = sized.design, Menu([sized.design], model)
    work = [model.work(term.legs) for term in design.terms]
    # The constants of the variance are measured on a first part of the samples themselves.
    for share in (0.03, 0.2, 1.0):
        counts = sample_counts(
            sized, _fitted_variances(survey, design, choice.variances, given), work
        )
        counts = {
            term: max(math.ceil(n * share), survey.fewest(term)) for term, n in counts.items()
        }
        if share < 1:
            yield from ledger.fill(survey.with_rungs(counts))
            ledger.aim(design)
            survey.assess()
            choice = menu.choose(survey)
            if not survey.bias_given and (choice.bias[ledger.steered] ** 2 > _TOLERATED).any():
                return (yield from _give_up(survey, menus))
    return (yield from _finish(survey, sized, counts))
