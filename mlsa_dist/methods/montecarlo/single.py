"""Monte Carlo methods with one kind of sample: exact, biased or extrapolated.

`mc` costs ε^−(2+1/α), and `multistep` ε^−(2+1/(αR)) (Pagès, 2007).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import ClassVar

from pydantic import Field

from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.methods.montecarlo.closed_forms import Expansion, Sized
from mlsa_dist.methods.montecarlo.family import Biased, Coupled, MonteCarlo
from mlsa_dist.targets import Target


class ExactMC(MonteCarlo):
    """Monte Carlo on exact samples, where the model has them."""

    name: ClassVar[str] = "exact-mc"

    def ladder(self, target: Target) -> Ladder:
        return Ladder.exact(target.model)

    def designs(self, ladder: Ladder, order: float) -> Iterable[Design]:
        return [Design.single(ladder.rungs[0])]

    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
        return [Sized(Design.single(ladder.rungs[0]), math.inf, 0.0)]

    def cost_exponent(self, order: float, strong_order: float) -> float:
        return 2.0


class PlainMC(Biased):
    """Plain or nested Monte Carlo, at the resolution that balances its bias and its variance."""

    name: ClassVar[str] = "mc"

    resolution: int | None = Field(None, ge=1)
    """Fixes the inner samples or time steps. `coarsest` is then only where the pilot starts."""

    def ladder(self, target: Target) -> Ladder:
        if not target.model.has_levels:
            return Ladder.exact(target.model)
        return self._ladder(target, None, None)

    def designs(self, ladder: Ladder, order: float) -> Iterable[Design]:
        resolutions = [self.resolution] if self.resolution else ladder.resolutions
        return (Design.single(Term.plain(n)) for n in resolutions)

    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
        if not ladder.model.has_levels:
            return [Sized(Design.single(ladder.rungs[0]), math.inf, 0.0)]
        n = self.resolution or ladder.round_up(expansion.resolution([1]), ladder.coarsest)
        bias = expansion.first * n**-expansion.order
        return [Sized(Design.single(Term.plain(n)), expansion.order, bias)]

    def cost_exponent(self, order: float, strong_order: float) -> float:
        return 2 + 1 / order


class Multistep(Coupled):
    """Multistep Richardson–Romberg: one coupled sample at n, 2n, …, Rn, with weights."""

    name: ClassVar[str] = "multistep"

    levels: int | None = Field(None, ge=2, le=8)
    """R."""
    antithetic: bool | None = None
    """Whether each coarser sample uses every group of inner samples. By default, where it can."""
    bias_growth: float | None = Field(None, gt=0)
    """c̃, with |cᵣ| = |c₁|·c̃^(r−1)."""

    constants: ClassVar[tuple[str, ...]] = (*Coupled.constants, "bias_growth")
    extrapolates: ClassVar[bool] = True

    def ladder(self, target: Target) -> Ladder:
        return self._ladder(target, None, self.antithetic)

    def _refiners(self, ladder: Ladder) -> list[Sequence[int]]:
        if ladder.adjacent and self.levels in (None, 2):
            return [(1, ladder.ratio)]
        return [range(1, 1 + count) for count in ([self.levels] if self.levels else (2, 3, 4))]

    def designs(self, ladder: Ladder, order: float) -> Iterable[Design]:
        for refiners in self._refiners(ladder):
            for n in [self.coarsest] if self.coarsest else ladder.resolutions:
                yield Design.single(
                    Term.extrapolation([n * i for i in refiners], order, ladder.antithetic)
                )

    def sizes(self, ladder: Ladder, expansion: Expansion) -> Iterable[Sized]:
        for refiners in self._refiners(ladder):
            n = ladder.round_up(expansion.resolution(refiners), ladder.coarsest)
            term = Term.extrapolation([n * i for i in refiners], expansion.order, ladder.antithetic)
            rate = expansion.order * len(refiners)
            yield Sized(Design.single(term), rate, expansion.leading(refiners) * n**-rate)

    def cost_exponent(self, order: float, strong_order: float) -> float:
        return 2 + 1 / (order * (self.levels or 4))
