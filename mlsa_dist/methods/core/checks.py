"""The checks on a variance that every estimator must pass. See `telescoping` for its levels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.allocation import Allocation
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import HEAVY, TINY, Reading
from mlsa_dist.methods.core.tally import Counts
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

_SETTLED = 0.2
"""The largest relative error of a variance that an error bar may rest on. With a looser limit, runs
that have missed their large samples stop early, and their intervals are too low and too short."""
_DOMINATED = 12
"""A tail is not heavy, whatever its shape, if more samples than this make up its variance."""
_WILD = 0.75
"""A tail with a shape above this will not turn out lighter, and is given up on 16 times sooner."""
_MATTERS = 0.01
"""The share of the room for variance below which a tally's tail is left alone."""
_UNVARIED = 1e100 * TINY
"""A variance below this is the floor that keeps a logarithm finite, times some weight."""
_PROVOKED = 1024
_SHORT_SEARCH = 64
"""Samples that may rightly be constant get this many times less patience."""


def patience(budget: Budget) -> int:
    """The samples after which an event is taken to be too rare, or a variance to be infinite."""
    return 2**24 if budget.target.model.is_compiled else 2**18


def heavy_shape(reading: Reading) -> Floats:
    """The shape of each tail that is too heavy for a variance, and else 0."""
    return reading.shape * ((reading.shape >= HEAVY) & (reading.events < _DOMINATED))


def _heavy(readings: Reading, room: Floats | float) -> Floats:
    """For each tally, the shape of a tail that matters and is too heavy for a variance, or 0."""
    matters = readings.event() / np.maximum(readings.samples, 1) ** 2 > _MATTERS * room
    return (matters * heavy_shape(readings)).max(axis=1)


def too_heavy(shape: float, count: float) -> Doubt:
    return Doubt(
        Flag.VARIANCE,
        f"the variance has not settled after {count:.3g} samples. A few outliers make it up, and "
        f"their tail has an index of about {1 / shape:.1f}. Below 2 the variance is infinite, and "
        "below 1 so is the mean.",
    )


def give_up_on_tails(
    budget: Budget, readings: Reading, weighted: bool, room: Floats | float = 1.0
) -> None:
    """Raise a doubt if a tail that is too heavy has had its share of samples to prove lighter.

    The tail of `weighted` samples may be that of their weights, which looks wild but is bounded.
    """
    counts, heavy = readings.samples[:, 0], _heavy(readings, room)
    is_wild = (heavy > _WILD) & (not weighted)
    if (hopeless := heavy * (counts >= patience(budget) / (1 + 15 * is_wild))).any():
        raise too_heavy(hopeless.max(), counts[hopeless.argmax()])


def give_up_early(budget: Budget, allocation: Allocation) -> None:
    """Raise a doubt as soon as it is plain that more samples would be wasted."""
    weighted = any(tally.sampling.proposal for tally in allocation.tallies)
    give_up_on_tails(budget, allocation.readings, weighted, allocation.room)
    counts, heavy = allocation.counts, _heavy(allocation.readings, allocation.room)
    # A user's own limit is spent in full, but little of the default one goes to a lost cause.
    if budget.limit is None and counts.sum() >= patience(budget) / 16 and not heavy.any():
        measured = allocation.readings.variance * (allocation.readings.events > _DOMINATED)
        least = float((np.sqrt(allocation.work) @ np.sqrt(measured)).max()) ** 2
        if not any(t.sampling.randomisations for t in allocation.tallies) and (
            least > 2 * budget.left
        ):
            raise budget.exhausted(least)


def out_of_budget(budget: Budget, allocation: Allocation, needed: float) -> Doubt:
    """The error bar stands at the end of a budget, unless the variance behind it does not."""
    if (heavy := _heavy(allocation.readings, allocation.room)).any():
        doubt = too_heavy(heavy.max(), allocation.counts[heavy.argmax()])
        return Doubt(doubt.flag | Flag.BUDGET, f"{doubt} Also, {budget.exhausted()}")
    if not _has_varied(allocation):
        budget.best = replace(budget.best, bias=budget.best.bias + np.inf)
    return budget.exhausted(needed if needed > 1.1 * budget.spent else np.inf)


