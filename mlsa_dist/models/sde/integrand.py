"""A payoff on an SDE's paths: as it is, or as a conditional mean that varies less."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.errors import ModelError, SampleError
from mlsa_dist.kernels.compiler.lanes import Lane, LaneMap, Value, floats, nest
from mlsa_dist.kernels.ir import Real
from mlsa_dist.kernels.memory import ROW_BYTES, address_of
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.models.base import Event, Function, Leg, Program
from mlsa_dist.models.compiled import Stage
from mlsa_dist.models.sde import jumps
from mlsa_dist.models.sde.coefficients import quietly
from mlsa_dist.models.sde.dynamics import row_of
from mlsa_dist.models.sde.grid import SAME_TIME
from mlsa_dist.models.sde.matrices import Vector
from mlsa_dist.models.sde.program import SDEProgram
from mlsa_dist.models.sde.tracking import Tracking
from mlsa_dist.outcome import Floats
from mlsa_dist.path import At, Average, Survival

if TYPE_CHECKING:
    from mlsa_dist.models.sde.model import SDEModel

_PILOT_PATHS, _PILOT_STEPS = 24, 8
_PILOT_VARIANTS = 3
"""The payoff is searched for jumps in the middle of a box of parameters and at two corners."""
_SPAN = 4.0
"""The normals at which the last step is read to fit its polynomial: far apart, to keep digits."""


def _output_type(program: SDEProgram) -> Any:
    tracked = len(program.model.track)
    return floats(program.dimension + tracked) if tracked else program.state


def _last_weights(model: SDEModel) -> dict[int, tuple[int, float]]:
    """The tracked values that are linear in the last state: its coordinate, and its weight."""
    last = model.horizon * (1 - SAME_TIME)
    return {
        index: (each.of, sum(date >= last for date in each.dates) / len(each.dates))
        for index, each in enumerate(model.track)
        if isinstance(each, At | Average) and each.dates and each.dates[-1] >= last
    }


class PayoffProgram(SDEProgram):
    """Draws the payoff itself, or the output if there is none."""

    def __init__(self, model: SDEModel, payoff: Function | None, role: str) -> None:
        super().__init__(model)
        self._payoff, self._role = payoff, role
        if payoff is not None:
            for i, (_, x) in enumerate(self.probes):
                held = [i % 2 if isinstance(t, Survival) else x[t.of] for t in model.track]
                self._probe_payoff(payoff, nest(_output_type(self), iter([*x, *held])))
        self.finish(_output_type(self), self.outputs, payoff, role)

    def _probe_payoff(self, payoff: Function, output: Any) -> None:
        try:
            self.attempt(self._role, payoff, output)
        except ModelError as error:
            if not self.model.track:
                raise
            names = ", ".join(type(each).__name__ for each in self.model.track)
            raise ModelError(
                f"{error}\nWith `track`, x is a tuple of {len(output)}: the {self.dimension} "
                f"coordinate(s) of the state, and then {names}."
            ) from None

    def for_mean(self, event: Event | None = None) -> Program:
        if not self.model.smoothing:
            return self
        found = None
        plain = self._payoff is None and event is None
        # An implicit step's state is no polynomial in its normals.
        if not plain and self.model.scheme != "implicit" and self.outputs <= jumps.MOST_OUTPUTS:
            with quietly():
                found = jumps.find(list(self._near_pilots(event)), self.noises)
        if found is None and not Tracking(self.model.track, weigh=True).weighs:
            return self
        return IntegrandProgram(self.model, self._payoff, self._role, event, found)

    def _near_pilots(self, event: Event | None) -> Iterator[Callable[[Floats], Floats]]:
        """The payoff near the ends of some paths, as `jumps.find` takes it."""
        model, last = self.model, _last_weights(self.model)
        legs = [Leg(max(model.coarsest[0], -(-_PILOT_STEPS // self.grid.cells)))]

        def near(python: Any, output: Floats, spread: Floats, move: Floats) -> Floats:
            values = output + spread @ move
            if self._payoff is not None:
                point = nest(_output_type(self), iter(values))
                values = python.evaluate(self._payoff, self.outputs, point)
            return values if event is None else event.holds(values) + 0.0 * values

        for variant in model.variants()[:_PILOT_VARIANTS]:
            bare = SDEProgram(variant)
            try:
                outputs = bare.sampler(legs, Stream.named("pilot")).draw(_PILOT_PATHS)[0].T
            except SampleError:  # the run will name it
                continue
            for output in outputs:
                rows = bare.python.diffusion(model.horizon * (1 - 1e-6), output[: self.dimension])
                spread = np.pad(rows, ((0, len(model.track)), (0, 0))) * math.sqrt(model.horizon)
                for index, (of, weight) in last.items():
                    spread[self.dimension + index] = weight * spread[of]
                yield partial(near, bare.python, output, spread)


class IntegrandProgram(SDEProgram):
    """Draws the payoff's mean over the outcomes of the barriers, with its jumps smoothed.

    After the rows of `tracking` come the threshold of an event, and then for smoothing: the last
    normal, the coefficients of the last state in it, and the rows of `tracking` before that step.
    """

    def __init__(
        self,
        model: SDEModel,
        payoff: Function | None,
        role: str,
        event: Event | None,
        found: jumps.Jumps | None,
    ) -> None:
        super().__init__(model, weigh=True)
        self._payoff, self._role, self.event = payoff, role, event
        self._jumping = found.outputs if found else ()
        self._terms = 0 if not found else 3 if model.scheme == "milstein" else 2
        self._held = self.dimension + self.tracking.rows
        self._line = self._held + (event is not None)
        line_rows = 1 + self._terms * self.dimension + self.tracking.rows if found else 0
        self._rows = self._line + line_rows
        self.fields["state_rows"] = self.left_rows + self._rows
        self._shape = self.state, self.tracking.key, self._line, self._terms
        self.plan["reset"] = self.build({}, ("integrand", self._shape), self._reset).address
        self.plan["threshold"] = event.threshold if event else 0.0
        if found:
            self._kept.append(found.direction)
            self.plan |= self._constants(self.ranges, self._kept, found.direction)
            self.plan["direction"] = address_of(found.direction)
            self.plan["last_normal"] = (self.left_rows + self._line) * ROW_BYTES
            shape = "last step", model.scheme, self._shape
            self.plan["last_step"] = self.build(self.coefficients, shape, self._last_step).address
        lanes = self._finish_map()
        self.stages[blocks.FINISH] = Stage(role, payoff, lanes, _output_type(self))
        self.outputs = lanes.outputs

    def without_payoff(self) -> Program:
        bare = copy.copy(self)
        bare.stages = {stage: each for stage, each in self.stages.items() if stage != blocks.FINISH}
        bare.outputs = self._rows
        return bare

    def _reset(self, lane: Lane) -> Value:
        """A leg that takes no step, as an exact one, keeps a constant line and is not smoothed."""
        x, zero = lane.rows(floats(self.dimension)).entries, lane.t.constant(0.0)
        held = self.tracking.start(x)
        line = [zero, *x, *[zero] * (self._terms - 1) * len(x), *held] if self._terms else []
        return row_of(held + [lane.t] * (self.event is not None) + line)

    def _last_step(self, lane: Lane) -> Value:
        d = self.dimension
        before = lane.previous(floats(self.left_rows + self._line + 1)).entries[self.left_rows :]
        direction = lane.rows(floats(d + self.noises)).entries[d:]
        written, move, dw = self.step(lane)

        def at(normal: float) -> list[Real]:
            change = (normal - before[-1]) * lane.scale
            return move([e.muladd(change, w) for e, w in zip(direction, dw, strict=True)])

        middle, high = at(0.0), at(_SPAN)
        if self._terms == 2:
            terms = [(b - a) * (1 / _SPAN) for a, b in zip(middle, high, strict=True)]
        else:
            rises = [(a - m, b - m) for a, m, b in zip(at(-_SPAN), middle, high, strict=True)]
            terms = [(b - a) * (0.5 / _SPAN) for a, b in rises]
            terms += [(b + a) * (0.5 / _SPAN**2) for a, b in rises]
        return row_of([*written, *before[d:], *middle, *terms, *before[d : self._held]])

    def _finish_map(self) -> LaneMap:
        side = self.event and self.event.above
        last = tuple(_last_weights(self.model).items()) if self._terms else ()
        shape = "mean", self._shape, side, self._jumping, last
        functions = {} if self._payoff is None else {self._role: self._payoff}
        return self.build(functions, shape, self._finish)

    def _finish(self, lane: Lane) -> Value:
        d, rows = self.dimension, lane.rows(floats(self._rows)).entries
        threshold = rows[self._line - 1]
        values = self._mean(lane.call, rows[:d], rows[d : self._held], threshold)
        if not self._jumping:
            return row_of(values)
        z, *line = rows[self._line :]
        terms = [line[i : self._terms * d : d] for i in range(d)]

        def along(output: int, normal: Real) -> Real:
            x = [reduce(lambda total, c: total.muladd(normal, c), each[::-1]) for each in terms]
            held = line[self._terms * d :]
            for index, (of, weight) in _last_weights(self.model).items():
                held[index] = x[of].muladd(weight, held[index])
            return self._mean(lane.attempt, x, held, threshold)[output]

        ends = z.constant(-jumps.REACH), z.constant(jumps.REACH)
        if d == 1 and self._terms == 3:
            ends = jumps.monotone_range(*terms[0][1:])
        for output in self._jumping:
            values[output] += jumps.correction(lane, partial(along, output), z, *ends)
        return row_of(values)

    def _mean(
        self, call: Callable[..., Value], x: Vector, held: Vector, threshold: Real
    ) -> list[Real]:
        """The payoff's mean over the outcomes of the barriers."""

        def payoff(tracked: Vector) -> list[Real]:
            values = [*x, *tracked]
            if self._payoff is not None:
                output = Value(_output_type(self), values)
                values = list(call(self._role, self._payoff, output).entries)
            if self.event is None:
                return values
            hit, missed = (1.0, 0.0) if self.event.above else (0.0, 1.0)
            # The difference keeps a NaN, which a comparison would hide.
            return [(v > threshold).choose(hit, missed) + (v - v) for v in values]

        tracked = held[: len(self.model.track)]
        if not self.tracking.weighs:
            return payoff(tracked)
        outcomes = self.tracking.outcomes(held)
        cases = [
            [value * float(each.survived.get(i, True)) for i, value in enumerate(tracked)]
            for each in outcomes
        ]
        # The payoff need not be defined for an outcome that cannot be, so a possible one stands in.
        possible = cases[0]
        for outcome, case in zip(outcomes[1:], cases[1:], strict=True):
            possible = list(map((outcome.chance > 0.0).choose, case, possible))
        parts = [
            [v * each.chance for v in payoff(list(map((each.chance > 0.0).choose, case, possible)))]
            for each, case in zip(outcomes, cases, strict=True)
        ]
        return [reduce(add, column) for column in zip(*parts, strict=True)]
