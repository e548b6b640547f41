"""The pilot: levels of equal cost, from which variances and biases are read."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.montecarlo.bias import BiasModel, Differences
from mlsa_dist.methods.montecarlo.inversion import open_ledger
from mlsa_dist.methods.montecarlo.profile import ENOUGH_EVENTS, Profile
from mlsa_dist.methods.montecarlo.scope import Scope
from mlsa_dist.methods.montecarlo.terms import Term
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

if TYPE_CHECKING:
    from mlsa_dist.methods.montecarlo.menu import Choice

PILOT_SHARE = (0.01, 0.08)
"""The least and the most of a run's expected cost that its pilot aims for."""
FEWEST = 16
"""Samples of a difference."""
_LEVELS = 3
"""Differences that a bias should rest on."""
_MISMATCH = 5.5


class Survey:
    """What a replica knows, and what more its pilot wants to know."""

    profile: Profile
    biases: Sequence[BiasModel] = ()
    bias_given = False
    """Whether the user has given the constants of the bias, so that the pilot may be short."""
    _wild = False
    _piloted = True

    def __init__(
        self, target: Target, accuracy: float, scope: Scope, max_cost: float | None
    ) -> None:
        self.ledger, self.accuracy = open_ledger(target, accuracy), accuracy
        self.rungs, self._orders, self._max_cost = scope.rungs, scope.orders, max_cost
        self._model, slow = target.model, scope.adjacent
        self._unit = self._work(self.rungs[0])
        self.least = 32 if slow else 64
        """The fewest samples of a level of the pilot."""
        # An uncompiled sample may take a thousand times as long, so its searches end sooner.
        self._patience, self._depth = (2**15, 2**10) if slow else (2**20, 2**14)
        self._limit = max_cost or (1e10 if slow else 1e12) * self._model.work([Leg(1)])
        self._allowance = max(128 if slow else 1024, self.ledger.least_plain) * self._unit
        """The work for each level of the pilot."""
        self._allowance = min(self._allowance, self.left(hopeless=True) / 16)

    def _work(self, term: Term) -> float:
        return self._model.work(term.legs)

    @property
    def ladder(self) -> list[Term]:
        """The levels that have samples."""
        return list(takewhile(self.ledger.tallies.__contains__, self.rungs))

    @property
    def order(self) -> float:
        """α: the least of the components'."""
        models = self.biases[self.ledger.steered]
        return min((model.order for model in models), default=next(iter(self._orders)))

    def left(self, hopeless: bool = False) -> float:
        """The work still allowed. Little of the default limit goes to a run that cannot succeed."""
        limit = self._limit / 1000 if hopeless and not self._max_cost else self._limit
        return max(limit - self.ledger.spent, 0.0)

    def fewest(self, term: Term) -> int:
        return FEWEST if term.is_difference else max(self.least, self.ledger.least_plain)

    def with_rungs(self, counts: dict[Term, int]) -> dict[Term, int]:
        """Also the levels that join these terms to the ladder, so that they inform the bias."""
        top = max((i for i, term in enumerate(self.rungs) if term in counts), default=0)
        joined = counts | {term: FEWEST for term in self.rungs[:top] if term not in counts}
        return joined if self._price(joined) <= self.left() else counts

    def _price(self, counts: dict[Term, int]) -> float:
        return sum(max(n - self.ledger.count(t), 0) * self._work(t) for t, n in counts.items())

    def _wanted(self, levels: int, least: int) -> dict[Term, int]:
        shares = zip(self.rungs[:levels], self._shares(levels), strict=True)
        return {t: max(int(share * self._allowance / self._work(t)), least) for t, share in shares}

    def _shares(self, levels: int) -> Floats:
        """Less goes to levels too coarse to tell of the limit, or so fine that noise hides them."""
        shares = np.ones(levels)
        if self.biases and not self._blind():
            steered, profile = self.ledger.steered, self.profile
            sizes = np.array([term.resolution for term in self.rungs[:levels]])
            clear = [
                (abs(r.mean) > 3 * np.sqrt(v / r.count))[steered].any()
                for r, v in zip(profile.steps, profile.coupled, strict=True)
            ]
            last = max(np.flatnonzero(clear), default=0) + 1
            shares[sizes <= min(self._settled[steered].min(), sizes[-1] / 4) / 2] = 0.125
            shares[max(last + 3, np.count_nonzero(shares < 1) + 3) :] = 0.25
        return shares

    def begin(self) -> Rounds[None]:
        yield from self.ledger.begin(self.rungs[0].resolution, self._allowance)
        cheap = sum(self._work(term) <= 100 * self._unit for term in self.rungs[: 1 + _LEVELS])
        levels = min(max(cheap, _LEVELS), len(self.rungs))
        yield from self.ledger.fill(self._wanted(levels, self.least))
        self.ledger.aim_roughly(self.ladder)

    def skip_pilot(self, terms: Sequence[Term]) -> None:
        """A design's own terms are then the only levels."""
        self.rungs, self._piloted = terms, False

    def assess(self) -> None:
        """Read the ledger again."""
        ladder, ledger = self.ladder, self.ledger
        self.profile = profile = Profile(ledger, ladder, self.accuracy)
        samples, events = profile.support()
        wild = (samples >= 64 * self._patience) & (events > 0) & (events < 4)
        if wild.any() and not ledger.bounded:  # more samples would only bring larger ones
            self._limit, self._wild = min(self._limit, ledger.spent), True
        if len(ladder) == 1:
            return
        self._settled = profile.settled(len(ladder[1].legs) > 2)
        others = [term for term in ledger.tallies if term.is_difference and term not in ladder]
        levels, further = self._differences(ladder[1:]), self._differences(others)
        self.biases = [
            BiasModel(data, more, self._orders, settled)
            for data, more, settled in zip(levels, further, self._settled, strict=True)
        ]

    def _differences(self, terms: Sequence[Term]) -> list[Differences]:
        """For each component."""
        profile, shape = self.profile, (len(terms), len(self._settled))
        fine, coarse = np.array([list(t.by_resolution) for t in terms], float).reshape(-1, 2).T
        readings = [profile.read(term) for term in terms]
        expected = profile.pair(fine, coarse)
        variances = [profile.variance(*each) for each in zip(terms, expected, strict=True)]
        errors = np.sqrt(np.reshape(variances, shape).T / [reading.count for reading in readings])
        means = np.reshape([reading.mean for reading in readings], shape).T
        return [Differences(fine, coarse, *each) for each in zip(means, errors, strict=True)]

    def _flat(self) -> bool:
        return bool(self.biases and np.isinf(self._settled[self.ledger.steered]).any())

    def _irregular(self) -> bool:
        enough = min(_LEVELS, len(self.rungs) - 1, 2 if len(self.ladder) == _LEVELS else _LEVELS)
        return any(model.regular < enough for model in self.biases[self.ledger.steered])

    def _blind(self) -> bool:
        """Whether the variance rests on a few samples, with no bound on what was missed."""
        samples, events = self.profile.support()
        short = (events < ENOUGH_EVENTS) & (samples < self._patience)
        return not self.ledger.bounded and bool(short.any())

    def wants(self, choice: Choice) -> dict[Term, int]:
        """The counts for another round of the pilot, or nothing once it knows enough."""
        levels, least, left = len(self.ladder), self.least, self.left(bool(choice.flags))
        worth = 0.0 if self.bias_given else 0.3 * choice.saving
        goal = min(max(worth, PILOT_SHARE[0] * choice.cost), PILOT_SHARE[1] * choice.cost)
        goal /= self._shares(levels).sum()
        allowance, finest = self._allowance, choice.design.finest
        if allowance < 0.6 * goal:
            self._allowance = min(goal, allowance * (8 if goal > 64 * allowance else 4))
        elif self._blind() and allowance < self._patience * self._work(self.rungs[levels - 1]):
            self._allowance = 4 * allowance
        for term in self.rungs[levels : levels + 3]:
            levels += term.resolution <= finest and 2 * least * self._work(term) <= self._allowance
        flat = self._flat()
        if self._irregular() or (choice.needed == np.inf and not choice.fixed):
            least *= 4 if flat else 1
            further = self.rungs[len(self.ladder) : len(self.ladder) + 1]
            if further and self._work(further[0]) <= self._depth * self._unit:
                levels = max(levels, len(self.ladder) + 1)
        wanted = self._wanted(levels, least)
        # Levels that the design samples anyway need no round of their own.
        worthwhile = levels > len(self.ladder) or least > self.least or self._allowance > allowance
        if worthwhile and 0 < self._price(wanted) <= left / 3:
            return wanted
        self._allowance = allowance
        return {}

    def doubts(self) -> list[tuple[Flag, str]]:
        """What the levels show that no design can mend."""
        found = [(self.ledger.doubts(), "")]
        samples, events = self.profile.support()
        matters = self.profile.plain[-1, self.ledger.steered] / samples > 0.01
        erratic = matters & (samples >= self._patience) & (events > 0) & (events < ENOUGH_EVENTS)
        if self._wild or (erratic.any() and not self.ledger.bounded):
            found.append(
                (Flag.VARIANCE, "the variance rests on a few samples, and may be infinite")
            )
        if self._piloted and self._flat():
            found.append((Flag.VARIANCE, "fine and coarse samples do not draw together"))
        elif self._piloted and self._irregular():
            found.append((Flag.BIAS, "the means of the levels have not begun to fall"))
        if (abs(self.profile.mismatch()) > _MISMATCH).any():
            text = "coarse samples do not have the law of the level below: run `mlsa diagnose`"
            found.append((Flag.BIAS, text))
        if not self.ledger.bounded and not self.profile.support()[1].all():
            text = "all samples are equal, so an event too rare to see cannot be ruled out"
            found.append((Flag.VARIANCE, text))
        return found
