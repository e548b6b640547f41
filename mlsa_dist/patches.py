"""Multilinear functions on dyadic grids of the unit cube: the pieces of a `Surface`.

Along one axis, level 0 has the midpoint alone and its function is constant. Level l > 0 has
2^l + 1 nodes, from end to end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.outcome import Floats

Levels = tuple[int, ...]
Integers = NDArray[np.intp]


def shape_of(levels: Levels) -> tuple[int, ...]:
    return tuple(2**level + 1 if level else 1 for level in levels)


def positions(levels: Levels, nodes: Integers) -> Floats:
    """Where the nodes with these flat numbers lie, as (node, axis)."""
    if not levels:
        return np.empty((len(nodes), 0))
    steps = np.array(np.unravel_index(nodes, shape_of(levels))).T
    return np.where(np.array(levels) > 0, steps * 0.5 ** np.array(levels), 0.5)


def corners(levels: Levels, points: Floats) -> tuple[Integers, Floats]:
    """The nodes around each of (point, axis) and their weights, both as (corner, point)."""
    nodes, weights = np.zeros((1, len(points)), np.intp), np.ones((1, len(points)))
    for level, x in zip(levels, points.T, strict=True):
        if level:
            cells = 2**level
            cell = np.minimum((x * cells).astype(np.intp), cells - 1)
            share, nodes = x * cells - cell, nodes * (cells + 1) + cell
            nodes = np.concatenate([nodes, nodes + 1])
            weights = np.concatenate([weights * (1 - share), weights * share])
    return nodes, weights


class Patch(NamedTuple):
    """Estimates at some nodes of one grid, with zero at the rest. Patches are independent."""

    levels: Levels
    nodes: Integers
    values: Floats
    stderr: Floats

    def spread(self, values: Floats) -> Floats:
        """`values` of its nodes over the whole grid, flat."""
        whole = np.zeros(int(np.prod(shape_of(self.levels))))
        whole[self.nodes] = values
        return whole


def evaluate(patches: Sequence[Patch], points: Floats, errors: bool = False) -> Floats:
    """The sum of the patches at (point, axis), or its standard error.

    Interpolating a patch's standard errors is exact where one node of a cell has an estimate, and
    an upper bound where several have.
    """
    total = np.zeros(len(points))
    for patch in patches:
        whole = patch.spread(patch.stderr if errors else patch.values)
        step = max(2**18 >> sum(map(bool, patch.levels)), 1)
        for start in range(0, len(points), step):
            nodes, weights = corners(patch.levels, points[start : start + step])
            part = (whole[nodes] * weights).sum(axis=0)
            total[start : start + step] += part * part if errors else part
    return np.sqrt(total) if errors else total
