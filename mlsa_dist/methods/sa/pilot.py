"""The pilot that measures what each level of an SA method would add to the variance and the cost.

Near the root, the error of a chain is the mean of H over its slope. So a few samples at a fixed
point, drawn at all the resolutions in question, tell the variance of every chain and of every pair
without running any.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result
from mlsa_dist.methods.sa.adaptive_chain import Refinement
from mlsa_dist.methods.sa.quantile_chain import density
from mlsa_dist.models import Leg, Model
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Root, TailRisk, Target

_EVENTS = 48
"""Samples in the tail of a VaR: enough for its density within about 15%."""
_ROOT_SAMPLES = 192
"""Enough for the variance of a level within a third. The cost is flat near the best allocation."""
_UNCOMPILED_SHARE = 3
"""An uncompiled simulator may be slow, so it is asked for this many times fewer."""
_MOST_VALUES = 2**24
"""What a pilot may hold in memory at once: 128 MB."""
_SPARSE = 8
"""A pair that differs in fewer samples than this may have missed its rare, large differences."""


class TrialLevel(NamedTuple):
    """A level that a method might run. A refined one is given at its finest resolutions."""

    fine: int
    coarse: int | None
    work: float
    """The work of one iteration, before any refinement."""
    refinement: Refinement | None = None


class LevelStatistics(NamedTuple):
    """What the pilot found of a `TrialLevel`. All is NaN where its paths overflow."""

    variance: float
    """Relative to that of a single chain at the finest resolution. It is NaN at an atom."""
    work: float
    quantile: float
    """This and the slope are those of the fine leg. Neither is measured for a root."""
    slope: float
    roughness: float
    """For a pair, the variance of its difference of H over that of the coarse H alone."""


def _groups(model: Model, resolutions: list[int]) -> list[list[int]]:
    """The resolutions that are drawn together: all of them, or else each with the one below."""
    if model.fixed_ratio is None or len(resolutions) == 1:
        return [resolutions]
    return [resolutions[i : i + 2] for i in range(len(resolutions) - 1)]


@dataclass(frozen=True)
class LevelPilot(Job):
    """Its result has a row of `LevelStatistics` for each of its levels."""

    levels: tuple[TrialLevel, ...]
    resolutions: tuple[int, ...]
    count: int
    iterations: int
    """About how many a chain will take, which sets the width of a refining band."""
    point: Floats | None
    """For a root, where H is sampled."""
    inverse: Floats | None
    """For a root, the inverse Jacobian there, if it is known."""

    @classmethod
    def of(
        cls,
        target: Target,
        levels: tuple[TrialLevel, ...],
        iterations: int,
        point: Floats | None = None,
        inverse: Floats | None = None,
    ) -> LevelPilot:
        model, sizes = target.model, set()
        for each in levels:
            sizes |= {each.fine, each.coarse or each.fine}
            sizes |= set(each.refinement.sizes if each.refinement else ())
        wanted: float = _ROOT_SAMPLES
        if isinstance(target, TailRisk):
            wanted = max(_EVENTS / min(target.alpha, 1 - target.alpha), wanted)
        wanted /= 1 if model.is_compiled else _UNCOMPILED_SHARE
        count, resolutions = min(round(wanted), _MOST_VALUES // len(sizes)), sorted(sizes)
        work = sum(model.work(list(map(Leg, group))) for group in _groups(model, resolutions))
        fields = levels, tuple(resolutions), count, iterations, point, inverse
        return cls("levels", count * work, *fields)

    def run(self, target: Target, stream: Stream) -> Result:
        tables, cost = [], 0.0
        for index, group in enumerate(_groups(target.model, list(self.resolutions))):
            table, spent = self._draw(target, group, stream.child(index))
            tables.append(table)
            cost += spent
        laws = _Residuals(tables) if isinstance(target, Root) else _Tails(tables, target)
        with np.errstate(all="ignore"):
            rows = [self._measure(each, laws) for each in self.levels]
        return Result(np.array(rows).ravel(), cost)

    def _draw(
        self, target: Target, resolutions: list[int], stream: Stream
    ) -> tuple[dict[int, Floats], float]:
        """(output, sample) by resolution, without the coarse grids on which a path overflows."""
        varied = target.varied(self.point) if isinstance(target, Root) else None  # type: ignore[arg-type]
        cost = 0.0
        while True:
            legs = [Leg(each) for each in reversed(resolutions)]
            sampler = target.sampler(legs, stream, varied)
            try:
                values = sampler.draw(self.count)[::-1]
            except SampleError:
                if len(resolutions) == 1 or not target.model.has_time_steps:
                    raise
                cost, resolutions = cost + self.count * target.model.work(legs), resolutions[1:]
                continue
            values = values if self.inverse is None else self.inverse @ values
            return dict(zip(resolutions, values, strict=True)), cost + sampler.cost

    def _measure(self, level: TrialLevel, laws: _Tails | _Residuals) -> LevelStatistics:
        if not {level.fine, level.coarse or level.fine} <= laws.alone.keys():
            return LevelStatistics(*[math.nan] * len(LevelStatistics._fields))
        variance = laws.variance(level.fine, level.coarse) / laws.variance(max(laws.alone), None)
        roughness = 0.0 if level.coarse is None else laws.roughness(level.fine, level.coarse)
        if isinstance(laws, _Residuals):
            return LevelStatistics(_mean(variance), level.work, math.nan, math.nan, roughness)
        quantile, work = laws.quantiles[level.fine], level.work
        if level.refinement is not None:
            work += level.refinement.expected_samples(laws.alone, quantile, self.iterations)
        slope = laws.densities[level.fine] / (1 - laws.alpha)
        return LevelStatistics(float(variance), work, quantile, slope, roughness)


def _mean(ratios: Floats | float) -> float:
    """The mean over the components that have any noise. With none, all levels count alike."""
    finite = np.atleast_1d(ratios)[np.isfinite(np.atleast_1d(ratios))]
    return float(finite.mean()) if len(finite) else 1.0


class _Samples:
    """Coupled samples at several resolutions."""

    def __init__(self, tables: list[dict[int, Floats]]) -> None:
        self.tables = tables
        self.alone = {resolution: x for table in tables for resolution, x in table.items()}

    def pair(self, fine: int, coarse: int) -> tuple[Floats, Floats]:
        table = next(each for each in self.tables if fine in each and coarse in each)
        return table[fine], table[coarse]


class _Residuals(_Samples):
    """Values of H at one point, as (component, sample)."""

    def __init__(self, tables: list[dict[int, Floats]]) -> None:
        super().__init__(tables)
        gaps = [np.diff(list(table.values()), axis=0) for table in tables]
        self._largest = np.abs(np.concatenate(gaps)).max((0, 2), initial=0.0)

    def variance(self, fine: int, coarse: int | None) -> Floats:
        if coarse is None:
            return np.asarray(self.alone[fine].var(-1))
        gaps = np.subtract(*self.pair(fine, coarse))
        # A residual that jumps differs in few samples. One more is allowed for, as large as any.
        sparse = np.count_nonzero(gaps, axis=-1) < _SPARSE
        return np.asarray(gaps.var(-1) + sparse * self._largest**2 / gaps.shape[-1])

    def roughness(self, fine: int, coarse: int) -> float:
        return _mean(self.variance(fine, coarse) / self.variance(coarse, None))


class _Tails(_Samples):
    """Losses, with the quantile and the density there at each resolution."""

    def __init__(self, tables: list[dict[int, Floats]], target: Target) -> None:
        assert isinstance(target, TailRisk)
        super().__init__([{size: x[0] for size, x in table.items()} for table in tables])
        self.alpha, self._shortfall = target.alpha, target.kind == "es"
        ordered = {size: np.sort(x) for size, x in self.alone.items()}
        count = len(ordered[max(ordered)])
        self._rank = min(int(self.alpha * count), count - 1)
        self._events = max(min(self._rank, count - self._rank), 1)
        self.quantiles = {size: float(x[self._rank]) for size, x in ordered.items()}
        self.densities = {size: density(x, x[self._rank]) for size, x in ordered.items()}
        self._spreads = {size: self._spread(x) for size, x in ordered.items()}
        self.roughness = cache(self._roughness)

    def _spread(self, ordered: Floats) -> float:
        """The mean of the samples just above the quantile, less that of those just below.

        It is in proportion to one over the density, and its ratio between two resolutions is far
        less noisy than theirs. The outermost samples are left out, in case the tail is heavy.
        """
        reach = max(3 * self._events // 4, 1)
        below = ordered[max(self._rank - reach, 0) : self._rank + 1]
        return float(ordered[self._rank : self._rank + reach].mean() - below.mean())

    def variance(self, fine: int, coarse: int | None) -> Floats:
        """The variance of the first component, up to a factor that all levels share."""
        if math.isnan(self.densities[coarse or fine]):
            return np.asarray(math.nan)
        if self._shortfall:
            legs = (self.alone[fine],) if coarse is None else self.pair(fine, coarse)
            excess = [np.maximum(x - np.partition(x, self._rank)[self._rank], 0.0) for x in legs]
            return np.asarray(np.var(excess[0] - sum(excess[1:])))
        share = 1.0 if coarse is None else self.roughness(fine, coarse)
        return np.asarray(share * self._spreads[coarse or fine] ** 2)

    def _roughness(self, fine: int, coarse: int) -> float:
        """The chance that the two indicators differ, over the variance of one.

        Few samples differ, so the chance is taken as the density times the mean distance between
        the legs near the quantile. It levels off at 2, the value for legs that are independent.
        """
        x, y = self.pair(fine, coarse)
        reach = min(max(self._events // 2, _SPARSE), _EVENTS)
        gaps = (x - y)[np.argsort(x + y)[max(self._rank - reach, 0) : self._rank + reach]]
        chance = self.densities[coarse] * np.abs(gaps - gaps.mean()).mean()
        return float(-2 * np.expm1(-chance / (2 * self.alpha * (1 - self.alpha))))
