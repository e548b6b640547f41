"""The law that importance sampling draws a sample's leading normals from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import mixture
from mlsa_dist.outcome import Floats

DEFENCE = 1 / 8
"""The share of samples from the model's own law. No weight exceeds its inverse, so a tail that
the pilot missed is still sampled. A power of two divides Sobol' points evenly."""
FARTHEST = 8.3
"""The model's own normals never go further, so the model need not be defined beyond this."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of the standard normal law with shifted and scaled ones.

    Each component has one standard deviation `along` its shift and another `across` it. The
    coordinates in `stretched` are then multiplied by its `scales`. Arrays of points are
    (coordinate, sample), and may have more coordinates than the proposal moves.
    """

    shares: Floats
    shifts: Floats
    """(component, coordinate)"""
    along: Floats
    across: Floats
    stretched: tuple[int, ...] = ()
    scales: Floats = field(default_factory=lambda: np.empty((1, 0)))
    """(component, stretched coordinate)"""

    @classmethod
    def plain(cls, dimension: int = 0) -> Proposal:
        return cls(np.empty(0), np.empty((0, dimension)), np.empty(0), np.empty(0))

    @classmethod
    def blend(cls, proposals: Sequence[Proposal], shares: Sequence[float] = ()) -> Proposal:
        """The components of several proposals, by default in equal shares."""
        pairs = zip(proposals, shares or [1.0] * len(proposals), strict=True)
        if len(parts := [(each, share) for each, share in pairs if each]) < 2:
            return parts[0][0] if parts else proposals[0]
        dimension = max(each.dimension for each, _ in parts)
        rows = sorted({row for each, _ in parts for row in each.stretched})
        shifts, scales = [], []
        for each, _ in parts:
            shifts.append(np.pad(each.shifts, [(0, 0), (0, dimension - each.dimension)]))
            scales.append(np.ones((len(each.shares), len(rows))))
            scales[-1][:, np.searchsorted(rows, each.stretched)] = each.scales
        blended = np.concatenate([each.shares * share for each, share in parts])
        along, across = np.hstack([(each.along, each.across) for each, _ in parts])
        shape = np.vstack(shifts), along, across, tuple(rows), np.vstack(scales)
        return cls(blended / blended.sum(), *shape)

    def __bool__(self) -> bool:
        return len(self.shares) > 0

    @property
    def dimension(self) -> int:
        return self.shifts.shape[1]

    def pack(self) -> Floats:
        """As one flat array, which a job can return."""
        sizes = [len(self.shares), self.dimension, len(self.stretched)]
        parts = (self.shares, self.along, self.across, self.shifts.ravel(), self.stretched)
        return np.concatenate([sizes, *parts, self.scales.ravel()])

    @classmethod
    def unpack(cls, values: Floats) -> Proposal:
        count, dimension, stretched = values[:3].astype(int).tolist()
        ends = np.cumsum([count, count, count, count * dimension, stretched])
        shares, along, across, shifts, rows, scales = np.split(values[3:], ends)
        shifts, scales = (
            shifts.reshape(count, dimension),
            scales.reshape(count if stretched else 1, stretched),
        )
        return cls(shares, shifts, along, across, tuple(rows.astype(int).tolist()), scales)

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        """The direction and the length of each shift. With no shift, any direction will do."""
        lengths = np.sqrt((self.shifts**2).sum(1))
        axes = self.shifts / np.maximum(lengths, 1e-300)[:, None]
        axes[lengths == 0, :1] = 1.0
        return axes, lengths

    def distances(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """|u|², and for each component the squared distances along and across its shift."""
        u, (axes, lengths) = u[: self.dimension], self._axes
        # These sums are not left to BLAS, whose threads may reorder them.
        norms = unscaled = np.einsum("ij,ij->j", u, u)
        if rows := list(self.stretched):
            unscaled = norms + np.einsum("ki,ij->kj", self.scales**-2 - 1, u[rows] ** 2)
            axes = axes.copy()
            axes[:, rows] /= self.scales
        heights = np.einsum("ki,ij->kj", axes, u)
        return norms, (heights - lengths[:, None]) ** 2, np.maximum(unscaled - heights**2, 0)

    def log_ratios(self, u: Floats) -> Floats:
        """(component, sample): each share of the mixture's density, over the normal one."""
        norms, ahead, aside = self.distances(u)
        volumes = np.log(self.along) + (self.dimension - 1) * np.log(self.across)
        volumes = volumes + np.log(self.scales).sum(1)
        squares = ahead / self.along[:, None] ** 2 + aside / self.across[:, None] ** 2
        return (np.log(self.shares) - volumes)[:, None] + 0.5 * (norms - squares)

    def weights(self, u: Floats) -> Floats:
        """The likelihood ratio of each point."""
        if not self:
            return np.ones(u.shape[1])
        ratios = np.exp(np.minimum(self.log_ratios(u), 600)).sum(0)
        return 1 / (DEFENCE + (1 - DEFENCE) * ratios)

    @cached_property
    def _components(self) -> tuple[Floats, Floats, Floats]:
        """The arguments of `mixture.place`. The model's own law comes first."""
        axes, lengths = self._axes
        edges = ndtri(np.cumsum([DEFENCE, *(self.shares[:-1] * (1 - DEFENCE))]))
        laws = np.column_stack([[0.0, 1.0, 1.0], np.array([lengths, self.along, self.across])])
        return edges, np.ascontiguousarray(laws), np.vstack([axes[:1], axes])

    def place(self, standard: Floats) -> tuple[Floats, Floats]:
        """Points of the mixture and their weights, from standard normals, which are overwritten.

        The first row picks each sample's component, and the others become its coordinates.
        """
        u, count = standard[1:], standard.shape[1]
        if self:
            picks, moved = np.empty(count, np.int64), u[: self.dimension]
            mixture.place(standard, *self._components, (picks, np.empty(count)))
            if rows := list(self.stretched):
                u[rows] *= np.vstack([np.ones(len(rows)), self.scales]).T[:, picks]
            weights = self.weights(u)
            np.clip(moved, -FARTHEST, FARTHEST, out=moved)
            return u, weights
        return u, np.ones(count)

    def draw(self, stream: Stream, count: int, rows: int = 0) -> tuple[Floats, Floats]:
        """Independent points with at least so many coordinates, and their weights."""
        rows = 1 + max(rows, self.dimension)
        return self.place(normals(stream, rows * count).reshape(rows, count))
