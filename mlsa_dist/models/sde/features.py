"""Finding what a coarse grid would step over in the coefficients' dependence on time.

The drift and the diffusion are read at many times, at a few fixed states. Each entry is one signal.
A jump is located and put on the grid. What is left is smooth, and cells are halved until it is
nearly linear in each.
"""

from __future__ import annotations

import dis
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mlsa_dist.kernels.compiler.usercode import plain
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.base import Function
from mlsa_dist.models.sde.grid import SAME_TIME
from mlsa_dist.outcome import Floats

Signals = Callable[[Floats], Floats]
"""The coefficients at one state, as (entry, time)."""

_MOST_TIMES, _LEAST_TIMES = 2**17, 2**14
"""The times that are read at each state: four minutes apart in a year. Large states get fewer."""
_VALUES = 2**20
_NOTABLE = 0.1
"""A jump or a bend counts if it is this share of the signal's mean distance from its mean."""
_FEW_JUMPS = 64
"""Smaller jumps count too if there are no more than these, as on the pillars of a curve. A trend
that is tabulated by the day is as good as smooth, and a cell for each day would be a waste."""
_ROUNDING = 1e-9
_SUDDEN = 8.0
"""A jump is so many times as large as the change just before it or just after it."""
_BENT = 0.4
"""A cell is unresolved if the signal leaves its chord by this share of its range over the cell and
its neighbours. A kink reaches 1/3, and a spike or a whole wave at least 1/2."""
_FIRST_DEPTH = 5
"""The signal is judged on up to 2⁵ cells everywhere, and on finer ones where those fail."""
_MOST_JUMPS = 4096
_ALIGNED = 8
"""Jumps at multiples of an eighth of the horizon are on the uniform grids already."""


class Features(NamedTuple):
    jumps: tuple[float, ...] = ()
    """Times for the grid at which a coefficient jumps."""
    bends: tuple[float, ...] = ()
    """Times for the grid around a narrow, smooth feature."""
    steps: int = 1
    """The uniform steps that resolve all that is not put on the grid."""
    alone: int = 1
    """The uniform steps that would resolve everything, with nothing put on the grid."""

    @property
    def times(self) -> tuple[float, ...]:
        return self.jumps + self.bends


def reads_time(function: Function) -> bool:
    if (code := getattr(plain(function), "__code__", None)) is None:  # a `functools.partial`
        return True
    if code.co_argcount == 0 or (name := code.co_varnames[0]) in code.co_cellvars:
        return True
    named = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
    return any(name in (each if isinstance(each, tuple) else (each,)) for each in named)


def power_of_two(least: float) -> int:
    return 1 << max(math.ceil(least * (1 - 1e-9)) - 1, 0).bit_length()


def scan(states: Sequence[Signals], entries: int, horizon: float) -> Features:
    count = min(max(power_of_two(_VALUES / entries), _LEAST_TIMES), _MOST_TIMES)
    jumps: list[float] = []
    unresolved: set[tuple[int, int]] = set()
    shapes: set[float] = set()
    weights = Stream.named("shapes").generator().random(count + 1)
    for turn, read in enumerate(states):
        # Each state is read between the times of the others, which catches shorter events.
        times = (np.arange(count + 1) + (turn + 0.5) / len(states)) * (horizon / (count + 1))
        for entry, signal in enumerate(read(times)):
            low, high = signal.min(), signal.max()
            if high - low <= (rounding := _ROUNDING * max(high, -low)):
                continue
            # Many entries are one function of time, with a factor for each coordinate.
            if (shape := round(((signal - low) * weights).sum() / (high - low), 6)) in shapes:
                continue
            shapes.add(shape)
            notable = max(_NOTABLE * np.abs(signal - signal.mean()).mean(), rounding)
            changes = np.diff(signal)
            if len(places := _sudden(changes, notable, rounding)):
                jumps += _located(read, entry, times[places], times[places + 1]).tolist()
                changes[places] = 0.0
                signal = np.concatenate([[0.0], changes.cumsum()])
            unresolved |= _unresolved(signal, notable)
    return _features(np.sort(jumps), unresolved, horizon)


