"""How work grows as the error falls, and what one method saves over another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from mlsa_dist.analysis.bootstrap import DRAWS, MIN_REPLICAS, Estimate, unknown
from mlsa_dist.analysis.replicas import Replicas, Row, bounded, record
from mlsa_dist.analysis.stores import Results
from mlsa_dist.errors import InputError, suggest
from mlsa_dist.outcome import Floats
from mlsa_dist.store.labels import with_label

WORK = ("cost", "seconds")
REACH = np.log(4.0)
"""No work is reported at an error that is more than this factor, in logarithms, from the measured
ones. Further out, a slope that is a little wrong gives a ratio that is absurd."""
_SLOPES = (-5.0, -1.0)
"""An extrapolation follows a slope between these. No estimator here is slower than the first or
faster than the second, so a fit outside them is noise or a bias that does not fall."""


@dataclass(frozen=True)
class Curve:
    """One method's points, in logarithms. Row 0 is measured and the others are bootstrap draws."""

    accuracy: Floats
    error: Floats
    work: Floats
    columns: list[int]
    """The index of each point's accuracy."""
    theory: float

    @classmethod
    def of(cls, replicas: Replicas, method: int, work: str, with_error: bool = True) -> "Curve":
        def estimates(row: Row) -> tuple[Estimate, Estimate]:
            return row.work[work], row.error_to_compare(replicas.measure)

        rows = [
            row
            for row in replicas.rows_of(method)
            if all(0 < each.value < np.inf for each in estimates(row)[: 1 + with_error])
        ]
        # A row of a few replicas would add its noise to a fit, and take away the fit's interval.
        sound = [row for row in rows if len(row.case) >= MIN_REPLICAS]
        rows = sound if len(sound) > 1 else rows
        columns = [row.accuracy for row in rows]

        def logs(which: int) -> Floats:
            values = np.array([np.append(*estimates(row)[which]) for row in rows])
            with np.errstate(divide="ignore"):
                return np.log(values.reshape(len(rows), DRAWS + 1).T)

        accuracy = np.tile(np.log(replicas.accuracies[columns]), (DRAWS + 1, 1))
        return cls(accuracy, logs(1), logs(0), columns, replicas.theory[method])

    @cached_property
    def slope(self) -> Floats:
        """Of work against error. The noise is in the error, so that is what is regressed."""
        falls = fit_slope(self.work, self.error)
        with np.errstate(divide="ignore"):
            return np.where(falls >= 0, -np.inf, 1 / falls)

    @cached_property
    def onward(self) -> Floats:
        """The slope beyond the measured points: the fitted one, or else the theory's."""
        return np.clip(np.where(np.isnan(self.slope), self.theory, self.slope), *_SLOPES)

    @cached_property
    def backward(self) -> Floats:
        """The slope towards looser errors. Work may have a floor there, such as a pilot's, so it
        falls no faster than it does between the two loosest accuracies."""
        if len(self.columns) < 2:
            return self.onward
        pair = np.argsort(self.accuracy[0])[-2:]
        local = np.diff(self.work[:, pair])[:, 0] / np.diff(self.accuracy[0, pair])[0]
        return np.fmax(self.onward, np.minimum(local, 0.0))

    def work_at(self, error: Floats) -> Floats:
        """The log of the least work that reaches a log error, given for each draw.

        Between measured points it is interpolated. Beyond them it follows `onward` or `backward`.
        """
        order = np.argsort(self.work[0])
        work, reached = self.work[:, order], self.error[:, order]
        draw, enough = np.arange(len(work)), reached <= error[:, None]
        slope = np.where(enough.any(axis=1), self.backward, self.onward)
        after = np.where(enough.any(axis=1), enough.argmax(axis=1), reached.argmin(axis=1))
        before = np.maximum(after - 1, 0)
        gap = error - reached[draw, after]
        with np.errstate(divide="ignore", invalid="ignore"):
            local = (work[draw, after] - work[draw, before]) / (
                reached[draw, after] - reached[draw, before]
            )
            rise = gap * np.where(enough.any(axis=1) & (after > 0), local, slope)
            return work[draw, after] + np.where(gap == 0, 0, rise)

    def spans(self, error: float) -> bool:
        return bool(self.error[0].min() <= error <= self.error[0].max())

    def reaches(self, error: float) -> bool:
        """Whether the work at this log error is measured, or a short extrapolation."""
        slack = REACH + 1e-9
        return bool(self.error[0].min() - slack <= error <= self.error[0].max() + slack)


