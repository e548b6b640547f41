"""Roots of expectations."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.kernels.compiler.lanes import LaneMap, floats
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.models.base import Function, Program, check_function
from mlsa_dist.models.compiled import CompiledProgram
from mlsa_dist.outcome import Floats
from mlsa_dist.targets.base import Target
from mlsa_dist.targets.domains import Domain, Projection, read_ball, read_box


@dataclass(frozen=True, eq=False)
class Root(Target):
    """The values of the parameters `unknown` at which E[residual(X, p)] = 0.

    `unknown` names one parameter or several, floats or arrays, which may enter the residual, the
    model or both. Their values in `params` are the starting point. The residual returns one float
    for each of their entries.

    The search may be confined in one of three ways. `bounds` is a box: one pair (low, high) for
    all, a pair for each unknown, or a dict of pairs by name, with None for an open side. `ball` is
    a dict of a `center` and a `radius`. `projection(theta, p)` returns the nearest point of any
    closed convex set, where theta is a float, or a tuple of all the entries.
    """

    residual: Function
    unknown: Any
    bounds: Any = None
    ball: Any = None
    projection: Function | None = None

    kind: ClassVar[str] = "root"
    role: ClassVar[str] = "residual"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_function("residual", self.residual, "x, p")
        names = [self.unknown] if isinstance(self.unknown, str) else self.unknown
        if not (isinstance(names, list | tuple) and {type(name) for name in names} == {str}):
            raise InputError(f"`unknown` must name one parameter or several, not {self.unknown!r}.")
        if len(set(names)) < len(names):
            raise InputError(f"`unknown` names a parameter twice: {', '.join(names)}.")
        object.__setattr__(self, "unknown", tuple(names) if len(names) > 1 else names[0])
        object.__setattr__(self, "model", self.model.varying(self.names))
        for name in self.names:
            if not np.isfinite(self.model.params[name]).all():
                raise InputError(f"params.{name} is the starting point, so it must be finite.")
        self._check_domain()

    def _check_domain(self) -> None:
        given = [key for key in ("bounds", "ball", "projection") if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"A root has one domain, but `{'` and `'.join(given)}` are given.")
        if self.bounds is not None:
            object.__setattr__(self, "bounds", read_box(self.bounds, self.sizes).pairs)
        if self.ball is not None:
            ball = read_ball(self.ball, self.dimension)
            object.__setattr__(self, "ball", dataclasses.asdict(ball))
        if self.projection is not None:
            check_function("projection", self.projection, "theta, p")

    @property
    def names(self) -> tuple[str, ...]:
        return (self.unknown,) if isinstance(self.unknown, str) else self.unknown

    @cached_property
    def sizes(self) -> dict[str, int]:
        """How many entries each unknown has."""
        return {name: int(np.size(self.model.params[name])) for name in self.names}

    @property
    def dimension(self) -> int:
        return sum(self.sizes.values())

    @property
    def components(self) -> tuple[str, ...]:
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name in self.names
            for index in np.ndindex(np.shape(self.model.params[name]))
        )

    @cached_property
    def domain(self) -> Domain:
        if self.projection is not None:
            return Projection(self.projection, self.model.values)
        if self.ball is not None:
            return read_ball(self.ball, self.dimension)
        return read_box(self.bounds, self.sizes)

    @property
    def start(self) -> Floats:
        """The unknowns' values in `params`, flat, at the nearest point of the domain."""
        values = [np.ravel(self.model.params[name]) for name in self.names]
        return self.domain.project(np.concatenate(values))

    def varied(self, thetas: ArrayLike) -> dict[str, Floats]:
        """A sampler's rows of parameters, from points as (row, dimension)."""
        points = np.asarray(thetas, np.float64).reshape(-1, self.dimension)
        varied = {}
        for name, size in self.sizes.items():
            shape = getattr(self.model.params[name], "shape", ())
            varied[name], points = points[:, :size].reshape(-1, *shape), points[:, size:]
        return varied

    @cached_property
    def enters_dynamics(self) -> bool:
        """Whether the law of X may depend on the unknown, so that X cannot be drawn ahead."""
        return any(self.model.reads(name) for name in self.names)

    @compiled_property
    def outputs_program(self) -> Program:
        """Draws X itself, without the residual."""
        return self.model.program()

    @compiled_property
    def compiled_projection(self) -> LaneMap:
        program = self.outputs_program
        assert self.projection is not None and isinstance(program, CompiledProgram)
        function, kind = self.projection, floats(self.dimension if self.dimension > 1 else None)
        self.domain.project(self.start)  # checks the length of what it returns
        return program.build(
            {"projection": function},
            kind,
            lambda lane: lane.call("projection", function, lane.rows(kind)),
        )

    def check(self) -> list[str]:
        notices = super().check()
        if self.projection is not None:
            _ = self.compiled_projection
        return notices

    def _check_outputs(self, count: int) -> None:
        if count != self.dimension:
            raise ModelError(
                f"`residual` returns {count} value(s), but there must be one for each of the "
                f"{self.dimension} unknown(s): {', '.join(self.components[:8])}.\n"
                f"  at {definition(self.residual)}"
            )
