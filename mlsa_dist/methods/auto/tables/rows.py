"""What the inner samples so far say of each row of a table."""

from __future__ import annotations

import dis
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.compiler.usercode import plain
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.inner import Integers
from mlsa_dist.methods.base import Job, Result, Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.tally import block_work
from mlsa_dist.models.base import Function
from mlsa_dist.models.scenarios import Scenarios
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Target

_LEAST_TRUST, _TRUST_BY_SPREAD = 32, 8
"""A row's own variance counts as much as the pooled one once the row has the first number of
samples, plus the second times the kurtosis that the spread of the rows' variances implies. With
less, a row that has met none of its rare losses passes for a quiet one, and is left out."""
_NEAR = 2.0
"""Rows within so many standard errors of a threshold show the noise of a row in the tail."""
_PAIRS = 2048
"""Inner samples from which the correlation of a vector loss is measured."""
_MOST_DIRECTIONS = 12
"""The noise of a longer vector is tried along so many random directions, and not along all."""
_REACH = 3.0
"""A payoff is tried so many standard errors away, since it may be flat where a row's mean is."""


def inner_moments(scenarios: Scenarios, target: Target, rows: Integers, samples: int) -> Floats:
    """The mean and Σ(x − mean)² of fresh inner samples, as (moment, loss, row)."""
    assert target.model.table is not None
    moments = scenarios.inner(target.model.table.rows[rows].T, samples)
    return moments[:2].reshape(2, scenarios.losses, len(rows))


def _reads_normals(loss: Function) -> bool:
    """A loss that never mentions `z` is certain, and no rare event need be sought in it."""
    code = plain(loss).__code__
    if code.co_argcount < 2:
        return True
    named = (step.argval for step in dis.get_instructions(code))
    return any(code.co_varnames[1] in (x if isinstance(x, tuple) else (x,)) for x in named)


@dataclass(frozen=True, eq=False)
class _InnerSamples(Job):
    rows: Integers
    samples: int

    def run(self, target: Target, stream: Stream) -> Result:
        scenarios = Scenarios(target.program, stream)
        moments = inner_moments(scenarios, target, self.rows, self.samples)
        if not np.isfinite(moments).all():
            raise SampleError("The samples are so large that their variance overflows.")
        return Result(moments.ravel(), scenarios.cost)


class View(NamedTuple):
    """Every row at one moment."""

    values: Floats
    """The payoff of its mean, as (output, row)."""
    noises: Floats
    """The standard error of that value, likewise."""
    noise: Floats
    """Its largest over the outputs."""
    errors: Floats
    """The standard errors of its mean, as (loss, row)."""
    bend: Floats | None = None
    """If there is a payoff, how far from linear it is within the noise."""


