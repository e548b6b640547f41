"""VaR and ES from a multilevel estimate of the distribution function, in bounded memory.

Every term tallies its share of S(t) = P(X > t), and for an ES of E(X − t)⁺, on one grid of
thresholds. The weighted sum need not be monotone, so the VaR is the crossing of 1 − α that
minimises t + ∫ₜ S/(1 − α), which is the ES (Rockafellar and Uryasev). To first order, a term then
adds its share of S at the VaR, divided by the density: that is what the allocation sees.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.histogram import CELLS_AN_OCTAVE, Grid, Histogram
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.montecarlo.ledger import Block, Ledger, MeanLedger, Reading, jump_of
from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import TailRisk, Target

_TAIL_SAMPLES = 24
_ATOM, _GAP = 0.25, 2.5
"""The density around the quantile, over that close to it, lies between these unless it has one."""


def _shifted(chance: float, logit: float) -> float:
    return chance / (chance + (1 - chance) * math.exp(-logit))


@dataclass(frozen=True)
class Locate(Job):
    """A first look: the quantile, the spread around it and the range of a small sample."""

    resolution: int
    samples: int

    def run(self, target: Target, stream: Stream) -> Result:
        assert isinstance(target, TailRisk)
        sampler = target.sampler([Leg(self.resolution)], stream)
        chances = [_shifted(target.alpha, logit) for logit in (-1, 0, 1)]
        x = sampler.draw(self.samples).ravel()
        low, middle, high = np.quantile(x, chances, method="inverted_cdf")
        return Result(np.array([middle, high - low, np.ptp(x)]), sampler.cost)


@dataclass(frozen=True)
class TailBlock(Block):
    grid: Grid

    def run(self, target: Target, stream: Stream) -> Result:
        sampler, excess = target.sampler(self.term.legs, stream), target.kind == "es"
        mixtures = [self.term.shares, *[(1.0,)] * len(self.apart)]
        histograms = [Histogram(self.grid, shares, excess) for shares in mixtures]
        rows = [slice(None), *(slice(leg, leg + 1) for leg in self.apart)]
        for chunk in sampler.chunks(self.samples):
            for histogram, legs in zip(histograms, rows, strict=True):
                histogram.add(chunk[legs, 0])
        parts = [part for h in histograms for part in ([self.samples], h.powers, h.sums().ravel())]
        return Result(np.concatenate(parts), sampler.cost)


@dataclass(frozen=True)
class Curves:
    """A `Histogram`'s sums."""

    count: float
    powers: Floats
    sums: Floats

    def __add__(self, other: Curves) -> Curves:
        return Curves(self.count + other.count, self.powers + other.powers, self.sums + other.sums)


