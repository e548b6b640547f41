"""Monte Carlo methods that correct a coarse mean with independent coupled differences.

With a strong order β < 1, `mlmc` costs ε^−(2+(1−β)/α) (Giles, 2008), and `ml2r` less than any power
above ε⁻² (Lemaire and Pagès, 2017). `romberg-mc` has two distant levels (Kebaier, 2005).
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import ClassVar

from pydantic import Field

from mlsa_dist.methods.core.ladder import Ladder, whole_numbers
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.methods.counts import levels_to_reach
from mlsa_dist.methods.moments import level_weights
from mlsa_dist.methods.montecarlo.closed_forms import Expansion, Sized
from mlsa_dist.methods.montecarlo.family import Coupled
from mlsa_dist.targets import Target


class RombergMC(Coupled):
    """Statistical Romberg: many coarse samples, and a few differences from the fine resolution."""

    name: ClassVar[str] = "romberg-mc"

    def designs(self, ladder: Ladder, order: float) -> Iterable[Design]:
        factors = [ladder.ratio] if ladder.adjacent else whole_numbers(2, 2**14)
        return (Design.telescope([n, n * m]) for n in self.starts(ladder) for m in factors)

    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
        for n in self.starts(ladder):
            fine = ladder.round_up(max(expansion.resolution([1]), 2 * n), n)
            design = Design.telescope([fine // ladder.ratio if ladder.adjacent else n, fine])
            yield Sized(design, expansion.order, expansion.first * fine**-expansion.order)

    def cost_exponent(self, order: float, strong_order: float) -> float:
        return 2 + 1 / (order * (1 + strong_order))


class MLMC(Coupled):
    """Multilevel Monte Carlo: a coarse mean, corrected by coupled differences on finer levels."""

    name: ClassVar[str] = "mlmc"

    levels: int | None = Field(None, ge=1, le=25)
    """R, level 0 included."""
    ratio: int | None = Field(None, ge=2, le=64)
    """M. By default 2, or a `LevelModel`'s own."""
    antithetic: bool | None = None
    """Whether the coarse sample uses every group of inner samples. By default, where it can."""

    most_levels: ClassVar[int] = 25

    def ladder(self, target: Target) -> Ladder:
        return self._ladder(target, self.ratio, self.antithetic)

    def _shapes(self, ladder: Ladder) -> list[tuple[int, int]]:
        """The resolutions of level 0 and the ratios to try."""
        if self.coarsest or not ladder.model.has_inner_samples:
            return [(n, ladder.ratio) for n in self.starts(ladder)]
        # Here levels gain so little on each other that fewer and wider steps often do better.
        ratios = [ladder.ratio] if self.ratio or self.levels else [2, 4]
        starts = sorted({m << k for k in range(15) for m in (1, 3)})
        return [(n, ratio) for n in starts for ratio in ratios]

    def _design(self, ladder: Ladder, start: int, levels: int, ratio: int, order: float) -> Design:
        return ladder.telescope(start, levels, ratio)

    def designs(self, ladder: Ladder, order: float) -> Iterable[Design]:
        for n, ratio in self._shapes(ladder):
            most = min(self.most_levels, levels_to_reach((ladder.finest + 1) / n, ratio) + 1)
            for levels in [self.levels] if self.levels else range(2, max(most, 2) + 1):
                yield self._design(ladder, n, levels, ratio, order)

    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
        for start, ratio in self._shapes(ladder):
            levels = self.levels or min(expansion.plain_levels(start, ratio), 40)
            factor = ratio ** (levels - 1)
            n = ladder.round_up(expansion.resolution([1]) / factor, start)
            bias = expansion.first * (n * factor) ** -expansion.order
            yield Sized(ladder.telescope(n, levels, ratio), expansion.order, bias)

    def cost_exponent(self, order: float, strong_order: float) -> float:
        return 2 + max(1 - strong_order, 0.0) / order


class ML2R(MLMC):
    """Multilevel Richardson–Romberg: multilevel Monte Carlo with weights that cancel the bias."""

    name: ClassVar[str] = "ml2r"

    bias_growth: float | None = Field(None, gt=0)
    """c̃, with |cᵣ| = |c₁|·c̃^(r−1)."""

    constants: ClassVar[tuple[str, ...]] = (*Coupled.constants, "bias_growth")
    most_levels: ClassVar[int] = 12
    extrapolates: ClassVar[bool] = True

    def _design(self, ladder: Ladder, start: int, levels: int, ratio: int, order: float) -> Design:
        return Design(ladder.telescope(start, levels, ratio).terms, _weights(levels, ratio, order))

    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
        for start, ratio in self._shapes(ladder):
            levels = self.levels or min(expansion.weighted_levels(start, ratio), 25)
            refiners = [float(ratio) ** level for level in range(levels)]
            n = ladder.round_up(expansion.resolution(refiners), start)
            design = self._design(ladder, n, levels, ratio, expansion.order)
            rate = expansion.order * levels
            yield Sized(design, rate, expansion.leading(refiners) * n**-rate)

    def cost_exponent(self, order: float, strong_order: float) -> float:
        return 2.0


@cache
def _weights(levels: int, ratio: int, order: float) -> tuple[float, ...]:
    return tuple(level_weights(levels, ratio, order).tolist())
