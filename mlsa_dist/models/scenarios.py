"""A nested model taken apart, for methods that weight its scenarios and refine them unevenly."""

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.clock import Pace
from mlsa_dist.kernels.memory import ROW, address_of, aligned
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling.blocks import FINISH
from mlsa_dist.kernels.sampling.inner import (
    WORK_ROWS,
    Integers,
    inner_moments,
    map_losses,
    map_scenarios,
)
from mlsa_dist.models.base import Leg, Program
from mlsa_dist.models.nested import NestedProgram
from mlsa_dist.models.points import Points
from mlsa_dist.models.sampler import spread_of
from mlsa_dist.outcome import Floats


class Scenarios:
    """Arrays of scenarios are (entry, scenario). Inner samples come from one stream.

    Where a loss has several outputs, means and moments have an axis of losses before that of the
    scenarios.
    """

    def __init__(self, program: Program, stream: Stream, sobol: bool = False) -> None:
        """With `sobol`, inner samples are scrambled Sobol' points."""
        assert isinstance(program, NestedProgram)
        self._program, self._model = program, program.model
        self._sampler = program.compiled_sampler([Leg(1)], stream, points=Points(sobol))
        self.losses = int(program.fields.get("losses", 1))
        self._work = aligned(WORK_ROWS * ROW * self.losses)
        self.cost = 0.0

    def of(self, u: Floats) -> Floats:
        """The scenarios of these outer normals."""
        u, sampler = np.ascontiguousarray(u), self._sampler
        y = np.empty((int(self._program.fields["state_rows"]), u.shape[1]))
        room = aligned(len(u) * sampler.lanes + ROW)
        for start, size in Pace(2**20 // len(u)).slices(u.shape[1], sampler.lanes):
            sampler.check(
                map_scenarios(sampler.address, u, start, start + size, address_of(room), y)
            )
        self.cost += self._model.outer_cost * u.shape[1]
        return y

    def inner(
        self, y: Floats, count: int, columns: Integers | None = None, net: int = 0, first: int = 0
    ) -> Floats:
        """The mean, Σ(x − mean)² and Σ(x − mean)³ of `count` inner samples in each scenario.

        `columns` picks some of the scenarios. Pseudo-random samples are always fresh. Sobol' points
        are those from `first` on of a net that is keyed by the stream, the column and `net`, so a
        later call can extend a net, and nets with different numbers are independent.
        """
        y, sampler = np.ascontiguousarray(y), self._sampler
        columns = np.arange(y.shape[1]) if columns is None else np.ascontiguousarray(columns)
        out = np.empty((3 * self.losses, len(columns)))
        normals, work = count * self._model.inner_dim, address_of(self._work)
        lanes = min(sampler.lanes, max(self._program.block_normals // normals, 1))
        run, spread = (net, first, count), spread_of(self._model.inner_dim)
        for start, size in Pace(2**20 // normals).slices(len(columns), lanes):
            span = (start, start + size, lanes, spread)
            sampler.check(inner_moments(sampler.address, y, columns, span, run, work, out))
        self.cost += count * len(columns)
        return out if self.losses == 1 else out.reshape(3, self.losses, -1)

    def losses_at(self, y: Floats, rows: Integers, z: Floats) -> Floats:
        """One inner sample in each scenario, as (loss, scenario), with `z` for these normals."""
        y, z, sampler = np.ascontiguousarray(y), np.ascontiguousarray(z), self._sampler
        out = np.empty((self.losses, y.shape[1]))
        for start, size in Pace(2**20 // self._model.inner_dim).slices(y.shape[1], sampler.lanes):
            sampler.check(map_losses(sampler.address, y, rows, z, start, start + size, out))
        self.cost += y.shape[1]
        return out

    def payoffs(self, x: Floats) -> Floats:
        """The target's payoff of these means as (output, scenario), or the means if it has none."""
        return self._sampler.finish(np.atleast_2d(x))

    def payoff(self, x: Floats) -> Floats:
        """The first output of `payoffs`."""
        return self.payoffs(x)[0]

    def payoff_noise(self, x: Floats, noise: Floats) -> Floats:
        """The noise of these means, as it shows in their payoff. That of several losses is added
        as if they were independent."""
        if FINISH not in self._program.stages:
            return np.atleast_2d(noise)[0]
        x, noise = np.atleast_2d(x), np.atleast_2d(noise)
        centre, squares = self.payoff(x), np.zeros(x.shape[1])
        for loss, unit in enumerate(np.eye(len(x))):
            try:
                moved = [self.payoff(x + side * unit[:, None] * noise) for side in (-2, 2)]
                squares += (np.abs(moved - centre).max(0) / 2) ** 2
            except SampleError:  # the payoff is not defined that far out, so go by its mean slope
                squares += (noise[loss] * np.ptp(centre) / (np.ptp(x[loss]) or 1.0)) ** 2
        return np.sqrt(squares)

    def payoff_slopes(self, y: Floats) -> Floats:
        """Roughly how far the payoff moves with each loss, on average over these scenarios."""
        if FINISH not in self._program.stages:
            return np.ones(self.losses)
        x = np.atleast_2d(self.inner(y, 1)[0])
        steps = np.diag(np.where((spread := x.std(axis=1)) > 0, spread, 1.0) / 8)
        moves = [self.payoff_noise(x, step[:, None] + 0 * x).mean() for step in steps]
        return np.array(moves) / steps.diagonal()
