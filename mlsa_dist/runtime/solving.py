"""`solve`: one target to a given RMSE, with no study to write."""

from __future__ import annotations

import html
import logging
import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.methods.auto import Auto, search
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.points import KindOrAuto, check_kind
from mlsa_dist.models import LevelModel
from mlsa_dist.models.base import check_count
from mlsa_dist.outcome import Floats, Outcome
from mlsa_dist.runtime.clusters import Cluster
from mlsa_dist.runtime.crashes import explain_crashes
from mlsa_dist.runtime.running import drive
from mlsa_dist.runtime.tightening import Request, solve_in_store
from mlsa_dist.store.files import Location
from mlsa_dist.surface import surface_of
from mlsa_dist.targets import Function, TailRisk, Target
from mlsa_dist.targets.base import check_number

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("mlsa_dist")


def _figure(value: float, error: float) -> str:
    """As many digits as show the first two of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    leading = math.floor(math.log10(max(abs(value), error)))
    digits = min(leading - math.floor(math.log10(error)) + 2, 17)
    return f"{value:#.{max(digits, leading + 1 if leading < 12 else 0)}g}".rstrip(".")


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """What `solve` found.

    `estimate`, `stderr` and `bias` are floats for a scalar target, an ES included, and arrays for a
    vector one or a list of `alpha`. For a `Function`, `estimate` is a `Surface` and the other two
    are root mean squares over the box. `bias` estimates the size of the bias, and is infinite if
    nothing bounds it.
    """

    estimate: Any
    stderr: Any
    bias: Any
    cost: float
    """All the work, pilots included, in the model's unit."""
    seconds: float
    """CPU time, without compilation."""
    converged: bool
    message: str
    """The scheme that was chosen and, if it did not converge, why."""
    seed: int
    """It gives the same result again."""
    _target: Target = field(repr=False)
    _outcome: Outcome = field(repr=False)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """estimate ± (z·stderr + bias). For a `Function`, two functions of its parameters."""
        if not 0 < check_number("confidence", confidence) < 1:
            raise InputError(f"`confidence` must lie between 0 and 1, not {confidence:g}.")
        z = NormalDist().inv_cdf((1 + confidence) / 2)
        if not callable(self.estimate):
            margin = z * self.stderr + self.bias
            return self.estimate - margin, self.estimate + margin

        def end(side: int, /, **point: Any) -> Any:
            return self.estimate(**point) + side * (z * self.estimate.stderr(**point) + self.bias)

        return partial(end, -1), partial(end, 1)

    @property
    def components(self) -> dict[str, float]:
        """The estimate by name, which for an ES includes the VaR."""
        return dict(zip(self._target.components, self._outcome.estimate.tolist(), strict=True))

    @property
    def table_stderr(self) -> Any:
        """How far a `ScenarioTable` of this size could be from the law that it was drawn from, as
        a standard error. It is no part of `stderr`, and is None if the rows were not screened."""
        found = self._outcome.extras.get("table_stderr")
        return None if found is None else _headline(self._target, np.asarray(found.values))

    @cached_property
    def levels(self) -> xr.Dataset:
        """Each level's term, variance, samples, cost, time and resolution, without the pilots."""
        import xarray as xr

        levels, names = self._outcome.levels, list(self._target.components)
        variables: dict[str, Any] = {}
        for name in ("estimate", "variance"):
            values = np.reshape([getattr(level, name) for level in levels], (-1, len(names)))
            variables[f"level_{name}"] = (("level", "component"), values)
        for name in ("samples", "cost", "seconds", "resolution"):
            variables[f"level_{name}"] = ("level", [float(getattr(each, name)) for each in levels])
        return xr.Dataset(variables, {"level": np.arange(len(levels)), "component": names})

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        if callable(self.estimate):
            errors = f"stderr {self.stderr:.2g}, bias {self.bias:.2g} (RMS over the box)"
            rows += [("function", repr(self.estimate)), ("error", errors)]
        else:
            outcome, z = self._outcome, NormalDist().inv_cdf(0.975)
            columns = zip(outcome.stderr, _bias(outcome), strict=True)
            for (name, value), (stderr, bias) in zip(self.components.items(), columns, strict=True):
                low, high = (_figure(value + s * (z * stderr + bias), stderr) for s in (-1, 1))
                detail = f"95% interval [{low}, {high}], stderr {stderr:.2g}, bias {bias:.2g}"
                bounded = math.isfinite(stderr + bias)
                rows.append(
                    (name, f"{_figure(value, stderr)}   {detail if bounded else 'no error bar'}")
                )
        model = self._target.model
        timed = isinstance(model, LevelModel) and model.cost is None
        work = "" if timed else f"{self.cost:.3g} {model.unit}s, "
        reason, _, scheme = self.message.rpartition("Scheme: ")
        rows += [
            ("cost", f"{work}{self.seconds:.2g} s of CPU, seed {self.seed}"),
            ("scheme", scheme),
        ]
        if not self.converged:
            why = reason.removeprefix("Not converged: ") or "; ".join(self._outcome.flags.explain())
            rows.insert(0, ("NOT CONVERGED", why.strip()))
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:<{width}}  {text}" for name, text in rows)

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return f"<table>{''.join(row.format(*map(html.escape, r)) for r in self._rows())}</table>"


