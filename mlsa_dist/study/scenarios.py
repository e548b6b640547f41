"""`scenarios` in a study file, which gives a nested model another table."""

from collections.abc import Mapping
from typing import Any

from mlsa_dist.errors import InputError
from mlsa_dist.models import Model, NestedModel, ScenarioTable
from mlsa_dist.study import values
from mlsa_dist.study.userfiles import UserFiles

_OPTIONS = ("file", "weights", "columns", "sheet", "decimal", "encoding")


def with_scenarios(model: Model, given: Any, files: UserFiles) -> NestedModel:
    """`given` is a file's name, or a table of `file` and the options of `ScenarioTable.read`.

    A loss may unpack its row, so the new columns are put in the order of those that they replace.
    """
    if not isinstance(model, NestedModel):
        raise InputError(f"only a NestedModel has scenarios, and this is a {type(model).__name__}.")
    given = given if isinstance(given, Mapping) else {"file": given}
    options = values.table(given, "the table", _OPTIONS)
    if "file" not in options:
        raise InputError('file is missing. Write scenarios = { file = "scenarios.csv" }.')
    path = files.find(values.text(options.pop("file"), "file"))
    old = model.table
    weights = options.pop("weights", None if old is None else old.weight_column)
    for key, value in options.items():
        names = [values.text(each, key) for each in values.listed(value)]
        options[key] = names if key == "columns" else values.text(value, key)
    if old is not None and old.columns:
        options.setdefault("columns", old.columns)
    weights = None if weights is None or weights is False else values.text(weights, "weights")
    try:
        table = ScenarioTable.read(path, weights, **options)
    except InputError as error:
        if "for the weights" in str(error):
            raise InputError(f"{error} For equal weights, write weights = false.") from None
        raise
    if old is not None and old.rows.shape[1] != table.rows.shape[1]:
        raise InputError(f"the model was written for {old}, but {path.name} gives {table}.")
    return model.with_table(table if old is None or not old.columns else table.named(old.columns))
