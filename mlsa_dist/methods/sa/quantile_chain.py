"""The chain for VaR and ES (Bardou, Frikha and Pagès, 2009).

    ξₙ = ξₙ₋₁ − γₙ·(1 − 1{X ≥ ξₙ₋₁}/(1 − α))
    χₙ = χₙ₋₁ − (χₙ₋₁ − ξₙ₋₁ − (X − ξₙ₋₁)⁺/(1 − α))/n

χ is a running mean, so it needs no start of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mlsa_dist.kernels.chains.quantile import SCRATCH, State, linear_response, run_quantile
from mlsa_dist.kernels.memory import aligned
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.sa.chains import FORGOTTEN, Chain, ChainReport, Recursion, SampleBuffer
from mlsa_dist.models.points import FOR_CHAINS
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import TailRisk, Target

_NONE = np.empty(0)


@dataclass(frozen=True)
class QuantileChain(Chain):
    start: float
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def begin(self, target: Target, stream: Stream) -> Recursion:
        return DrawnAhead(self, target, stream)


def density(samples: Floats, at: float) -> float:
    """The density at a point, from the spacing of the samples there. NaN if they are all tied.

    The slope is taken of the log odds, which are nearly straight in a tail.
    """
    if (count := len(samples)) < 3:
        return 0.0
    ordered = np.sort(samples)
    rank = int(np.searchsorted(ordered, at))
    reach = max(min(rank, count - rank) // 2, 4)
    low, high = max(rank - reach, 0), min(rank + reach, count - 1)
    width = max(ordered[high], at) - min(ordered[low], at)
    if not ordered[high] > ordered[low]:
        return math.nan
    rise = math.log((high + 1) / (count - high) * (count - low) / (low + 1))
    below = (rank + 0.5) / (count + 1)
    return float(below * (1 - below) * rise / width)


class QuantileRecursion(Recursion):
    """The state and the report. Subclasses supply the samples."""

    def __init__(self, chain: QuantileChain, target: Target) -> None:
        assert isinstance(target, TailRisk)
        self.chain, self.alpha, self.done = chain, target.alpha, 0
        self.rule = (1 / (1 - target.alpha), *chain.bounds)
        self.state = np.array(State(chain.start, chain.start))
        self._half, self._with_shortfall = self.state.copy(), target.kind == "es"
        self._knots = chain.steps.knots(chain.iterations)
        self._origin = chain.start if len(chain.legs) == 1 else 0.0

    @property
    def recent_count(self) -> int:
        """Enough samples for the density within about 10%."""
        return max(round(100 / min(self.alpha, 1 - self.alpha)), 1000)

    def recent(self) -> Floats:
        """Up to `recent_count` of the latest fine samples."""
        raise NotImplementedError

    def mark_half(self) -> None:
        self._half = self.state.copy()

    def estimate(self) -> Floats:
        state = State(*self.state.tolist())
        var = state.iterates / self.done if self.chain.averaged else state.fine - state.coarse
        es = [state.shortfall / self.done] if self._with_shortfall else []
        return np.array([*es, var]) + self._origin

    def _residual(self, sums: State, count: int) -> tuple[float, float]:
        """The mean of H (fine less coarse) over some iterations, and the variance of one term."""
        odds, rate = self.rule[0], sums.hits / count
        if len(self.chain.legs) == 1:
            return 1 - odds * rate, self.alpha * odds
        # One disagreement is added, so that a short level never claims to be exact.
        return -odds * rate, odds**2 * ((sums.disagreements + 1) / count - rate**2)

    def _own_score(self, sums: State, count: int) -> float:
        """The fine chain's mean of H, in standard errors."""
        hits, expected = sums.fine_hits, count * (1 - self.alpha)
        score = abs(expected - hits) / math.sqrt(expected * self.alpha)
        # On the short side of a skewed count that score is too timid, and the deviance is not.
        sides = (hits, expected), (count - hits, count * self.alpha)
        deviance = 2 * sum(seen * math.log(seen / due) for seen, due in sides if seen)
        return math.copysign(max(score, math.sqrt(max(deviance, 0.0))), expected - hits)

    def _judged(self, slope: float) -> list[float]:
        """(memory, stride, bouncing) of a `ChainReport`."""
        chain, steps, total = self.chain, self.chain.steps, self.done
        memory, rare = self._response(slope)[0], min(self.alpha, 1 - self.alpha)
        half, last = (steps.at(n) * slope * (1 - rare) / rare for n in (total // 2 + 1, total))
        return [memory, half, last > 1 and chain.index == 0]

    def _response(self, slope: float) -> tuple[float, float]:
        """The share of the starting error that is kept, and the variance for a noise of 1."""
        if math.isnan(slope):
            return math.nan, math.nan
        formula, averaged = self.chain.steps.formula, self.chain.averaged
        return linear_response(formula, slope, self.done, averaged, self._knots)

    def _slopes(self, iterate: float) -> tuple[float, float]:
        """At the iterate, and at the latest samples' own quantile.

        The steps are judged by the second, since a chain that they threw far out finds no slope.
        """
        samples = self.recent()
        rank = int(self.alpha * len(samples))
        here, there = (density(samples, x) for x in (iterate, np.partition(samples, rank)[rank]))
        return self.rule[0] * here, self.rule[0] * (here if math.isnan(here + there) else there)

    def report(self) -> ChainReport:
        total, early = self.done, self.done // 2
        whole, first = State(*self.state.tolist()), State(*self._half.tolist())
        second, late = State(*(self.state - self._half).tolist()), total - early
        slope, slope_at_root = self._slopes(whole.fine)
        memory, response = self._response(slope)
        window, count = (whole, total) if memory > FORGOTTEN else (second, late)
        residual, noise = self._residual(window, count)
        variance = self._residual(second, late)[1] * response
        halves = [0.0, 0.0]
        if self.chain.averaged and early:
            # The halves differ by twice what the first one does to the estimate.
            halves = [first.iterates / early - second.iterates / late, 4 * variance]
        # There is a row for each component, with the fields of a `ChainReport` after the estimate.
        shared, pace = [slope_at_root, second.projections], self._judged(slope_at_root)
        own = self._own_score(window, count)
        rows = [[variance, residual, noise / count, *halves, *shared, own, *pace]]
        if self._with_shortfall:
            spread = _variance(second.shortfall, second.shortfall_squares, late)
            overall = _variance(whole.shortfall, whole.shortfall_squares, total)
            gap = first.shortfall / early - second.shortfall / late if early else 0.0
            halves = [gap, 4 * max(spread, overall) / total]
            rows.insert(0, [overall / total, 0.0, 0.0, *halves, *shared, 0.0, *pace])
        return ChainReport(self.estimate(), *np.array(rows).T)


def _variance(total: float, squares: float, count: int) -> float:
    return max(squares - total * total / count, 0.0) / max(count - 1, 1)


class DrawnAhead(QuantileRecursion):
    """The samples do not depend on the iterate, so they are drawn in blocks."""

    def __init__(self, chain: QuantileChain, target: Target, stream: Stream) -> None:
        super().__init__(chain, target)
        self._sampler = target.sampler(chain.legs, stream, points=FOR_CHAINS)
        self._samples, self._scratch = (
            SampleBuffer(self._sampler, chain.iterations),
            aligned(SCRATCH),
        )

    @property
    def cost(self) -> float:
        return self._sampler.cost

    def advance(self, count: int) -> None:
        for x in self._samples.take(count):
            coarse = x[1, 0] if len(x) > 1 else _NONE
            steps, table = self.chain.next_steps(self.done, x.shape[-1])
            run_quantile(self.state, x[0, 0], coarse, self._scratch, steps, table, self.rule)
            self.done += x.shape[-1]

    def recent(self) -> Floats:
        return self._samples.latest[0, 0, -self.recent_count :]
