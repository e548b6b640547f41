"""The tail of a nested model, by adaptive inner sampling up to a cap that the bias decides."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mlsa_dist.methods.auto.adaptive import BANDS, AdaptiveInner, Aim
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import Allocation, room_beside
from mlsa_dist.methods.core.atoms import ATOM, Contents, LookInside, Ties
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.decay import Bias, remaining_bias
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.loop import Estimator, refine
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import Reading
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.tailgrid import Quantiles
from mlsa_dist.methods.core.tally import Counts, Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.pilots.nested_tail import NestedTail, find_nested_tail, first_inner_samples
from mlsa_dist.methods.pilots.tail import quantiles_about
from mlsa_dist.models import NestedModel
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag, Floats, Level
from mlsa_dist.targets import Probability, TailRisk

_FIRST_SCENARIOS = 2048
_DECAY = 0.28, 0.5
"""The factor by which the step falls from one cap to the next: in theory, and at worst."""
_MOST_BIAS = 0.5
"""The cap is doubled until the bias is within this share of the RMSE."""
_MOST_BLURS = 7
"""Doublings of the cap after which a density that is still too sharp is taken for an atom."""
_AIMED = 12
"""Scenarios are refined around a threshold that is known to within so many RMSEs."""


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
    """One tally, which starts afresh when its cap is raised. That costs less than measuring the
    correction by itself, for which every doubling below the cap would be paid again."""

    def __init__(
        self, budget: Budget, quantity: Quantity, rmse: float, source: AdaptiveInner, work: float
    ) -> None:
        super().__init__(budget, quantity, rmse)
        self._tally, self._least = Tally("adaptive", source, work), _FIRST_SCENARIOS
        self._steps: list[tuple[Floats, Floats]] = []
        """The mean and the standard error of the last step at each cap so far, in RMSEs."""
        self._blurs = 0

    def begin(self) -> Rounds[Counts]:
        yield from ()
        return {self._tally: self._least}

    def assess(self) -> Allocation:
        tally, quantity, rmse = self._tally, self.quantity, self.rmse
        quantity.solve([(1.0, tally.views[0])], [tally])
        reading, step = (
            quantity.read(view, whole=not i).scaled(1 / rmse) for i, view in enumerate(tally.views)
        )
        variance = reading.cautious(reading.event())
        self._reading, self._step = reading, (step.mean, np.sqrt(step.variance / tally.count))
        means, errors = np.array([*self._steps, self._step]).transpose(1, 2, 0)
        self._biases = [
            remaining_bias(*each, _DECAY, 1.0) for each in zip(means, errors, strict=True)
        ]
        # A bias that was measured as small but vaguely is not known to be small.
        bias = np.array([math.hypot(each.size, each.noise, 1e-6) for each in self._biases])
        known = quantity.is_linear and tally.count >= self._least
        figures = tally.count, tally.cost, tally.seconds, tally.source.resolution
        level = Level(reading.mean * rmse, variance * rmse * rmse, *figures)
        stderr, shown = np.sqrt(variance / tally.count) * rmse, bias * (rmse if known else np.inf)
        estimate = Estimate(level.estimate, stderr, shown, [level], self._describe())
        self.budget.best, steered = quantity.present(estimate), quantity.steered
        return Allocation(
            [tally],
            Reading.stack([reading.pick(steered)]),
            variance[None, steered],
            room_beside(np.minimum(bias[steered], _MOST_BIAS) ** 2),
            np.array([self._least]),
            (variance - reading.variance)[None, steered],
        )

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        tally, budget = self._tally, self.budget
        source, count = tally.source, tally.count
        # With too small a budget, aim for the best that it can buy.
        shortfall = max(math.sqrt(allocation.cost / (budget.left + tally.cost)), 1.0)
        is_final = bool((allocation.variance <= (1.3 * shortfall) ** 2 * allocation.room).all())
        finest = Term.difference(source.resolution, source.resolution // 2)
        if self._needs_higher_cap(shortfall, is_final):
            if self._blurs > 1 and isinstance(self.quantity, Quantiles):
                yield from self._look_for_ties(finest)
            self._steps.append(self._step)
            tally.source = replace(source, doublings=source.doublings + 1, aim=self._new_aim())
            tally.work *= 1.3
            count = self._least = max(count // 4, _FIRST_SCENARIOS)
        elif (yield from self.quantity.aim(budget, budget.best, finest, self.rmse)):
            tally.source = replace(source, aim=self._new_aim())
        elif self._is_ill_aimed(shortfall) and 4 * tally.cost < budget.left:
            tally.source = replace(source, aim=self._new_aim())
            count = max(self.allocate(allocation).get(tally, 0), count)
        else:
            return {tally: self._least} if count < self._least else {}
        tally.clear()
        return {tally: count}

    def _look_for_ties(self, finest: Term) -> Rounds[None]:
        """A payoff can make an exact atom of noisy inner means, and the dither then hides it."""
        source, (value, stderr, _) = self._tally.source, self._quantile()
        reach = 4 * max(stderr, source.noise / math.sqrt(source.resolution))
        work = self.budget.target.model.work(finest.legs)
        count = self.budget.afford(min(32 / self._tail()[0], 2**22 / work + 64), work)
        window = source.aim.sign, value - reach, value + reach
        job = LookInside("look-inside", count * work, finest.legs, *window, count)
        if Contents(*(yield from self.budget.run_one(job))).has_lasting_atom:
            raise Ties

    def _quantile(self) -> tuple[float, float, float]:
        """Where the samples put the threshold on sign·X, its standard error, and its bias."""
        assert isinstance(self.quantity, Quantiles)
        best = self.budget.best
        return self.quantity.thresholds[0].value, best.stderr[-1], abs(best.bias[-1])

    def _is_ill_aimed(self, shortfall: float) -> bool:
        if not isinstance(self.quantity, Quantiles):
            return False
        (value, stderr, _), aim = self._quantile(), self._tally.source.aim
        if not self._tally.source.noise:
            return False
        vague = aim.uncertainty > max(_AIMED * self.rmse * shortfall, 2 * stderr)
        return vague or abs(value - aim.centre) > 5 * max(aim.uncertainty, stderr)

    def _new_aim(self) -> Aim:
        aim = self._tally.source.aim
        if not isinstance(self.quantity, Quantiles):
            return aim
        value, stderr, bias = self._quantile()
        uncertainty = max(stderr, aim.uncertainty / 8, min(bias, aim.uncertainty))
        return aim._replace(centre=value, uncertainty=uncertainty)

    def _needs_higher_cap(self, shortfall: float, is_final: bool) -> bool:
        """A higher cap costs more than a small bias, so noise alone must seldom ask for one."""

        def size(bias: Bias) -> float:
            return bias.size - (min(bias.noise, 0.4 * shortfall) if is_final else 3 * bias.noise)

        worst = max(self._biases[self.quantity.steered], key=size)
        if self._is_blurred():
            self._blurs += 1
            if self._blurs > _MOST_BLURS:
                raise Doubt(Flag.ATOM, ATOM)
        elif size(worst) <= _MOST_BIAS * shortfall:
            return False
        if worst.stuck or 4 * (cap := self._tally.source.resolution) > MAX_RESOLUTION:
            cap = self._tally.source.resolution
            raise Doubt(
                Flag.BIAS,
                f"the bias does not fall fast enough from level to level, up to {cap:,} inner "
                "samples. `mlsa diagnose` shows the levels.",
            )
        return True

    def _tail(self) -> tuple[float, float]:
        """The weight beyond the threshold, and its standard error."""
        if isinstance(self.quantity, Quantiles):
            return self.quantity.thresholds[0].tail, self.quantity.thresholds[0].measured_noise
        moments = self._tally.views[0].moments
        return moments.mean[0], moments.stderr[0]

    def _is_blurred(self) -> bool:
        """Whether the density changes within the finest noise, so that no expansion in 1/K holds.

        An atom looks so at every cap, as a normal bump whose logarithm has a curvature of 1. If it
        is too soon to say, this asks for more samples.
        """
        bands, middle = self._tally.gauges, slice(BANDS // 2 - 1, BANDS // 2 + 1)
        if not bands.mean.any():
            return False
        # One more scenario is allowed for in each band, so that an empty one proves nothing.
        event = (bands.stderr**2).sum() / bands.mean.sum()
        masses = bands.mean + 0.02 * bands.mean.max() + event
        logs, errors = np.log(masses), np.hypot(bands.stderr, event) / masses
        slope = np.ptp(logs[middle]) - 3 * np.hypot(*errors[middle])
        bends = np.abs(np.diff(logs, 2))
        noise = np.sqrt(np.convolve(errors**2, [1, 4, 1], "valid"))
        # The bias of order 1/K² that the tail's measured scale implies, as in choosing the cap.
        tail, stderr = self._tail()
        band = max(float(np.mean(bands.mean[middle] - bands.stderr[middle])), 0.0)
        narrow = tail > 3 * stderr and band**4 / tail**3 / 8 > 0.4 * stderr
        if narrow or slope >= 0.75 or (bends - 3 * noise).max() >= 0.25:
            return True
        if (bends + 2 * noise)[1:3].max() > 0.6 and self._tally.count < 2**15:
            self._least = max(self._least, 2 * self._tally.count)
        return False

    def _describe(self) -> str:
        source = self._tally.source
        count = len(source.proposal.shares)
        sampling = f"importance sampling from {count} normal law(s) and the model's own"
        return (
            f"{source.first:,} to {source.resolution:,} inner samples chosen adaptively, with a "
            f"Richardson step and {sampling if count else 'no importance sampling'}"
        )


def _source(budget: Budget, found: NestedTail, aim: Aim, tolerance: float) -> AdaptiveInner:
    """`tolerance` is the target RMSE, as a distance along the tail."""
    model = budget.target.model
    assert isinstance(model, NestedModel)
    scale, outer_cost = found.shape.scale, model.outer_cost
    first = first_inner_samples(found, outer_cost)
    # A high cap is wasted on a budget that cannot buy the accuracy.
    least = 4 * (first + outer_cost) * found.moments[1] / max(budget.left, 1)
    tolerance = max(tolerance, math.sqrt(least) * scale / found.shape.tail)
    # The terms of order 1/K² in the bias of an exponential tail. A cap chosen by measured steps
    # alone could stop before rare inner events have begun to show in them.
    second_order = ((found.noise / scale) ** 4 / 8 + found.skew / scale**3 / 6) * scale
    cap = max(math.sqrt(second_order / (0.14 * tolerance)), 6 * first, found.inner)
    cap = min(cap, MAX_RESOLUTION / 4)
    doublings = round(math.log2(cap / first))
    first = max(math.ceil(cap / 2**doublings), 2)
    effort = 1.3 * math.sqrt((first + outer_cost) / found.moments[not aim.shortfall])
    return AdaptiveInner(aim, found.proposal, first, doublings, found.variance, found.noise, effort)


def solve_nested_tail(budget: Budget, target: TailRisk | Probability, rmse: float) -> Rounds[None]:
    """Leaves the answer in `budget.best`, or raises a `Doubt`."""
    assert isinstance(target.model, NestedModel)
    found = yield from find_nested_tail(budget, target, rmse)
    shape, quantity = found.shape, Quantity(Probe())
    if not shape.scale > 0:
        raise Ties
    if isinstance(target, TailRisk):
        quantity, tolerance = quantiles_about(target, [shape], rmse), rmse
        aim = Aim(found.sign, shape.quantile, shape.stderr, target.kind == "es")
    else:
        quantity, tolerance = _TailProbability(target, found.sign), shape.scale * rmse / shape.tail
        aim = Aim(found.sign, found.sign * target.threshold, 0.0, False)
    quantity.weight = found.weight
    source = _source(budget, found, aim, min(tolerance, shape.scale / 30))
    work = source.resolution + target.model.outer_cost
    yield from refine(AdaptiveEstimator(budget, quantity, rmse, source, work))
