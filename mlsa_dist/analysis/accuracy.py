"""How wrong each method is at each accuracy, and whether its own error bars say so."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlsa_dist.analysis.bootstrap import deviations
from mlsa_dist.analysis.replicas import Replicas, Row, bounded, record
from mlsa_dist.analysis.stores import DONE, FAILED, PENDING, REPLICA, Results
from mlsa_dist.display import shown_as
from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Floats
from mlsa_dist.store.labels import with_label

_STATISTICS = ("rmse", "bias", "sd", "variance", "cost", "seconds")
_DRIFT_LIMIT = 1.5
_ROW = ("method", "accuracy")


def summarize(
    results: Results, component: str | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Error, work and counts of replicas for each method and accuracy, pooled over the cases.

    `rmse`, `bias`, `sd`, `variance`, `cost`, `seconds` and `coverage` come with `_low` and
    `_high` bounds. They use every finished replica, flagged or not. Without a reference, `rmse`,
    `bias` and `coverage` are NaN, and `sd` is the spread alone, which excludes bias.
    """
    from mlsa_dist.analysis.notebook import summary_html  # it builds on this module

    replicas = Replicas(results, component, confidence)
    return shown_as(with_label(summary_of(replicas)), lambda: summary_html(replicas))


def summary_of(replicas: Replicas) -> xr.Dataset:
    stderr = replicas.read("stderr", "component")
    margin = stderr * replicas.z
    if "bias" in replicas.dataset:
        margin = margin + np.nan_to_num(np.abs(replicas.read("bias", "component")))
    records = []
    for row in replicas.rows:
        values = {"mean": float(row.estimate.mean(axis=0) @ row.weights)}
        for name in _STATISTICS:
            values |= record(name, row.statistics[name], replicas.confidence)
        records.append(values | _coverage(row, row.of(margin), replicas.z))
    names = [key for name in (*_STATISTICS, "coverage") for key in bounded(name)]
    summary = replicas.by_row(["mean", *names], records)
    counts = _counts(replicas)
    if "variant" in replicas.dataset:
        counts["variant"] = replicas.dataset["variant"].transpose(*_ROW).values
    return summary.assign({name: (_ROW, values) for name, values in counts.items()})


def _coverage(row: Row, margin: Floats, z: float) -> dict[str, float]:
    """The share of reported intervals that hold the reference, with Wilson's interval."""
    known = np.isfinite(row.error).all(axis=1) & ~np.isnan(margin).any(axis=1)
    if not (n := known.sum()):
        return {}
    share = float(np.mean((np.abs(row.error) <= margin)[known] @ row.weights))
    pull = z**2 / n
    half = np.sqrt(max(pull * share * (1 - share), 0) + pull**2 / 4)
    low, high = np.clip((share + pull / 2 + np.array([-half, half])) / (1 + pull), 0, 1)
    return {"coverage": share, "coverage_low": low, "coverage_high": high}


def _counts(replicas: Replicas) -> dict[str, NDArray[np.generic]]:
    dataset, status = replicas.dataset, replicas.status
    done, flagged, bits, leaning = (np.zeros(status.shape[1:3], dtype=int) for _ in range(4))
    leans = _leans_on_start(replicas)
    drifting = np.zeros_like(done, dtype=bool)
    flags = replicas.read("flags") if "flags" in dataset else np.zeros_like(status)
    drift = dataset["drift"].transpose(*REPLICA, "component").values if "drift" in dataset else None
    for row in replicas.rows:
        at = row.method, row.accuracy
        raised = np.nan_to_num(row.of(flags)).astype(int)
        done[at], flagged[at] = len(raised), np.count_nonzero(raised)
        bits[at] = np.bitwise_or.reduce(raised)
        leaning[at] = np.count_nonzero(row.of(leans))
        drifting[at] = drift is not None and _drifts(row.of(drift), row.case)
    return {
        "done": done,
        "pending": (status == PENDING).sum(axis=(0, 3)),
        # A finished replica whose estimate is not finite or has diverged is as good as failed.
        "failed": np.isin(status, (DONE, FAILED)).sum(axis=(0, 3)) - done,
        "flagged": flagged,
        "flags": bits,
        "drifting": drifting,
        "leaning": leaning,
    }


