"""The loop that adds samples and levels until variance plus squared bias is under the target."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.auto.bias import Bias, remaining_bias
from mlsa_dist.methods.auto.purse import Doubt, Estimate, Purse
from mlsa_dist.methods.auto.strata import Probe, Stratum, top_up
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.moments import Moments, optimal_samples
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag, Floats, Level

BIAS_SHARE = 0.5
"""Levels are added until the bias is within this share of the target RMSE."""
_STDERR_SHARE = 0.93
"""The most of it that the standard error takes, since a measured bias is never certain."""
_GAIN = 3.0
"""A round cuts the standard error by at most this factor, so that it rests on a known variance."""
_MOST_ROUNDS = 200


class Reading(NamedTuple):
    value: Floats
    gain: Floats
    """How far each component moves when the mean of its feature moves by one."""
    linear: bool = True
    """Whether that holds over the error bar."""


class Equation(ABC):
    """How the strata's means give the estimate."""

    probe: Probe
    tolerances: Floats
    """For each component, its target RMSE over the one asked for: 1, or infinite for no target."""
    event: Floats
    """For each component, the size of one rare event in its feature, or 0 if that is unknown."""

    @abstractmethod
    def read(self, strata: Sequence[Stratum], noise: Floats) -> Reading:
        """`noise` is the standard error of the features' means."""

    def is_stale(self, estimate: Estimate, rmse: float) -> bool:
        """Whether the probe is aimed too far from the answer to give this accuracy."""
        return False

    def aim(self, purse: Purse, estimate: Estimate, resolution: int) -> Rounds[None]:
        """Replace the probe. The samples taken with the old one are dropped."""
        yield from ()

    def confirm(self, purse: Purse, estimate: Estimate, strata: Sequence[Stratum]) -> Rounds[bool]:
        """The last checks. False asks for a smaller error; `Doubt` gives up."""
        yield from ()
        return True


class Ladder(ABC):
    """The strata of a run, and how to add a finer one."""

    strata: list[Stratum]
    decay: tuple[float, float]
    """The factor from one step of the telescoping sum to the next: expected, and at worst."""
    variance_decay: float
    """A level's variance is taken to be at least this share of the one before."""
    tolerated_noise: float
    """By how many of its standard errors the bias may exceed its share, if a level is dear."""
    settled: float
    """The largest relative error of the variance that an error bar may rest on."""
    patience: float
    """With this many samples, a variance that has not settled is taken to be infinite."""

    @abstractmethod
    def deepen(self) -> None: ...

    @abstractmethod
    def describe(self) -> str: ...

    def is_blurred(self) -> bool:
        """Whether the finest level is too coarse for its steps to tell of the bias."""
        return False

    @abstractmethod
    def steps(self) -> Sequence[Moments]:
        """The steps of the telescoping sum, in the last components of each."""


class _Survey:
    """What the samples so far show."""

    def __init__(self, ladder: Ladder, equation: Equation, rmse: float) -> None:
        strata, size = ladder.strata, len(equation.tolerances)
        moments = [stratum.moments[:size] for stratum in strata]
        self.counts = np.array([stratum.count for stratum in strata])
        self.work = np.array([stratum.work for stratum in strata])
        counts = self.counts[:, None]
        measured = np.array([each.variance for each in moments])
        # A level that has seen few events or none must not be starved, nor believed.
        variances = measured + equation.event**2 / counts
        for level in range(2, len(strata)):
            variances[level] = np.maximum(
                variances[level], ladder.variance_decay * variances[level - 1]
            )
        value, gain, self.linear = equation.read(strata, np.sqrt((variances / counts).sum(0)))
        self.variances = variances * gain**2
        kurtosis = np.nan_to_num([each.kurtosis for each in moments])
        self.wobble = measured * gain**2 / counts * np.sqrt(kurtosis / counts)
        """The standard error of each stratum's part in the variance."""
        means = np.array([step.mean[-size:] for step in ladder.steps()]) * gain
        errors = np.array([step.stderr[-size:] for step in ladder.steps()]) * np.abs(gain)
        self.biases: list[Bias] = [
            remaining_bias(means[:, i], errors[:, i], ladder.decay, rmse) for i in range(size)
        ]
        terms = np.array([each.mean for each in moments]) * gain
        terms[0] = value - terms[1:].sum(0)
        levels = [
            Level(term, variance, s.count, s.cost, s.seconds, s.source.resolution)
            for term, variance, s in zip(terms, self.variances, strata, strict=True)
        ]
        stderr = np.sqrt((self.variances / counts).sum(0))
        # A bias that was measured as small but vaguely is not known to be small.
        bias = np.array([math.hypot(each.size, each.noise, 1e-6 * rmse) for each in self.biases])
        self.estimate = Estimate(value, stderr, bias, levels, ladder.describe())
        self.wanted = np.isfinite(equation.tolerances)

    def samples_for(self, stderr: Floats) -> Floats:
        return optimal_samples(self.variances[:, self.wanted], self.work, stderr[self.wanted] ** 2)

    def unsettled(self, settled: float) -> int | None:
        """The stratum that most needs samples before the variance can be believed."""
        variance = np.maximum(self.estimate.stderr**2, 1e-300)
        shares = (self.wobble / variance)[:, self.wanted]
        worst = int(shares.max(1).argmax())
        return worst if np.hypot.reduce(shares, 0).max() > settled else None


