"""What each kind of target asks of a table's rows, and the error that their noise leaves in it.

A row is refined until its noise is within a common *resolution*, or until it is plainly on one side
of the threshold. The answer is then the one that refining every row so far would have given. Its
error is simulated: the true means are drawn about the measured ones, and the answer is taken again.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.inner import Integers
from mlsa_dist.methods.auto.tables.rows import Rows, View
from mlsa_dist.models.tables.quantiles import tail_shares, upper_quantile
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Probability, TailRisk

_LEAST_MARGIN = 3.0
"""The fewest standard errors between a threshold and a row that gets no more samples."""
_LOUDER = 2.0
"""The bias of a VaR or a probability is its shift under so many times the noise. Where rows are
spread evenly that is four times too much, but where many are tied it is only just enough."""
_UNEVEN = 0.8
"""Rows that lie closer than their noise are unevenly spaced in a way that no run can see, and that
errs alike in every run on one table. So many standard errors are added to the bias for it."""
_WINDOW = 3.5
"""Rows further than so many standard errors from a threshold are left out of the simulation."""
_EFFORT, _CHUNK = 2**16, 2**18
"""The numbers that a simulation may take if that allows more draws, and that it takes at once."""
_FEWEST_BEYOND = 5
"""With fewer rows in a tail, the table cannot say how far it is from its law."""


class Errors(NamedTuple):
    bias: Floats
    stderr: Floats
    reach: Floats
    """What 97% of the errors are within. Where they are whole rows, no normal law gives it."""


class Question(ABC):
    """A target has one *part* for each threshold. Arrays by part or component come first."""

    parts = 1
    is_measured = False
    """Whether the rows only decide weights, and fresh samples then give the answer."""
    response = 0.5
    """The resolution is cut by this power of the factor by which the error must fall."""

    def __init__(self, rows: Rows, rmse: float) -> None:
        self.rows, self.rmse = rows, rmse

    @abstractmethod
    def answer(self, view: View) -> Floats:
        """That of the rows' present values, by component."""

    @abstractmethod
    def blur(self, view: View) -> Floats:
        """(part, row): what each row adds to the error, to be brought within the resolution."""

    @abstractmethod
    def errors(self, view: View, resolutions: Floats, draws: int) -> Errors:
        """From at least `draws` simulations, and more if they are cheap."""

    @abstractmethod
    def law_error(self, view: View) -> Floats:
        """The standard error of the answer if the rows are independent draws from a law."""

    def shares(self, view: View) -> Floats:
        """(part, row): the weights with which a measured answer averages the rows."""
        raise NotImplementedError

    def offset(self, view: View, draws: int) -> Floats | float:
        """The error that a measured answer is expected to have, to be taken off it."""
        return 0.0

    def _margin(self, stake: Floats | float) -> Floats:
        """The standard errors at which the risk of misjudging a row is small beside the RMSE,
        if the answer would then be off by `stake`."""
        odds = np.log(np.maximum(stake / self.rmse, 1.0))
        return np.sqrt(np.maximum(4 * odds - 2, _LEAST_MARGIN**2))

    def _in_doubt(self, gaps: Floats, noise: Floats, stakes: Floats) -> Floats:
        """Shaped as `gaps`: the noise of the rows that may be on the other side, and else 0."""
        near = np.nonzero(gaps <= self._margin(stakes.max()) * noise)
        noise, stakes = (np.broadcast_to(each, gaps.shape)[near] for each in (noise, stakes))
        blur = np.zeros(gaps.shape)
        blur[near] = noise * (gaps[near] <= self._margin(stakes) * noise)
        return blur

    def _simulated(
        self, view: View, chosen: Integers, scale: Floats | float, draws: int
    ) -> Iterator[tuple[Floats, Floats]]:
        """True values that these rows might have, and the same with the payoff linearised as a
        measurement would have it. Both are (output, draw, row)."""
        rows, rng = self.rows, Stream.named("simulation").generator()
        means, values = rows.means[:, None, chosen], view.values[:, None, chosen]
        errors = (view.errors[:, chosen] * scale * (view.noise[chosen] > 0))[:, None]
        slopes = rows.slopes(view, chosen) if self.is_measured else None
        pairs = min(max(draws, _EFFORT // max(errors.size, 1)), 512) // 2
        at_once = max(_CHUNK // max(errors.size, 1), 1)
        for done in range(0, pairs, at_once):
            normals = rng.standard_normal((len(means), min(at_once, pairs - done), len(chosen)))
            step = errors * np.tensordot(rows.mixing, normals, 1)
            step = np.concatenate([step, -step], axis=1)
            if not rows.has_payoff:
                yield (values + step,) * 2
                continue
            flat = (np.broadcast_to(a, (len(a), *step.shape[1:])) for a in (means, values, step))
            moved = rows.change(*(a.reshape(len(a), -1) for a in flat))
            straight = step if slopes is None else np.einsum("olr,ldr->odr", slopes, step)
            yield values + moved.reshape(len(values), *step.shape[1:]), values + straight


def _capped(view: View, blur: Floats, resolution: float) -> Floats:
    """The share of its noise that each row is simulated with. One that is plainly on its side
    counts as if it had been refined, since `_margin` has made the other case negligible."""
    return np.where((blur > 0) | (view.noise <= resolution), 1.0, resolution / view.noise)


def _summed(misses: Floats) -> Errors:
    """From simulated errors, as (component, draw)."""
    reach = np.quantile(np.abs(misses), 0.97, axis=1, method="lower")
    return Errors(np.abs(misses.mean(axis=1)), misses.std(axis=1), reach)


def _spread_of_mean(weights: Floats, values: Floats) -> Floats:
    return np.sqrt((values - (values @ weights)[..., None]) ** 2 @ weights**2)


class Tails(Question):
    """The VaR at each level, after the ES at each if that is the target."""

    def __init__(self, rows: Rows, rmse: float, target: TailRisk) -> None:
        super().__init__(rows, rmse)
        self._tails = [1 - alpha for alpha in target.alphas]
        self.parts, self.is_measured = len(self._tails), target.kind == "es"

    def _quantiles(self, view: View) -> Floats:
        return np.array([upper_quantile(view.values[0], self.rows.weights, t) for t in self._tails])

    def shares(self, view: View) -> Floats:
        return np.array([tail_shares(view.values[0], self.rows.weights, t) for t in self._tails])

    def answer(self, view: View) -> Floats:
        shortfalls = self.shares(view) @ view.values[0] if self.is_measured else []
        return np.append(shortfalls, self._quantiles(view))

    def blur(self, view: View) -> Floats:
        self.rows.watch(view, quantiles := self._quantiles(view))
        gaps = view.values - quantiles[:, None]
        if self.is_measured and self.rows.has_payoff:
            gaps = np.minimum(gaps, 0.0)  # the payoff's bias counts all through the tail
        return self._in_doubt(np.abs(gaps), view.noise, view.noise)

    def _misses(
        self, view: View, tail: float, scale: Floats, draws: int, shortfall: bool
    ) -> Floats:
        """Simulated errors of the VaR, after those of the ES if it is asked for."""
        values, weights = view.values[0], self.rows.weights
        low, high = (values + side * _WINDOW * scale * view.noise for side in (-1, 1))
        above = low > (np.inf if shortfall else upper_quantile(high, weights, tail))
        chosen = np.flatnonzero(~above & (high >= upper_quantile(low, weights, tail)))
        own, beyond = weights[chosen], float(weights[above].sum())
        quantile, misses = upper_quantile(values, weights, tail), []
        shares = tail_shares(values, weights, tail)[chosen] if shortfall else None
        for (true,), (straight, *_) in self._simulated(view, chosen, scale[chosen], draws):
            moved = upper_quantile(true, own, tail, beyond)
            misses.append([quantile - moved])
            if shares is not None:
                excess = np.maximum(true - moved[:, None], 0.0) @ own / tail
                misses[-1].insert(0, straight @ shares - moved - excess)
        return np.concatenate(misses, axis=1)

    def errors(self, view: View, resolutions: Floats, draws: int) -> Errors:
        found = []
        for tail, blur, resolution in zip(self._tails, self.blur(view), resolutions, strict=True):
            scale = _capped(view, blur, resolution)
            found.append(_summed(self._misses(view, tail, scale, draws, self.is_measured)))
            louder = self._misses(view, tail, _LOUDER * scale, draws // 2, shortfall=False)
            bias, stderr, _ = found[-1]
            # The error of a row that stands alone is its own noise, and that of a crowd is less.
            crowding = 1 - min(stderr[-1] / (blur.max() or 1.0), 1.0) ** 2
            bias[-1] = max(bias[-1], abs(louder.mean())) + _UNEVEN * crowding * stderr[-1]
        return Errors(*np.array(found).transpose(1, 2, 0).reshape(3, -1))

    def law_error(self, view: View) -> Floats:
        values, weights = view.values[0], self.rows.weights
        shortfalls: list[Floats | float] = []
        quantiles = []
        for tail, quantile in zip(self._tails, self._quantiles(view), strict=True):
            rare = weights[values > quantile if tail <= 0.5 else values < quantile]
            if (values == quantile).sum() > _FEWEST_BEYOND:  # it is an atom
                rare = weights[values >= quantile if tail <= 0.5 else values <= quantile]
            if not rare.sum() ** 2 >= (1 - 1e-9) * _FEWEST_BEYOND * (rare @ rare) > 0:
                shortfalls.append(math.inf)
                quantiles.append(math.inf)
                continue
            # Two standard errors each way take in enough rows to smooth their uneven spacing.
            shift = 2 * math.sqrt(rare @ rare / rare.sum() * tail * (1 - tail))
            top, bottom = (upper_quantile(values, weights, tail + s) for s in (-shift, shift))
            quantiles.append((top - bottom) / 4)
            shortfalls.append(_spread_of_mean(weights, np.maximum(values - quantile, 0.0)) / tail)
        return np.array(shortfalls * self.is_measured + quantiles, np.float64)


class Exceedance(Question):
    """The weight of the rows on one side of a given threshold, for each output."""

    def __init__(self, rows: Rows, rmse: float, target: Probability) -> None:
        super().__init__(rows, rmse)
        self._target = target

    def answer(self, view: View) -> Floats:
        return np.minimum(self._target.integrand(view.values) @ self.rows.weights, 1.0)

    def blur(self, view: View) -> Floats:
        self.rows.watch(view, np.array([self._target.threshold]))
        chances = self.answer(view)[:, None]
        stakes = np.maximum(self.rows.weights, np.minimum(chances, 1 - chances))
        blur = self._in_doubt(np.abs(view.values - self._target.threshold), view.noises, stakes)
        return view.noise * blur.any(axis=0, keepdims=True)

    def _misses(self, view: View, scale: Floats, draws: int) -> Floats:
        target = self._target
        gaps = np.abs(view.values - target.threshold)
        chosen = np.flatnonzero((gaps < _WINDOW * scale * view.noises).any(axis=0))
        weights, seen = self.rows.weights[chosen], target.integrand(view.values[:, None, chosen])
        simulated = self._simulated(view, chosen, scale[chosen], draws)
        return np.hstack([(seen - target.integrand(true)) @ weights for true, _ in simulated])

    def errors(self, view: View, resolutions: Floats, draws: int) -> Errors:
        scale = _capped(view, self.blur(view)[0], resolutions[0])
        bias, stderr, reach = _summed(self._misses(view, scale, draws))
        louder = self._misses(view, _LOUDER * scale, draws // 2)
        # A simulation misses the small chance that one heavy row is on the other side.
        gaps = np.abs(view.values - self._target.threshold)
        chances = np.nan_to_num(ndtr(-gaps / (scale * view.noises)))
        variances = self.rows.weights**2 * chances * (1 - chances)
        total = variances.sum(axis=1)
        stderr = np.maximum(stderr, np.sqrt(total))
        crowding = 1 - variances.max(axis=1) / np.where(total, total, 1.0)
        bias = np.maximum(bias, abs(louder.mean(axis=1))) + _UNEVEN * crowding * stderr
        return Errors(bias, stderr, reach)

    def law_error(self, view: View) -> Floats:
        spread = _spread_of_mean(self.rows.weights, self._target.integrand(view.values))
        return np.maximum(spread, self.rows.weights @ self.rows.weights)  # one row, at least


class Average(Question):
    """The weighted mean of the rows. Only a payoff that bends within a row's noise has a bias."""

    is_measured = True
    response = 1.5

    def shares(self, view: View) -> Floats:
        return self.rows.weights[None]

    def answer(self, view: View) -> Floats:
        return view.values @ self.rows.weights

    def blur(self, view: View) -> Floats:
        if view.bend is None:
            return np.zeros((1, len(self.rows)))
        # The noise itself has a small say, in case the payoff bends where it was not tried.
        return (self.rows.weights * (view.bend + view.noise / 100) / self.rows.counts)[None]

    def _misses(self, view: View, draws: int) -> Floats:
        if view.bend is None:
            return np.zeros((len(view.values), 1))
        chosen = np.flatnonzero(view.noise)
        simulated = self._simulated(view, chosen, 1.0, draws)
        weights = self.rows.weights[chosen]
        return np.hstack([(line - true) @ weights for true, line in simulated])

    def errors(self, view: View, resolutions: Floats, draws: int) -> Errors:
        return _summed(self._misses(view, draws))

    def offset(self, view: View, draws: int) -> Floats:
        """Noise spreads out the rows that crowd at a kink, so the simulation finds only a part of
        the bias. Taking that part off leaves the error bar to cover the rest."""
        return self._misses(view, draws).mean(axis=1)

    def law_error(self, view: View) -> Floats:
        weights = self.rows.weights
        if weights @ weights > 1 / _FEWEST_BEYOND:
            return np.full(len(view.values), math.inf)
        noise = self.rows.measured_errors(view) ** 2 @ weights**2
        return np.sqrt(np.maximum(_spread_of_mean(weights, view.values) ** 2 - noise, 0.0))
