"""The loop that adds samples and levels until variance plus squared bias is under the target."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mlsa_dist.methods.auto.bias import Bias
from mlsa_dist.methods.auto.purse import Doubt, Purse
from mlsa_dist.methods.auto.strata import Probe, top_up
from mlsa_dist.methods.auto.survey import Equation, Ladder, Survey
from mlsa_dist.methods.base import Rounds
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag, Floats

BIAS_SHARE = 0.5
"""Levels are added until the bias is within this share of the target RMSE."""
_STDERR_SHARE = 0.93
"""The most of it that the standard error takes, since a measured bias is never certain."""
_GAIN = 3.0
"""A round cuts the standard error by at most this factor, so that it rests on a known variance."""
_MOST_ROUNDS = 200


def _buy(purse: Purse, ladder: Ladder, probe: Probe, totals: Floats) -> Rounds[None]:
    """Bring the strata up to these counts, or as near as the budget allows."""
    strata = ladder.strata
    least = np.array([0 if stratum.count else 4 for stratum in strata])
    totals = np.maximum(totals, [stratum.least for stratum in strata])
    more = np.ceil(np.maximum(totals - [stratum.count for stratum in strata], 0))
    work = np.array([stratum.work for stratum in strata])
    # The cost of an adaptive sample is only known on average, so the end is approached in halves.
    share = min(1.0, 0.7 * purse.left / max(more @ work, 1))
    more = np.maximum(np.floor(more * share), least)
    if more @ work > purse.left or (share < 1 and more @ work < 0.02 * purse.spent):
        raise purse.exhausted()
    yield from top_up(purse, strata, probe, [int(count) for count in more])


def _needs_level(ladder: Ladder, survey: Survey, rmse: float, final: bool) -> bool:
    """A level costs more than a small bias does, so noise alone must seldom ask for one."""
    biases = [bias for bias, wanted in zip(survey.biases, survey.wanted, strict=True) if wanted]

    def size(bias: Bias) -> float:
        if not final:
            return bias.size - (ladder.tolerated_noise + 2) * bias.noise
        return bias.size - ladder.tolerated_noise * min(bias.noise, 0.4 * rmse)

    worst = max(biases, key=size)
    if not ladder.is_blurred() and size(worst) <= BIAS_SHARE * rmse:
        return False
    top = ladder.strata[-1].source.resolution
    if worst.stuck or top / ladder.decay[0] > MAX_RESOLUTION:
        raise Doubt(
            Flag.BIAS,
            f"the bias does not fall fast enough from level to level, up to resolution {top:,}. "
            "`mlsa diagnose` shows the levels.",
        )
    return True


def steer(purse: Purse, ladder: Ladder, equation: Equation, rmse: float) -> Rounds[None]:
    """Leaves the answer in `purse.best`, or raises `Doubt`."""
    totals, goal = np.zeros(len(ladder.strata)), rmse
    for _ in range(_MOST_ROUNDS):
        yield from _buy(purse, ladder, equation.probe, totals)
        survey = Survey(ladder, equation, goal)
        purse.best = estimate = survey.estimate
        if not np.isfinite(estimate.stderr[survey.wanted]).all():
            raise Doubt(Flag.VARIANCE, "the variance of the samples overflows.")
        bias = np.minimum(estimate.bias, BIAS_SHARE * goal)
        stderr = np.minimum(np.sqrt(0.98 * goal**2 - bias**2), _STDERR_SHARE * goal)
        excess = float((estimate.stderr / stderr)[survey.wanted].max())
        # With too small a budget, aim for the best that it can buy.
        needed = survey.samples_for(stderr) @ survey.work
        shortfall = max(math.sqrt(needed / (purse.left + survey.counts @ survey.work)), 1.0)
        unsettled = survey.unsettled(ladder.settled)
        scant = unsettled is not None and survey.counts[0] < ladder.strata[0].least
        if scant or not survey.linear:  # in case the budget ends here
            purse.best = replace(estimate, bias=estimate.bias + np.inf)
        if unsettled is not None and survey.counts[unsettled] >= ladder.patience:
            raise Doubt(
                Flag.VARIANCE,
                f"the variance has not settled after {survey.counts[unsettled]:.3g} samples, so "
                "the tails may be too heavy for it to exist.",
            )
        if shortfall > 2 and purse.limit is None and purse.spent > 2**25 and unsettled is None:
            raise purse.exhausted()
        within = goal * shortfall
        # Whole steps of `_GAIN` lead up to the last round, so that the earlier ones stay cheap.
        stage = _GAIN ** max(math.ceil(math.log(max(excess, 1), _GAIN) - 0.3) - 1, 0)
        totals = survey.samples_for(stderr * max(stage, shortfall) / 1.015)
        if _needs_level(ladder, survey, within, final=excess <= 1.3 * shortfall):
            ladder.deepen()
            if not ladder.strata[0].count:  # nothing is kept, so aiming afresh is free
                yield from equation.aim(purse, estimate, ladder.strata[-1].source.resolution)
            totals = np.zeros(len(ladder.strata))
        elif equation.is_stale(estimate, within):
            if totals @ survey.work > purse.left and shortfall == 1:
                raise purse.exhausted()
            yield from equation.aim(purse, estimate, ladder.strata[-1].source.resolution)
            for stratum in ladder.strata:
                stratum.clear()
        elif excess > 1:
            # What was only allowed for shrinks fast, and must not set the size of the others.
            sparse = (survey.unseen > 0.2 * estimate.stderr**2)[:, survey.wanted].any(1)
            if sparse.any():
                totals = np.where(sparse, np.minimum(totals, 4 * survey.counts), survey.counts)
            if (totals <= survey.counts).all():
                totals = 1.05 * survey.counts
        elif (survey.counts < [stratum.least for stratum in ladder.strata]).any():
            totals = survey.counts
        elif unsettled is not None:
            totals = survey.counts.copy()
            totals[unsettled] *= 2
        elif survey.linear and (yield from equation.confirm(purse, estimate, ladder.strata)):
            return
        else:
            goal = float(estimate.stderr[survey.wanted].max()) / _GAIN or goal
            totals = survey.counts * 2
    raise Doubt(Flag.VARIANCE, f"the estimate had not settled after {_MOST_ROUNDS} rounds.")
