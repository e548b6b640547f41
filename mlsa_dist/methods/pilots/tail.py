"""The pilot that finds a tail from plain samples: where it is, and how wide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.histogram import Grid
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Estimate
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.tailgrid import Quantiles
from mlsa_dist.methods.core.tally import overflow_is_curable
from mlsa_dist.methods.core.threshold import Threshold, cell_width
from mlsa_dist.models import Leg, Model
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import TailRisk, Target

_MOST_SAMPLES = 2**24
_FIRST_LOOK, _FIRST_EVENTS = 2**16, 8
"""A grid reaches thousands of scales, so its centre may come from few samples, and few events."""


def pilot_size(model: Model, compiled: int) -> int:
    """An uncompiled simulator may take a second a sample, so it is asked for fewer."""
    return compiled if model.is_compiled else max(compiled // 16, 16)


def finer(model: Model, resolution: int) -> int:
    """The next resolution that a pilot tries. Wide steps find a usable one soonest."""
    return resolution * (model.fixed_ratio or 4) if model.has_levels else resolution


class Shape(NamedTuple):
    """The upper tail of sign·X, as a pilot sees it."""

    tail: float
    quantile: float
    stderr: float
    scale: float
    """The distance over which the tail falls by a factor of e: tail/density."""
    extent: float = 0.0
    """The range of the samples."""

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
        extent = float(ordered[0] - ordered[-1])
        return cls(tail, quantile(tail), max(stderr, scale * noise / tail), scale, extent)


def window(tail: float) -> tuple[float, float]:
    """The two levels between which a tail's scale is measured."""
    return max(tail / 2, 2 * tail - 1), min(2 * tail, (1 + tail) / 2)


def tails_of(target: TailRisk) -> list[tuple[float, float]]:
    """(sign, tail) for each of the target's levels. A low quantile is a high one of −X."""
    return [
        (-1.0, alpha) if alpha < 0.5 and target.kind != "es" else (1.0, 1 - alpha)
        for alpha in target.alphas
    ]


def tail_of(target: TailRisk) -> tuple[float, float]:
    """For a target with one level."""
    return tails_of(target)[0]


@dataclass(frozen=True)
class _Sketch(Job):
    """A `Shape` for each level from plain samples at one resolution, or none if they overflow."""

    resolution: int
    samples: int

    def run(self, target: Target, stream: Stream) -> Result:
        assert isinstance(target, TailRisk)
        sampler = target.sampler([Leg(self.resolution)], stream)
        try:
            values = sampler.draw(self.samples)[0, 0]
        except SampleError:
            if not overflow_is_curable(target.model, self.resolution):
                raise
            return Result(np.empty(0), self.cost)
        weights = np.full(self.samples, 1 / self.samples)
        shapes = [Shape.of(sign * values, weights, tail) for sign, tail in tails_of(target)]
        return Result(np.ravel(shapes), sampler.cost)


def rough(target: TailRisk, shapes: Sequence[Shape]) -> Estimate:
    _, quantiles, stderr, scales, _ = np.array(shapes).T
    values = [np.array(tails_of(target))[:, 0] * quantiles]
    if target.kind == "es":
        values.insert(0, quantiles + scales)
    return Estimate.rough(np.ravel(values), np.tile(stderr, len(values)))


def _sketches(
    budget: Budget, target: TailRisk, resolution: int, events: int, most: int
) -> Rounds[list[Shape]]:
    rarest = min(min(tail, 1 - tail) for _, tail in tails_of(target))
    while True:
        work = target.model.work([Leg(resolution)])
        count = budget.afford(min(max(events / rarest, 64), most), work)
        found = yield from budget.run_one(_Sketch("sketch", count * work, resolution, count))
        if len(found):
            shapes = [Shape(*row) for row in found.reshape(-1, len(Shape._fields)).tolist()]
            budget.best = rough(target, shapes)
            return shapes
        resolution = finer(target.model, resolution)


def sketch(budget: Budget, target: TailRisk, resolution: int, events: int) -> Rounds[Shape]:
    """The tail at one resolution, from enough samples to put about `events` in it."""
    return (yield from _sketches(budget, target, resolution, events, _MOST_SAMPLES))[0]


def quantiles_about(target: TailRisk, shapes: Sequence[Shape], rmse: float) -> Quantiles:
    """The target's quantity, with a grid about each of these tails."""
    thresholds = []
    for (sign, tail), shape in zip(tails_of(target), shapes, strict=True):
        width = cell_width(shape.scale or shape.extent / 4, rmse, shape.quantile)
        span = shape.scale or shape.extent
        thresholds.append(Threshold(tail, Grid(shape.quantile, width, sign), span, rmse))
    return Quantiles(thresholds, target.kind == "es")


def sketch_ladder(budget: Budget, target: TailRisk, ladder: Ladder) -> Rounds[list[Shape]]:
    """A first look at each tail, on the second level. The coarsest may have its tail far from the
    others', or an atom that they have not."""
    return _sketches(budget, target, ladder.levels[:2][-1], _FIRST_EVENTS, _FIRST_LOOK)
