"""What the finest means near a threshold say of the density there, and of their own noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.auto.adaptive import BANDS
from mlsa_dist.methods.moments import Moments
from mlsa_dist.outcome import Floats

_MIDDLE = slice(BANDS // 2 - 1, BANDS // 2 + 1)
_FEW = 8
"""The noise is not judged from fewer scenarios than this."""


class Bands(NamedTuple):
    """The weight in bands about a threshold. Each is as wide as the noise is expected to be."""

    mass: Floats
    stderr: Floats
    squares: float
    """The weighted sum of the squared noise in them, over the squared width."""

    @classmethod
    def of(cls, gauges: Moments) -> list[Bands]:
        """One for each aim of an `AdaptiveInner`."""
        means, errors = (x.reshape(-1, BANDS + 1) for x in (gauges.mean, gauges.stderr))
        return [cls(m[:BANDS], e[:BANDS], m[BANDS]) for m, e in zip(means, errors, strict=True)]

    @property
    def _event(self) -> float:
        """The weight that one scenario adds."""
        return float((self.stderr**2).sum() / self.mass.sum())

    @property
    def excess_noise(self) -> float | None:
        """The variance of the means over that expected, if there are enough of them to tell."""
        if not self.mass.any() or self.mass.sum() < _FEW * self._event:
            return None
        return float(self.squares / self.mass.sum())

    @property
    def least_mass(self) -> float:
        """A lower bound on the weight of a band at the threshold."""
        return max(float(np.mean(self.mass[_MIDDLE] - self.stderr[_MIDDLE])), 0.0)

    def _logs(self) -> tuple[Floats, Floats]:
        # One more scenario is allowed for in each band, so that an empty one proves nothing.
        masses = self.mass + 0.02 * self.mass.max() + self._event
        return np.log(masses), np.hypot(self.stderr, self._event) / masses

    def _bends(self) -> tuple[Floats, Floats]:
        logs, errors = self._logs()
        return np.abs(np.diff(logs, 2)), np.sqrt(np.convolve(errors**2, [1, 4, 1], "valid"))

    @property
    def is_blurred(self) -> bool:
        """Whether the density changes within the noise, so that the bias follows no law yet.

        An atom looks so at every cap, as a normal bump whose logarithm has a curvature of 1.
        """
        if not self.mass.any():
            return False
        (logs, errors), (bends, noise) = self._logs(), self._bends()
        slope = np.ptp(logs[_MIDDLE]) - 3 * np.hypot(*errors[_MIDDLE])
        return bool(slope >= 0.75 or (bends - 3 * noise).max() >= 0.25)

    @property
    def may_hide_atom(self) -> bool:
        """Whether they hold too few scenarios to rule out such a bump."""
        if not self.mass.any():
            return False
        bends, noise = self._bends()
        return bool((bends + 2 * noise)[1:3].max() > 0.6)
