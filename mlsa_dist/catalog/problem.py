"""What the catalog holds for each problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.models import Model
from mlsa_dist.targets import Target, target_class


@dataclass(frozen=True)
class Problem:
    """A model with its usual targets and their true values."""

    name: str
    description: str
    model: Model
    targets: Mapping[str, Mapping[str, Any]]
    """Default arguments for each kind of target. The first kind is the problem's own."""
    reference: Callable[[Any], Sequence[float] | None]
    """The true value of each component of a target on this model, or None if it is not known."""
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """Payoffs and residuals that a study may name."""

    def target(
        self, kind: str | None = None, params: Mapping[str, Any] | None = None, **arguments: Any
    ) -> Target:
        """A target on this model. `payoff` and `residual` may be names from `functions`."""
        cls = target_class(kind or next(iter(self.targets)))
        defaults = dict(self.targets.get(cls.kind, {}))
        if "above" in arguments or "below" in arguments:
            defaults.update(above=None, below=None)
        for key in ("payoff", "residual"):
            if isinstance(name := arguments.get(key), str):
                if name not in self.functions:
                    hint = suggest(name, self.functions)
                    raise InputError(f"{self.name} has no {key} {name!r}. {hint}")
                arguments[key] = self.functions[name]
        return cls.build(self.model.with_params(params or {}), defaults | arguments)
