"""What a study is about: a model, a target on it, and the cases of a sweep."""

import itertools
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mlsa_dist import catalog
from mlsa_dist.errors import InputError
from mlsa_dist.models import Model
from mlsa_dist.outcome import Floats
from mlsa_dist.study import limits, values
from mlsa_dist.study.userfiles import UserFiles
from mlsa_dist.targets import Function, TailRisk, Target, target_class

log = logging.getLogger("mlsa_dist")

PARAMS = "params."
FUNCTIONS = ("payoff", "residual", "projection")


@dataclass(frozen=True)
class Subject:
    """A target whose arguments a sweep may still complete or replace."""

    kind: str
    model: Model
    arguments: Mapping[str, Any]
    problem: catalog.Problem | None = None
    """The catalog problem that gives defaults and named functions."""
    files: UserFiles = field(default_factory=lambda: UserFiles(Path()))

    @classmethod
    def of(cls, target: Target) -> "Subject":
        return cls(target.kind, target.model, target.arguments)

    def build(self, swept: Mapping[str, Any]) -> Target:
        """The target with these swept values."""
        params = {k.removeprefix(PARAMS): v for k, v in swept.items() if k.startswith(PARAMS)}
        arguments = {**self.arguments, **{k: v for k, v in swept.items() if PARAMS not in k}}
        for key in arguments.keys() & self.model.params.keys():
            if key not in {each.name for each in fields(target_class(self.kind))}:
                raise InputError(f"{key} is a parameter of the model: write params.{key}.")
        for key, name in arguments.items():
            if key in FUNCTIONS and isinstance(name, str) and (":" in name or not self.problem):
                with values.within(key):
                    arguments[key] = self.files.get(values.text(name, "the name"))
        if self.problem:
            return replace(self.problem, model=self.model).target(self.kind, params, **arguments)
        model = self.model.with_params(params) if params else self.model
        return target_class(self.kind).build(model, arguments)

    def unswept(self, key: str) -> Any:
        """The value that a key has without the sweep, or None."""
        if key.startswith(PARAMS):
            return self.model.params.get(key.removeprefix(PARAMS))
        defaults = self.problem.targets.get(self.kind, {}) if self.problem else {}
        return self.arguments.get(key, defaults.get(key))


@dataclass(frozen=True)
class Case:
    """One combination of swept values."""

    swept: Mapping[str, Any]
    changes: Mapping[str, Any]
    """Those that differ from the unswept problem, so that adding a sweep keeps the old case."""
    target: Target
    reference: Floats
    """The true value of each component, or NaN."""

    @property
    def key(self) -> str:
        """What the case is, whatever the order of the sweep. It keys the random streams."""
        return ",".join(f"{key}={values.canonical(v)}" for key, v in sorted(self.changes.items()))

    @property
    def title(self) -> str:
        return _title(self.swept)


