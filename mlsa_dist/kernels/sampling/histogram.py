"""Signed histograms of coupled samples, on cells that widen away from a centre.

A sample is a few outputs Xᵢ with coefficients cᵢ. The histogram gives, at every edge t, the sums
over all samples of Y = Σ cᵢ·1{Xᵢ > t} and Z = Σ cᵢ·(Xᵢ − t)⁺, and of their squares. A product of
two indicators is the indicator of the smaller output, so the squares need no sorting.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.outcome import Floats

Integers = NDArray[np.int64]

_BITS = 4
CELLS_AN_OCTAVE = 1 << _BITS
_OCTAVES = 16
_HALF = _OCTAVES * CELLS_AN_OCTAVE
EDGES = 2 * _HALF + 1
_COLUMNS = 5
"""The sums of c, c·c′, c·x, c·c′·(x + x′) and c·c′·x·x′ in each cell. Z and Z² are polynomials in
t within a cell, and these are their coefficients."""
_NO_MEMBERS, _NO_WEIGHTS = np.empty(0, np.int64), np.empty(0)


@inlined
def _cell(gap: float, scale: float) -> int:
    """How many edges lie below an output."""
    # A double's exponent and leading bits count cells of equal relative width, with no logarithm.
    bits = int(np.float64(abs(gap) * scale + 1.0).view(np.int64))
    away = min((bits >> (52 - _BITS)) - (1023 << _BITS), _HALF)
    return _HALF + 1 + away if gap > 0.0 else _HALF - away


@kernel
def _add_samples(
    outputs: tuple[Floats, Floats, Integers],
    parts: tuple[Floats, Integers],
    grid: tuple[float, float, float, bool],
    runs: tuple[int, int],
    bins: Floats,
    at_centre: Floats,
    scratch: tuple[Integers, Floats],
) -> None:
    """`outputs` holds the values, weights and sample numbers of all the parts, end to end."""
    (values, weights, members), (shares, ends) = outputs, parts
    sign, centre, scale, excess = grid
    cursors, cells, gaps, coefficients = scratch[0][0], scratch[0][1], scratch[1][0], scratch[1][1]
    for part in range(len(shares)):
        cursors[part] = ends[part]
    group, left = runs[0] // runs[1], runs[1] - runs[0] % runs[1]
    for sample in range(at_centre.shape[1]):
        depth, y, z = 0, 0.0, 0.0
        for part in range(len(shares)):
            at = cursors[part]
            if len(members) and (at == ends[part + 1] or members[at] != sample):
                continue
            cursors[part] = at + 1
            u = sign * values[at] - centre
            cell, c = _cell(u, scale), shares[part] * (weights[at] if len(weights) else 1.0)
            y, z = y + c * (u > 0.0), z + c * max(u, 0.0)
            bins[group, cell, 0] += c
            bins[group, cell, 1] += c * c
            if excess:
                bins[group, cell, 2] += c * u
                bins[group, cell, 3] += 2 * c * c * u
                bins[group, cell, 4] += c * c * u * u
            for other in range(depth):
                lower, product = min(cell, cells[other]), 2 * c * coefficients[other]
                bins[group, lower, 1] += product
                if excess:
                    bins[group, lower, 3] += product * (u + gaps[other])
                    bins[group, lower, 4] += product * u * gaps[other]
            cells[depth], gaps[depth], coefficients[depth] = cell, u, c
            depth += 1
        at_centre[0, sample] = z if excess else y
        left -= 1
        if left == 0:
            group, left = group + 1, runs[1]


@kernel
def _sum_above(bins: Floats, edges: Floats, sums: Floats) -> None:
    for group in range(len(bins)):
        y = yy = x = xs = xx = 0.0
        for edge in range(len(edges) - 1, -1, -1):
            y, yy = y + bins[group, edge + 1, 0], yy + bins[group, edge + 1, 1]
            sums[group, 0, edge], sums[group, 1, edge] = y, yy
            if bins.shape[2] > 2:
                x, xs = x + bins[group, edge + 1, 2], xs + bins[group, edge + 1, 3]
                xx, t = xx + bins[group, edge + 1, 4], edges[edge]
                sums[group, 2, edge], sums[group, 3, edge] = x - t * y, xx - t * xs + t * t * yy


@lru_cache(maxsize=1)
def _unit_edges() -> Floats:
    octave, step = np.divmod(np.arange(_HALF + 1), CELLS_AN_OCTAVE)
    right = 2.0**octave * (CELLS_AN_OCTAVE + step) - CELLS_AN_OCTAVE
    return np.concatenate([-right[:0:-1], right])


class Grid(NamedTuple):
    """Thresholds on sign·X. Cells have `width` at `centre`, and widen with their distance."""

    centre: float
    width: float
    sign: float = 1.0

    @property
    def offsets(self) -> Floats:
        """The edges, less the centre, so that a large loss loses no digits."""
        return self.width * _unit_edges()


class Histogram:
    """The sums of Y and Y², and with `excess` those of Z and Z².

    The samples fall into `groups` runs of `length`, which are summed apart.
    """

    def __init__(self, grid: Grid, excess: bool, groups: int = 1, length: int = 2**62) -> None:
        self._grid, self._excess, self._length, self._seen = grid, excess, length, 0
        self._bins = np.zeros((groups, EDGES + 1, _COLUMNS if excess else 2))

    def add(
        self,
        size: int,
        values: Sequence[Floats],
        shares: Sequence[float],
        weights: Sequence[Floats | None],
        members: Sequence[Integers | None],
    ) -> Floats:
        """Add `size` samples, and return each one's Y (or with `excess` its Z) at the centre.

        Part i gives the outputs `values[i]`, with the coefficients `shares[i]·weights[i]`, to the
        samples `members[i]`, which must rise. None stands for weights of 1, or for every sample.
        """
        if self._seen + size > len(self._bins) * self._length:
            raise ValueError("The histogram's groups cannot hold so many samples.")
        flat_weights, flat_members = _NO_WEIGHTS, _NO_MEMBERS
        if any(each is not None for each in weights):
            pairs = zip(weights, values, strict=True)
            flat_weights = np.concatenate([np.ones(len(x)) if w is None else w for w, x in pairs])
        if any(each is not None for each in members):
            flat_members = np.concatenate([np.arange(size) if m is None else m for m in members])
        flat = np.concatenate(values) if len(values) > 1 else np.ascontiguousarray(values[0])
        centre, width, sign = map(float, self._grid)
        at_centre = np.empty((1, size))
        _add_samples(
            (flat, flat_weights, flat_members),
            (np.array(shares, np.float64), np.cumsum([0, *map(len, values)])),
            (sign, centre, 1 / (CELLS_AN_OCTAVE * width), self._excess),
            (self._seen, self._length),
            self._bins,
            at_centre,
            (np.empty((2, len(values)), np.int64), np.empty((2, len(values)))),
        )
        self._seen += size
        return at_centre

    def sums(self) -> Floats:
        """(group, quantity, edge), for the quantities Y, Y² and, with `excess`, Z and Z²."""
        sums = np.empty((len(self._bins), 4 if self._excess else 2, EDGES))
        _sum_above(self._bins, self._grid.offsets, sums)
        return sums
