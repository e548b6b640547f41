"""A nested model taken apart, for methods that weight its scenarios and refine them unevenly."""

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import Pace
from mlsa_dist.kernels.memory import ROW, address_of, aligned
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.blocks import FINISH
from mlsa_dist.kernels.sampling.inner import WORK_ROWS, inner_moments, map_scenarios
from mlsa_dist.models.base import Leg, Program
from mlsa_dist.models.nested import NestedProgram
from mlsa_dist.outcome import Floats


class Scenarios:
    """Arrays of scenarios are (entry, scenario). Inner samples come from one stream."""

    def __init__(self, program: Program, stream: Stream) -> None:
        assert isinstance(program, NestedProgram)
        self._program, self._model = program, program.model
        self._sampler = program.compiled_sampler([Leg(1)], stream)
        self._work = aligned(WORK_ROWS * ROW)
        self.cost = 0.0

    def of(self, u: Floats) -> Floats:
        """The scenarios of these outer normals."""
        y = np.empty((int(self._program.fields["state_rows"]), u.shape[1]))
        self._sampler.check(map_scenarios(self._sampler.address, np.ascontiguousarray(u), y))
        self.cost += self._model.outer_cost * u.shape[1]
        return y

    def inner(self, y: Floats, count: int) -> Floats:
        """The mean, Σ(x − mean)² and Σ(x − mean)³ of `count` fresh inner samples in each."""
        y, out = np.ascontiguousarray(y), np.empty((3, y.shape[1]))
        normals, work = count * self._model.inner_dim, address_of(self._work)
        lanes = min(self._sampler.lanes, max(self._program.block_normals // normals, 1))
        for start, size in Pace(2**20 // normals).slices(y.shape[1], lanes):
            span = (start, start + size, lanes)
            self._sampler.check(inner_moments(self._sampler.address, y, span, count, work, out))
        self.cost += count * y.shape[1]
        return out

    def payoff(self, x: Floats) -> Floats:
        """The target's payoff of these means, or the means if it has none."""
        return self._sampler.finish(x[None])[0]

    def payoff_noise(self, x: Floats, noise: Floats) -> Floats:
        """The noise of these means, as it shows in their payoff."""
        if FINISH not in self._program.stages:
            return noise
        try:
            moves = [np.abs(self.payoff(x + side * noise) - self.payoff(x)) for side in (-2, 2)]
        except SampleError:  # the payoff is not defined that far out, so go by its overall slope
            return noise * (np.ptp(self.payoff(x)) / (np.ptp(x) or 1.0))
        return np.maximum(*moves) / 2
