"""What lies in a cell of a tail's grid that holds far more weight than its neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag
from mlsa_dist.targets import Target

ATOM = "the distribution has an atom or a gap at the quantile or threshold."
_TIED, _LASTING = 0.3, 0.6
"""The shares that show an atom in a cell, and that make it one of the limit."""
_ROUNDING = 1e-12
"""Two ways of adding up the same number agree to this share of its size."""


class Ties(Doubt):
    """The samples themselves are tied at the threshold, and no noise hides the atom."""

    def __init__(self) -> None:
        super().__init__(Flag.ATOM, ATOM)


class Contents(NamedTuple):
    """Of the samples of sign·X that fell in a cell."""

    samples: float
    median: float
    spread: float
    """Between their quartiles."""
    mode: float
    tied: float
    """The share of them that equal the mode."""
    lasting: float
    """Of the samples that equal the mode at either of two resolutions, the share that do at both.

    It is near 1 for an atom of the limit, and at most 1/2 for a lattice that is refined."""

    @property
    def has_atom(self) -> bool:
        return self.tied >= _TIED and self.tied * self.samples >= 4

    @property
    def has_lasting_atom(self) -> bool:
        return self.has_atom and self.lasting >= _LASTING


@dataclass(frozen=True)
class LookInside(Job):
    legs: tuple[Leg, ...]
    sign: float
    low: float
    high: float
    samples: int

    def run(self, target: Target, stream: Stream) -> Result:
        sampler, kept = target.sampler(self.legs, stream), []
        for chunk in sampler.chunks(self.samples):
            x = self.sign * chunk[:, 0]
            kept.append(x[:, ((x > self.low) & (x <= self.high)).any(axis=0)])
        x = np.concatenate(kept, axis=1)
        inside = x[0, (x[0] > self.low) & (x[0] <= self.high)]
        if not len(inside):
            return Result(np.zeros(len(Contents._fields)), sampler.cost)
        values, counts = np.unique(inside, return_counts=True)
        mode = values[counts.argmax()]
        ties = abs(x - mode) <= _ROUNDING * abs(mode)
        low, median, high = np.quantile(inside, [0.25, 0.5, 0.75])
        shares = ties[0].sum() / len(inside), ties.all(axis=0).sum() / ties.any(axis=0).sum()
        return Result(np.array([len(inside), median, high - low, mode, *shares]), sampler.cost)
