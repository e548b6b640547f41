"""Drawing samples from a compiled program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.errors import InputError, SampleError
from mlsa_dist.kernels.clock import Pace
from mlsa_dist.kernels.memory import LANES, ROW, address_of, aligned
from mlsa_dist.kernels.random.normals import Pool
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.models import params
from mlsa_dist.models.base import Leg, Sampler, Varied
from mlsa_dist.models.points import RANDOM, Points, Source, bridge_knots, nets_telescope
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.compiled import CompiledProgram, Layout

_WIDE = 10_000
"""With more normals than this in one sample, memory decides how many lanes there are."""
_FULL_LANES, _WIDE_LANES = 32, 8
"""The lanes that keep a lane map's vectors full, and those that wide samples are given."""


def spread_of(normals: int, full: bool = True) -> int:
    """The lanes to fill with inner samples of so many normals, which then stay in the L1 cache.

    With `full`, a sample of many normals leaves the cache in order to fill the vectors.
    """
    least = _WIDE_LANES if normals > _WIDE else _FULL_LANES * full
    return max(min(LANES, 4096 // max(normals, 1)), least)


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
        points: Points = RANDOM,
    ) -> None:
        self.program, self.legs, self.outputs = program, legs, program.outputs
        self.unit_cost = unit_cost
        fields = dict(program.fields)
        width = int(max(fields["normals"], fields["start_normals"]))
        # The normals of a block stay in the L1 cache, and the block stays short.
        most = min(LANES, max(2048 // width, 32), program.block_normals / layout.normals)
        full = not (points.narrow and program.is_narrow)
        fields["spread"] = spread_of(int(fields["normals"]), full)
        if width > _WIDE:
            most = _WIDE_LANES if layout.steps or fields["start_normals"] > _WIDE else 1
        if layout.parts and not layout.steps and full:
            # Short runs of inner samples need more scenarios beside them to fill the lanes.
            run = sum(layout.part_table[: layout.parts]) / layout.parts
            most = max(most, min(fields["spread"], _FULL_LANES) / run)
        self.lanes = lanes or 1 << max(int(most), 1).bit_length() - 1
        self._layout, self._points, self._stream = layout, points, stream
        self._source: Source | None = None
        self._noises = int(fields.get("noises", fields["normals"]))
        self.leading = int(fields["start_normals"])
        if layout.steps:
            self.leading = bridge_knots(layout.steps, self._noises) * self._noises
        losses = int(fields.setdefault("losses", 1))
        if self.lanes == 1:
            fields |= program.one_lane_fields(legs)
        self._pace = Pace(int(2**20 / layout.normals))
        self.params = np.repeat(program.record, sets)
        self._tables = np.array(layout.leg_table + layout.part_table, np.int64)
        rows = {"states": layout.states, "sums": layout.sums, "totals": len(legs) * losses}
        rows["scratch"] = max(self.outputs, losses)
        taken = width * (LANES if width <= _WIDE else max(self.lanes, _WIDE_LANES))
        self._taken = max(taken, int(fields["normals"] * fields["spread"]))
        self.pool = Pool(stream, self._taken, ROW * sum(rows.values()))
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
        values: dict[str, Any] = {name: fields.get(name, 0) for name in blocks.DRAW.names or ()}
        values["maps"] = [s.lanes.address if (s := program.stages.get(i)) else 0 for i in range(5)]
        self._record = np.array([tuple(values.values())], blocks.DRAW)
        self.address = address_of(self._record)
        if points.sobol:
            self._open_source()

    def _open_source(self) -> Source:
        """From now on, the model's loop takes its normals from a source."""
        points, layout, draw = self._points, self._layout, self._record[0]
        spans = [(leg.skip, leg.resolution) for leg in self.legs]
        if points.sobol and points.inner and not nets_telescope(spans):
            raise InputError("Antithetic groups of inner Sobol' points must be powers of 2.")
        self._source = source = Source(points, self._stream, self.leading, self.lanes, self._taken)
        source.set(block=int(self.program.fields["block"]))
        if layout.steps:
            draw["block"], serve = source.for_paths(layout.steps, self._noises, layout.times)
        else:
            normals = draw["normals"] if layout.parts else 0
            draw["block"], serve = source.for_scenarios(normals, draw["spread"])
        self.pool.defer_to(source.address, serve)
        return source

    def _give(self, leading: Floats | None, count: int) -> None:
        """Tell the source which normals are given for the next samples."""
        if leading is None:
            leading = np.empty((0, count))
        if leading.ndim != 2 or len(leading) > self.leading or leading.shape[1] != count:
            raise InputError(
                f"`leading` must have at most {self.leading} rows of {count} normals, "
                f"and not the shape {leading.shape}."
            )
        source, drawn = self._source or self._open_source(), self.pool.counter
        source.check_count(drawn + count)
        given = np.ascontiguousarray(leading, np.float64)
        source.set(given=given, given_rows=len(given), given_stride=count, given_from=drawn)

    def vary(self, varied: Varied) -> None:
        for name, values in varied.items():
            self.params[name] = values

    def draw(self, count: int, leading: Floats | None = None) -> Floats:
        if self._source or leading is not None:
            self._give(leading, count)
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
