"""The samples of a stencil: every node on the same randomness, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import checkpoint
from mlsa_dist.kernels.memory import LANES, address_of
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import nodes as loops
from mlsa_dist.methods.core.summary import Batch, Part
from mlsa_dist.methods.core.tally import Block, Source
from mlsa_dist.methods.functions.stencils import Stencil, distinct, matrix
from mlsa_dist.models import EXACT, Leg, Model
from mlsa_dist.models.compiled import CompiledProgram, CompiledSampler
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.outcome import Floats
from mlsa_dist.surface import from_unit
from mlsa_dist.targets import Function, Target

_PORTION_LEGS = 64
"""Legs that are stepped side by side: their states stay in the L2 cache."""
_CACHED_VALUES, _MOST_VALUES = 2**17, 2**23
_ROUND_VALUES = 2**16
"""Bounds the blocks of a tally in one round, whose results the driver holds together."""
_SLICE_WORK = 2**24
"""Work between two looks for an interruption."""


class Coupling(NamedTuple):
    """A sample at one resolution, less that at a coarser one if there is one."""

    fine: int
    coarse: int | None = None

    def legs(self, model: Model, row: int = 0) -> list[Leg]:
        """On a nested model the coarse term is antithetic, which costs no inner sample."""
        if self.coarse is None:
            return [Leg(self.fine, row)]
        groups = self.fine // self.coarse if model.has_inner_samples else 1
        return [Leg(self.fine, row), *Leg(self.coarse, row).groups(groups)]


def work(target: Function, stencil: Stencil, coupling: Coupling) -> float:
    """The work in one sample. A node that shares another's path costs only its payoffs."""
    model, legs = target.model, coupling.legs(target.model)
    paths = stencil.count(target.enters_dynamics)
    sharing = stencil.count((True,) * len(target.over)) - paths
    return paths * model.work(legs) + sharing * len(legs) * model.is_compiled


@dataclass(frozen=True)
class StencilSource(Source):
    """A sample is the stencil's combinations of the payoff at its points."""

    stencil: Stencil
    coupling: Coupling

    @property
    def resolution(self) -> int:
        return self.coupling.fine

    @property
    def most_blocks(self) -> int:  # type: ignore[override]
        return max(_ROUND_VALUES // self.stencil.rows, 1)

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        assert isinstance(target, Function)
        normals = block.sampling.points(block.first, block.samples)
        nodes = NodeSampler(target, self.stencil.points(), self.coupling, stream, normals)
        rows, each = matrix(self.stencil), work(target, self.stencil, self.coupling)
        coarse = np.full(nodes.legs - 1, -1 / max(nodes.legs - 1, 1))
        for start in range(0, block.samples, nodes.chunk):
            size, before = min(nodes.chunk, block.samples - start), nodes.paths.cost
            try:
                samples = nodes.draw(size)
            except SampleError as error:
                advice = "The model must hold on the whole box, its edges included."
                raise SampleError(f"{error}\n{advice}") from None
            out = np.empty((self.stencil.rows, size))
            loops.take_differences(samples, coarse, rows.indptr, rows.indices, rows.data, out)
            cost = size * each if target.model.is_compiled else nodes.paths.cost - before
            yield Batch(size, [Part(out, (1.0,))], cost)


class NodeSampler:
    """Draws the payoff at points of the unit cube. Those with equal dynamics share their paths."""

    def __init__(
        self,
        target: Function,
        points: Floats,
        coupling: Coupling,
        stream: Stream,
        normals: Points = RANDOM,
    ) -> None:
        model, names = target.model, list(target.over)
        self._values = self._path_values = from_unit(target.over, points)
        self._payoffs: CompiledSampler | None = None
        program, bare = target.programs(coupling.fine == EXACT)
        assert isinstance(program, CompiledProgram)
        fields: Any = program.record.dtype.fields
        self._offsets = np.array([fields[name][1] for name in names], np.int64)
        if len(points) > 1 and not all(target.enters_dynamics):
            first, sources = distinct(points, target.enters_dynamics)
            if len(first) < len(points):
                self._path_values, self._sources = self._values[first], sources
                self._payoffs = program.compiled_sampler([Leg(coupling.fine)], stream)

        self.legs, rows = len(coupling.legs(model)), len(self._path_values)
        if model.is_compiled:
            portions = -(-rows * self.legs // _PORTION_LEGS)
            rows = -(-rows // portions)
        self._rows, self._row_work = rows, max(coupling.fine, 1) * self.legs
        self.paths = (bare if self._payoffs else program).sampler(
            [leg for row in range(rows) for leg in coupling.legs(model, row)],
            stream,
            dict(zip(names, self._path_values[:rows].T, strict=True)),
            points=normals,
        )

    @property
    def chunk(self) -> int:
        """Samples to draw at a time: within the cache if that fills the lanes, and never many."""
        width = self.legs * max(len(self._values), len(self._path_values) * self.paths.outputs)
        size = min(max(_CACHED_VALUES // width, LANES), _MOST_VALUES // width)
        size = min(size, _SLICE_WORK // (self._rows * self._row_work))
        return 1 << max(size, 8).bit_length() - 1

    def draw(self, count: int) -> Floats:
        """As (point, leg, 1, sample)."""
        x = self._draw_paths(count)
        if self._payoffs is None:
            return x
        out, payoffs = np.empty((len(self._values), self.legs, 1, count)), self._payoffs
        payoffs.check(
            loops.finish_nodes(payoffs.address, self._offsets, self._values, self._sources, x, out)
        )
        return out

    def _draw_paths(self, count: int) -> Floats:
        paths, values = self.paths, self._path_values
        shape = (len(values), self.legs, paths.outputs, count)
        if not isinstance(paths, CompiledSampler):
            return paths.draw(count).reshape(shape)
        out, position = np.empty(shape), loops.stream_position(paths.address)
        step = self._rows * max(_SLICE_WORK // (count * self._rows * self._row_work), 1)
        for start in range(0, len(values), step):
            checkpoint()
            first = min(start, len(values) - self._rows)
            part, into = values[first : start + step], address_of(out[first])
            paths.check(loops.draw_nodes(paths.address, position, self._offsets, part, into, count))
        return out
