"""The formulas that keep tracked values up to date, written over the entries of a lane map.

Within a step, a path is taken to be a Brownian bridge with the diffusion of the step's start. A
coarse leg splits its step at the fine steps, with their increments and their further normals, which
keeps it close to the fine leg (Giles, 2008). The split leaves the law of one bridge unchanged.

It would change the joint law of two, such as a minimum and a maximum, and the levels would not
telescope. So in each step only the watch that is likeliest to matter is split, and the others are
drawn over the whole step. Given the step's ends, all watches are then independent on every level.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from operator import add, mul
from typing import NamedTuple

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import Real
from mlsa_dist.models.sde.matrices import Vector
from mlsa_dist.models.sde.schemes import dot
from mlsa_dist.path import At, Average, Maximum, Minimum, Survival, Tracked

MOST_SPLITS = 16
"""A step is split into at most so many, since each one's normals are kept and its code compiled."""
_MOST_OUTCOMES = 16
"""Weighing evaluates the payoff once for each outcome of the barriers. Any more are drawn."""
FAR = 1e300
"""Stands for infinity, which a lane map may not return."""


class Watch(NamedTuple):
    """The least value of `sign` times a coordinate, which one side of every tracked value needs."""

    of: int
    sign: float
    levels: tuple[float, ...]
    """If it is weighed: its barriers times `sign`, rising. A row holds the chance of surviving
    each. If it is drawn there are none, and one row holds the least value so far."""


class Outcome(NamedTuple):
    chance: Real
    survived: dict[int, bool]
    """By the index of a tracked value, whether it passed its weighed barriers."""


def _least(left: Real, right: Real) -> Real:
    return (right < left).choose(right, left)


def _sides(tracked: Tracked) -> dict[tuple[int, float], float | None]:
    """The watches that a value needs, each with its barrier times the sign, or None."""
    if tracked.dates is not None or isinstance(tracked, Average):
        return {}
    if isinstance(tracked, Survival):
        barriers = {1.0: tracked.above, -1.0: tracked.below}
        return {(tracked.of, s): s * level for s, level in barriers.items() if level is not None}
    return {(tracked.of, 1.0 if isinstance(tracked, Minimum) else -1.0): None}


def look(kind: type[Tracked], value: Real, x: Real, weight: Real, low: Real, high: Real) -> Real:
    """A value after one more of its dates."""
    if kind is Survival:
        return ((x > low) & (x < high)).choose(value, 0.0)
    if kind in (Average, At):
        return x.muladd(weight, value)
    return _least(value, x) if kind is Minimum else -_least(-value, -x)


