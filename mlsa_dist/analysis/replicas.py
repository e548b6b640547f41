"""The finished replicas of a store, row by row. A row is one method at one accuracy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtri

from mlsa_dist.analysis.bootstrap import (
    MIN_REPLICAS,
    Bootstrap,
    Estimate,
    deviations,
    root_mean_square,
    unknown,
)
from mlsa_dist.analysis.cases import are_alike
from mlsa_dist.analysis.stores import (
    DONE,
    REPLICA,
    Results,
    attribute,
    dataset_of,
    study_name,
)
from mlsa_dist.errors import InputError, suggest
from mlsa_dist.outcome import Floats

_DIVERGED = 1e70
"""The fourth power of a larger estimate would overflow."""
_LIKE_WEIGHT = 0.75
"""A case that has less of its weight in some row can move that row's pooled cost by a third."""
_VARIANCE_CONFIDENCE = 0.9
"""With less, five replicas that agree by luck pass for a method with no noise."""


@dataclass(frozen=True)
class Row:
    """Finished replicas, sorted by case. The last axis of `estimate` and `error` is the nodes."""

    method: int
    accuracy: int
    done: NDArray[np.bool_]
    """Which (case, replica) they are."""
    estimate: Floats
    error: Floats
    cost: Floats
    seconds: Floats
    weights: Floats
    """Of the nodes of a function. A scalar has one node."""
    _compared: dict[str, Estimate] = field(default_factory=dict, repr=False)

    @cached_property
    def case(self) -> NDArray[np.intp]:
        return np.nonzero(self.done)[0]

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        """This row's part of an array that leads with (case, method, accuracy, replica)."""
        return values[:, self.method, self.accuracy][self.done]

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        return Bootstrap(self.case, np.random.default_rng([self.method, self.accuracy]))

    @cached_property
    def work(self) -> dict[str, Estimate]:
        """The mean cost and seconds of a replica."""
        with np.errstate(over="ignore", invalid="ignore"):
            spent = {"cost": self.cost, "seconds": self.seconds}
            return {name: self._bootstrap.mean(x, positive=True) for name, x in spent.items()}

    @cached_property
    def statistics(self) -> dict[str, Estimate]:
        """rmse, bias, variance, sd, cost and seconds, pooled over the cases."""
        bootstrap, rng = self._bootstrap, np.random.default_rng([self.method, self.accuracy, 2])
        with np.errstate(over="ignore", invalid="ignore"):
            variance = self._variance(bootstrap, rng)
            return self.work | {
                "rmse": bootstrap.mean(self.error**2 @ self.weights, positive=True).root(),
                "bias": self._bias(bootstrap, variance.value),
                "variance": variance,
                "sd": variance.root(),
            }

    def error_to_compare(self, measure: str) -> Estimate:
        """The `rmse` or the `sd`, with draws that stay cautious when the replicas are few."""
        if measure not in self._compared:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                self._compared[measure] = self._error_to_compare(measure)
        return self._compared[measure]

    def _error_to_compare(self, measure: str) -> Estimate:
        distance, paired = deviations(self.estimate, self.case)
        spreads = distance[paired] ** 2 @ self.weights
        freedom = len(self.case) - len(np.unique(self.case))
        squares = self.error**2 @ self.weights if measure == "rmse" else spreads
        count = len(squares) if measure == "rmse" else freedom
        if len(self.case) < MIN_REPLICAS or not count:
            return root_mean_square(squares, np.nan, np.random.default_rng())
        # Errors may be heavier-tailed than normal ones, but a few that happen to be alike do not
        # show that they are lighter. So the noise is at least that of normal errors, whose share
        # of variance in the mean square is taken at the upper end of what the replicas allow.
        noisy_share = 1.0
        if measure == "rmse" and paired.all():
            upper = spreads.mean() * freedom / chdtri(freedom, _VARIANCE_CONFIDENCE)
            noisy_share = min(upper / squares.mean(), 1.0)
        normal = 2 * noisy_share * (2 - noisy_share)
        relative = squares / squares.mean()
        if measure == "rmse":
            scatter, known = deviations(relative, self.case)
            measured = np.mean(np.where(known, scatter, relative - 1) ** 2)
        else:
            measured = relative.var()
        rng = np.random.default_rng([self.method, self.accuracy, 1])
        return root_mean_square(squares, max(measured, normal) / count, rng)

    def _variance(self, bootstrap: Bootstrap, rng: np.random.Generator) -> Estimate:
        distance, paired = deviations(self.estimate, self.case)
        if not paired.all():
            bootstrap = Bootstrap(self.case[paired], rng)
        squares = distance[paired] ** 2 @ self.weights
        # The squares of a case share its mean (two of them are even equal), so in small cases
        # the independent unit is the case.
        _, first, counts = np.unique(self.case[paired], return_index=True, return_counts=True)
        if len(first) > 1 and counts.max() < 10:
            totals = np.add.reduceat(squares, first) / counts.mean()
            return Bootstrap(np.arange(len(first)), rng).mean(totals, positive=True)
        return bootstrap.mean(squares, positive=True)

    def _bias(self, bootstrap: Bootstrap, variance: float) -> Estimate:
        if len(self.weights) == 1:
            return bootstrap.mean(self.error[:, 0])
        # A function's bias is the norm of its mean error, less the noise left in that mean.
        cases = [self.error[self.case == case].mean(axis=0) for case in np.unique(self.case)]
        counts = self.done.sum(axis=1)[self.done.any(axis=1)]
        squares = np.square(cases) @ self.weights - variance / counts
        return unknown(float(np.sqrt(np.maximum(np.average(squares, weights=counts), 0))))