def _sudden(changes: Floats, notable: float, rounding: float) -> np.ndarray:
    """The places of jumps. A notable one may have another beside it, as a very short event has."""
    sizes = np.abs(changes)
    beside = _SUDDEN * np.pad(sizes, 1, mode="reflect")
    steep = sizes > beside[:-2], sizes > beside[2:]
    large, lone = (
        (steep[0] | steep[1]) & (sizes > notable),
        steep[0] & steep[1] & (sizes > rounding),
    )
    return np.flatnonzero(large | lone if lone.sum() <= _FEW_JUMPS else large)


def _located(read: Signals, entry: int, early: Floats, late: Floats) -> Floats:
    """Bisection, to far within the distance at which two times count as one."""
    before, after = read(early)[entry], read(late)[entry]
    for _ in range(30):
        middle = (early + late) / 2
        value = read(middle)[entry]
        passed = np.abs(value - before) > np.abs(after - value)
        early, late = np.where(passed, early, middle), np.where(passed, middle, late)
    return late


def _unresolved(signal: Floats, notable: float) -> set[tuple[int, int]]:
    """The cells, as (depth, index), in which the signal is far from its chord."""
    found: set[tuple[int, int]] = set()
    if np.ptp(signal) <= notable:
        return found
    cells, count = np.arange(1), len(signal) - 1
    for depth in range(count.bit_length() - 2):
        width, failed = count >> depth, []
        chord = np.linspace(0.0, 1.0, width + 1)
        for cell in cells.tolist():
            own = signal[cell * width : (cell + 1) * width + 1]
            gap = np.abs(own - chord * (own[-1] - own[0]) - own[0]).max()
            around = signal[max(cell - 1, 0) * width : (cell + 2) * width + 1]
            if gap > notable and gap > _BENT * np.ptp(around):
                failed.append(cell)
        found |= {(depth, cell) for cell in failed}
        parents = cells if depth < _FIRST_DEPTH else np.array(failed, int)
        cells = (2 * parents[:, None] + (0, 1)).ravel()
    return found


def _features(jumps: Floats, unresolved: set[tuple[int, int]], horizon: float) -> Features:
    """A grid may be twice too coarse for a bend, since the levels refine it."""
    jumps = jumps[np.diff(jumps, prepend=0.0) > SAME_TIME * horizon]
    smooth = steps = max((2**depth for depth, _ in unresolved), default=1)
    narrow = {(depth, cell) for depth, cell in unresolved if depth > _FIRST_DEPTH}
    holding = {(d, cell >> (depth - d)) for depth, cell in narrow for d in range(depth + 1)}
    # A bump's tail may lie in the next cell, so the grid widens by degrees on both sides.
    edges = {(cell + k) / 2**d for d, cell in holding if d >= _FIRST_DEPTH for k in (-1, 0, 1, 2)}
    bends = sorted(horizon * edge for edge in edges if 0 < edge < 1)
    if smooth <= 4 * len(bends):  # a uniform grid costs little more, as with a fast season
        bends = []
    elif bends:
        steps = max((2**depth for depth, _ in unresolved - holding), default=1)
    gaps = np.diff(jumps, prepend=0.0, append=horizon)
    alone = max(smooth, power_of_two(2 * horizon / gaps.min()) if len(jumps) else 1)
    if len(jumps) > _MOST_JUMPS:
        return Features(steps=alone, alone=alone)
    return Features(tuple(jumps.tolist()), tuple(bends), steps, alone)


def on_uniform_grid(found: Features, horizon: float) -> Features:
    """The same, with nothing to put on the grid if a few uniform steps end at every jump."""
    eighths = np.array(found.jumps) * _ALIGNED / horizon
    if found.bends or (np.abs(eighths - eighths.round()) > _ALIGNED * SAME_TIME).any():
        return found
    aligned = _ALIGNED // math.gcd(_ALIGNED, *eighths.round().astype(int).tolist())
    return Features(steps=max(found.steps, aligned), alone=found.alone)


def shared(variants: Sequence[Features], horizon: float) -> Features:
    """The features of a model whose parameters vary. One that moves with them cannot be put on a
    grid that all values share, so the grid is made fine enough for it everywhere."""
    found = [each for each in variants if each.alone > 1] or [Features()]
    first, steps = found[0], max(each.steps for each in found)
    if all(
        len(each.times) == len(first.times)
        and np.allclose(each.times, first.times, 0, SAME_TIME * horizon)
        for each in found
    ):
        return first._replace(steps=steps)
    return Features(steps=max(each.alone for each in found))
