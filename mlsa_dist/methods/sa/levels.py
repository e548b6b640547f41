"""The levels that an SA method plans, and what a model allows of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mlsa_dist.methods.base import Method
from mlsa_dist.methods.counts import levels_to_reach
from mlsa_dist.methods.sa.root_chain import own_rows
from mlsa_dist.models import EXACT, Leg
from mlsa_dist.outcome import Flag
from mlsa_dist.targets import Root, TailRisk, Target

_SLOPE_FACTOR = 4
"""This many times the coarsest resolution gives a slope within some per cent, at little cost."""


class LevelPlan(NamedTuple):
    """One level: a chain on `fine`, less one on `coarse` if there is one."""

    fine: int
    coarse: int | None
    iterations: int
    weight: float = 1.0

    @property
    def legs(self) -> tuple[Leg, ...]:
        return (Leg(self.fine),) if self.coarse is None else (Leg(self.fine), Leg(self.coarse))


def telescoped(resolutions: Sequence[int], iterations: Sequence[int]) -> list[LevelPlan]:
    """Levels of which each is coupled with the one below, so that their sum telescopes."""
    below = [None, *resolutions[:-1]]
    return [LevelPlan(*level) for level in zip(resolutions, below, iterations, strict=True)]


def iteration_work(target: Target, planned: LevelPlan) -> float:
    """The work of one iteration. Legs share none if each has its own value of the unknown."""
    apart = isinstance(target, Root) and target.enters_dynamics
    return target.model.work(own_rows(planned.legs) if apart else planned.legs)


def too_coarse(target: Target, levels: Sequence[LevelPlan]) -> tuple[Flag, str]:
    """A flag and a warning for levels below the least resolution that the model can stand."""
    least, reason = target.model.coarsest
    need = f"the model needs a resolution of {least} or more, because {reason}"
    if EXACT < levels[-1].fine < least:
        return Flag.BIAS, f"the finest level is too coarse: {need}. Ask for a finer accuracy"
    if len(levels) > 1 and levels[0].fine < least:
        return Flag(0), f"level 0 is too coarse to help: {need}"
    return Flag(0), ""


def is_nested_risk(target: Target) -> bool:
    return isinstance(target, TailRisk) and target.model.has_inner_samples


def own_ratio(method: Method, target: Target) -> dict[str, Any]:
    """The `ratio` of a model that fixes it, unless the method was given one."""
    if target.model.fixed_ratio and "ratio" not in method.model_fields_set:
        return {"ratio": target.model.fixed_ratio}
    return {}


def cheap_resolution(coarsest: int, ratio: int) -> int:
    """The resolution at which to measure a slope."""
    return int(coarsest * ratio ** levels_to_reach(_SLOPE_FACTOR, ratio))
