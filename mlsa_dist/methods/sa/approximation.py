"""The settings and the plan that all stochastic approximation methods share."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveInt, PrivateAttr, field_validator, model_validator

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.methods.base import Method, Plan, Result
from mlsa_dist.methods.counts import power, round_up
from mlsa_dist.methods.sa.chains import Chain
from mlsa_dist.methods.sa.checks import combine
from mlsa_dist.methods.sa.levels import LevelPlan, iteration_work, too_coarse
from mlsa_dist.methods.sa.pilot import TrialLevel
from mlsa_dist.methods.sa.quantile_chain import QuantileChain
from mlsa_dist.methods.sa.root_chain import RootChain
from mlsa_dist.methods.sa.steps import Step, StepFunction, Steps
from mlsa_dist.methods.sa.tuning import tuned_plan
from mlsa_dist.outcome import Floats, Outcome
from mlsa_dist.targets import Root, TailRisk, Target
from mlsa_dist.targets.domains import Box, Domain


class Approximation(Method):
    """A weighted sum of chains, one for each of its levels."""

    start: float | tuple[float, ...] | dict[str, float] | None = None
    """A root takes a number, one for each component or a table by name, and else its `params`."""
    step: Step = Step()
    scale: float = Field(1.0, gt=0)
    """s, which multiplies the iteration counts."""
    samples: tuple[PositiveInt, ...] | None = Field(None, min_length=1)
    """The iterations of each level from the coarsest, in place of the method's own counts."""
    averaged: bool = False
    bounds: tuple[float, float] | None = None
    """An interval to project on. It narrows a root's own `bounds`."""
    trajectory: int = Field(0, ge=0, le=1000)
    """How many iterates of each level to store, evenly spaced in log n."""
    batch: int = Field(1, ge=1, le=2**16)
    """The most samples drawn at one iterate, where a root's unknown enters the model."""

    _preconditioner: Floats | None = PrivateAttr(None)
    """A matrix that multiplies a root's residual, such as a pilot's inverse Jacobian."""
    _gain_from_pilot: bool = PrivateAttr(False)
    _slope: float = PrivateAttr(1.0)
    """The slope for which a pilot chose the gain. Their product is free of the units of H."""

    @field_validator("samples", mode="before")
    @classmethod
    def _read_one_count(cls, given: Any) -> Any:
        return (given,) if isinstance(given, int | float) else given

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.averaged and self.step.function is None and not 0.5 < self.power < 1:
            raise ValueError(f"averaging needs 1/2 < step.power < 1, not {self.power:g}")
        if self.bounds is not None and not self.bounds[0] < self.bounds[1]:
            raise ValueError("`bounds` must be [low, high] with low < high")
        low, high = self.bounds or (-math.inf, math.inf)
        if isinstance(self.start, float) and not low <= self.start <= high:
            raise ValueError(f"`start` = {self.start:g} lies outside `bounds`")
        return self

    @property
    def power(self) -> float:
        return self.step.power or (0.75 if self.averaged else 1.0)

    @property
    def rate(self) -> float:
        """b, where the squared error after n iterations is of order n^-b."""
        return 1.0 if self.averaged else self.power

    @abstractmethod
    def plan_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]: ...

    @abstractmethod
    def cost_exponent(self, target: Target) -> float: ...

    def check_target(self, target: Target) -> None:
        if not isinstance(target, TailRisk | Root):
            raise InputError(f"`{self.name}` finds a VaR, an ES or a root, not a {target.kind}.")
        if isinstance(target, TailRisk) and np.ndim(target.alpha):
            raise InputError(
                f"`{self.name}` follows one quantile, so `alpha` must be one number. "
                "Sweep over `alpha`, or use `auto`."
            )
        if isinstance(target, TailRisk) and isinstance(self.start, tuple | dict):
            raise InputError("`start` must be one number, the first guess at the VaR.")
        if isinstance(target, TailRisk) and self.batch > 1:
            raise InputError("`batch` is for a root whose unknown enters the model.")

    def require_levels(self, target: Target) -> None:
        if not target.model.has_levels:
            raise InputError(
                f"`{self.name}` corrects the bias of coarse samples, and a "
                f"{type(target.model).__name__} has no levels and no bias. Use `sa`."
            )

    def updated(self, **settings: Any) -> Self:
        return self.model_copy(update=settings)

    def defaults(self, target: Target, accuracy: float) -> dict[str, Any]:
        """Values for settings that were left out and that need no samples."""
        return {}

    @property
    def lacks_gain(self) -> bool:
        return self.step.gain is None and self.step.function is None

    def missing(self, target: Target) -> list[str]:
        """The settings that were left out and that only samples could suggest."""
        start = ["start"] if self.start is None and not isinstance(target, Root) else []
        return start + (["step.gain"] if self.lacks_gain else [])

    def revision_for(self, target: Target) -> int:
        """The numbers are those of revision 1 unless a pilot or the model chooses a setting."""
        return 2 if self.missing(target) else 1

    def plan(self, target: Target, accuracy: float) -> Plan:
        self.check_target(target)
        method = self.updated(step=self.step.described())
        method = method.updated(**method.defaults(target, accuracy))
        if not method.missing(target):
            return method.fixed_plan(target, accuracy)
        method._gain_from_pilot = method.lacks_gain
        return tuned_plan(method, target, accuracy)

    def fixed_plan(self, target: Target, accuracy: float, start_given: bool = True) -> Plan:
        """The plan when nothing is missing."""
        levels, chains = (
            self.counted_levels(target, accuracy),
            self.chains(target, accuracy),
        )
        weights, domain = [planned.weight for planned in levels], self.domain(target)
        flag, warning = too_coarse(target, levels)

        def outcome(results: Sequence[Result]) -> Outcome:
            found = combine(chains, weights, results, domain, start_given)
            message = "; ".join(filter(None, [warning, found.message]))
            return dataclasses.replace(found, flags=found.flags | flag, message=message)

        return Plan.fixed(chains, outcome, self.cost_exponent(target))

    def counted_levels(self, target: Target, accuracy: float) -> Sequence[LevelPlan]:
        """The levels, with the iterations of `samples` if it is given."""
        levels = self.plan_levels(target, accuracy)
        for planned in levels:
            target.model.check_legs(planned.legs)
        if self.samples is None:
            return levels
        if len(self.samples) != len(levels):
            raise InputError(
                f"`samples` has {len(self.samples)} count(s), and `{self.name}` runs {len(levels)} "
                "level(s). For other counts at each accuracy, give a list of lists."
            )
        pairs = zip(levels, self.samples, strict=True)
        return [
            planned._replace(iterations=round_up(self.scale * count)) for planned, count in pairs
        ]

    def chains(self, target: Target, accuracy: float) -> list[Chain]:
        levels = self.counted_levels(target, accuracy)
        return [
            self.chain(target, index, planned, accuracy) for index, planned in enumerate(levels)
        ]

    @property
    def lets_pilot_count(self) -> bool:
        """Whether a pilot may choose the iterations, since no setting asks for particular ones."""
        return self.samples is None

    def level_choices(self, target: Target, accuracy: float) -> Iterator[Self]:
        """This method with each choice of levels that is left open, from the coarsest up."""
        yield self

    def first_pair(self, target: Target, accuracy: float) -> tuple[int, int] | None:
        """(fine, coarse): the resolutions by which to judge whether level 0 is too coarse."""
        return None

    def trial_level(
        self, target: Target, index: int, planned: LevelPlan, accuracy: float
    ) -> TrialLevel:
        """One level, as a pilot measures it."""
        return TrialLevel(planned.fine, planned.coarse, iteration_work(target, planned))

    def with_placeholders(self, target: Target) -> Self:
        """The method with any start and gain, so that the rest can be checked before a pilot."""
        filled = self.updated(step=self.step.model_copy(update={"gain": self.step.gain or 1.0}))
        if "start" in self.missing(target):
            return filled.updated(start=self.bounds[0] if self.bounds else 0.0)
        return filled

    def chain(self, target: Target, index: int, planned: LevelPlan, accuracy: float) -> Chain:
        """The job for one level."""
        fields = self.chain_fields(target, index, planned)
        if isinstance(target, Root):
            return RootChain(**fields, batch=self.batch)
        return QuantileChain(**fields)

    def chain_fields(self, target: Target, index: int, planned: LevelPlan) -> dict[str, Any]:
        assert self.step.gain is not None
        function = self.step.function and StepFunction(self.step.function)
        fields = {
            "name": f"level-{index}",
            "cost": planned.iterations * iteration_work(target, planned),
            "index": index,
            "legs": planned.legs,
            "iterations": planned.iterations,
            "steps": Steps(self.step.gain, self.step.offset or 0.0, self.power, function),
            "averaged": self.averaged,
            "trajectory": self.trajectory,
        }
        if not isinstance(target, Root):
            return fields | {"start": self.start, "bounds": self.bounds or (-math.inf, math.inf)}
        if self._preconditioner is not None:
            rows = np.reshape(self._preconditioner, (target.dimension,) * 2).tolist()
            fields["preconditioner"] = tuple(map(tuple, rows))
        box = self.domain(target) if self.bounds else None
        start = tuple(self.starting_point(target).tolist())
        return fields | {
            "start": start,
            "box": box,
            "slope_resolution": self.slope_resolution(planned),
        }

    def slope_resolution(self, planned: LevelPlan) -> int:
        """The resolution at which a root's chain measures its slope."""
        return planned.legs[-1].resolution

    def domain(self, target: Target) -> Domain:
        """What the estimate's components are confined to."""
        low, high = self.bounds or (-math.inf, math.inf)
        if not isinstance(target, Root):
            free = len(target.components) - 1  # an ES
            return Box((*[-math.inf] * free, low), (*[math.inf] * free, high))
        if self.bounds is None:
            return target.domain
        if not isinstance(own := target.domain, Box):
            raise InputError("The root has a `ball` or a `projection`, so leave out `bounds`.")
        box = Box(tuple(max(low, x) for x in own.low), tuple(min(high, x) for x in own.high))
        if not np.less(box.low, box.high).all():
            raise InputError("The method's `bounds` do not overlap those of the root.")
        return box

    def starting_point(self, target: Root) -> Floats:
        domain, names = self.domain(target), target.components
        given: Any = self.start
        if given is None:
            return domain.project(target.start)
        if isinstance(given, dict):
            for name in given.keys() - set(names):
                raise InputError(f"`start` names {name!r}, not an unknown. {suggest(name, names)}")
            own = zip(names, domain.project(target.start), strict=True)
            given = [given.get(name, value) for name, value in own]
        if np.ndim(given) and len(given) != len(names):
            raise InputError(f"`start` has {len(given)} values for {len(names)} unknown(s).")
        start = np.full(len(names), given, np.float64)
        if not np.allclose(inside := domain.project(start), start, 1e-9, 1e-9 * abs(start).max()):
            raise InputError(f"`start` = {self.start} lies outside the domain of the root.")
        return inside

    def single_level_iterations(self, accuracy: float) -> int:
        return round_up(self.scale * power(accuracy, -2 / self.rate))

    def iterations_until(self, step: float) -> int:
        """Frikha's γ⁻¹: the iterations after which the squared error is of the order of `step`.

        The error of an average does not depend on the gain, so neither does its count. Nor
        does the count with a pilot's gain, which is in the units of the problem.
        """
        assert self.step.gain is not None
        gain = 1.0 if self.averaged or self._gain_from_pilot else self.step.gain
        return round_up(self.scale * power(gain / step if step else math.inf, 1 / self.rate))
