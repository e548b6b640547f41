"""The bias of any estimator, from noisy means of the differences between levels.

Measuring the bias of an extrapolated estimator would cost more than the estimate. So the bias at
resolution n is taken as a random smooth function of x = n^−α, with the covariance

    c²·ℓ·x·x′/(x + x′ + ℓ).

Below the bend ℓ it is a power series c₁x + c₂x² + … with cᵣ of about c·(2/ℓ)^(r−1), as Lemaire and
Pagès assume. Above it, it grows like √x, as inner noise does. c, ℓ and α are averaged over by
their likelihood. Every estimator's bias is linear in this function, so its conditional mean and
mean square follow in closed form.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.outcome import Floats

_BENDS: Floats = np.exp2(np.arange(-3.0, 28.0))
"""The resolutions at which x = ℓ."""
_AMPLITUDES = np.linspace(0.0, 1.0, 24)
_UNLIKELY_ORDER = 0.05
"""Orders so much less likely than the best are dropped, or the slowest would always decide."""
_UNLIKELY_BEND = 1e-4
_MISFIT = 0.003
"""No level's mean is trusted to follow the model more closely than this."""
_MOST_LEVELS = 10
"""Coarser levels than the last so many say nothing more of the limit, and take time to fit."""


_OWN_ORDERS = {1.0: 0.0, 2.0: -0.5, 0.5: -1.0, 1.5: -2.0, 3.0: -3.0, 4.0: -3.0}
_OWN_ORDERS |= dict.fromkeys((0.25, 0.33, 0.41, 0.6, 0.72, 0.85, 1.2), -3.0)
"""Log priors of the weak order of a user's own levels, which may have any."""
_ROUGHNESS = (0.6, 0.85)
"""A strong order under the first share of a smooth model's is plainly rough, and over the second
is not."""
_LOW_ORDERS = {0.75: (-1.0, -6.0), 0.5: (0.5, -5.0), 0.33: (-2.0, -8.0)}
"""For compiled models, the log priors against order 1 at those two ends."""
_OWN_SLACK, _ROUGH_SLACK = 0.1, 0.35
"""The true order may lie between those tried. Extrapolation then leaves this share of the bias: a
Richardson step for order 1 leaves over a third of a bias of order 0.7."""
_STEEP_SLACK = 1.0
"""Coarse levels often fall faster than their limit does. If the order is 2 where it seems to be 3,
extrapolation leaves more than it removes."""


class Orders(NamedTuple):
    """What is believed of the weak order α before the means of the levels are read."""

    priors: Mapping[float, float]
    """The possible orders, each with its log prior."""
    slack: float = 0.0
    """The share of the finest level's bias that no extrapolation is trusted to remove."""

    @classmethod
    def of_own_levels(cls) -> Orders:
        return cls(_OWN_ORDERS, _OWN_SLACK)

    @classmethod
    def of_compiled(cls, regularity: float) -> Orders:
        """Inner sampling and the Euler scheme have order 1, unless a coefficient or a law is rough.

        The means of the levels are often too noisy to show that, but their variances then fall
        slowly too. `regularity` is the rate at which they do, over the rate of a smooth model.
        """
        low = {a: float(np.interp(regularity, _ROUGHNESS, ends)) for a, ends in _LOW_ORDERS.items()}
        return cls({1.0: 0.0} | low, float(np.interp(regularity, _ROUGHNESS, (_ROUGH_SLACK, 0.0))))


def _covariance(a: Floats, b: Floats, orders: Floats, bends: Floats) -> Floats:
    """(hypothesis, a, b) for the resolutions a and b, with c = 1."""
    powers = -orders[:, None, None]
    x, y, bend = a[:, None] ** powers, b**powers, bends[:, None, None] ** powers
    return bend * x * y / (x + y + bend)


