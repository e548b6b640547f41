"""What a tally says of the target, and how far its variance can be believed.

A level with few samples may have met none of the rare events that make up its variance. So every
variance allows for one more such event, which is as large as those seen here or on a like level,
and larger still if the tail is heavy.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlsa_dist.methods.core.evenness import saving
from mlsa_dist.methods.core.summary import Summary
from mlsa_dist.outcome import Floats

FEW_EVENTS = 8
"""With fewer events than this, their size is not known from them alone."""
MANY_EVENTS = 100
"""With more, one further event changes no variance by over 1%, and the tail is not heavy."""
HEAVY = 0.45
"""From this tail shape ξ = 1/index on, a variance cannot be told from an infinite one (1/2)."""
_SPIKY_KURTOSIS = 50
_LEAST_EXCEEDANCES = 16
TINY = 1e-280


class Reading(NamedTuple):
    """Figures by component. A stack of readings has a leading axis of tallies."""

    samples: Floats
    mean: Floats
    squares: Floats
    """Σ(x − mean)²."""
    jump: Floats
    """Σ(x − mean)⁴/Σ(x − mean)²: the squared size of the events that make up the variance."""
    events: Floats
    """How many samples the variance rests on. Its relative error is about 1/√events."""
    shape: Floats
    """The tail's shape ξ, or 0 if it is light or unknown."""
    saved: Floats
    """The share of the mean's variance that Sobol' points have spared it, and else 0."""

    @classmethod
    def of(cls, summary: Summary, least_jump: ArrayLike = 0.0) -> Reading:
        """From the moments of a summary's features."""
        moments = summary.moments
        count, squares, fourths = moments.count, moments.m2, moments.m4
        # Fourth powers overflow or vanish long before squares do, and a normal law then stands in.
        usable = (fourths > TINY) & (fourths < np.inf)
        jump = np.where(usable, fourths / (squares + TINY), 3 * squares / count)
        jump = np.maximum(jump, least_jump)
        events, shape = squares / (jump + TINY), np.zeros(len(squares))
        if len(summary.largest) == len(squares) and summary.largest.size:
            for row in np.flatnonzero(is_spiky(count, events)):
                shape[row] = tail_shape(summary.largest[row])
        figures = moments.mean, squares, jump, events, shape, np.zeros(len(squares))
        return cls(np.full(len(squares), count), *figures)

    @classmethod
    def stack(cls, readings: list[Reading]) -> Reading:
        return cls(*np.array(readings).swapaxes(0, 1))

    def pick(self, index: Any) -> Reading:
        return Reading(*(field[index] for field in self))

    def with_spread(self, summary: Summary) -> Reading:
        """With what the summary's randomisations show, if it has several."""
        figures = summary.moments.count, self.squares, self.jump, summary.largest
        return self._replace(saved=saving(summary.sums, *figures))

    def scaled(self, gain: Floats | float) -> Reading:
        samples, mean, squares, jump, *others = self
        return Reading(samples, mean * gain, squares * gain * gain, jump * gain * gain, *others)

    @property
    def variance(self) -> Floats:
        """Of one sample, as measured."""
        return self.squares / np.maximum(self.samples - 1, 1)

    def evened(self, variance: Floats) -> Floats:
        """That of an independent sample whose mean would be as good, from one of at least
        `self.variance`. Sobol' points spare only the part that was measured."""
        return variance - np.minimum(self.variance, variance) * self.saved

    def event(self, inherited: Floats | float = 0.0) -> Floats:
        """The squared size of the one more event, given that of the events on a like level."""
        # Beyond the largest of its samples, a power tail holds 1/(1 − 2ξ) times that one's square.
        own = self.jump / (1 - 2 * np.minimum(self.shape, HEAVY))
        own = np.where(self.events < FEW_EVENTS, np.maximum(own, inherited), own)
        return own * (self.events < MANY_EVENTS)

    def cautious(
        self, event: Floats, expected: Floats | float = np.inf, trust: Floats | float = 1.0
    ) -> Floats:
        """The variance of one sample, had there been `trust` more events of this squared size.

        They are taken to have come at the rate that gives the `expected` variance. The result thus
        starts at that figure, and falls no faster than 1/samples.
        """
        waited = np.where(expected > TINY, event / (expected + TINY + 1e-20 * event), 0.0)
        variance = (self.squares + trust * event) / (self.samples + trust * waited)
        return np.maximum(variance, self.variance) + TINY


def is_spiky(samples: Floats | float, events: Floats) -> NDArray[np.bool_]:
    """Whether so few of these samples make up their variance that the tail may be heavy."""
    return (events < MANY_EVENTS) & (_SPIKY_KURTOSIS * events < samples)


def tail_shape(largest: Floats) -> float:
    """The shape ξ of a generalised Pareto law for the largest of some deviations, in rising order.

    This is Zhang and Stephens's estimate (2009), which neither a shift nor a scale changes. Ties
    with the least are left out, since they are the bulk of a payoff that is mostly one number.
    """
    floor = largest[0]
    excess = largest[largest > floor * (1 + 1e-9)] - floor
    if (count := len(excess)) < _LEAST_EXCEEDANCES or not floor > 0:
        return 0.0
    excess = excess / excess[-1]
    grid = 20 + int(count**0.5)
    thetas = 1 + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    likelihoods = count * (np.log(-thetas / shapes) - shapes)
    weights = np.exp(np.nan_to_num(likelihoods - np.nanmax(likelihoods), nan=-np.inf))
    return max(float(np.log1p(-(weights @ thetas) / weights.sum() * excess).mean()), 0.0)
