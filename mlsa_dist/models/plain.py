"""Plain models: an output that can be drawn exactly, such as the loss of a loan book."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.kernels.sampling.plain import plain_block
from mlsa_dist.models.base import Function, Leg, Model, check_count, check_function
from mlsa_dist.models.compiled import CompiledProgram, Layout
from mlsa_dist.models.params import Params

MAX_DIM = 1_000_000


@dataclass(frozen=True, eq=False)
class PlainModel(Model):
    """The output X = `output(u, p)` of `dim` standard normals: no levels, and no bias.

    `output` returns a float, or a tuple or an array that a payoff reduces. One sample costs 1.
    """

    output: Function
    dim: int
    params: Mapping[str, Any] = field(default_factory=dict)

    unit: ClassVar[str] = "sample"
    has_levels: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_function("output", self.output, "u, p")
        object.__setattr__(self, "dim", check_count("dim", self.dim, 1, MAX_DIM))
        object.__setattr__(self, "params", Params(self.params))

    @property
    def functions(self) -> dict[str, Function]:
        return {"output": self.output}

    @property
    def structure(self) -> dict[str, Any]:
        return {"dim": self.dim}

    @property
    def has_exact(self) -> bool:
        return True

    def work(self, legs: Sequence[Leg]) -> float:
        return float(len({leg.row for leg in legs}))

    def program(self, payoff: Function | None = None, role: str = "payoff") -> PlainProgram:
        return PlainProgram(self, payoff, role)


class PlainProgram(CompiledProgram):
    model: PlainModel
    block_normals = 2**18

    def __init__(self, model: PlainModel, payoff: Function | None, role: str) -> None:
        super().__init__(model)
        for u in self.probe_normals("u", model.dim):
            x = self.attempt("output", model.output, u)
            if x is not None and payoff is not None:
                self.attempt(role, payoff, x)
        output = self.add_stage(blocks.START, "output", model.output, None, model.dim)
        self.finish(output.result, output.outputs, payoff, role)
        self.fields = {
            "block": plain_block.address,
            "start_normals": model.dim,
            "normals": 0,
            "state_rows": output.outputs,
        }

    def layout(self, legs: Sequence[Leg], sets: int) -> Layout:
        table = [entry for leg in legs for entry in (leg.row, 0, 0)]
        return Layout(table, 0, [], int(self.fields["state_rows"]), 0, sets * self.model.dim)
