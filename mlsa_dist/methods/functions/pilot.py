"""The levels of resolution for a function, from the usual pilot at a few points of its box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import Allocation
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.loop import concluded, refine
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.methods.montecarlo.candidates import Candidates
from mlsa_dist.methods.montecarlo.estimator import DesignEstimator
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.models.base import Varied
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Function, Target

_PLACES = (0.5, 0.0, 1.0)
"""The centre of the box, and the two corners at which all parameters are low or high."""
_SHARE = 4
"""The pilot may spend one part in so many of what is left."""
_FEWEST_SAMPLES = 2**13
"""With a budget of fewer of the cheapest samples, there is no pilot."""
_IMPATIENCE = 64
"""It waits so many times less for rare events than a pilot of a mean does. The indices allow for
those themselves, and the full wait can cost hundreds of times what the surface does."""


class Resolutions(NamedTuple):
    coarsest: int
    ratio: int
    settled: int = 0
    """The differences up to this resolution are too far from the limit to tell of the bias."""
    order: float = 1.0
    """The weak order."""
    doubt: Doubt | None = None


class _Average(Sampler):
    """The mean of several samplers' outputs, in which a rare event at one place does not matter."""

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        self._samplers, self.legs, self.outputs = samplers, samplers[0].legs, 1

    def draw(self, count: int, leading: Floats | None = None) -> Floats:
        values = np.mean([each.draw(count, leading) for each in self._samplers], axis=0)
        self.cost = sum(each.cost for each in self._samplers)
        return values

    def vary(self, varied: Varied) -> None:
        for sampler in self._samplers:
            sampler.vary(varied)


@dataclass(frozen=True)
class _AtPlaces(Probe):
    def sampler(
        self, target: Target, legs: Sequence[Leg], stream: Stream, points: Points
    ) -> Sampler:
        assert isinstance(target, Function)
        low, high = target.box
        values = (dict(zip(target.over, low + (high - low) * at, strict=True)) for at in _PLACES)
        return _Average([target.integrand_sampler(legs, stream, each) for each in values])

    def work(self, target: Target, legs: Sequence[Leg]) -> float:
        return len(_PLACES) * target.model.work(legs)


class _PilotOnly(DesignEstimator):
    def is_paused(self, allocation: Allocation) -> bool:
        return True


@lru_cache(maxsize=32)
def _telescopes(levels: tuple[int, ...], stride: int, antithetic: bool, starts: int) -> Candidates:
    runs = [levels[start::stride] for start in range(starts)]
    designs = (run[:count] for run in runs for count in range(2, len(run) + 1))
    return Candidates(Design.telescope(design, antithetic) for design in designs)


def _piloted(run: _PilotOnly) -> Rounds[None]:
    yield from refine(run)
    yield from run.check_telescoping(thorough=True)
    Doubt.raise_any(run.level_doubts())


def choose_resolutions(
    budget: Budget, ladder: Ladder, rmse: float, fixed_start: bool
) -> Rounds[Resolutions]:
    """The cheapest coarsest level, which passes over unstable steps and mere inner noise."""
    (share, *_), found = budget.split(_SHARE), Resolutions(ladder.coarsest, ladder.ratio)
    if budget.left < _FEWEST_SAMPLES * ladder.model.work([Leg(ladder.coarsest)]):
        return found

    # Half steps reach a level at which the samples have settled for less work.
    stride = 2 if ladder.ratio == 4 and not ladder.adjacent else 1
    if stride > 1:
        ladder = Ladder.of(budget.target, ladder.coarsest)

    def menu(ladder: Ladder, order: float, sampled: int) -> Candidates:
        starts = 1 if fixed_start else len(ladder.levels)
        return _telescopes(tuple(ladder.levels), stride, ladder.antithetic, starts)

    run = _PilotOnly(share, Quantity(_AtPlaces()), rmse, ladder, menu, may_climb=not fixed_start)
    run.pilot.trend_allowance /= 2 * len(_PLACES)
    run.pilot.patience //= _IMPATIENCE if ladder.model.is_compiled else 1
    yield from concluded(share, _piloted(run))
    budget.join([share])
    # Its own lack of budget and its own variance say nothing of the function's.
    doubt = share.doubt if share.doubt and share.doubt.flag != Flag.BUDGET else None
    if not hasattr(run, "choice"):
        return found._replace(coarsest=run.ladder.coarsest, doubt=doubt)
    settled = int(min(run.settled.max(), run.now.levels.resolutions[-1]))
    order = min(run.order, 1.0)
    return Resolutions(run.choice.design.coarsest, found.ratio, settled, order, doubt)