class Replicas:
    """One component of a store, in memory, with the loosest accuracy first."""

    def __init__(
        self, results: Results, component: str | None = None, confidence: float = 0.95
    ) -> None:
        if not 0.5 <= confidence <= 0.99:
            raise InputError(f"confidence must be between 0.5 and 0.99, not {confidence}.")
        self.confidence = confidence
        self.z = NormalDist().inv_cdf((1 + confidence) / 2)
        self.dataset = dataset = dataset_of(results).sortby("accuracy", ascending=False)
        self.name = study_name(dataset)
        self.methods = [str(label) for label in dataset["method"].values]
        self.accuracies: Floats = dataset["accuracy"].values.astype(float)
        self.components = [str(name) for name in dataset["component"].values]
        self.study = attribute(dataset, "study")
        self.target = self.study.get("target", {})
        self.is_function = self.target.get("kind") == "function" and component is None
        self.nodes = slice(None) if self.is_function else self._node(component)
        self.component = "function" if self.is_function else self.components[self.nodes][0]
        self.status = self.read("status")
        self.rows = list(self._rows())
        self.has_reference = all(np.isfinite(row.error).all() for row in self.rows)
        self.measure = "rmse" if self.has_reference else "sd"
        """The statistic that stands for the error."""

    @property
    def error_name(self) -> str:
        return "RMSE" if self.has_reference else "standard deviation"

    @cached_property
    def cases_are_alike(self) -> bool:
        """Whether one slope or rate can stand for all the cases."""
        return are_alike(self.dataset.isel(component=self.nodes))

    @cached_property
    def theory(self) -> Floats:
        """The slope that each method should have: over several cases, that of the hardest."""
        if "cost_exponent" not in self.dataset:
            return np.full(len(self.methods), np.nan)
        exponents = self.dataset["cost_exponent"].transpose("method", ...).values
        return -np.fmax.reduce(exponents.reshape(len(self.methods), -1), axis=1)

    @cached_property
    def shared_cases(self) -> NDArray[np.bool_]:
        """Whether each case has about the same weight in every row, if only none."""
        counts = np.array([row.done.sum(axis=1) for row in self.rows], float, ndmin=2)
        shares = counts / counts.max(axis=1, keepdims=True, initial=1)
        return shares.min(axis=0) >= _LIKE_WEIGHT * shares.max(axis=0)

    def of_cases(self, positions: list[int]) -> "Replicas":
        component = None if self.is_function else self.component
        return Replicas(self.dataset.isel(case=positions), component, self.confidence)

    def _node(self, component: str | None) -> slice:
        if component is not None and component not in self.components:
            hint = suggest(component, self.components[:20])
            raise InputError(f"The results have no component {component!r}. {hint}")
        index = 0 if component is None else self.components.index(component)
        return slice(index, index + 1)

    def read(self, name: str, *dims: str) -> NDArray[Any]:
        """A variable as (case, method, accuracy, replica, *dims), on the chosen component."""
        variable = self.dataset[name].isel(component=self.nodes, missing_dims="ignore")
        return variable.transpose(*REPLICA, *dims).values

    @cached_property
    def reference(self) -> Floats:
        """By case, method and node."""
        sizes = {dim: self.dataset.sizes[dim] for dim in ("case", "method", "component")}
        if "reference" not in self.dataset:
            return np.full(list(sizes.values()), np.nan)[..., self.nodes]
        # A selection may have left it with dimensions of length one that it does not depend on.
        known = self.dataset["reference"].variable.isel(
            accuracy=0, replica=0, missing_dims="ignore"
        )
        return known.set_dims(sizes).values[..., self.nodes]

    @cached_property
    def weights(self) -> Floats:
        count = len(self.components[self.nodes])
        return np.full(count, 1 / count)

    def _rows(self) -> Iterator[Row]:
        estimate = self.read("estimate", "component")
        cost, seconds = self.read("cost"), self.read("seconds")
        usable = (self.status == DONE) & (np.abs(estimate) < _DIVERGED).all(axis=-1)
        # One case without a reference leaves the pooled error of every row unknown.
        used = usable.any(axis=(2, 3))
        reference = self.reference if np.isfinite(self.reference[used]).all() else None
        for m, a in zip(*np.nonzero(usable.any(axis=(0, 3))), strict=True):
            done = usable[:, m, a]
            values = estimate[:, m, a][done].astype(float)
            truth = np.nan if reference is None else reference[np.nonzero(done)[0], m]
            spent = (cost[:, m, a][done].astype(float), seconds[:, m, a][done].astype(float))
            yield Row(int(m), int(a), done, values, values - truth, *spent, self.weights)

    def rows_of(self, method: int) -> list[Row]:
        return [row for row in self.rows if row.method == method]

    def tightest(self, least: int = 1) -> list[Row]:
        """For each method, the row of tightest accuracy that has at least this many replicas."""
        return list({row.method: row for row in self.rows if len(row.case) >= least}.values())

    def read_row(self, row: Row, name: str, *dims: str) -> Floats:
        """One row of a variable, as (replica, *dims), without loading the rest of it."""
        part = self.dataset[name].isel(method=row.method, accuracy=row.accuracy)
        part = part.isel(component=self.nodes, missing_dims="ignore")
        return part.transpose("case", "replica", *dims).values[row.done]

    def table(self, values: Mapping[str, tuple[Any, Any]], **coords: Any) -> xr.Dataset:
        """A result of the analysis, labelled as the store is."""
        attrs = {"study": self.name, "component": self.component, "confidence": self.confidence}
        table = xr.Dataset(values, attrs=attrs | {"error_measure": self.measure})
        labels = {"method": self.methods, "accuracy": self.accuracies} | coords
        return table.assign_coords({k: v for k, v in labels.items() if k in table.dims})

    def by_row(self, names: list[str], rows: list[dict[str, float]]) -> xr.Dataset:
        """A dataset over (method, accuracy) from one record for each of `self.rows`."""
        grids = {name: np.full((len(self.methods), len(self.accuracies)), np.nan) for name in names}
        for row, record in zip(self.rows, rows, strict=True):
            for name, value in record.items():
                grids[name][row.method, row.accuracy] = value
        return self.table({name: (("method", "accuracy"), grid) for name, grid in grids.items()})


def bounded(name: str) -> list[str]:
    """The names of a statistic and the two ends of its interval."""
    return [name, f"{name}_low", f"{name}_high"]


def record(name: str, estimate: Estimate, confidence: float) -> dict[str, float]:
    return dict(zip(bounded(name), (estimate.value, *estimate.interval(confidence)), strict=True))
