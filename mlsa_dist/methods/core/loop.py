"""The one loop of rounds: draw, assess, revise the levels, allocate, check, and draw again."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core import checks
from mlsa_dist.methods.core.allocation import Allocation
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.tally import Counts, draw, price
from mlsa_dist.outcome import Flag

_MOST_ROUNDS = 200
_FIRST_SAMPLES = 2
"""A tally that the estimate needs gets so many samples, whatever the budget."""
_LEAST_ROUND = 0.01
"""A round that adds a smaller share to the work done is not worth the last of a budget."""
_RANDOM_COST_MARGIN = 0.7
"""Where cost is known only on average, a round plans to spend this share of what is left."""


class Estimator(ABC):
    """The choices that the loop leaves open: which tallies to have, and what their bias is."""

    def __init__(self, budget: Budget, quantity: Quantity, rmse: float) -> None:
        self.budget, self.quantity, self.rmse = budget, quantity, rmse

    @abstractmethod
    def begin(self) -> Rounds[Counts]:
        """The first samples to draw."""

    @abstractmethod
    def assess(self) -> Allocation:
        """Read the tallies, and leave the estimate in `budget.best`."""

    @abstractmethod
    def revise(self, allocation: Allocation) -> Rounds[Counts]:
        """Change the levels or aim the probe anew. Returns the samples that this calls for."""

    def allocate(self, allocation: Allocation) -> Counts:
        """Further samples for the levels at hand, or none once the variance fits."""
        return allocation.next_counts(self.budget.spent)

    def is_paused(self, allocation: Allocation) -> bool:
        """Whether to leave the loop before the accuracy is reached. It can be entered again."""
        return False

    def check_variance(self, allocation: Allocation) -> Rounds[Counts]:
        """Further samples if the variance cannot yet be believed."""
        wanted = yield from checks.search_for_events(self.budget, self.quantity, allocation)
        return wanted or checks.settle_variance(self.budget, allocation)

    def confirm(self, allocation: Allocation) -> Rounds[Counts]:
        """The estimator's own last checks, which may ask for more samples or raise a `Doubt`."""
        if (yield from self.quantity.confirm(self.budget, self.budget.best)):
            return {}
        return {tally: 3 * tally.count for tally in allocation.tallies}

    def recover(self) -> Counts:
        """Leave out the tallies that have overflowed, if any. Returns the samples to draw then."""
        return {}


def _affordable(budget: Budget, wanted: Counts) -> Counts:
    """These counts, or counts in the same proportions if what is left cannot buy them."""
    cost_is_random = budget.target.model.cost_is_time or any(
        t.source.cost_is_random for t in wanted
    )
    left = budget.left * (_RANDOM_COST_MARGIN if cost_is_random else 1.0)
    if price(wanted) <= left:
        return wanted
    counts = {tally: max(tally.count, _FIRST_SAMPLES) for tally in wanted}
    low, high = 0.0, 1.0
    for _ in range(40):
        share = (low + high) / 2
        tried = {t: max(counts[t], int(share * n)) for t, n in wanted.items()}
        low, high = (share, high) if price(tried) <= left else (low, share)
    return {t: max(counts[t], int(low * n)) for t, n in wanted.items()}


def refine(estimator: Estimator) -> Rounds[None]:
    """Sample until the error fits and every check has passed, or raise a `Doubt`."""
    budget = estimator.budget
    wanted = _affordable(budget, (yield from estimator.begin()))
    for _ in range(_MOST_ROUNDS):
        yield from draw(budget, estimator.quantity.probe, wanted)
        needed, allocation = np.inf, None
        if not (wanted := estimator.recover()):
            allocation = estimator.assess()
            allocation.review_points()
            checks.give_up_early(budget, allocation)
            wanted = yield from estimator.revise(allocation)
            if not wanted and estimator.is_paused(allocation):
                return
            if not wanted and (wanted := estimator.allocate(allocation)):
                needed = allocation.cost
            wanted = wanted or (yield from estimator.check_variance(allocation))
            if not (wanted := wanted or (yield from estimator.confirm(allocation))):
                return
        asked, wanted = price(wanted), _affordable(budget, wanted)
        if asked > price(wanted) and not _LEAST_ROUND * budget.spent < price(wanted) <= budget.left:
            raise (
                checks.out_of_budget(budget, allocation, needed)
                if allocation
                else budget.exhausted()
            )
    raise Doubt(Flag.VARIANCE, f"the estimate had not settled after {_MOST_ROUNDS} rounds.")


def concluded(budget: Budget, rounds: Rounds[Any]) -> Rounds[Doubt | None]:
    """Run to the end, and return any doubt, which is also left in `budget.doubt`.

    Samples at unstable levels overflow, and the statistics of empty ones divide by zero. The checks
    see to both, so NumPy's warnings are kept from the user.
    """
    results, raised = None, None
    while True:
        try:
            with np.errstate(all="ignore"):
                jobs = rounds.send(results)  # type: ignore[arg-type]
        except StopIteration:
            break
        except Doubt as doubt:
            budget.doubt = raised = doubt
            break
        results = yield jobs
    if budget.unmet:
        budget.best = replace(budget.best, bias=budget.best.bias + budget.unmet)
    return raised
