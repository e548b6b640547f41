"""Giles's rounds: measure, choose the levels, allocate samples, and repeat until the error fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.moments import optimal_samples
from mlsa_dist.methods.montecarlo.ledger import Ledger
from mlsa_dist.methods.montecarlo.menu import Choice, Menu
from mlsa_dist.methods.montecarlo.profile import ENOUGH_EVENTS
from mlsa_dist.methods.montecarlo.survey import FEWEST, Survey
from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome

Menus = Callable[[float], Menu]
"""A method's designs for a weak order."""
_MOST_ROUNDS = 48


def pilot(survey: Survey, menus: Menus) -> Rounds[Choice]:
    """Sample until more would not repay its cost, and return the design that then looks best."""
    yield from survey.begin()
    while True:  # each round widens or deepens the pilot, and both are bounded
        survey.assess()
        choice = menus(survey.order).choose(survey)
        if not (wanted := survey.wants(choice)):
            return choice
        yield from survey.ledger.fill(wanted)
        survey.ledger.aim_roughly(survey.ladder)


def _top_up(survey: Survey, choice: Choice) -> dict[Term, int]:
    """The counts after the next round, or nothing if the variance fits.

    A run gets there in up to three steps, so that an overestimated variance wastes little.
    """
    ledger, (terms, weights) = survey.ledger, choice.design
    have = np.array([ledger.count(term) for term in terms])
    work = np.array([ledger.target.model.work(term.legs) for term in terms])
    least = np.array([survey.fewest(term) for term in terms])
    loads = np.square(weights)[:, None] * choice.variances[:, ledger.steered]
    left = survey.left(Flag.BUDGET in choice.flags)
    if have.all() and not left:
        return {}
    if (have >= least).all() and ((1 / have) @ loads <= 1.02 * choice.room).all():
        return {}
    floor = np.maximum(have, least)
    need = optimal_samples(loads, work, choice.room)
    if (spare := floor > need).any() and not spare.all():
        room = choice.room - (spare / floor) @ loads
        need = optimal_samples(loads * ~spare[:, None], work, np.maximum(room, 1e-3 * choice.room))
    done = np.minimum(have, need) @ work / max(need @ work, 1e-300)
    more = np.maximum(need * (0.1 if done < 0.03 else 0.5 if done < 0.3 else 1.0), floor) - have
    if more @ work > left:
        musts = np.maximum(FEWEST - have, 0)
        share = max(left - musts @ work, 0.0) / max((more - musts) @ work, 1e-300)
        more = musts + np.floor((more - musts) * share)
    return {term: math.ceil(n) for term, n in zip(terms, have + more, strict=True) if more.any()}


def measured(survey: Survey, menus: Menus, choice: Choice | None = None) -> Rounds[Outcome]:
    """A whole run, or the rest of one whose pilot has made its `choice`."""
    ledger = survey.ledger
    choice = choice or (yield from pilot(survey, menus))
    aimed: list[Design] = []
    doubts = []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        design = choice.design
        wanted = _top_up(survey, choice)
        if not wanted and design in aimed:  # two designs may each look best from the other's VaR
            ledger.aim(design)
            break
        aimed.append(design)
        yield from ledger.fill(survey.with_rungs(wanted))
        ledger.aim(design)
        survey.assess()
        if not rounds_left:
            doubts.append(
                (Flag.VARIANCE, f"the allocation still moved after {_MOST_ROUNDS} rounds")
            )
            break
        choice = menus(survey.order).choose(survey, design)
        while wanted := survey.wants(choice):
            yield from ledger.fill(wanted)
            survey.assess()
            choice = menus(survey.order).choose(survey, design)
    doubts += [*survey.doubts(), *shortfalls(choice, survey.accuracy)]
    return conclude(ledger, choice.design, choice.variances, choice.bias, survey.accuracy, doubts)


def shortfalls(choice: Choice, accuracy: float) -> list[tuple[Flag, str]]:
    found = []
    if Flag.BUDGET in choice.flags:
        cost = f"a cost of about {choice.needed:.2g}" if choice.needed < math.inf else "more work"
        found.append((Flag.BUDGET, f"this accuracy needs {cost}: raise `max_cost`"))
    if Flag.BIAS in choice.flags:
        bias, finest = abs(choice.bias).max() * accuracy, choice.design.finest
        found.append((Flag.BIAS, f"the bias may be {bias:.2g} at the resolution {finest}"))
    return found


def conclude(
    ledger: Ledger,
    design: Design,
    floors: Floats,
    bias: Floats,
    accuracy: float,
    doubts: Sequence[tuple[Flag, str]],
) -> Outcome:
    """The estimate. `floors` stand in for the variances that rest on too few events.

    They and the `bias` are in units of the accuracy.
    """
    readings = [ledger.read(term) for term in design.terms]
    weights, counts = np.array(design.weights), np.array([[each.count] for each in readings])
    variances, events = np.array([(each.variance, each.events) for each in readings]).swapaxes(0, 1)
    shares, variances = weights[:, None] ** 2 / counts, variances / accuracy / accuracy
    allowed = np.where(events < ENOUGH_EVENTS / 2, np.maximum(variances, floors), variances)
    variance = (shares * allowed).sum(axis=0)
    wobble = np.sqrt(((shares * variances) ** 2 / np.maximum(events, 1)).sum(axis=0))
    if not ledger.bounded and (wobble > 0.5 * np.maximum(variance, 1))[ledger.steered].any():
        doubts = [*doubts, (Flag.VARIANCE, "a few extreme samples make up most of the variance")]
    levels = [
        Level(
            r.mean, r.variance, r.count, ledger.cost[t], ledger.seconds[t], t.resolution or np.nan
        )
        for t, r in zip(design.terms, readings, strict=True)
    ]
    flags = Flag(0)
    for flag, _ in doubts:
        flags |= flag
    return Outcome(
        estimate=(weights[:, None] * [each.mean for each in readings]).sum(axis=0),
        stderr=np.sqrt(variance) * accuracy,
        levels=levels,
        flags=flags,
        message="; ".join(text for _, text in doubts if text),
        extras={
            "bias": Extra(("component",), bias * accuracy),
            "level_weight": Extra(("level",), weights),
            "pilot_cost": Extra(
                (), sum(c for t, c in ledger.cost.items() if t not in design.terms)
            ),
        },
    )
