"""What a few pilot paths show of an SDE: where it goes, how stiff it is, and what it does in time.

The pilot has a stream of its own, so a survey depends on the model alone. Everything in it is
measured against the model's own distances and horizon, and so does not depend on their units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.models.sde import features
from mlsa_dist.models.sde.coefficients import quietly
from mlsa_dist.models.sde.fast_noise import DAMPED, FastNoise, approaches, examine
from mlsa_dist.models.sde.features import Features, power_of_two
from mlsa_dist.models.sde.grid import SAME_TIME, TimeGrid
from mlsa_dist.models.sde.program import SDEProgram
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.sde.model import SDEModel

_PATHS, _SNAPSHOTS, _LEAST_STEPS, _MOST_STEPS = 16, 8, 32, 2**20
"""The pilot: its paths, the times at which it is looked at, and its steps over the horizon."""
_JACOBIAN_COLUMNS = 32
"""The calls of the drift at each time, which sets how many paths have their stiffness measured."""
_MOST_CELLS = 24
"""The cells of an uneven grid whose own stiffness is measured, the longest first."""
_RANGE_ROUNDS = 3
"""Tamed and implicit steps use the ranges that they are run to measure, so these are iterated."""


class Stiffness(NamedTuple):
    resolution: float = 0.0
    """The least that is stable."""
    rate: complex = 0j
    """The eigenvalue of the drift's Jacobian that asks for it. It is 0 if paths overflowed."""


