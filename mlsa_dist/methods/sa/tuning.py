"""The start, steps, levels and iteration counts that a study leaves to a pilot.

The papers' counts fix rates, and take every constant as 1. On a real problem that starves some
levels and overpays others, and a level that is too coarse costs more in corrections than it saves.
So the pilot measures each level's variance and cost. It picks the levels that are cheapest, and
gives them the iterations that reach the variance of `sa` at the same accuracy and `scale`.

Each replica runs its own pilot and counts its cost, so replicas stay independent.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Plan, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.pilots.root import locate
from mlsa_dist.methods.sa.allocation import least_cost_iterations
from mlsa_dist.methods.sa.pilot import LevelPilot, LevelStatistics, TrialLevel
from mlsa_dist.methods.sa.steps import Step
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Extra, Flag, Floats, Outcome
from mlsa_dist.targets import Root, TailRisk, Target

if TYPE_CHECKING:
    from mlsa_dist.methods.sa.approximation import Approximation

_BATCH = 256
"""Paths drawn side by side, where one at a time would not be vectorised."""
_ROOT_OFFSET = 30.0
"""The first step then moves a root by a twentieth of the noise of one sample, or less."""
_TAIL_OFFSET = 5.0
"""In waits for a sample in the tail. An early one then moves a VaR by a quarter of its scale."""
_LEAST_OFFSETS = 8
"""A pair starts with no difference. After this many offsets it has found 95% of the true one."""
_PAIR_EXCESS = 1.2
"""Several levels come out with about this many times the variance that the pilot foresees. Their
gain is larger, and the two chains of a pair do not sit exactly at their roots."""
_ROUGHEST = 0.5
"""A level whose first correction has more of its variance than this is mostly noise. It is too
coarse to start from: its bias is far from linear, and its samples tell little of their spread."""


class _Option(NamedTuple):
    """One choice of levels."""

    method: Approximation
    levels: Sequence[TrialLevel]
    weights: Sequence[float]
    counted: bool
    """Whether the pilot is to choose the iteration counts."""
    first_pair: TrialLevel | None
    """The coarsest resolution and the next, unrefined, if the pilot is to choose the coarsest."""


def _options(method: Approximation, target: Target, accuracy: float) -> list[_Option]:
    options, missing = [], method.missing(target)
    counted = method.lets_pilot_count and missing != ["start"]
    for each in method.level_choices(target, accuracy):
        stand_in = each.with_placeholders(target)
        planned_levels = stand_in.counted_levels(target, accuracy)
        levels = [
            stand_in.trial_level(target, i, planned, accuracy)
            for i, planned in enumerate(planned_levels)
        ]
        if not counted and "coarsest" not in missing:
            levels = levels[:1]  # only the start and the slope are wanted
        pair = each.first_pair(target, accuracy) if "coarsest" in missing else None
        first_pair = pair and TrialLevel(*pair, target.model.work(list(map(Leg, pair))))
        weights = [planned.weight for planned in planned_levels[: len(levels)]]
        options.append(_Option(each, levels, weights, counted, first_pair))
    return options


def _offset(method: Approximation, target: Target) -> float:
    if method.step.offset is not None or method.step.gain is not None:
        return method.step.offset or 0.0
    if isinstance(target, TailRisk):
        return _TAIL_OFFSET / min(target.alpha, 1 - target.alpha)
    return _ROOT_OFFSET


def _iterations(
    option: _Option, levels: Sequence[LevelStatistics], target: Target, accuracy: float
) -> list[int]:
    """The cheapest counts with the variance of one chain at the finest resolution."""
    method = option.method
    pairs = zip(option.weights, levels, strict=True)
    excess = _PAIR_EXCESS if len(levels) > 1 else 1.0
    variances = [excess * weight**2 * level.variance for weight, level in pairs]
    rate = 1.0 if target.kind == "es" else method.rate  # an ES is a mean, whatever the steps
    costs = [level.work for level in levels]
    counts = least_cost_iterations(variances, costs, accuracy, rate, method.scale)
    offset = max(_offset(method, target), _offset(method.updated(step=Step()), target))
    least = min(math.ceil(_LEAST_OFFSETS * offset), method.single_level_iterations(accuracy))
    return [max(count, least) for count in counts]


def _choose(
    options: Sequence[_Option],
    found: Mapping[TrialLevel, LevelStatistics],
    target: Target,
    accuracy: float,
) -> tuple[Approximation, LevelStatistics]:
    """The cheapest option with its counts, and what was measured of its level 0."""
    priced = []
    for option in options:
        levels = [found[level] for level in option.levels]
        if not all(math.isfinite(level.variance) for level in levels):
            continue
        counts = _iterations(option, levels, target, accuracy)
        method = option.method
        if len(counts) > 1 and option.counted:
            method = method.updated(samples=tuple(counts), scale=1.0)
        cost = sum(count * level.work for count, level in zip(counts, levels, strict=True))
        roughness = found[option.first_pair].roughness if option.first_pair else 0.0
        too_rough = math.inf if math.isnan(roughness) else max(roughness - _ROUGHEST, 0.0)
        priced.append(((too_rough, cost), method, levels[0]))
    if not priced:  # an atom, or paths that overflow: the chains will say which
        return options[-1].method, found[options[-1].levels[0]]
    return min(priced, key=lambda each: each[0])[1:]


def _measure_levels(
    options: Sequence[_Option],
    target: Target,
    accuracy: float,
    point: Floats | None = None,
    inverse: Floats | None = None,
) -> Rounds[tuple[Approximation, LevelStatistics]]:
    asked = [level for each in options for level in (*each.levels, each.first_pair) if level]
    levels = tuple(dict.fromkeys(asked))
    iterations = options[0].method.single_level_iterations(accuracy)
    (result,) = yield [LevelPilot.of(target, levels, iterations, point, inverse)]
    rows = result.values.reshape(len(levels), -1).tolist()
    found = {level: LevelStatistics(*row) for level, row in zip(levels, rows, strict=True)}
    return _choose(options, found, target, accuracy)


def _with_steps(
    method: Approximation, target: Target, accuracy: float, slope: float
) -> Approximation:
    """Steps that begin as the best gain over slope·n would, `offset` iterations in."""
    last = method.with_placeholders(target).chains(target, accuracy)[-1]
    offset = _offset(method, target)
    gain = last.best_gain / slope * (offset + 1) ** (method.power - 1)
    tuned = method.updated(step=Step(gain=gain, offset=offset, power=method.step.power))
    tuned._slope = slope
    return tuned


def _tune_risk(
    options: Sequence[_Option], target: Target, accuracy: float
) -> Rounds[Approximation]:
    method, first = yield from _measure_levels(options, target, accuracy)
    if math.isnan(first.quantile):
        raise Doubt(Flag.VARIANCE, "paths overflow on the coarsest grid. Raise `coarsest`")
    if method.start is None:
        low, high = method.bounds or (-math.inf, math.inf)
        method = method.updated(start=min(max(first.quantile, low), high))
    if method.step.gain is not None:
        return method
    if not first.slope > 0:
        raise Doubt(Flag.ATOM, "the loss has an atom at its quantile. `mlsa solve` can find it")
    return _with_steps(method, target, accuracy, first.slope)


def _tune_root(options: Sequence[_Option], target: Root, accuracy: float) -> Rounds[Approximation]:
    """The inverse Jacobian makes the slope 1 in every direction, whatever the residual's sign."""
    method = options[0].method
    point, inverse = method.starting_point(target), None
    if method.step.gain is None:
        tangent = yield from locate(Budget(target), target, point)
        point, inverse = method.domain(target).project(tangent.theta), tangent.inverse
    if len(options) > 1 or len(options[0].levels) > 1:
        method, _ = yield from _measure_levels(options, target, accuracy, point, inverse)
    if inverse is None:
        return method
    if method.start is None:
        method = method.updated(start=tuple(point.tolist()))
    if target.enters_dynamics and "batch" not in method.model_fields_set:
        method = method.updated(batch=_BATCH)
    tuned = _with_steps(method, target, accuracy, 1.0)
    tuned._preconditioner = inverse
    return tuned


