"""The resolutions and couplings that a model and a method's settings leave open."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.methods.counts import levels_to_reach
from mlsa_dist.methods.montecarlo.terms import Design, Term
from mlsa_dist.models import EXACT, Leg, LevelModel, Model, NestedModel
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.targets import Target

# Log priors of the weak order, the likeliest first. Inner sampling and the Euler scheme have order
# 1 unless a payoff or a law is irregular. A user's own levels may have any.
_COMPILED_ORDERS = {1.0: 0.0, 0.5: -7.0, 0.25: -10.0}
_LEVEL_ORDERS = {1.0: 0.0, 2.0: -0.5, 0.5: -1.0, 1.5: -2.0, 0.25: -3.0, 3.0: -3.0, 4.0: -3.0}

_difference = lru_cache(4096)(Term.difference)


def _deepest(model: Model, resolutions: Iterable[int]) -> list[int]:
    """A `LevelModel`'s `cost` may be a table that ends."""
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


@dataclass(frozen=True)
class Scope:
    model: Model
    ladder: Sequence[int]
    """The resolutions of all levels that a pilot may sample."""
    finest: int
    ratio: int
    antithetic: bool
    orders: Mapping[float, float]
    beta: float = math.nan
    """The strong order in theory."""

    @classmethod
    def exact(cls, target: Target) -> Scope:
        return cls(target.model, [EXACT], EXACT, 2, False, {1.0: 0.0})

    @classmethod
    def biased(
        cls,
        target: Target,
        coarsest: int | None,
        finest: int | None,
        ratio: int | None,
        antithetic: bool | None,
        order: float | None,
    ) -> Scope:
        """From settings, each of which may be left out."""
        model, start = target.model, coarsest or 1
        own = model.ratio if isinstance(model, LevelModel) else None
        ratio, nested = ratio or own or 2, isinstance(model, NestedModel)
        if antithetic and not nested:
            raise InputError("Antithetic coupling needs a nested model.")
        if own and ratio != own:
            raise InputError(
                f"The levels of this LevelModel grow by {own}, so `ratio` must be too."
            )
        model.check_legs([Leg(start * ratio), Leg(start)])
        finest = min(finest or MAX_RESOLUTION, MAX_RESOLUTION)
        ladder = _deepest(model, (n for k in range(25) if (n := start * ratio**k) <= finest))
        if len(ladder) < 2:
            raise InputError(
                f"A bias shows between two levels, so `finest` must be at least {start * ratio}."
            )
        antithetic = nested if antithetic is None else antithetic
        orders = {order: 0.0} if order else _LEVEL_ORDERS if own else _COMPILED_ORDERS
        # An indicator halves the order of the samples. Antithetic groups cancel the first term.
        beta = 2.0 if getattr(model, "scheme", "") == "milstein" else 1.0
        beta = beta / 2 if target.kind in ("probability", "var") else beta + 0.5 * antithetic
        beta = math.nan if own else beta
        return cls(model, ladder, ladder[-1] if own else finest, ratio, antithetic, orders, beta)

    @property
    def coarsest(self) -> int:
        return self.ladder[0]

    @property
    def adjacent(self) -> bool:
        """Whether the model has the ladder's levels alone, and couples only neighbours."""
        return isinstance(self.model, LevelModel)

    @staticmethod
    def whole_numbers(low: int, high: int) -> list[int]:
        """Four to an octave."""
        numbers = {(m << k) >> 2 for k in range(high.bit_length()) for m in range(4, 8)}
        return sorted({low} | {n for n in numbers if low <= n <= high})

    @property
    def resolutions(self) -> Sequence[int]:
        """Those to try for a single level."""
        return self.ladder if self.adjacent else self.whole_numbers(self.coarsest, self.finest)

    @cached_property
    def rungs(self) -> Sequence[Term]:
        return self.telescope(self.coarsest, len(self.ladder), self.ratio).terms

    def telescope(self, start: int, levels: int, ratio: int) -> Design:
        sizes = [start * ratio**level for level in range(levels - 1)]
        steps = (_difference(n * ratio, n, self.antithetic) for n in sizes)
        return Design((Term.plain(start), *steps), (1.0,) * levels)

    def round_up(self, resolution: float, unit: int) -> int:
        """The next multiple of `unit` that the model has."""
        factor = min(max(resolution / unit, 1.0), 2.0 * MAX_RESOLUTION)
        if self.adjacent:
            return int(unit * self.ratio ** levels_to_reach(factor, self.ratio))
        return unit * math.ceil(factor * (1 - 1e-12))

    def _check(self, design: Design) -> None:
        self.model.check_legs(design.terms[-1].legs)
        if design.finest > self.finest:
            raise InputError(
                f"It needs the resolution {design.finest:,}, and the finest is {self.finest:,}."
            )

    def allows(self, design: Design) -> bool:
        try:
            self._check(design)
        except InputError:
            return False
        return True

    def require(self, designs: Iterable[Design]) -> None:
        """Raises `InputError` unless the first of these, which is the smallest, can be drawn."""
        self._check(next(iter(designs)))
