"""Monte Carlo with the samples of each level as the user gives them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.methods.montecarlo.closed_forms import FromConstants, Sized
from mlsa_dist.methods.montecarlo.estimator import DesignEstimator


class FromCounts(FromConstants):
    """The counts decide the error, so it is reported and not held against the accuracy."""

    def shortfalls(self) -> list[Doubt]:
        best = self.budget.best
        if len(self.pilot.rungs) == 1 and len(self.ladder.levels) > 1:  # one level shows no bias
            self.budget.best = replace(best, bias=np.full(len(best.value), np.nan))
        return []


def with_counts(
    designs: Iterable[Design], samples: Sequence[int], finest: int | None
) -> Callable[..., DesignEstimator]:
    """The estimator on the coarsest design with a level for each count, which ends at `finest`."""
    for design in designs:
        if len(design.terms) == len(samples) and design.finest == (finest or design.finest):
            counts = dict(zip(design.terms, samples, strict=True))
            return partial(FromCounts, sized=Sized(design, np.inf, np.nan), counts=counts)
    ending = f" ending at {finest}" if finest else ""
    raise InputError(
        f"`samples` has {len(samples)} count(s), and the other settings allow no such number of "
        f"levels{ending}. For other counts at each accuracy, give a list of lists."
    )
