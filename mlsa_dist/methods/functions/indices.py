"""The indices of the telescoping sum, and what their samples have shown so far."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mlsa_dist.methods.core.readings import TINY, Reading
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.methods.core.tally import Tally
from mlsa_dist.methods.counts import levels_to_reach
from mlsa_dist.methods.functions.pilot import Resolutions
from mlsa_dist.methods.functions.sampling import Coupling, StencilSource, work
from mlsa_dist.methods.functions.stencils import Difference, Point, basis
from mlsa_dist.models import EXACT
from mlsa_dist.outcome import Floats
from mlsa_dist.patches import Patch
from mlsa_dist.surface import to_unit
from mlsa_dist.targets import Function

Index = tuple[int, ...]
"""The level of each axis of the grid (one for a tensor grid), and last the level of resolution."""

_MOST_RANDOMISED_NODES = 2**14
"""A larger grid takes independent samples. It has too few of them for Sobol' points to gain, and
its sums for each randomisation would take several times the memory of all else."""


def moved(index: Index, axis: int, by: int) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def parents(index: Index) -> list[Index]:
    return [moved(index, axis, -1) for axis, level in enumerate(index) if level]


@dataclass(frozen=True)
class Hierarchy:
    """What each index stands for."""

    target: Function
    tensor: bool
    resolutions: Resolutions
    """Its coarsest is `EXACT` if there is no other level."""
    point: Point | None = None
    """With a point of the unit cube, the grid has no axis and stays there."""

    @property
    def ratio(self) -> int:
        return self.resolutions.ratio

    @property
    def has_levels(self) -> bool:
        return self.resolutions.coarsest != EXACT and self.target.model.has_levels

    @property
    def axes(self) -> int:
        """Of the grid."""
        return 0 if self.point else 1 if self.tensor else len(self.target.over)

    @property
    def free(self) -> range:
        """The axes of an index that can be refined."""
        return range(self.axes + self.has_levels)

    @property
    def origin(self) -> Index:
        return (0,) * (self.axes + 1)

    @cached_property
    def components(self) -> tuple[Point, ...]:
        if self.point:
            return (self.point,)
        return tuple(map(tuple, to_unit(self.target.over, self.target.nodes).tolist()))

    def difference(self, index: Index) -> Difference:
        count = len(self.target.over)
        levels = index[:-1] * (count if self.tensor else 1) or (0,) * count
        return Difference(levels, self.tensor, self.point)

    def coupling(self, index: Index) -> Coupling:
        fine = self.resolutions.coarsest * self.ratio ** index[-1]
        return Coupling(fine, fine // self.ratio if index[-1] else None)

    @cached_property
    def nodes(self) -> Callable[[Index], int]:
        """The size of an index's grid."""
        every = (True,) * len(self.target.over)
        return cache(lambda index: self.difference(index).count(every))

    @cached_property
    def work(self) -> Callable[[Index], float]:
        """The work in one sample of an index."""
        return cache(lambda index: work(self.target, self.difference(index), self.coupling(index)))

    @cached_property
    def name(self) -> str:
        """Begins the names of its jobs, since a replica may have several hierarchies."""
        if self.point:
            return f"node={','.join(map(str, self.point))}"
        return "tensor" if self.tensor else "sparse"

    def first_indices(self) -> list[Index]:
        """Two levels along each axis, which give a rate, and every pair of axes together.

        The resolutions go on until they are near enough to their limit to give one.
        """
        single = [moved(self.origin, axis, 1) for axis in self.free]
        pairs = [moved(index, axis, 1) for i, index in enumerate(single) for axis in self.free[i:]]
        coarsest, ratio, settled = self.resolutions[:3]
        depth = levels_to_reach(max(4 * settled / coarsest, 1), ratio) if self.has_levels else 0
        deeper = [moved(self.origin, self.axes, level) for level in range(3, depth + 1)]
        return [self.origin, *single, *pairs, *deeper]


class IndexTally(Tally):
    """The samples of one index. Norms are root mean squares over the box."""

    def __init__(
        self, hierarchy: Hierarchy, index: Index, sampling: Sampling = INDEPENDENT
    ) -> None:
        self.index = index
        self.difference, self.coupling = hierarchy.difference(index), hierarchy.coupling(index)
        name = f"{hierarchy.name}-index={'.'.join(map(str, index))}"
        source = StencilSource(self.difference, self.coupling)
        if self.difference.rows > _MOST_RANDOMISED_NODES and not sampling.inner_points:
            sampling = INDEPENDENT
        super().__init__(name, source, hierarchy.work(index), sampling)
        # Without a grid the basis is the same at every point, and so is remembered once.
        at = ((0.5,) * len(hierarchy.point),) if hierarchy.point else hierarchy.components
        self.basis = basis(Difference(self.difference.levels, hierarchy.tensor), at)
        self._read_at = 0

    def read(self) -> None:
        """Bring the figures up to date with the samples."""
        if self._read_at == self.count:
            return
        self._read_at, norm = self.count, self.difference.mean_square
        self._nodes = nodes = Reading.of(self.views[0]).with_spread(self.views[0])
        self.norm = math.sqrt(norm(nodes.mean))
        """Of the sample mean, whose noise is part of it."""
        self.shape: Floats = self.basis @ nodes.mean
        """The sample mean at the components."""
        squares, total = norm(np.sqrt(nodes.squares)), nodes.squares.sum() + TINY
        self.jump = float(nodes.jump @ (nodes.squares / total))
        """The squared size of the deviations that make up the variance, at a node."""
        # Events are counted at the busiest node, since one outlier may strike all nodes at once.
        busiest = int(nodes.squares.argmax())
        events = nodes.squares[busiest] / (self.jump + TINY)
        figures = squares, squares / max(events, 1), events, nodes.shape[busiest]
        saved = nodes.saved @ (nodes.squares / total)
        self.reading = Reading(*np.array([[self.count, self.norm, *figures, saved]]).T)
        """Of the whole term, as one component."""
        self.variance = float(self.reading.evened(self.reading.variance)[0])

    @property
    def node_variances(self) -> Floats:
        return self._nodes.evened(self._nodes.variance)

    def patch(self) -> Patch:
        difference, stderr = self.difference, np.sqrt(self.node_variances / self.count)
        return Patch(difference.levels, difference.nodes(), self._nodes.mean, stderr)
