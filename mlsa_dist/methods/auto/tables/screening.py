"""A target on a table: a few inner samples for every row, and more only where they can matter.

Rows are screened as in Broadie, Du and Moallemi (2011). An ES or a mean is then measured on fresh
samples, as in Lan, Nelson and Staum (2010). See docs/scenario-tables.md.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mlsa_dist.methods.auto.tables.measure import Measurement, Residuals
from mlsa_dist.methods.auto.tables.questions import Average, Exceedance, Question, Tails
from mlsa_dist.methods.auto.tables.rows import Rows, View
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.allocation import BIAS_SHARE
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.checks import patience, too_heavy
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.core.loop import refine
from mlsa_dist.methods.core.readings import FEW_EVENTS, Reading
from mlsa_dist.outcome import Extra, Flag, Floats, Level
from mlsa_dist.targets import Mean, Probability, TailRisk, Target

_FIRST_SAMPLES, _FEWEST_SAMPLES = 16, 4
"""For each row in the first pass, and the fewest that a small budget may cut that to."""
_FIRST_PASS = 2**16
"""A short table gets so many in all. A claim that none of them meets is likely to stay unseen."""
_EVEN_SHARE = 0.125
"""The share of the work that is spread over all rows, so that a longer run also looks harder for a
row whose loss is rare and large."""
_AUDIT_SHARE, _LEAST_AUDIT = 0.02, 2048
"""Of the work: fresh samples of the decisive rows, for the core's checks on their variance."""
_SURPRISE = 2.0
"""An audit that finds so many times the variance that was assumed starts the screening again."""
_AUDIT_GAP, _HOPELESS = 4, 0.6
"""A long run is audited whenever its work has grown by this factor, and ends if the noise has a
tail of a heavier shape (1/index), under which a row's mean would hardly settle."""
_MEASURED_SHARE = 0.25
"""Of the work: what a limited budget keeps back for measuring an ES or a mean."""
_ROUGH, _CAREFUL = 8, 64
"""The fewest simulations of the error for a first look and for the last."""
_GENTLEST_CUT, _HARDEST_CUT = 0.85, 0.35
"""Of the resolution, from one look at the error to the next. A harder cut may overshoot."""
_MOST_FOR_A_CHANCE = 2**28
"""A row that so many samples leave astride a probability's threshold is taken to lie on it."""
_MOST_SLOPES = 2**25
"""The numbers that a payoff's slopes may take, in all rows together."""
_NORMAL_REACH = 1.95
"""Simulated errors that a 95% interval would not hold are reported as bias."""


def suits_rows(budget: Budget, target: Target) -> bool:
    """Whether to go row by row. If not, rows are drawn by weight, as if from any other law."""
    if (table := target.model.table) is None or budget.left < 2 * _FEWEST_SAMPLES * len(table):
        return False
    outputs = target.program.outputs
    if isinstance(target, Mean):
        return target.payoff is None or outputs * outputs * len(table) <= _MOST_SLOPES
    return isinstance(target, TailRisk | Probability)


