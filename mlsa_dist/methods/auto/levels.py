"""Independent levels for any kind of model, with the coarsest one chosen by a pilot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.auto.purse import Purse
from mlsa_dist.methods.auto.strata import Difference, Probe, Stratum
from mlsa_dist.methods.auto.survey import Ladder
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.moments import Moments
from mlsa_dist.models import Leg, LevelModel, Model, NestedModel, SDEModel
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

_RATIO = 4
_AHEAD = 3
_MOST_COARSEST = 4**7
_EVENTS = 8
"""A trial's variance is believed once it rests on so many events: samples over kurtosis."""
_TRIAL_WORK = 2**20


def ratio_of(model: Model) -> int:
    return model.ratio if isinstance(model, LevelModel) else _RATIO


def pilot_size(model: Model, compiled: int) -> int:
    """An uncompiled simulator may take a second a sample, so it is asked for fewer."""
    return max(compiled // 16, 16) if isinstance(model, LevelModel) else compiled


def coupled(model: Model, coarse: int) -> tuple[Leg, ...]:
    """The legs of the level above `coarse`. Inner samples are coupled antithetically."""
    ratio = ratio_of(model)
    groups = ratio if isinstance(model, NestedModel) else 1
    return Leg(coarse * ratio), *Leg(coarse).groups(groups)


class Levels(Ladder):
    tolerated_noise = 0.0
    settled = 0.15

    def __init__(self, model: Model, coarsest: int) -> None:
        self._model, ratio = model, ratio_of(model)
        self.decay = 1 / ratio, 0.85 if isinstance(model, LevelModel) else ratio**-0.5
        self.variance_decay = 0.5 / ratio ** (4 if isinstance(model, LevelModel) else 2)
        self.patience = pilot_size(model, 2**24)
        legs = (Leg(coarsest),)
        least = pilot_size(model, max(2**14 // coarsest, 1024))
        self.strata = [Stratum(Difference(legs), model.work(legs), least)]
        for _ in range(2 if isinstance(model, LevelModel) and ratio > 2 else 3):
            self.deepen()

    def deepen(self) -> None:
        legs = coupled(self._model, self.strata[-1].source.resolution)
        least = pilot_size(self._model, max(1024 >> len(self.strata), 64))
        self.strata.append(Stratum(Difference(legs), self._model.work(legs), least))

    def steps(self) -> Sequence[Moments]:
        return [stratum.moments for stratum in self.strata[1:]]

    def describe(self) -> str:
        first, last = (self.strata[i].source.resolution for i in (0, -1))
        if isinstance(self._model, LevelModel):
            return f"multilevel on levels {self._model.level(first)} to {self._model.level(last)}"
        kind = "antithetic multilevel" if isinstance(self._model, NestedModel) else "multilevel"
        return f"{kind} on {len(self.strata)} levels of {first:,} to {last:,} {self._model.unit}s"


@dataclass(frozen=True)
class _Trial(Job):
    """The variances of a coarse output, a fine one and their difference, by component.

    A last row has the events that the fine output's variance rests on.
    """

    legs: tuple[Leg, ...]
    probe: Probe
    count: int

    def run(self, target: Target, stream: Stream) -> Result:
        sampler = target.sampler(self.legs, stream, self.probe.varied(target))
        try:
            samples = sampler.draw(self.count)
        except SampleError:
            if not overflow_is_curable(target.model, self.legs[1].resolution):
                raise
            return Result(np.full(4 * len(target.components), np.inf), self.cost)
        fine, *coarse = (self.probe.features(target, leg) for leg in samples)
        with np.errstate(all="ignore"):
            variances = np.var([coarse[0], fine, fine - np.mean(coarse, 0)], -1)
            events = np.nan_to_num(self.count / Moments.of(fine).kurtosis, posinf=0.0)
        variances = np.nan_to_num(variances, nan=np.inf, posinf=np.inf)
        return Result(np.vstack([variances, events]).ravel(), sampler.cost)


def _variances(purse: Purse, trial: _Trial, result: Result, most: int) -> Rounds[Floats]:
    """A trial's variances. With too few events to tell, the fine level is no place to start."""
    values = result.values.reshape(4, -1)
    while (values[3] < _EVENTS).any() and trial.count < most:
        trial = replace(trial, cost=4 * trial.cost, count=4 * trial.count)
        if trial.cost > min(_TRIAL_WORK, purse.left / 16):
            break
        values = (yield from purse.run_one(trial)).reshape(4, -1)
    coarse, fine, step, events = values
    return np.array([coarse, np.where(events < _EVENTS / 2, np.inf, fine), step])


def overflow_is_curable(model: Model, resolution: int) -> bool:
    """A long time step can overflow, or leave the state space, where a short one does not."""
    return isinstance(model, SDEModel) and 0 < resolution < 4**4


def choose_levels(purse: Purse, target: Target, probe: Probe) -> Rounds[Levels]:
    """Start from the level at which Σ √(variance × cost) over the next few is least."""
    model, count = target.model, pilot_size(target.model, 512)
    efforts: list[Floats] = []  # for each level: of its coarse output, its fine one, and the step
    start = 0
    while (coarsest := ratio_of(model) ** start) < _MOST_COARSEST:
        pairs = [coupled(model, ratio_of(model) ** k) for k in range(len(efforts), start + _AHEAD)]
        trials = [
            _Trial(f"trial-{p[0].resolution}", count * model.work(p), p, probe, count)
            for p in pairs
        ]
        if sum(trial.cost for trial in trials) > purse.left / 4:
            break
        for trial, result in zip(trials, (yield from purse.run(trials)), strict=True):
            variances = yield from _variances(purse, trial, result, 16 * count)
            legs = trial.legs
            work = np.array([[model.work(each)] for each in (legs[1:2], legs[:1], legs)])
            efforts.append(np.sqrt(variances * work))
        coarse, fine, step = np.array(efforts[start:]).transpose(1, 0, 2)
        firsts = [coarse[0], *fine]
        totals = np.array([first + step[k:].sum(0) for k, first in enumerate(firsts)])
        # A margin against noise. It grows, or a coupling that never pays would climb for ever.
        margin = 1.15 if coarsest < 64 else 4.0
        if np.isfinite(totals[0]).all() and np.mean(totals[0] <= margin * totals.min(0)) >= 0.5:
            break
        start += 1
    return Levels(model, coarsest)
