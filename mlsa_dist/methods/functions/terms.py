"""The indices of the telescoping sum, and what their samples have shown so far."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mlsa_dist.methods.base import Result
from mlsa_dist.methods.functions.sampling import Coupling, StencilJob, work
from mlsa_dist.methods.functions.stencils import Difference, Point, basis
from mlsa_dist.methods.moments import BLOCK_WORK, Moments, split_samples
from mlsa_dist.models import EXACT
from mlsa_dist.outcome import Floats
from mlsa_dist.patches import Patch
from mlsa_dist.surface import to_unit
from mlsa_dist.targets import Function

Index = tuple[int, ...]
"""The level of each axis of the grid (one for a tensor grid), and last the level of resolution."""

FEW_EVENTS = 8.0
_RECORD_SAMPLES = 256
_ROUND_VALUES = 2**19
"""Bounds the blocks of a term in one round, whose results the driver holds together."""


def moved(index: Index, axis: int, by: int) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def parents(index: Index) -> list[Index]:
    return [moved(index, axis, -1) for axis, level in enumerate(index) if level]


def deviations(moments: Moments) -> tuple[float, float]:
    """The square of the deviations that make up a variance, and about how many were seen.

    They are counted at the busiest node, since one outlier may strike all the nodes at once.
    """
    squares, fourth = float(moments.m2.sum()), float(moments.m4.sum())
    if not squares or not fourth:
        return 0.0, 0.0
    return fourth / squares, float(moments.m2.max()) / fourth * squares


@dataclass(frozen=True)
class Hierarchy:
    """What each index stands for."""

    target: Function
    tensor: bool
    coarsest: int
    """The resolution of level 0, or `EXACT` if there is no other level."""
    ratio: int
    point: Point | None = None
    """With a point of the unit cube, the grid has no axis and stays there."""

    @property
    def axes(self) -> int:
        """Of the grid."""
        return 0 if self.point else 1 if self.tensor else len(self.target.over)

    @property
    def free(self) -> range:
        """The axes of an index that can be refined."""
        return range(self.axes + (self.coarsest != EXACT))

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
        fine = self.coarsest * self.ratio ** index[-1]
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
        """Two levels along each axis, which give a rate, and every pair of axes together."""
        single = [moved(self.origin, axis, 1) for axis in self.free]
        pairs = [moved(index, axis, 1) for i, index in enumerate(single) for axis in self.free[i:]]
        return [self.origin, *single, *pairs]


class Term:
    """One index with its samples. Norms are root mean squares over the box."""

    def __init__(self, hierarchy: Hierarchy, index: Index) -> None:
        self.index = index
        self.difference, self.coupling = hierarchy.difference(index), hierarchy.coupling(index)
        self.work = hierarchy.work(index)
        # Without a grid the basis is the same at every point, and so is remembered once.
        at = ((0.5,) * len(hierarchy.point),) if hierarchy.point else hierarchy.components
        self.basis = basis(Difference(self.difference.levels, hierarchy.tensor), at)
        self.moments = Moments.empty(self.difference.rows)
        self.cost = self.seconds = self._record = 0.0
        self.records = 0
        """How often its deviations have outgrown all before: a rare event's do not."""
        self._name, self._blocks = f"{hierarchy.name}-index={'.'.join(map(str, index))}", 0

    def jobs(self, samples: int) -> list[StencilJob]:
        """Blocks for this many more samples."""
        most = max(_ROUND_VALUES // self.difference.rows, 1)
        sizes = split_samples(samples, self.work, max(4 * BLOCK_WORK, samples * self.work / most))
        first, self._blocks = self._blocks, self._blocks + len(sizes)
        name = f"{self._name}-block"
        return [
            StencilJob(f"{name}={block}", size * self.work, self.difference, self.coupling, size)
            for block, size in enumerate(sizes, first)
        ]

    def absorb(self, results: list[Result]) -> None:
        for result in results:
            self.moments += Moments.unpack(result.values)
            self.cost += result.cost
            self.seconds += result.seconds
        moments = self.moments
        self.samples = moments.count
        self.variance = self.difference.mean_square(np.sqrt(moments.variance))
        self.norm = math.sqrt(self.difference.mean_square(moments.mean))
        """Of the sample mean, whose noise is part of it."""
        self.jump, self.events = deviations(moments)
        if self.samples >= _RECORD_SAMPLES and self.jump > 2 * self._record:
            self.records += self._record > 0
            self._record = self.jump
        self.shape: Floats = self.basis @ moments.mean
        """The sample mean at the components."""

    def patch(self) -> Patch:
        difference, moments = self.difference, self.moments
        return Patch(difference.levels, difference.nodes(), moments.mean, moments.stderr)
