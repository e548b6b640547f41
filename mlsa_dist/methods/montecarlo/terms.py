"""Every Monte Carlo estimator here is a weighted sum of independent sample means."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from mlsa_dist.methods.moments import richardson_weights
from mlsa_dist.models import Leg


class Term(NamedTuple):
    """One sample is Σ shareᵢ·f(legᵢ). The finest leg comes first; the shares sum to 1 or to 0."""

    legs: tuple[Leg, ...]
    shares: tuple[float, ...]
    is_difference: bool = False

    @classmethod
    def plain(cls, resolution: int) -> Term:
        return cls((Leg(resolution),), (1.0,))

    @classmethod
    def difference(cls, fine: int, coarse: int, antithetic: bool = False) -> Term:
        """If `antithetic`, the coarse part is the mean over disjoint groups of inner samples."""
        return cls._mixing([fine, coarse], [1.0, -1.0], antithetic)._replace(is_difference=True)

    @classmethod
    def extrapolation(cls, resolutions: Sequence[int], order: float, antithetic: bool) -> Term:
        weights = richardson_weights(resolutions, order).tolist()
        return cls._mixing(resolutions[::-1], weights[::-1], antithetic)

    @classmethod
    def _mixing(cls, sizes: Sequence[int], weights: Sequence[float], antithetic: bool) -> Term:
        legs: list[Leg] = []
        shares = []
        for size, weight in zip(sizes, weights, strict=True):
            groups = sizes[0] // size if antithetic else 1
            legs += Leg(size).groups(groups)
            shares += [weight / groups] * groups
        return cls(tuple(legs), tuple(shares))

    @property
    def resolution(self) -> int:
        return self.legs[0].resolution

    @property
    def by_resolution(self) -> dict[int, float]:
        """The total share of each resolution, from the finest down."""
        totals: dict[int, float] = {}
        for leg, share in zip(self.legs, self.shares, strict=True):
            totals[leg.resolution] = totals.get(leg.resolution, 0.0) + share
        return totals


class Design(NamedTuple):
    """An estimator, but for its numbers of samples."""

    terms: tuple[Term, ...]
    weights: tuple[float, ...]

    @classmethod
    def single(cls, term: Term) -> Design:
        return cls((term,), (1.0,))

    @classmethod
    def telescope(
        cls,
        resolutions: Sequence[int],
        antithetic: bool = False,
        weights: Sequence[float] | None = None,
    ) -> Design:
        """The coarsest level, and the difference of each other from the one below."""
        steps = (Term.difference(fine, low, antithetic) for low, fine in pairwise(resolutions))
        terms = (Term.plain(resolutions[0]), *steps)
        return cls(terms, (1.0,) * len(terms) if weights is None else tuple(weights))

    @property
    def finest(self) -> int:
        return self.terms[-1].resolution