def _leans_on_start(replicas: Replicas) -> NDArray[np.bool_]:
    """Replicas written by version 0.1 say so only in their message."""
    leans = np.zeros(replicas.status.shape, dtype=bool)
    if "message" in replicas.dataset:
        said = np.frompyfunc(lambda text: "leans on its start" in str(text), 1, 1)
        leans = said(replicas.read("message")).astype(bool)
    if "leans_on_start" in replicas.dataset:
        leans |= replicas.read("leans_on_start") == 1
    return leans


def _drifts(drift: Floats, case: NDArray[np.intp]) -> bool:
    """Whether the chains of some case are still on their way, judged by all of them together."""
    first = np.unique(case, return_index=True)[1]
    scores = np.clip(np.nan_to_num(drift), -1e6, 1e6)
    n, total, squares = (
        np.add.reduceat(x, first) for x in (1.0 - np.isnan(drift), scores, scores**2)
    )
    n, total, squares = n[n > 1], total[n > 1], squares[n > 1]
    # A few scores may agree by luck, so their spread is taken to be at least nominal.
    variance = np.maximum((squares - total**2 / n) / (n - 1), n < 10)
    return bool((np.abs(total / n) - _DRIFT_LIMIT > 2 * np.sqrt(variance / n)).any())


def normality(results: Results, component: str | None = None) -> xr.Dataset:
    """The law of (estimate - reference) / accuracy, for each method and accuracy.

    `mean` and `sd` describe it, and `predicted_sd` is what the reported standard errors expect.
    `skewness`, `excess_kurtosis` and `p_value` (Shapiro and Wilk's test) compare its shape with a
    normal law's. They need 8 replicas, and no reference.
    """
    return with_label(normality_of(Replicas(results, component)))


def normality_of(replicas: Replicas) -> xr.Dataset:
    from scipy import stats

    if replicas.is_function:
        raise InputError("A function has an error law at each node: name one as the component.")
    stderr = replicas.read("stderr", "component")
    records = []
    for row in replicas.rows:
        accuracy = replicas.accuracies[row.accuracy]
        reported = row.of(stderr)[row.of(stderr) < 1e150]
        values = {
            "mean": row.statistics["bias"].value / accuracy,
            "sd": row.statistics["sd"].value / accuracy,
            "predicted_sd": np.sqrt(np.mean(reported**2)) / accuracy if reported.size else np.nan,
        }
        scores = standard_scores(row)
        if len(scores) >= 8:
            # Beyond 5,000 values the test's p-value is not calibrated.
            some = scores[:: -(-len(scores) // 5000)]
            values["skewness"] = stats.skew(scores, bias=False)
            values["excess_kurtosis"] = stats.kurtosis(scores, bias=False)
            values["p_value"] = stats.shapiro(some).pvalue
        records.append(values)
    names = ["mean", "sd", "predicted_sd", "skewness", "excess_kurtosis", "p_value"]
    return replicas.by_row(names, records)


def standard_scores(row: Row) -> Floats:
    """Errors with mean 0 and variance 1. Cases that are large enough are scaled one by one."""
    values = row.error[:, 0] if np.isfinite(row.error).all() else row.estimate[:, 0]
    if np.bincount(row.case)[row.case].min() >= 20:
        groups = np.split(values, np.flatnonzero(np.diff(row.case)) + 1)
    elif np.isfinite(row.error).all():
        groups = [values]
    else:
        distance, paired = deviations(values, row.case)
        groups = [distance[paired]]
    scores = [(g - g.mean()) / g.std(ddof=1) for g in groups if len(g) > 1 and np.ptp(g) > 0]
    return np.concatenate(scores) if scores else np.empty(0)
