"""The Jacobian of a mean residual, by central differences on common samples.

A smooth residual takes one narrow difference. One that jumps, as an indicator does, changes in few
samples, and the difference is widened until the change is a fair share of the residual's size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsa_dist.outcome import Floats
from mlsa_dist.targets.domains import Domain

Residuals = Callable[[Floats], Floats]
"""H as (point, output, sample), from points as (point, dimension) that share their samples."""

_BATCHES = 8
_TRIES = 6
_NARROW, _WIDE = 0.15, 0.8
"""The change in the mean of H across a difference, over the mean of |H| at its ends."""


class Slope(NamedTuple):
    matrix: Floats
    batches: Floats
    """The same from each of a few parts of the samples."""
    basis: Floats
    """Orthonormal columns that span the directions in which the domain has room."""
    preconditioner: Floats

    def within(self, matrices: Floats) -> Floats:
        """Jacobians of H as a chain feels them: preconditioned, and in the domain's directions."""
        return self.basis.T @ self.preconditioner @ matrices @ self.basis

    @property
    def least(self) -> float:
        """The least real part of an eigenvalue: the rate of the slowest direction."""
        return float(self._least(self.matrix))

    def _least(self, matrices: Floats) -> Floats:
        rates = np.linalg.eigvals(self.within(matrices))
        return np.asarray(rates.real.min(-1) if rates.size else 0.0)

    @property
    def rough(self) -> bool:
        """Whether the standard error of `least` is above a fifth of it."""
        return bool(self._least(self.batches).std() > 0.2 * _BATCHES**0.5 * abs(self.least))

    @property
    def falls(self) -> bool:
        """Whether the samples agree that a chain is driven away in some direction."""
        return bool(self.least < 0 and (self._least(self.batches) <= 0).all())


def _rescaling(values: Floats, changes: Floats) -> Floats:
    """The factor for each width, from H at the ends and its changes (width, output, sample)."""
    count, sizes = changes.shape[-1], np.abs(changes)
    sizes = sizes / np.maximum(sizes.max(-1, keepdims=True), 1e-300)
    # The effective number of samples that changed.
    dense = sizes.sum(-1) ** 2 > min(count / 8, 100) * (sizes**2).sum(-1)
    shares = np.abs(changes.mean(-1)) / np.maximum(np.abs(values).mean((0, -1)), 1e-300)
    noisy = np.ptp(values, axis=-1).any(0) | ~dense
    wide = shares.any(1) & ((shares > _WIDE) | (shares == 0)).all(1)
    narrow = (shares * noisy).max(1) < _NARROW
    narrow &= values.any() & ~(dense.any(1) & dense.any(0).all())
    growth = np.minimum(2 * _NARROW / np.maximum((shares * noisy).max(1), 1e-9), 16.0)
    return np.where(narrow, growth, np.where(wide, 1 / 8, 1.0))


def measure_slope(residuals: Residuals, theta: Floats, scales: Floats, domain: Domain) -> Slope:
    """At a point of the domain. `scales` are rough sizes of its entries, or 0 if unknown."""
    d, scales = len(theta), np.where(scales > 0, scales, 1.0)
    widths = 1e-3 * scales
    for _ in range(_TRIES):
        shifts = np.diag(widths)
        points = np.array([domain.project(point) for point in (*theta + shifts, *theta - shifts)])
        values = residuals(points).reshape(2, d, d, -1)
        changes = values[0] - values[1]
        moves = (points[:d] - points[d:]) / widths  # in units of the widths, for a sound rank
        used, widths = widths, np.minimum(widths * _rescaling(values, changes), scales)
        if (widths == used).all():
            break
    _, spans, directions = np.linalg.svd(moves)
    rank = int((spans > 1e-6 * spans.max()).sum())
    basis = np.eye(d) if rank == d else np.linalg.qr((directions[:rank] * used).T)[0]
    inverse = np.linalg.pinv(moves, 1e-6).T / used
    size = max(changes.shape[-1] // _BATCHES, 1)
    batches = changes[..., : size * _BATCHES].reshape(d, d, -1, size).mean(-1).T @ inverse
    return Slope(changes.mean(-1).T @ inverse, batches, basis, np.eye(d))
