"""Checking and compiling an SDE's own functions: its start, its step and its coefficients."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import types

from mlsa_dist.errors import InputError, ModelError
from mlsa_dist.kernels.compiler.kinds import FixedArray, arrays
from mlsa_dist.kernels.compiler.lanes import Lane, LaneMap, Value, floats, nest, size_of
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.memory import LANES, ROW, address_of, aligned
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.models.base import Function
from mlsa_dist.models.compiled import CompiledProgram, Stage
from mlsa_dist.models.sde.coefficients import Coefficients, quietly
from mlsa_dist.models.sde.features import Signals
from mlsa_dist.models.sde.matrices import Matrix, Vector, WideMatrix
from mlsa_dist.models.sde.schemes import SCHEMES, Move, Step
from mlsa_dist.models.sde.tracking import Tracking
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.sde.model import SDEModel

_OVERFLOW = (
    "A path is not finite: it overflowed, or `drift` or `diffusion` raised an error or returned "
    'NaN. For a drift that grows faster than x, use scheme="tamed". Guard a square root or a '
    "logarithm against the negative states that a time step can reach."
)
_FEW_NOISES = 4
"""A diffusion with more columns is read in a loop, since it would be slow to compile."""
_LANE_MAP = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 6, *[ctypes.c_double] * 3)


def row_of(entries: Vector) -> Value:
    return Value(floats(len(entries)), entries)


def _is_row(kind: Any) -> bool:
    return bool(kind.shape) if isinstance(kind, FixedArray) else isinstance(kind, types.BaseTuple)


class FromArray(tuple[float, ...]):
    """An initial state that was given as an array."""


class Dynamics(CompiledProgram):
    model: SDEModel

    def __init__(self, model: SDEModel, weigh: bool) -> None:
        super().__init__(model)
        if callable(model.initial):
            self.attempt("initial", model.initial)
            start = self.add_stage(blocks.START, "initial", model.initial)
        else:
            start = self.build({}, model.initial, self._constant_start)
            self.stages[blocks.START] = Stage("initial", None, start)
        self.dimension = start.outputs
        self.state = self._state_type(start.result)
        """The numba type of the state."""
        self.tracking = Tracking(model.track, weigh)
        self._check_tracked()
        self.probes = self._probe()
        """Some times, each with a state near the start."""
        step = self.step_map()
        self.stages[blocks.ADVANCE] = Stage(_OVERFLOW, None, step)
        self.noises, self.left_rows = step.normals, step.outputs - self.dimension
        self.python = Coefficients(model, self.state, self.dimension, self.noises)
        if model.scheme == "milstein":
            with quietly():
                for t, x in self.probes[1::8]:
                    self.python.check_commutative(t, x)
        if model.exact is not None:
            for z in self.probe_normals("z", self.noises):
                self.attempt("exact", model.exact, z)
            exact = self.add_stage(blocks.EXACT, "exact", model.exact, None, self.noises)
            self._expect("exact", exact.outputs)

    def _state_type(self, start: Any) -> Any:
        """A tuple or an array, as the initial state is, unless the dynamics need the other."""
        model, count = self.model, self.dimension
        if not isinstance(start, (types.BaseTuple, FixedArray)):
            return floats(None)
        options = [floats(count), arrays(count)]
        if isinstance(start, FixedArray) or isinstance(model.initial, FromArray):
            options.reverse()
        x = self.attempt("initial", model.initial) if callable(model.initial) else model.initial
        for kind in options if x is not None else ():
            with suppress(ModelError, ValueError):
                self.attempt(
                    "diffusion", model.diffusion, 0.0, state := nest(kind, iter(np.ravel(x)))
                )
                if (drift := self.attempt("drift", model.drift, 0.0, state)) is None or np.size(
                    drift
                ) == count:
                    return kind
        return options[0]

    def _constant_start(self, lane: Lane) -> Value:
        initial = self.model.initial
        kind = floats(len(initial) if isinstance(initial, tuple) else None)
        return Value(kind, [lane.t.constant(entry) for entry in np.atleast_1d(initial)])

    def _check_tracked(self) -> None:
        for tracked in self.model.track:
            if tracked.of >= self.dimension:
                raise InputError(
                    f"{type(tracked).__name__}(of={tracked.of}) follows no coordinate: the state "
                    f"has {self.dimension}, counted from 0."
                )

    def _expect(self, role: str, count: int) -> None:
        if count != self.dimension:
            raise ModelError(
                f"`{role}` returns {count} value(s), but the state has {self.dimension}.\n"
                f"  at {definition(self.model.functions[role])}"
            )

    def _probe(self) -> list[tuple[float, Floats]]:
        model, probes = self.model, []
        start = self.attempt("initial", model.initial) if callable(model.initial) else model.initial
        shifts = self.probe_normals("x", self.dimension)
        for i, shift in enumerate(shifts if start is not None else ()):
            t, entries = model.horizon * i / len(shifts), np.ravel(start) * np.exp(0.1 * shift)
            entries = entries + 0.01 * np.abs(shift) * (entries == 0)
            self.attempt("drift", model.drift, t, nest(self.state, iter(entries)))
            self.attempt("diffusion", model.diffusion, t, nest(self.state, iter(entries)))
            probes.append((t, entries))
        return probes

    @property
    def coefficients(self) -> dict[str, Function]:
        return {"drift": self.model.drift, "diffusion": self.model.diffusion}

    def _drift(self, call: Callable[..., Value], t: Value, x: Vector) -> Vector:
        drift = call("drift", self.model.drift, t, Value(self.state, x)).entries
        self._expect("drift", len(drift))
        return drift

    def _diffusion(self, lane: Lane, t: Value, x: Vector) -> Matrix:
        value = lane.call("diffusion", self.model.diffusion, t, Value(self.state, x))
        kind, count = value.type, self.dimension
        members = list(kind) if isinstance(kind, types.BaseTuple) else [kind]
        if isinstance(kind, FixedArray):
            members = [FixedArray(kind.shape[1:])] * kind.shape[0]
        widths = {size_of(member) if _is_row(member) else 0 for member in members}
        if count == 1 and (len(members) == 1 or widths == {0}):
            return Matrix(list(value.entries), 1)
        if len(members) != count or len(widths) > 1 or widths == {0}:
            raise ModelError(
                f"`diffusion` must return {count} rows of equal length, one column for each "
                "Brownian motion, such as ((a, 0.0), (0.0, b)) or np.diag(p.vol * x).\n"
                f"  at {definition(self.model.diffusion)}"
            )
        if isinstance(kind, FixedArray) and len(kind.shape) == 2 and kind.shape[1] > _FEW_NOISES:
            return WideMatrix(lane, value)
        return Matrix(list(value.entries), count)

    def step(self, lane: Lane) -> tuple[Vector, Move, Vector]:
        """The rows that a step writes, its scheme's move, and its Brownian increments.

        After the state, it leaves the start and the diffusion's row of each followed coordinate.
        """
        t, d, followed = Value(floats(None), [lane.t]), self.dimension, self.tracking.followed
        x = lane.previous(floats(d)).entries
        drift, matrix = self._drift(lane.call, t, x), self._diffusion(lane, t, x)
        step = Step(
            x,
            lane.h,
            drift,
            matrix,
            lambda y: self._drift(lane.attempt, t, y),
            lambda y: self._diffusion(lane, t, y),
            lane.rows(floats(d)).entries if self.model.scheme == "tamed" else (),
        )
        dw = [z * lane.scale for z in lane.noise(matrix.columns)]
        move = SCHEMES[self.model.scheme](step)
        left = [entry for of in followed for entry in (x[of], *matrix.row(of))]
        return move(dw) + left, move, dw

    def step_map(self, serial: bool = False) -> LaneMap:
        shape = self.model.scheme, self.state, tuple(self.tracking.followed)
        return self.build(self.coefficients, shape, lambda lane: row_of(self.step(lane)[0]), serial)

    def drift_map(self) -> LaneMap:
        def body(lane: Lane) -> Value:
            x = lane.rows(self.state).entries
            return row_of(self._drift(lane.attempt, Value(floats(None), [lane.t]), x))

        return self.build({"drift": self.model.drift}, ("drift", self.state), body)

    @compiled_property
    def _signal_map(self) -> LaneMap:
        """The drift, and one mixture of each row of the diffusion. The first normal is the time."""

        def body(lane: Lane) -> Value:
            t, x = Value(floats(None), lane.noise(1)), lane.rows(self.state).entries
            with lane.forgiving() as mend:
                matrix = self._diffusion(lane, t, x)
                mixture = [lane.t.constant(1 / (1 + np.log(j + 1))) for j in range(matrix.columns)]
                mixed = mend(matrix.times(mixture, [lane.t.constant(0.0)] * matrix.rows))
            return row_of([*self._drift(lane.attempt, t, x), *mixed])

        notices, lanes = self.notices, self.build(self.coefficients, ("signals", self.state), body)
        self.notices = notices  # the step has said all that there is to say
        return lanes

    def signals(self, x: Floats) -> Signals:
        """The coefficients at this state, for `features` to read at any times. NaN reads as 0."""
        run, count = _LANE_MAP(self._signal_map.address), 2 * self.dimension
        rows, out = aligned(ROW * len(x)), aligned(ROW * count)
        rows.reshape(-1, ROW)[:] = x[:, None]

        def read(times: Floats) -> Floats:
            values, padded = np.empty((count, len(times))), np.pad(times, (0, LANES), "edge")
            first, params = address_of(padded), address_of(self.record)
            for start in range(0, len(times), LANES):
                n = min(LANES, len(times) - start)
                run(n, address_of(rows), first + 8 * start, n, address_of(out), params, 0, 0, 0)
                values[:, start : start + n] = out.reshape(-1, ROW)[:, :n]
            return np.nan_to_num(values, copy=False, posinf=0.0, neginf=0.0)

        return read
