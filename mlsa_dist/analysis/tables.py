"""A summary as tables of text, which the terminal, LaTeX and the report each lay out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mlsa_dist.analysis import cautions
from mlsa_dist.analysis.accuracy import normality_of, summary_of
from mlsa_dist.analysis.cases import case_title
from mlsa_dist.analysis.findings import finding
from mlsa_dist.analysis.levels import level_rates_of
from mlsa_dist.analysis.replicas import Replicas, Row, bounded
from mlsa_dist.analysis.scaling import slopes_of, speedup_of
from mlsa_dist.analysis.wording import MISSING, accuracy_label, fixed, listing, number

Record = dict[str, Any]
_MOST_CASES = 12
"""Unlike cases each get their own table of rates, and more of those would bury the summary."""


@dataclass(frozen=True)
class Table:
    """The first column holds users' labels. The others are ours, and numeric."""

    caption: str
    header: list[str]
    rows: list[list[str]]

    def without(self, *names: str) -> "Table":
        kept = [index for index, name in enumerate(self.header) if name not in names]
        header, *rows = ([row[index] for index in kept] for row in [self.header, *self.rows])
        return Table(self.caption, header, rows)

    def grouped(self) -> Iterator[tuple[bool, list[str]]]:
        """Each row, and whether it is the first of its label."""
        for index, row in enumerate(self.rows):
            yield index == 0 or row[0] != self.rows[index - 1][0], row


def records(dataset: xr.Dataset) -> list[Record]:
    """One flat record for each combination of the dataset's coordinates."""
    return dataset.to_dataframe().reset_index().to_dict("records")


def with_interval(values: Record, name: str, show: Callable[[float], str] = number) -> str:
    value, low, high = (show(values[key]) for key in bounded(name))
    return value if MISSING in (value, low) or low == high else f"{value} [{low}, {high}]"


