"""VaR, ES and tail probabilities, from the tail's weight on a fine grid of thresholds.

Everything here is of the upper tail of sign·X. The VaR is where the estimated tail, which need not
be monotone, crosses its level. The ES is VaR + E(X − VaR)⁺/(1 − α).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.auto.purse import Doubt, Estimate, Purse
from mlsa_dist.methods.auto.strata import Probe, Stratum, Term
from mlsa_dist.methods.auto.survey import Equation, Reading
from mlsa_dist.methods.base import Rounds
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Probability, TailRisk, Target

CELLS = 256
REACH = 8.0
"""The grid spans this many times the uncertainty of its centre, on each side."""
ATOM = "the distribution has an atom or a gap at the quantile or threshold."


class Shape(NamedTuple):
    """A tail, as a pilot sees it."""

    tail: float
    quantile: float
    stderr: float
    scale: float
    """The distance over which the tail falls by a factor e: tail/density."""

    @classmethod
    def of(cls, values: Floats, weights: Floats, tail: float) -> Shape:
        """`weights` add up to about 1."""
        order = np.argsort(-values, kind="stable")
        ordered, above = values[order], np.cumsum(weights[order])

        def quantile(level: float) -> float:
            return float(ordered[min(int(np.searchsorted(above, level)), len(ordered) - 1)])

        inner, outer = window(tail)
        scale = (quantile(inner) - quantile(outer)) / math.log(outer / inner)
        beyond = weights[values >= quantile(tail)]
        noise = math.sqrt(max((beyond**2).sum() - tail**2 / len(values), 0.0))
        stderr = (quantile(tail - 2 * noise) - quantile(tail + 2 * noise)) / 4
        return cls(tail, quantile(tail), max(stderr, scale * noise / tail), scale)


def window(tail: float) -> tuple[float, float]:
    """The two levels between which a tail's scale is measured."""
    return max(tail / 2, 2 * tail - 1), min(2 * tail, (1 + tail) / 2)


@dataclass(frozen=True)
class Grid(Probe):
    sign: float
    centre: float
    uncertainty: float
    reach: float
    shortfall: bool

    @property
    def edges(self) -> Floats:
        """Measured from the centre, so that a large loss loses no digits."""
        return np.linspace(-self.reach, self.reach, CELLS + 1)

    def features(self, target: Target, values: Floats) -> Floats:
        gaps = self.sign * values - self.centre
        beyond = (gaps > 0).astype(np.float64)
        return np.vstack([gaps * beyond, beyond]) if self.shortfall else beyond

    def curve(self, terms: Sequence[Term]) -> Floats:
        """For each edge, the weight above it, and for an ES the weighted sum of those gaps."""
        sums = np.zeros((1 + self.shortfall, CELLS + 2))
        for term in terms:
            if not term.share:
                continue
            gaps = self.sign * term.values[0] - self.centre
            kept = np.flatnonzero(gaps > -self.reach)
            gaps = gaps[kept]
            weights = np.broadcast_to(term.weights, term.values.shape[1:])[kept] * term.share
            cells = np.ceil(np.minimum(gaps / self.reach + 1, 3) * (CELLS / 2)).astype(np.intp)
            cells = np.minimum(cells, CELLS + 1)
            sums[0] += np.bincount(cells, weights, CELLS + 2)
            if self.shortfall:
                sums[1] += np.bincount(cells, weights * gaps, CELLS + 2)
        return np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1].ravel()


def _curves(strata: Sequence[Stratum]) -> Floats:
    return np.sum([stratum.curve / stratum.count for stratum in strata], 0).reshape(-1, CELLS + 1)


