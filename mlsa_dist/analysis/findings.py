"""What a study shows, in sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from mlsa_dist.analysis.accuracy import summary_of
from mlsa_dist.analysis.bootstrap import MIN_REPLICAS, Estimate
from mlsa_dist.analysis.cautions import doubtful, leaning
from mlsa_dist.analysis.race import Race, decide, work_to_reach
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.scaling import cost_curves, ratio
from mlsa_dist.analysis.stores import problems_differ
from mlsa_dist.analysis.wording import listing, number


class Finding(NamedTuple):
    winner: str | None
    """The label of the cheapest method, if the data show one."""
    sentences: list[str]
    """The first is the headline."""


def finding(replicas: Replicas, summary: xr.Dataset) -> Finding:
    """Which method wins, where and by how much."""
    if not replicas.rows:
        return Finding(None, ["No replica has finished."])
    if problems_differ(replicas.dataset):
        return Finding(None, ["The stores hold different problems, so no method is named."])
    if not (shared := replicas.shared_cases).all():
        return _on_shared_cases(replicas, np.flatnonzero(shared).tolist())
    if not (curves := cost_curves(replicas)):
        return Finding(None, [f"The finished replicas give no {replicas.error_name} to compare."])
    # Exact sampling is a yardstick that few real models offer, so it does not compete.
    exact = _exact_methods(replicas)
    rivals = [m for m in curves if m not in exact]
    race = decide(replicas, curves, rivals if len(rivals) > 1 else list(curves))
    names, leader = replicas.methods, race.leader
    sentences = list(_Wording(race).sentences())
    if leans := [m for m in curves if leaning(summary)[m].any()]:
        if leader in leans:
            sentences[0] += f" But {names[leader]} leans on its start."
        sentences.append(
            f"The error of {listing([names[m] for m in leans])} depends on how near the answer "
            "the chains started, so this comparison may reward the start and not the method. "
            "Raise the gains, and give every method the same random starts if it has none."
        )
    if doubtful(summary)[leader].any():
        sentences.append(f"Some results of {names[leader]} are in doubt: see the warnings.")
    if max(len(row.case) for row in replicas.rows_of(leader)) < MIN_REPLICAS:
        sentences.append("This is a rough guide, from too few replicas to measure an error by.")
    return Finding(names[leader] if race.is_won else None, sentences)


def _on_shared_cases(replicas: Replicas, cases: list[int]) -> Finding:
    """A method that lacks the hard cases would otherwise win by that alone."""
    if not cases:
        return Finding(None, ["The rows have finished different cases, so no method is named."])
    part = replicas.of_cases(cases)
    winner, (headline, *rest) = finding(part, summary_of(part))
    scope = f"This covers {len(cases)} of the {len(replicas.shared_cases)} cases"
    return Finding(winner, [f"{headline} {scope}, since some rows lack the others.", *rest])


def _exact_methods(replicas: Replicas) -> set[int]:
    if "level_resolution" not in replicas.dataset or not replicas.dataset.sizes["level"]:
        return set()
    first, cells = replicas.dataset.isel(level=0), ["case", "accuracy", "replica"]
    # A user's method need not report any level, and is then not known to be exact.
    has_levels = first["level_samples"].notnull().any(cells)
    exact = has_levels & first["level_resolution"].isnull().all(cells)
    return set(np.flatnonzero(exact.values).tolist())


class _Wording:
    def __init__(self, race: Race) -> None:
        self.race, self.names = race, race.replicas.methods
        self.leader, self.measure = self.names[race.leader], race.replicas.error_name
        self.near = [m for m in race.gains if not race.is_far(m)]

    def sentences(self) -> Iterator[str]:
        race, ends = self.race, np.exp(self.race.errors[[0, -1]])
        at, cost = f"{self.measure} {number(ends[0])}", number(np.exp(race.work(race.leader)[0]))
        if not self.near:
            only = "Only " if race.gains else ""
            yield f"{only}{self.leader} reaches {at}, at a cost of {cost} a replica."
        else:
            where = (
                f"At {at}" if ends[0] == ends[1] else f"On average over {at} to {number(ends[1])}"
            )
            yield f"{where}, {self._verdict()}."
            yield f"{self.leader} needs a cost of {cost} a replica{self._caveat(race.leader)}."
        yield from (f"{self.names[m]} {self._needs(m)}." for m in race.gains)
        if self.near:
            yield from self._settling()
            yield from self._fastest()
            yield from self._crossover()
        for method in [m for m in race.curves if m not in race.rivals]:
            yield f"{self.names[method]}, on exact samples, {self._needs(method)}."

    def _verdict(self) -> str:
        race, runner_up = self.race, self.near[0]
        method = "method without exact samples" if len(race.rivals) < len(race.curves) else "method"
        if not race.is_won:
            unbeaten = race.unbeaten(race.confidence)
            level = [self.names[m] for m in self.near if m in unbeaten]
            if not level:
                untried = listing([self.names[m] for m in unbeaten])
                return f"no {method} is clearly the cheapest, as the cost of {untried} is not known"
            tied = listing([self.leader, *level])
            return f"no {method} is clearly the cheapest: these replicas cannot tell {tied} apart"
        gain = race.gains[runner_up]
        return (
            f"{self.leader} is the cheapest {method}: {number(gain.value, 2)} times cheaper than "
            f"{'the next, ' * (len(race.gains) > 1)}{self.names[runner_up]}"
            f"{self._interval(gain, race.confidence)}"
            f"{self._caveat(runner_up, named=True) or self._caveat(race.leader, named=True)}"
        )

    @staticmethod
    def _interval(gain: Estimate, confidence: float) -> str:
        low, high = (number(end, 2) for end in gain.interval(confidence))
        return f" ({low} to {high})" if low != high else ""

    def _needs(self, method: int) -> str:
        race, errors = self.race, np.exp(self.race.curves[method].error[0])
        gain = race.gain(method)
        if race.is_far(method) or not np.isfinite(gain.value):
            return f"does not reach it: its best is {number(errors.min())}"
        if not race.curves[method].reaches(race.errors.max()):
            return f"was measured only at errors of {number(errors.max())} and less"
        text = f"needs {number(gain.value, 2)} times that cost"
        text += self._interval(gain, race.confidence)
        if np.isfinite(time := race.gain(method, "seconds").value):
            text += f" and {number(time, 2)} times the time"
        return text + self._caveat(method)

    def _caveat(self, method: int, named: bool = False) -> str:
        curve = self.race.curves[method]
        if all(curve.spans(error) for error in self.race.errors):
            return ""
        if np.isfinite(curve.onward[0]):
            return ", by extrapolation"
        best = number(np.exp(curve.error[0].min()))
        if named:
            return f", though {self.names[method]} was measured at {best}"
        return f", with which it reaches {best}"

    def _settling(self) -> Iterator[str]:
        if not self.race.is_won and (found := self.race.replicas_to_settle()):
            gap, replicas = found
            yield (
                f"About {int(float(f'{replicas:.2g}')):,} replicas would settle it, if the two "
                f"closest methods really differ by a factor of {number(gap, 2)}."
            )

    def _fastest(self) -> Iterator[str]:
        race = self.race
        times = {m: race.gain(m, "seconds") for m in self.near}
        if ahead := [m for m in times if times[m].interval(race.claim_confidence)[1] < 1]:
            best = min(ahead, key=lambda m: times[m].value)
            lead = Estimate(1 / times[best].value, 1 / times[best].draws)
            yield (
                f"In CPU time, {self.names[best]} is {number(lead.value, 2)} times faster than "
                f"{self.leader}{self._interval(lead, race.claim_confidence)}{self._caveat(best)}."
            )

    def _crossover(self) -> Iterator[str]:
        """Only a winner has a lead to lose at looser errors."""
        race, curves = self.race, self.race.curves
        loosest = sorted(curves[m].error[0].max() for m in race.rivals)[-2]
        if not race.is_won or loosest <= race.errors[0] or not curves[race.leader].reaches(loosest):
            return
        works = {m: work_to_reach(curves[m], loosest) for m in self.near}
        works = {m: work for m, work in works.items() if curves[m].reaches(loosest)}
        if not works:
            return
        other = min(works, key=lambda m: np.nan_to_num(works[m][0], nan=np.inf))
        lead = ratio(work_to_reach(curves[race.leader], loosest), works[other])
        if lead.interval(race.claim_confidence)[0] > 1:
            errors, pair = np.linspace(race.errors[0], loosest, 25), (race.leader, other)
            needed = np.array([[work_to_reach(curves[m], e)[0] for e in errors] for m in pair])
            turn = np.interp(0, np.maximum.accumulate(needed[0] - needed[1]), errors)
            yield (
                f"At {self.measure} {number(np.exp(loosest))}, {self.names[other]} is "
                f"{number(lead.value, 2)} times cheaper than {self.leader}"
                f"{self._interval(lead, race.claim_confidence)}, which takes the lead near "
                f"{number(np.exp(turn), 2)}."
            )