class _Screening:
    def __init__(self, budget: Budget, rows: Rows, question: Question) -> None:
        self.budget, self.rows, self.question = budget, rows, question
        self.view, self._audits = rows.view(), 0
        self._next_audit: float = patience(budget)
        self._kept = _MEASURED_SHARE if question.is_measured else 2 * _AUDIT_SHARE
        self._resolutions = np.zeros(question.parts)
        self._steered = len(self.view.values) * question.parts
        share = BIAS_SHARE if question.is_measured else 1.0
        self._allowed = question.rmse * math.sqrt(share)

    def _assess(self, draws: int) -> Floats:
        """Leaves the estimate in the budget. Returns each part's error over what is allowed."""
        rows, question, view = self.rows, self.question, self.view
        bias, stderr, reach = question.errors(view, self._resolutions, draws)
        total, finest = float(rows.counts.sum()), float(rows.counts.max())
        value = question.answer(view)
        level = Level(value, stderr**2 * len(rows), len(rows), total, rows.seconds, finest)
        samples = " to ".join(f"{n:,}" for n in sorted({rows.counts.min(), rows.counts.max()}))
        scheme = f"{samples} pseudo-random inner samples in each of {len(rows):,} rows"
        shown = np.maximum(bias, reach - _NORMAL_REACH * stderr)
        self.budget.best = Estimate(value, stderr, shown, [level], scheme)
        excess = np.hypot(bias, stderr)[: self._steered] / self._allowed
        return excess.reshape(question.parts, -1).max(axis=1)

    def _sharpen(self) -> Rounds[bool]:
        """Double the samples of every row that is blurred. False if the budget ends before that."""
        rows, budget = self.rows, self.budget
        while True:
            if budget.spent > self._next_audit and len(budget.best.levels):
                yield from self._audit()
            self.view = rows.view()
            blur = self.question.blur(self.view)
            # A resolution is first set once some row is in doubt.
            self._resolutions = np.where(self._resolutions, self._resolutions, blur.max(axis=1))
            urgency = np.where(blur > 0, blur / self._resolutions[:, None], 0.0).max(axis=0)
            is_behind = 2 * rows.counts <= _EVEN_SHARE * rows.counts.mean()
            if not len(wanted := np.flatnonzero((urgency > 1) | is_behind)):
                return True
            if rows.counts[wanted].sum() > (left := budget.left - self._kept * budget.spent):
                wanted = wanted[np.argsort(-urgency[wanted])]
                if not len(wanted := wanted[np.cumsum(rows.counts[wanted]) <= left]):
                    self._resolutions = np.maximum(self._resolutions, blur.max(axis=1))
                    return False
            yield from rows.add(wanted, rows.counts[wanted])

    def run(self) -> Rounds[Doubt | None]:
        """Returns the doubt, if the error could not be brought within what is allowed."""
        question = self.question
        while True:
            is_sharp = yield from self._sharpen()
            if (excess := self._assess(_ROUGH)).max() <= 1 or not is_sharp:
                excess = self._assess(_CAREFUL)
            if excess.max() <= 1:
                if (yield from self._audit()):
                    return None
                continue
            if not is_sharp:
                return self.budget.exhausted()
            if doubt := self._hopeless(float(excess.max())):
                return doubt
            cuts = np.clip(excess**-0.5, _HARDEST_CUT, _GENTLEST_CUT) ** (2 * question.response)
            sharpest = np.minimum(self._resolutions, question.blur(self.view).max(axis=1))
            self._resolutions = np.where(excess > 1, sharpest * cuts, self._resolutions)

    def _hopeless(self, excess: float) -> Doubt | None:
        budget, most = self.budget, int(self.rows.counts.max())
        if isinstance(self.question, Exceedance):
            if most < _MOST_FOR_A_CHANCE:
                return None
            row = self.rows.numbers[self.rows.counts.argmax()]
            return Doubt(
                Flag.ATOM,
                f"row {row} of the table, counted from 0, lies on the threshold as nearly as "
                f"{most:.1e} inner samples can tell.",
            )
        # One row's error falls as the root of its samples, and a bias as their number.
        needed = most * excess**2 if not self.question.is_measured else budget.spent * excess
        if budget.limit is None and budget.spent > patience(budget) and needed > 2 * budget.left:
            return budget.exhausted(needed)
        return None

    def _audit(self) -> Rounds[bool]:
        """Whether fresh samples of the most refined rows bear out the variance that was assumed."""
        rows, budget = self.rows, self.budget
        is_long = budget.spent > patience(budget)
        self._next_audit = max(_AUDIT_GAP * budget.spent, patience(budget))
        if not rows.is_random or (isinstance(self.question, Average) and not rows.has_payoff):
            return True  # there is nothing to check, or the measurement will check it
        shares = rows.weights * (2 * rows.counts >= rows.counts.max())
        shares /= shares.sum()
        source = Residuals.of(rows, self.view, shares[None], through_payoff=False)
        assumed = rows.variances() @ shares
        count = int(min(max(_AUDIT_SHARE * budget.spent, _LEAST_AUDIT), budget.left / 2))
        if count < _FIRST_SAMPLES:
            return True
        # Four times the variance may show before this asks for samples that the checks do not.
        asked = 4 * assumed / count if assumed.any() else np.full(len(assumed), 1e200)
        self._audits += 1
        audit = Measurement(budget, f"audit-{self._audits}", source, asked, count)
        yield from refine(audit)
        found = audit.reading
        if is_long and (shape := (found.shape * (found.events < FEW_EVENTS)).max()) > _HOPELESS:
            raise too_heavy(shape, budget.spent)
        if (found.variance <= _SURPRISE * assumed).all():
            return True
        rows.distrust(found.variance, audit.tally.count / max(found.events.min(), 1.0))
        return False

    def measure(self) -> Rounds[None]:
        """Replace the answer by one from fresh samples of the rows that make it up."""
        budget, question, screened = self.budget, self.question, self.budget.best
        source = Residuals.of(self.rows, self.view, question.shares(self.view), True)
        if source.slopes is not None and not source.slopes.any():
            return  # the payoff is flat in every row that counts
        count, offset = self._steered, question.offset(self.view, _CAREFUL)
        used = np.hypot(screened.bias, screened.stderr)[:count] ** 2

        def report(reading: Reading, variance: Floats) -> None:
            change, added = np.zeros((2, len(screened.value)))
            change[:count], added[:count] = reading.mean - offset, variance
            tally = measurement.tally
            level = Level(
                change, added * tally.count, tally.count, tally.cost, tally.seconds, source.run
            )
            stderr = np.sqrt(screened.stderr**2 + added)
            scheme = f"{screened.scheme}, and {tally.cost:,.0f} fresh ones to measure them"
            levels = [*screened.levels, level]
            budget.best = Estimate(screened.value + change, stderr, screened.bias, levels, scheme)

        room = np.maximum(question.rmse**2 - used, (1 - BIAS_SHARE) * question.rmse**2)
        least = max(_LEAST_AUDIT // source.run, 256)
        measurement = Measurement(budget, "measure", source, room, least, report)
        budget.best = replace(screened, stderr=np.full(len(screened.value), np.inf))
        yield from refine(measurement)


def _question(rows: Rows, target: Target, rmse: float) -> Question:
    if isinstance(target, TailRisk):
        return Tails(rows, rmse, target)
    return (
        Exceedance(rows, rmse, target) if isinstance(target, Probability) else Average(rows, rmse)
    )


def _with_law_error(estimate: Estimate, question: Question, view: View) -> Estimate:
    error = question.law_error(view)
    shown = ", ".join(f"{each:.2g}" for each in error[: question.parts * len(view.values)][:8])
    remark = (
        f"a table of this size is itself a standard error of {shown} from the law it was drawn from"
        if np.isfinite(error).all()
        else "the table has too few rows to tell how far it is from the law that it was drawn from"
    )
    extras = {"table_stderr": Extra(("component",), error)}
    return replace(estimate, scheme=f"{estimate.scheme}; {remark}", extras=extras)


def solve_table(budget: Budget, target: Target, rmse: float) -> Rounds[None]:
    """Leaves the answer in `budget.best`, or raises a `Doubt`."""
    rows = Rows(budget)
    first = max(_FIRST_SAMPLES, _FIRST_PASS // len(rows)) if rows.is_random else 2
    yield from rows.first_pass(min(first, max(int(budget.left / 4 / len(rows)), _FEWEST_SAMPLES)))
    question = _question(rows, target, rmse)
    screening = _Screening(budget, rows, question)
    try:
        doubt = yield from screening.run()
        if question.is_measured and rows.is_random:
            yield from screening.measure()
        if doubt:
            raise doubt
    finally:
        budget.best = _with_law_error(budget.best, question, screening.view)
