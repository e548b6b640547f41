"""What all Monte Carlo sums need: mergeable moments, blocks, weights and an allocation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.methods.counts import round_up
from mlsa_dist.outcome import Floats

BLOCK_WORK = 2**23
"""Units of work in one block: from a hundredth of a second to about one for compiled models."""
_MOST_BLOCKS = 4096
_WIDTH = 64
"""Partial sums kept side by side. One running sum could not be vectorised without `fastmath`."""


@kernel
def _summarise(samples: Floats, out: Floats, scratch: Floats) -> None:
    """Fill out[:, row] with the row's mean and its central sums of powers 2 to 4."""
    count = samples.shape[1]
    sums = doubles(np.int64(scratch.ctypes.data))
    for row in range(samples.shape[0]):
        address = np.int64(samples[row].ctypes.data)
        first = samples[row, 0]  # measuring from it makes the mean of equal samples exact
        for i in range(4 * _WIDTH):
            sums[i] = 0.0
        for start in range(0, count, _WIDTH):
            x = doubles(address + 8 * start)
            for i in range(min(_WIDTH, count - start)):
                sums[i] += x[i] - first
        total = 0.0
        for i in range(_WIDTH):
            total += sums[i]
        mean = first + total / count
        for start in range(0, count, _WIDTH):
            x = doubles(address + 8 * start)
            for i in range(min(_WIDTH, count - start)):
                gap = x[i] - mean
                square = gap * gap
                sums[_WIDTH + i] += square
                sums[2 * _WIDTH + i] += square * gap
                sums[3 * _WIDTH + i] += square * square
        out[0, row] = mean
        for order in range(1, 4):
            total = 0.0
            for i in range(_WIDTH):
                total += sums[order * _WIDTH + i]
            out[order, row] = total


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean and the central sums Σ(x − mean)^k of some samples, by component.

    `a + b` describes the samples of both (Pébay's formulas), with none of the cancellation that
    sums of squares suffer when the mean is large. Add in a fixed order, to get fixed bits.
    """

    count: float
    mean: Floats
    m2: Floats
    m3: Floats
    m4: Floats

    @classmethod
    def empty(cls, components: int) -> Moments:
        return cls(0.0, *np.zeros((4, components)))

    @classmethod
    def of(cls, samples: Floats) -> Moments:
        """From an array (component, sample)."""
        samples = np.ascontiguousarray(samples, np.float64)
        out = np.zeros((4, len(samples)))
        if samples.shape[1]:
            _summarise(samples, out, np.empty(4 * _WIDTH))
        return cls(float(samples.shape[1]), *out)

    def pack(self) -> Floats:
        """A flat array of 1 + 4·components floats."""
        return np.concatenate([[self.count], self.mean, self.m2, self.m3, self.m4])

    @classmethod
    def unpack(cls, values: Floats) -> Moments:
        return cls(float(values[0]), *np.reshape(values[1:], (4, -1)))

    def __getitem__(self, components: slice | Sequence[int]) -> Moments:
        return Moments(self.count, *(x[components] for x in (self.mean, self.m2, self.m3, self.m4)))

    def __add__(self, other: Moments) -> Moments:
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        a, b = self.count / count, other.count / count
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.mean - self.mean
            between = count * a * b * gap * gap
            m3 = gap * (between * (a - b) + 3 * (a * other.m2 - b * self.m2))
            m4 = between * (1 - 3 * a * b) + 6 * (a * a * other.m2 + b * b * self.m2)
            m4 = gap * (gap * m4 + 4 * (a * other.m3 - b * self.m3))
            return Moments(
                count,
                self.mean + b * gap,
                self.m2 + other.m2 + between,
                self.m3 + other.m3 + m3,
                self.m4 + other.m4 + m4,
            )

    @property
    def variance(self) -> Floats:
        """The unbiased variance of one sample, or 0 below two samples."""
        return self.m2 / max(self.count - 1, 1)

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.variance / max(self.count, 1))

    @property
    def kurtosis(self) -> Floats:
        """3 for a normal law, about 1/p for an event of chance p, NaN if all samples are equal.

        The relative variance of `variance` is about (kurtosis − 1)/count.
        """
        with np.errstate(all="ignore"):
            return self.count * (self.m4 / self.m2) / self.m2


def split_samples(samples: int, work: float, block_work: float = BLOCK_WORK) -> list[int]:
    """The sizes of the blocks for `samples` samples of `work` units each.

    They are equal to within one, and depend on nothing else, so neither do the results.
    """
    count = min(samples, _MOST_BLOCKS, round_up(min(samples * work / block_work, _MOST_BLOCKS)))
    return [(samples + index) // count for index in range(count)]


def richardson_weights(refiners: ArrayLike, order: float = 1.0) -> Floats:
    """The w with Σ wᵢ = 1 and Σ wᵢ·nᵢ^(−αr) = 0 for r = 1…R−1, for refiners n and weak order α.

    They are the Lagrange polynomials on the nodes nᵢ^−α, taken at 0.
    """
    logs = order * np.log(np.asarray(refiners, np.float64))
    with np.errstate(over="ignore"):
        factors = -np.expm1(logs[None, :] - logs[:, None])
        np.fill_diagonal(factors, 1.0)
        return np.prod(1 / factors, axis=1)


def level_weights(levels: int, ratio: float, order: float = 1.0) -> Floats:
    """ML2R's W_j = Σ_(i≥j) wᵢ, for `levels` levels (R) whose resolutions grow by `ratio` (M)."""
    weights = richardson_weights(float(ratio) ** np.arange(levels), order)
    tails = np.cumsum(weights[::-1])[::-1]
    tails[0] = 1.0  # exactly, or a large mean would leak into the estimate
    return tails


def optimal_samples(variances: ArrayLike, costs: ArrayLike, variance: ArrayLike) -> Floats:
    """The N_j of least cost Σ N_j·C_j with Σ V_j/N_j ≤ `variance`, not rounded.

    `variances` is (level,) or (level, component), with any weight already squared into it, and
    `variance` is a number or one for each component. Every component meets its bound: exactly if
    there is one, and at close to the least cost if there are several.
    """
    work = np.asarray(costs, np.float64)
    loads = np.asarray(variances, np.float64).reshape(len(work), -1) / np.asarray(variance)
    # The optimum is that of one mixture of the components, which favours those that bind.
    mixture = np.ones(loads.shape[1])
    for _ in range(1 if loads.shape[1] == 1 else 32):
        counts = np.sqrt(loads @ mixture / work)
        used = (loads / np.where(counts > 0, counts, 1.0)[:, None]).sum(axis=0)
        if not used.max() > 0:
            break
        mixture = np.maximum(mixture * used / used.max(), 1e-30)
    return counts * used.max()