def _title(swept: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {values.shown(values.plain(v))}" for key, v in swept.items())


def read_sweep(given: Any) -> dict[str, list[Any]]:
    """The values of each swept key."""
    flat = values.table({} if given is None else given, "sweep")
    for name, each in values.table(flat.pop("params", {}), "sweep: params").items():
        if PARAMS + name in flat:
            raise InputError(f"sweep gives {PARAMS}{name} twice.")
        flat[PARAMS + name] = each
    with values.within("sweep"):
        sweep = {key: _read_values(each, key) for key, each in flat.items()}
    _limit_cases(math.prod(map(len, sweep.values())))
    return sweep


def _limit_cases(count: int) -> None:
    limits.enforce(count, limits.CASES, "cases", "Sweep over fewer values.")


def _read_values(given: Any, key: str) -> list[Any]:
    if key.lower() in ("model", "target", "reference", "accuracy", "seed", "replicas"):
        raise InputError(f"{key} cannot be swept, only params.NAME and the target's arguments.")
    if isinstance(given, Mapping):
        span = values.table(given, f"the range of {key}", ("from", "to", "count"))
        if len(span) < 3:
            raise InputError(f"the range of {key} needs from, to and count.")
        _limit_cases(count := values.whole(span["count"], f"{key}.count", 1))
        ends = [values.number(span[end], f"{key}.{end}") for end in ("from", "to")]
        # Rounded, so that a value is the same whether it was typed or lies in a longer range.
        digits = 13 - math.floor(math.log10(max(*map(abs, ends), 1e-300)))
        given = [round(value, digits) for value in np.linspace(*ends, count).tolist()]  # type: ignore[call-overload]
        given = [int(value) for value in given] if all(v.is_integer() for v in given) else given
    if isinstance(given, range):
        _limit_cases(len(given))
    items = values.unquoted(values.listed(given), key)
    if not items:
        raise InputError(f"{key} has no values.")
    seen = set()
    for item in items:
        if (text := values.canonical(item)) in seen:
            raise InputError(f"{key} has the value {values.shown(values.plain(item))} twice.")
        seen.add(text)
    return list(items)


def expand(subject: Subject, sweep: Mapping[str, list[Any]], reference: Any) -> tuple[Case, ...]:
    """Every case of a sweep, with its target and reference."""
    combinations = [dict(zip(sweep, c, strict=True)) for c in itertools.product(*sweep.values())]
    unswept = {key: values.canonical(subject.unswept(key)) for key in sweep}
    targets = []
    for swept in combinations:
        with values.within(f"sweep, case {_title(swept)}" if swept else "problem"):
            targets.append(subject.build(swept))
        if targets[-1].components != targets[0].components:
            raise InputError("sweep: every case must have the same components.")
    problems = _problems_of(subject)
    if isinstance(reference, str) and ".py:" in reference.lower():
        with values.within("reference"):
            reference = subject.files.get(reference)
    references = _per_case(reference, len(targets), len(targets[0].components))
    return tuple(
        Case(
            swept,
            {key: v for key, v in swept.items() if values.canonical(v) != unswept[key]},
            target,
            _reference(given, target, problems),
        )
        for swept, target, given in zip(combinations, targets, references, strict=True)
    )


def _problems_of(subject: Subject) -> list[catalog.Problem]:
    """The catalog problems whose true values hold for this model.

    Several may share their dynamics, and each knows only its own parameters and payoffs.
    """
    model = subject.model
    if subject.problem:
        # A table that replaces drawn scenarios has true values of its own.
        swapped = subject.problem.model.table is None and model.table is not None
        return [] if swapped else [subject.problem]
    return [
        each
        for each in catalog.problems().values()
        if each.model.same_code(model) and each.model.params.keys() <= model.params.keys()
    ]


def _known(target: Target, problems: list[catalog.Problem]) -> Floats | None:
    """The true value of each component, from the first problem that has them."""
    if isinstance(target, TailRisk) and target.has_alpha_list:
        levels = [_known(target.at(alpha), problems) for alpha in target.alphas]
        if any(each is None for each in levels):
            return None
        return np.array(levels).T.ravel()
    found = (problem.reference(target) for problem in problems)
    return next((np.array(each, np.float64) for each in found if each is not None), None)


def _per_case(reference: Any, cases: int, components: int) -> list[Any]:
    items = values.listed(reference)
    nested = any(isinstance(item, list | tuple | Mapping) for item in items)
    if len(items) == cases and (nested or components == 1 or components != cases):
        return items
    if len(items) == cases > 1 and not isinstance(reference, Mapping):
        log.warning(
            f"The {cases} numbers of `reference` are taken as the components, in every case. "
            f"For one in each case, write {[[item] for item in items]}."
        )
    if nested and not isinstance(reference, Mapping):
        raise InputError(f"reference has {len(items)} entries for {cases} cases.")
    return [reference] * cases


def _reference(given: Any, target: Target, problems: list[catalog.Problem]) -> Floats:
    components = target.components
    result = np.full(len(components), np.nan)
    if isinstance(target, Function) and (given is None or callable(given)):
        for index, node in enumerate(target.nodes.tolist()):
            if given is not None:
                result[index] = _call_reference(given, dict(zip(target.over, node, strict=True)))
            elif (known := _known(target.at(node), problems)) is not None:
                result[index] = known[0]
        return result
    if given is None:
        if (known := _known(target, problems)) is not None:
            result[:] = known
        return result
    if not isinstance(given, Mapping):
        items = values.listed(given)
        if len(items) not in (1, len(components)):
            raise InputError(
                f"reference has {len(items)} values. Give one, one for each component "
                f"({', '.join(components[:8])}), or one entry for each case."
            )
        given = dict(zip(components, items, strict=False))
    for name, value in values.table(given, "reference", components).items():
        result[components.index(name)] = values.number(value, "reference")
    return result


def _call_reference(function: Any, point: dict[str, float]) -> float:
    try:
        return float(function(**point))
    except Exception as error:
        raise InputError(
            f"reference must give a number for the keywords {_title(point)}, "
            f"but raised {type(error).__name__}: {error}"
        ) from None
