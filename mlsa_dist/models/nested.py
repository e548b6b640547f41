"""Nested models: a scenario, and a loss whose mean in that scenario is wanted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any, ClassVar

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.kernels.compiler.lanes import floats
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.kernels.sampling.nested import nested_block
from mlsa_dist.models.base import EXACT, Function, Leg, Model, check_count, check_function
from mlsa_dist.models.compiled import CompiledProgram, Layout
from mlsa_dist.models.params import Params

MAX_DIM = 10_000


@dataclass(frozen=True, eq=False)
class NestedModel(Model):
    """The output X = E[loss | scenario], approached by the mean of a number of inner samples.

    `scenario(u, p)` maps `outer_dim` standard normals to a float or a tuple of floats, y.
    `loss(y, z, p)` maps it and `inner_dim` standard normals to a float. `exact(y, p)` gives X where
    a closed form exists. Cost is counted in inner samples, with `outer_cost` for each scenario.
    """

    scenario: Function
    loss: Function
    outer_dim: int
    inner_dim: int
    params: Mapping[str, Any] = field(default_factory=dict)
    exact: Function | None = None
    outer_cost: float = 0

    unit: ClassVar[str] = "inner sample"
    has_inner_samples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_function("scenario", self.scenario, "u, p")
        check_function("loss", self.loss, "y, z, p")
        if self.exact is not None:
            check_function("exact", self.exact, "y, p")
        for name in ("outer_dim", "inner_dim"):
            object.__setattr__(self, name, check_count(name, getattr(self, name), 1, MAX_DIM))
        if not isinstance(self.outer_cost, Real) or not 0 <= self.outer_cost < math.inf:
            raise InputError(f"`outer_cost` must be 0 or more, not {self.outer_cost!r}.")
        object.__setattr__(self, "params", Params(self.params))

    @property
    def functions(self) -> dict[str, Function]:
        exact = {} if self.exact is None else {"exact": self.exact}
        return {"scenario": self.scenario, "loss": self.loss, **exact}

    @property
    def structure(self) -> dict[str, Any]:
        dims = {"outer_dim": self.outer_dim, "inner_dim": self.inner_dim}
        return {**dims, "outer_cost": float(self.outer_cost)}

    def work(self, legs: Sequence[Leg]) -> float:
        """Legs with the same parameters share their inner samples. An exact one counts as one."""
        longest: dict[int, int] = {}
        for leg in legs:
            longest[leg.row] = max(longest.get(leg.row, 1), leg.skip + leg.resolution)
        return float(sum(longest.values()) + self.outer_cost * len(longest))

    def program(self, payoff: Function | None = None, role: str = "payoff") -> NestedProgram:
        return NestedProgram(self, payoff, role)


class NestedProgram(CompiledProgram):
    model: NestedModel
    block_normals = 2**18

    def __init__(self, model: NestedModel, payoff: Function | None, role: str) -> None:
        super().__init__(model)
        self._payoff, self._role = payoff, role
        self._probe()
        scenario = self.add_stage(blocks.START, "scenario", model.scenario, None, model.outer_dim)
        self.add_stage(blocks.ADVANCE, "loss", model.loss, scenario.result, model.inner_dim)
        if model.exact is not None:
            self.add_stage(blocks.EXACT, "exact", model.exact, scenario.result)
        for stage in list(self.stages.values())[1:]:
            if stage.lanes.outputs > 1:
                raise ModelError(
                    f"`{stage.role}` must return one float, not {stage.lanes.outputs}.\n"
                    f"  at {definition(stage.function)}"
                )
        self.finish(floats(None), 1, payoff, role)
        self.fields = {
            "block": nested_block.address,
            "start_normals": model.outer_dim,
            "normals": model.inner_dim,
            "state_rows": scenario.outputs,
        }

    def _probe(self) -> None:
        model = self.model
        outer = self.probe_normals("u", model.outer_dim)
        for u, z in zip(outer, self.probe_normals("z", model.inner_dim), strict=True):
            if (y := self.attempt("scenario", model.scenario, u)) is None:
                continue
            if model.exact is not None:
                self.attempt("exact", model.exact, y)
            x = self.attempt("loss", model.loss, y, z)
            if isinstance(x, Real) and self._payoff is not None:
                self.attempt(self._role, self._payoff, float(x))

    def layout(self, legs: Sequence[Leg], sets: int) -> Layout:
        spans = [(leg.skip, leg.skip + leg.resolution) for leg in legs]
        edges = sorted({0}.union(*spans))
        index = {edge: i for i, edge in enumerate(edges)}
        table, needed = [], [0] * (sets * (len(edges) - 1))
        for leg, (start, stop) in zip(legs, spans, strict=True):
            runs = (-1, -1) if leg.resolution == EXACT else (index[start], index[stop])
            table += [leg.row, *runs]
            for run in range(*runs):
                needed[run * sets + leg.row] = 1
        lengths = [stop - start for start, stop in pairwise(edges)]
        normals = sets * (edges[-1] * self.model.inner_dim + self.model.outer_dim)
        states = sets * int(self.fields["state_rows"])
        return Layout(table, len(lengths), lengths + needed, states, sets, normals)
