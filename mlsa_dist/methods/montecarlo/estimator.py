"""Giles's rounds: measure the levels, choose the cheapest design, sample it, and choose again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from itertools import takewhile

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import Allocation
from mlsa_dist.methods.core.bias import BiasModel, Orders
from mlsa_dist.methods.core.budget import DEFAULT_LIMIT, Budget
from mlsa_dist.methods.core.checks import give_up_on_tails, heavy_shape, too_heavy
from mlsa_dist.methods.core.estimate import Doubt, Estimate, covering_bias
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.loop import Estimator
from mlsa_dist.methods.core.points import NetLadder
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import Reading
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.methods.core.tally import Counts, Tally, overflow_is_curable, price
from mlsa_dist.methods.core.telescoping import Audit
from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.methods.montecarlo.candidates import FEWEST, Candidates, Choice, Situation
from mlsa_dist.methods.montecarlo.pilot import Pilot
from mlsa_dist.methods.montecarlo.variances import WIDEST, LevelVariances
from mlsa_dist.models import Leg
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Extra, Flag, Floats, Level

Menu = Callable[[Ladder, float, int], Candidates]
"""A method's designs on a ladder, for a weak order, once levels up to a resolution are sampled."""

_HOPELESS = {True: 1e-3, False: 1e-5}
"""The share of the default limit that a run may spend which cannot reach its accuracy, on a
compiled model and on another. That is a few seconds."""
_LONG_LADDER = 8
"""Settings that allow fewer levels may leave no room to see their variances fall."""