class Tracking:
    """The rows of a leg that follow its state: the tracked values, and then those of the watches.

    With `weigh`, a barrier gives a chance of survival in place of being drawn, unless the extreme
    on its side is tracked too, with which it must agree.
    """

    def __init__(self, track: Sequence[Tracked], weigh: bool) -> None:
        self.track, self._sides = track, [_sides(each) for each in track]
        barriers: dict[tuple[int, float], set[float | None]] = {}
        for side, level in itertools.chain.from_iterable(s.items() for s in self._sides):
            barriers.setdefault(side, set()).add(level)
        weighed = {
            side: tuple(sorted(level for level in levels if level is not None))
            for side, levels in barriers.items()
            if weigh and None not in levels
        }
        if math.prod(len(levels) + 1 for levels in weighed.values()) > _MOST_OUTCOMES:
            weighed = {}
        self.watches = [Watch(*side, weighed.get(side, ())) for side in barriers]
        self.weighs = bool(weighed)
        self.followed = sorted({each.of for each in track if each.dates is None})
        """The coordinates whose start and row of the diffusion a step must leave behind."""
        self.defers = len(self.followed) == 1 and not self.watches
        """Whether the noise of a lone integral between the nodes is drawn once, at the end. It is
        normal given the nodes, so a last row need only add up its variance."""
        self.rows = len(track) + sum(len(w.levels) or 1 for w in self.watches) + self.defers
        self.key = tuple(t if t.dates is None else type(t) for t in track), self.weighs
        """All that the formulas depend on."""

    def normals(self, noises: int) -> int:
        """The further normals of a step: two for each extreme, or else those of the integrals."""
        if self.watches:
            return 2 * sum(not watch.levels for watch in self.watches)
        return noises if len(self.followed) > 1 else 0

    def _by_watch(self, rows: Vector) -> list[Vector]:
        rest = iter(rows[len(self.track) :])
        return [list(itertools.islice(rest, len(watch.levels) or 1)) for watch in self.watches]

    def start(self, x: Vector) -> list[Real]:
        firsts = {Minimum: FAR, Maximum: -FAR, Survival: 1.0}
        values = [x[0].constant(firsts.get(type(each), 0.0)) for each in self.track]
        for watch in self.watches:
            values += [x[0].constant(1.0)] * len(watch.levels) or [x[watch.of] * watch.sign]
        return values + [x[0].constant(0.0)] * self.defers

    def close(self, rows: Vector, normal: Real) -> list[Real]:
        """The tracked values with the noise that was deferred."""
        noise, pairs = rows[-1].sqrt() * normal, zip(self.track, rows, strict=False)
        return [value + noise if tracked.dates is None else value for tracked, value in pairs]

    def update(
        self, rows: Vector, left: Vector, x: Vector, z: Sequence[Vector], h: Real, rate: Real
    ) -> list[Real]:
        """The rows after a step of length h, which ended at x. `rate` is 1 over the horizon.

        `left` is what the step left for each followed coordinate, and `z` has the normals of each
        fine step in it.
        """
        width = len(left) // len(self.followed)
        bridges = {
            of: _Bridge(left[i * width], x[of], left[i * width + 1 : (i + 1) * width], z, h)
            for i, of in enumerate(self.followed)
        }
        watched = self._watch(self._by_watch(rows), bridges, [each[width - 1 :] for each in z])
        lows = {
            (w.of, w.sign): r[0] for w, r in zip(self.watches, watched, strict=True) if not w[2]
        }
        values = []
        for tracked, sides, value in zip(self.track, self._sides, rows, strict=False):
            if isinstance(tracked, Average) and tracked.dates is None:
                value = self._integral(bridges[tracked.of]).muladd(rate, value)
            for side, level in sides.items():
                if level is None:
                    value = lows[side] * side[1]
                elif side in lows:
                    value = (lows[side] > level).choose(value, 0.0)
            values.append(value)
        if self.defers:
            return [
                *values,
                bridges[self.followed[0]].area_variance().muladd(rate * rate, rows[-1]),
            ]
        return values + [row for each in watched for row in each]

    def _integral(self, bridge: _Bridge) -> Real:
        """Integrals are jointly normal, so any number of them can be split. Beside a watch they
        take the trapezoid on the step's ends, which is independent of it on every level."""
        area = bridge.trapezoid(split=not self.watches)
        return area if self.watches or self.defers else area + bridge.area_noise()

    def _watch(
        self, before: list[Vector], bridges: dict[int, _Bridge], further: Sequence[Vector]
    ) -> list[list[Real]]:
        def after(index: int, split: bool) -> list[Real]:
            watch, bridge = self.watches[index], bridges[self.watches[index].of]
            if watch.levels:
                chances = (bridge.chance(watch.sign, level, split) for level in watch.levels)
                return list(map(mul, before[index], chances))
            own = 2 * sum(not other.levels for other in self.watches[:index])
            normals = [each[own : own + 2] for each in (further if split else further[:1])]
            return [_least(before[index][0], bridge.lowest(watch.sign, normals))]

        if len(self.watches) < 2 or len(further) == 1:
            return [after(index, True) for index in range(len(self.watches))]
        distances = [
            bridges[watch.of].distance(watch.sign, watch.levels, rows[0])
            for watch, rows in zip(self.watches, before, strict=True)
        ]
        nearest, chosen = distances[0], distances[0].constant(0.0)
        for index, distance in enumerate(distances[1:], 1):
            nearest, chosen = _least(nearest, distance), (distance < nearest).choose(index, chosen)
        return [
            list(map(chosen.equals(float(index)).choose, after(index, True), after(index, False)))
            for index in range(len(self.watches))
        ]

    def outcomes(self, rows: Vector) -> list[Outcome]:
        """Each way in which the weighed barriers can leave the tracked values, with its chance."""
        choices = []
        for watch, chances in zip(self.watches, self._by_watch(rows), strict=True):
            if watch.levels:
                # Surviving one barrier means surviving those below it.
                passed = [chances[0].constant(1.0), *chances]
                only = [*(low - high for low, high in itertools.pairwise(passed)), passed[-1]]
                highest = zip(only, (-math.inf, *watch.levels), strict=True)
                choices.append([(chance, (watch.of, watch.sign), top) for chance, top in highest])
        merged: dict[tuple[tuple[int, bool], ...], list[Real]] = {}
        for choice in itertools.product(*choices):
            tops = {side: top for _, side, top in choice}
            survived = tuple(
                (i, all(level <= tops[s] for s, level in sides.items() if s in tops))  # type: ignore[operator]
                for i, sides in enumerate(self._sides)
                if sides.keys() & tops.keys()
            )
            merged.setdefault(survived, []).append(reduce(mul, (each[0] for each in choice)))
        return [Outcome(reduce(add, parts), dict(survived)) for survived, parts in merged.items()]


