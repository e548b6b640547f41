"""The start, steps and coarsest level that a study leaves out, from the pilots of `auto`.

Each replica runs its own pilot and counts its cost, so replicas stay independent.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.auto.levels import pilot_size
from mlsa_dist.methods.auto.purse import Doubt, Purse, open_purse
from mlsa_dist.methods.auto.risk import first_inner_samples
from mlsa_dist.methods.auto.roots import locate
from mlsa_dist.methods.auto.scout import scout, sketch
from mlsa_dist.methods.auto.tails import ATOM, tail_of
from mlsa_dist.methods.base import Plan, Rounds
from mlsa_dist.methods.sa.chains import Chain, Step
from mlsa_dist.models import NestedModel
from mlsa_dist.outcome import Extra, Flag, Outcome
from mlsa_dist.targets import Root, TailRisk, Target

if TYPE_CHECKING:
    from mlsa_dist.methods.sa.approximation import Approximation

_EVENTS = 48
"""Pilot samples in the tail: enough for its scale within a quarter."""
_BATCH = 256
"""Paths drawn side by side, where one at a time would not be vectorised."""
_ROOT_OFFSET = 30.0
_NESTED_COARSEST = 4


def _with(method: Approximation, **settings: Any) -> Approximation:
    return method.model_copy(update=settings)


def _stand_in(method: Approximation, target: Target) -> Approximation:
    """The method with placeholders for what is missing, so that the rest can be checked."""
    missing = method.missing(target)
    fillers = {"start": method.bounds[0] if method.bounds else 0.0, "coarsest": 1}
    step = method.step.model_copy(update={"gain": method.step.gain or 1.0})
    return _with(method, step=step, **{name: fillers[name] for name in fillers if name in missing})


def _chains(method: Approximation, target: Target, accuracy: float) -> Sequence[Chain]:
    return cast(Sequence[Chain], _stand_in(method, target).fixed_plan(target, accuracy).jobs)


def _step(method: Approximation, chains: Sequence[Chain], slope: float, offset: float) -> Step:
    """Steps that begin as twice the least gain over slope·n would, `offset` iterations in."""
    if method.step.gain is not None:
        return method.step
    offset = offset if method.step.offset is None else method.step.offset
    gain = 2 * chains[-1].least_gain / slope * (offset + 1) ** (method.power - 1)
    return Step(gain=gain, offset=offset, power=method.step.power)


def _coarsest(purse: Purse, target: Target, accuracy: float) -> Rounds[int]:
    """A power of two with the inner noise inside the tail's scale, and a level above it."""
    assert isinstance(target.model, NestedModel)
    wanted = _NESTED_COARSEST
    if isinstance(target, TailRisk):
        terrain = yield from scout(purse, target, accuracy)
        wanted = 2 * first_inner_samples(terrain, target.model.outer_cost)
    return 2 ** max(min(round(math.log2(wanted)), math.ceil(-math.log2(accuracy) - 1e-9) - 1), 0)


def _tune_risk(
    purse: Purse, method: Approximation, target: TailRisk, accuracy: float
) -> Rounds[Approximation]:
    chains = _chains(method, target, accuracy)
    resolution = chains[0].legs[0].resolution
    shape = yield from sketch(purse, target, resolution, pilot_size(target.model, _EVENTS))
    if not shape.scale > 0 and method.step.gain is None:
        raise Doubt(Flag.ATOM, ATOM)
    low, high = method.bounds or (-math.inf, math.inf)
    start = min(max(tail_of(target)[0] * shape.quantile, low), high)
    slope = shape.tail / (shape.scale or 1.0) / (1 - target.alpha)
    # With this offset one early sample in the tail moves a chain by under half of its scale.
    step = _step(method, chains, slope, 5 / min(target.alpha, 1 - target.alpha))
    return _with(method, start=start if method.start is None else method.start, step=step)


def _tune_root(
    purse: Purse, method: Approximation, target: Root, accuracy: float
) -> Rounds[Approximation]:
    """The inverse Jacobian makes the slope 1 in every direction, whatever the residual's sign."""
    tangent = yield from locate(purse, target, method.starting_point(target))
    start = tuple(method.domain(target).project(tangent.theta).tolist())
    step = _step(method, _chains(method, target, accuracy), 1.0, _ROOT_OFFSET)
    tuned = _with(method, start=start if method.start is None else method.start, step=step)
    if target.enters_dynamics and "batch" not in method.model_fields_set:
        tuned = _with(tuned, batch=_BATCH)
    tuned._preconditioner = tangent.inverse
    return tuned


def _tune(method: Approximation, target: Target, accuracy: float) -> Rounds[Approximation]:
    purse = open_purse(target)
    if "coarsest" in method.missing(target):
        method = _with(method, coarsest=(yield from _coarsest(purse, target, accuracy)))
    if not method.missing(target):
        return method
    if isinstance(target, Root):
        return (yield from _tune_root(purse, method, target, accuracy))
    assert isinstance(target, TailRisk)
    return (yield from _tune_risk(purse, method, target, accuracy))


def _rounds(method: Approximation, target: Target, accuracy: float) -> Rounds[Outcome]:
    try:
        tuned = yield from _tune(method, target, accuracy)
    except Doubt as doubt:
        names = " and ".join(f"`{name}`" for name in method.missing(target))
        raise SampleError(f"A pilot could not choose {names}: {doubt}") from None
    outcome = yield from tuned.fixed_plan(target, accuracy).rounds()
    extras = {"tuned_gain": Extra((), tuned.step.gain or math.nan)}
    if tuned.start is not None and method.start is None:
        start = np.broadcast_to(np.array(tuned.start), len(outcome.estimate))
        extras["tuned_start"] = Extra(("component",), start)
    return dataclasses.replace(outcome, extras={**outcome.extras, **extras})


def tuned_plan(method: Approximation, target: Target, accuracy: float) -> Plan:
    """The method's own plan, after a pilot. Raises `InputError` for what no pilot can mend."""
    outline = _stand_in(method, target).fixed_plan(target, accuracy)
    return Plan(partial(_rounds, method, target, accuracy), None, outline.cost_exponent)