class DesignEstimator(Estimator):
    """The cheapest of a method's designs, by what a pilot and then the samples show."""

    now: Situation
    choice: Choice
    settled: Floats
    """For each steered component, the resolution from which samples are close to their limit."""

    def __init__(
        self,
        budget: Budget,
        quantity: Quantity,
        rmse: float,
        ladder: Ladder,
        menu: Menu,
        sampling: Sampling = INDEPENDENT,
        may_climb: bool = True,
    ) -> None:
        """If it `may_climb`, it leaves out coarse levels whose paths overflow."""
        super().__init__(budget, quantity, rmse)
        self._menu, self.sampling, self._may_climb = menu, sampling, may_climb
        self.work = cache(lambda term: quantity.probe.work(budget.target, term.legs))
        self._works = cache(lambda candidates: candidates.work(self.work))
        self.tallies: dict[Term, Tally] = {}
        self._audit, self._opened = Audit(budget, quantity, rmse), 0
        self.shown: Design | None = None
        """The design of the estimate in `budget.best`, unless that is the pilot's."""
        self._use(ladder)

    def _use(self, ladder: Ladder) -> None:
        self.ladder, compiled = ladder, ladder.model.is_compiled
        self.pilot = Pilot(ladder.rungs, self.work, compiled, self.quantity.least_plain)
        self.design: Design | None = None
        """The one in progress."""

    def tally(self, term: Term) -> Tally:
        if term not in self.tallies:
            self._opened += 1
            name = f"term={self._opened}-resolution={term.resolution}"
            tally = self.tallies[term] = Tally(name, term, self.work(term), self.sampling)
            curable = overflow_is_curable(self.ladder.model, term.coarsest)
            tally.may_overflow = self._may_climb and curable and len(self.ladder.levels) > 2
        return self.tallies[term]

    def counts(self, by_term: Mapping[Term, int]) -> Counts:
        return {self.tally(term): count for term, count in by_term.items()}

    def fewest(self, term: Term) -> int:
        return FEWEST if term.is_difference else max(self.pilot.least, self.quantity.least_plain)

    def _left_if_hopeless(self) -> float:
        budget, model = self.budget, self.ladder.model
        allowed = _HOPELESS[model.is_compiled] * DEFAULT_LIMIT * model.work([Leg(1)])
        return budget.left if budget.limit else max(allowed - budget.spent, 0.0)

    def begin(self) -> Rounds[Counts]:
        yield from ()
        return self.counts(self.pilot.first(self._left_if_hopeless()))

    def recover(self) -> Counts:
        """Start again above the levels on which paths have overflowed, or nearly."""
        wild = [
            term.coarsest
            for term, tally in self.tallies.items()
            if tally.overflowed
            or (tally.may_overflow and tally.count and _spread(tally) > WIDEST * self.rmse / 1e10)
        ]
        if not wild:
            return {}
        levels = self.ladder.levels
        levels = [n for n in levels if n > max(wild)]
        self._use(
            replace(self.ladder, levels=levels if len(levels) > 1 else self.ladder.levels[-2:])
        )
        self.tallies = {
            term: tally
            for term, tally in self.tallies.items()
            if term.coarsest >= self.ladder.coarsest and not tally.overflowed
        }
        return self.counts(self.pilot.first(self._left_if_hopeless()))

    def _levels(self) -> LevelVariances:
        sampled = {term: tally for term, tally in self.tallies.items() if tally.count}
        rungs = list(takewhile(sampled.__contains__, self.pilot.rungs))
        return LevelVariances(self.quantity, sampled, rungs, self.rmse)

    def _is_sampled(self, design: Design | None) -> bool:
        return design is not None and all(self.tally(term).count for term in design.terms)

    def _solve(self, design: Design) -> bool:
        views = [self.tallies[term].views[0] for term in design.terms]
        parts = list(zip(design.weights, views, strict=True))
        return self.quantity.solve(parts, self.tallies.values())

    def _solve_roughly(self) -> LevelVariances:
        """With the best estimate that the pilot affords, whose bias is not known."""
        levels, quantity = self._levels(), self.quantity
        first, *steps = levels.rungs[run := levels.best_run()]
        views = [self.tallies[first].views[-1], *(self.tallies[term].views[0] for term in steps)]
        if quantity.solve([(1.0, view) for view in views], self.tallies.values()):
            levels = self._levels()
        readings = Reading.stack([levels.wholes[run.start], *map(levels.read, steps)])
        variances = [levels.plain[run.start], *levels.coupled[run.start : run.stop - 1]]
        stderr = np.sqrt((variances / readings.samples).sum(axis=0)) * self.rmse
        rough = Estimate.rough(readings.mean.sum(axis=0) * self.rmse, stderr)
        self.budget.best, self.shown = quantity.present(rough), None
        return levels

    def _situation(self, levels: LevelVariances) -> Situation:
        sampled = {term: tally for term, tally in self.tallies.items() if tally.count}
        quantity, biases = self.quantity, []
        self.settled = np.zeros(1)
        if len(levels.rungs) > 1:
            others = [term for term in sampled if term.is_difference and term not in levels.rungs]
            data = levels.differences(levels.rungs[1:]), levels.differences(others)
            ladder, model = self.ladder, self.ladder.model
            settled = levels.settled()
            if model.is_compiled and len(ladder.levels) >= _LONG_LADDER:
                settled = np.maximum(settled, levels.falling())
            regularity = levels.regularity(settled, others)
            trusted = np.maximum(levels.reached(), model.coarsest[0])
            inputs = zip(*data, map(self._orders, regularity), settled, trusted, strict=True)
            biases = [BiasModel(*each) for each in inputs]
            self.settled = settled[quantity.steered]
        least, left = self.fewest(levels.rungs[0]), (self.budget.left, self._left_if_hopeless())
        figures = quantity.steered, quantity.probe.bounded, least, *left
        return Situation(levels, biases, sampled, self.work, *figures)

    def _orders(self, regularity: float) -> Orders:
        if self.ladder.weak_order:
            return Orders({self.ladder.weak_order: 0.0})
        if self.ladder.model.is_compiled and not isinstance(self.ladder, NetLadder):
            return Orders.of_compiled(regularity)
        return Orders.of_own_levels()

    @property
    def order(self) -> float:
        """α: the least of the components'."""
        orders = (model.order for model in self.now.biases[self.now.steered])
        return min(orders, default=self.ladder.weak_order or 1.0)

    def choose(self) -> Choice:
        candidates = self._menu(self.ladder, self.order, self.now.levels.rungs[-1].resolution)
        return candidates.choose(self.now, self.design, work=self._works(candidates))

    def assess(self) -> Allocation:
        solved = self.design if self._is_sampled(self.design) else None
        if solved:
            self._solve(solved)
        self.now = self._situation(self._levels() if solved else self._solve_roughly())
        self.choice = choice = self.choose()
        allocation = self._allocation(choice)
        if choice.design == solved or allocation.fits:
            changed = choice.design != solved and self._solve(choice.design)
            self._show(choice, self._levels() if changed else self.now.levels)
        elif solved:
            self._show(Candidates([solved]).choose(self.now), self.now.levels)
        return allocation

    def _allocation(self, choice: Choice) -> Allocation:
        (terms, weights), steered = choice.design, self.quantity.steered
        tallies, nothing = [self.tally(t) for t in terms], Reading(*np.zeros((7, len(choice.bias))))
        readings = [self.now.levels.read(t) if self.tallies[t].count else nothing for t in terms]
        factors = np.array(weights)[:, None]
        return Allocation(
            tallies,
            Reading.stack(readings).scaled(factors).pick((slice(None), steered)),
            factors**2 * choice.variances[:, steered],
            choice.room,
            np.array([self.fewest(term) for term in terms]),
        )

    def _show(self, choice: Choice, levels: LevelVariances) -> None:
        """Make this choice, which has samples, the best estimate."""
        (terms, weights), rmse, self.shown = choice.design, self.rmse, choice.design
        readings, factors = Reading.stack([levels.read(t) for t in terms]), np.array(weights)
        tallies = [self.tallies[term] for term in terms]
        measured = readings.evened(readings.variance)
        rows = zip(readings.mean * rmse, measured * rmse * rmse, tallies, strict=True)
        found = [
            Level(mean, variance, t.count, t.cost, t.seconds, t.source.resolution or np.nan)
            for mean, variance, t in rows
        ]
        extras = {
            "level_weight": Extra(("level",), factors),
            "pilot_cost": Extra((), max(self.budget.cost - sum(t.cost for t in tallies), 0.0)),
        }
        stderr = np.sqrt(factors**2 @ (choice.variances / readings.samples)) * rmse
        value = factors @ np.array([level.estimate for level in found])
        bias = covering_bias(choice.bias, choice.spread, stderr / rmse) * rmse
        estimate = Estimate(value, stderr, bias, found, self._describe(), extras)
        self.budget.best = self.quantity.present(estimate)

    def _describe(self) -> str:
        assert self.shown is not None
        even = [bool(self.tallies[term].sampling.randomisations) for term in self.shown.terms]
        where = "" if all(even) else f" on {sum(even)} of them"
        points = f", with Sobol' points{where}" * any(even)
        weighted = ", with importance sampling" * bool(self.sampling.proposal)
        return self._describe_levels() + points + weighted

    def _describe_levels(self) -> str:
        assert self.shown is not None
        (terms, weights), model = self.shown, self.ladder.model
        if len(self.ladder.levels) == 1:
            return "Monte Carlo on samples without bias"
        ends = sorted({self.shown.coarsest, self.shown.finest})
        if model.has_time_steps:  # a grid with dates has so many steps between each two
            ends = [int(model.work([Leg(n)])) for n in ends]
        unit = "" if model.fixed_ratio else f" {model.unit}s"
        span = f"{'resolution ' * (not unit)}{' to '.join(f'{n:,}' for n in ends)}{unit}"
        if len(terms) == 1:
            return f"{'Richardson extrapolation' if len(ends) > 1 else 'Monte Carlo'} on {span}"
        kind = "antithetic multilevel" if self.ladder.antithetic else "multilevel"
        weighted = ", with Richardson–Romberg weights" if set(weights) != {1.0} else ""
        return f"{kind} on {len(terms)} levels of {span}{weighted}"

    def aim(self) -> Rounds[Counts]:
        """Let the quantity move its probe. If it moves far, every tally starts again."""
        rungs, finest = self.now.levels.rungs, self.choice.design.finest
        term = rungs[max(sum(each.resolution <= finest for each in rungs) - 1, len(rungs) > 1)]
        if not (yield from self.quantity.aim(self.budget, self.budget.best, term, self.rmse)):
            return {}
        for tally in self.tallies.values():
            tally.clear()
        self.design = None
        return self.counts(self.pilot.first(self._left_if_hopeless(), len(rungs)))

    def check_telescoping(self, thorough: bool) -> Rounds[None]:
        levels, design = self.now.levels, self.choice.design
        if self.ladder.model.is_compiled or len(levels.rungs) < 2:
            return
        used = [i for i, term in enumerate(levels.rungs) if term.resolution >= design.coarsest]
        # A single level has no joint, but its bias is read from those above it.
        first = min(used[0], len(levels.rungs) - 2) if thorough and used else 0
        gaps, variances = levels.gaps()
        resolutions = [term.resolution for term in levels.rungs[first:]]
        yield from self._audit.run(resolutions, (gaps[first:], variances[first:]), thorough)

    def _best_sampled(self) -> Reading:
        return max(self.now.levels.wholes, key=lambda reading: reading.samples[0])

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        if wanted := (yield from self.aim()):
            return wanted
        if not allocation.counts.all():  # the pilot's samples are all that can show the tail
            best = Reading.stack([self._best_sampled()]).pick((slice(None), self.quantity.steered))
            give_up_on_tails(self.budget, best, bool(self.sampling.proposal))
        yield from self.check_telescoping(thorough=False)
        return self.counts(self.pilot.further(self.now, self.settled, self.choice))

    def with_rungs(self, counts: Counts) -> Counts:
        """Also the levels that join these terms to the ladder, so that they inform the bias."""
        rungs, terms = self.pilot.rungs, {tally.source for tally in counts}
        top = max((i for i, term in enumerate(rungs) if term in terms), default=0)
        joined = self.counts(dict.fromkeys(rungs[:top], FEWEST)) | counts
        return joined if price(joined) <= self.budget.left else counts

    def allocate(self, allocation: Allocation) -> Counts:
        self.design = self.choice.design
        wanted, choice = self.with_rungs(super().allocate(allocation)), self.choice
        # A run that cannot reach its accuracy aims at what a small sum buys, by a forecast of what
        # Sobol' points will gain. If they gain less, it still spends no more.
        is_hopeless = Flag.BUDGET in choice.flags and self.budget.limit is None
        return {} if is_hopeless and price(wanted) > 2 * self._left_if_hopeless() else wanted

    def coarseness(self) -> list[Doubt]:
        (least, reason), finest = self.ladder.model.coarsest, self.choice.design.finest
        text = f"the resolution {finest:,} is too coarse. It needs {least:,}, because {reason}."
        return [Doubt(Flag.BIAS, text)] if 0 < finest < least else []

    def level_doubts(self) -> list[Doubt]:
        """What the levels show that no design can mend."""
        deepest = f"up to the resolution {self.now.levels.rungs[-1].resolution:,}"
        if too_coarse := self.coarseness():
            return too_coarse
        if self.pilot.is_starved and self.pilot.is_irregular(self.now):
            self.budget.best = replace(self.budget.best, bias=self.budget.best.bias + np.inf)
            return [self.budget.exhausted()]
        best = self._best_sampled()
        if self.pilot.is_irregular(self.now) and (shape := heavy_shape(best).max()):
            return [too_heavy(shape, best.samples[0])]
        if np.isinf(self.settled).any():
            return [
                Doubt(Flag.VARIANCE, f"fine and coarse samples do not draw together, {deepest}.")
            ]
        if self.pilot.is_irregular(self.now):
            return [Doubt(Flag.BIAS, f"the bias does not fall with finer samples, {deepest}.")]
        return []

    def shortfalls(self) -> list[Doubt]:
        choice, found = self.choice, []
        if Flag.BUDGET in choice.flags:
            found.append(self.budget.exhausted(choice.needed))
        if Flag.BIAS in choice.flags:
            bias = abs(choice.bias[self.quantity.steered]).max() * self.rmse
            cause = "the settings allow no other" if choice.fixed else "no finer one is allowed"
            if not choice.fixed and self.ladder.finest >= min(
                2 * choice.design.finest, MAX_RESOLUTION
            ):
                cause = "the bias does not fall fast enough for a finer one to be within reach"
            text = f"the bias may be {bias:.2g} at the resolution {choice.design.finest:,}"
            found.append(Doubt(Flag.BIAS, f"{text}, and {cause}."))
        return found

    def confirm(self, allocation: Allocation) -> Rounds[Counts]:
        doubts = self.level_doubts()
        if not doubts or doubts[0].flag != Flag.BUDGET:
            doubts += self.shortfalls()
        if not doubts and (wanted := (yield from super().confirm(allocation))):
            return wanted
        yield from self.check_telescoping(thorough=True)
        Doubt.raise_any(doubts)
        return {}


def _spread(tally: Tally) -> float:
    return float(np.sqrt(tally.views[0].moments.variance.max()))
