"""The designs from which `auto` chooses: those of all the named methods, on powers of the ratio."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.points import NetLadder
from mlsa_dist.methods.core.terms import Design, Term
from mlsa_dist.methods.moments import level_weights
from mlsa_dist.methods.montecarlo.candidates import Candidates

_MOST_WEIGHTED = 4
"""Extrapolating over more of the finest levels adds more variance than it takes bias away."""
_LOOK_AHEAD = 6
"""Designs reach at least so many levels beyond those sampled. The pilot follows them there."""


def _designs(
    levels: Sequence[int], adjacent: bool, antithetic: bool, order: float
) -> Iterator[Design]:
    for first, start in enumerate(levels):
        yield Design.single(Term.plain(start))
        if pair := levels[first : first + 2][1:]:
            yield Design.single(Term.extrapolation([start, *pair], order, antithetic))
        for stride in (1,) if adjacent else (1, 2, 3, 4):
            run = levels[first::stride]
            for count in range(2, len(run) + 1 if stride < 3 else min(len(run), 2) + 1):
                for weighted in range(1, min(count, _MOST_WEIGHTED if stride < 3 else 1) + 1):
                    weights = level_weights(weighted, run[1] // start, order).tolist()
                    padded = [1.0] * (count - weighted) + weights
                    yield Design.telescope(run[:count], antithetic, padded)


@lru_cache(maxsize=64)
def _candidates(
    levels: tuple[int, ...], adjacent: bool, antithetic: bool, order: float, on_nets: bool
) -> Candidates:
    designs = _designs(levels, adjacent, antithetic, order)
    return Candidates(design for design in designs if design.suits_nets or not on_nets)


def menu(ladder: Ladder, order: float, sampled: int) -> Candidates:
    """The list grows in steps, so that runs share a few of them."""
    depth = sum(level <= sampled for level in ladder.levels) + _LOOK_AHEAD
    levels = tuple(ladder.levels[: -(-depth // 4) * 4])
    return _candidates(
        levels, ladder.adjacent, ladder.antithetic, order, isinstance(ladder, NetLadder)
    )
