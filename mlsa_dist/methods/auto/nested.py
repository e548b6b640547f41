"""The tail of a nested model, by adaptive inner sampling up to a cap that the bias decides."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mlsa_dist.methods.auto.adaptive import AdaptiveInner, Aim
from mlsa_dist.methods.auto.bands import Bands
from mlsa_dist.methods.auto.schedules import FEWEST_SCENARIOS, HARMLESS_NOISE, Needs, Outlook
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import Allocation, room_beside
from mlsa_dist.methods.core.atoms import ATOM, Contents, LookInside, Ties
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.decay import Bias, remaining_bias
from mlsa_dist.methods.core.estimate import Doubt, Estimate, covering_bias
from mlsa_dist.methods.core.loop import Estimator, refine
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import Reading
from mlsa_dist.methods.core.sampling import Sampling
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.tailgrid import Quantiles
from mlsa_dist.methods.core.tally import Counts, Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.pilots.inner_outliers import InnerOutliers
from mlsa_dist.methods.pilots.nested_tail import find_nested_tail
from mlsa_dist.methods.pilots.outliers import cover_outliers
from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.methods.pilots.tail import quantiles_about, tails_of
from mlsa_dist.models import NestedModel
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag, Floats, Level
from mlsa_dist.targets import Probability, TailRisk

_SLOWEST_DECAY = 0.5
"""From one cap to the next, the step is taken to fall by at least this factor."""
_MOST_BIAS = 0.5
"""The cap is doubled until the bias is within this share of the RMSE."""
_MOST_BLURS = 7
"""Doublings of the cap after which a density that is still too sharp is taken for an atom."""
_SHARP, _SHIFTS = 0.2, 2.5
"""Inner noise under the first share of the RMSE leaves an atom's quantile close enough, since it
moves a quantile by no more than the second times its size."""
_AIMED = 16
"""Scenarios are refined around a threshold that is known to within so many RMSEs."""
_FIRST_ERROR = 1 / 200
"""The error, in scales of the tail, that the fewest scenarios can reach with Sobol' points. A first
round aims no lower, since its samples would be dropped once it has measured the gain."""
_WORTH_RESTARTING, _MOST_RESTARTS = 0.6, 3
"""Another schedule must promise this share of the cost still to come, as its model is rough."""
_BIAS_SLACK = 1.6
"""A schedule is kept while its modelled bias is within so many times that planned."""
_ENOUGH_SCENARIOS = 2**15
"""No more than these are drawn only to rule out an atom."""
_LEAST_GAIN = 1.6
"""Inner Sobol' points must gain this much, or pseudo-random ones reach the error sooner."""


@dataclass(frozen=True)
class _Beyond(Probe):
    sign: float = 1.0
    threshold: float = 0.0

    def features(self, values: Floats) -> Floats:
        return (self.sign * values > self.sign * self.threshold).astype(np.float64)


class _TailProbability(Quantity):
    """The rarer side of the threshold is the one that is sampled."""

    def __init__(self, target: Probability, sign: float) -> None:
        super().__init__(_Beyond(True, sign, target.threshold))
        self._complement = (target.above is None) == (sign > 0)

    def present(self, estimate: Estimate) -> Estimate:
        if self._complement:
            levels = [level._replace(estimate=1 - level.estimate) for level in estimate.levels]
            estimate = replace(estimate, value=1 - estimate.value, levels=levels)
        return super().present(estimate)


