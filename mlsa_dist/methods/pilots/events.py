"""What one round of a pilot shows of a rare event, and which of its samples lead towards it.

Each function here returns how much every sample matters to the next proposal, the `Event`, and for
a VaR or an ES the shape of each tail. The weights of a round add up to about 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.pilots.tail import Shape, tails_of
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Probability, TailRisk

ELITE_SHARE = 0.1
"""Of a round's samples, the share that the next proposal is fitted to on the way up."""
_ARRIVED, _EFFECTIVE = 0.5, 0.3
"""The event is reached once it holds the first share of the elite. For a mean, the weighted samples
must be worth the second share of it. With less, the last proposal would rest on too few."""


class Event(NamedTuple):
    """What a round has seen of the event."""

    arrived: bool
    """Whether enough of the round's samples were in the event to describe it."""
    hits: int
    """The samples that the proposal was fitted to."""
    chance: float
    """Its probability. For a mean, that of an event with the same relative variance."""
    plain_variance: float
    """Of one plain sample, in the target's units."""
    weight: float = 1.0
    """The likelihood ratio of a typical sample in the event, under the next proposal."""


def _beyond(scores: Floats, level: float) -> Floats:
    """Whether each score is at or above a level, unless that would take in a bulk of ties."""
    tied = np.count_nonzero(scores == level) > ELITE_SHARE * len(scores)
    return (scores > level if tied else scores >= level).astype(np.float64)


def _elite_level(scores: Floats) -> float:
    return float(np.quantile(scores, 1 - ELITE_SHARE, method="higher"))


def towards_tails(
    target: TailRisk, values: Floats, weights: Floats, is_true: bool
) -> tuple[Floats, Event, list[Shape]]:
    """The weights are `is_true` unless the normals were spread."""
    mass, shapes, arrived, variance = np.zeros(len(values)), [], is_true, 0.0
    for sign, tail in tails_of(target):
        scores = sign * values
        shapes.append(shape := Shape.of(scores, weights, tail))
        level = min(shape.quantile if is_true else np.inf, _elite_level(scores))
        part = _beyond(scores, level)
        arrived &= int((scores >= shape.quantile).sum()) > _ARRIVED * ELITE_SHARE * len(values)
        if target.kind == "es" and (excess := part * (scores - level)).any():
            part += excess * (weights @ part) / (weights @ excess)
        mass += part / (weights @ part or 1.0)
        variance = max(variance, (shape.scale or np.inf) ** 2 / tail)
    chance = float(weights @ (mass > 0))
    return mass, Event(arrived, int((mass > 0).sum()), chance, variance), shapes


def towards_threshold(
    target: Probability, values: Floats, weights: Floats, is_usual: bool
) -> tuple[Floats, Event, list[Shape]]:
    sign = 1.0 if (target.above is None) == is_usual else -1.0
    inside = target.integrand(values) != is_usual
    arrived = np.count_nonzero(inside) > _ARRIVED * ELITE_SHARE * len(values)
    mass = inside * 1.0 if arrived else _beyond(sign * values, _elite_level(sign * values))
    variance = weights @ inside or np.inf
    return mass, Event(bool(arrived), int((mass > 0).sum()), float(weights @ mass), variance), []


def towards_mean(gaps: Floats, weights: Floats) -> tuple[Floats, Event, list[Shape]]:
    """The best proposal is in proportion to a sample's distance from the baseline. The distance is
    capped while a few samples would make up all of it."""
    sizes = np.abs(gaps).max(0)
    ranked, elite = np.sort(sizes[sizes > 0]), int(ELITE_SHARE * len(sizes))
    if not len(ranked):
        return sizes, Event(False, 0, 0.0, np.inf), []
    unit, mass = ranked[-1], np.minimum(sizes, ranked[-min(elite, len(ranked) // 2 + 1)])
    sizes, mass = sizes / unit, mass / unit
    terms = weights * sizes
    if arrived := terms.sum() ** 2 > _EFFECTIVE * elite * (terms @ terms):
        mass = sizes
    chance = (weights @ mass) ** 2 / (weights @ mass**2)
    return mass, Event(bool(arrived), len(ranked), chance, terms @ sizes * unit**2), []