class Pilot:
    """Paths of a model with fixed parameters on one base grid."""

    def __init__(self, model: SDEModel, grid: TimeGrid) -> None:
        self.model, self.grid = model, grid
        self.program = SDEProgram(model, grid)
        self.python = self.program.python
        self.times = model.horizon * np.arange(1, _SNAPSHOTS + 1) / _SNAPSHOTS
        self._first = power_of_two(_LEAST_STEPS * grid.longest / model.horizon)
        self._start, t = self.python.initial(), grid.edges[1] / 2
        noise = np.linalg.norm(self.python.diffusion(t, self._start), axis=1)
        reach = np.abs(self.python.drift(t, self._start)) * model.horizon
        self._reach = np.nan_to_num(reach + noise * math.sqrt(model.horizon), posinf=0.0)

    def _finite(self, resolution: int, ranges: Floats) -> tuple[int, Floats | None]:
        """The least resolution from this one on whose paths are finite, and those as
        (time, path, coordinate)."""
        grids = [self.grid.until(time) for time in self.times[::-1]]
        while resolution * self.grid.cells <= max(_MOST_STEPS, self.grid.cells):
            with suppress(SampleError):
                drawn = [self.program.states(grid, ranges, resolution, _PATHS) for grid in grids]
                if np.isfinite(np.square(drawn).sum()):  # or their spread would overflow
                    return resolution, np.array(drawn[::-1])
            resolution *= 2
        return resolution, None

    @compiled_property
    def ranges(self) -> Floats:
        """How far each coordinate typically is from its start."""
        ranges = self._reach
        for _ in range(_RANGE_ROUNDS):
            if (states := self._finite(self._first, ranges)[1]) is None:
                break
            ranges = np.nan_to_num(np.sqrt(np.mean((states - self._start) ** 2, (0, 1))), posinf=0)
        return ranges

    @compiled_property
    def explored(self) -> tuple[Floats, Stiffness]:
        """States on a grid that is stable at those states, and the stiffness that they show."""
        ranges = self.ranges if self.model.uses_ranges else self._reach
        resolution, overflowed = self._first, Stiffness()
        last: tuple[Floats, Stiffness] | None = None
        while True:
            finite, states = self._finite(resolution, ranges)
            if states is None:  # too stiff to try, or a fault that the run will name
                start = np.broadcast_to(self._start, (_SNAPSHOTS, 1, len(self._start)))
                return last or (start, self._stiffness(start))
            if finite > resolution:
                overflowed = Stiffness(finite)
            last = states, (stiffness := self._stiffness(states))
            if stiffness.resolution <= finite:
                more = overflowed.resolution > power_of_two(stiffness.resolution)
                return states, overflowed if more else stiffness
            # Unstable paths overstate the stiffness of a drift that is not linear.
            resolution = min(power_of_two(stiffness.resolution), 4 * finite)

    def _places(self, states: Floats) -> Iterator[tuple[float, Floats, Floats]]:
        """Some times, each with the paths' states near it and the steps for a Jacobian there."""
        edges, lengths = self.grid.edges, np.diff(self.grid.edges)
        longest = np.argsort(-lengths, kind="stable")[: _MOST_CELLS * (len(lengths) > 1)]
        moved, size = np.abs(states - self._start).mean((0, 1)), np.abs(self._start) + self._reach
        unspread = np.where(moved > 0, 1e-3 * moved, 1e-6 * np.where(size > 0, size, 1.0))
        for t in (*(self.times - self.times[0] / 2), *(edges[1:] - lengths / 2)[longest]):
            now = states[np.searchsorted(self.times, t)]
            # A difference across part of the paths' spread is not misled by a drift that jumps.
            yield t, now, np.where(now.std(0) > 1e-9 * moved, 0.1 * now.std(0), unspread)

    def _stiffness(self, states: Floats) -> Stiffness:
        paths, found = min(max(_JACOBIAN_COLUMNS // (len(self._start) + 1), 1), 8), []
        for t, now, nudges in self._places(states):
            length = np.diff(self.grid.edges)[np.searchsorted(self.grid.edges, t) - 1]
            jacobians = np.array([self.python.jacobian(t, x, nudges) for x in now[:paths]])
            found.append(self._need(jacobians, length))
        return max(found, key=lambda need: need.resolution)

    def fast_noise(self) -> list[FastNoise]:
        places = self._places(self.explored[0])
        return [examine(self.python, t, now[0], nudges, now.std(0)) for t, now, nudges in places]

    def _need(self, jacobians: Floats, length: float) -> Stiffness:
        """An Euler step multiplies a mode by 1 + hλ, and so overstates its rate by h·|λ|²/2.

        That may be 3/4 of the true rate, which makes a stationary variance 4 times too large, plus
        a factor e over the horizon. The implicit step errs as much the other way. The upper
        quartile over the paths leaves out a rare state, which would make every level costly.
        """
        rates, horizon = np.linalg.eigvals(jacobians), self.model.horizon
        needs = length * np.abs(rates) ** 2 / (1.5 * np.abs(rates.real) + 2 / horizon)
        if self.model.scheme == "implicit":  # a step of 1/λ has no solution
            needs = np.maximum(needs * (rates.real * horizon > -DAMPED), 2 * length * rates.real)
        needs = np.fmin(needs, 1e18)  # far beyond any grid, and still a number
        path = needs.max(1).argsort()[3 * len(needs) // 4]
        mode = path, needs[path].argmax()
        return Stiffness(float(needs[mode]), complex(rates[mode]))

    def features(self) -> Features:
        """Read at two typical states, and beyond the two ends of where the paths went."""
        states = self.explored[0]
        low, high = states.min((0, 1)), states.max((0, 1))
        places = [states[_SNAPSHOTS // 2, 0], states[-1, -1]]
        places += [low - (high - low) / 4, high + (high - low) / 4]
        readers = [self.program.signals(x) for x in places]
        return features.scan(readers, 2 * len(low), self.model.horizon)


class Survey:
    """A model's base grid, ranges and coarsest resolution, each found when it is first wanted.

    If parameters vary, they hold for all of the model's `variants`.
    """

    def __init__(self, model: SDEModel) -> None:
        self._model = model
        self._dated = TimeGrid.through(model.horizon, model.all_dates)
        self._pilots: dict[TimeGrid, list[Pilot]] = {}

    def _on(self, grid: TimeGrid) -> list[Pilot]:
        if grid not in self._pilots:
            self._pilots[grid] = [Pilot(each, grid) for each in self._model.variants(dynamics=True)]
        return self._pilots[grid]

    @compiled_property
    def features(self) -> Features:
        model = self._model
        if not (features.reads_time(model.drift) or features.reads_time(model.diffusion)):
            return Features()
        with quietly():
            each = [pilot.features() for pilot in self._on(self._dated)]
        found = features.shared(each, model.horizon)
        return found if self._dated.cells > 1 else features.on_uniform_grid(found, model.horizon)

    @compiled_property
    def _featured(self) -> TimeGrid:
        model, found = self._model, self.features
        if not found.times:
            return self._dated
        return TimeGrid.through(model.horizon, model.all_dates, found.jumps, found.bends)

    @compiled_property
    def _fast_noise(self) -> FastNoise:
        if self._model.scheme != "implicit":
            return FastNoise()
        with quietly():
            found = [each for pilot in self._on(self._featured) for each in pilot.fast_noise()]
        rate = max(each.rate for each in found)
        too_fast = rate * self._model.horizon * SAME_TIME > 0.1  # for a grid to close in on
        return FastNoise(rate, too_fast or any(each.adds_up for each in found))

    @compiled_property
    def grid(self) -> TimeGrid:
        model, found, (rate, adds_up) = self._model, self.features, self._fast_noise
        if adds_up or not rate:
            return self._featured
        readings = {model.horizon, *(date for each in model.track for date in each.dates or ())}
        times = model.all_dates, found.jumps, found.bends, approaches(readings, rate)
        return TimeGrid.through(model.horizon, *times)

    @compiled_property
    def ranges(self) -> Floats:
        with quietly():
            return np.max([pilot.ranges for pilot in self._on(self._featured)], 0)

    @compiled_property
    def coarsest(self) -> tuple[int, str]:
        grid, horizon = self.grid, self._model.horizon
        with quietly():
            found = [pilot.explored[1] for pilot in self._on(grid)]
        if self._fast_noise.adds_up:
            rate = self._fast_noise.rate
            found.append(Stiffness(rate * grid.longest / 2, -rate))
        stiffness = max(found, key=lambda each: each.resolution)
        steps = self.features.steps
        stable, resolved = map(power_of_two, (stiffness.resolution, steps * grid.longest / horizon))
        if max(stable, resolved) == 1:
            return 1, ""
        if resolved >= stable:
            return (
                resolved,
                f"the drift or the diffusion changes within {horizon / steps:.3g} of time",
            )
        return stable, self._explain(stiffness, stable * grid.cells)

    def _explain(self, stiffness: Stiffness, steps: int) -> str:
        rate = stiffness.rate
        if rate == 0:
            return f"paths of fewer than {steps:,} steps were not finite"
        if abs(rate.imag) > abs(rate.real):
            period = 2 * math.pi / abs(rate.imag)
            return f"the state oscillates with a period of {period:.3g}, which long steps distort"
        if rate.real > 0:
            return f"the state grows at a rate of {rate.real:.3g}, which long steps miss"
        if self._model.scheme == "implicit":
            return (
                f"noise drives a mode that reverts at a rate of {-rate.real:.3g}, and longer steps "
                "would damp fluctuations that add up over time"
            )
        return (
            f"the drift is stiff: it reverts at a rate of {-rate.real:.3g}, so steps longer than "
            f'{-2 / rate.real:.3g} are unstable (scheme="implicit" has no such limit)'
        )
