"""A study: cases × methods × accuracies × replicas."""

from __future__ import annotations

import copy
import dataclasses
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Method, Plan, Rounds
from mlsa_dist.outcome import Extra, Outcome
from mlsa_dist.study import limits, usermethods, values
from mlsa_dist.study.cases import Case, Subject, expand, read_sweep
from mlsa_dist.study.contract import checked_plan
from mlsa_dist.study.settings import Labelled, read_methods
from mlsa_dist.targets import Root, Target

_SMALLER = "Ask for a coarser accuracy or a smaller scale."


class Planned(NamedTuple):
    """The plan that all replicas of one case, method and accuracy follow."""

    case: Case
    method: Labelled
    accuracy: float
    plan: Plan

    def begin(self, seed: int, replica: int) -> Rounds[Outcome]:
        """Start one replica."""
        if self.accuracy not in self.method.starts:
            return self.plan.rounds()
        # Neither the label nor the accuracy is in this key, so that all methods start alike.
        return self._from_random_start(Stream.named(seed, self.case.key, replica, "start"))

    def _from_random_start(self, stream: Stream) -> Rounds[Outcome]:
        target = self.case.target
        unknowns = target.components if isinstance(target, Root) else ()
        start = self.method.starts[self.accuracy].draw(stream, unknowns)
        method = self.method.starting_at(self.accuracy, start)
        outcome = yield from _plan(method, target, self.accuracy).rounds()
        by_name = start if isinstance(start, dict) else dict.fromkeys(target.components, start)
        drawn = Extra(("component",), [by_name.get(name, np.nan) for name in target.components])
        return dataclasses.replace(outcome, extras={**outcome.extras, "drawn_start": drawn})


class Study:
    """Methods to run on a target, at several accuracies, with independent replicas of each.

    The arguments are those of a study file (docs/study-file.md). Each of `methods` is a name, an
    instance of `mlsa_dist.extend.Method`, or a mapping of `name`, an optional `label` and `grid`,
    and settings, in which a list gives one value for each accuracy. `sweep` maps `params.NAME` or
    an argument of the target to its values.
    """

    def __init__(
        self,
        *,
        name: str = "study",
        target: Target | Subject,
        methods: Sequence[str | Method | type[Method] | Mapping[str, Any]],
        accuracy: float | str | Sequence[float | str],
        replicas: int = 1,
        seed: int = 0,
        sweep: Mapping[str, Any] | None = None,
        reference: Any = None,
    ) -> None:
        if not isinstance(target, Target | Subject):
            raise InputError(
                "target must be a target such as ValueAtRisk(model, alpha=0.99), "
                f"not {values.shown(target)}."
            )
        self.name = values.text(name, "name")
        self.seed = values.whole(seed, "seed", 0)
        self.replicas = values.whole(replicas, "replicas", 1)
        self.accuracy = _read_accuracies(accuracy)
        swept = read_sweep(sweep)
        plans = len(self.accuracy) * math.prod(map(len, swept.values()))
        _limit_size(plans * len(values.listed(methods)), self.replicas)
        self._subject = target if isinstance(target, Subject) else Subject.of(target)
        self._methods = read_methods(methods, self.accuracy, self._subject.files)
        _limit_size(plans * len(self._methods), self.replicas)
        self._cases = expand(self._subject, swept, reference)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Study:
        """The study in a TOML file."""
        from mlsa_dist.study.file import study_arguments

        with values.within(str(path)):
            return cls(**study_arguments(Path(path)))

    @property
    def labels(self) -> tuple[str, ...]:
        """The methods' labels."""
        return tuple(method.label for method in self._methods)

    def select(
        self,
        methods: Iterable[str] | None = None,
        accuracy: Iterable[float | str] | None = None,
        replicas: int | None = None,
    ) -> Study:
        """This study with some of its methods or accuracies, or another number of replicas.

        The label of a method with a grid stands for all of its variants.
        """
        part = copy.copy(self)
        if methods:
            labels = {label for given in values.listed(methods) for label in self._labels(given)}
            part._methods = tuple(method for method in self._methods if method.label in labels)
        if accuracy:
            chosen = {self._nearest(given) for given in values.listed(accuracy)}
            part.accuracy = tuple(each for each in self.accuracy if each in chosen)
        if replicas is not None:
            part.replicas = values.whole(replicas, "replicas", 1)
        _limit_size(len(part._cases) * len(part._methods) * len(part.accuracy), part.replicas)
        return part

    def _labels(self, given: str) -> list[str]:
        names = dict.fromkeys([*(method.family for method in self._methods), *self.labels])
        alike = [name for name in names if name.lower() == given.strip().lower()]
        if given not in alike and len(alike) != 1:
            raise InputError(f"The study has no method {given!r}. {suggest(given, names)}")
        name = given if given in alike else alike[0]
        return [method.label for method in self._methods if name in (method.label, method.family)]

    def _nearest(self, given: float | str) -> float:
        """The accuracy meant, which may have been copied with fewer digits from a table."""
        wanted = values.number(given, "accuracy")
        nearest = min(self.accuracy, key=lambda each: abs(each - wanted))
        if abs(nearest - wanted) > 1e-3 * nearest:
            choices = ", ".join(f"{each:g}" for each in self.accuracy)
            raise InputError(f"The study has no accuracy {given}. Choose from: {choices}.")
        return nearest

    def __repr__(self) -> str:
        return (
            f"<Study {self.name!r}: {len(self._cases)} case(s), methods {list(self.labels)}, "
            f"accuracy {list(self.accuracy)}, {self.replicas} replica(s), seed {self.seed}>"
        )


