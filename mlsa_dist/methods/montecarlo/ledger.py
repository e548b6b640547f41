"""The samples of one replica so far, term by term, and the jobs that draw more."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.moments import BLOCK_WORK, Moments, split_samples
from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.models import Leg, LevelModel, Model
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Expectation, Target


class Reading(NamedTuple):
    """What a term's samples say of the target, by component and in the target's own units."""

    count: float  # type: ignore[assignment]
    mean: Floats
    squares: Floats
    """Σ(x − mean)²."""
    jump: Floats
    """Σ(x − mean)⁴/Σ(x − mean)²: the squared size of the events that make up the variance."""

    @property
    def variance(self) -> Floats:
        return self.squares / max(self.count - 1, 1)

    @property
    def events(self) -> Floats:
        """How many samples the variance rests on. Its relative error is about 1/√events."""
        return self.squares / np.where(self.jump > 0, self.jump, 1.0)


def jump_of(count: float, squares: Floats, fourths: Floats) -> Floats:
    """Fourth powers overflow or vanish long before squares do, and a normal law then stands in."""
    usable = (fourths > 1e-290) & (fourths < np.inf) & (squares > 0)
    return np.where(usable, fourths / np.where(usable, squares, 1.0), 3 * squares / count)


@dataclass(frozen=True)
class Block(Job):
    """Samples of one term. Its result is a tally of the term, then one for each leg in `apart`."""

    term: Term
    samples: int
    apart: tuple[int, ...]


@dataclass(frozen=True)
class MomentBlock(Block):
    def run(self, target: Target, stream: Stream) -> Result:
        sampler, term = target.sampler(self.term.legs, stream), self.term
        totals = [Moments.empty(sampler.outputs)] * (1 + len(self.apart))
        for chunk in sampler.chunks(self.samples):
            x = target.integrand(chunk) if isinstance(target, Expectation) else chunk
            # Differences first, so that a large mean costs no digits.
            parts = [
                share * (leg - x[0]) for share, leg in zip(term.shares[1:], x[1:], strict=True)
            ]
            parts += [] if term.is_difference else [x[0]]
            rows = (sum(parts[1:], parts[0]), *(x[leg] for leg in self.apart))
            totals = [total.including(row) for total, row in zip(totals, rows, strict=True)]
        return Result(np.concatenate([total.pack() for total in totals]), sampler.cost)


def block_work(model: Model, round_work: float) -> float:
    """Larger rounds get both more and longer blocks. Uncompiled samples may each be slow."""
    if isinstance(model, LevelModel):
        return math.sqrt(round_work * 2**10 * model.work([Leg(1)]))
    heavy = max(model.structure.get("inner_dim", 1) / 16, 1.0)
    return min(math.sqrt(round_work * 2**18 / heavy), BLOCK_WORK / heavy)


class Ledger(ABC):
    """Tallies that can be added up. Differences also keep one of their finest leg alone."""

    bounded = False
    """Whether the samples that steer are indicators, so that a surprise has a known size."""
    least_plain = 0
    """The fewest samples from which a term that is no difference can be read."""
    steered = slice(None)
    """The components that the accuracy applies to."""

    def __init__(self, target: Target, apart: tuple[int, ...] = (0,)) -> None:
        self.target, self._apart, self._round = target, apart, 0
        self.tallies: dict[Term, list[Any]] = {}
        self.cost: dict[Term | None, float] = defaultdict(float)
        self.seconds: dict[Term, float] = defaultdict(float)
        self.spent = 0.0
        """The work so far by the model's formula, which alone may steer."""

    @abstractmethod
    def block(self, *fields: Any) -> Block: ...

    @abstractmethod
    def unpack(self, values: Floats) -> Any: ...

    @abstractmethod
    def reading(self, tally: Any, term: Term) -> Reading: ...

    def begin(self, resolution: int, allowed: float = math.inf) -> Rounds[None]:
        """Whatever must be learnt before the first tally, with about so much work at most."""
        yield from ()

    def aim(self, design: Design) -> None:
        """Make the readings those of this estimator, if they depend on it."""
        return

    def aim_roughly(self, ladder: Sequence[Term]) -> None:
        """Make the readings those of the best estimator that a pilot affords."""
        return

    def doubts(self) -> Flag:
        return Flag(0)

    def count(self, term: Term) -> int:
        return int(self.tallies[term][0].count) if term in self.tallies else 0

    def read(self, term: Term) -> Reading:
        return self.reading(self.tallies[term][0], term)

    def read_leg(self, term: Term, leg: int = 0) -> Reading:
        """One leg of a difference by itself, or the whole of another term."""
        if not term.is_difference:
            return self.read(term)
        tally = self.tallies[term][1 + self._apart.index(leg)]
        return self.reading(tally, Term.plain(term.legs[leg].resolution))

    def fill(self, wanted: Mapping[Term, int]) -> Rounds[None]:
        """One round, after which each term has at least so many samples."""
        model, self._round = self.target.model, self._round + 1
        needs = [(t, max(n - self.count(t), 0), model.work(t.legs)) for t, n in wanted.items()]
        if not (total := sum(samples * work for _, samples, work in needs)):
            return
        self.spent += total
        jobs = [
            self.block(
                f"round-{self._round}-level-{level}-block-{index}",
                size * work,
                term,
                size,
                self._apart if term.is_difference else (),
            )
            for level, (term, samples, work) in enumerate(needs)
            for index, size in enumerate(split_samples(samples, work, block_work(model, total)))
        ]
        for job, result in zip(jobs, (yield jobs), strict=True):
            new = [self.unpack(row) for row in result.values.reshape(1 + len(job.apart), -1)]
            if old := self.tallies.get(job.term):
                new = [a + b for a, b in zip(old, new, strict=True)]
            self.tallies[job.term] = new
            self.cost[job.term] += result.cost
            self.seconds[job.term] += result.seconds


class MeanLedger(Ledger):
    """For means and probabilities."""

    def __init__(self, target: Target, apart: tuple[int, ...] = (0,)) -> None:
        super().__init__(target, apart)
        self.bounded = target.kind == "probability"

    def block(self, *fields: Any) -> Block:
        return MomentBlock(*fields)

    def unpack(self, values: Floats) -> Moments:
        moments = Moments.unpack(values)
        if not np.isfinite(moments.m2).all():
            raise SampleError("The samples are so large that their variance overflows.")
        return moments

    def reading(self, tally: Moments, term: Term) -> Reading:
        jump = jump_of(tally.count, tally.m2, tally.m4)
        if self.bounded:
            jump = np.maximum(jump, min(map(abs, term.shares)) ** 2)
        return Reading(tally.count, tally.mean, tally.m2, jump)
