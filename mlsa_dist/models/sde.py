"""Stochastic differential equations, discretised in time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple

from mlsa_dist.errors import InputError, ModelError, suggest
from mlsa_dist.kernels.compiler.lanes import Lane, LaneMap, Value, floats, nest
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.memory import LANES
from mlsa_dist.kernels.sampling import blocks, paths
from mlsa_dist.models.base import EXACT, MAX_RESOLUTION, Function, Leg, Model, check_function
from mlsa_dist.models.compiled import CompiledProgram, Layout, Stage
from mlsa_dist.models.params import Params
from mlsa_dist.models.schemes import SCHEMES, Vector

_OVERFLOW = (
    "A path is not finite: it overflowed, or `drift` or `diffusion` raised an error or returned "
    'NaN. For a drift that grows faster than x, use scheme="tamed". Guard a square root or a '
    "logarithm against the negative states that a time step can reach."
)


@dataclass(frozen=True, eq=False)
class SDEModel(Model):
    """The state at `horizon` of dX = drift(t, X, p) dt + diffusion(t, X, p) dW.

    In one dimension the state, the drift and the diffusion are floats. In several, the state and
    the drift are tuples, and the diffusion is a tuple of rows with one column for each independent
    Brownian motion; correlation goes into those rows. `initial` is a value or a function of `p`.
    `scheme` is "euler", "tamed" or "milstein", which needs scalar, diagonal or otherwise
    commutative noise. `exact(z, p)` gives the state at the horizon from z = W(horizon)/√horizon.
    Cost is counted in time steps, fine and coarse alike.
    """

    drift: Function
    diffusion: Function
    initial: Any
    horizon: float
    params: Mapping[str, Any] = field(default_factory=dict)
    scheme: str = "euler"
    exact: Function | None = None

    unit: ClassVar[str] = "time step"
    has_time_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_function("drift", self.drift, "t, x, p")
        check_function("diffusion", self.diffusion, "t, x, p")
        if self.exact is not None:
            check_function("exact", self.exact, "z, p")
        if callable(self.initial):
            check_function("initial", self.initial, "p")
        else:
            object.__setattr__(self, "initial", _initial_value(self.initial))
        number = isinstance(self.horizon, Real) and not isinstance(self.horizon, bool)
        if not (number and 0 < float(self.horizon) < math.inf):
            raise InputError(f"`horizon` must be a positive number, not {self.horizon!r}.")
        scheme = str(self.scheme).strip().lower().removesuffix("-euler").removesuffix("_euler")
        if scheme not in SCHEMES:
            raise InputError(f"There is no scheme {self.scheme!r}. {suggest(scheme, SCHEMES)}")
        object.__setattr__(self, "scheme", scheme)
        object.__setattr__(self, "params", Params(self.params))

    @property
    def functions(self) -> dict[str, Function]:
        roles = ("drift", "diffusion", "initial", "exact")
        return {role: getattr(self, role) for role in roles if callable(getattr(self, role))}

    @property
    def structure(self) -> dict[str, Any]:
        initial = {} if callable(self.initial) else {"initial": self.initial}
        return {"horizon": float(self.horizon), "scheme": self.scheme, **initial}

    @property
    def strong_order(self) -> float:
        return 2.0 if self.scheme == "milstein" else 1.0

    @property
    def span(self) -> float:
        return float(self.horizon)

    def work(self, legs: Sequence[Leg]) -> float:
        return float(sum(max(leg.resolution, 1) for leg in legs))

    def check_legs(self, legs: Sequence[Leg]) -> None:
        super().check_legs(legs)
        if any(leg.skip for leg in legs):
            raise InputError("Antithetic coupling needs a nested model.")
        if _fine_steps(legs) > MAX_RESOLUTION:
            raise InputError(f"These time grids share none of under {MAX_RESOLUTION:,} steps.")

    def program(self, payoff: Function | None = None, role: str = "payoff") -> SDEProgram:
        return SDEProgram(self, payoff, role)


def _initial_value(value: Any) -> float | tuple[float, ...]:
    try:
        state = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        state = np.array(np.nan)
    if state.ndim > 1 or state.size == 0 or not np.isfinite(state).all():
        raise InputError(f"`initial` must be a float, a tuple or a function of p, not {value!r}.")
    return tuple(state.tolist()) if state.ndim else float(state)


def _as_tuple(initial: Function, count: int) -> Function:
    """For an `initial` that returns an array, as `lambda p: p.spots` does."""

    def entries(p: Any) -> Any:
        return to_fixed_tuple(initial(p), count)

    return entries


def _fine_steps(legs: Sequence[Leg]) -> int:
    return math.lcm(*(max(leg.resolution, 1) for leg in legs))


class SDEProgram(CompiledProgram):
    model: SDEModel
    block_normals = 2**21

    def __init__(self, model: SDEModel, payoff: Function | None, role: str) -> None:
        super().__init__(model)
        self._payoff, self._role = payoff, role
        if callable(model.initial):
            value = self.attempt("initial", model.initial)
            vector = isinstance(value, np.ndarray) and value.ndim == 1
            initial = _as_tuple(model.initial, len(value)) if vector else model.initial
            start = self.add_stage(blocks.START, "initial", initial)
        else:
            start = self.build({}, model.initial, self._constant_start)
            self.stages[blocks.START] = Stage("initial", None, start)
        self._dimension = start.outputs
        self._state = floats(start.outputs if isinstance(start.result, types.BaseTuple) else None)
        self._probe()
        step = self._build_step(serial=False)
        self.stages[blocks.ADVANCE] = Stage(_OVERFLOW, None, step)
        self._noises = step.normals
        if model.exact is not None:
            for z in self.probe_normals("z", self._noises):
                self.attempt("exact", model.exact, z)
            exact = self.add_stage(blocks.EXACT, "exact", model.exact, None, self._noises)
            self._expect("exact", exact.outputs)
        self.finish(self._state, self._dimension, payoff, role)
        self.fields = {
            "block": paths.sde_block.address,
            "start_normals": 0,
            "normals": self._noises,
            "state_rows": self._dimension,
            "horizon": model.horizon,
        }

    def _build_step(self, serial: bool) -> LaneMap:
        dynamics = {"drift": self.model.drift, "diffusion": self.model.diffusion}
        return self.build(dynamics, (self.model.scheme, self._state), self._step, serial)

    @cached_property
    def _serial_step(self) -> LaneMap:
        return self._build_step(serial=True)

    def one_lane_fields(self, legs: Sequence[Leg]) -> dict[str, int]:
        resolutions = [leg.resolution for leg in legs]
        if EXACT in resolutions:
            return {}
        period = _fine_steps(legs) // math.gcd(*resolutions)  # until all legs end a step together
        if period > LANES:
            return {}
        serial, segment = self._serial_step.address, LANES // period * period
        return {"block": paths.sde_path.address, "serial": serial, "segment": segment}

    def _constant_start(self, lane: Lane) -> Value:
        initial = self.model.initial
        kind = floats(len(initial) if isinstance(initial, tuple) else None)
        return Value(kind, [lane.t.constant(entry) for entry in np.atleast_1d(initial)])

    def _expect(self, role: str, count: int) -> None:
        if count != self._dimension:
            raise ModelError(
                f"`{role}` returns {count} value(s), but the state has {self._dimension}.\n"
                f"  at {definition(self.model.functions[role])}"
            )

    def _rows(self, value: Value) -> list[Vector]:
        kind, count = value.type, self._dimension
        members = list(kind) if isinstance(kind, types.BaseTuple) else [kind]
        widths = {len(m) if isinstance(m, types.BaseTuple) else 0 for m in members}
        if count == 1 and (len(members) == 1 or widths == {0}):
            return [value.entries]
        if len(members) != count or len(widths) > 1 or widths == {0}:
            raise ModelError(
                f"`diffusion` must return {count} rows of equal length, one column for each "
                "Brownian motion, such as ((a, 0.0), (0.0, b)).\n"
                f"  at {definition(self.model.diffusion)}"
            )
        width = len(value.entries) // count
        return [value.entries[i * width : (i + 1) * width] for i in range(count)]

    def _step(self, lane: Lane) -> Value:
        model, time = self.model, Value(floats(None), [lane.t])

        def diffusion(x: Vector) -> list[Vector]:
            return self._rows(lane.call("diffusion", model.diffusion, time, Value(self._state, x)))

        x = lane.previous(self._state)
        drift = lane.call("drift", model.drift, time, x).entries
        self._expect("drift", len(drift))
        dw = [z * lane.scale for z in lane.noise(len(diffusion(x.entries)[0]))]
        return Value(self._state, SCHEMES[model.scheme](x.entries, drift, diffusion, lane.h, dw))

    def _probe(self) -> None:
        model = self.model
        start = self.attempt("initial", model.initial) if callable(model.initial) else model.initial
        if start is None:
            return
        shifts = self.probe_normals("x", self._dimension)
        for i, shift in enumerate(shifts):
            t, entries = model.horizon * i / len(shifts), np.ravel(start) * np.exp(0.1 * shift)
            entries = entries + 0.01 * np.abs(shift) * (entries == 0)
            x = nest(self._state, iter(entries))
            self.attempt("drift", model.drift, t, x)
            self.attempt("diffusion", model.diffusion, t, x)
            if self._payoff is not None:
                self.attempt(self._role, self._payoff, x)
            if model.scheme == "milstein" and i % 8 == 1:
                self._check_commutative(t, entries)

    def _check_commutative(self, t: float, x: Any) -> None:
        """Milstein without Lévy areas needs the derivative of column k along j to be symmetric."""

        def matrix(state: Any) -> Any:
            point = nest(self._state, iter(state))
            rows = self.attempt("diffusion", self.model.diffusion, t, point)
            return np.array(rows, dtype=np.float64).reshape(len(state), -1)

        try:
            columns = matrix(x).T
            slopes = np.array([matrix(x + 1e-5 * c) - matrix(x - 1e-5 * c) for c in columns])
            gap = np.abs(slopes - slopes.transpose(2, 1, 0))
            tolerance = 1e-4 * np.abs(slopes).max((0, 2)) + 1e-12 * np.abs(columns).max(0)
        except (TypeError, ValueError):  # a wrong shape, which compiling will name
            return
        if (gap.max((0, 2)) > tolerance).any():
            raise ModelError(
                'scheme="milstein" needs commutative noise: scalar, or diagonal with each entry '
                'depending on its own coordinate alone. This diffusion has neither, so use "euler".'
                f"\n  at {definition(self.model.diffusion)}"
            )

    def layout(self, legs: Sequence[Leg], sets: int) -> Layout:
        steps = _fine_steps(legs)
        strides = sorted({steps // max(leg.resolution, 1) for leg in legs})
        table = []
        for leg in legs:
            stride = strides.index(steps // max(leg.resolution, 1))
            table += [leg.row, stride, leg.resolution == EXACT]
        normals = max(steps, self.model.work(legs)) * self._noises
        rows = len(legs) * self._dimension, len(strides) * self._noises
        return Layout(table, len(strides), strides + [0] * len(strides), *rows, normals, steps)