def fit_slope(x: Floats, y: Floats) -> Floats:
    """Least squares slopes, one for the measured points (row 0) and one for each draw.

    Where the points stray from the line by more than their sampling error, the draws are given
    that much more noise, so that a curve does not get the tight interval of a straight line.
    """
    points = x.shape[1]
    if points < 2 or np.ptp(x[0]) < 1e-9:
        return np.full(len(x), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        x, y = x - x.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True)
        if points > 2:
            residual = y - x * (x[0] @ y[0]) / (x[0] @ x[0])
            scatter = residual[0] @ residual[0] / (points - 2)
            excess = scatter - residual[1:].var(axis=0).sum() / (points - 1)
            if excess > 0:
                y[1:] += np.random.default_rng(0).normal(0, np.sqrt(excess), y[1:].shape)
        return (x * y).sum(axis=1) / (x * x).sum(axis=1)


def estimate_of(values: Floats) -> Estimate:
    """From a measured value followed by its draws."""
    return Estimate(float(values[0]), values[1:]) if np.isfinite(values[0]) else unknown()


def slopes(results: Results, component: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """Log-log slopes of `work` (cost, seconds) `against` the error and the accuracy, by method.

    `slope` has `_low` and `_high` bounds, and `theory` stands beside it. The error is the RMSE,
    or the standard deviation if there is no reference. A slope is NaN with fewer than two
    accuracies, against an error that does not fall, or over unlike cases: select one of those.
    """
    return with_label(slopes_of(Replicas(results, component, confidence)))


def slopes_of(replicas: Replicas) -> xr.Dataset:
    values = np.full((3, len(replicas.methods), 2, 2), np.nan)
    for m in range(len(replicas.methods) if replicas.cases_are_alike else 0):
        for w, work in enumerate(WORK):
            every = Curve.of(replicas, m, work, with_error=False)
            fits = Curve.of(replicas, m, work).slope, fit_slope(every.accuracy, every.work)
            for against, fit in enumerate(fits):
                slope = record("slope", estimate_of(fit), replicas.confidence)
                values[:, m, w, against] = list(slope.values())
    dims = ("method", "work", "against")
    variables = {name: (dims, grid) for name, grid in zip(bounded("slope"), values, strict=True)}
    table = replicas.table(variables, work=list(WORK), against=["error", "accuracy"])
    return table.assign(theory=("method", replicas.theory))


def speedup(
    results: Results,
    baseline: str | None = None,
    component: str | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """The baseline's `work` (cost, seconds) over each method's, at the error the method reached.

    `speedup` has `_low` and `_high` bounds. `extrapolated` marks errors outside those that the
    baseline was measured at, and more than a factor of four outside there is no figure. The
    default baseline is the method that needs the most cost.
    """
    return with_label(speedup_of(Replicas(results, component, confidence), baseline))


def speedup_of(replicas: Replicas, baseline: str | None = None) -> xr.Dataset:
    if baseline is not None and baseline not in replicas.methods:
        hint = suggest(baseline, replicas.methods)
        raise InputError(f"The results have no method {baseline!r} to be the baseline. {hint}")
    base = costliest(replicas) if baseline is None else replicas.methods.index(baseline)
    shape = len(replicas.methods), len(replicas.accuracies), len(WORK)
    values, extrapolated = np.full((3, *shape), np.nan), np.zeros(shape, dtype=bool)
    for w, work in enumerate(WORK):
        other = Curve.of(replicas, base, work)
        for m in range(len(replicas.methods) if other.columns else 0):
            curve = Curve.of(replicas, m, work)
            for point, a in enumerate(curve.columns):
                error, own = curve.error[:, point], curve.work[:, point]
                extrapolated[m, a, w] = not other.spans(error[0])
                if not other.reaches(error[0]):
                    continue
                gain = ratio(own if m == base else other.work_at(error), own)
                values[:, m, a, w] = list(record("speedup", gain, replicas.confidence).values())
    dims = ("method", "accuracy", "work")
    variables = {name: (dims, grid) for name, grid in zip(bounded("speedup"), values, strict=True)}
    table = replicas.table(variables | {"extrapolated": (dims, extrapolated)}, work=list(WORK))
    return table.assign_attrs(baseline=replicas.methods[base])


def ratio(log_top: Floats, log_bottom: Floats) -> Estimate:
    with np.errstate(over="ignore", invalid="ignore"):
        difference = log_top - log_bottom
        return estimate_of(np.exp(difference)) if np.isfinite(difference[0]) else unknown()


def cost_curves(replicas: Replicas) -> dict[int, Curve]:
    """Of the methods that have both a cost and an error at some accuracy."""
    curves = {m: Curve.of(replicas, m, "cost") for m in range(len(replicas.methods))}
    return {m: curve for m, curve in curves.items() if curve.columns}


def costliest(replicas: Replicas) -> int:
    """The method that needs the most cost for the tightest error that all of them reached."""
    if not (curves := cost_curves(replicas)):
        return 0
    # A method with no slope to follow has no cost at any other error to compare with.
    curves = {m: c for m, c in curves.items() if np.isfinite(c.onward[0])} or curves
    error = np.full(DRAWS + 1, max(curve.error[0].min() for curve in curves.values()))
    return max(curves, key=lambda m: np.nan_to_num(curves[m].work_at(error)[0], nan=-np.inf))