def _bias(outcome: Outcome) -> Floats:
    return np.abs(np.asarray(outcome.extras["bias"].values, np.float64))


def _headline(target: Target, figures: Floats) -> Any:
    """What was asked for: a float, or an array for a vector or for a list of `alpha`."""
    if isinstance(target, TailRisk):
        return figures[: len(target.alphas)] if target.has_alpha_list else float(figures[0])
    return float(figures[0]) if len(figures) == 1 else figures


def _positive(name: str, value: float) -> float:
    if check_number(name, value) <= 0:
        raise InputError(f"`{name}` must be positive, not {value:g}.")
    return float(value)


def _so_far(budget: Budget) -> str:
    value, stderr = budget.best.value[0], budget.best.stderr[0]
    return f"{_figure(value, stderr)} ± {stderr:.2g}" if budget.best.levels else "pilot"


def solve(
    target: Target,
    rmse: float,
    seed: int | None = None,
    max_cost: float | None = None,
    cluster: Cluster = None,
    *,
    workers: int | None = None,
    progress: bool = True,
    sampling: KindOrAuto = "auto",
    store: Location | None = None,
) -> Solution:
    """Estimate a target to a root mean square error of `rmse`, with every setting from pilots.

    `rmse` holds for each component of a vector, for the ES of an `ExpectedShortfall`, and over the
    box for a `Function`. `max_cost`, in the model's unit, stops the work early. `cluster` and
    `workers` are as for `run`, and change no number. Check `converged` before using the result.

    `sampling` is "random" or "sobol". By default, Sobol' points are used where they gain.

    With a `store`, a run that was stopped resumes, and a tighter `rmse` builds on the runs before.
    `max_cost`, `cost` and `seconds` then count all of the store's runs.
    """
    if not isinstance(target, Target):
        raise InputError(
            f"`solve` takes a target such as ValueAtRisk(model, 0.99), not {target!r}."
        )
    rmse = _positive("rmse", rmse)
    max_cost = None if max_cost in (None, math.inf) else _positive("max_cost", max_cost)
    check_kind(sampling, target.model)
    seed = None if seed is None else check_count("seed", seed, 0, 2**128)

    def begin(aim: float, limit: float | None) -> tuple[Rounds[Outcome], Callable[[], str]]:
        budget = Budget(target, limit)
        return search(budget, target, aim, sampling), partial(_so_far, budget)

    explain_crashes()
    if store is None:
        seed = secrets.randbits(32) if seed is None else seed
        for notice in target.check():
            log.warning(notice)
        rounds, detail = begin(rmse, max_cost)
        parts, title = (seed, "", Auto.name, rmse, 0), "solve" if progress else None
        outcome, cost, seconds = drive(rounds, target, parts, cluster, workers, title, detail)
    else:
        request = Request(rmse, max_cost, sampling)
        outcome, cost, seconds, seed = solve_in_store(
            target, request, seed, store, begin, cluster, workers, progress
        )
    figures: list[Any] = [outcome.estimate, outcome.stderr, _bias(outcome)]
    if isinstance(target, Function):
        errors = (float(np.sqrt(np.mean(each**2))) for each in figures[1:])
        figures = [surface_of(target.over, outcome), *errors]
    else:
        figures = [_headline(target, each) for each in figures]
    if sampling == "sobol" and "table_stderr" in outcome.extras:
        log.warning('sampling="sobol" had no effect: the rows of a table get random samples.')
    if outcome.flags:
        log.warning(outcome.message or "; ".join(outcome.flags.explain()))
    estimate, stderr, bias = figures
    return Solution(
        estimate,
        stderr,
        bias,
        cost,
        seconds,
        not outcome.flags,
        outcome.message,
        seed,
        target,
        outcome,
    )
