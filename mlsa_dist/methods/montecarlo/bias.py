"""The bias of any estimator, from noisy means of the differences between levels.

Measuring the bias of an extrapolated estimator would cost more than the estimate. So the bias at
resolution n is taken as a random smooth function of x = n^−α, with the covariance

    c²·ℓ·x·x′/(x + x′ + ℓ).

Below the bend ℓ it is a power series c₁x + c₂x² + … with cᵣ of about c·(2/ℓ)^(r−1), as Lemaire and
Pagès assume. Above it, it grows like √x, as inner noise does. c, ℓ and α are averaged over by
their likelihood. Every estimator's bias is linear in this function, so
its conditional mean and mean square follow in closed form.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.outcome import Floats

_BENDS: Floats = np.exp2(np.arange(-3.0, 28.0))
"""The resolutions at which x = ℓ."""
_AMPLITUDES = np.linspace(0.0, 1.0, 24)
_NEGLIGIBLE = 0.05
"""Orders so much less likely than the best are dropped, or the slowest would always decide."""
_MISFIT = 0.003
"""No level's mean is trusted to follow the model more closely than this."""


def _covariance(a: Floats, b: Floats, order: float, bends: Floats) -> Floats:
    """(bend, a, b) for the resolutions a and b, with c = 1."""
    x, y, bend = a[:, None] ** -order, b**-order, bends[:, None, None] ** -order
    return bend * x * y / (x + y + bend)


class Biases:
    """The biases of some designs, as sums over resolutions of the unknown function."""

    def __init__(self, designs: Sequence[Design]) -> None:
        entries = [
            (row, resolution, weight * share)
            for row, design in enumerate(designs)
            for term, weight in zip(*design, strict=True)
            for resolution, share in term.by_resolution.items()
        ]
        rows, resolutions, shares = np.array(entries).T
        self.resolutions, columns = np.unique(resolutions, return_inverse=True)
        table = np.zeros((len(designs), len(self.resolutions)))
        np.add.at(table, (rows.astype(int), columns), shares)
        self.shares, self.rows = np.unique(
            table * (abs(table) > 1e-13), axis=0, return_inverse=True
        )
        """Many designs have the same bias: `rows` says which of the `shares` each has."""
        self._priors: dict[float, Floats] = {}

    def prior(self, order: float) -> Floats:
        """Their variances before any data, as (bend, design)."""
        if order not in self._priors:
            covariance = _covariance(self.resolutions, self.resolutions, order, _BENDS)
            self._priors[order] = (self.shares @ covariance * self.shares).sum(axis=-1)
        return self._priors[order]


class Differences(NamedTuple):
    """Measured means of f(fine) − f(coarse) for one component, from the coarsest up."""

    fine: Floats
    coarse: Floats
    means: Floats
    errors: Floats

    def first_regular(self, steepest: float) -> int:
        """Levels before the means peak, or before an unstable scheme settles, tell nothing."""
        size, first = abs(self.means), 0
        least, most = size - 3.5 * self.errors, size + 2 * self.errors
        for level in range(1, len(size)):
            rising = least[level] > most[first:level].max()
            fall = 16 * (self.fine[level] / self.fine[level - 1]) ** steepest
            wild = level < len(size) - 1 and least[level - 1] > fall * most[level:].max()
            if rising or wild:
                first = level
        return first


class _Fit(NamedTuple):
    """For one α. The measurements' covariance is diagonalised for each bend."""

    order: float
    evidence: float
    weights: Floats
    """The posterior, as (bend, amplitude)."""
    sizes: Floats
    """c², likewise."""
    values: Floats
    vectors: Floats
    data: Floats


