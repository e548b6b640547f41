"""Fitting a proposal to weighted points of a tail, in few dimensions or in thousands.

In many dimensions most of a fitted shift is noise, and each unit of its squared length multiplies
the variance by e. So a fit keeps only what stands out: single coordinates, a shift of the others
along the output's gradient or by one amount, and a shrunken rest.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from mlsa_dist.methods.pilots.proposal import Proposal
from mlsa_dist.outcome import Floats

_WORTHWHILE = 0.7
"""A proposal is dropped unless it brings the tail's second moment under this share."""
_SIMPLER = 0.92
"""And a more elaborate one is dropped unless it does this much better again."""
_GOOD = 6.0
"""No more components are tried once the second moment is within this factor of the least possible.
One shift gets there for a tail that lies in one direction, and not for a tail in two."""
_FEW = 8
"""Up to this many coordinates, all of them are moved, since the noise in a fit costs little."""
_SLIGHT = 0.2
"""Moving all of many coordinates takes time, and is not done to gain less than about this share."""
_SIGNIFICANT = 3.0
"""The standard errors by which a shift along a given axis must differ from none."""
_MOST_STRETCHED = 64
_POINTS_A_COMPONENT = 12
_LEAST_VARIANCE, _MOST_VARIANCE, _MARGIN = 0.15, 9.0, 1.4
"""Fitted variances are kept within these bounds, after a margin. A tail's own spread is too narrow
for a proposal: the rest of the tail would get large weights."""
_WIDE_SHARE, _WIDE_COORDINATES, _WIDE_BELOW = 1 / 7, 6, 0.004
"""Below this probability, the model's own law no longer meets a second tail that the pilot missed.
A share of the samples is then spread widely in the first coordinates, which matter most."""
_LONG = 2.0
"""The standard deviation that takes some samples of a tail to the edge of the normals."""
_FAR_POINTS, _FAR_ODDS, HEAVIEST = 12, 100.0, 0.78
"""A tail's shape is read up to the sample that has so many beyond it, over odds of at least this.
Above this shape, much of a mean lies where the normals do not reach."""
_EDGE, _MOST_AT_EDGE = 7.5, 1e-3
"""There is no proposal for an event that has more of its weight so near where the normals end."""


def _denoised(shift: Floats, noise: float, gradient: Floats | None) -> Floats:
    """What stands out in a mean, each coordinate of which has the variance `noise`."""
    if (size := len(shift)) <= _FEW:  # James and Stein's shrinkage
        return shift * max(1 - max(size - 2, 0) * noise / (float((shift**2).sum()) + 1e-300), 0.0)
    weak = shift**2 < 2 * math.log(2 * size) * noise
    rest, known = shift[weak], np.zeros(weak.sum())
    for axis in ([] if gradient is None else [gradient[weak]]) + [np.ones(len(rest))]:
        height, length = ((rest - known) * axis).sum(), (axis**2).sum()
        if height**2 > _SIGNIFICANT**2 * noise * length:
            known += axis * height / length
    expected = (len(rest) + 2 * math.sqrt(2 * len(rest))) * noise
    faint = known + max(1 - expected / (((rest - known) ** 2).sum() + 1e-300), 0.0) * (rest - known)
    denoised = shift.copy()
    denoised[weak] = faint * ((faint**2).sum() > _SLIGHT)
    return denoised


def _stretches(u: Floats, mass: Floats, shifts: Floats, noise: Floats) -> tuple[list[int], Floats]:
    """Coordinates that the tail does not shift but draws in or spreads out, as it does those of a
    chi-squared variable, and their scales in each component."""
    if len(u) <= _FEW:
        return [], np.empty((len(mass), 0))
    variances = np.maximum(np.einsum("kj,ij,ij->ki", mass, u, u) - shifts**2, 1e-9)
    scores = np.log(variances) ** 2 / (2 * noise[:, None]) * (shifts**2 < 0.25)
    found = scores > 2 * math.log(2 * len(u))
    ranked = np.argsort(-(scores * found).max(0), kind="stable")[:_MOST_STRETCHED]
    rows = sorted(int(row) for row in ranked if found[:, row].any())
    # The margin may bring a narrow law back towards the normal one, but not beyond it.
    wanted = np.where(variances < 1, np.minimum(_MARGIN * variances, 1), variances)
    scales = np.sqrt(np.clip(wanted, _LEAST_VARIANCE, _MOST_VARIANCE))
    return rows, np.where(found, scales, 1.0)[:, rows]


