"""What the implicit scheme loses when it steps over a fast mode that noise drives.

A step of length h shrinks the variance of a mode that reverts at the rate k by 1 + k·h/2. With long
steps the mode hardly moves on any level, so the levels agree with each other and are all wrong.

The mode soon forgets, so short steps just before the state is read give it its variance back. That
is not enough if its fluctuations add up over time, in a slow coordinate or in a tracked value.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mlsa_dist.models.sde.coefficients import Coefficients
from mlsa_dist.outcome import Floats
from mlsa_dist.path import Average

DAMPED = 4.0
"""A mode is fast if it falls by e⁴ over the horizon."""
_NEGLIGIBLE = 2e-3
"""An effect of this share of a coordinate's spread takes a million samples to show."""
_DIRECTIONS = 3
"""The main axes of the fast noise along which the coefficients are tried."""
_FAR = 3.0
"""In standard deviations: a mode that is no longer fast this far out may leave for another well."""
_WIDENING = 4.0
"""The ratio of one cell to the next, towards a time at which the state is read."""


class FastNoise(NamedTuple):
    rate: float = 0.0
    """Of the fastest mode, or 0 if no noise drives a fast one."""
    adds_up: bool = False


def examine(python: Coefficients, t: float, x: Floats, nudges: Floats, spread: Floats) -> FastNoise:
    """At one state, where the paths of long steps have the standard deviations `spread`."""
    horizon = python.model.horizon

    def rates_at(state: Floats) -> np.ndarray:
        return np.linalg.eigvals(python.jacobian(t, state, nudges))

    rates, modes = np.linalg.eig(python.jacobian(t, x, nudges))
    fast, inverse = rates.real * horizon < -DAMPED, np.linalg.pinv(modes)
    driven = inverse[fast] @ np.nan_to_num(python.diffusion(t, x), posinf=0.0, neginf=0.0)
    stationary = -(driven @ driven.conj().T) / np.add.outer(rates[fast], rates[fast].conj())
    lost = (modes[:, fast] @ stationary @ modes[:, fast].conj().T).real
    deviations = np.sqrt(np.abs(lost.diagonal()))
    spread = np.maximum(np.hypot(spread, deviations), nudges)
    if not (deviations > _NEGLIGIBLE * spread).any():
        return FastNoise()
    sizes, axes = np.linalg.eigh(lost / np.outer(spread, spread))
    moves = (spread[:, None] * axes * np.sqrt(sizes.clip(0))).T[-_DIRECTIONS:]
    around = [rates_at(x + side * _FAR * move) for move in moves for side in (-1, 1)]
    leaves = any((each.real * horizon < -DAMPED).sum() < fast.sum() for each in around)

    def slow_variance(state: Floats) -> Floats:
        rows = (modes[:, ~fast] @ inverse[~fast]).real @ python.diffusion(t, state)
        return (rows**2).sum(1) * horizon

    # What the coefficients gain on average from the fluctuations, and how far that moves each mode.
    drift = sum(python.drift(t, x + m) + python.drift(t, x - m) for m in moves) / 2
    variance = sum(slow_variance(x + m) + slow_variance(x - m) for m in moves) / 2
    shifts = inverse @ (drift - len(moves) * python.drift(t, x)) / (np.abs(rates) + 1 / horizon)
    effects = [
        *np.abs(modes[:, ~fast] @ shifts[~fast]) / spread,
        *np.abs(variance - len(moves) * slow_variance(x)) / spread**2,
    ]
    for tracked in python.model.track:
        if tracked.dates is None:
            seen = np.abs(modes @ shifts) if isinstance(tracked, Average) else deviations
            effects.append(seen[tracked.of] / spread[tracked.of])
    return FastNoise(
        float(np.abs(rates[fast]).max()), leaves or any(e > _NEGLIGIBLE for e in effects)
    )


def approaches(readings: Iterable[float], rate: float) -> Iterator[float]:
    """Times that close in on each reading, down to the time in which the fastest mode forgets."""
    before = 0.0
    for reading in sorted(readings):
        gap = 1 / rate
        while gap < (reading - before) / 2:
            yield reading - gap
            gap *= _WIDENING
        before = reading
