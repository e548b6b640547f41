"""Where the normals of a run's samples come from, and how the samples are weighted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Sampler
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.outcome import Floats

_WEIGHTED_CHUNK = 2**13
"""Samples whose leading normals are drawn at a time, which keeps them within the cache."""


class Importance(Protocol):
    """A law for the leading normals of a sample, in place of the standard one."""

    def draw(self, stream: Stream, count: int) -> tuple[Floats, Floats]:
        """Normals as (coordinate, sample), and the likelihood ratio of each sample."""


class Chunk(NamedTuple):
    values: Floats
    """(leg, output, sample)"""
    weights: Floats | None
    cost: float


@dataclass(frozen=True)
class Sampling:
    """Independent normals by default. Every `Term` draws through `chunks`."""

    randomisations: int = 0
    """If positive, samples are Sobol' points, shared equally among so many randomisations."""
    stream: Stream | None = None
    """Keys the randomisations, so that one job can continue another. See `Budget.stream`."""
    proposal: Importance | None = None
    inner_points: bool = False
    """Whether inner samples are Sobol' points too, which leaves no expansion in 1/K."""
    optional: bool = False
    """Whether a tally that gains nothing from Sobol' points may go on with independent samples."""

    @property
    def groups(self) -> int:
        """The runs of equal length in which a block's samples come, and are summed."""
        return max(self.randomisations, 1)

    def points(self, first: int, count: int) -> Points:
        """For `count` samples that follow the `first` of a tally, both over all randomisations."""
        if not self.randomisations:
            return RANDOM
        groups = self.groups
        return Points(True, first // groups, count // groups, inner=self.inner_points)

    def chunks(
        self, sampler_for: Callable[[Stream, Points], Sampler], stream: Stream, span: range
    ) -> Iterator[Chunk]:
        """The samples of a tally with the numbers in `span`, in arrays of bounded size."""
        sampler, counted = sampler_for(stream, self.points(span.start, len(span))), 0.0
        for values, weights in self._draws(sampler, stream, span):
            yield Chunk(values, weights, sampler.cost - counted)
            counted = sampler.cost

    def _draws(
        self, sampler: Sampler, stream: Stream, span: range
    ) -> Iterator[tuple[Floats, Floats | None]]:
        if self.proposal is None:
            yield from ((values, None) for values in sampler.chunks(len(span)))
            return
        for start in span[::_WEIGHTED_CHUNK]:
            size = min(_WEIGHTED_CHUNK, span.stop - start)
            normals, weights = self.proposal.draw(stream.child("leading", start), size)
            yield sampler.draw(size, normals), weights


INDEPENDENT = Sampling()