class Biases:
    """The biases of some designs, as sums over resolutions of the unknown function."""

    def __init__(self, designs: Sequence[Design]) -> None:
        designs = [*designs, *(Design.single(Term.plain(design.finest)) for design in designs)]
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
        self.shares, rows = np.unique(table * (abs(table) > 1e-13), axis=0, return_inverse=True)
        self.rows, self.plain_rows = rows.reshape(2, -1)
        """Which of the `shares` each design has, and which its finest level has by itself."""
        self._priors: dict[tuple[float, float], Floats] = {}

    def prior(self, order: float, bend: float) -> Floats:
        """The variance of each of `shares` before any data."""
        if (order, bend) not in self._priors:
            at = self.resolutions
            covariance = _covariance(at, at, np.array([order]), np.array([bend]))[0]
            self._priors[order, bend] = (self.shares @ covariance * self.shares).sum(axis=-1)
        return self._priors[order, bend]


class Differences(NamedTuple):
    """Measured means of f(fine) − f(coarse) for one component, from the coarsest up."""

    fine: Floats
    coarse: Floats
    means: Floats
    errors: Floats

    def first_regular(self, steepest: float) -> int:
        """Levels before the means peak, or before an unstable scheme settles, tell nothing."""
        size, first = abs(self.means), 0
        least, most = (size - 3.5 * self.errors).tolist(), (size + 2 * self.errors).tolist()
        for level in range(1, len(size)):
            rising = least[level] > max(most[first:level])
            fall = 16 * (self.fine[level] / self.fine[level - 1]) ** steepest
            wild = level < len(size) - 1 and least[level - 1] > fall * max(most[level:])
            if rising or wild:
                first = level
        return first


