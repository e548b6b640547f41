"""One quantile, from an estimate of the tail S(t) = P(sign·X > t) on a grid of thresholds.

A multilevel estimate of S need not be monotone, so the quantile is the crossing of the tail's level
that minimises t + ∫ₜ S/level. That minimum is the expected shortfall (Rockafellar and Uryasev). To
first order a tally moves the quantile by its share of S there, divided by the density.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mlsa_dist.kernels.sampling.histogram import EDGES, Grid
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.atoms import ATOM, Contents, LookInside
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.terms import Term
from mlsa_dist.models import Leg
from mlsa_dist.outcome import Flag, Floats

_SURE = 4.0
"""Standard errors by which an atom must straddle the level to be taken for the quantile."""
_GAP = 2.5
"""The density is this many times lower next to the quantile than around it, if there is a gap."""
_UNDECIDED = {True: 2e-3, False: 1e-2}
"""The relative error of S at which a tie with an atom's edge, or with a gap, is given up on."""
_PURE = 0.98
"""A cell with this share of its samples tied is one atom, however wide it is."""
_PLAIN_TIES = 50
"""So many more samples in a cell than around it are no chance."""
_MOST_LOOKS = 24
_SECOND_LOOK = 16
"""On coarse levels, noise can make a true atom look like one that is passing. It is looked at again
on levels so many times finer."""


def cell_width(scale: float, rmse: float, centre: float) -> float:
    """Fine enough for the accuracy and the tail's curvature, and yet the grid spans the tail."""
    width = min(max(rmse / 4, scale / 2**14), scale / 2**8) if scale > 0 else rmse / 4
    return max(width, math.ulp(centre))


def _shifted(chance: float, logit: float) -> float:
    return chance / (chance + (1 - chance) * math.exp(-logit))


