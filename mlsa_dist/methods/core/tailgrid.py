"""VaR and ES at one or several levels, from tallies of the tail on a grid about each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.histogram import EDGES, Grid, Histogram
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.evenness import saving
from mlsa_dist.methods.core.quantities import Quantity, Weighted
from mlsa_dist.methods.core.readings import FEW_EVENTS, TINY, Reading
from mlsa_dist.methods.core.summary import Accumulator, Batch, Probe, Summary
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.core.threshold import Threshold
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.models.points import Points
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

_TAIL_SAMPLES = 24
"""The fewest samples beyond a quantile from which it and its density are read."""
_STRAIGHT = 0.21
"""With a larger relative error in S, the tail is too bent over the error bar for a normal law."""


@dataclass(frozen=True)
class TailProbe(Probe):
    """Its features are the indicator, or for an ES the excess, at the centre of each grid."""

    grids: tuple[Grid, ...] = ()

    def sampler(
        self, target: Target, legs: Sequence[Leg], stream: Stream, points: Points
    ) -> Sampler:
        return target.sampler(legs, stream, points=points)

    def accumulator(self, groups: int, samples: int) -> Accumulator:
        return _TailAccumulator(self, groups, samples)


class _TailAccumulator(Accumulator):
    def __init__(self, probe: TailProbe, groups: int, samples: int) -> None:
        super().__init__(probe, 1, samples)
        length, excess = samples // groups, not probe.bounded
        self._histograms = [Histogram(grid, excess, groups, length) for grid in probe.grids]

    def _features(self, batch: Batch, view: int) -> Floats:
        parts = [(x[0], c[view], w, members) for x, c, w, members in batch.parts if c[view]]
        columns = list(zip(*parts, strict=True))
        rows = [histogram.add(batch.size, *columns) for histogram in self._histograms]
        return np.concatenate(rows) if len(rows) > 1 else rows[0]

    def _kept_sums(self) -> Floats:
        sums = np.stack([histogram.sums() for histogram in self._histograms], axis=1)
        return sums.reshape(len(sums), -1)


class Quantiles(Quantity):
    """The components are the VaR at each level, after the ES at each if that is the target."""

    probe: TailProbe

    def __init__(self, thresholds: Sequence[Threshold], shortfall: bool) -> None:
        super().__init__(TailProbe(not shortfall, tuple(each.grid for each in thresholds)))
        self.thresholds, self._shortfall = thresholds, shortfall
        self.steered = slice(len(thresholds))
        rarest = min(min(each.tail, 1 - each.tail) for each in thresholds)
        self.least_plain = math.ceil(_TAIL_SAMPLES / rarest)

    def _curves(self, summary: Summary) -> Floats:
        """(randomisation, threshold, quantity, edge)"""
        return summary.sums.reshape(len(summary.sums), len(self.thresholds), -1, EDGES)

    def solve(self, parts: Weighted, tallies: Iterable[Tally]) -> bool:
        views = [view for tally in tallies for view in tally.views]
        for i, threshold in enumerate(self.thresholds):

            def sums(i: int = i) -> list[tuple[float, float, Floats]]:
                return [(w, s.moments.count, self._curves(s)[:, i].sum(axis=0)) for w, s in parts]

            threshold.solve(sums(), self.weight)
            old = threshold.grid.offsets
            if (edges := threshold.recentre()) is not None:
                cells = np.interp(edges, old, np.arange(EDGES))
                lower = np.minimum(cells.astype(np.intp), EDGES - 2)
                for view in views:
                    curves = self._curves(view)[:, i]
                    curves[:] = curves[..., lower] + np.diff(curves)[..., lower] * (cells - lower)
                threshold.solve(sums(), self.weight)
        self.probe = replace(self.probe, grids=tuple(each.grid for each in self.thresholds))
        self.is_linear = all(self._is_straight(each) for each in self.thresholds)
        return True

    def _is_straight(self, threshold: Threshold) -> bool:
        spread = threshold.tail * (1 - threshold.tail)
        return threshold.error == 0 or threshold.measured_noise < _STRAIGHT * spread

    def read(self, summary: Summary, whole: bool, share: float = 1.0) -> Reading:
        count, curves = summary.moments.count, self._curves(summary)
        least = (share * self.weight) ** 2
        features = Reading.of(summary, least * self.probe.bounded)
        quantiles, shortfalls = [], []
        for i, each in enumerate(self.thresholds):
            total, squares = _totals(sums := each.at_root(curves[:, i, :2]), count)
            jump, gain = least if self._shortfall else features.jump[i], each.gain
            mean = whole * each.value + (total / count - whole * each.level) * gain
            (saved,) = saving(sums[:, :1], count, [squares], jump, summary.largest[:0])
            row = each.grid.sign * mean, squares * gain**2, jump * gain**2, squares / jump, 0.0
            quantiles.append((count, *row, saved))
            if self._shortfall:
                total, squares = _totals(sums := curves[:, i, 2:, each.cell + 1], count)
                # The events were counted at the grid's centre, which is near the quantile.
                events = max(features.events[i], 1.0) * (squares > TINY)
                jump = squares / max(events, 1.0)
                if whole and events < FEW_EVENTS:
                    jump = max(jump, least * each.span**2)
                mean, gain = whole * each.shortfall_start + total / count / each.tail, 1 / each.tail
                row = mean, squares * gain**2, jump * gain**2, events, features.shape[i]
                (saved,) = saving(sums[:, :1], count, [squares], jump, summary.largest[i : i + 1])
                shortfalls.append((count, *row, saved))
        return Reading(*np.array(shortfalls + quantiles).T)

    def present(self, estimate: Estimate) -> Estimate:
        value, stderr, bias = np.array([estimate.value, estimate.stderr, estimate.bias])
        for i, each in enumerate(self.thresholds, -len(self.thresholds)):
            if each.error is not None:
                value[i], stderr[i] = each.grid.sign * each.value + 0.0, each.error
                # The bias of S moves an atom only if it is as large as the margin.
                if not each.error and abs(bias[i]) < abs(each.level - each.tail) * each.gain / 4:
                    bias[i] = 0.0
            bias[i] += math.copysign(each.blur, bias[i])
        return replace(estimate, value=value, stderr=stderr, bias=bias)

    def aim(self, budget: Budget, estimate: Estimate, finest: Term, rmse: float) -> Rounds[bool]:
        moved = False
        for threshold in self.thresholds:
            if not self._shortfall:
                threshold.check_decidable()
            moved |= yield from threshold.look_inside(budget, finest)
        self.probe = replace(self.probe, grids=tuple(each.grid for each in self.thresholds))
        return moved

    def confirm(self, budget: Budget, estimate: Estimate) -> Rounds[bool]:
        yield from ()
        if any(each.has_new_atom for each in self.thresholds):
            return False
        if not self._shortfall and any(each.is_undecided for each in self.thresholds):
            return False
        if not self._shortfall and any(each.is_on_lattice for each in self.thresholds):
            raise Doubt(
                Flag.ATOM,
                "at this resolution the output takes discrete values that are further apart than "
                "the RMSE, like atoms that the limit does not have.",
            )
        return self.is_linear


def _totals(sums: Floats, count: float) -> tuple[float, float]:
    """Σx and Σ(x − mean)², from Σx and Σx² by randomisation."""
    total, squares = sums.sum(axis=0).tolist()
    return total, max(squares - total * total / count, 0.0)
