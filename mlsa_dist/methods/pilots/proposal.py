"""Importance sampling of a nested model's outer normals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.outcome import Floats

DEFENCE = 0.15
"""The share of scenarios from the model's own law. No weight exceeds its inverse, so a tail that
the pilot missed is still sampled."""
_FARTHEST = 8.3
_WORTHWHILE = 0.7
"""A proposal is dropped unless it brings the tail's second moment under this share."""
_SIMPLER = 0.92
"""And a more elaborate one unless it does this much better again."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of the standard normal law with shifted and scaled ones.

    Each has one standard deviation along its shift, and another across it.
    """

    shares: Floats
    shifts: Floats
    """(component, coordinate)"""
    along: Floats
    across: Floats

    @classmethod
    def plain(cls, dimension: int) -> Proposal:
        return cls(np.empty(0), np.empty((0, dimension)), np.empty(0), np.empty(0))

    def __bool__(self) -> bool:
        return len(self.shares) > 0

    @property
    def _axes(self) -> tuple[Floats, Floats]:
        lengths = np.linalg.norm(self.shifts, axis=1)
        return self.shifts / np.maximum(lengths, 1e-300)[:, None], lengths

    def _coordinates(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """|u|², and for each component the squared distances along and across its shift."""
        (axes, lengths), norms = self._axes, np.einsum("ij,ij->j", u, u)
        heights = np.einsum("ki,ij->kj", axes, u)  # not BLAS, whose threads may reorder a sum
        return norms, (heights - lengths[:, None]) ** 2, np.maximum(norms - heights**2, 0)

    def _log_ratios(self, u: Floats) -> Floats:
        """(component, scenario): each share of the mixture's density, over the normal one."""
        norms, ahead, aside = self._coordinates(u)
        scales = np.log(self.shares / self.along) - (len(u) - 1) * np.log(self.across)
        distances = ahead / self.along[:, None] ** 2 + aside / self.across[:, None] ** 2
        return scales[:, None] + 0.5 * (norms - distances)

    def weights(self, u: Floats) -> Floats:
        if not self:
            return np.ones(u.shape[1])
        ratios = np.exp(np.minimum(self._log_ratios(u), 600)).sum(0)
        return 1 / (DEFENCE + (1 - DEFENCE) * ratios)

    def draw(self, stream: Stream, count: int) -> tuple[Floats, Floats]:
        """Outer normals as (coordinate, scenario), and their weights."""
        u = normals(stream, self.shifts.shape[1] * count).reshape(-1, count)
        if self:
            chances = [*(self.shares * (1 - DEFENCE)), DEFENCE]
            ends = np.cumsum([0, *stream.generator().multinomial(count, chances)])
            for k, axis in enumerate(self._axes[0]):
                part = u[:, ends[k] : ends[k + 1]]
                heights = (self.along[k] - self.across[k]) * np.einsum("i,ij->j", axis, part)
                part *= self.across[k]
                part += axis[:, None] * heights + self.shifts[k][:, None]
        # Beyond this the model's own law never goes, so the model need not be defined there.
        return np.clip(u, -_FARTHEST, _FARTHEST), self.weights(u)


def _fit(u: Floats, weights: Floats, members: Floats, shifted: bool) -> Proposal:
    """One step of EM, from each point's membership of each component."""
    mass = members * weights + 1e-300
    totals = mass.sum(1)
    mass /= totals[:, None]
    shifts = np.einsum("kj,ij->ki", mass, u) * shifted
    # James and Stein's shrinkage, for in many dimensions most of a fitted shift is noise.
    noise = max(len(u) - 2, 0) * (mass**2).sum(1)
    shifts *= np.clip(1 - noise / np.maximum((shifts**2).sum(1), 1e-300), 1e-6, 1)[:, None]
    if not shifted:
        shifts[:, 0] = 1e-9  # any axis will do
    ones = np.ones(len(members))
    _, ahead, aside = Proposal(ones, shifts, ones, ones)._coordinates(u)
    along, across = (mass * ahead).sum(1), (mass * aside).sum(1)
    across = (across + along * (not shifted)) / max(len(u) - shifted, 1)
    across = np.sqrt(np.clip(across, 0.8, 9))
    # A tail's own spread is too narrow: the rest of the tail would get large weights.
    along = np.sqrt(np.clip(1.5 * along, 0.3, 9)) if shifted else across
    return Proposal(totals / totals.sum(), shifts, along, across)


def _mixture(u: Floats, weights: Floats, components: int) -> Proposal:
    """No component means one that is scaled and not shifted, for a tail in every direction."""
    if components <= 1:
        return _fit(u, weights, np.ones((1, u.shape[1])), shifted=components == 1)
    # Start from the points' signs along their leading principal axes.
    axes = np.linalg.eigh(np.einsum("ij,kj->ik", u * weights, u))[1][:, ::-1].T
    heights = np.einsum("ki,ij->kj", axes[: components // 2], u)
    members = np.eye(2 * len(heights))[np.vstack([heights, -heights]).argmax(0)].T
    for _ in range(5):
        proposal = _fit(u, weights, members[members.sum(1) >= 2], shifted=True)
        logs = proposal._log_ratios(u)
        members = np.exp(logs - logs.max(0))
        members /= members.sum(0)
    return proposal


def learn(u: Floats, weights: Floats) -> Proposal:
    """The proposal for a tail, from weighted points in it. Each half of them judges a fit to the
    other, by the second moment that the tail's indicator would have."""
    best, score = None, _WORTHWHILE * weights.sum() / _SIMPLER
    halves = [(u[:, i::2], weights[i::2]) for i in range(2)]
    for components in (1, 0, 2, 4, 8):
        if u.shape[1] < 12 * max(components, 1) or components > 2 * len(u):
            continue
        fits = [_mixture(*half, components) for half in reversed(halves)]
        moment = sum((fit.weights(x) * w).sum() for fit, (x, w) in zip(fits, halves, strict=True))
        if moment < _SIMPLER * score:
            best, score = components, moment
    return Proposal.plain(len(u)) if best is None else _mixture(u, weights, best)
