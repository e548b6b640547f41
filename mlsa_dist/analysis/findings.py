"""What a study shows, and what casts doubt on it, in sentences."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlsa_dist.analysis.bootstrap import DRAWS, MIN_REPLICAS, Estimate
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.scaling import Curve, ratio
from mlsa_dist.analysis.stores import DONE, FAILED
from mlsa_dist.analysis.wording import accuracy_label, count, listing, number
from mlsa_dist.outcome import Flag, Floats

_FLAGGED_SHARE = 0.1
_FAR = np.log(8)
"""Errors further apart than this, in logarithms, are not compared."""


def error_name(replicas: Replicas) -> str:
    return "RMSE" if replicas.has_reference else "standard deviation"


def doubtful(summary: xr.Dataset) -> NDArray[np.bool_]:
    """Rows with enough wrong in them that their figures should not be taken as they stand."""
    bad, tried = summary["flagged"] + summary["failed"], summary["done"] + summary["failed"]
    return (summary["drifting"] | (bad > _FLAGGED_SHARE * tried)).values


def finding(replicas: Replicas, summary: xr.Dataset) -> list[str]:
    """Which method wins, where and by how much. The first sentence is the headline."""
    if not replicas.rows:
        return ["No replica has finished."]
    curves = {m: Curve.of(replicas, m, "cost") for m in range(len(replicas.methods))}
    curves = {m: curve for m, curve in curves.items() if curve.columns}
    if not curves:
        return [f"The finished replicas give no {error_name(replicas)} to compare."]
    # Exact sampling is a yardstick that few real models offer, so it does not compete.
    exact = _exact_methods(replicas)
    rivals = {m: curve for m, curve in curves.items() if m not in exact}
    if len(rivals) < 2:
        rivals = curves
    race = _Race(replicas, curves, list(rivals))
    sentences = list(race.sentences())
    if doubtful(summary)[race.winner].any():
        name = replicas.methods[race.winner]
        sentences.append(f"Some results of {name} are in doubt: see the warnings.")
    if max(len(row.case) for row in replicas.rows_of(race.winner)) < MIN_REPLICAS:
        sentences.append("This is a rough guide, from too few replicas to measure an error by.")
    return sentences


def _exact_methods(replicas: Replicas) -> set[int]:
    if "level_resolution" not in replicas.dataset or not replicas.dataset.sizes["level"]:
        return set()
    first = replicas.dataset["level_resolution"].isel(level=0)
    return set(np.flatnonzero(first.isnull().all(["case", "accuracy", "replica"]).values).tolist())


class _Race:
    """The methods at one error: a tight one, at which the winner was measured."""

    def __init__(self, replicas: Replicas, curves: dict[int, Curve], rivals: list[int]) -> None:
        self.replicas, self.curves, self.rivals = replicas, curves, rivals
        best = sorted(float(curves[m].error[0].min()) for m in rivals)
        top = min(rivals, key=lambda m: curves[m].error[0].min())
        # To be cheapest at an error far looser than another method's best is no win.
        within = min(curves[top].error[0].max() + np.log(2), best[0] + _FAR)
        self.alone = len(rivals) == 1 or best[1] > within
        self.error, self.winner = best[0], top
        if self.alone:
            return
        # Giving up a factor of two in error is worth it if more of the rivals were measured there.
        close = [error for error in best if error <= best[1] + np.log(2)]
        for error in best[len(close) - 1 :]:
            self.error, self.winner = error, self.cheapest(error)
            if curves[self.winner].error[0].min() <= error:
                break

    def work(self, method: int, error: float, work: str = "cost") -> Floats:
        curve = self.curves[method] if work == "cost" else Curve.of(self.replicas, method, work)
        if not curve.columns:
            return np.full(DRAWS + 1, np.nan)
        needed = curve.work_at(np.full(DRAWS + 1, error))
        # With no slope to follow, a run that beat the error still shows what is enough for it.
        if not np.isfinite(needed[0]) and (enough := curve.error[0] <= error).any():
            return curve.work[:, np.where(enough, curve.work[0], np.inf).argmin()]
        return needed

    def cheapest(self, error: float) -> int:
        return min(self.rivals, key=lambda m: np.nan_to_num(self.work(m, error)[0], nan=np.inf))

    def gain(self, method: int, work: str = "cost") -> Estimate:
        return ratio(self.work(method, self.error, work), self.work(self.winner, self.error, work))

    def sentences(self) -> Iterator[str]:
        names, measure = self.replicas.methods, error_name(self.replicas)
        winner, at = names[self.winner], f"{measure} {number(np.exp(self.error))}"
        cost = number(np.exp(self.work(self.winner, self.error)[0]))
        if self.alone:
            only = "Only " if len(self.rivals) > 1 else ""
            yield f"{only}{winner} reaches {at}, at a cost of {cost} a replica."
            yield from (f"{names[m]} {self._needs(m)}." for m in self.curves if m != self.winner)
            return
        gains = {m: self.gain(m) for m in self.rivals if m != self.winner}
        gains = dict(sorted(gains.items(), key=lambda kv: np.nan_to_num(kv[1].value, nan=np.inf)))
        level = [
            names[m]
            for m, gain in gains.items()
            if np.isfinite(gain.value) and gain.interval(self.replicas.confidence)[0] <= 1
        ]
        # The headline gives the widest margin that needs no long extrapolation.
        near = [m for m in gains if self.curves[m].error[0].min() < self.error + np.log(3)]
        beaten = [m for m in near if gains[m].value > 1 and names[m] not in level]
        yield f"At {at}, {self._verdict(beaten[-1] if beaten else None, level)}."
        yield f"{winner} needs a cost of {cost} a replica{self._caveat(self.winner)}."
        for method in gains:
            yield f"{names[method]} {self._needs(method)}."
        yield from self._fastest(near)
        yield from self._crossover()
        for method in [m for m in self.curves if m not in self.rivals]:
            yield f"{names[method]}, on exact samples, {self._needs(method)}."

    def _verdict(self, beaten: int | None, level: list[str]) -> str:
        names = self.replicas.methods
        method = "method without exact samples" if len(self.rivals) < len(self.curves) else "method"
        if level and beaten is None:
            tied = listing([names[self.winner], *level])
            return f"no {method} is clearly the cheapest: {tied} are level within sampling error"
        text = f"{names[self.winner]} is the cheapest {method}"
        if beaten is not None:
            text += f": {number(self.gain(beaten).value, 2)} times cheaper than {names[beaten]}"
            text += " (extrapolated)" if self._caveat(beaten) or self._caveat(self.winner) else ""
        if level:
            text += f", though level with {listing(level, 4)} within sampling error"
        return text

    def _needs(self, method: int) -> str:
        gain, curve = self.gain(method), self.curves[method]
        if not np.isfinite(gain.value) or curve.error[0].min() > self.error + _FAR:
            return f"does not reach it: its best is {number(np.exp(curve.error[0].min()))}"
        low, high = gain.interval(self.replicas.confidence)
        text = f"needs {number(gain.value, 2)} times that cost"
        if number(low, 2) != number(high, 2):
            text += f" ({number(low, 2)} to {number(high, 2)})"
        if np.isfinite(time := self.gain(method, "seconds").value):
            text += f" and {number(time, 2)} times the time"
        return text + self._caveat(method)

    def _caveat(self, method: int) -> str:
        curve = self.curves[method]
        if curve.spans(self.error):
            return ""
        if np.isfinite(curve.work_at(np.full(DRAWS + 1, self.error))[0]):
            return ", by extrapolation"
        return f", with which it reaches {number(np.exp(curve.error[0].min()))}"

    def _fastest(self, rivals: list[int]) -> Iterator[str]:
        times = {m: self.gain(m, "seconds") for m in rivals}
        ahead = [m for m in rivals if times[m].interval(self.replicas.confidence)[1] < 1]
        if ahead:
            names, best = self.replicas.methods, min(ahead, key=lambda m: times[m].value)
            yield (
                f"In CPU time, {names[best]} is {number(1 / times[best].value, 2)} times faster "
                f"than {names[self.winner]}{self._caveat(best)}."
            )

    def _crossover(self) -> Iterator[str]:
        loosest = sorted(self.curves[m].error[0].max() for m in self.rivals)[-2]
        leader = self.cheapest(loosest)
        if loosest <= self.error or leader == self.winner:
            return
        lead = ratio(self.work(self.winner, loosest), self.work(leader, loosest))
        if lead.interval(self.replicas.confidence)[0] > 1:
            names, errors = self.replicas.methods, np.linspace(self.error, loosest, 25)
            behind = [self.work(self.winner, e)[0] - self.work(leader, e)[0] for e in errors]
            turn = np.interp(0, np.maximum.accumulate(behind), errors)
            yield (
                f"At {error_name(self.replicas)} {number(np.exp(loosest))}, {names[leader]} "
                f"is {number(lead.value, 2)} times cheaper than {names[self.winner]}, which "
                f"takes the lead near {number(np.exp(turn), 2)}."
            )


def warnings(replicas: Replicas, summary: xr.Dataset) -> list[str]:
    """Everything that is missing from the figures, or doubtful in them."""
    notes = []
    if not replicas.has_reference:
        some = np.isfinite(replicas.reference).any()
        notes.append(
            f"{'Some cases have' if some else 'There is'} no reference value, so the error shown "
            "is the spread of the replicas, which excludes bias."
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
    def where(rows: NDArray[np.int_]) -> str:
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