class TailLedger(Ledger):
    """For a VaR or an ES. Its readings are linearised at the latest estimate of the VaR."""

    steered = slice(1)

    def __init__(self, target: TailRisk, accuracy: float, apart: tuple[int, ...] = (0,)) -> None:
        super().__init__(target, apart)
        self.bounded = target.kind == "var"
        self._tail, self._accuracy = 1 - target.alpha, accuracy
        self.least_plain = math.ceil(_TAIL_SAMPLES / min(target.alpha, self._tail))
        self._root, self._density, self._uneven = 0.0, 1.0, False
        """The root is measured from the grid's centre."""

    def begin(self, resolution: int, allowed: float = math.inf) -> Rounds[None]:
        work = self.target.model.work([Leg(resolution)])
        samples = int(max(min(self.least_plain / 4, allowed / work, 2**16), 64))
        (result,) = yield [Locate("locate", samples * work, resolution, samples)]
        self.spent, self.cost[None] = samples * work, result.cost
        centre, spread, extent = result.values
        width = min(self._accuracy / 4, (spread or extent or math.inf) / 1024)
        width = max(width, extent * 2.0**-36, math.ulp(centre))
        reach = 64 * max(extent, self._accuracy) / (CELLS_AN_OCTAVE * width)
        self._grid = Grid(centre, width, min(max(math.ceil(math.log2(reach)), 12), 40))
        self._edges = self._grid.offsets

    def block(self, *fields: Any) -> Block:
        return TailBlock(*fields, self._grid)  # type: ignore[call-arg]

    def unpack(self, values: Floats) -> Curves:
        if not np.isfinite(values[3:]).all():
            raise SampleError("The samples are so large that their variance overflows.")
        return Curves(values[0], values[1:3], values[3:].reshape(-1, len(self._edges)))

    def _cell(self) -> tuple[int, float]:
        """The cell that holds the root, and its width."""
        cell = min(max(int(self._edges.searchsorted(self._root)) - 1, 0), len(self._edges) - 2)
        return cell, self._edges[cell + 1] - self._edges[cell]

    def _at_root(self, tally: Curves) -> Floats:
        cell, width = self._cell()
        low, high = tally.sums[:, cell], tally.sums[:, cell + 1]
        return low + (high - low) * ((self._root - self._edges[cell]) / width)

    def _survival(self, tally: Curves) -> tuple[float, float]:
        """A term's share of S at the root, and its variance with one more event allowed for."""
        total, squares = self._at_root(tally)[:2]
        return total / tally.count, (squares - total**2 / tally.count + 1) / tally.count**2

    def reading(self, tally: Curves, term: Term) -> Reading:
        sums = self._at_root(tally)
        means = sums[::2] / tally.count
        squares = np.maximum(sums[1::2] - sums[::2] * means, 0.0)
        jumps, scales = [min(map(abs, term.shares)) ** 2], [1 / self._density]
        if not self.bounded:
            # The events were counted at the grid's centre, which is near the root.
            jump = float(jump_of(tally.count, *tally.powers))
            jumps.append(squares[1] * (jump / tally.powers[0] if jump else 1.0))
            scales.append(1 / self._tail)
        start = 0.0
        if not term.is_difference:
            means[0] -= self._tail
            start = self._grid.centre + self._root
        scale = np.array(scales)
        rows = (start + means * scale, squares * scale**2, jumps * scale**2)
        return Reading(tally.count, *(row[::-1] for row in rows))

    def _crossing(self, survival: Floats, chance: float) -> float:
        edges, over = self._edges, survival - chance
        falls = np.flatnonzero((over[:-1] > 0) & (over[1:] <= 0))
        if not len(falls):
            return float(edges[-1] if over[-1] > 0 else edges[0])
        span = slice(falls[0], falls[-1] + 1)
        areas = np.cumsum(over[span] * np.diff(edges)[span])
        cell = falls[np.argmax(areas[falls - falls[0]])]
        share = over[cell] / (over[cell] - over[cell + 1])
        return float(edges[cell] + share * (edges[cell + 1] - edges[cell]))

    def _solve(self, parts: Sequence[tuple[float, Curves]]) -> None:
        tail = self._tail
        survival = np.sum([tally.sums[0] * (w / tally.count) for w, tally in parts], axis=0)
        self._root = self._crossing(survival, tail)
        variance = sum(weight**2 * self._survival(tally)[1] for weight, tally in parts)
        noise = math.sqrt(variance) / (tail * (1 - tail))

        def slope(logit: float) -> float:
            """dt/dlogit S, which is nearly constant both in a tail and in the middle."""
            low, high = (self._crossing(survival, _shifted(tail, s)) for s in (logit, -logit))
            return max(high - low, self._grid.width * 1e-3) / (2 * logit)

        window = min(max(2.5 * math.sqrt(noise), 0.05), 1.0)
        around, near = slope(window), slope(min(3 * noise, window))
        self._density = tail * (1 - tail) / around
        self._uneven = not _ATOM < near / around < _GAP or around * window < self._cell()[1]
        if self._cell()[1] > max(2 * self._grid.width, min(self._accuracy / 2, around / 50)):
            self._recentre()

    def _recentre(self) -> None:
        """Earlier tallies are interpolated onto the new grid. They are the smaller share."""
        centre = self._grid.centre + self._root
        shift = centre - self._grid.centre
        points = self._edges + shift
        for tallies in self.tallies.values():
            for i, tally in enumerate(tallies):
                sums = np.array([np.interp(points, self._edges, row) for row in tally.sums])
                tallies[i] = Curves(tally.count, tally.powers, sums)
        self._grid, self._root = self._grid._replace(centre=centre), self._root - shift

    def aim(self, design: Design) -> None:
        self._solve([(w, self.tallies[t][0]) for t, w in zip(*design, strict=True)])

    def aim_roughly(self, ladder: Sequence[Term]) -> None:
        """From the run of levels with the least squared error. The last difference is its bias."""
        for _ in range(2):
            wholes = [self.tallies[term][term.is_difference] for term in ladder]
            steps = [self.tallies[term][0] for term in ladder]
            means, noises = np.array([self._survival(tally) for tally in steps]).T
            biases, climbs = means**2 + noises, np.cumsum(noises)
            biases[0] = 4 * biases[min(1, len(ladder) - 1)]
            starts = np.array([self._survival(tally)[1] for tally in wholes]) - climbs
            last = int(np.argmin(np.minimum.accumulate(starts) + climbs + biases))
            first = int(np.argmin(starts[: last + 1]))
            self._solve([(1.0, tally) for tally in (wholes[first], *steps[first + 1 : last + 1])])

    def doubts(self) -> Flag:
        return Flag.ATOM if self._uneven else Flag(0)


def open_ledger(target: Target, accuracy: float, apart: tuple[int, ...] = (0,)) -> Ledger:
    if isinstance(target, TailRisk):
        return TailLedger(target, accuracy, apart)
    return MeanLedger(target, apart)