class BiasModel:
    """One component's bias function, given its differences."""

    def __init__(
        self, data: Differences, others: Differences, orders: Mapping[float, float], settled: float
    ) -> None:
        """`data` are consecutive levels and `others` any further ones, in units of the accuracy.
        `orders` are the possible α, each with its log prior.

        From the resolution `settled` on, samples are close to their limit. The means of a few
        levels cannot rule out a bend beyond them, but that closeness makes one unlikely.
        """
        first = data.first_regular(max(*orders, 2.0))
        self.regular = np.count_nonzero(data.coarse[first:] >= settled / 2)
        """How many levels tell of the limit."""
        settled = min(settled, data.fine[-1])
        first = max(first, min(int(np.sum(data.coarse < settled / 8)), len(data.means) - 1))
        self._start = data.coarse[first] if first else 0.0
        self._skipped = float((abs(data.means) + data.errors)[:first].sum())
        table = np.concatenate([data, others], axis=1)
        fine, coarse, means, errors = table[:, table[1] >= self._start]
        self._nodes = np.concatenate([fine, coarse])
        # Far from the limit come terms that fall faster than any power, as large deviations do.
        misfit = np.maximum(_MISFIT, 0.5 * (0.5 * settled / coarse - 1))
        self._scale = 1 / (errors + misfit * abs(means) + 1e-3)
        likely = max(settled / 4, 2.0)  # one or two steps are never yet a power series
        self._bends = (min(coarse.min(), likely) / 4 <= _BENDS) & (fine.max() * 4 >= _BENDS)
        self._prior = -0.7 * np.maximum(np.log2(_BENDS[self._bends] / likely), 0.0) ** 2
        fits = [self._fit(order, prior, means * self._scale) for order, prior in orders.items()]
        fits.sort(key=lambda fit: -fit.evidence)
        chances = np.exp([fit.evidence - fits[0].evidence for fit in fits])
        chances = chances[chances > _NEGLIGIBLE]
        self._fits = list(zip(chances / chances.sum(), fits, strict=False))
        self.order = fits[0].order
        """The likeliest α."""

    def _against(self, resolutions: Floats, order: float) -> Floats:
        """The covariance of each measurement, over its error, with the bias at these."""
        both = _covariance(self._nodes, resolutions, order, _BENDS[self._bends])
        count = len(self._scale)
        return (both[:, :count] - both[:, count:]) * self._scale[:, None]

    def _fit(self, order: float, prior: float, data: Floats) -> _Fit:
        both, count = self._against(self._nodes, order), len(data)
        values, vectors = np.linalg.eigh((both[..., :count] - both[..., count:]) * self._scale)
        values, rotated = np.maximum(values, 1e-14 * values[:, -1:]), data @ vectors
        # c² runs from below the noise to far above the signal.
        signal = 0.1 * (1e4 * (1 + data @ data)) ** _AMPLITUDES
        sizes = signal / values[:, -1:]
        spread = 1 + sizes[..., None] * values[:, None]
        logs = -0.5 * (rotated[:, None] ** 2 / spread + np.log(spread)).sum(axis=-1)
        # No sign of a bias is weak evidence of none, but one far above all that shows is unlikely.
        logs += 0.25 * np.log(signal) - np.maximum(np.log(signal / (2 + 2 * data @ data)), 0.0)
        logs += self._prior[:, None]
        weights = np.exp(logs - logs.max())
        evidence = prior + logs.max() + np.log(weights.sum())
        return _Fit(order, evidence, weights / weights.sum(), sizes, values, vectors, rotated)

    def _moments(self, fit: _Fit, biases: Biases) -> Floats:
        links = fit.vectors.mT @ self._against(biases.resolutions, fit.order) @ biases.shares.T
        sizes = fit.sizes[..., None]
        gains = sizes / (1 + sizes * fit.values[:, None])
        means = gains * fit.data[:, None] @ links
        prior = biases.prior(fit.order)[self._bends, None]
        variances = sizes * np.maximum(prior - gains @ links**2, 0.0)
        return np.einsum("ba,mbad->md", fit.weights, [means, means**2 + variances])

    def predict(self, biases: Biases) -> tuple[Floats, Floats]:
        """The mean and the mean square of each design's bias."""
        mean, square = np.sum([p * self._moments(fit, biases) for p, fit in self._fits], axis=0)
        unknown = self._skipped * abs(biases.shares[:, biases.resolutions < self._start]).sum(1)
        return mean[biases.rows], (square + unknown**2)[biases.rows]

    def constants(self) -> tuple[float, float]:
        """|c₁| and the growth c̃ of the series in x at the likeliest α, with |c₃| = |c₁|·c̃²."""
        far, fit = int(self._nodes.max()) * 2**12, self._fits[0][1]
        square = self._moments(fit, Biases([Design.single(Term.plain(far))]))[1, 0]
        first = np.sqrt(square) * float(far) ** fit.order
        thirds = 6 * fit.sizes * _BENDS[self._bends, None] ** (4 * fit.order)
        third = np.exp(0.5 * (fit.weights * np.log(thirds)).sum())
        return float(first), float(np.sqrt(third / first))