class Rows:
    """The mean and the spread of the loss in each row that has any weight."""

    def __init__(self, budget: Budget) -> None:
        self.budget, target = budget, budget.target
        table = target.model.table
        assert table is not None
        self.numbers = np.flatnonzero(table.weights)
        """Their places in the table."""
        self.weights = table.weights[self.numbers]
        self._scenarios = Scenarios(target.program, Stream.named("payoff"))
        self.has_payoff = target.function is not None
        self.is_random = _reads_normals(target.model.functions["loss"])
        losses, count = self._scenarios.losses, len(self.numbers)
        self.counts = np.zeros(count, np.int64)
        self.means, self._squares = np.zeros((2, losses, count))
        self.seconds = 0.0
        self.least_variance = np.zeros(losses)
        """What the rows at a threshold are known to have on average, from further samples."""
        self._trust = float(_LEAST_TRUST)
        self._near = np.zeros(0, np.int64)
        self.mixing = np.eye(losses)
        """Turns independent normals into ones with the correlation of the losses."""

    def __len__(self) -> int:
        return len(self.counts)

    def add(self, rows: Integers, samples: Integers) -> Rounds[None]:
        """One round, which gives each of these rows so many more inner samples."""
        most = max(int(block_work(self.budget.target.model, float(samples.sum()))), 1)
        pieces: list[tuple[Integers, int]] = []
        for count in np.unique(samples).tolist():
            alike, step = rows[samples == count], max(most // count, 1)
            sizes = [min(most, count - done) for done in range(0, count, most)]
            pieces += [(alike[i : i + step], n) for i in range(0, len(alike), step) for n in sizes]
        jobs = [
            _InnerSamples(f"rows-{i}", float(n * len(part)), self.numbers[part], n)
            for i, (part, n) in enumerate(pieces)
        ]
        results = yield from self.budget.run(jobs)
        for (part, count), result in zip(pieces, results, strict=True):
            mean, squares = result.values.reshape(2, -1, len(part))
            gap, share = mean - self.means[:, part], count / (self.counts[part] + count)
            self._squares[:, part] += squares + gap * gap * share * self.counts[part]
            self.means[:, part] += gap * share
            self.counts[part] += count
            self.seconds += result.seconds

    def first_pass(self, samples: int) -> Rounds[None]:
        """The same number of samples for all, which shows how far a row's variance can be off."""
        yield from self.add(np.arange(len(self)), np.full(len(self), samples))
        relative = self._squares / (self._squares.mean(axis=1, keepdims=True) + 1e-300)
        self._trust += _TRUST_BY_SPREAD * samples * float(relative.var(axis=1).max())
        if len(self.means) > 1 and self.has_payoff:
            yield from self._correlate()

    def _correlate(self) -> Rounds[None]:
        """One correlation serves all rows, since a matrix for each would not fit in memory."""
        count = self.budget.afford(max(_PAIRS, 8 * len(self.means)), 1.0)
        rows = np.linspace(0, len(self) - 1, count).astype(np.int64)
        found = yield from self.budget.run_one(_InnerSamples("pairs", count, self.numbers[rows], 1))
        gaps = found.reshape(2, -1, count)[0] - self.means[:, rows]
        gaps = np.nan_to_num(gaps / np.sqrt(self.variances()[:, rows]), posinf=0, neginf=0)
        products = gaps @ gaps.T
        products += np.diag(products.diagonal() == 0)
        scales = np.sqrt(products.diagonal())
        sizes, axes = np.linalg.eigh(products / np.outer(scales, scales))
        self.mixing = axes * np.sqrt(np.maximum(sizes, 0))

    def _pooled(self, rows: slice | Integers) -> Floats:
        counts = self.counts[rows]
        return self._squares[:, rows].sum(axis=1) / max(counts.sum() - len(counts), 1)

    def variances(self) -> Floats:
        """Of one inner sample, as (loss, row). Few samples may have missed the large losses."""
        pool = np.max([self._pooled(slice(None)), self._pooled(self._near), self.least_variance], 0)
        freedom = self.counts - 1.0
        blended = (self._squares + self._trust * pool[:, None]) / (freedom + self._trust)
        return np.maximum(blended, self._squares / freedom, out=blended)

    def distrust(self, variance: Floats, samples: float) -> None:
        """Further samples have shown this variance, which needs so many of them to show."""
        self.least_variance = np.maximum(self.least_variance, variance)
        self._trust = max(self._trust, _TRUST_BY_SPREAD * samples)

    def watch(self, view: View, thresholds: Floats) -> None:
        """Note which rows are at these thresholds, whose noise any row in the tail may have."""
        gaps = np.abs(view.values - thresholds[:, None, None])
        self._near = np.flatnonzero((gaps <= _NEAR * view.noises).any(axis=(0, 1)))

    def payoff(self, means: Floats) -> Floats:
        return self._scenarios.payoffs(means) if self.has_payoff else means

    def change(self, means: Floats, values: Floats, step: Floats) -> Floats:
        """How the payoff moves with a step of the means. Where that leaves the payoff's domain, a
        shorter step is scaled up."""
        for shortening in 8.0 ** np.arange(8):
            try:
                return (self.payoff(means + step / shortening) - values) * shortening
            except SampleError:
                continue
        return np.zeros_like(values)

    def view(self) -> View:
        errors, values = np.sqrt(self.variances() / self.counts), self.payoff(self.means)
        if not self.has_payoff:
            return View(values, errors, errors.max(axis=0), errors)
        directions = self.mixing.T
        if len(directions) > _MOST_DIRECTIONS:
            shape = _MOST_DIRECTIONS, len(directions)
            normals = Stream.named("directions").generator().standard_normal(shape)
            directions = normals @ directions / math.sqrt(_MOST_DIRECTIONS)
        squares, bend = np.zeros((2, *values.shape))
        for direction in directions:
            step = _REACH * direction[:, None] * errors
            up, down = (self.change(self.means, values, side * step) for side in (1, -1))
            squares += np.maximum(up * up, down * down)
            bend += np.abs(up + down)
        noises = np.sqrt(squares) / _REACH
        return View(values, noises, noises.max(axis=0), errors, bend.max(axis=0))

    def measured_errors(self, view: View) -> Floats:
        """Of the rows' values as (output, row), from their own samples and with no caution."""
        errors = np.sqrt(self._squares / (self.counts - 1.0) / self.counts)
        if (slopes := self.slopes(view, np.arange(len(self)))) is None:
            return errors
        return np.hypot.reduce(np.einsum("olr,lk->okr", slopes * errors, self.mixing), axis=1)

    def slopes(self, view: View, rows: Integers) -> Floats | None:
        """Of the payoff in these rows, as (output, loss, row), by secants across the noise."""
        if not self.has_payoff:
            return None
        means, values, errors = self.means[:, rows], view.values[:, rows], view.errors[:, rows]
        slopes = []
        for loss, unit in enumerate(np.eye(len(means))):
            size = np.maximum(errors[loss], 1e-8 * np.abs(means[loss]) + 1e-150)
            up, down = (self.change(means, values, side * unit[:, None] * size) for side in (1, -1))
            slopes.append((up - down) / (2 * size))
        return np.stack(slopes, axis=1)
