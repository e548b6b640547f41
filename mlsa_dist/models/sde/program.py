"""An SDE's compiled steps and tracked values, and the tables that its loops follow."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.kernels.compiler.lanes import Lane, LaneMap, Value, floats
from mlsa_dist.kernels.memory import LANES, ROW, ROW_BYTES, address_of, aligned
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import blocks, implicit, paths
from mlsa_dist.kernels.sampling.pathplan import LOOK, PART, PLAN, packed
from mlsa_dist.models.base import EXACT, Leg
from mlsa_dist.models.compiled import Layout
from mlsa_dist.models.params import Attributes
from mlsa_dist.models.sampler import CompiledSampler
from mlsa_dist.models.sde import tracking
from mlsa_dist.models.sde.dynamics import Dynamics, row_of
from mlsa_dist.models.sde.grid import TimeGrid
from mlsa_dist.models.sde.matrices import Vector
from mlsa_dist.outcome import Floats
from mlsa_dist.path import Survival, Tracked

if TYPE_CHECKING:
    from mlsa_dist.models.sde.model import SDEModel

_UNSOLVED = (
    "The equation of an implicit step has no solution in reach. The drift must be continuous, "
    'and defined where the noise takes the state. For one that jumps, use scheme="euler".'
)


def common_resolution(legs: Sequence[Leg]) -> int:
    return math.lcm(*(max(leg.resolution, 1) for leg in legs))


class SDEProgram(Dynamics):
    """Draws the model's output. It is given a `grid` only as a pilot, which tracks nothing."""

    block_normals = 2**21

    def __init__(self, model: SDEModel, grid: TimeGrid | None = None, weigh: bool = False) -> None:
        super().__init__(model, weigh)
        self._is_pilot = grid is not None
        self._kept: list[Any] = []
        self.outputs = self.dimension + len(model.track)
        self.plan: dict[str, float] = {
            "dimension": self.dimension,
            "noises": self.noises,
            "tracked": (self.dimension + self.left_rows) * ROW_BYTES,
        }
        if model.scheme == "implicit":
            self.plan |= {"solve": implicit.solve_step.address, "drift": self.drift_map().address}
        self.fields = {
            "block": paths.sde_block.address,
            "start_normals": 0,
            "normals": self.noises + self.tracking.normals(self.noises),
            "state_rows": self.left_rows + self.dimension + self.tracking.rows,
            "horizon": model.horizon,
        }
        self.grid = grid or model.survey.grid
        if grid is None:
            self.ranges = model.survey.ranges if model.uses_ranges else np.ones(self.dimension)
            self.plan |= self._constants(self.ranges, self._kept)
        # The middle of a step is inside its cell, on whichever side of a jump the edge was rounded.
        self.plan["lead"] = 0.5 * (self.grid.cells > 1)
        if model.track and grid is None:
            self.plan |= {"reset": self.reset_map().address} | self._looks()
            if self.tracking.defers:
                self.plan["close"] = self._close_map().address

    def _constants(self, ranges: Floats, kept: list[Any], more: Any = ()) -> dict[str, float]:
        """The plan's fields for these ranges. What they point to is added to `kept`."""
        weights = np.divide(1.0, ranges, out=np.zeros(len(ranges)), where=ranges > 1e-300)
        rows = aligned(ROW * (len(ranges) + len(more)))
        rows.reshape(-1, ROW)[:] = np.append(weights, more)[:, None]
        kept += rows, ranges
        return {"constants": address_of(rows), "ranges": address_of(ranges)}

    def reset_map(self) -> LaneMap:
        def body(lane: Lane) -> Value:
            return row_of(self.tracking.start(lane.rows(floats(self.dimension)).entries))

        return self.build({}, ("reset", self.dimension, self.tracking.key), body)

    def _close_map(self) -> LaneMap:
        def body(lane: Lane) -> Value:
            rows = lane.previous(floats(self.tracking.rows)).entries
            return row_of(self.tracking.close(rows, *lane.noise(1)))

        return self.build({}, ("close", self.tracking.key), body)

    def _looks(self) -> dict[str, float]:
        looks = []
        for index, tracked in enumerate(self.model.track):
            if tracked.dates is None:
                continue
            lanes = self.build({}, ("look", type(tracked)), partial(_look, type(tracked)))
            source, target = tracked.of * ROW_BYTES, self.plan["tracked"] + index * ROW_BYTES
            look = lanes.address, source, target, 1 / len(tracked.dates), *_barriers(tracked)
            looks += [(edge, look) for edge in self.grid.nearest(np.array(tracked.dates))]
        if not looks:
            return {}
        edges, records = zip(*sorted(looks), strict=True)
        table = np.array(list(records), LOOK)
        firsts = np.searchsorted(edges, np.arange(self.grid.cells + 2)).astype(np.int64)
        self._kept += table, firsts
        return {"looks": address_of(table), "first_looks": address_of(firsts)}

    def _track_map(self, pieces: int) -> LaneMap:
        """For a step that is split into so many pieces."""
        normals, left = int(self.fields["normals"]), self.left_rows

        def body(lane: Lane) -> Value:
            given, z = (
                lane.rows(floats(left + self.dimension)).entries,
                lane.noise(pieces * normals),
            )
            rows = lane.previous(floats(self.tracking.rows)).entries
            split: list[Vector] = [z[i * normals : (i + 1) * normals] for i in range(pieces)]
            ends = given[self.dimension :], given[: self.dimension]
            return row_of(self.tracking.update(rows, *ends, split, lane.h, lane.scale))

        shape = "track", self.tracking.key, self.dimension, self.noises, pieces
        return self.build({}, shape, body)

    @compiled_property
    def _serial_step(self) -> LaneMap:
        return self.step_map(serial=True)

    def one_lane_fields(self, legs: Sequence[Leg]) -> dict[str, int]:
        resolutions = [leg.resolution for leg in legs]
        plain = self.fields["state_rows"] == self.dimension and self.grid.cells == 1
        if EXACT in resolutions or "solve" in self.plan or not plain:
            return {}
        period = common_resolution(legs) // math.gcd(*resolutions)  # until all end a step together
        if period > LANES:
            return {}
        serial, segment = self._serial_step.address, LANES // period * period
        return {"block": paths.sde_path.address, "serial": serial, "segment": segment}

    @cached_property
    def _one_cell(self) -> TimeGrid:
        return TimeGrid.through(self.model.horizon)

    def layout(self, legs: Sequence[Leg], sets: int) -> Layout:
        exact = all(leg.resolution == EXACT for leg in legs)
        return self._layout(legs, self._one_cell if exact else self.grid, self.plan)

    def _layout(self, legs: Sequence[Leg], grid: TimeGrid, plan: dict[str, float]) -> Layout:
        resolution, normals = common_resolution(legs), int(self.fields["normals"])
        strides = sorted({resolution // max(leg.resolution, 1) for leg in legs})
        table, parts, rows = [], [], 0
        for leg in legs:
            part = strides.index(resolution // max(leg.resolution, 1))
            table += [leg.row, part, leg.resolution == EXACT]
        for stride in strides:
            fields: dict[str, float] = {"stride": stride, "sum": rows * ROW_BYTES}
            rows += self.noises
            if self.tracking.followed and not self._is_pilot:
                pieces = stride if stride <= tracking.MOST_SPLITS else 1
                fields |= {"track": self._track_map(pieces).address, "kept": rows * ROW_BYTES}
                fields["keeps"] = pieces
                rows += pieces * normals * (stride > 1)
            parts += packed(PART, fields)
        plan = plan | {
            "cells": grid.cells,
            "resolution": resolution,
            "edges": address_of(grid.edges),
        }
        if any(leg.resolution == EXACT for leg in legs):
            plan["exact"], rows = rows * ROW_BYTES, rows + self.noises
        if "solve" in plan:
            plan["workspace"] = rows * ROW_BYTES
            rows += implicit.workspace_rows(self.dimension)
        steps = resolution * grid.cells
        work = max(resolution, sum(leg.resolution for leg in legs)) * grid.cells * normals
        if "solve" in plan:
            work *= 2 + self.dimension
        states = len(legs) * int(self.fields["state_rows"])
        times = grid.times(resolution) if grid.cells > 1 else None
        if "close" in plan:  # to a Brownian bridge, its normals are those of a step of no length
            steps, times = steps + 1, np.append(grid.times(resolution), grid.edges[-1] * (1 + 1e-9))
        tables = table, len(strides), packed(PLAN, plan) + parts
        return Layout(*tables, states, rows, work, steps, times)

    def states(self, grid: TimeGrid, ranges: Floats, resolution: int, count: int) -> Floats:
        """A pilot's states at the end of `grid`, as (path, coordinate)."""
        legs, kept = [Leg(resolution)], list[Any]()
        layout = self._layout(legs, grid, self.plan | self._constants(ranges, kept))
        sampler = CompiledSampler(self, legs, Stream.named("pilot"), 1, layout, 0.0, count)
        return sampler.draw(count)[0, : self.dimension].T

    def explain(self, failed: int, draw: Any, p: Attributes) -> str:
        if self._is_pilot:
            return ""
        if failed == blocks.ADVANCE:
            plan = np.frombuffer(ctypes.string_at(int(draw["part_table"]), PLAN.itemsize), PLAN)[0]
            (least, reason), resolution = self.model.coarsest, plan["failed_resolution"]
            if resolution < least and "not finite" not in reason:
                steps, needed = resolution * self.grid.cells, least * self.grid.cells
                return (
                    f"A path of {steps:,} time steps is not finite. At least {needed:,} are "
                    f"needed, because {reason}.\n{super().explain(failed, draw, p)}"
                )
            if plan["unsolved"]:
                return _UNSOLVED
        return super().explain(failed, draw, p)


def _barriers(tracked: Tracked) -> tuple[float, float]:
    low, high = (tracked.above, tracked.below) if isinstance(tracked, Survival) else (None, None)
    return -math.inf if low is None else low, math.inf if high is None else high


def _look(kind: type[Tracked], lane: Lane) -> Value:
    [x], [value] = lane.rows(floats(None)).entries, lane.previous(floats(None)).entries
    return row_of([tracking.look(kind, value, x, lane.t, lane.h, lane.scale)])