def _monotone(tails: Floats, level: float) -> Floats:
    """A falling curve that crosses the level where this one does, nearest to the centre.

    Far from there the estimate may swing widely, and sorting all of it would shift the crossing.
    """
    crossings = np.flatnonzero((tails[:-1] > level) & (tails[1:] <= level))
    if not len(crossings):
        return np.sort(tails)[::-1]
    at = crossings[np.abs(crossings - CELLS // 2).argmin()]
    start, stop = max(at - CELLS // 16, 0), at + CELLS // 16
    near = np.sort(tails[start:stop])[::-1]
    before = np.maximum(np.maximum.accumulate(tails[:start][::-1])[::-1], near[0])
    return np.concatenate([before, near, np.minimum(np.minimum.accumulate(tails[stop:]), near[-1])])


def tail_of(target: TailRisk) -> tuple[float, float]:
    """(sign, tail). A low quantile is a high one of −X."""
    flipped = target.alpha < 0.5 and target.kind != "es"
    return (-1.0, target.alpha) if flipped else (1.0, 1 - target.alpha)


class Quantile(Equation):
    probe: Grid

    def __init__(self, target: TailRisk, shape: Shape, weight: float = 1.0) -> None:
        """`weight` is that of a typical sample in the tail."""
        self._shape, shortfall = shape, target.kind == "es"
        sign = tail_of(target)[0]
        self.probe = Grid(sign, shape.quantile, shape.stderr, REACH * shape.stderr, shortfall)
        self.tolerances = np.array([1.0, np.inf] if shortfall else [1.0])
        self.event = weight * np.array([shape.scale, 1.0] if shortfall else [1.0])
        self._density, self._inside, self._misses = shape.tail / shape.scale, True, 0

    def _crossing(self, tails: Floats, level: float) -> float:
        return float(np.interp(level, tails[::-1], self.probe.edges[::-1]))

    def read(self, strata: Sequence[Stratum], noise: Floats) -> Reading:
        grid, tail, curves = self.probe, self._shape.tail, _curves(strata)
        tails, edges = _monotone(curves[0], tail), grid.edges
        offset = self._crossing(tails, tail)
        self._inside = abs(offset) < 0.6 * grid.reach
        if self._inside:
            spread = min(5 * noise[-1], 0.5 * tail, 0.5 * (1 - tail))
            low, high = (self._crossing(tails, tail + side * spread) for side in (1, -1))
            fall = np.ptp(np.clip(tails, tail - spread, tail + spread))
            self._density = max(fall, 0.2 * noise[-1]) / max(high - low, grid.reach / CELLS)
            cell = int((offset / grid.reach + 1) * CELLS / 2)
            jump = (tails[cell - 1] - tails[cell + 2] - 10 * noise[-1]) / (edges[3] - edges[0])
            self._density = max(self._density, jump)
        var, gain = grid.sign * (grid.centre + offset), grid.sign / self._density
        linear = self._inside and noise[-1] < 0.3 * min(tail, 1 - tail)
        if not grid.shortfall:
            return Reading(np.array([var]), np.array([gain]), linear)
        es = np.interp(offset, edges, edges + (curves[1] - edges * curves[0]) / tail)
        return Reading(np.array([grid.centre + es, var]), np.array([1 / tail, gain]), linear)

    def is_stale(self, estimate: Estimate, rmse: float) -> bool:
        coarse = self.probe.uncertainty > max(12 * rmse, 2 * estimate.stderr[-1])
        if coarse:  # or the grid would close in on an atom for ever
            self._check_density()
        return not self._inside or coarse

    def aim(self, purse: Purse, estimate: Estimate, resolution: int) -> Rounds[None]:
        yield from ()
        old = self.probe
        self._misses += not self._inside
        if self._misses > 8:
            raise Doubt(Flag.ATOM, ATOM)
        spread = max(
            estimate.stderr[-1], old.uncertainty / 8, min(estimate.bias[-1], old.uncertainty)
        )
        spread = spread if self._inside else 2 * old.uncertainty
        centre = old.sign * estimate.value[-1]
        self.probe = replace(old, centre=centre, uncertainty=spread, reach=REACH * spread)

    def _check_density(self) -> None:
        """A density far from the one that the pilot saw over the whole tail."""
        if not 1 / 10 < self._density * self._shape.scale / self._shape.tail < 10:
            raise Doubt(Flag.ATOM, ATOM)

    def confirm(self, purse: Purse, estimate: Estimate, strata: Sequence[Stratum]) -> Rounds[bool]:
        yield from ()
        self._check_density()
        # Below this the tail is too bent over the error bar for a normal approximation.
        return bool(estimate.stderr[-1] < 0.15 * self._shape.scale)


class TailProbability(Equation):
    """For nested models, whose adaptive sampling is aimed by a `Grid`."""

    def __init__(self, target: Probability, sign: float, shape: Shape, weight: float) -> None:
        self._complement = (target.above is None) == (sign > 0)
        self.probe = Grid(sign, sign * target.threshold, 0.0, shape.scale, False)
        self.tolerances, self.event = np.ones(1), np.full(1, 1.5 * weight)

    def read(self, strata: Sequence[Stratum], noise: Floats) -> Reading:
        tail = np.clip(strata[0].moments.mean[:1], 0, 1)
        return Reading(1 - tail, -np.ones(1)) if self._complement else Reading(tail, np.ones(1))
