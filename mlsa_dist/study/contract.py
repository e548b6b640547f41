"""Holds a user's method to its contract, so that a slip is named before it reaches the store."""

import dataclasses
import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError, MlsaError, ModelError, SampleError
from mlsa_dist.methods.base import Job, Method, Plan, Rounds
from mlsa_dist.outcome import Extra, Flag, Floats, Level, Outcome
from mlsa_dist.store import schema
from mlsa_dist.study import values
from mlsa_dist.study.userfiles import explain
from mlsa_dist.targets import Target

_TAKEN = {*schema.NAMES, *schema.CELL, "level", "component", "label", "family", "journal"}


def checked_plan(method: Method, target: Target, accuracy: float) -> Plan:
    """The method's plan, with checks on every round and on the outcome."""
    try:
        plan = method.plan(target, accuracy)
    except MlsaError:
        raise
    except Exception as error:
        file = inspect.unwrap(type(method).plan).__code__.co_filename
        raise ModelError(explain(error, Path(file))) from None
    if not isinstance(plan, Plan) or not callable(plan.rounds):
        raise InputError(
            "`plan` must return Plan.fixed(jobs, combine), or Plan(rounds) with a generator "
            f"function that is not yet called. It returned {values.shown(plan)}."
        )
    if plan.jobs is not None and (fault := _fault_in(plan.jobs, set())):
        raise InputError(fault)
    components = len(target.components)
    return dataclasses.replace(plan, rounds=lambda: _checked_rounds(plan, components))


def _fault_in(jobs: Any, names: set[str]) -> str | None:
    """What is wrong with a round, given the names of earlier jobs, to which it adds its own."""
    if not isinstance(jobs, Sequence) or not all(isinstance(job, Job) for job in jobs):
        return f"A round must be a list of jobs, not {values.shown(jobs)}."
    for job in jobs:
        if not (isinstance(getattr(job, "name", None), str) and np.isscalar(job.cost)):
            return f"A job begins with its name and its cost, but one is {values.shown(job)}."
        if job.name in names:
            return (
                f"Two jobs of a replica are named {job.name!r}, so they would draw the same "
                "samples. Give each a name of its own."
            )
        names.add(job.name)
    return None


def _checked_rounds(plan: Plan, components: int) -> Rounds[Outcome]:
    rounds: Any = plan.rounds()
    results = None
    if not hasattr(rounds, "send"):
        raise SampleError("`rounds` must yield its jobs, as in `results = yield jobs`.")
    names: set[str] = set()
    while True:
        try:
            jobs = rounds.send(results)
        except StopIteration as stop:
            return _checked_outcome(stop.value, components)
        if fault := _fault_in(jobs, names):
            raise SampleError(fault)
        results = yield jobs


def _numbers(given: Any, name: str, count: int) -> Floats:
    """A lone number stands for one component. A NaN stands for any number of them."""
    numbers = np.ravel(np.asarray(given, float))
    if len(numbers) != count and not (len(numbers) == 1 and np.isnan(numbers[0])):
        raise SampleError(f"`{name}` has {len(numbers)} value(s), where it needs {count}.")
    return np.array(np.broadcast_to(numbers, count))


def _checked_outcome(outcome: Any, components: int) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise SampleError(f"A replica must return an Outcome, not {values.shown(outcome)}.")
    levels = []
    for level in outcome.levels:
        if not isinstance(level, Level):
            raise SampleError(f"`levels` must hold `Level`s, not {values.shown(level)}.")
        estimate = _numbers(level.estimate, "Level.estimate", components)
        variance = _numbers(level.variance, "Level.variance", components)
        rest = (_numbers(getattr(level, n), f"Level.{n}", 1)[0] for n in Level._fields[2:])
        levels.append(Level(estimate, variance, *rest))
    return Outcome(
        _numbers(outcome.estimate, "estimate", components),
        _numbers(outcome.stderr, "stderr", components),
        levels,
        Flag(outcome.flags),
        str(outcome.message),
        {name: _checked_extra(name, extra, components) for name, extra in outcome.extras.items()},
    )


def _checked_extra(name: str, extra: Any, components: int) -> Extra:
    if name in _TAKEN or not str(name).isidentifier():
        raise SampleError(f"An extra cannot be named {name!r}. Choose another plain name.")
    if not isinstance(extra, Extra) or np.ndim(extra.values) != len(extra.dims):
        raise SampleError(
            f"The extra {name!r} must be an Extra(dims, values) with a name for each dimension of "
            'its values, as in Extra((), 1.5) or Extra(("level",), [1, 2]).'
        )
    for dim, size in zip(extra.dims, np.shape(extra.values), strict=True):
        if dim == "component" and size != components:
            raise SampleError(f"The extra {name!r} has {size} component(s), not {components}.")
        if dim in (name, *_TAKEN) and dim not in ("level", "component"):
            raise SampleError(f"The extra {name!r} cannot have a dimension named {dim!r}.")
    return Extra(tuple(extra.dims), np.asarray(extra.values, float))
