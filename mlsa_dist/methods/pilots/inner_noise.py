"""How the noise of a scenario's mean falls with its inner samples."""

from __future__ import annotations

import math
from typing import NamedTuple

_FASTEST = 2.3
"""The variance of a net's mean seldom falls faster than this power, as normals are unbounded."""


class InnerNoise(NamedTuple):
    """That of scenarios near a tail, whose inner samples are two independent halves."""

    variances: tuple[float, ...]
    """Of one inner sample, for each loss."""
    deviation: float
    """Its standard deviation after the payoff."""
    skew_length: float
    """Its third central moment over its variance: the size of the jumps that make it skewed."""
    sobol: bool = False
    """Whether each half is a net of Sobol' points."""
    rate: float = 1.0
    """The variance of a half's mean falls as its samples to this power."""

    @property
    def jump(self) -> float:
        """How far apart the values of an inner sample would be, if there were only two."""
        return math.hypot(self.skew_length, 2 * self.deviation)

    def share(self, samples: int) -> float:
        """The variance of the mean of so many samples, over that of one."""
        return 0.5 * (samples / 2) ** -self.rate

    def of_mean(self, samples: int) -> float:
        return self.deviation * math.sqrt(self.share(samples))

    def samples_for(self, noise: float) -> float:
        """Those whose mean has this noise."""
        return 2 * (0.5 * (self.deviation / noise) ** 2) ** (1 / self.rate)

    def gain(self, samples: int) -> float:
        """How many times less variance so many samples have than independent ones."""
        return 1 / (samples * self.share(samples))

    def refitted(self, samples: int, excess: float) -> InnerNoise:
        """Given that the mean of so many had `excess` times the variance that was expected."""
        if not (self.sobol and excess > 0):
            return self
        rate = self.rate - math.log(excess) / math.log(samples / 2)
        return self._replace(rate=min(max(rate, 1.0), _FASTEST))
