"""Independent runs of `auto` on one target, pooled into one estimate that is better than each.

A run's pilots, grids and levels are all made for its RMSE, so a tighter one is not reached by
drawing on. It is reached by a further run, which needs only to make up the difference. The errors
of a weighted mean follow from those of its parts: variances add in squares, and the biases are
taken to have one sign.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.core.allocation import BIAS_SHARE
from mlsa_dist.outcome import Extra, Flag, Floats, Outcome
from mlsa_dist.targets import Function, TailRisk, Target

_WEIGHTS = np.concatenate([np.geomspace(1e-9, 1e-3, 50), np.linspace(0.002, 0.999, 998)])[:, None]
"""The weights that are tried for the earlier runs."""
_LOOSEST = 3.0
"""A further run aims at no more than so many times the RMSE that is wanted. A looser one would save
little, and would take its pilots' word for too much."""
_UNCHECKED = math.sqrt(2)
"""A run that its budget stopped has not passed its checks. It is taken to be this much worse than
it aimed to be, whatever it reports, so that it never has more than half the weight at that aim."""
_DISCORD = 4.0
"""Runs that differ by so many times the sum of their errors cannot both be right."""


class Pool(NamedTuple):
    """One run, or several pooled."""

    outcome: Outcome
    stderr: Floats
    bias: Floats
    """These two are what is relied on, for each figure that the RMSE holds for."""
    runs: int = 1

    @property
    def error(self) -> float:
        return float(np.hypot(self.stderr, self.bias).max())


def _governed(target: Target, figures: Floats) -> Floats:
    if isinstance(target, Function):
        return np.sqrt(np.mean(figures**2, keepdims=True))
    return np.abs(figures[: len(target.alphas)] if isinstance(target, TailRisk) else figures)


def _bias(outcome: Outcome) -> Floats:
    return np.abs(np.asarray(outcome.extras["bias"].values, np.float64))


def _admit(target: Target, outcome: Outcome, aim: float) -> Pool | None:
    """None for a run without an error bar, or with any doubt but its budget."""
    if outcome.flags & ~Flag.BUDGET or not np.isfinite(outcome.estimate).all():
        return None
    stderr, bias = _governed(target, outcome.stderr), _governed(target, _bias(outcome))
    if not np.isfinite(error := np.hypot(stderr, bias)).all():
        return None
    if outcome.flags:
        least = np.sqrt(np.maximum((_UNCHECKED * aim) ** 2 - bias**2, 0.0))
        return Pool(outcome, np.maximum(stderr, least), bias)
    met = aim / np.maximum(error, aim)  # a run that has converged has met its aim
    return Pool(outcome, stderr * met, bias * met)


def pool_of(target: Target, runs: Sequence[tuple[Outcome, float]]) -> Pool | None:
    """All that is usable of these outcomes, each with the RMSE that it aimed at.

    It keeps the flag `BUDGET` unless one of them has converged.
    """
    pool = None
    for outcome, aim in runs:
        if new := _admit(target, outcome, aim):
            pool = _join(target, pool, new, aim) if pool else new
    return pool


def _join(target: Target, old: Pool, new: Pool, aim: float) -> Pool | None:
    """None if they disagree and there is no reason to prefer the later."""
    gap = _governed(target, old.outcome.estimate - new.outcome.estimate)
    errors = np.hypot(old.stderr, old.bias) + np.hypot(new.stderr, new.bias)
    if (gap > np.maximum(_DISCORD * errors, aim)).any():
        # The run with more samples is the less likely to have missed a rare event.
        if new.outcome.flags:
            return old
        return new if old.outcome.flags or _cost(new) > _cost(old) else None
    stderr = np.hypot(_WEIGHTS * old.stderr, (1 - _WEIGHTS) * new.stderr)
    bias = _WEIGHTS * old.bias + (1 - _WEIGHTS) * new.bias
    best = np.hypot(stderr, bias).max(axis=1).argmin()
    outcome = _weighted(old.outcome, new.outcome, float(_WEIGHTS[best, 0]))
    pooled = Pool(outcome, stderr[best], bias[best], old.runs + new.runs)
    converged = [each for each in (old, new) if not each.outcome.flags]
    return min(pooled, *converged, key=lambda each: each.error) if converged else pooled


def _cost(pool: Pool) -> float:
    return sum(level.cost for level in pool.outcome.levels)


def _weighted(old: Outcome, new: Outcome, weight: float) -> Outcome:
    """The levels of both are kept with their weights, so that they still add up to the estimate."""
    parts = ((weight, old), (1 - weight, new))
    levels = [
        level._replace(estimate=w * level.estimate, variance=w**2 * level.variance)
        for w, outcome in parts
        for level in outcome.levels
    ]
    extras = {name: each for name, each in new.extras.items() if "level" not in each.dims}
    extras["bias"] = Extra(("component",), weight * _bias(old) + (1 - weight) * _bias(new))
    if "hat_group" in extras:  # a surface is a sum of hat functions, in independent groups
        for name in [name for name in extras if name.startswith("hat_")]:
            first, second = (np.asarray(outcome.extras[name].values) for _, outcome in parts)
            if name in ("hat_height", "hat_stderr"):
                first, second = weight * first, (1 - weight) * second
            elif name == "hat_group":
                second = second + np.nanmax(first) + 1
            extras[name] = extras[name]._replace(values=np.concatenate([first, second]))
    return replace(
        old if new.flags and not old.flags else new,
        estimate=weight * old.estimate + (1 - weight) * new.estimate,
        stderr=np.hypot(weight * old.stderr, (1 - weight) * new.stderr),
        levels=levels,
        extras=extras,
    )


def further_aim(pool: Pool | None, rmse: float) -> float:
    """The loosest RMSE of a further run with which the pool comes to `rmse`."""
    if pool is None:
        return rmse
    # With the weight w for the pool, and x for (1 − w) times the further run's RMSE, the mean
    # squared error is at most (w·error)² + 2·(w·bias)·√share·x + x².
    cross = _WEIGHTS * pool.bias * math.sqrt(BIAS_SHARE)
    room = np.maximum(rmse**2 - _WEIGHTS**2 * (pool.stderr**2 + pool.bias**2), 0.0)
    aims = (np.sqrt(cross**2 + room) - cross) / (1 - _WEIGHTS)
    return float(np.clip(aims.min(axis=1).max(), rmse, _LOOSEST * rmse))
