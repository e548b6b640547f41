"""Where in the unit cube one sample is evaluated, and which combinations of it are averaged."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from mlsa_dist.outcome import Floats
from mlsa_dist.patches import Integers, Levels, corners, positions, shape_of

Point = tuple[float, ...]


def _sparse() -> Any:
    """Imported late, since every command that lists the methods imports this module."""
    from scipy import sparse

    return sparse


def distinct(points: Floats, axes: Sequence[bool]) -> tuple[Integers, Integers]:
    """One of each set of points that agree along these axes, and for every point its set."""
    rows = np.ascontiguousarray(points * np.array(axes))
    keys = rows.view(f"V{8 * len(axes)}").ravel()
    _, first, sets = np.unique(keys, return_index=True, return_inverse=True)
    return first, sets


class Stencil(ABC):
    """Small and hashable, so that a job can carry it and a worker can remember its matrix."""

    @abstractmethod
    def points(self) -> Floats:
        """As (point, axis)."""

    @abstractmethod
    def matrix(self) -> Any:
        """A sparse array from the values at the points to the combinations."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of combinations."""

    def count(self, axes: Sequence[bool]) -> int:
        """The number of points that differ along these axes."""
        return len(distinct(self.points(), axes)[0])


@dataclass(frozen=True)
class Points(Stencil):
    """The values themselves."""

    at: tuple[Point, ...]

    def points(self) -> Floats:
        return np.array(self.at)

    def matrix(self) -> Any:
        return _sparse().eye_array(len(self.at))

    @property
    def rows(self) -> int:
        return len(self.at)


@dataclass(frozen=True)
class Difference(Stencil):
    """What interpolation on a grid adds to that on coarser ones, at the nodes that are new.

    On tensor grids it is I_l − I_(l−1). On sparse grids it is the product of those differences
    along each axis, so that its hat functions do not overlap.
    """

    levels: Levels
    tensor: bool = False
    centre: Point | None = None
    """Where the axes of level 0 are held, if not at their midpoints."""

    @property
    def _overlaps(self) -> bool:
        return self.tensor and len(self.levels) > 1 and any(self.levels)

    @property
    def rows(self) -> int:
        if self._overlaps:
            coarser = tuple(level - 1 for level in self.levels)
            return math.prod(shape_of(self.levels)) - math.prod(shape_of(coarser))
        return math.prod(2 ** max(level - 1, min(level, 1)) for level in self.levels)

    @property
    def hat_mass(self) -> float:
        """The mean square of one of its hat functions, of height 1."""
        return math.prod(_hat_mass(level) for level in self.levels)

    def count(self, axes: Sequence[bool]) -> int:
        return math.prod(n for n, used in zip(shape_of(self.levels), axes, strict=True) if used)

    def points(self) -> Floats:
        points = positions(self.levels, np.arange(math.prod(shape_of(self.levels))))
        return np.where(np.array(self.levels) > 0, points, self.centre or 0.5)

    def nodes(self) -> Integers:
        """The flat numbers of the new nodes."""
        join = np.logical_or if self._overlaps else np.logical_and
        return np.flatnonzero(reduce(join.outer, map(_is_new, self.levels)))

    def matrix(self) -> Any:
        sparse = _sparse()

        def product(factors: Sequence[Any]) -> Any:
            return reduce(lambda a, b: sparse.kron(a, b, "csr"), factors)

        coarser = [_coarser(level) for level in self.levels]
        if self._overlaps:
            whole = product(coarser)
            return (sparse.eye_array(whole.shape[0], format="csr") - whole)[self.nodes()]
        axes = [sparse.eye_array(each.shape[0], format="csr") - each for each in coarser]
        return product([a[_is_new(level)] for a, level in zip(axes, self.levels, strict=True)])

    def mean_square(self, values: Floats) -> float:
        """Over the cube, of the function with these values at the new nodes."""
        if not self._overlaps:
            return self.hat_mass * float(values @ values)
        whole = np.zeros(shape_of(self.levels))
        whole.flat[self.nodes()] = values
        weighted = whole
        for level in self.levels:  # the mass matrix along the first axis, which then goes last
            pairs = weighted[:-1] + weighted[1:]
            sums = np.zeros_like(weighted)
            sums[:-1] += pairs + weighted[:-1]
            sums[1:] += pairs + weighted[1:]
            weighted = np.moveaxis(sums, 0, -1) / (6 * 2**level)
        return float(np.sum(whole * weighted))

    def basis(self, points: Floats) -> Any:
        """Its hat functions at (point, axis), as a sparse (point, new node)."""
        nodes, weights = corners(self.levels, points)
        rows = np.broadcast_to(np.arange(len(points)), nodes.shape)
        shape = (len(points), math.prod(shape_of(self.levels)))
        whole = _sparse().csr_array((weights.ravel(), (rows.ravel(), nodes.ravel())), shape)
        return whole[:, self.nodes()]


@dataclass(frozen=True)
class Residual(Stencil):
    """What the sum of some differences misses of a sample, at points off their grids."""

    differences: tuple[Difference, ...]
    at: tuple[Point, ...]

    def points(self) -> Floats:
        return np.concatenate([np.array(self.at), *(each.points() for each in self.differences)])

    def matrix(self) -> Any:
        parts = [-(basis(each, self.at) @ matrix(each)) for each in self.differences]
        return _sparse().hstack([_sparse().eye_array(len(self.at)), *parts])

    @property
    def rows(self) -> int:
        return len(self.at)


@lru_cache(maxsize=1024)
def matrix(stencil: Stencil) -> Any:
    """`stencil.matrix()` in compressed rows with 64-bit indices."""
    rows = stencil.matrix().tocsr()
    rows.eliminate_zeros()
    rows.sort_indices()
    rows.indptr, rows.indices = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    return rows


@lru_cache(maxsize=1024)
def basis(difference: Difference, at: tuple[Point, ...]) -> Any:
    return difference.basis(np.array(at))


def _hat_mass(level: int) -> float:
    return (1.0, 1 / 6)[level] if level < 2 else 2 / 3 / 2**level


def _is_new(level: int) -> Any:
    if level < 2:
        return np.array([True, False, True][: 2 * level + 1])
    return np.arange(2**level + 1) % 2 == 1


def _coarser(level: int) -> Any:
    """Interpolation from the level below, as a sparse matrix on the nodes of this one."""
    count = shape_of((level,))[0]
    if level < 2:
        return _sparse().csr_array(np.tile([0.0, 1.0, 0.0][:count], (count, 1)))
    new = _is_new(level)
    return _sparse().diags_array([new[1:] / 2, 1.0 - new, new[:-1] / 2], offsets=(-1, 0, 1)).tocsr()
