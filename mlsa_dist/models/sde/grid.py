"""The base grid in time, which every resolution refines."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlsa_dist.outcome import Floats

SAME_TIME = 1e-9
"""Times within this share of the horizon are one time, since `12 * (1 / 12)` need not be 1."""


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Cells between `edges`. At resolution n, each cell has n equal steps.

    All levels therefore contain the edges, and all steps shrink in proportion from level to level,
    as the expansion of the bias needs. A model with no dates has one cell.
    """

    edges: Floats

    @classmethod
    def through(cls, horizon: float, *groups: Iterable[float]) -> TimeGrid:
        """A grid with an edge at each time. Of two that nearly agree, the earlier group's is kept.

        Gaps that are long beside the others are divided, which at most doubles the cells.
        """
        edges, near = np.array([0.0, horizon]), SAME_TIME * horizon
        for group in groups:
            times = np.unique(np.fromiter(group, np.float64))
            times = times[np.diff(times, prepend=-np.inf) > near]
            gaps = np.abs(edges[cls(edges).nearest(times)] - times)
            edges = np.union1d(edges, times[gaps > near])
        gaps = np.diff(edges)
        parts = np.maximum(gaps * len(gaps) / horizon + 1e-6, 1).astype(int)
        pieces = map(np.linspace, edges, edges[1:], parts + 1)
        return cls(np.concatenate([[0.0], *(piece[1:] for piece in pieces)]))

    @property
    def cells(self) -> int:
        return len(self.edges) - 1

    @property
    def longest(self) -> float:
        return float(np.diff(self.edges).max())

    def nearest(self, times: Floats) -> np.ndarray:
        """The index of the edge that is nearest to each time."""
        return np.searchsorted((self.edges[1:] + self.edges[:-1]) / 2, times)

    def times(self, resolution: int) -> Floats:
        """The start of each step, and then the horizon."""
        within = np.diff(self.edges)[:, None] * (np.arange(resolution) / resolution)
        return np.append(self.edges[:-1, None] + within, self.edges[-1])

    def until(self, time: float) -> TimeGrid:
        return TimeGrid(np.append(self.edges[self.edges < time * (1 - SAME_TIME)], time))
