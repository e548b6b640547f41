"""Drawing samples from a compiled program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import Pace
from mlsa_dist.kernels.memory import LANES, ROW, address_of, aligned
from mlsa_dist.kernels.random.normals import Pool
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.models import params
from mlsa_dist.models.base import Leg, Sampler, Varied
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.compiled import CompiledProgram, Layout


class CompiledSampler(Sampler):
    """Kernels may draw from it too: `blocks.draw_into(sampler.address, ...)`."""

    def __init__(
        self,
        program: CompiledProgram,
        legs: Sequence[Leg],
        stream: Stream,
        sets: int,
        layout: Layout,
        unit_cost: float,
        lanes: int,
    ) -> None:
        self.program, self.legs, self.outputs = program, legs, program.outputs
        self.unit_cost = unit_cost
        fields = dict(program.fields)
        width = int(max(fields["normals"], fields["start_normals"]))
        # The normals of a block stay in the L1 cache, and the block stays short.
        most = min(LANES, max(2048 // width, 32), program.block_normals / layout.normals)
        self.lanes = lanes or 1 << max(int(most), 1).bit_length() - 1
        if self.lanes == 1:
            fields |= program.one_lane_fields(legs)
        self._pace = Pace(int(2**20 / layout.normals))
        self.params = np.repeat(program.record, sets)
        self._tables = np.array(layout.leg_table + layout.part_table, np.int64)
        rows = {"states": layout.states, "sums": layout.sums, "totals": len(legs)}
        rows["scratch"] = self.outputs
        self.pool = Pool(stream, width * LANES, ROW * sum(rows.values()))
        start, tables = address_of(self.pool.room), address_of(self._tables)
        for name, count in rows.items():
            fields[name], start = start, start + 8 * ROW * count
        fields.update(
            pool=self.pool.address,
            lanes=self.lanes,
            outputs=self.outputs,
            params=address_of(self.params),
            params_bytes=self.params.itemsize,
            sets=sets,
            legs=len(legs),
            leg_table=tables,
            parts=layout.parts,
            part_table=tables + 8 * len(layout.leg_table),
            steps=layout.steps,
        )
        values: dict[str, Any] = dict.fromkeys(blocks.DRAW.names or (), 0) | fields
        values["maps"] = [s.lanes.address if (s := program.stages.get(i)) else 0 for i in range(5)]
        self._record = np.array([tuple(values.values())], blocks.DRAW)
        self.address = address_of(self._record)

    def vary(self, varied: Varied) -> None:
        for name, values in varied.items():
            self.params[name] = values

    def draw(self, count: int) -> Floats:
        shape = len(self.legs), self.outputs, count
        out = aligned(shape[0] * shape[1] * count).reshape(shape)
        address = address_of(out)
        for start, size in self._pace.slices(count, self.lanes):
            self.check(blocks.draw_samples(self.address, size, address + 8 * start, count))
        self.cost += count * self.unit_cost
        return out

    def finish(self, x: Floats, row: int = 0) -> Floats:
        """The payoff of outputs that were drawn elsewhere, both as (output, sample)."""
        if blocks.FINISH not in self.program.stages:
            return x
        x, out = np.ascontiguousarray(x), np.empty((self.outputs, x.shape[1]))
        self.check(blocks.finish_samples(self.address, row, x, out))
        return out

    def attributes(self, row: int) -> params.Attributes:
        """The `p` that uncompiled code is given for a row of parameters."""
        return self.program.attributes(self.params[row])

    def check(self, stage: int) -> None:
        """Raises `SampleError` if a kernel returned the stage of a failed lane map."""
        if stage:
            draw = self._record[0]
            raise SampleError(self.program.explain(stage, draw, self.attributes(draw["fault_set"])))
