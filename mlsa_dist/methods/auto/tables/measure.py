"""Fresh inner samples of chosen rows, as one tally of the core's loop and under its checks.

The samples that put a row in the tail were lucky ones on average, so they cannot measure it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.inner import Integers
from mlsa_dist.methods.auto.tables.rows import Rows, View, inner_moments
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import Allocation
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.loop import Estimator
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.readings import Reading
from mlsa_dist.methods.core.summary import Batch, Part, Probe
from mlsa_dist.methods.core.tally import Block, Counts, Source, Tally
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

_CHUNK = 2**13
_RUN_SHARE, _LONGEST_RUN = 8, 64
"""A sample averages a run of inner samples, which saves picking a row for each. A run is this
fraction of the samples behind a row's mean, whose noise then adds as small a share of variance."""


@dataclass(frozen=True, eq=False)
class Residuals(Source):
    """One sample is how far fresh inner samples of a row lie from the mean measured so far.

    Rows are picked where their weight and noise are large, and scaled to undo that choice.
    """

    rows: Integers
    cumulative: Floats
    """Of the chances with which they are picked."""
    centres: Floats
    """(loss, row)"""
    scales: Floats
    """(part, row)"""
    slopes: Floats | None
    """Of the payoff, as (output, loss, row)."""
    run: int

    @classmethod
    def of(cls, rows: Rows, view: View, shares: Floats, through_payoff: bool) -> Residuals:
        """Its mean is what the average of the rows with these shares, as (part, row), lacks."""
        chosen = np.flatnonzero(shares.any(axis=0))
        slopes = rows.slopes(view, chosen) if through_payoff else None
        errors = view.errors[:, chosen] * np.sqrt(rows.counts[chosen])
        spread = np.hypot.reduce(errors if slopes is None else (slopes * errors).sum(1), axis=0)
        sizes = np.hypot.reduce(shares[:, chosen], axis=0)
        # A row that has looked quiet so far still gets a part of the samples.
        chances = sizes * (spread + (sizes @ spread / sizes.sum() / 4 or 1.0))
        chances /= chances.sum()
        run = min(max(int(1 / (chances @ (1 / rows.counts[chosen])) / _RUN_SHARE), 1), _LONGEST_RUN)
        figures = np.cumsum(chances), rows.means[:, chosen], shares[:, chosen] / chances
        return cls(rows.numbers[chosen], *figures, slopes, run if through_payoff else 1)

    @property
    def resolution(self) -> int:
        return self.run

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        scenarios, rng = Scenarios(target.program, stream), stream.child("rows").generator()
        for start in range(0, block.samples, _CHUNK):
            size = min(_CHUNK, block.samples - start)
            picks = np.searchsorted(self.cumulative[:-1], (np.arange(size) + rng.random()) / size)
            means = inner_moments(scenarios, target, self.rows[picks], self.run)[0]
            gaps = means - self.centres[:, picks]
            if self.slopes is not None:
                gaps = (self.slopes[:, :, picks] * gaps).sum(axis=1)
            yield Batch(size, [Part(self.scales[:, picks] * gaps, (1.0,))], size * self.run)


class Measurement(Estimator):
    """The mean of some residuals, with a variance of at most `variances` by component.

    `report` is given each reading, and the variance of its mean. Components for which no variance
    is asked are not checked.
    """

    def __init__(
        self,
        budget: Budget,
        name: str,
        source: Residuals,
        variances: Floats,
        least: int,
        report: Callable[[Reading, Floats], None] | None = None,
    ) -> None:
        super().__init__(budget, Quantity(Probe()), math.sqrt(variances.max()))
        self.quantity.may_be_constant = True
        self.tally, self._least, self._report = Tally(name, source, source.run), least, report
        self._checked = np.flatnonzero(variances)
        self._gains = variances[self._checked] ** -0.5

    def begin(self) -> Rounds[Counts]:
        yield from ()
        return {self.tally: self._least}

    def assess(self) -> Allocation:
        self.reading = whole = self.quantity.read(self.tally.views[0], whole=True)
        if self._report:
            self._report(whole, whole.cautious(whole.event()) / self.tally.count)
        reading = whole.pick(self._checked).scaled(self._gains)
        variance = reading.cautious(reading.event())
        unseen = (variance - reading.variance)[None]
        room, least = np.ones(len(variance)), np.array([self._least])
        return Allocation(
            [self.tally], Reading.stack([reading]), variance[None], room, least, unseen
        )

    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        yield from ()
        return {}
