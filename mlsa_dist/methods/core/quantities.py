"""How the tallies of a run give its target: for a mean, simply by their sum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Estimate
from mlsa_dist.methods.core.readings import Reading
from mlsa_dist.methods.core.summary import Probe, Summary
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.targets import Target

Weighted = Sequence[tuple[float, Summary]]
"""Summaries whose means, with these weights, add up to one estimate."""


class Quantity:
    """A mean or a probability. Other targets are linearised about their latest estimate."""

    steered = slice(None)
    """The components that the accuracy applies to."""
    least_plain = 0
    """The fewest samples from which a term that is no difference can be read."""
    is_linear = True
    """Whether the readings hold over the whole error bar, as of the last `solve`."""
    may_be_constant: bool | None = None
    """Whether samples that never vary are an answer, and no sign of an event that was missed. If
    this is not known, the model is tried when the case arises."""

    def __init__(self, probe: Probe) -> None:
        self.probe = probe
        self.weight = 1.0
        """That of a typical sample in a rare event, which importance sampling makes small."""

    @staticmethod
    def of_mean(target: Target) -> Quantity:
        return Quantity(Probe(bounded=target.kind == "probability"))

    def solve(self, parts: Weighted, tallies: Iterable[Tally]) -> bool:
        """Make the readings those about this estimate, and return whether that changes them.

        `tallies` are all that the run has.
        """
        return False

    def read(self, summary: Summary, whole: bool, share: float = 1.0) -> Reading:
        """One view of a tally, in the target's units.

        It is `whole` if its coefficients sum to 1, not to 0, and the least of them is `share`.
        """
        least_jump = (share * self.weight) ** 2 * self.probe.bounded
        return Reading.of(summary, least_jump).with_spread(summary)

    def present(self, estimate: Estimate) -> Estimate:
        """The estimate as it is reported, from the sum of the readings."""
        if not self.probe.bounded:
            return estimate
        return replace(estimate, value=np.clip(estimate.value, 0, 1))

    def aim(self, budget: Budget, estimate: Estimate, finest: Term, rmse: float) -> Rounds[bool]:
        """Bring the probe nearer to the estimate if need be, by samples like those of `finest`.

        Returns whether it has moved so far that the samples so far must be dropped.
        """
        yield from ()
        return False

    def confirm(self, budget: Budget, estimate: Estimate) -> Rounds[bool]:
        """The last checks. False asks for a smaller error, and a `Doubt` gives up."""
        yield from ()
        return True
