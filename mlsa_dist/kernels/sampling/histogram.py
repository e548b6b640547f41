"""Signed histograms of coupled samples, on cells that widen away from a centre.

For a mixture of legs with shares cᵢ, they give at every edge t the sums over all samples of
Y = Σ cᵢ·1{Xᵢ > t} and Z = Σ cᵢ·(Xᵢ − t)⁺, and of their squares. A product of two indicators is the
indicator of the smaller sample, so the squares need no sorting.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.outcome import Floats

_BITS = 4
CELLS_AN_OCTAVE = 1 << _BITS
_COLUMNS = 5


@kernel
def _place(x: Floats, centre: float, scale: float, half: int, cells: NDArray[np.int64]) -> None:
    """How many edges lie below each sample."""
    for i in range(len(x)):
        gap = x[i] - centre
        # A double's exponent and leading bits count cells of equal relative width, with no log.
        bits = int(np.float64(abs(gap) * scale + 1.0).view(np.int64))
        away = min((bits >> (52 - _BITS)) - (1023 << _BITS), half)
        cells[i] = half + 1 + away if gap > 0.0 else half - away


@kernel
def _count(cells: NDArray[np.int64], shares: Floats, bins: Floats) -> None:
    for a in range(len(shares)):
        for i in range(cells.shape[1]):
            bins[0, cells[a, i]] += shares[a]
        if len(shares) > 1:
            for b in range(a + 1):
                product = shares[a] * shares[b] * (1.0 if a == b else 2.0)
                for i in range(cells.shape[1]):
                    bins[1, min(cells[a, i], cells[b, i])] += product


@kernel
def _weigh(
    x: Floats, cells: NDArray[np.int64], shares: Floats, centre: float, bins: Floats, powers: Floats
) -> None:
    """Z and Z² are polynomials in t within a cell: add up their coefficients."""
    squares, fourths = 0.0, 0.0
    for i in range(x.shape[1]):
        excess = 0.0
        for a in range(len(shares)):
            u = x[a, i] - centre
            excess += shares[a] * max(u, 0.0)
            bins[2, cells[a, i]] += shares[a] * u
            for b in range(a + 1):
                v, cell = x[b, i] - centre, min(cells[a, i], cells[b, i])
                product = shares[a] * shares[b] * (1.0 if a == b else 2.0)
                bins[3, cell] += product * (u + v)
                bins[4, cell] += product * u * v
        squares += excess * excess
        fourths += (excess * excess) ** 2
    powers[0] += squares
    powers[1] += fourths


class Grid(NamedTuple):
    """Cells of `width` at `centre`. They double in width `octaves` times on either side."""

    centre: float
    width: float
    octaves: int

    @property
    def offsets(self) -> Floats:
        """The edges, less the centre."""
        octave, step = np.divmod(np.arange(self.octaves * CELLS_AN_OCTAVE + 1), CELLS_AN_OCTAVE)
        right = self.width * (2.0**octave * (CELLS_AN_OCTAVE + step) - CELLS_AN_OCTAVE)
        return np.concatenate([-right[:0:-1], right])


class Histogram:
    """The sums of Y and Y², and with `excess` those of Z and Z², for one mixture of legs."""

    def __init__(self, grid: Grid, shares: tuple[float, ...], excess: bool) -> None:
        self._grid, self._shares, self._excess = grid, np.array(shares), excess
        self._half = grid.octaves * CELLS_AN_OCTAVE
        self._bins = np.zeros((_COLUMNS, 2 * self._half + 2))
        self.powers = np.zeros(2)
        """ΣZ² and ΣZ⁴ at the centre."""

    def add(self, x: Floats) -> None:
        """`x` is (leg, sample)."""
        x, cells, grid = np.ascontiguousarray(x), np.empty(x.shape, np.int64), self._grid
        scale = 1 / (CELLS_AN_OCTAVE * grid.width)
        _place(x.reshape(-1), grid.centre, scale, self._half, cells.reshape(-1))
        _count(cells, self._shares, self._bins)
        if self._excess:
            _weigh(x, cells, self._shares, grid.centre, self._bins, self.powers)

    def sums(self) -> Floats:
        """(quantity, edge), for the quantities Y, Y² and, with `excess`, Z and Z²."""
        y, yy, x, xs, xx = np.cumsum(self._bins[:, :0:-1], axis=1)[:, ::-1]
        yy = yy if len(self._shares) > 1 else y * self._shares[0]
        if not self._excess:
            return np.array([y, yy])
        t = self._grid.offsets
        return np.array([y, yy, x - t * y, xx - t * xs + t * t * yy])
