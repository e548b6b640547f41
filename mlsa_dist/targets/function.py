"""A mean as a function of some of the model's parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.models.base import Function as Payoff
from mlsa_dist.models.base import Program
from mlsa_dist.outcome import Floats
from mlsa_dist.targets.base import Target, check_number
from mlsa_dist.targets.expectations import Mean

MAX_PARAMETERS = 12
_EXAMPLE = '{"vol": (0.1, 0.5)}'


@dataclass(frozen=True, eq=False)
class Function(Target):
    """E[payoff(X, p)] over a box of parameters, such as `over={"vol": (0.1, 0.5)}`.

    The parameters may enter the payoff, the dynamics or the initial state. The error of an estimate
    is its root mean square over the box.
    """

    payoff: Payoff | None = None
    over: Mapping[str, Sequence[float]] = field(default_factory=dict)

    kind: ClassVar[str] = "function"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.over, Mapping) or not self.over:
            given = "" if isinstance(self.over, Mapping) else f", not {self.over!r}"
            raise InputError(
                "The target 'function' needs `over`, a range for each parameter that varies, "
                f"such as {_EXAMPLE}{given}."
            )
        if len(self.over) > MAX_PARAMETERS:
            raise InputError(
                f"`over` has {len(self.over)} parameters, and the limit is {MAX_PARAMETERS}."
            )
        over = {name: self._checked_range(name, ends) for name, ends in self.over.items()}
        object.__setattr__(self, "over", over)
        object.__setattr__(self, "model", self.model.varying(tuple(over), over))

    def _checked_range(self, name: str, ends: Any) -> tuple[float, float]:
        self.model.values.require(name)
        if np.ndim(self.model.params[name]):
            raise InputError(f"over.{name}: the parameter is an array, and only numbers can vary.")
        pair = ends.tolist() if isinstance(ends, np.ndarray) else ends
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"over.{name} must be a pair (low, high), not {ends!r}.")
        low, high = (check_number(f"over.{name}", end) for end in pair)
        if not 1e-9 * max(abs(low), abs(high), 1e-290) < high - low < math.inf:
            hint = " To fix a parameter, set it in `params`." if low <= high else ""
            raise InputError(f"over.{name} must have low < high, not ({low:g}, {high:g}).{hint}")
        return low, high

    @property
    def box(self) -> Floats:
        """The low ends and the high ends, as (2, parameter)."""
        return np.array(list(self.over.values())).T

    @cached_property
    def nodes(self) -> Floats:
        """Where a study records each estimate, as (component, parameter).

        They have equal weights, and few lie on a grid that a method interpolates on, so that the
        mean square error over them stands for that over the box.
        """
        low, high = self.box
        points = low + (high - low) * _even_points(len(low))
        # Rounded, so that a component's name is short and still exact.
        digits = [4 - math.floor(math.log10(width)) for width in high - low]
        return np.array([list(map(round, point, digits)) for point in points.tolist()]) + 0.0

    @cached_property
    def components(self) -> tuple[str, ...]:
        return tuple(
            ", ".join(f"{name}={value:.15g}" for name, value in zip(self.over, node, strict=True))
            for node in self.nodes
        )

    def at(self, point: Sequence[float] | Floats) -> Mean:
        """The value at one point, as a target."""
        values = dict(zip(self.over, map(float, point), strict=True))
        return Mean(self.model.with_params(values), self.payoff)

    @cached_property
    def enters_dynamics(self) -> tuple[bool, ...]:
        """For each parameter, whether the model's output may depend on it."""
        return tuple(self.payoff is None or self._reads(name) for name in self.over)

    def _reads(self, name: str) -> bool:
        try:
            return self.model.reads(name)
        except Exception:  # a fault in a simulator, which `check` or the run will explain
            return True

    @compiled_property
    def _outputs_program(self) -> Program:
        return self.model.program()

    def programs(self, exact: bool = False) -> tuple[Program, Program]:
        """One that draws the integrand, and the same without its payoff, for nodes that share
        their paths. `exact` samples have no last step to smooth."""
        whole = self.program if exact else self.integrand_program
        return whole, whole.without_payoff() or self._outputs_program

    def check(self) -> list[str]:
        notices = super().check()
        read = Reach({} if self.payoff is None else {"payoff": self.payoff}).names
        return notices + [
            f"`over` names {name!r}, which neither the model nor the payoff seems to read."
            for name in self.over
            if name not in read and not self._reads(name)
        ]


@cache
def _even_points(dimension: int) -> Floats:
    """Midpoints of a grid in the unit square, and of a Korobov lattice in a larger cube."""
    if dimension <= 2:
        count = 101 if dimension == 1 else 15
        return (np.indices((count,) * dimension).reshape(dimension, -1).T + 0.5) / count
    count = 251
    powers = [[pow(a, j, count) for j in range(dimension)] for a in range(2, count // 2)]
    steps = np.arange(count)[:, None] * np.array(powers)[:, None, :] % count
    # The worst error in the mean of a smooth periodic function, rounded so that ties stay ties.
    x = steps / count
    errors = np.prod(1 + x * x - x + 1 / 6, axis=2).mean(axis=1).round(10)
    return (steps[errors.argmin()] + 0.5) / count