def _fit(
    u: Floats, weights: Floats, members: Floats, shifted: bool, gradient: Floats | None
) -> Proposal:
    """One step of the EM algorithm, from each point's membership of each component."""
    mass = members * weights + 1e-300
    totals = mass.sum(1)
    mass /= totals[:, None]
    noise, ones = (mass**2).sum(1), np.ones(len(mass))
    means = np.einsum("kj,ij->ki", mass, u) * shifted
    shifts = np.array([_denoised(m, v, gradient) for m, v in zip(means, noise, strict=True)])
    rows, scales = _stretches(u, mass, means, noise)
    shifts[:, rows] /= scales
    rough = Proposal(totals / totals.sum(), shifts, ones, ones, tuple(rows), scales)
    ahead, aside = ((mass * each).sum(1) for each in rough.distances(u)[1:])
    across = (aside + ahead * (not shifted)) / max(len(u) - shifted, 1)
    if len(u) > _FEW:
        across = np.where(len(u) * np.log(across) ** 2 < 2 * _SLIGHT + 18 * noise, 1.0, across)
    across = np.sqrt(np.clip(across, 0.8, _MOST_VARIANCE))
    # The direction of a shift that was fitted to noise is no axis of the tail.
    along = np.sqrt(np.clip(_MARGIN * ahead, 2 * _LEAST_VARIANCE, _MOST_VARIANCE))
    return replace(rough, along=np.where(shifts.any(1), along, across), across=across)


def _principal_axes(u: Floats, weights: Floats, count: int) -> Floats:
    """The leading eigenvectors of the points' second moments, as rows."""
    if len(u) <= 4 * _FEW:
        return np.linalg.eigh(np.einsum("ij,kj->ik", u * weights, u))[1][:, ::-1].T[:count]
    axes = u[:, np.argsort(-weights, kind="stable")[:count]].T.copy()
    for _ in range(8):  # the power method, which needs no matrix of all pairs of coordinates
        axes = np.einsum("kj,ij->ki", np.einsum("ki,ij->kj", axes, u) * weights, u)
        for k, axis in enumerate(axes):
            axis -= np.einsum("k,ki->i", np.einsum("ki,i->k", axes[:k], axis), axes[:k])
            axis /= math.sqrt((axis**2).sum()) or 1.0
    return axes


