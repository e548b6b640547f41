"""What all Monte Carlo sums need: mergeable moments, blocks, weights and an allocation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.methods.counts import round_up
from mlsa_dist.outcome import Floats

BLOCK_WORK = 2**23
"""Units of work in one block: from a hundredth of a second to about one for compiled models."""
_MOST_BLOCKS = 4096
_WIDTH = 64
"""Partial sums kept side by side. One running sum could not be vectorised without `fastmath`."""
_RUNS = 4
"""Samples that are added to a partial sum while it is in a register."""


def _merged(count: float, own: Any, more: float, other: Any) -> tuple[Any, Any, Any, Any]:
    """Pébay's formulas, on two tuples (mean, m2, m3, m4) of numbers or of arrays."""
    a, b = count / (count + more), more / (count + more)
    gap = other[0] - own[0]
    between = count * b * gap * gap
    m3 = gap * (between * (a - b) + 3 * (a * other[1] - b * own[1]))
    m4 = between * (1 - 3 * a * b) + 6 * (a * a * other[1] + b * b * own[1])
    m4 = gap * (gap * m4 + 4 * (a * other[2] - b * own[2]))
    sums = own[1] + other[1] + between, own[2] + other[2] + m3, own[3] + other[3] + m4
    return own[0] + b * gap, sums[0], sums[1], sums[2]


_merged_numbers = inlined(_merged)


@inlined
def _add_gaps(sums: Any, x: Any, centre: float, width: int, runs: int) -> None:
    for i in range(width):
        total = sums[i]
        for run in range(runs):
            total += x[run * _WIDTH + i] - centre
        sums[i] = total


@inlined
def _add_powers(sums: Any, x: Any, centre: float, width: int, runs: int) -> None:
    for i in range(width):
        m2, m3, m4 = sums[_WIDTH + i], sums[2 * _WIDTH + i], sums[3 * _WIDTH + i]
        for run in range(runs):
            gap = x[run * _WIDTH + i] - centre
            square = gap * gap
            m2, m3, m4 = m2 + square, m3 + square * gap, m4 + square * square
        sums[_WIDTH + i], sums[2 * _WIDTH + i], sums[3 * _WIDTH + i] = m2, m3, m4


@kernel
def _summarise(samples: Floats, before: float, out: Floats, scratch: Floats) -> None:
    """out[:, row] is the mean and the central sums of `before` samples. Add the row's to them."""
    count = samples.shape[1]
    whole = count - count % (_RUNS * _WIDTH)
    sums = doubles(np.int64(scratch.ctypes.data))
    for row in range(samples.shape[0]):
        address = np.int64(samples[row].ctypes.data)
        first = samples[row, 0]  # measuring from it makes the mean of equal samples exact
        for i in range(4 * _WIDTH):
            sums[i] = 0.0
        for start in range(0, whole, _RUNS * _WIDTH):
            _add_gaps(sums, doubles(address + 8 * start), first, _WIDTH, _RUNS)
        for start in range(whole, count, _WIDTH):
            _add_gaps(sums, doubles(address + 8 * start), first, min(_WIDTH, count - start), 1)
        total = 0.0
        for i in range(_WIDTH):
            total += sums[i]
        mean = first + total / count
        for start in range(0, whole, _RUNS * _WIDTH):
            _add_powers(sums, doubles(address + 8 * start), mean, _WIDTH, _RUNS)
        for start in range(whole, count, _WIDTH):
            _add_powers(sums, doubles(address + 8 * start), mean, min(_WIDTH, count - start), 1)
        m2 = m3 = m4 = 0.0
        for i in range(_WIDTH):
            m2, m3, m4 = m2 + sums[_WIDTH + i], m3 + sums[2 * _WIDTH + i], m4 + sums[3 * _WIDTH + i]
        found = mean, m2, m3, m4
        if before:
            known = out[0, row], out[1, row], out[2, row], out[3, row]
            found = _merged_numbers(before, known, float(count), found)
        out[0, row], out[1, row], out[2, row], out[3, row] = found


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean and the central sums Σ(x − mean)^k of some samples, by component.

    `a + b` describes the samples of both, with none of the cancellation that sums of squares
    suffer when the mean is large. Add in a fixed order, to get fixed bits.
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
        return cls.empty(0).including(samples)

    def including(self, samples: Floats) -> Moments:
        """`self + Moments.of(samples)`, in one call of a kernel."""
        samples = np.ascontiguousarray(samples, np.float64)
        out = np.array(self._sums) if self.count else np.zeros((4, len(samples)))
        if samples.shape[1]:
            _summarise(samples, self.count, out, np.empty(4 * _WIDTH))
        return Moments(self.count + samples.shape[1], *out)

    @property
    def _sums(self) -> tuple[Floats, ...]:
        return self.mean, self.m2, self.m3, self.m4

    def pack(self) -> Floats:
        """A flat array of 1 + 4·components floats."""
        return np.concatenate([[self.count], *self._sums])

    @classmethod
    def unpack(cls, values: Floats) -> Moments:
        return cls(float(values[0]), *np.reshape(values[1:], (4, -1)))

    def __getitem__(self, components: slice | Sequence[int]) -> Moments:
        return Moments(self.count, *(x[components] for x in self._sums))

    def __add__(self, other: Moments) -> Moments:
        if not self.count or not other.count:
            return self if self.count else other
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _merged(self.count, self._sums, other.count, other._sums)
        return Moments(self.count + other.count, *sums)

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