class Threshold:
    """Positions are measured from the grid's centre. `solve` sets all but the first attributes."""

    def __init__(self, tail: float, grid: Grid, span: float, rmse: float) -> None:
        """`span` is how far beyond the quantile a sample may be expected to lie."""
        self.tail, self.span, self._rmse = tail, span or rmse, rmse
        self._use(grid)
        self._atoms: list[float] = []
        self._is_blurred = False
        """Whether a narrow cell holds an atom that noise has spread, so that no values are tied."""
        self._lattice = self._looks = 0
        """The finest resolution at which the values were found to lie on a passing lattice."""
        self.root = self.noise = self.measured_noise = 0.0
        """The quantile, and the standard error of S there, with and without unseen events."""
        self.scale = self.span
        """The distance over which S falls by a factor of e."""
        self.gain = self.span / tail
        """How far the quantile moves when S moves by one."""
        self.error: float | None = None
        """The quantile's standard error, where an atom or a gap makes the density useless."""
        self.atom: float | None = None
        self.level, self.shortfall_start = tail, 0.0

    def _use(self, grid: Grid) -> None:
        self.grid, self._edges = grid, grid.offsets
        self.cell, self.fraction, self.is_crowded = EDGES // 2, 0.0, False

    @property
    def value(self) -> float:
        return self.grid.centre + self.root if self.atom is None else self.atom

    def at_root(self, sums: Floats) -> Floats:
        """Sums over edges, along the last axis, taken at the quantile."""
        low, high = sums[..., self.cell], sums[..., self.cell + 1]
        return low + (high - low) * self.fraction

    def _crossing(self, survival: Floats, chance: float) -> tuple[int, float]:
        """The cell in which S crosses this level, and where in it."""
        over = survival - chance
        falls = np.flatnonzero((over[:-1] > 0) & (over[1:] <= 0))
        if not len(falls):
            return (EDGES - 2, 1.0) if over[-1] > 0 else (0, 0.0)
        cell = falls[0]
        if len(falls) > 1:
            span = slice(cell, falls[-1] + 1)
            cell = falls[np.cumsum(over[span] * np.diff(self._edges)[span])[falls - cell].argmax()]
        return int(cell), float(over[cell] / (over[cell] - over[cell + 1]))

    def _position(self, cell: int, fraction: float) -> float:
        low, high = self._edges[cell : cell + 2]
        return float(low + fraction * (high - low))

    def _excess(self, survival: Floats) -> float:
        """The weight in the quantile's cell, less that in the two cells on each side of it."""
        around = np.abs(np.diff(survival[max(self.cell - 2, 0) : self.cell + 4])).sum()
        return float(2 * (survival[self.cell] - survival[self.cell + 1]) - around)

    def _secant(self, survival: Floats, logit: float) -> float:
        """dt/d logit S, which is nearly constant both in a tail and in the middle."""
        ends = (self._crossing(survival, _shifted(self.tail, side)) for side in (logit, -logit))
        low, high = (self._position(*end) for end in ends)
        return max(high - low, self.grid.width * 1e-3) / (2 * logit)

    def solve(self, parts: Sequence[tuple[float, float, Floats]], weight: float) -> None:
        """From each part's weight, samples and sums. `weight` is that of a sample in the tail."""
        tail, spread = self.tail, self.tail * (1 - self.tail)
        shares = np.array([w / count for w, count, _ in parts])
        counts, sums = np.array([part[1] for part in parts]), np.array([p[2][:2] for p in parts])
        survival = shares @ sums[:, 0]
        self.cell, self.fraction = self._crossing(survival, tail)
        self.root, self.level = self._position(self.cell, self.fraction), tail
        totals, squares = self.at_root(sums).T
        measured = float(shares**2 @ np.maximum(squares - totals**2 / counts, 0.0))
        event = float(shares @ shares) * weight**2
        self.measured_noise, self.noise = math.sqrt(measured), math.sqrt(measured + event)
        left, right = survival[self.cell : self.cell + 2]
        self.atom = self._atom_in_cell()
        self._jump = jump = float(left - right)
        jump_noise = math.sqrt(2 * abs(jump) * weight * float(shares**2 @ counts) + event)
        # The noise of levels with few samples can hide an atom that the best-sampled one shows.
        most = int(counts.argmax())
        own = self._excess(sums[most, 0])
        is_plain = own > _PLAIN_TIES * weight and 2 * jump > own * shares[most]
        stands_out = self._excess(survival) > 0 and (jump > 5 * jump_noise or is_plain)
        self._outside = not left > tail >= right
        self.is_crowded = self._outside or stands_out
        # A wider window would bend the secant, and a narrower one would make it noisy.
        window = min(max(2.5 * math.sqrt(self.noise / spread), 2 * jump / spread, 0.05), 1.0)
        around = self._secant(survival, window)
        self.scale, self.gain, self.error = around * (1 - tail), around / spread, None
        beyond = (tail + right) / 2
        if self.atom is not None:
            self.root, beyond = self.atom - self.grid.centre, right
            self.fraction = float(tail - right < left - tail)
            self.level = float(right if self.fraction else left)
            self._judge_by_band(survival, abs(self.level - tail))
        elif self._secant(survival, min(3 * self.noise / spread, window)) > _GAP * around:
            self._judge_by_band(survival, 0.0)
        high = self.grid.centre + self._edges[self.cell + 1]
        self.shortfall_start = self.value + (high - self.value) * beyond / tail

    def _judge_by_band(self, survival: Floats, margin: float) -> None:
        """The error is the distance to the values that the noise in S cannot rule out.

        Where that is large, the gain asks for S to within its margin and no better, since the error
        then drops to nothing. A margin that is lost in the noise asks for a third of that noise.
        """
        reaches = []
        for score in (-_SURE, -2.0, 2.0, _SURE):
            chance = _shifted(self.tail, score * self.noise / (self.tail * (1 - self.tail)))
            end = self._crossing(survival, chance)
            if self.atom is None or end[0] != self.cell:
                reaches.append(abs((self._position(*end) - self.root) / score))
        self.error = max(reaches, default=0.0)
        self.gain = _SURE * self._rmse / max(margin, _SURE * self.noise / 3)
        if self.error:
            self.gain = min(self.gain, self.error / self.noise)

    @property
    def is_undecided(self) -> bool:
        """Whether the noise leaves open on which side of an atom or a gap the quantile lies."""
        return self.error is not None and self.error > self._rmse

    def check_decidable(self) -> None:
        """Raise a doubt if the level sits on the very edge of an atom, or in a gap."""
        if self.is_undecided:
            limit = _UNDECIDED[self.atom is not None] * self.tail * (1 - self.tail)
            if self.noise < limit:
                raise Doubt(Flag.ATOM, ATOM)

    @property
    def has_new_atom(self) -> bool:
        """Whether an atom has been found at the quantile since it was last solved for."""
        return self.atom != self._atom_in_cell()

    def _atom_in_cell(self) -> float | None:
        low, high = self.grid.centre + self._edges[self.cell : self.cell + 2]
        return next((atom for atom in self._atoms if low < atom <= high), None)

    @property
    def is_on_lattice(self) -> bool:
        """Whether the values here are discrete only at this resolution, and too far apart."""
        return bool(self.blur) and not self._is_blurred and self._jump * self.gain > 2 * self._rmse

    @property
    def blur(self) -> float:
        """The width of the quantile's cell, if it is too crowded to say where in it that lies."""
        low, high = self._edges[self.cell : self.cell + 2]
        return float(high - low) if self.is_crowded and self.atom is None else 0.0

    def recentre(self) -> Floats | None:
        """If the quantile has moved into wide cells, centre the grid on it.

        Returns the new edges as positions on the old grid. Earlier sums are interpolated there,
        which is harmless since S is smooth and they are the smaller share.
        """
        low, high = self._edges[self.cell : self.cell + 2]
        allowed = max(2 * self.grid.width, min(self._rmse / 2, self.scale / 50))
        if self.is_crowded or self.atom is not None or high - low <= allowed:
            return None
        old, centre = self.grid, self.value
        self._use(old._replace(centre=centre))
        return self._edges + (centre - old.centre)

    def look_inside(self, budget: Budget, finest: Term) -> Rounds[bool]:
        """Find what crowds the quantile's cell. Returns whether the grid has been replaced."""
        if not self.is_crowded or self.atom is not None or self._lattice > finest.resolution:
            return False
        self._looks += 1
        if self._looks > _MOST_LOOKS:
            raise Doubt(Flag.ATOM, ATOM)
        low, high = self.grid.centre + self._edges[self.cell : self.cell + 2]
        mass = self._jump
        if self._outside:
            low, high = (high, math.inf) if self.fraction else (-math.inf, low)
            mass = min(self.tail, 1 - self.tail)
        model, sign = budget.target.model, self.grid.sign
        pairs = [finest.legs[:2]]
        if model.is_compiled and finest.is_difference and finest.resolution <= _SECOND_LOOK**3:
            pairs.append(tuple(Leg(_SECOND_LOOK * leg.resolution) for leg in pairs[0]))
        looks = []
        for legs in pairs:
            count = budget.afford(min(64 / mass, 2**24), work := model.work(legs))
            job = LookInside("look-inside", count * work, legs, sign, low, high, count)
            looks.append(found := Contents(*(yield from budget.run_one(job)).tolist()))
            if found.has_lasting_atom or not found.has_atom:
                break
        found = found if found.has_lasting_atom else looks[0]
        if found.has_lasting_atom:
            self._atoms.append(found.mode)
            width = max(min(self._rmse / 4, (high - low) / 16), 4 * math.ulp(found.mode))
            if not self._outside and (found.tied >= _PURE or high - low <= self._rmse / 4):
                return False
            self._use(Grid(found.mode + width / 2, width, sign))
            return True
        if (
            found.has_atom
            or found.samples < 8
            or high - low <= 2 * cell_width(found.spread, self._rmse, low)
        ):
            self._lattice = finest.resolution + 1
            self._is_blurred = not found.has_atom and found.samples >= 8
            return False
        self.span = found.spread
        self._use(Grid(found.median, cell_width(found.spread, self._rmse, found.median), sign))
        return True
