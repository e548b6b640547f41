"""Nested models: a scenario, and a loss whose mean in that scenario is wanted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numba import types

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.kernels.compiler.kinds import FixedArray
from mlsa_dist.kernels.compiler.lanes import floats
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.kernels.sampling.nested import nested_block
from mlsa_dist.models.base import EXACT, Function, Leg, Model, check_count, check_function
from mlsa_dist.models.compiled import CompiledProgram, Layout
from mlsa_dist.models.params import Params
from mlsa_dist.models.tables.table import ScenarioTable, draw_row, row_params

MAX_DIM = 1_000_000
_NOT_GIVEN: Any = None
_ROWS_TRIED = 48


@dataclass(frozen=True, eq=False)
class NestedModel(Model):
    """The output X = E[loss | scenario], approached by the mean of a number of inner samples.

    `scenario(u, p)` maps `outer_dim` standard normals to a float or a tuple of floats, y.
    `loss(y, z, p)` maps it and `inner_dim` standard normals to a float. `exact(y, p)` gives X where
    a closed form exists. Cost is counted in inner samples, with `outer_cost` for each scenario.

    A `ScenarioTable` may stand for `scenario`, with no `outer_dim`. A loss may be a tuple or an
    array: X is then the vector of conditional means, which the target's payoff reduces.
    """

    scenario: Function | ScenarioTable
    loss: Function
    outer_dim: int = _NOT_GIVEN
    inner_dim: int = _NOT_GIVEN
    params: Mapping[str, Any] = field(default_factory=dict)
    exact: Function | None = None
    outer_cost: float = 0

    unit: ClassVar[str] = "inner sample"
    has_inner_samples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.scenario, ScenarioTable):
            if self.outer_dim not in (None, 1) or self.inner_dim is None:
                raise InputError(
                    "A model on a table has no `outer_dim`, and needs `inner_dim` by name, "
                    "as in NestedModel(table, loss, inner_dim=30)."
                )
            object.__setattr__(self, "outer_dim", 1)  # one normal picks a row
        elif hasattr(self.scenario, "shape"):
            raise ModelError("To use given scenarios, write ScenarioTable(rows) for `scenario`.")
        else:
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
    def table(self) -> ScenarioTable | None:
        return self.scenario if isinstance(self.scenario, ScenarioTable) else None

    def with_table(self, table: ScenarioTable) -> Self:
        """The same loss on other scenarios."""
        return replace(self, scenario=table, outer_dim=1)

    @property
    def functions(self) -> dict[str, Function]:
        exact = {} if self.exact is None else {"exact": self.exact}
        drawn = {} if isinstance(self.scenario, ScenarioTable) else {"scenario": self.scenario}
        return {**drawn, "loss": self.loss, **exact}

    @property
    def structure(self) -> dict[str, Any]:
        outer: dict[str, Any] = {"outer_dim": self.outer_dim}
        if self.table is not None:
            outer = {"scenarios": f"{len(self.table)} rows with the digest {self.table.digest}"}
        return {**outer, "inner_dim": self.inner_dim, "outer_cost": float(self.outer_cost)}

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
        if isinstance(model.scenario, ScenarioTable):
            function, row = draw_row, self._on_table(model.scenario)
        else:
            function, row = model.scenario, None
            outer = self.probe_normals("u", model.outer_dim)
            self._probe([self.attempt("scenario", function, u) for u in outer])
        scenario = self.add_stage(blocks.START, "scenario", function, None, model.outer_dim)
        row = scenario.result if row is None else row
        loss = self.add_stage(blocks.ADVANCE, "loss", model.loss, row, model.inner_dim)
        if model.exact is not None:
            exact = self.add_stage(blocks.EXACT, "exact", model.exact, row)
            if exact.outputs != loss.outputs:
                raise ModelError(
                    f"`exact` must return as many floats as `loss`: {loss.outputs}, "
                    f"not {exact.outputs}.\n  at {definition(model.exact)}"
                )
        self.finish(_mean_type(loss.result), loss.outputs, payoff, role)
        self.fields = {
            "block": nested_block.address,
            "start_normals": model.outer_dim,
            "normals": model.inner_dim,
            "state_rows": scenario.outputs,
            "losses": loss.outputs,
        }

    def _on_table(self, given: ScenarioTable) -> Any:
        """Try the loss on some rows. Returns the numba type that it takes, or None for an array."""
        table = given.spelled_as(Reach(self.model.functions).names)
        rows = [table.row(i) for i in np.linspace(0, len(table) - 1, _ROWS_TRIED).astype(int)]
        # A loss may take a table's only column as a row of one entry, or as a plain number.
        bare = len(rows[0]) == 1 and self._accepts([float(row[0]) for row in rows])
        try:
            self._probe([float(row[0]) for row in rows] if bare else rows)
        except ModelError as error:
            raise ModelError(f"{error}\nThe scenarios are {given}.") from None
        self._with_rows = Params({**self.model.values, **row_params(table)})
        self.record = self._with_rows.record()
        if bare:
            return floats(None)
        return (
            types.NamedUniTuple(floats(None), len(rows[0]), type(rows[0]))
            if table.columns
            else None
        )

    def _accepts(self, scenarios: Sequence[Any]) -> bool:
        try:
            self._probe(scenarios)
        except ModelError:
            return False
        return True

    def _probe(self, scenarios: Sequence[Any]) -> None:
        model = self.model
        for y, z in zip(scenarios, self.probe_normals("z", model.inner_dim), strict=False):
            if y is None:
                continue
            if model.exact is not None:
                self.attempt("exact", model.exact, y)
            x = self.attempt("loss", model.loss, y, z)
            if isinstance(x, Real | tuple | np.ndarray) and self._payoff is not None:
                self.attempt(self._role, self._payoff, float(x) if isinstance(x, Real) else x)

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
        sums = sets * int(self.fields["losses"])
        normals = sets * (edges[-1] * self.model.inner_dim + self.model.outer_dim)
        states = sets * int(self.fields["state_rows"])
        return Layout(table, len(lengths), lengths + needed, states, sums, normals)


def _mean_type(kind: Any) -> Any:
    """The numba type of a mean of losses, which is real even where they are whole numbers."""
    if isinstance(kind, FixedArray):
        return FixedArray(kind.shape)
    if isinstance(kind, types.BaseTuple):
        members = [_mean_type(member) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return floats(None)
