"""The designs that a method may use, and which of them reaches the accuracy at least cost."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.montecarlo.bias import Biases
from mlsa_dist.methods.montecarlo.survey import FEWEST, Survey
from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.models import Model
from mlsa_dist.outcome import Flag, Floats

BIAS_SHARE = 0.36
"""The most of the mean squared error that goes to the bias. Plain Monte Carlo is best at 1/3."""
BIAS_LIMIT = 0.5
"""The share that a design in progress may reach, and above which a result is flagged."""
_LOYALTY = 0.4
"""The price of the design in progress is measured, and the cheapest guess is likely too low."""


class Choice(NamedTuple):
    """A design, with figures by component and in units of the accuracy."""

    design: Design
    variances: Floats
    """Of one sample of each term, as (term, component)."""
    bias: Floats
    """The root mean square, with the sign of the mean."""
    spread: Floats
    """The standard deviation of that bias."""
    room: Floats
    """The variance that the steered components may have."""
    cost: float
    saving: float
    """How much less the best design would cost if the bias were known to equal its mean."""
    flags: Flag
    needed: float
    """The cost of the accuracy asked for, or infinity if no design reaches it."""
    fixed: bool
    """Whether the settings leave no other design."""


class Menu:
    """Arrays are (design, place), where the shorter designs are padded with weights of 0."""

    def __init__(self, designs: Sequence[Design], model: Model) -> None:
        self.designs = designs
        index: dict[Term, int] = {}
        self._places = np.zeros((len(designs), max(len(d.terms) for d in designs)), np.int64)
        self._weights = np.zeros(self._places.shape)
        for row, (terms, weights) in enumerate(designs):
            self._places[row, : len(terms)] = [index.setdefault(t, len(index)) for t in terms]
            self._weights[row, : len(terms)] = np.abs(weights)
        self._index = index
        self._work = np.array([model.work(term.legs) for term in index])[self._places]
        self._work *= self._weights > 0
        self._finest = np.array([design.finest for design in designs])
        self._whole = np.array([not term.is_difference for term in index])
        self._resolutions = np.array([term.resolution for term in index], np.float64)
        # A term is its finest leg plus multiples of the steps below it. They are taken as
        # uncorrelated, but that a step of indicators is 1 only where its fine leg is.
        steps = []
        for term, place in index.items():
            multiple, link = (0.0, 0.0) if term.is_difference else (-1.0, 1.0)
            link *= 2 if any(leg.skip for leg in term.legs) else 1
            for (fine, share), (coarse, _) in pairwise(term.by_resolution.items()):
                multiple += share
                steps.append((place, fine, coarse, multiple**2, multiple * link))
                link = 0.0
        self._steps = np.array(steps).reshape(-1, 5).T

    @cached_property
    def _biases(self) -> Biases:
        return Biases(self.designs)

    def biases(self, survey: Survey) -> Floats:
        """The predicted mean and mean square, as (2, design, component)."""
        if not survey.biases:
            return np.zeros((2, len(self.designs), survey.profile.plain.shape[1]))
        return np.stack([model.predict(self._biases) for model in survey.biases], axis=-1)

    def _variances(self, survey: Survey) -> Floats:
        profile, (places, fine, coarse, squares, links) = survey.profile, self._steps
        squares = squares + links * survey.ledger.bounded
        variances = profile.whole(self._resolutions) * self._whole[:, None]
        if len(places) and len(profile.coupled):
            np.add.at(variances, places.astype(int), squares[:, None] * profile.pair(fine, coarse))
        for term in survey.ledger.tallies:
            if (place := self._index.get(term)) is not None:
                variances[place] = profile.variance(term, variances[place])
        return variances[self._places]

    def choose(
        self, survey: Survey, current: Design | None = None, biases: Floats | None = None
    ) -> Choice:
        """The design that costs least from here on, or else the best that the limits allow.

        `biases`, one for each design, replace those that the survey predicts.
        """
        ledger, steered = survey.ledger, survey.ledger.steered
        variances = self._variances(survey)
        if biases is None:
            means, squares = self.biases(survey)
        else:
            means = np.outer(biases, np.ones(variances.shape[-1]))
            squares = means**2
        counts = np.zeros(len(self._index))
        for term in ledger.tallies.keys() & self._index.keys():
            counts[self._index[term]] = ledger.count(term)
        sunk = counts[self._places] * self._work
        plain = max(ledger.least_plain, survey.least)
        least = np.where(self._whole[self._places], plain, FEWEST) * self._work
        roots = self._weights[..., None] * np.sqrt(variances[..., steered] * self._work[..., None])
        total = roots.sum(axis=1)

        def costs(room: Floats) -> Floats:
            return np.maximum((roots * (total / room)[:, None]).max(axis=-1), least)

        def priced(bias: Floats, share: Floats | float) -> Floats:
            allowed = bias.max(axis=-1) <= share
            return np.where(allowed[:, None], costs(1 - np.minimum(bias, BIAS_LIMIT)), np.inf)

        bias = squares[:, steered]
        begun = np.array([design == current for design in self.designs])
        shares = np.where(begun, BIAS_LIMIT, BIAS_SHARE)
        prices = priced(bias, shares)
        to_go = np.maximum(prices - sunk, 0.0).sum(axis=1)
        best = int(np.argmin(to_go * np.where(begun, _LOYALTY, 1.0) + 1e-3 * prices.sum(axis=1)))
        needed, flags = float(prices[best].sum()), Flag(0)
        room = 1 - np.minimum(bias, BIAS_LIMIT)
        if not to_go[best] <= survey.left():
            # Precision far below a bias that cannot be removed is not worth paying for.
            room = np.maximum(1 - np.minimum(bias, 1 / 3), bias / 4 * (len(self.designs) > 1))
            to_go = np.maximum(costs(room) - sunk, 0.0).sum(axis=1)
            over = needed < np.inf or (len(self.designs) == 1 and to_go[0] > survey.left())
            left = survey.left(hopeless=over or len(self.designs) > 1)
            afforded = total**2 / (left + sunk.sum(axis=1) + 1e-9 * least[:, 0])[:, None]
            errors = (bias + np.maximum(room, afforded)).max(axis=-1)
            entry = np.maximum(least - sunk, 0.0).sum(axis=1)
            unseen = (self._finest > survey.ladder[-1].resolution) & (needed == np.inf)
            best = int(np.lexsort((errors, unseen, np.maximum(entry, left)))[0])
            flags = Flag.BUDGET if over or (afforded > room)[best].any() else flags
            room = np.maximum(room, afforded)
        if needed == np.inf and bias[best].max() > BIAS_LIMIT:
            flags |= Flag.BIAS
        cost = float(costs(room)[best].sum())
        ideal = float(priced(means[:, steered] ** 2, shares).sum(axis=1).min())
        return Choice(
            design := self.designs[best],
            variances[best, : len(design.terms)],
            np.copysign(np.sqrt(squares[best]), means[best]),
            np.sqrt(np.maximum(squares[best] - means[best] ** 2, 0.0)),
            room[best],
            cost,
            needed - ideal if ideal < np.inf else 0.0,
            flags,
            needed,
            len(self.designs) == 1,
        )