def _mixture(u: Floats, weights: Floats, components: int, gradient: Floats | None) -> Proposal:
    """No component means one that is scaled and not shifted, for a tail in every direction."""
    if components <= 1:
        return _fit(u, weights, np.ones((1, u.shape[1])), components == 1, gradient)
    # The components start from the points' signs along their leading principal axes.
    heights = np.einsum("ki,ij->kj", _principal_axes(u, weights, components // 2), u)
    members = np.eye(2 * len(heights))[np.vstack([heights, -heights]).argmax(0)].T
    for _ in range(4):
        proposal = _fit(u, weights, members[members.sum(1) >= 2], True, gradient)
        logs = proposal.log_ratios(u)
        members = np.exp(logs - logs.max(0))
        members /= members.sum(0)
    return proposal


def _widened(proposal: Proposal, mass: float) -> Proposal:
    """With one more component, which reaches about as far as the tail in every direction."""
    rows, one = min(proposal.dimension, _WIDE_COORDINATES), np.ones(1)
    scale = np.clip(-ndtri(mass) / math.sqrt(1 + rows / 2), 1.5, 3.0)
    wide = Proposal(
        one, np.zeros((1, rows)), one, one, tuple(range(rows)), np.full((1, rows), scale)
    )
    return Proposal.blend([proposal, wide], [1 - _WIDE_SHARE, _WIDE_SHARE])


def _far_shape(values: Floats, weights: Floats) -> float:
    """The shape ξ = 1/index of the far tail that weighted samples show, or 0 if they do not reach
    it: the power of the odds by which the distance from the median grows."""
    order = np.argsort(-values, kind="stable")
    above = np.cumsum(weights[order])
    gaps = values[order] - values[order[np.searchsorted(above, above[-1] / 2)]]
    if (count := np.count_nonzero(gaps > 0)) <= _FAR_POINTS:
        return 0.0
    near = np.searchsorted(above, above[count - 1] / _FAR_ODDS)
    if not (odds := above[near] / above[_FAR_POINTS]) > _FAR_ODDS:
        return 0.0
    return math.log(gaps[_FAR_POINTS] / gaps[near], odds)


def for_unbounded(proposal: Proposal, values: Floats, weights: Floats) -> Proposal:
    """The proposal for the mean of an output that has no bound, given a round's samples.

    A share of the samples is spread far along each shift, where a fit to moderate samples would
    never reach. If the tail is so heavy there that the mean may be infinite, there is no proposal:
    plain samples show that to the checks, and weighted ones would hide it.
    """
    if not proposal or _far_shape(values, weights) > HEAVIEST:
        return Proposal.plain()
    longer = replace(proposal, along=np.maximum(proposal.along, _LONG))
    return Proposal.blend([proposal, longer], [1 - _WIDE_SHARE, _WIDE_SHARE])


def _trimmed(proposal: Proposal) -> Proposal:
    """Without the last coordinates, if it leaves them as they are."""
    if (proposal.across != 1).any():
        return proposal
    moved: NDArray[np.intp] = np.flatnonzero(proposal.shifts.any(0))
    return replace(proposal, shifts=proposal.shifts[:, : 1 + max([0, *moved, *proposal.stretched])])


def learn(
    u: Floats, weights: Floats, chance: float | None = None, gradient: Floats | None = None
) -> Proposal:
    """The proposal for a tail, from points in it whose `weights` add up to its probability, or
    are in proportion if `chance` gives that. `gradient` is the output's, at some point of the tail.

    Each half of the points judges a fit to the other half, by the second moment that the tail's
    indicator would have.
    """
    chance = chance or float(weights.sum())
    weights = weights / weights.sum()
    if weights[np.maximum(u.max(0), -u.min(0)) > _EDGE].sum() > _MOST_AT_EDGE:
        return Proposal.plain(len(u))
    best, score = None, _WORTHWHILE / _SIMPLER
    halves = [(np.ascontiguousarray(u[:, i::2]), weights[i::2]) for i in range(2)]
    for components in (1, 0, 2, 4, 8):
        too_many = components > (2 * len(u) if len(u) <= 4 * _FEW else 4)
        if too_many or u.shape[1] < _POINTS_A_COMPONENT * max(components, 1):
            continue
        fits = [_mixture(x, w, components, gradient) for x, w in reversed(halves)]
        moment = sum((fit.weights(x) * w).sum() for fit, (x, w) in zip(fits, halves, strict=True))
        if moment < _SIMPLER * score:
            best, score = components, moment
        if score < min(_GOOD * chance, _WORTHWHILE / 4) and (components != 1 or _is_one(fits)):
            break
    if best is None:
        return Proposal.plain(len(u))
    proposal = _mixture(u, weights, best, gradient)
    return _trimmed(_widened(proposal, chance) if chance < _WIDE_BELOW else proposal)


def _is_one(fits: list[Proposal]) -> bool:
    """Whether one shifted law is narrow along its shift. A wide one has spanned two tails."""
    return all(fit.along[0] < 1 for fit in fits)
