"""The closed convex sets in which a root is sought."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mlsa_dist.errors import InputError, ModelError, suggest
from mlsa_dist.kernels.compiler.usercode import plain
from mlsa_dist.models.base import Function
from mlsa_dist.models.compiled import where_raised
from mlsa_dist.outcome import Floats
from mlsa_dist.targets.base import check_number


class Domain(ABC):
    @abstractmethod
    def project(self, theta: Floats) -> Floats:
        """The nearest point of the domain. Both are flat arrays."""


@dataclass(frozen=True)
class Box(Domain):
    """An open side is infinite, so the whole space is a box too."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def project(self, theta: Floats) -> Floats:
        return np.clip(theta, self.low, self.high)

    @property
    def pairs(self) -> tuple[tuple[float | None, ...], ...]:
        """The box as `bounds` that JSON can hold."""
        ends = zip(self.low, self.high, strict=True)
        return tuple(tuple(end if math.isfinite(end) else None for end in pair) for pair in ends)


@dataclass(frozen=True)
class Ball(Domain):
    center: tuple[float, ...]
    radius: float

    def project(self, theta: Floats) -> Floats:
        offset = np.subtract(theta, self.center)
        if (distance := math.hypot(*offset)) <= self.radius:
            return np.array(theta, np.float64)
        return np.add(self.center, offset * (self.radius / distance))


@dataclass(frozen=True, eq=False)
class Projection(Domain):
    """The user's `function(theta, p)`, where theta is a float, or a tuple if there are several."""

    function: Function
    params: Any

    def project(self, theta: Floats) -> Floats:
        entries = np.asarray(theta, np.float64).tolist()
        given = tuple(entries) if len(entries) > 1 else entries[0]
        try:
            point = np.array(plain(self.function)(given, self.params.attributes()), np.float64)
        except Exception as error:
            raise ModelError(
                f"`projection` raised {type(error).__name__}: {error}{where_raised(error)}"
            ) from None
        if point.size != len(entries) or not np.isfinite(point).all():
            raise ModelError(
                f"`projection` must return {len(entries)} finite number(s), but for {given} it "
                f"returned {point.tolist()}."
            )
        return point.ravel()


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _pair(given: Any) -> tuple[float, float]:
    if _is_list(given) and len(given) == 2:
        low, high = (
            side * math.inf if end is None else end
            for side, end in zip((-1, 1), given, strict=True)
        )
        if all(isinstance(end, Real) and not isinstance(end, bool) for end in (low, high)):
            if low < high:
                return float(low), float(high)
            raise InputError(f"`bounds` needs low < high, not ({low:g}, {high:g}).")
    raise InputError(f"`bounds` must be made of pairs (low, high), not {given!r}.")


def _pairs(given: Any, sizes: Mapping[str, int]) -> list[tuple[float, float]]:
    total = sum(sizes.values())
    if isinstance(given, Mapping):
        for name in given.keys() - sizes.keys():
            hint = suggest(str(name), sizes)
            raise InputError(f"`bounds` names {name!r}, which is not an unknown. {hint}")
        return [
            pair
            for name, size in sizes.items()
            for pair in _pairs(given.get(name, (None, None)), {name: size})
        ]
    if not (_is_list(given) and any(map(_is_list, given))):
        return [_pair(given)] * total
    if len(given) == total:
        return [_pair(each) for each in given]
    if len(given) == len(sizes) > 1:
        return _pairs(dict(zip(sizes, given, strict=True)), sizes)
    raise InputError(
        f"`bounds` has {len(given)} pairs for {total} unknown(s) in {', '.join(sizes)}. "
        "Give one pair for all, or one for each."
    )


def read_box(bounds: Any, sizes: Mapping[str, int]) -> Box:
    """From one pair, a pair for each unknown or each entry, or a table by name."""
    pairs = _pairs((None, None) if bounds is None else bounds, sizes)
    return Box(*zip(*pairs, strict=True))


def read_ball(ball: Any, dimension: int) -> Ball:
    """From a table with a `radius` and, unless it is the origin, a `center`."""
    if not isinstance(ball, Mapping) or "radius" not in ball or ball.keys() - {"center", "radius"}:
        raise InputError(f"`ball` must be a table with a `radius` and a `center`, not {ball!r}.")
    if (radius := check_number("ball.radius", ball["radius"])) <= 0:
        raise InputError(f"`ball.radius` must be positive, not {radius:g}.")
    center = ball.get("center", 0.0)
    entries = list(center) if _is_list(center) else [center] * dimension
    if len(entries) != dimension:
        raise InputError(f"`ball.center` has {len(entries)} entries for {dimension} unknown(s).")
    return Ball(tuple(check_number("ball.center", entry) for entry in entries), radius)
