"""Coupled samples at several resolutions, and the estimators that are sums of their means."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.summary import Batch, Part
from mlsa_dist.methods.core.tally import Block, Source
from mlsa_dist.methods.moments import richardson_weights
from mlsa_dist.models import Leg
from mlsa_dist.targets import Target


@dataclass(frozen=True)
class Term(Source):
    """One sample is Σ shareᵢ·f(legᵢ). The finest leg comes first; the shares sum to 1 or to 0.

    A difference has a second view, of its finest leg alone.
    """

    legs: tuple[Leg, ...]
    shares: tuple[float, ...]
    is_difference: bool = False

    def __hash__(self) -> int:
        return hash((self.legs[0], self.legs[-1], self.shares[0]))

    @staticmethod
    @lru_cache(4096)
    def plain(resolution: int) -> Term:
        return Term((Leg(resolution),), (1.0,))

    @staticmethod
    @lru_cache(4096)
    def difference(fine: int, coarse: int, antithetic: bool = False) -> Term:
        """If `antithetic`, the coarse part is the mean over disjoint groups of inner samples."""
        return Term(*_mixture([fine, coarse], [1.0, -1.0], antithetic), is_difference=True)

    @staticmethod
    def extrapolation(resolutions: Sequence[int], order: float, antithetic: bool) -> Term:
        """Richardson's combination of these rising resolutions, for a bias of this weak order."""
        weights = richardson_weights(resolutions, order).tolist()
        return Term(*_mixture(resolutions[::-1], weights[::-1], antithetic))

    @property
    def resolution(self) -> int:
        return self.legs[0].resolution

    @property
    def coarsest(self) -> int:
        return self.legs[-1].resolution

    @cached_property
    def by_resolution(self) -> dict[int, float]:
        """The total share of each resolution, from the finest down."""
        totals: dict[int, float] = {}
        for leg, share in zip(self.legs, self.shares, strict=True):
            totals[leg.resolution] = totals.get(leg.resolution, 0.0) + share
        return totals

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        views = [
            (share, float(not leg)) if self.is_difference else (share,)
            for leg, share in enumerate(self.shares)
        ]
        sampler_for = partial(block.probe.sampler, target, self.legs)
        span = range(block.first, block.first + block.samples)
        for values, weights, cost in block.sampling.chunks(sampler_for, stream, span):
            parts = [Part(leg, shares, weights) for leg, shares in zip(values, views, strict=True)]
            yield Batch(values.shape[-1], parts, cost)


def _mixture(
    sizes: Sequence[int], weights: Sequence[float], antithetic: bool
) -> tuple[tuple[Leg, ...], tuple[float, ...]]:
    legs: list[Leg] = []
    shares = []
    for size, weight in zip(sizes, weights, strict=True):
        groups = sizes[0] // size if antithetic else 1
        legs += Leg(size).groups(groups)
        shares += [weight / groups] * groups
    return tuple(legs), tuple(shares)


class Design(NamedTuple):
    """An estimator, but for its numbers of samples: a weighted sum of the means of its terms."""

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
    def coarsest(self) -> int:
        return self.terms[0].coarsest

    @property
    def suits_nets(self) -> bool:
        """Whether its resolutions are powers of 2, and it extrapolates nothing."""
        sizes = [size for term in self.terms for size in term.by_resolution]
        plain = len(self.terms[0].legs) == 1 and set(self.weights) == {1.0}
        return plain and not any(size & (size - 1) for size in sizes)

    @property
    def finest(self) -> int:
        return self.terms[-1].resolution
