"""The pilot of the levels: how deep it goes, and how much it spends on each."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mlsa_dist.methods.core.readings import FEW_EVENTS
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.montecarlo.candidates import Choice, Situation
from mlsa_dist.outcome import Floats

PILOT_SHARE = (0.01, 0.08)
"""The least and the most of a run's expected cost that its pilot aims for."""
_SAVING_SHARE = 0.3
"""Within those limits, it spends this share of what a known bias would save."""
_LEVELS = 3
"""Differences that a bias should rest on."""
_TREND_EVENTS = 30
"""With so many events on each of those levels, a variance that halves is told from a flat one."""


class Pilot:
    """Gives each level about the same work, its allowance, which grows from round to round."""

    def __init__(
        self, rungs: Sequence[Term], work: Callable[[Term], float], compiled: bool, plain: int
    ) -> None:
        """`plain` is the fewest samples from which the coarsest level can be read."""
        self.rungs, self._work, self._unit = rungs, work, work(rungs[0])
        self.least = 64 if compiled else 32
        """The fewest samples of a level."""
        # An uncompiled sample may take a thousand times as long, so its searches end sooner.
        self.patience, self._depth = (2**20, 2**16) if compiled else (2**15, 2**10)
        self.trend_allowance = (2**15 if compiled else 2**9) * self._unit
        """The most that it spends on a level to see that trend, which takes under a millisecond.
        Half will do once that is more than the whole run is expected to cost."""
        self._allowance = max(1024 if compiled else 128, plain) * self._unit
        self._search = (2**14 if compiled else 2**10) / max(rungs[0].resolution, 1)
        """Samples of the coarsest level, in which a rare large event has some chance to show."""
        self.is_starved = False
        """Whether the user's cost limit has refused the last round that it wanted."""
        self.bias_given = False
        """Whether the user has given the constants of the bias, so that the pilot may be short."""

    def first(self, left: float, levels: int = 0) -> dict[Term, int]:
        """The counts of a first round on at least so many levels, with this much work left."""
        self._allowance = min(self._allowance, left / 16)
        cheap = sum(self._work(term) <= 100 * self._unit for term in self.rungs[: 1 + _LEVELS])
        counts = self._counts(
            np.ones(min(max(cheap, _LEVELS, levels), len(self.rungs))), self.least
        )
        coarsest, search = self.rungs[0], min(self._search, left / 16 / self._unit)
        return counts | {coarsest: max(counts[coarsest], int(search))}

    def _counts(self, shares: Floats, least: int) -> dict[Term, int]:
        pairs = zip(self.rungs, shares.tolist(), strict=False)
        return {t: max(int(share * self._allowance / self._work(t)), least) for t, share in pairs}

    def _is_blind(self, now: Situation) -> bool:
        """Whether the variance rests on a few samples, with no bound on what was missed."""
        samples, events = now.levels.support()
        return not now.bounded and bool(((events < FEW_EVENTS) & (samples < self.patience)).any())

    def _lacks_trend(self, now: Situation) -> bool:
        """Whether the first differences vary, but in too few samples to show if that is falling.

        A rough model passes for a smooth one until then, and its bias for a fraction of itself.
        """
        steps = now.levels.steps[:_LEVELS]
        if not steps or self.bias_given or self._allowance >= self.trend_allowance:
            return False
        few = np.any([(s.events < _TREND_EVENTS) & (s.squares > 0) for s in steps], axis=0)
        return bool((few & ~now.levels.has_tiny_means())[now.steered].any())

    def _shares(self, now: Situation, settled: Floats, levels: int) -> Floats:
        """Less goes to levels too coarse to tell of the limit, or so fine that noise hides them."""
        shares, sampled = np.ones(levels), now.levels
        if now.biases and not self._is_blind(now):
            sizes = np.array([term.resolution for term in self.rungs[:levels]])
            clear = [
                (abs(step.mean) > 3 * np.sqrt(variance / step.samples))[now.steered].any()
                for step, variance in zip(sampled.steps, sampled.coupled, strict=True)
            ]
            last = max(np.flatnonzero(clear), default=0) + 1
            shares[sizes <= min(settled.min(), sizes[-1] / 4) / 2] = 0.125
            shares[max(last + 3, np.count_nonzero(shares < 1) + 3) :] = 0.25
        return shares

    def is_irregular(self, now: Situation) -> bool:
        """Whether too few levels have begun to converge for their bias to be believed."""
        sampled = len(now.levels.rungs)
        enough = min(len(self.rungs) - 1, _LEVELS - (sampled == _LEVELS))
        return any(model.regular < enough for model in now.biases[now.steered])

    def further(self, now: Situation, settled: Floats, choice: Choice) -> dict[Term, int]:
        """The counts for another round, or nothing once the pilot knows enough.

        `settled` has the resolution from which each steered component is close to its limit.
        """
        sampled = levels = len(now.levels.rungs)
        worth = 0.0 if self.bias_given else _SAVING_SHARE * choice.saving
        goal = min(max(worth, PILOT_SHARE[0] * choice.cost), PILOT_SHARE[1] * choice.cost)
        goal /= self._shares(now, settled, levels).sum()
        allowance, least = self._allowance, self.least
        if allowance < 0.6 * goal:
            self._allowance = min(goal, allowance * (8 if goal > 64 * allowance else 4))
        elif self._is_blind(now) and allowance < self.patience * self._work(self.rungs[levels - 1]):
            self._allowance = 4 * allowance
        elif self._lacks_trend(now) and allowance < max(choice.cost, self.trend_allowance / 2):
            self._allowance = min(4 * allowance, self.trend_allowance)
        for term in self.rungs[levels : levels + 3]:
            cheap = 2 * least * self._work(term) <= self._allowance
            levels += cheap and term.resolution <= choice.design.finest
        if self.is_irregular(now) or (choice.needed == np.inf and not choice.fixed):
            least *= 4 if np.isinf(settled).any() else 1
            if (
                sampled < len(self.rungs)
                and self._work(self.rungs[sampled]) <= self._depth * self._unit
            ):
                levels = max(levels, sampled + 1)
        # Levels that the design samples anyway need no round of their own.
        if levels > sampled or least > self.least or self._allowance > allowance:
            counts = self._counts(self._shares(now, settled, levels), least)
            have = {term: tally.count for term, tally in now.tallies.items()}
            price = sum(max(n - have.get(t, 0), 0) * self._work(t) for t, n in counts.items())
            self.is_starved = price > now.left / 3
            if 0 < price <= (now.left_if_hopeless if choice.flags else now.left) / 3:
                return counts
        self._allowance = allowance
        return {}