class Summary:
    """The statistics of one component. Those that only the report shows are found on demand."""

    def __init__(self, replicas: Replicas, baseline: str | None = None) -> None:
        self.replicas = replicas
        self.errors = summary_of(replicas)
        self.slopes = slopes_of(replicas)
        self.speedup = speedup_of(replicas, baseline)
        self.winner, self.finding = finding(replicas, self.errors)
        self.warnings = cautions.warnings(replicas, self.errors)
        self._baseline = baseline

    def by_case(self, most: int | None = None) -> list["Summary"]:
        """A summary of each case, or of so many of them, evenly spaced."""
        size = self.replicas.dataset.sizes["case"]
        positions = np.unique(np.linspace(0, size - 1, min(most or size, size)).round())
        return [Summary(self.replicas.of_cases([int(at)]), self._baseline) for at in positions]

    @cached_property
    def rated(self) -> list["Summary"]:
        """The summaries that slopes and rates are read from, since unlike cases share none."""
        return [self] if self.replicas.cases_are_alike else self.by_case(_MOST_CASES)

    @property
    def case_title(self) -> str:
        """Which case of a sweep this is, or nothing if it is several or there is no sweep."""
        return case_title(self.replicas.dataset)

    @cached_property
    def rows(self) -> list[Record]:
        """One record for each method and accuracy that the study asked for."""
        table = self.errors.assign(
            doubtful=(("method", "accuracy"), cautions.doubtful(self.errors))
        )
        for work in ("cost", "seconds"):
            part = self.speedup.sel(work=work, drop=True)
            names = dict(zip(bounded("speedup"), bounded(f"{work}_speedup"), strict=True))
            table = table.merge(
                part.rename(names | {"extrapolated": f"{work}_speedup_extrapolated"})
            )
        return [row for row in records(table) if row["done"] + row["pending"] + row["failed"]]

    @cached_property
    def normality(self) -> xr.Dataset:
        return normality_of(self.replicas)

    @cached_property
    def multilevel_rows(self) -> list[Row]:
        """The tightest row of each method that has several levels there."""
        replicas = self.replicas
        if "level_samples" not in replicas.dataset or replicas.is_function:
            return []
        samples = ((r, replicas.read_row(r, "level_samples", "level")) for r in replicas.tightest())
        return [row for row, counts in samples if (counts[:, 1:] > 0).any()]

    @cached_property
    def levels(self) -> xr.Dataset:
        return level_rates_of(self.replicas, self.multilevel_rows)

    @property
    def title(self) -> str:
        replicas = self.replicas
        cases = replicas.dataset.sizes["case"]
        what = "root mean square over the box" if replicas.is_function else replicas.component
        title = ", ".join(filter(None, [f"{replicas.name}: {what}", self.case_title]))
        if cases > 1:
            return f"{title}, pooled over {cases} cases"
        truths = set(replicas.reference.ravel().tolist())
        if replicas.has_reference and len(truths) == 1 and math.isfinite(truth := truths.pop()):
            return f"{title}, reference {truth:.8g}"
        return title

    @property
    def legend(self) -> str:
        """What the marks in the tables mean."""
        parts = [
            f"Brackets hold {self.replicas.confidence:.0%} intervals.",
            "Cost and CPU seconds are means for one replica.",
        ]
        if self.compares:
            measure, baseline = self.replicas.error_name, self.speedup.attrs["baseline"]
            parts.append(f"Speed-up is in cost, over {baseline} at equal {measure}.")
            if any(_speedup(row).startswith("~") for row in self.rows):
                parts.append("~ marks an extrapolation.")
        if any(row["doubtful"] for row in self.rows):
            parts.append("! marks a row in doubt.")
        if not self.replicas.is_function and len(self.replicas.components) > 1:
            others = [c for c in self.replicas.components if c != self.replicas.component]
            parts.append(f"The store also holds {listing(others)}.")
        return " ".join(parts)

    @property
    def compares(self) -> bool:
        return int(self.speedup["speedup"].notnull().any(["accuracy", "work"]).sum()) > 1

    def error_table(self, wide: bool = True) -> Table:
        """Rows that have not started are left to the warnings. A narrow table fits 80 columns."""
        rows = [row for row in self.rows if row["done"] + row["failed"]]
        columns: dict[str, Callable[[Record], str]] = {
            "method": lambda r: r["method"],
            "accuracy": lambda r: accuracy_label(r["accuracy"]),
            "done": _done,
        }
        for name in ("pending", "failed", "flagged"):
            if wide and any(row[name] for row in rows):
                columns[name] = lambda r, name=name: str(r[name])  # type: ignore[misc]
        if self.replicas.has_reference:
            columns["RMSE"] = lambda r: _error(r, "rmse", wide)
            columns["bias"] = lambda r: number(r["bias"], 2)
            if wide:
                columns["sd"] = lambda r: number(r["sd"])
                columns["coverage"] = lambda r: _percent(r["coverage"])
        else:
            if not self.replicas.is_function:
                columns["mean"] = _mean
            columns["sd"] = lambda r: _error(r, "sd", wide)
        columns["cost"] = lambda r: number(r["cost"])
        columns["seconds"] = lambda r: number(r["seconds"], 3 if wide else 2)
        if self.compares:
            columns["speed-up"] = _speedup
        cells = [[show(row) for show in columns.values()] for row in rows]
        unknown = [name for name in ("sd", "coverage") if all(math.isnan(r[name]) for r in rows)]
        return Table(self.title, list(columns), cells).without(*unknown)

    def slope_table(self, wide: bool = True) -> Table:
        measure = "RMSE" if self.replicas.has_reference else "sd"
        fits = {
            f"{work_name} vs {against_name}": (work, against)
            for work, work_name in (("cost", "cost"), ("seconds", "time"))
            for against, against_name in (("error", measure), ("accuracy", "accuracy"))
        }
        found = {(r["method"], r["work"], r["against"]): r for r in records(self.slopes)}
        rows = []
        for method in self.replicas.methods:
            slopes = [found[method, *fit] for fit in fits.values()]
            if any(math.isfinite(slope["slope"]) for slope in slopes):
                cells = [with_interval(slope, "slope", fixed) for slope in slopes]
                if not wide:
                    cells[1:] = [fixed(slope["slope"]) for slope in slopes[1:]]
                rows.append([method, *cells, fixed(slopes[0]["theory"])])
        return Table(self._caption("Fitted log-log slopes"), ["method", *fits, "theory"], rows)

    def rate_table(self) -> Table:
        rates = {"weak": "weak_rate", "strong": "strong_rate", "cost": "cost_rate"}
        rows = []
        for row in self.multilevel_rows:
            at = row.method, row.accuracy
            found = {key: self.levels[key].values[at] for n in rates.values() for key in bounded(n)}
            depth = np.isfinite(self.levels["samples"].values[at]).sum()
            cells = [with_interval(found, name, fixed) for name in rates.values()]
            rows.append([*self._labels(row), str(depth), *cells])
        caption = "Rates over the levels after the first, as powers of the resolution"
        return Table(self._caption(caption), ["method", "accuracy", "levels", *rates], rows)

    def variant_table(self) -> Table:
        """Which variant of each grid was picked at each accuracy."""
        picked: dict[str, list[str]] = {}
        for row in self.rows:
            if row.get("variant"):
                picked.setdefault(row["variant"], []).append(accuracy_label(row["accuracy"]))
        rows = [[variant, ", ".join(accuracies)] for variant, accuracies in picked.items()]
        caption = "The best variants, picked on the even replicas and measured on the odd ones"
        return Table(self._caption(caption), ["variant", "accuracy"], rows)

    def _caption(self, text: str) -> str:
        return f"{text}: {self.case_title}" if self.case_title else text

    def normality_table(self, rows: list[Row]) -> Table:
        columns = {
            "mean": "mean",
            "sd": "sd",
            "reported sd": "predicted_sd",
            "skewness": "skewness",
            "excess kurtosis": "excess_kurtosis",
            "Shapiro–Wilk p": "p_value",
        }
        cells = []
        for row in rows:
            found = (self.normality[n].values[row.method, row.accuracy] for n in columns.values())
            cells.append([*self._labels(row), *(number(value, 2) for value in found)])
        return Table("The law of error / ε", ["method", "accuracy", *columns], cells)

    def _labels(self, row: Row) -> list[str]:
        replicas = self.replicas
        return [replicas.methods[row.method], accuracy_label(replicas.accuracies[row.accuracy])]


def _done(row: Record) -> str:
    asked = row["done"] + row["pending"] + row["failed"]
    done = str(asked) if row["done"] == asked else f"{row['done']}/{asked}"
    return f"! {done}" if row["doubtful"] else done


def _error(row: Record, name: str, wide: bool) -> str:
    return with_interval(row, name) if wide else number(row[name])


def _mean(row: Record) -> str:
    """To the digit at which the spread shows."""
    resolved = abs(row["mean"]) / row["sd"] if 0 < row["sd"] < math.inf else 1e3
    return number(row["mean"], min(3 + int(math.log10(max(resolved, 1))), 15))


def _percent(share: float) -> str:
    return MISSING if math.isnan(share) else f"{share:.0%}"


def _speedup(row: Record) -> str:
    text = number(row["cost_speedup"], 2)
    return f"~{text}" if row["cost_speedup_extrapolated"] and text != MISSING else text
