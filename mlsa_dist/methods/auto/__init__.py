"""`auto`: any target to a given RMSE, with every setting taken from pilots.

A pilot finds the target's location and scale and the coarsest level worth having. Rounds of
multilevel samples then follow until variance plus squared bias is under the target. The estimate
solves the sampled equation outright, which is where averaged stochastic approximation with a Newton
gain tends, and leaves no start to forget. See docs/solve.md.
"""

from __future__ import annotations

from functools import partial
from typing import ClassVar

from pydantic import Field

from mlsa_dist.methods.auto.means import find_mean
from mlsa_dist.methods.auto.purse import Doubt, Purse, open_purse
from mlsa_dist.methods.auto.risk import find_nested_probability, find_risk
from mlsa_dist.methods.auto.roots import find_root
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.methods.functions import MIMC
from mlsa_dist.models import NestedModel
from mlsa_dist.outcome import Outcome
from mlsa_dist.targets import Expectation, Function, Probability, Root, TailRisk, Target


def search(purse: Purse, target: Target, rmse: float) -> Rounds[Outcome]:
    """One run. While it lasts, `purse.best` shows how far it has come."""
    nested = isinstance(target.model, NestedModel)
    try:
        if isinstance(target, TailRisk):
            yield from find_risk(purse, target, rmse)
        elif isinstance(target, Probability) and nested and len(target.components) == 1:
            yield from find_nested_probability(purse, target, rmse)
        elif isinstance(target, Expectation):
            yield from find_mean(purse, target, rmse)
        else:
            assert isinstance(target, Root)
            yield from find_root(purse, target, rmse)
    except Doubt as doubt:
        return purse.best.outcome(doubt)
    return purse.best.outcome()


class Auto(Method):
    """Self-tuning: reaches the accuracy as an RMSE on any target, with nothing to set."""

    name: ClassVar[str] = "auto"

    max_cost: float | None = Field(None, gt=0)
    """Stop with the best estimate so far once this much work is done."""

    def _rounds(self, target: Target, rmse: float) -> Rounds[Outcome]:
        return search(open_purse(target, self.max_cost), target, rmse)

    def plan(self, target: Target, accuracy: float) -> Plan:
        if isinstance(target, Function):
            return MIMC(max_cost=self.max_cost).plan(target, accuracy)
        return Plan(partial(self._rounds, target, accuracy), cost_exponent=2.0)


METHODS = [Auto]
