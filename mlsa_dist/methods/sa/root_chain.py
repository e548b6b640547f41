"""The Robbins–Monro chain for a root, θₙ = project(θₙ₋₁ − γₙ·H(θₙ₋₁, Xₙ)).

If the unknown enters the residual alone, the outputs X are drawn ahead in blocks. Otherwise each is
drawn at the iterate: inside the kernel, or by a call into Python for a `LevelModel`. With a
`batch`, several are drawn side by side at one iterate, and then used one by one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.chains import root
from mlsa_dist.kernels.clock import Pace
from mlsa_dist.kernels.memory import ROW, address_of, aligned
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.sa.chains import Recursion, SampleBuffer
from mlsa_dist.methods.sa.root_recursion import SLOPE_SAMPLES, RootJob, RootRecursion, SegmentSums
from mlsa_dist.models import Leg, Sampler
from mlsa_dist.models.compiled import CompiledProgram
from mlsa_dist.models.points import FOR_CHAINS
from mlsa_dist.outcome import Floats
from mlsa_dist.targets import Root, Target
from mlsa_dist.targets.domains import Ball, Box

_NOTHING = np.empty((0, 0, 0))
_LEAST_FOR_A_MEAN = 8
"""With fewer values, the variance about their own mean would too often come out near zero."""
_FIRST_SLICE = 2**16
"""Work in the first call of the kernel: under a millisecond, after which it can be stopped."""
_BATCH_SHARE = 32
"""A batch holds at most n^power/32 samples, so it corrects at most gain × slope/32 of the error."""


@dataclass(frozen=True)
class RootChain(RootJob):
    batch: int = 1

    def begin(self, target: Target, stream: Stream) -> Recursion:
        assert isinstance(target, Root)
        if not target.enters_dynamics:
            return OnOutputs(self, target, stream)
        if self.batch > 1 or not target.model.is_compiled:
            return InBatches(self, target, stream)
        return InKernel(self, target, stream)


def own_rows(legs: tuple[Leg, ...]) -> list[Leg]:
    """The legs of a chain whose unknown enters the model: each follows its own iterate."""
    return [leg._replace(row=row) for row, leg in enumerate(legs)]


class KernelRecursion(RootRecursion):
    """A root's chain as the kernel holds it. Subclasses supply the samples."""

    source: int
    sampler: Sampler
    lanes = 0

    def __init__(self, chain: RootJob, target: Root, stream: Stream) -> None:
        super().__init__(chain, target, stream)
        program = target.program
        assert isinstance(program, CompiledProgram)
        d, self.legs = len(self.start), own_rows(chain.legs)
        self.points = np.array([self.start] * 2)
        self.theta = self.points[0]
        self.compiled = program.compiled_sampler(
            self.legs, stream, self.varied(), self.lanes, FOR_CHAINS
        )
        self.tallies, self._gammas = np.zeros((len(self.ends), root.tally_width(d))), np.empty(256)
        width = target.outputs_program.outputs if self.source == root.OUTPUTS else 0
        fields: Any = self.compiled.params.dtype.fields
        slots = [fields[name][1] + 8 * i for name, n in target.sizes.items() for i in range(n)]
        self._arrays: dict[str, Any] = {
            "slots": np.array(slots),
            "ends": self.ends,
            "tallies": self.tallies,
            "theta": self.points,
            "residuals": np.zeros(3 * d),
            "rows": aligned(ROW * max(width, d)),
        }
        if chain.preconditioner:
            self._arrays["matrix"] = self.matrix
        values = {"dimension": d, "legs": len(self.legs), "source": self.source, "width": width}
        values |= self._describe_domain() | {"draw": self.compiled.address}
        values |= {name: address_of(array) for name, array in self._arrays.items()}
        names = root.WALK.names or ()
        self._record = np.array([tuple(values.get(name, 0) for name in names)], root.WALK)
        self._address = address_of(self._record)
        scalar = d == 1 and isinstance(self.domain, Box)
        self._kernel = root.run_scalar if scalar else root.run_vector

    def _describe_domain(self) -> dict[str, Any]:
        if isinstance(domain := self.domain, Box):
            self._arrays.update(low=np.array(domain.low), high=np.array(domain.high))
            return {"domain": root.BOX}
        if isinstance(domain, Ball):
            self._arrays.update(low=np.array(domain.center))
            return {"domain": root.BALL, "radius": domain.radius}
        return {"domain": root.PROJECTION, "projection": self.target.compiled_projection.address}

    def varied(self) -> dict[str, Floats]:
        return self.target.varied(self.points[: len(self.legs)])

    @property
    def cost(self) -> float:
        return self.sampler.cost + self.slope_cost

    def iterate(self, x: Floats, first: int, count: int) -> None:
        steps, table = self.chain.next_steps(self.done, count)
        failure = self._kernel(self._address, x, first, count, self._gammas, steps, table)
        self.done, self.first_move = self._record[["done", "first_move"]].item()
        if failure == root.OVERFLOW:
            self.fail()
        if failure == root.BAD_PROJECTION:
            self.fail(SampleError("`projection` raised an error, or returned NaN or infinity."))
        try:
            self.compiled.check(failure)
        except SampleError as error:
            self.fail(error)

    def estimate(self) -> Floats:
        origin = self.start if len(self.legs) == 1 else 0.0
        if self.chain.averaged:
            return self._sums(0).sum(0) / self.done + origin
        return self.theta.copy() if len(self.legs) == 1 else self.points[0] - self.points[1]

    def _sums(self, which: int) -> Floats:
        """The sums of the iterates, H, the fine H or its square, as (segment, component)."""
        d = len(self.start)
        return self.tallies[:, 1 + which * d : 1 + (which + 1) * d]

    def tally(self) -> SegmentSums:
        counts, d = self.lengths, len(self.start)
        residuals, products = self._sums(1), self.tallies[:, 1 + 4 * d :]
        # A segment too short for a mean of its own is measured from 0, the mean at the root.
        n, centred = counts[:, None, None], (counts >= _LEAST_FOR_A_MEAN)[:, None, None]
        with np.errstate(all="ignore"):
            drift = centred * residuals[:, :, None] * residuals[:, None, :] / n
            noise = (products.reshape(-1, d, d) - drift) / (n - centred)
        return SegmentSums(counts, self.tallies[:, 0], self._sums(0), residuals, noise)

    def own_scores(self, window: slice) -> Floats:
        total, squares = self._sums(2)[window].sum(0), self._sums(3)[window].sum(0)
        return np.asarray(total / np.sqrt(np.maximum(squares, 1e-300)))