class _Bridge:
    """One coordinate within one step."""

    def __init__(self, start: Real, end: Real, row: Vector, z: Sequence[Vector], h: Real) -> None:
        self._row, self._z, self._piece = row, z, h / float(len(z))
        self._variance = dot(row, row) * h
        self._nodes = [start]
        """Its values at the ends of the fine steps."""
        if len(z) > 1:
            moves = [dot(row, each[: len(row)]) * self._piece.sqrt() for each in z]
            pull = (end - start - reduce(add, moves)) * (1 / len(z))
            for move in moves[:-1]:
                self._nodes.append(self._nodes[-1] + move + pull)
        self._nodes.append(end)

    def _pieces(self, sign: float, split: bool) -> tuple[list[tuple[Real, Real]], Real]:
        """The ends of each piece, times the sign, and the variance of one."""
        nodes = self._nodes if split else [self._nodes[0], self._nodes[-1]]
        pieces = list(itertools.pairwise(node * sign for node in nodes))
        return pieces, self._variance * (1 / len(pieces))

    def lowest(self, sign: float, normals: Sequence[Vector]) -> Real:
        """The least value, by inverting its law at a uniform U for each piece.

        −2 ln U is the sum of the squares of two normals, which cost less than a logarithm.
        """
        pieces, variance = self._pieces(sign, len(normals) > 1)
        lows = []
        for (a, b), pair in zip(pieces, normals, strict=True):
            depth = dot(pair, pair).muladd(variance, (b - a) * (b - a)).sqrt()
            lows.append((a + b - depth) * 0.5)
        return reduce(_least, lows)

    def chance(self, sign: float, level: float, split: bool) -> Real:
        """The chance of staying above a level."""
        pieces, variance = self._pieces(sign, split)
        chances, rate = [], -2.0 / variance
        for a, b in pieces:
            stays = 1.0 - vmath.exp((a - level) * (b - level) * rate)
            chances.append(((a > level) & (b > level)).choose(stays, 0.0))
        return reduce(mul, chances)

    def distance(self, sign: float, levels: Sequence[float], lowest: Real) -> Real:
        """How far the step is from its nearest barrier, or else from the least value so far.

        This is −ln(the chance of reaching it)/2, and it uses nothing from inside the step.
        """
        [(a, b)], variance = self._pieces(sign, False)
        products = [abs((a - level) * (b - level)) for level in levels]
        product = reduce(_least, products or [(a - lowest) * (b - lowest)])
        return (variance > 0.0).choose(product / variance, FAR)

    def trapezoid(self, split: bool) -> Real:
        first, *inner, last = self._nodes
        if not split:
            return (first + last) * (self._piece * (0.5 * len(self._z)))
        return reduce(add, inner, (first + last) * 0.5) * self._piece

    def area_noise(self) -> Real:
        """The area between the path and its chords, from each piece's further normals."""
        noise = reduce(add, (dot(self._row, each[len(self._row) :]) for each in self._z))
        return noise * (self._piece * (self._piece / 12.0).sqrt())

    def area_variance(self) -> Real:
        return self._variance * (self._piece * self._piece / 12.0)