class BiasModel:
    """One component's bias function, given its differences. A hypothesis is an α and a bend."""

    def __init__(
        self,
        data: Differences,
        others: Differences,
        orders: Orders,
        settled: float,
        trusted: float = 0.0,
    ) -> None:
        """`data` are consecutive levels and `others` any further ones, in units of the accuracy.

        From the resolution `settled` on, samples are close to their limit. The means of a few
        levels cannot rule out a bend beyond them, but that closeness makes one unlikely. Below the
        resolution `trusted`, the levels are known to say nothing of the limit.
        """
        possible, self._slack = orders
        first = max(data.first_regular(max(*possible, 2.0)), int(np.sum(data.coarse < trusted)))
        self.regular = np.count_nonzero(data.coarse[first:] >= settled / 2)
        """How many levels tell of the limit."""
        settled, count = min(settled, data.fine[-1]), len(data.means)
        first = min(
            max(first, int(np.sum(data.coarse < settled / 8)), count - _MOST_LEVELS), count - 1
        )
        self._start = data.coarse[first] if first else 0.0
        self._skipped = float((abs(data.means) + data.errors)[:first].sum())
        table = np.concatenate([data, others], axis=1)
        fine, coarse, means, errors = table[:, table[1] >= self._start]
        self._nodes, places = np.unique([fine, coarse], return_inverse=True)
        # Far from the limit come terms that fall faster than any power, as large deviations do.
        misfit = np.maximum(_MISFIT, 0.5 * (0.5 * settled / coarse - 1))
        scale = 1 / (errors + misfit * abs(means) + 1e-3)
        picks = np.eye(len(self._nodes))[places.reshape(2, -1)]
        self._measures = (picks[0] - picks[1]) * scale[:, None]
        """Each measurement, over its error, as a sum over the nodes."""
        likely = max(settled / 4, 2.0)  # one or two steps are never yet a power series
        bends = _BENDS[(min(coarse.min(), likely) / 4 <= _BENDS) & (fine.max() * 4 >= _BENDS)]
        priors = np.add.outer([*possible.values()], -0.7 * np.log2(bends / likely).clip(0) ** 2)
        self._orders, self._bends = (
            np.repeat([*possible], len(bends)),
            np.tile(bends, len(possible)),
        )
        self._is_given = len(possible) == 1
        self._fit(means * scale, priors)

    def _fit(self, data: Floats, priors: Floats) -> None:
        """The measurements' covariance is diagonalised for each hypothesis."""
        covariance = _covariance(self._nodes, self._nodes, self._orders, self._bends)
        values, vectors = np.linalg.eigh(self._measures @ covariance @ self._measures.T)
        values, rotated = np.maximum(values, 1e-14 * values[:, -1:]), data @ vectors
        # c² runs from below the noise to far above the signal.
        signal = 0.1 * (1e4 * (1 + data @ data)) ** _AMPLITUDES
        sizes = signal / values[:, -1:]
        spread = 1 + sizes[..., None] * values[:, None]
        logs = -0.5 * (rotated[:, None] ** 2 / spread + np.log(spread)).sum(axis=-1)
        # No sign of a bias is weak evidence of none, but one far above all that shows is unlikely.
        logs += 0.25 * np.log(signal) - np.maximum(np.log(signal / (2 + 2 * data @ data)), 0.0)
        logs += priors.reshape(-1, 1)
        weights = np.exp(logs - logs.max())
        by_order = weights.reshape(len(priors), -1).sum(axis=1)
        self.order = float(self._orders[by_order.argmax() * priors.shape[1]])
        """The likeliest α."""
        likely = np.repeat(by_order > _UNLIKELY_ORDER * by_order.max(), priors.shape[1])
        kept = likely & (weights.sum(axis=1) > _UNLIKELY_BEND * by_order.max())
        self._orders, self._bends = self._orders[kept], self._bends[kept]
        self._weights, self._sizes = weights[kept] / weights[kept].sum(), sizes[kept]
        self._rotations = vectors[kept].mT @ self._measures
        self._gains = self._sizes[..., None] / spread[kept]
        self._pulls = self._gains * rotated[kept, None]

    def _moments(self, biases: Biases) -> Floats:
        """Each hypothesis's part in the mean and in the mean square of each bias."""
        covariance = _covariance(self._nodes, biases.resolutions, self._orders, self._bends)
        links = self._rotations @ covariance @ biases.shares.T
        weights, sized = self._weights[:, None], (self._weights * self._sizes)[:, None]
        priors = [biases.prior(*each) for each in zip(self._orders, self._bends, strict=True)]
        variances = sized.sum(axis=-1) * priors - (sized @ self._gains @ links**2)[:, 0]
        squares = (self._pulls.mT * weights @ self._pulls @ links * links).sum(axis=1)
        return np.array([(weights @ self._pulls @ links)[:, 0], squares + variances.clip(0)])

    def predict(self, biases: Biases) -> tuple[Floats, Floats]:
        """The mean and the mean square of each design's bias."""
        means, squares = self._moments(biases)
        unknown = self._skipped * abs(biases.shares[:, biases.resolutions < self._start]).sum(1)
        square = (squares.sum(axis=0) + unknown**2)[biases.rows]
        # An order below 1 is itself a sign of roughness.
        unusual = _OWN_SLACK * (self._orders < 1) + _STEEP_SLACK * (self._orders > 2)
        slack = np.maximum(self._slack, unusual * (not self._is_given))
        square += (slack**2 @ squares)[biases.plain_rows]
        return means.sum(axis=0)[biases.rows], square

    def constants(self) -> tuple[float, float]:
        """|c₁| and the growth c̃ of the series in x at the likeliest α, with |c₃| = |c₁|·c̃²."""
        far, own = int(self._nodes.max()) * 2**12, self._orders == self.order
        weights = self._weights[own] / (total := self._weights[own].sum())
        square = self._moments(Biases([Design.single(Term.plain(far))]))[1, own].sum() / total
        first = np.sqrt(square) * float(far) ** self.order
        thirds = 6 * self._sizes[own] * self._bends[own, None] ** (4 * self.order)
        third = np.exp(0.5 * (weights * np.log(thirds)).sum())
        return float(first), float(np.sqrt(third / first))