class AdaptiveEstimator(Estimator):
    """One tally, which starts afresh when its schedule changes. That costs less than measuring the
    correction by itself, for which every doubling below the cap would be paid again."""

    def __init__(
        self,
        budget: Budget,
        quantity: Quantity,
        rmse: float,
        needs: Needs,
        aims: tuple[Aim, ...],
        sampling: Sampling,
    ) -> None:
        super().__init__(budget, quantity, rmse)
        self._needs, self._least = needs, FEWEST_SCENARIOS
        self._steps: list[tuple[Floats, Floats]] = []
        """The mean and the standard error of the last step at each cap so far, in RMSEs."""
        self._blurs = self._restarts = 0
        loosest = _FIRST_ERROR * needs.scale * bool(sampling.randomisations)
        first = (
            needs._replace(tolerance=max(needs.tolerance, loosest)).within(budget.left).cheapest()
        )
        proposal = Proposal.blend([tail.proposal for tail in needs.tails])
        source = AdaptiveInner(aims, needs.shortfall, proposal, needs.noise, first.schedule)
        self._tally = Tally("adaptive", source, 2 * first.work, sampling)

    def begin(self) -> Rounds[Counts]:
        yield from ()
        return {self._tally: self._least}

    def assess(self) -> Allocation:
        tally, quantity, rmse = self._tally, self.quantity, self.rmse
        quantity.solve([(1.0, tally.views[0])], [tally])
        reading, step = (
            quantity.read(view, whole=not i).scaled(1 / rmse) for i, view in enumerate(tally.views)
        )
        cautious = reading.cautious(reading.event())
        variance = reading.evened(cautious)
        self._step = step.mean, np.sqrt(step.evened(step.variance) / tally.count)
        means, errors = np.array([*self._steps, self._step]).transpose(1, 2, 0)
        decay = min(1.1 * tally.source.decay, _SLOWEST_DECAY), _SLOWEST_DECAY
        self._biases = [remaining_bias(*e, decay, 1.0) for e in zip(means, errors, strict=True)]
        # A bias that was measured as small but vaguely is not known to be small.
        bias = np.array([math.hypot(each.size, each.noise, 1e-6) for each in self._biases])
        if self._is_sharp:
            bias[:] = _SHIFTS * tally.source.band_width / rmse
        known = quantity.is_linear and tally.count >= self._least
        figures = tally.count, tally.cost, tally.seconds, tally.source.resolution
        level = Level(reading.mean * rmse, variance * rmse * rmse, *figures)
        stderr, noises = np.sqrt(variance / tally.count), [each.noise for each in self._biases]
        shown = covering_bias(bias, np.array(noises), stderr) * (rmse if known else np.inf)
        estimate = Estimate(level.estimate, stderr * rmse, shown, [level], self._describe())
        self.budget.best, steered = quantity.present(estimate), quantity.steered
        return Allocation(
            [tally],
            Reading.stack([reading.pick(steered)]),
            variance[None, steered],
            room_beside(np.minimum(bias[steered], _MOST_BIAS) ** 2),
            np.array([self._least]),
            (cautious - reading.variance)[None, steered],
        )

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        tally, budget = self._tally, self.budget
        source, count, bands = tally.source, tally.count, Bands.of(tally.gauges)
        # With too small a budget, aim for the best that it can buy.
        shortfall = max(math.sqrt(allocation.cost / (budget.left + tally.cost)), 1.0)
        is_final = bool((allocation.variance <= (1.3 * shortfall) ** 2 * allocation.room).all())
        finest = Term.difference(source.resolution, source.resolution // 2)
        first, doublings, extrapolates, _, _ = source.schedule
        needs = self._measured(allocation, bands, shortfall)
        outlook = needs.outlook(first, doublings, extrapolates)
        if better := self._better(needs, outlook):
            needs, outlook = better
            self._steps, self._restarts = [], self._restarts + 1
            count = int(min(max(outlook.scenarios / 4, FEWEST_SCENARIOS), 16 * count))
        elif self._needs_higher_cap(bands, shortfall, is_final):
            if self._blurs > 1:
                yield from self._look_for_ties(finest)
            self._steps.append(self._step)
            self._needs = self._needs._replace(least_cap=2 * source.resolution)
            outlook = needs.outlook(first, doublings + 1, extrapolates)
            count = self._least = max(count // 4, FEWEST_SCENARIOS)
        elif (yield from self.quantity.aim(budget, budget.best, finest, self.rmse)):
            pass
        elif self._is_ill_aimed(shortfall) and 4 * tally.cost < min(budget.left, allocation.cost):
            count = max(self.allocate(allocation).get(tally, 0), count)
        else:
            if not self._is_sharp and self._may_hide_atom(bands) and count < _ENOUGH_SCENARIOS:
                self._least = max(self._least, 2 * count)
            return {tally: self._least} if count < self._least else {}
        changes = {"aims": self._new_aims(), "noise": needs.noise, "schedule": outlook.schedule}
        tally.source, tally.work = replace(source, **changes), max(outlook.work, tally.work)
        tally.clear()
        return {tally: count}

    @property
    def _is_sharp(self) -> bool:
        """Whether a VaR's density is too steep for its bias to be measured, but that is bounded."""
        is_fine = self._tally.source.band_width <= _SHARP * self.rmse
        return bool(self._blurs) and self.budget.target.kind == "var" and is_fine

    def _measured(self, allocation: Allocation, bands: list[Bands], shortfall: float) -> Needs:
        """The needs, with the rates of Sobol' points that the samples have shown."""
        tally, needs = self._tally, self._needs
        (first, doublings, extrapolates, dither, _), noise = (
            tally.source.schedule,
            tally.source.noise,
        )
        if excesses := [each.excess_noise for each in bands if each.excess_noise is not None]:
            excess = max(max(excesses) * (1 + dither**2) - dither**2, 0.1)
            noise = noise.refitted(tally.source.resolution, excess)
        needs = needs._replace(noise=noise, randomisations=tally.sampling.groups, outer_rate=1.0)
        if tally.sampling.randomisations and tally.points > 1:
            total = float(allocation.variances.max())
            inner = needs.outlook(first, doublings, extrapolates).inner_variance
            gain = needs.outer_variance / max(total - inner, total / 4)
            rate = 1 + min(max(math.log(gain, tally.points), 0.0), 1.0)
            needs = needs._replace(outer_rate=rate)
        return needs.within(self.budget.left + tally.cost) if shortfall > 1 else needs

    def _better(self, needs: Needs, current: Outlook) -> tuple[Needs, Outlook] | None:
        """Another schedule, if what Sobol' points have been seen to gain calls for one."""
        tally = self._tally
        if not needs.noise.sobol or self._restarts >= _MOST_RESTARTS:
            return None
        best, to_go = needs.cheapest(), current.cost - tally.cost
        if tally.sampling.optional and needs.noise.gain(best.schedule.cap) < _LEAST_GAIN:
            random = needs._replace(noise=needs.noise._replace(sobol=False, rate=1.0))
            if to_go > 4 * tally.cost:
                return random, random.cheapest()
        excess = needs.excess_bias(current.schedule.cap, current.schedule.extrapolates)
        if excess < _BIAS_SLACK and best.cost > _WORTH_RESTARTING * to_go:
            return None
        return None if best.schedule[:3] == current.schedule[:3] else (needs, best)

    def _look_for_ties(self, finest: Term) -> Rounds[None]:
        """A payoff can make an exact atom of noisy inner means, and the dither then hides it."""
        work, width = self.budget.target.model.work(finest.legs), self._tally.source.band_width
        for (aim, value, stderr, _), tail in zip(
            self._quantiles(), self._needs.tails, strict=False
        ):
            count = self.budget.afford(min(32 / tail.shape.tail, 2**22 / work + 64), work)
            reach = 4 * max(stderr, width)
            window = aim.sign, value - reach, value + reach
            job = LookInside("look-inside", count * work, finest.legs, *window, count)
            if Contents(*(yield from self.budget.run_one(job))).has_lasting_atom:
                raise Ties

    def _quantiles(self) -> list[tuple[Aim, float, float, float]]:
        """For each aim: where the samples put it, with what standard error, and with what bias."""
        if not isinstance(self.quantity, Quantiles):
            return []
        best, aims = self.budget.best, self._tally.source.aims
        values = [threshold.value for threshold in self.quantity.thresholds]
        errors = best.stderr[-len(aims) :], np.abs(best.bias[-len(aims) :])
        return list(zip(aims, values, *errors, strict=True))

    def _is_ill_aimed(self, shortfall: float) -> bool:
        width = self._tally.source.band_width
        return bool(width) and any(
            aim.uncertainty > max(_AIMED * self.rmse * shortfall, 4 * stderr, width)
            or abs(value - aim.centre) > aim.uncertainty + 2 * stderr + min(2 * width, 8 * stderr)
            for aim, value, stderr, _ in self._quantiles()
        )

    def _new_aims(self) -> tuple[Aim, ...]:
        aims = [
            Aim(aim.sign, value, max(2 * stderr + min(bias, aim.uncertainty), aim.uncertainty / 16))
            for aim, value, stderr, bias in self._quantiles()
        ]
        return tuple(aims or self._tally.source.aims)

    def _needs_higher_cap(self, bands: list[Bands], shortfall: float, is_final: bool) -> bool:
        """A higher cap costs more than a small bias, so noise alone must seldom ask for one."""

        def size(bias: Bias) -> float:
            return bias.size - (min(bias.noise, 0.4 * shortfall) if is_final else 3 * bias.noise)

        if self._is_sharp:
            return False
        worst, cap = (
            max(self._biases[self.quantity.steered], key=size),
            self._tally.source.resolution,
        )
        if any(each.is_blurred for each in bands) or self._is_narrow(bands, shortfall):
            self._blurs += 1
            if self._blurs > _MOST_BLURS:
                raise Doubt(Flag.ATOM, ATOM)
        elif size(worst) <= _MOST_BIAS * shortfall:
            return False
        if worst.stuck or 4 * cap > MAX_RESOLUTION:
            raise Doubt(
                Flag.BIAS,
                f"the bias does not fall fast enough from level to level, up to {cap:,} inner "
                "samples. `mlsa diagnose` shows the levels.",
            )
        return True

    def _is_narrow(self, bands: list[Bands], shortfall: float) -> bool:
        """Whether the scale that the bands give the tail implies a bias that does not fit."""
        tally, best = self._tally, self.budget.best
        width, allowed = tally.source.band_width, shortfall * self._needs.tolerance
        moments = tally.views[0].moments
        if isinstance(self.quantity, Quantiles):
            tails = [(each.tail, each.measured_noise) for each in self.quantity.thresholds]
            allowed = max(allowed, best.stderr[self.quantity.steered].max())
        else:
            tails = [(moments.mean[0], moments.stderr[0])]
            allowed *= max(best.stderr[0] / self.rmse / shortfall, 1.0)
        for each, (tail, stderr) in zip(bands, tails, strict=True):
            scales = each.least_mass / tail if tail > 3 * stderr else 0.0  # in one width
            bias = width * (scales**3 / 8 if tally.source.schedule.extrapolates else scales / 2)
            if bias > _MOST_BIAS * allowed:
                return True
        return False

    def _may_hide_atom(self, bands: list[Bands]) -> bool:
        width = self._tally.source.band_width
        harmless = width <= HARMLESS_NOISE * self._needs.tolerance
        return any(
            each.may_hide_atom and not (harmless and each.least_mass < 1.5 * width * tail.density)
            for each, tail in zip(bands, self._needs.tails, strict=True)
        )

    def _describe(self) -> str:
        source, outer = self._tally.source, self._tally.sampling.randomisations
        parts = [
            f"{source.schedule.first:,} to {source.resolution:,} inner samples chosen adaptively"
        ]
        parts += ["a Richardson step"] * source.schedule.extrapolates
        if used := ["the scenarios"] * bool(outer) + ["the inner samples"] * source.noise.sobol:
            parts.append(f"Sobol' points for {' and '.join(used)}")
        if count := len(source.proposal.shares):
            parts.append(f"importance sampling from {count} normal law(s) and the model's own")
        return ", ".join(parts)


def solve_nested_tail(
    budget: Budget,
    target: TailRisk | Probability,
    rmse: float,
    sampling: Sampling,
    inner: InnerOutliers,
) -> Rounds[None]:
    """Leaves the answer in `budget.best`, or raises a `Doubt`."""
    assert isinstance(target.model, NestedModel)
    tails, sobol = [], bool(sampling.randomisations)
    for sign, tail in tails_of(target) if isinstance(target, TailRisk) else [(0, min(rmse, 0.1))]:
        found = yield from find_nested_tail(budget, sign, tail, sobol)
        wider = yield from cover_outliers(
            budget, found.inner, rmse, found.proposal, tails=[found.shape]
        )
        tails.append(found._replace(proposal=wider.proposal) if wider else found)
    shapes = [found.shape for found in tails]
    if not all(shape.scale > 0 for shape in shapes):
        raise Ties
    quantity: Quantity
    if isinstance(target, TailRisk):
        quantity, tolerance = quantiles_about(target, shapes, rmse), rmse
        aims = tuple(Aim(each.sign, each.shape.quantile, 1.5 * each.shape.stderr) for each in tails)
    else:
        quantity, tolerance = _TailProbability(target, tails[0].sign), rmse / tails[0].density
        aims = (Aim(tails[0].sign, tails[0].sign * target.threshold, 0.0),)
    quantity.weight = min(found.weight for found in tails)
    noise = max((found.noise for found in tails), key=lambda each: each.deviation)
    # Points are more even in few dimensions. The first round measures what they do gain.
    rate = 1 + 0.8 * sobol / min(target.model.outer_dim, 4)
    figures = tolerance, target.model.outer_cost, rate, sampling.groups
    needs = Needs(tails, noise, target.kind == "es", *figures)
    needs = needs._replace(least_first=inner.first_resolution(tolerance))
    yield from refine(AdaptiveEstimator(budget, quantity, rmse, needs, aims, sampling))
    inner.check(budget, rmse, tolerance)
