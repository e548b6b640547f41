"""The designs that a method may use, and which of them reaches the accuracy at least cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.core.allocation import BIAS_LIMIT, BIAS_SHARE, room_beside
from mlsa_dist.methods.core.bias import Biases, BiasModel
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.methods.montecarlo.variances import LevelVariances
from mlsa_dist.outcome import Flag, Floats

FEWEST = 16
"""Samples of a difference."""
_LOYALTY = 0.4
"""The price of the design in progress is measured, and the cheapest guess is likely too low."""
_DISTRUST = 9.0
"""Among designs that cost nothing more, a squared bias counts so many times a variance. It is only
inferred, and an even choice would go to the design whose bias is most understated."""
_PRICINGS = 4
"""Each round of the search for μ cuts its relative error at least threefold."""


class Situation(NamedTuple):
    """What a choice is made from. Figures are in units of the RMSE."""

    levels: LevelVariances
    biases: Sequence[BiasModel]
    """For each component. There are none if the samples are exact."""
    tallies: Mapping[Term, Tally]
    """Those that have samples."""
    work: Callable[[Term], float]
    steered: slice
    bounded: bool
    least_plain: int
    left: float
    left_if_hopeless: float
    """What may be spent on a run that cannot reach its accuracy."""


class Choice(NamedTuple):
    """A design, with figures by component and in units of the RMSE."""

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


class Candidates:
    """Arrays are (design, place), where the shorter designs are padded with weights of 0.

    They hold nothing of one model or run, so that many runs can share them.
    """

    def __init__(self, designs: Iterable[Design]) -> None:
        self.designs = list(designs)
        self._rows = {design: row for row, design in enumerate(self.designs)}
        index: dict[Term, int] = {}
        shape = len(self.designs), max(len(design.terms) for design in self.designs)
        self._places, self._weights = np.zeros(shape, np.int64), np.zeros(shape)
        for row, (terms, weights) in enumerate(self.designs):
            self._places[row, : len(terms)] = [index.setdefault(t, len(index)) for t in terms]
            self._weights[row, : len(terms)] = np.abs(weights)
        self._index = index
        self._finest = np.array([design.finest for design in self.designs])
        self._coarsest = np.array([design.coarsest for design in self.designs])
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

    def biases(self, now: Situation) -> Floats:
        """The predicted mean and mean square, as (2, design, component)."""
        if not now.biases:
            return np.zeros((2, len(self.designs), now.levels.plain.shape[1]))
        return np.stack([model.predict(self._biases) for model in now.biases], axis=-1)

    def _variances(self, now: Situation) -> Floats:
        """(term, component)"""
        levels, (places, fine, coarse, squares, links) = now.levels, self._steps
        squares = squares + links * now.bounded
        variances = levels.whole(self._resolutions) * self._whole[:, None]
        if len(places) and len(levels.coupled):
            np.add.at(variances, places.astype(int), squares[:, None] * levels.pair(fine, coarse))
        for term in now.tallies:
            if (place := self._index.get(term)) is not None:
                variances[place] = levels.variance(term, variances[place])
        return variances

    def _evened(
        self, now: Situation, variances: Floats, work: Floats, current: Design | None
    ) -> tuple[Floats, Floats]:
        """The variances of independent samples that would do as well as each term's Sobol' points:
        at the count that the term would come to, and at the count that it has.

        That count is N = μ·√(V/C), with the μ of the design in progress. Any design that is
        worth choosing costs about the same, and so has about the same μ.
        """
        groups = max(tally.sampling.groups for tally in now.tallies.values())
        if groups == 1:
            return variances, variances
        levels, costs = now.levels, np.ones(len(variances))
        costs[self._places[self._weights > 0]] = work[self._weights > 0]
        extra = levels.extra_rates(self._resolutions, self._whole)
        counts, measured = np.full(len(variances), float(groups)), {}
        for term, tally in now.tallies.items():
            if (place := self._index.get(term)) is not None:
                extra[place], counts[place] = levels.extra_rate(term), tally.count
                measured[place] = levels.read(term).evened(variances[place])
        fewest = np.maximum(counts / groups, 1.0)[:, None]

        def at(price: Floats) -> Floats:
            points = (price**2 * variances / (costs[:, None] * groups**2)) ** (1 / (2 + extra))
            return variances * np.maximum(points, fewest) ** -extra

        rows = [self._rows[current]] if current in self._rows else slice(None)
        places, loads = self._places[rows], (self._weights * work**0.5)[rows, :, None]
        if current not in self._rows:  # the finest level that is sampled stands in for the bias
            deep = self._finest >= min(levels.resolutions[-1], self._finest.max())
            places, loads = places[deep], loads[deep]
        evened = variances
        for _ in range(_PRICINGS):
            prices = (np.sqrt(evened)[places] * loads).sum(axis=1).min(axis=0) / (
                1 - BIAS_SHARE / 2
            )
            evened = at(np.maximum(prices, prices[now.steered].max()))
        present = evened.copy()
        present[list(measured)] = np.reshape(list(measured.values()), (-1, variances.shape[1]))
        return evened, present

    def work(self, of_term: Callable[[Term], float]) -> Floats:
        return np.array([of_term(term) for term in self._index])[self._places] * (self._weights > 0)

    def choose(
        self,
        now: Situation,
        current: Design | None = None,
        biases: Floats | None = None,
        work: Floats | None = None,
    ) -> Choice:
        """The design that costs least from here on, or else the best that the limits allow.

        `biases`, one for each design, replace those that are predicted. `work` saves finding it.
        """
        variances, work = self._variances(now), self.work(now.work) if work is None else work
        variances, present = self._evened(now, variances, work, current)
        if biases is None:
            means, squares = self.biases(now)
        else:
            means = np.outer(biases, np.ones(variances.shape[-1]))
            squares = means**2
        counts = np.zeros(len(self._index))
        for term in now.tallies.keys() & self._index.keys():
            counts[self._index[term]] = now.tallies[term].count
        sunk = counts[self._places] * work
        least = np.where(self._whole, now.least_plain, FEWEST)[self._places] * work
        roots = np.sqrt(variances[:, now.steered]).T[:, self._places] * (self._weights * work**0.5)
        total, bias = roots.sum(axis=-1), squares[:, now.steered].T

        def costs(room: Floats) -> Floats:
            return np.maximum((roots * (total / room)[..., None]).max(axis=0), least)

        begun = np.arange(len(self.designs)) == self._rows.get(current, -1)  # type: ignore[arg-type]
        usable = self._coarsest >= now.levels.rungs[0].resolution
        shares = np.where(begun, BIAS_LIMIT, BIAS_SHARE) * np.where(usable | usable.all(), 1, -1)

        def priced(bias: Floats) -> Floats:
            return np.where((bias.max(axis=0) <= shares)[:, None], costs(room_beside(bias)), np.inf)

        prices, room = priced(bias), room_beside(bias)
        to_go = np.maximum(prices - sunk, 0.0).sum(axis=1)
        best = int(np.argmin(to_go * np.where(begun, _LOYALTY, 1.0) + 1e-3 * prices.sum(axis=1)))
        if (free := to_go == 0)[best]:
            # The samples at hand suffice for several designs, and the most accurate costs no more.
            noise = present[:, now.steered].T / np.maximum(counts, 1)
            noise = (noise[:, self._places] * self._weights**2).sum(axis=-1)
            errors = (_DISTRUST * bias + noise).max(axis=0)
            best = int(np.argmin(np.where(free, errors, np.inf)))
        needed, flags, alone = float(prices[best].sum()), Flag(0), len(self.designs) == 1
        if not to_go[best] <= now.left:
            # Precision far below a bias that cannot be removed is not worth paying for.
            room = np.maximum(1 - np.minimum(bias, 1 / 3), bias / 4 * (not alone))
            to_go = np.maximum(costs(room) - sunk, 0.0).sum(axis=1)
            over = needed < np.inf or (alone and to_go[0] > now.left)
            left = now.left_if_hopeless if over or not alone else now.left
            afforded = total**2 / (left + sunk.sum(axis=1) + 1e-9 * least[:, 0])
            errors = (bias + np.maximum(room, afforded)).max(axis=0)
            entry = np.maximum(least - sunk, 0.0).sum(axis=1)
            unseen = (self._finest > now.levels.resolutions[-1]) & (needed == np.inf)
            best = int(np.lexsort((errors, unseen, np.maximum(entry, left), ~usable))[0])
            flags = Flag.BUDGET if over or (afforded > room)[:, best].any() else flags
            room = np.maximum(room, afforded)
        if needed == np.inf and bias[:, best].max() > BIAS_LIMIT:
            flags |= Flag.BIAS
        ideal = float(priced(means[:, now.steered].T ** 2).sum(axis=1).min())
        return Choice(
            design := self.designs[best],
            present[self._places[best, : len(design.terms)]],
            np.copysign(np.sqrt(squares[best]), means[best]),
            np.sqrt(np.maximum(squares[best] - means[best] ** 2, 0.0)),
            room[:, best],
            float(costs(room)[best].sum()),
            needed - ideal if ideal < np.inf else 0.0,
            flags,
            needed,
            alone,
        )
