"""The statistics of `diagnose`: each level by itself, and how well it joins the one below."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.summary import Batch, Part, Probe
from mlsa_dist.methods.core.tally import Block, Source, Tally, draw
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.methods.moments import Moments
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Expectation, TailRisk, Target

_CHANCES = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
"""Where the distribution functions of neighbouring levels are compared."""
_FITTED_LEVELS = 4


@dataclass(frozen=True)
class Marks(Job):
    """Quantiles of the outputs, as (chance, output). A VaR's or an ES's own is the last."""

    resolution: int
    samples: int

    def run(self, target: Target, stream: Stream) -> Result:
        sampler = target.sampler([Leg(self.resolution)], stream)
        x = sampler.draw(self.samples)[0]
        chances = [*_CHANCES, *([target.alpha] if isinstance(target, TailRisk) else [])]
        marks = np.quantile(x, chances, axis=1)
        # Off any atom, where two ways of rounding one value would look like two laws.
        return Result((marks + 1e-9 * x.std(axis=1) + 1e-13 * abs(marks)).ravel(), sampler.cost)


def _integrand(target: Target, x: Floats, level: float) -> Floats:
    """What a method would average. For a VaR or an ES, it is taken at the quantile `level`."""
    if isinstance(target, TailRisk):
        beyond = np.maximum(x - level, 0.0) / (1 - target.alpha)
        return level + beyond if target.kind == "es" else (x > level).astype(np.float64)
    return target.integrand(x) if isinstance(target, Expectation) else x


def _is_smoothed(target: Target) -> bool:
    """Whether methods average conditional means, whose coarse and fine laws rightly differ."""
    return isinstance(target, Expectation) and target.integrand_program is not target.program


@dataclass(frozen=True)
class _Watched(Source):
    """A level with three views: its term, its fine samples and its coarse ones. The gauges say
    whether each of the last two falls below each mark."""

    term: Term
    marks: tuple[float, ...]

    @property
    def resolution(self) -> int:
        return self.term.resolution

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        smoothed, coarse = _is_smoothed(target), int(self.term.is_difference)
        sampler = (target.integrand_sampler if smoothed else target.sampler)(self.term.legs, stream)
        marks, counted = np.reshape(self.marks, (-1, sampler.outputs, 1)), 0.0
        views = [(c, float(i == 0), float(i == coarse)) for i, c in enumerate(self.term.shares)]
        for x in sampler.chunks(block.samples):
            y = x if smoothed else _integrand(target, x, self.marks[-1])
            below = (x[[0, coarse], None] <= marks).reshape(-1, x.shape[-1]).astype(np.float64)
            yield Batch(x.shape[-1], list(map(Part, y, views)), sampler.cost - counted, below)
            counted = sampler.cost


class LevelData(NamedTuple):
    resolution: int
    term: Moments
    fine: Moments
    coarse: Moments
    below: Floats | None
    """Counts, as (fine or coarse, mark, output), unless the laws are not meant to agree."""
    cost: float
    seconds: float


def measure(
    target: Target, terms: Sequence[Term], counts: Sequence[int]
) -> Rounds[tuple[list[LevelData], float]]:
    """The levels, and the quantile at which a VaR or an ES was taken."""
    model, outputs, middle = target.model, target.program.outputs, len(terms) // 2
    look = terms[-1 if isinstance(target, TailRisk) else middle].resolution
    size = min(max(counts[-1] // 4, 64), 2**18 // outputs + 64)
    budget = Budget(target)
    found = yield from budget.run_one(Marks("marks", size * model.work([Leg(look)]), look, size))
    marks, levels = tuple(found.tolist()), []
    tallies = [
        Tally(f"level-{level}", _Watched(term, marks), model.work(term.legs))
        for level, term in enumerate(terms)
    ]
    yield from draw(budget, Probe(), dict(zip(tallies, counts, strict=True)))
    for tally in tallies:
        step, fine, coarse = (view.moments for view in tally.views)
        below = tally.count * tally.gauges.mean.reshape(2, -1, outputs)
        figures = None if _is_smoothed(target) else below, tally.cost, tally.seconds
        levels.append(LevelData(tally.source.resolution, step, fine, coarse, *figures))
    return levels, marks[-1] if isinstance(target, TailRisk) else math.nan


class Joint(NamedTuple):
    """A level's coarse samples less the fine samples of the level below, by output."""

    gap: Floats
    """In the mean."""
    error: Floats
    """The standard error of `gap`."""
    law: Floats
    """The largest gap in the variance or in a distribution function, in standard errors."""