def _buy(purse: Purse, ladder: Ladder, probe: Probe, totals: Floats) -> Rounds[None]:
    """Bring the strata up to these counts, or as near as the budget allows."""
    strata = ladder.strata
    least = np.array([0 if stratum.count else 4 for stratum in strata])
    totals = np.maximum(totals, [stratum.least for stratum in strata])
    more = np.ceil(np.maximum(totals - [stratum.count for stratum in strata], 0))
    work = np.array([stratum.work for stratum in strata])
    # The cost of an adaptive sample is only known on average, so the end is approached in halves.
    share = min(1.0, 0.7 * purse.left / max(more @ work, 1))
    more = np.maximum(np.floor(more * share), least)
    if more @ work > purse.left or (share < 1 and more @ work < 0.02 * purse.spent):
        raise purse.exhausted()
    yield from top_up(purse, strata, probe, [int(count) for count in more])


def _needs_level(ladder: Ladder, survey: _Survey, rmse: float, final: bool) -> bool:
    """A level costs more than a small bias does, so noise alone must seldom ask for one."""
    biases = [bias for bias, wanted in zip(survey.biases, survey.wanted, strict=True) if wanted]

    def size(bias: Bias) -> float:
        if not final:
            return bias.size - (ladder.tolerated_noise + 2) * bias.noise
        return bias.size - ladder.tolerated_noise * min(bias.noise, 0.4 * rmse)

    worst = max(biases, key=size)
    if not ladder.is_blurred() and size(worst) <= BIAS_SHARE * rmse:
        return False
    top = ladder.strata[-1].source.resolution
    if worst.stuck or top / ladder.decay[0] > MAX_RESOLUTION:
        raise Doubt(
            Flag.BIAS,
            f"the bias does not fall fast enough from level to level, up to resolution {top:,}. "
            "`mlsa diagnose` shows the levels.",
        )
    return True


def steer(purse: Purse, ladder: Ladder, equation: Equation, rmse: float) -> Rounds[None]:
    """Leaves the answer in `purse.best`, or raises `Doubt`."""
    totals, goal = np.zeros(len(ladder.strata)), rmse
    for _ in range(_MOST_ROUNDS):
        yield from _buy(purse, ladder, equation.probe, totals)
        survey = _Survey(ladder, equation, goal)
        purse.best = estimate = survey.estimate
        if not np.isfinite(estimate.stderr[survey.wanted]).all():
            raise Doubt(Flag.VARIANCE, "the variance of the samples overflows.")
        bias = np.minimum([each.size for each in survey.biases], BIAS_SHARE * goal)
        stderr = np.minimum(np.sqrt(0.98 * goal**2 - bias**2), _STDERR_SHARE * goal)
        excess = float((estimate.stderr / stderr)[survey.wanted].max())
        # With too small a budget, aim for the best that it can buy.
        needed = survey.samples_for(stderr) @ survey.work
        shortfall = max(math.sqrt(needed / (purse.left + survey.counts @ survey.work)), 1.0)
        unsettled = survey.unsettled(ladder.settled)
        scant = unsettled is not None and survey.counts[0] < ladder.strata[0].least
        if scant or not survey.linear:  # in case the budget ends here
            purse.best = replace(estimate, bias=estimate.bias + np.inf)
        if unsettled is not None and survey.counts[unsettled] >= ladder.patience:
            raise Doubt(
                Flag.VARIANCE,
                f"the variance has not settled after {survey.counts[unsettled]:.3g} samples, so "
                "the tails may be too heavy for it to exist.",
            )
        if shortfall > 2 and purse.limit is None and purse.spent > 2**25 and unsettled is None:
            raise purse.exhausted()
        within = goal * shortfall
        # Whole steps of `_GAIN` lead up to the last round, so that the earlier ones stay cheap.
        stage = _GAIN ** max(math.ceil(math.log(max(excess, 1), _GAIN) - 0.3) - 1, 0)
        totals = survey.samples_for(stderr * max(stage, shortfall) / 1.015)
        if _needs_level(ladder, survey, within, final=excess <= 1.3 * shortfall):
            ladder.deepen()
            if not ladder.strata[0].count:  # nothing is kept, so aiming afresh is free
                yield from equation.aim(purse, estimate, ladder.strata[-1].source.resolution)
            totals = np.zeros(len(ladder.strata))
        elif equation.is_stale(estimate, within):
            if totals @ survey.work > purse.left and shortfall == 1:
                raise purse.exhausted()
            yield from equation.aim(purse, estimate, ladder.strata[-1].source.resolution)
            for stratum in ladder.strata:
                stratum.clear()
        elif excess > 1:
            if (totals <= survey.counts).all():
                totals = 1.05 * survey.counts
        elif (survey.counts < [stratum.least for stratum in ladder.strata]).any():
            totals = survey.counts
        elif unsettled is not None:
            totals = survey.counts.copy()
            totals[unsettled] *= 2
        elif survey.linear and (yield from equation.confirm(purse, estimate, ladder.strata)):
            return
        else:
            goal = float(estimate.stderr[survey.wanted].max()) / _GAIN or goal
            totals = survey.counts * 2
    raise Doubt(Flag.VARIANCE, f"the estimate had not settled after {_MOST_ROUNDS} rounds.")
