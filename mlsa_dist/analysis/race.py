"""Whether the data show that one method is the cheapest."""

from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from mlsa_dist.analysis.bootstrap import DRAWS, Estimate
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.scaling import REACH, Curve, ratio
from mlsa_dist.outcome import Floats

_RISK_AT_ONE_ERROR, _RISK_ON_AVERAGE, _RISK_ON_TWO_POINTS = 0.02, 0.01, 0.04
"""The leader must beat every rival in a two-sided test at one of these levels. That allows for
their number, since each further method brings the runner-up closer to the leader. Together the
tests name a winner among equal methods about 2% of the time, which leaves room under 5% for errors
that are not normal. A line through two points has so noisy a slope that its test is cautious."""
_CLAIM_RISK = 0.05
"""The chance of any false claim about a pair of methods, shared out among the pairs."""
_USUAL_SLOPE = -2.0
"""That of Monte Carlo. It turns the noise in an error into noise in the work, for a method that has
neither a fitted slope nor a theory."""
_POWER = 0.8
_LEAST_GAP, _MOST_GAP = 1.2, 2.0
"""The replicas that would settle a tie are worked out for a ratio of costs between these. A larger
measured ratio that proves nothing is mostly luck, and a smaller one is seldom worth settling."""


class Race:
    """The rivals' work at one log error, or averaged over several."""

    def __init__(
        self, replicas: Replicas, curves: dict[int, Curve], rivals: list[int], errors: Floats
    ) -> None:
        self.replicas, self.curves, self.rivals, self.errors = replicas, curves, rivals, errors
        two_points = all(len(curves[m].columns) == 2 for m in rivals)
        on_average = _RISK_ON_TWO_POINTS if two_points else _RISK_ON_AVERAGE
        self.risk = _RISK_AT_ONE_ERROR if len(errors) == 1 else on_average
        # A method cannot lead at an error that it has not been seen to reach.
        able = [m for m in rivals if curves[m].error[0].min() <= errors.min()]
        self.leader = min(able, key=lambda m: np.nan_to_num(self.work(m)[0], nan=np.inf))

    def curve(self, method: int, work: str = "cost") -> Curve:
        return self.curves[method] if work == "cost" else Curve.of(self.replicas, method, work)

    def work(self, method: int, work: str = "cost") -> Floats:
        curve = self.curve(method, work)
        return np.mean([work_to_reach(curve, error) for error in self.errors], axis=0)

    def gain(self, method: int, work: str = "cost") -> Estimate:
        """How many times the leader's work a method needs."""
        return ratio(self.work(method, work), self.work(self.leader, work))

    def is_far(self, method: int) -> bool:
        """Whether a method's best error is too far off for its work here to be stated."""
        return bool(self.curves[method].error[0].min() > self.errors.min() + REACH + 1e-9)

    @cached_property
    def gains(self) -> dict[int, Estimate]:
        """Of the leader's rivals, the closest first."""
        gains = {m: self.gain(m) for m in self.rivals if m != self.leader}
        return dict(sorted(gains.items(), key=lambda kv: np.nan_to_num(kv[1].value, nan=np.inf)))

    @property
    def claim_confidence(self) -> float:
        """For a claim about a pair that was picked after seeing all the methods."""
        pairs = max(len(self.rivals) * (len(self.rivals) - 1) / 2, 1)
        return min(1 - _CLAIM_RISK / pairs, 1 - 2 / DRAWS) if pairs > 2 else 1 - self.risk

    @property
    def confidence(self) -> float:
        """That of the intervals which go with the verdict."""
        return 1 - self.risk if self.is_won else self.claim_confidence

    def unbeaten(self, confidence: float) -> list[int]:
        return [m for m, gain in self.gains.items() if not gain.interval(confidence)[0] > 1]

    @cached_property
    def is_won(self) -> bool:
        """A rival that was measured only at far looser errors cannot stand in the way, since
        nothing shows what it would cost here. It takes one beaten rival to win, though."""
        unbeaten = self.unbeaten(1 - self.risk)
        in_the_way = [m for m in unbeaten if not self._is_surely_far(m)]
        return not in_the_way and len(unbeaten) < len(self.gains)

    def _is_surely_far(self, method: int) -> bool:
        best, own = (self.curves[m].error.min(axis=1) for m in (method, self.leader))
        return self.is_far(method) and ratio(best, own).interval(self.claim_confidence)[0] > 2

    def replicas_to_settle(self) -> tuple[float, float] | None:
        """A ratio of costs, and the replicas that would show it against the closest rival."""
        method, gain = next(iter(self.gains.items()))
        low, high = gain.interval(0.68)
        if not 0 < low < high < np.inf:
            return None
        gap = float(np.clip(gain.value, _LEAST_GAP, _MOST_GAP))
        scores = map(NormalDist().inv_cdf, (1 - self.risk / 2, _POWER))
        rows = (*self.replicas.rows_of(method), *self.replicas.rows_of(self.leader))
        have = np.median([row.done.sum(axis=1).max() for row in rows])
        needed = have * (sum(scores) * np.log(high / low) / 2 / np.log(gap)) ** 2
        return gap, float(max(needed, 1.5 * have))


def work_to_reach(curve: Curve, error: float) -> Floats:
    """A method's log work at a log error: the measured value, and then its draws."""
    if not curve.columns:
        return np.full(DRAWS + 1, np.nan)
    errors = np.full(DRAWS + 1, error)
    if np.isfinite((needed := curve.work_at(errors))[0]) and np.isnan(needed).any():
        return np.where(
            np.isnan(needed), replace(curve, theory=_USUAL_SLOPE).work_at(errors), needed
        )
    # With no slope to follow, a run that beat the error still shows what is enough for it.
    if not np.isfinite(needed[0]) and (enough := curve.error[0] <= error).any():
        return curve.work[:, np.where(enough, curve.work[0], np.inf).argmin()]
    return needed


def decide(replicas: Replicas, curves: dict[int, Curve], rivals: list[int]) -> Race:
    """The race at a tight error that the leader reached. If that shows no winner, the average over
    the errors that the rivals share may, since it rests on the replicas of all their rows."""
    tight = Race(replicas, curves, rivals, np.array([_tight_error(curves, rivals)]))
    near = [curves[m] for m in rivals if not tight.is_far(m)]
    loosest = min(float(curve.error[0].max()) for curve in near)
    if len(near) < 2 or min(len(c.columns) for c in near) < 2 or loosest <= tight.errors[0]:
        return tight
    wide = Race(replicas, curves, rivals, np.linspace(tight.errors[0], loosest, 7))
    return wide if not tight.is_won and wide.is_won and wide.leader == tight.leader else tight


def _tight_error(curves: dict[int, Curve], rivals: list[int]) -> float:
    best = sorted(float(curves[m].error[0].min()) for m in rivals)
    top = min(rivals, key=lambda m: curves[m].error[0].min())
    # To be cheapest at an error far looser than another method's best is no win.
    within = min(curves[top].error[0].max() + np.log(2), best[0] + 2 * REACH)
    if len(rivals) == 1 or best[1] > within:
        return best[0]
    # Giving up a factor of two in error is worth it if more of the rivals were measured there.
    close = [error for error in best if error <= best[1] + np.log(2)]
    for error in best[len(close) - 1 :]:
        works = {m: np.nan_to_num(work_to_reach(curves[m], error)[0], nan=np.inf) for m in rivals}
        if (leader := curves[min(works, key=works.__getitem__)]).error[0].min() <= error:
            break
    # The leader's cost is the one that is quoted, so it is measured where that can be.
    return min(error, float(leader.error[0].max())) if len(leader.columns) > 1 else error
