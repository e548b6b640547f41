"""What the catalog's SDE problems share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models.params import Attributes
from mlsa_dist.targets import Target

_DOMAINS = ("bounds", "ball", "projection")


class SDEProblem(Problem):
    """A study may also choose the `scheme` and the `smoothing`, or sweep over them."""

    def target(
        self, kind: str | None = None, params: Mapping[str, Any] | None = None, **arguments: Any
    ) -> Target:
        model: Any = self.model
        chosen = {key: arguments.pop(key) for key in ("scheme", "smoothing") if key in arguments}
        problem = replace(self, model=replace(model, **chosen))
        own = self.targets.get("root", {}).get("unknown")
        if arguments.keys() & set(_DOMAINS) or arguments.get("unknown", own) != own:
            arguments = dict.fromkeys(_DOMAINS) | arguments  # the default domain does not apply
        return Problem.target(problem, kind, params, **arguments)


def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2.0))


def scalar_root(
    target: Any, mean: Callable[[Any], float], ranges: Mapping[str, tuple[float, float]]
) -> list[float] | None:
    """Where `mean(p)` vanishes, if the unknown has a range here in which it changes sign."""
    from scipy.optimize import brentq

    if target.unknown not in ranges:
        return None

    def at(value: float) -> float:
        return mean(Attributes({**target.model.params, target.unknown: value}))

    low, high = ranges[target.unknown]
    return [brentq(at, low, high, xtol=1e-14)] if at(low) * at(high) < 0 else None
