"""Roots of expectations."""

from dataclasses import dataclass
from typing import Any, ClassVar

from mlsa_dist.models.base import Function
from mlsa_dist.targets.base import Target


@dataclass(frozen=True, eq=False)
class Root(Target):
    """The values of the parameters `unknown` at which E[residual(X, p)] = 0."""

    residual: Function
    unknown: Any
    bounds: Any = None

    kind: ClassVar[str] = "root"
    role: ClassVar[str] = "residual"

    @property
    def components(self) -> tuple[str, ...]:
        return (self.unknown,) if isinstance(self.unknown, str) else tuple(self.unknown)
