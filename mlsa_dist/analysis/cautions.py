"""What is missing from a study's figures, or casts doubt on them, in sentences."""

from collections import Counter
from collections.abc import Iterator
from shlex import quote

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlsa_dist.analysis.bootstrap import MIN_REPLICAS
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.stores import DONE, FAILED, problems_differ
from mlsa_dist.analysis.wording import accuracy_label, count, listing
from mlsa_dist.outcome import Flag

TOLERATED_SHARE = 0.1
"""A row is in doubt once more than this share of its replicas are flagged or failed. Sound checks
flag a few replicas by chance, so a smaller share would mark every row."""


def doubtful(summary: xr.Dataset) -> NDArray[np.bool_]:
    """Rows with enough wrong in them that their figures should not be taken as they stand."""
    bad, tried = summary["flagged"] + summary["failed"], summary["done"] + summary["failed"]
    return (summary["drifting"] | (bad > TOLERATED_SHARE * tried)).values


def leaning(summary: xr.Dataset) -> NDArray[np.bool_]:
    """Rows whose error depends on how close to the answer their chains were started."""
    return (summary["leaning"] > TOLERATED_SHARE * summary["done"]).values


def warnings(replicas: Replicas, summary: xr.Dataset) -> list[str]:
    """Everything that is missing from the figures, or doubtful in them."""
    notes = []
    if not replicas.has_reference:
        some = np.isfinite(replicas.reference).any()
        notes.append(
            f"{'Some cases have' if some else 'There is'} no reference value, so the error shown "
            "is the spread of the replicas, which excludes bias."
        )
    if not replicas.cases_are_alike:
        notes.append(
            "The cases are unlike, so slopes and rates are given for each and never pooled. "
            "The errors are pooled: use --by-case, or --case N."
        )
    if problems_differ(replicas.dataset):
        notes.append("The stores hold different problems, so their rows cannot be compared.")
    elif not replicas.shared_cases.all():
        notes.append(
            "The rows pool different cases, so their errors and speed-ups cannot be compared: "
            "use --by-case, or --case N."
        )
    started = (summary["done"] + summary["failed"]).values.any(axis=1)
    for m in np.flatnonzero(started).tolist():
        own = _method_warnings(replicas, m, summary.isel(method=m))
        notes += [f"{replicas.methods[m]}: {note}." for note in own]
    if waiting := int(summary["pending"].values[~started].sum()):
        labels = [replicas.methods[m] for m in np.flatnonzero(~started)]
        notes.append(f"{listing(labels, 12)}: not started, {count(waiting, 'replica')} pending.")
    done = summary["done"].values
    if ((done > 0) & (done < MIN_REPLICAS)).any():
        note = f"Rows with fewer than {MIN_REPLICAS} finished replicas have no intervals."
        if ((done >= MIN_REPLICAS).sum(axis=1) > 1).any():
            note += " Slopes and speed-ups do without them where two larger rows exist."
        notes.append(note)
    return notes


def _method_warnings(replicas: Replicas, method: int, summary: xr.Dataset) -> Iterator[str]:
    def where(rows: NDArray[np.int_ | np.bool_]) -> str:
        return "at accuracy " + listing([accuracy_label(a) for a in replicas.accuracies[rows > 0]])

    pending, failed, drifting = (summary[n].values for n in ("pending", "failed", "drifting"))
    if pending.any():
        yield f"{count(pending.sum(), 'replica')} pending {where(pending)}"
    if failed.any():
        lost, reasons = count(failed.sum(), "replica"), _reasons(replicas, method, failed.sum())
        yield f"{lost} failed {where(failed)} (not in the figures){reasons}"
    if summary["flagged"].any():
        flags = replicas.read("flags")
        raised = {
            r.accuracy: np.nan_to_num(r.of(flags)).astype(int) for r in replicas.rows_of(method)
        }
        for bit in (1 << i for i in range(int(summary["flags"].max()).bit_length())):
            counts = np.zeros(len(replicas.accuracies), dtype=int)
            counts[list(raised)] = [np.count_nonzero(bits & bit) for bits in raised.values()]
            if counts.any():
                meaning = Flag(bit).explain()[0] if bit in map(int, Flag) else f"flag {bit}"
                yield (
                    f"{counts.sum():,} of {count(int(summary['done'].sum()), 'replica')} flagged "
                    f"{where(counts)} (still in the figures): {meaning}"
                )
    if drifting.any():
        yield (
            f"{where(drifting)} the chains, taken together, have not forgotten their start. They "
            "may agree and all be wrong: start closer, or raise the gain"
        )
    if (leans := leaning(summary)).any():
        yield (
            f"{where(leans)} the estimate leans on its start, because the steps are too small "
            "for the theory's rate: raise the gain, or draw the start at random"
        )
    yield from _mixed_revisions(replicas, method)


def _mixed_revisions(replicas: Replicas, method: int) -> Iterator[str]:
    """A store that was extended after an upgrade may hold two estimators under one label."""
    if "revision" not in replicas.dataset:
        return
    stored = replicas.read("revision")
    rows = {row.accuracy: set(row.of(stored).tolist()) for row in replicas.rows_of(method)}
    if len(revisions := sorted(set().union(*rows.values()))) < 2:
        return
    mixed = [accuracy_label(replicas.accuracies[a]) for a, found in rows.items() if len(found) > 1]
    label = replicas.methods[method]
    if "variant" in replicas.dataset:
        label = str(replicas.dataset["variant"].values[method, next(iter(rows))]) or label
    yield (
        (f"the replicas at accuracy {listing(mixed)} mix" if mixed else "its accuracies mix")
        + f" revisions {listing([f'{each:g}' for each in revisions])} of the method, which are "
        f"different estimators. Compute them again with `mlsa run STUDY --redo {quote(label)}`"
    )


def _reasons(replicas: Replicas, method: int, failed: int) -> str:
    status = replicas.status[:, method]
    reasons: Counter[str] = Counter()
    if "message" in replicas.dataset:
        messages = replicas.dataset["message"].isel(method=method)
        texts = messages.transpose("case", "accuracy", "replica").values[status == FAILED]
        reasons.update(str(text).strip().rstrip(".")[:300] for text in texts)
    if (status == DONE).any() and failed > (status == FAILED).sum():
        reasons["the estimate is not finite, or has diverged"] = failed - (status == FAILED).sum()
    common = [text for text, _ in reasons.most_common() if text]
    more = f" (and {count(len(common) - 1, 'other message')})" if len(common) > 1 else ""
    return f": {common[0]}{more}" if common else ""