def _read_accuracies(given: Any) -> tuple[float, ...]:
    accuracies = tuple(values.number(each, "accuracy") for each in values.listed(given))
    if not accuracies:
        raise InputError("accuracy needs at least one value.")
    if min(accuracies) <= 0:
        comma = " A decimal comma? Write a point, as in 0.5." if 0 in accuracies[:-1] else ""
        raise InputError(f"accuracy must be above 0, not {min(accuracies):g}.{comma}")
    if len(set(accuracies)) < len(accuracies):
        ordered = sorted(accuracies)
        twice = next(a for a, b in pairwise(ordered) if a == b)
        raise InputError(f"accuracy has the value {twice:g} twice.")
    return accuracies


def _limit_size(plans: int, replicas: int) -> None:
    advice = "Split the study, or make it smaller."
    limits.enforce(plans, limits.PLANS, "cases × methods × accuracies", advice)
    limits.enforce(plans * replicas, limits.CELLS, "replicas in all", advice)


def default_store(study: Study) -> Path:
    """`results/NAME.zarr`, whatever the name holds."""
    return Path("results") / (re.sub(r"[^\w .,+=()-]|^[.]", "_", study.name) + ".zarr")


def _plan(method: Method, target: Target, accuracy: float) -> Plan:
    if usermethods.is_users(type(method)):
        return checked_plan(method, target, accuracy)
    try:
        return method.plan(target, accuracy)
    except (OverflowError, ZeroDivisionError, MemoryError):
        raise InputError(f"the work is over every limit. {_SMALLER}") from None


def plan_study(study: Study) -> list[Planned]:
    """Every plan. Raises `InputError` if one is impossible or too large."""
    planned, tasks = [], 0
    for case in study._cases:
        for method in study._methods:
            for accuracy in study.accuracy:
                place = f"method {method.label!r} at accuracy {accuracy:g}"
                with values.within(f"{place}, case {case.title}" if case.swept else place):
                    plan = _plan(method.at[accuracy], case.target, accuracy)
                    if law := method.starts.get(accuracy):  # both ends must suit the target
                        for end in (law.at(0.0), law.at(1.0)):
                            _plan(method.starting_at(accuracy, end), case.target, accuracy)
                    jobs = plan.jobs or ()
                    limits.enforce(len(jobs), limits.TASKS_A_REPLICA, "tasks a replica", _SMALLER)
                    longest = max((job.cost for job in jobs), default=0)
                    limits.enforce(longest, limits.WORK_A_TASK, "units of work in a task", _SMALLER)
                tasks += len(jobs) * study.replicas
                limits.enforce(tasks, limits.TASKS, "tasks", "Ask for fewer replicas.")
                planned.append(Planned(case, method, accuracy, plan))
    return planned
