"""What the samples so far say of the estimate, its variance and its bias."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.auto.bias import Bias, remaining_bias
from mlsa_dist.methods.auto.purse import Estimate, Purse
from mlsa_dist.methods.auto.strata import Probe, Stratum
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.moments import Moments, optimal_samples
from mlsa_dist.outcome import Floats, Level

_FEW_EVENTS = 20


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


def _cautious(
    measured: Floats, kurtosis: Floats, counts: Floats, event: Floats, decay: float
) -> Floats:
    """Variances by (level, component) that neither starve nor believe a level with few events.

    Such a level is allowed one more event, of half the size of those on the level below. Level 0
    has none below, and is taken to vary at least as much as the corrections to it.
    """
    variances, squares = measured + event**2 / counts, measured * kurtosis
    sparse = (measured == 0) | (counts < _FEW_EVENTS * kurtosis)
    variances[0] = np.maximum(variances[0], sparse[0] * measured.max(0))
    for level in range(1, len(measured)):
        squares[level] = np.maximum(squares[level], sparse[level] * squares[level - 1] / 4)
        variances[level] += sparse[level] * squares[level] / counts[level]
        if level > 1:
            variances[level] = np.maximum(variances[level], decay * variances[level - 1])
    return variances


class Survey:
    """What the samples so far show."""

    def __init__(self, ladder: Ladder, equation: Equation, rmse: float) -> None:
        strata, size = ladder.strata, len(equation.tolerances)
        moments = [stratum.moments[:size] for stratum in strata]
        self.counts = np.array([stratum.count for stratum in strata])
        self.work = np.array([stratum.work for stratum in strata])
        counts = self.counts[:, None]
        measured = np.array([each.variance for each in moments])
        kurtosis = np.nan_to_num([each.kurtosis for each in moments])
        variances = _cautious(measured, kurtosis, counts, equation.event, ladder.variance_decay)
        value, gain, self.linear = equation.read(strata, np.sqrt((variances / counts).sum(0)))
        self.variances = variances * gain**2
        parts = measured * gain**2 / counts
        self.wobble = parts * np.sqrt(kurtosis / counts) / np.maximum(parts.sum(0), 1e-300)
        """The standard error of each stratum's share in the measured variance."""
        means = np.array([step.mean[-size:] for step in ladder.steps()]) * gain
        errors = np.array([step.stderr[-size:] for step in ladder.steps()]) * np.abs(gain)
        self.unseen = (variances - measured) / counts * gain**2
        """Each stratum's part in the variance that is allowed for, and was not measured."""
        allowed = np.sqrt(self.unseen[1:])
        errors[: len(allowed)] = np.hypot(errors[: len(allowed)], allowed)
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
        shares = self.wobble[:, self.wanted]
        worst = int(shares.max(1).argmax())
        return worst if np.hypot.reduce(shares, 0).max() > settled else None