def _has_varied(allocation: Allocation) -> bool:
    return bool((allocation.variances > _UNVARIED).any(axis=0).all())


@dataclass(frozen=True)
class _Provoke(Job):
    """The range of each output when the leading normals are far larger than they ever are."""

    legs: tuple[Leg, ...]

    def run(self, target: Target, stream: Stream) -> Result:
        sampler = target.sampler(self.legs, stream)
        normals = stream.generator().standard_normal((min(sampler.leading, 64), _PROVOKED))
        try:
            values = sampler.draw(_PROVOKED, normals * np.geomspace(1, 16, _PROVOKED))
        except SampleError:
            return Result(np.full(sampler.outputs, np.inf), self.cost)
        return Result(np.ptp(values[0], axis=-1), sampler.cost)


def provoked_ranges(budget: Budget, resolution: int) -> Rounds[Floats]:
    """How far each output of a compiled model can be made to vary."""
    legs = (Leg(resolution),)
    return budget.run_one(_Provoke("provoke", _PROVOKED * budget.target.model.work(legs), legs))


def _is_constant(budget: Budget, allocation: Allocation) -> Rounds[bool]:
    """Whether the outputs that have not varied can be taken to be constant, and not just rare.

    A payoff may have a kink anywhere, and rare inner events cannot be provoked. So neither a payoff
    nor a nested loss of zero is ever believed.
    """
    target, silent = budget.target, np.asarray((allocation.variances <= _UNVARIED).all(axis=0))
    if not target.model.is_compiled or target.function is not None:
        return False
    if len(silent) != target.program.outputs:
        return False
    if target.model.has_inner_samples and not allocation.readings.mean[0, silent].all():
        return False
    ranges = yield from provoked_ranges(budget, allocation.tallies[-1].source.resolution)
    return not ranges[silent].any()


def search_for_events(budget: Budget, quantity: Quantity, allocation: Allocation) -> Rounds[Counts]:
    """If no sample of a component has differed from another, look further for a rare event."""
    if _has_varied(allocation) or budget.target.model.is_deterministic:
        return {}
    if quantity.may_be_constant is None:
        quantity.may_be_constant = yield from _is_constant(budget, allocation)
    first, *others = allocation.tallies
    most = patience(budget) // (_SHORT_SEARCH if quantity.may_be_constant else 1)
    if first.count < most:
        # The finer levels may have events that the coarsest has not, and share as much work again.
        count = min(16 * first.count, most)
        return {t: int(count * first.work / t.work / len(others)) for t in others} | {first: count}
    if quantity.may_be_constant:
        return {}
    raise Doubt(
        Flag.VARIANCE,
        f"all {first.count:.3g} samples gave one value, so a rarer event cannot be ruled out.",
    )


def settle_variance(budget: Budget, allocation: Allocation) -> Counts:
    """More samples for the tally that most needs them before the variance can be believed."""
    readings, counts = allocation.readings, allocation.counts
    if (heavy := _heavy(allocation.readings, allocation.room)).any():
        tally = allocation.tallies[int(heavy.argmax())]
        return {tally: 4 * tally.count}
    parts = readings.evened(readings.variance) / counts[:, None]
    errors = parts / np.sqrt(np.maximum(readings.events, 1))
    # An error bar far inside the RMSE asked for need not be known as well.
    errors /= np.maximum(allocation.variance, allocation.room / 4)
    if np.hypot.reduce(errors, axis=0).max() <= _SETTLED:
        return {}
    tally = allocation.tallies[int(errors.max(axis=1).argmax())]
    if tally.count >= 4 * patience(budget):
        raise Doubt(
            Flag.VARIANCE,
            f"the variance has not settled after {tally.count:.3g} samples: a few outliers or "
            "rare events make it up.",
        )
    return {tally: 2 * tally.count}
