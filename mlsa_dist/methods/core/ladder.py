"""The resolutions and couplings that a model and a method's settings leave open."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.methods.counts import levels_to_reach
from mlsa_dist.models import EXACT, Leg, Model
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.targets import Target

_FAR_RESOLUTION = 8
"""Coarser paths do not reach the far tail that fine ones do, and finer ones only cost more."""


def _priced(model: Model, resolutions: Iterable[int]) -> list[int]:
    """Those up to the first whose cost is unknown: a `LevelModel`'s may be a table that ends."""
    known: list[int] = []
    for resolution in resolutions:
        try:
            model.work([Leg(resolution)])
        except ModelError:
            if len(known) < 2:
                raise
            break
        known.append(resolution)
    return known


def whole_numbers(low: int, high: int) -> list[int]:
    """Four to an octave."""
    numbers = {(m << k) >> 2 for k in range(high.bit_length()) for m in range(4, 8)}
    return sorted({low} | {n for n in numbers if low <= n <= high})


@dataclass(frozen=True)
class Ladder:
    model: Model
    levels: Sequence[int]
    """The resolutions of all levels that a pilot may sample."""
    finest: int
    ratio: int
    antithetic: bool
    weak_order: float | None
    """α, if it is given."""
    strong_order: float = math.nan
    """β, in theory."""

    @classmethod
    def exact(cls, model: Model) -> Ladder:
        """The one level of samples that have no bias."""
        level = EXACT if model.has_levels else 1
        return cls(model, [level], level, 2, False, 1.0)

    @classmethod
    def of(
        cls,
        target: Target,
        coarsest: int | None = None,
        finest: int | None = None,
        ratio: int | None = None,
        antithetic: bool | None = None,
        order: float | None = None,
    ) -> Ladder:
        """From settings, each of which may be left out."""
        model, own = target.model, target.model.fixed_ratio
        if not model.has_levels:
            raise InputError(
                f"A {type(model).__name__} has no levels. Use `auto`, `mc` or `exact-mc`."
            )
        ratio, finest = ratio or own or 2, min(finest or MAX_RESOLUTION, MAX_RESOLUTION)
        start = coarsest or max(min(model.coarsest[0], finest // ratio), 1)
        if antithetic and not model.has_inner_samples:
            raise InputError("Antithetic coupling needs a nested model.")
        if own and ratio != own:
            raise InputError(
                f"The levels of this LevelModel grow by {own}, so `ratio` must be too."
            )
        model.check_legs([Leg(start * ratio), Leg(start)])
        levels = [n for k in range(25) if (n := start * ratio**k) <= finest]
        if len(levels := _priced(model, levels) if own else levels) < 2:
            raise InputError(
                f"A bias shows between two levels, so `finest` must be at least {start * ratio}."
            )
        antithetic = model.has_inner_samples if antithetic is None else antithetic
        # An indicator halves the order of the samples. Antithetic groups cancel the first term.
        beta = model.strong_order
        beta = beta / 2 if target.kind in ("probability", "var") else beta + 0.5 * antithetic
        return cls(model, levels, levels[-1] if own else finest, ratio, antithetic, order, beta)

    @property
    def coarsest(self) -> int:
        return self.levels[0]

    @property
    def far_resolution(self) -> int:
        """The level on which to look for rare events."""
        return next((n for n in self.levels if n >= _FAR_RESOLUTION), self.levels[-1])

    def reaching_far(self) -> Ladder:
        """Without the time grids that are too coarse to meet the rare events found there."""
        return self.starting_at(self.far_resolution) if self.model.has_time_steps else self

    def starting_at(self, resolution: int) -> Ladder:
        """Without the levels below this resolution, as long as two remain."""
        least = min(resolution, self.levels[-2:][0])
        return replace(self, levels=[n for n in self.levels if n >= least])

    @property
    def adjacent(self) -> bool:
        """Whether the model has the ladder's levels alone, and couples only neighbours."""
        return self.model.fixed_ratio is not None

    @property
    def resolutions(self) -> Sequence[int]:
        """Those to try for a single level."""
        return self.levels if self.adjacent else whole_numbers(self.coarsest, self.finest)

    @cached_property
    def rungs(self) -> Sequence[Term]:
        """The coarsest level, and the difference of each other from the one below."""
        return Design.telescope(self.levels, self.antithetic).terms

    def telescope(self, start: int, levels: int, ratio: int) -> Design:
        return Design.telescope([start * ratio**k for k in range(levels)], self.antithetic)

    def round_up(self, resolution: float, unit: int) -> int:
        """The next multiple of `unit` that the model has."""
        factor = min(max(resolution / unit, 1.0), 2.0 * MAX_RESOLUTION)
        if self.adjacent:
            return int(unit * self.ratio ** levels_to_reach(factor, self.ratio))
        return unit * math.ceil(factor * (1 - 1e-12))

    def require(self, design: Design) -> None:
        """Raises `InputError` unless the design can be drawn."""
        self.model.check_legs(design.terms[-1].legs)
        if design.finest > self.finest:
            raise InputError(
                f"It needs the resolution {design.finest:,}, and the finest is {self.finest:,}."
            )

    def allows(self, design: Design) -> bool:
        try:
            self.require(design)
        except InputError:
            return False
        return True
