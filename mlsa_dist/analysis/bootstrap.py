"""The uncertainty of means over replicas, which every statistic of a summary is made of."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from mlsa_dist.outcome import Floats

DRAWS = 2000
MIN_REPLICAS = 5
"""With fewer, a resample too often repeats one value and has no spread to studentise by."""
_MAX_UNITS = 400
_NORMAL_SCORES = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
"""One draw from each of equally likely slices leaves less noise in the ends of an interval."""


class Estimate(NamedTuple):
    """A statistic, and values of it that the replicas make plausible (NaN if they are too few)."""

    value: float
    draws: Floats

    def interval(self, confidence: float) -> tuple[float, float]:
        if np.isnan(self.draws).any():
            return np.nan, np.nan
        tail = (1 - confidence) / 2
        low, high = np.quantile(self.draws, [tail, 1 - tail], method="nearest")
        return float(low), float(high)

    def root(self) -> "Estimate":
        return Estimate(float(np.sqrt(self.value)), np.sqrt(self.draws))


def unknown(value: float = np.nan) -> Estimate:
    return Estimate(value, np.full(DRAWS, np.nan))


def deviations(values: Floats, case: NDArray[np.intp]) -> tuple[Floats, NDArray[np.bool_]]:
    """Distances from the mean of each case, scaled so that their squares are unbiased.

    `values` has one row a replica, sorted by case. Also returns which rows have a fellow in
    their case: the others have no distance.
    """
    _, first, counts = np.unique(case, return_index=True, return_counts=True)
    shape = (-1,) + (1,) * (values.ndim - 1)
    shifted = values - np.repeat(values[first], counts, axis=0)
    means = np.add.reduceat(shifted, first) / counts.reshape(shape)
    scale = np.repeat(np.sqrt(counts / np.maximum(counts - 1, 1)), counts).reshape(shape)
    return (shifted - np.repeat(means, counts, axis=0)) * scale, np.repeat(counts > 1, counts)


def root_mean_square(
    squares: Floats, relative_variance: float, rng: np.random.Generator
) -> Estimate:
    """The root of a mean of squares, with draws from the chi-squared law that it roughly has.

    `relative_variance` is that of the mean. Comparisons need the far ends of an interval, where a
    bootstrap of a few replicas cannot be trusted: it knows no error larger than those it has seen.
    """
    value = float(np.sqrt(squares.mean())) if len(squares) else np.nan
    if not (np.isfinite(value) and np.isfinite(relative_variance)):
        return unknown(value)
    if relative_variance < 1e-24:
        return Estimate(value, np.full(DRAWS, value))
    # The cube of a normal variable is Wilson and Hilferty's approximation to the law.
    spread = np.sqrt(relative_variance / 9)
    law = (1 - spread**2 + spread * _NORMAL_SCORES) ** 3
    return Estimate(value, value / np.sqrt(np.maximum(rng.permutation(law), 1e-12)))


class Bootstrap:
    """One set of resamples, shared by the statistics of a row so that they keep their ties."""

    def __init__(self, case: NDArray[np.intp], rng: np.random.Generator) -> None:
        self._case, self._rng = case, rng
        # Many replicas are resampled in batches, which bounds the work and loses next to nothing.
        self._units = min(len(case), _MAX_UNITS)
        self._unit = np.arange(len(case)) % max(self._units, 1)

    @cached_property
    def _weights(self) -> Floats:
        units = self._units
        picks = self._rng.integers(units, size=(DRAWS, units)) + units * np.arange(DRAWS)[:, None]
        return np.bincount(picks.ravel(), minlength=DRAWS * units).reshape(DRAWS, units) / units

    def mean(self, values: Floats, positive: bool = False) -> Estimate:
        """The mean of one value a replica. A positive one is studentised on the log scale."""
        if len(values) == 0:
            return unknown()
        value = float(values.mean())
        if len(values) < MIN_REPLICAS or not np.isfinite(value):
            return unknown(value)
        if not np.ptp(values):
            return Estimate(value, np.full(DRAWS, value))
        # The cases are fixed by the study, so differences between them are not sampling error.
        noise, paired = deviations(values, self._case)
        noise = np.where(paired, noise * np.sqrt(1 - 1 / len(values)), values - value)
        noise = np.bincount(self._unit, noise) * self._units / len(values)
        noise -= noise.mean()
        size = np.abs(noise).max()
        if size <= 1e-13 * abs(value):
            return Estimate(value, np.full(DRAWS, value))
        noise /= size
        # Not a matrix product: BLAS would wake its threads, which costs more than the sums.
        shift, square = (np.einsum("du,u->d", self._weights, x) for x in (noise, noise**2))
        spread = np.sqrt(np.maximum(square - shift**2, 0))
        stretch = noise.std() / np.maximum(spread, 0.05 * noise.std())
        if not positive:
            return Estimate(value, value - size * shift * stretch)
        ratio = np.maximum(1 + size * shift / value, 1e-3)
        return Estimate(value, value * np.exp(-np.clip(np.log(ratio) * ratio * stretch, -50, 50)))
