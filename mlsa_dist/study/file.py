"""The study file. See docs/study-file.md."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mlsa_dist import catalog
from mlsa_dist.errors import InputError, suggest
from mlsa_dist.models import Model
from mlsa_dist.study import values
from mlsa_dist.study.cases import Case, Subject, expand, read_sweep
from mlsa_dist.study.scenarios import with_scenarios
from mlsa_dist.study.toml import read_toml
from mlsa_dist.study.userfiles import UserFiles
from mlsa_dist.targets import Target, target_class

_KEYS = ("name", "seed", "replicas", "accuracy", "problem", "sweep", "method")
_PROBLEM_KEYS = ("model", "target", "params", "reference", "scenarios")


class ProblemFile(NamedTuple):
    """What a study file says without its methods."""

    name: str
    seed: int | None
    cases: tuple[Case, ...]
    """Each has a `target`, a `reference`, its `swept` values and a `title`."""


def load_problem(path: str | os.PathLike[str]) -> ProblemFile:
    """The problem in a study file, which need not have methods or accuracies."""
    with values.within(str(path)):
        top = _read(Path(path))
        seed = values.whole(top["seed"], "seed", 0) if "seed" in top else None
        subject, reference = _subject(top["problem"], Path(path).parent)
        cases = expand(subject, read_sweep(top.get("sweep")), reference)
        return ProblemFile(values.text(top["name"], "name"), seed, cases)


def study_arguments(path: Path) -> dict[str, Any]:
    """The arguments of `Study` that a file gives."""
    top = _read(path)
    if "accuracy" not in top:
        raise InputError('accuracy is missing. Above [problem], add accuracy = ["1/32", "1/64"].')
    if "method" not in top:
        raise InputError('there is no method. Add a [[method]] table, with name = "mlsa" or so.')
    top["target"], top["reference"] = _subject(top.pop("problem"), path.parent)
    top["methods"] = top.pop("method")
    return top


def _read(path: Path) -> dict[str, Any]:
    top = values.table(read_toml(path), "a study", _KEYS)
    if "problem" not in top:
        raise InputError("the [problem] table is missing.")
    for name in ("problem", "method"):
        for table in values.listed(top.get(name)):
            for key in ("seed", "replicas", "accuracy"):
                if isinstance(table, Mapping) and key in table:
                    raise InputError(f"{key} is in a {name} table. Move it above the first table.")
    return {"name": path.stem} | top


def _subject(given: Any, folder: Path) -> tuple[Subject, Any]:
    table = {key.lower(): value for key, value in values.table(given, "problem").items()}
    with values.within("problem"):
        for key in table.keys() - set(_PROBLEM_KEYS):
            if (hint := suggest(key, _PROBLEM_KEYS)).startswith("Did") and len(key) > 4:
                raise InputError(f"there is no key {key!r}. {hint}")
        if "model" not in table:
            raise InputError('model is missing. Give a catalog name, or "file.py:object".')
        name = values.text(table.pop("model"), "model")
        files, problem, kind, arguments = UserFiles(folder), None, None, {}
        if ":" in name or name.lower().endswith(".py"):
            with values.within("model"):
                model = files.get(name)
            if isinstance(model, Target):
                kind, arguments, model = model.kind, dict(model.arguments), model.model
            if not isinstance(model, Model):
                raise InputError(
                    f"model: {name} is a {type(model).__name__}, "
                    "not a NestedModel, a PlainModel, an SDEModel or a LevelModel."
                )
        else:
            problem = catalog.get(values.word(name, "model"))
            model, kind = problem.model, next(iter(problem.targets))
        if "target" in table:
            named = target_class(values.word(table.pop("target"), "target")).kind
            kind, arguments = named, arguments if named == kind else {}
        if kind is None:
            raise InputError('target is missing. Add one, such as target = "var" or "mean".')
        if "scenarios" in table:
            with values.within("scenarios"):
                model = with_scenarios(model, table.pop("scenarios"), files)
        params = values.unquoted(values.table(table.pop("params", {}), "params"), "params")
        reference = table.pop("reference", None)
        arguments |= {key: values.unquoted(value, key) for key, value in table.items()}
        return Subject(kind, model.with_params(params), arguments, problem, files), reference