def joint(lower: LevelData, upper: LevelData) -> Joint:
    """Errors are pooled over the two samples, which have one law if all is well."""
    fine, coarse = lower.fine, upper.coarse
    both, scale = fine + coarse, math.sqrt(1 / fine.count + 1 / coarse.count)
    rounding = 1e-12 * abs(both.mean) + 1e-150
    variance = (fine.m2 + coarse.m2) / both.count
    error = np.sqrt(variance) * scale + rounding
    if lower.below is None or upper.below is None:
        return Joint(coarse.mean - fine.mean, error, np.zeros_like(error))
    with np.errstate(all="ignore"):
        variance_error = np.sqrt(np.maximum(both.kurtosis - 1, 1.0)) * both.variance * scale
        spreads = np.nan_to_num(
            abs(coarse.variance - fine.variance) / (variance_error + rounding**2)
        )
    share = (lower.below[0] + upper.below[1]) / both.count
    expected = share * (1 - share)
    gaps = abs(upper.below[1] / coarse.count - lower.below[0] / fine.count)
    # A few counts are not normal, so they are given more room.
    chances = gaps / (np.sqrt(expected) * scale + scale**2)
    return Joint(coarse.mean - fine.mean, error, np.maximum(spreads, chances.max(axis=0)))


def fit_order(resolutions: Floats, values: Floats, errors: Floats) -> tuple[float, float]:
    """The k of |values| ∝ resolution^−k and its standard error, or NaN.

    It rests on the finest levels of the longest run whose values stand clear of their errors.
    """
    clear = np.flatnonzero(abs(values) > 2.5 * errors)
    runs = np.split(clear, np.flatnonzero(np.diff(clear) > 1) + 1)
    if len(used := max(runs, key=len)[-_FITTED_LEVELS:]) < 2:
        return math.nan, math.nan
    # No level follows a power law to better than a few per cent.
    weights = 1 / ((errors[used] / values[used]) ** 2 + 0.03**2)
    x = np.log(resolutions[used])
    x -= np.average(x, weights=weights)
    spread = weights @ x**2
    return float(-(weights * x) @ np.log(abs(values[used])) / spread), float(spread**-0.5)


class Orders(NamedTuple):
    """Each by output, as (value or standard error, output)."""

    weak: Floats
    strong: Floats
    cost: float


def fit_orders(levels: Sequence[LevelData]) -> Orders:
    steps, sizes = [level.term for level in levels[1:]], [level.resolution for level in levels[1:]]
    resolutions = np.array(sizes, np.float64)
    noise = 1e-10 * np.sqrt(levels[-1].fine.variance) + 1e-14 * abs(levels[-1].fine.mean)
    means, errors = np.transpose([(s.mean, s.stderr + noise) for s in steps], (1, 2, 0))
    relative_errors = [np.sqrt(np.nan_to_num(s.kurtosis - 1).clip(0) / s.count) for s in steps]
    variances = np.transpose([step.variance for step in steps])
    spreads = variances * np.transpose(relative_errors) + noise[:, None] ** 2
    costs = np.array([level.cost / level.term.count for level in levels[1:]])
    weak = [fit_order(resolutions, *each) for each in zip(means, errors, strict=True)]
    strong = [fit_order(resolutions, *each) for each in zip(variances, spreads, strict=True)]
    return Orders(
        np.transpose(weak), np.transpose(strong), -fit_order(resolutions, costs, 0 * costs)[0]
    )
