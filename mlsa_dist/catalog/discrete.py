"""The true value of a target whose output takes finitely many values."""

from typing import Any

from mlsa_dist.models.tables.quantiles import tail_shares, upper_quantile
from mlsa_dist.outcome import Floats


def discrete_reference(target: Any, values: Floats, weights: Floats) -> list[float] | None:
    if target.function is not None:
        return None
    if target.kind in ("mean", "probability"):
        return [float(target.integrand(values) @ weights)]
    var = float(upper_quantile(values, weights, 1 - target.alpha))
    es = float(tail_shares(values, weights, 1 - target.alpha) @ values)
    return [es, var] if target.kind == "es" else [var]