class OnOutputs(KernelRecursion):
    """The unknown enters the residual alone, so the outputs X are drawn ahead in blocks."""

    source, least_for_a_sign = root.OUTPUTS, 16

    def __init__(self, chain: RootJob, target: Root, stream: Stream) -> None:
        super().__init__(chain, target, stream)
        self.sampler = target.outputs_program.sampler(chain.legs, stream, points=FOR_CHAINS)
        self._samples = SampleBuffer(self.sampler, chain.iterations)

    def advance(self, count: int) -> None:
        for first, size in self._samples.spans(count):
            self.iterate(self._samples.latest, first, size)

    def slope_samples(self) -> list[int]:
        return [self.most_slope_samples(2 * SLOPE_SAMPLES)]

    def residuals_at(self, points: Floats, samples: int) -> Floats:
        """H is taken on the latest samples, so that the slope costs no more of them."""
        x = self._samples.latest[0, :, -samples:]
        values = []
        for point in points:
            self.compiled.vary(self.target.varied([point] * len(self.legs)))
            values.append(self.compiled.finish(x))
        return np.array(values)


class InKernel(KernelRecursion):
    """The unknown enters the model, so the kernel draws each sample at the iterate."""

    source, lanes = root.NOTHING, 1

    def __init__(self, chain: RootJob, target: Root, stream: Stream) -> None:
        super().__init__(chain, target, stream)
        self.sampler = self.compiled
        self._pace = Pace(int(_FIRST_SLICE / self.compiled.unit_cost))

    def advance(self, count: int) -> None:
        for _, size in self._pace.slices(count):
            self.iterate(_NOTHING, 0, size)
        self.sampler.cost = self.done * self.compiled.unit_cost


class InBatches(KernelRecursion):
    """Batches grow with n^power, so that the iterate moves little within one."""

    source = root.RESIDUALS
    chain: RootChain

    def __init__(self, chain: RootChain, target: Root, stream: Stream) -> None:
        super().__init__(chain, target, stream)
        self.sampler = target.sampler(self.legs, stream, points=FOR_CHAINS)
        self._batch, self._drawn = _NOTHING, 0

    def _draw(self) -> None:
        chain = self.chain
        size = min(max(int(self.done**chain.steps.power / _BATCH_SHARE), 1), chain.batch)
        self.sampler.vary(self.varied())
        try:
            self._batch = self.sampler.draw(min(size, chain.iterations - self.done))
        except SampleError as error:
            self.fail(error)
        self._drawn += self._batch.shape[-1]

    def advance(self, count: int) -> None:
        stop = self.done + count
        while self.done < stop:
            if self.done == self._drawn:
                self._draw()
            first = self._batch.shape[-1] - (self._drawn - self.done)
            self.iterate(self._batch, first, min(stop, self._drawn) - self.done)