def _rounds(
    method: Approximation, options: Callable[[], list[_Option]], target: Target, accuracy: float
) -> Rounds[Outcome]:
    try:
        if isinstance(target, Root):
            tuned = yield from _tune_root(options(), target, accuracy)
        else:
            tuned = yield from _tune_risk(options(), target, accuracy)
    except Doubt as doubt:
        names = " and ".join(f"`{name}`" for name in method.missing(target))
        raise SampleError(f"A pilot could not choose {names}: {doubt}") from None
    from_pilot = tuned.start is not None and method.start is None
    outcome = yield from tuned.fixed_plan(target, accuracy, not from_pilot).rounds()
    extras = {"tuned_gain": Extra((), tuned.step.gain or math.nan)}
    if from_pilot:
        start = np.broadcast_to(np.array(tuned.start), len(outcome.estimate))
        extras["tuned_start"] = Extra(("component",), start)
    notes = [outcome.message]
    if len(outcome.levels) == 1 and any(len(each.levels) > 1 for each in options()):
        notes.append("the pilot found that no coarser level pays at this accuracy, so one was run")
    message = "; ".join(filter(None, notes))
    return dataclasses.replace(outcome, message=message, extras={**outcome.extras, **extras})


def tuned_plan(method: Approximation, target: Target, accuracy: float) -> Plan:
    """The method's own plan, after a pilot. Raises `InputError` for what no pilot can mend."""
    first = next(method.level_choices(target, accuracy))
    outline = first.with_placeholders(target).fixed_plan(target, accuracy)
    options = cache(partial(_options, method, target, accuracy))
    return Plan(partial(_rounds, method, options, target, accuracy), None, outline.cost_exponent)
