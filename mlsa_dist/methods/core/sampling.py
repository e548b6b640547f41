"""Where the normals of a run's samples come from, and how the samples are weighted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Sampler
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.outcome import Floats


class Importance(Protocol):
    """A law for the leading normals of a sample, in place of the standard one."""

    def draws(
        self, sampler: Sampler, points: Points, stream: Stream, count: int
    ) -> Iterator[tuple[Floats, Floats | None]]:
        """So many samples in arrays of bounded size, each with its likelihood ratios."""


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
        points, counted = self.points(span.start, len(span)), 0.0
        sampler = sampler_for(stream, points)
        draws: Iterator[tuple[Floats, Floats | None]] = (
            self.proposal.draws(sampler, points, stream.child("proposal"), len(span))
            if self.proposal
            else ((values, None) for values in sampler.chunks(len(span)))
        )
        for values, weights in draws:
            yield Chunk(values, weights, sampler.cost - counted)
            counted = sampler.cost


INDEPENDENT = Sampling()
