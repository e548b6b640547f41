"""Models that sample their own levels in ordinary Python."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from mlsa_dist.errors import InputError, ModelError, SampleError
from mlsa_dist.kernels.clock import Cancelled, checkpoint
from mlsa_dist.kernels.compiler.lanes import floats, nest
from mlsa_dist.kernels.memory import LANES
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.base import (
    Function,
    Leg,
    Model,
    Sampler,
    Varied,
    check_count,
    check_function,
)
from mlsa_dist.models.compiled import CompiledProgram, Layout, where_raised
from mlsa_dist.models.params import Params
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.outcome import Floats

_BATCH = 2**14
"""Samples asked for in one call at level 0. Finer levels get fewer, so that calls stay short."""


@dataclass(frozen=True, eq=False)
class LevelModel(Model):
    """An uncompiled simulator, such as a PDE solver or a pricing library.

    `sample(level, n, rng, p)` returns `(fine, coarse)`: n outputs at this level, and n at the level
    below from the same randomness, all of it drawn from the NumPy generator `rng`. Each is an array
    of length n, or of shape (n, d) for a vector output. `coarse` is ignored at level 0.
    `cost(level)` is the work in one such sample; without it, cost is the measured CPU seconds.
    `ratio` is the factor by which each level refines the one below.
    """

    sample: Function
    params: Mapping[str, Any] = field(default_factory=dict)
    cost: Callable[[int], float] | None = None
    ratio: int = 2

    unit: ClassVar[str] = "unit"
    is_compiled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_function("sample", self.sample, "level, n, rng, p", compiled=False)
        if self.cost is not None:
            check_function("cost", self.cost, "level", compiled=False)
        object.__setattr__(self, "ratio", check_count("ratio", self.ratio, 2, 64))
        object.__setattr__(self, "params", Params(self.params))

    @property
    def functions(self) -> dict[str, Function]:
        return {"sample": self.sample} | ({} if self.cost is None else {"cost": self.cost})

    @property
    def structure(self) -> dict[str, Any]:
        return {"ratio": self.ratio}

    @property
    def fixed_ratio(self) -> int:
        return self.ratio

    @property
    def cost_is_time(self) -> bool:
        return self.cost is None

    @property
    def is_deterministic(self) -> bool:
        """It has neither drawn from its generator on the first levels, nor spawned another."""
        used, fresh = (Stream.named("probe").generator() for _ in range(2))
        try:
            for level in (0, 1):
                self.sample(level, 3, used, self.values.attributes())
        except Exception:  # the run will say why
            return False
        return all(
            a.random() == b.random() for a, b in [(used, fresh), (*used.spawn(1), *fresh.spawn(1))]
        )

    @property
    def strong_order(self) -> float:
        return np.nan

    @property
    def sobol_obstacle(self) -> str:
        return "a LevelModel draws its own random numbers from `rng`"

    def level(self, resolution: int) -> int:
        level = 0
        while self.ratio**level < resolution:
            level += 1
        if self.ratio**level != resolution:
            raise InputError(
                f"The levels of this LevelModel have the resolutions 1, {self.ratio}, "
                f"{self.ratio**2} and so on, and {resolution} is not among them."
            )
        return level

    def calls(self, legs: Sequence[Leg]) -> dict[int, int]:
        """For each row of parameters, the level to call `sample` with.

        All rows take the same level, so that they consume the generator alike.
        """
        top = max(self.level(leg.resolution) for leg in legs)
        return dict.fromkeys((leg.row for leg in legs), top)

    def work(self, legs: Sequence[Leg]) -> float:
        """Without `cost`, a nominal figure: steering by measured time would not be reproducible."""
        return sum(map(self._level_cost, self.calls(legs).values()))

    def _level_cost(self, level: int) -> float:
        try:
            cost = self.ratio**level if self.cost is None else self.cost(level)
        except Exception as error:
            message = f"`cost` raised {type(error).__name__} at level {level}: {error}"
            raise ModelError(message + where_raised(error)) from None
        if not (isinstance(cost, Real) and 0 < float(cost) < np.inf):
            raise ModelError(f"`cost({level})` must return a positive number, not {cost!r}.")
        return float(cost)

    def check_legs(self, legs: Sequence[Leg]) -> None:
        super().check_legs(legs)
        levels = [self.level(leg.resolution) for leg in legs]
        if max(levels) - min(levels) > 1 or any(leg.skip for leg in legs):
            raise InputError(
                "A LevelModel couples each level with the one below and in no other way, so the "
                f"method needs `ratio = {self.ratio}` and no antithetic or multistep coupling."
            )

    def reads(self, name: str) -> bool:
        """Uncompiled code can reach a parameter in ways that its text does not show."""
        values = self.values.attributes()
        seen: set[str] = set()

        class Spy(type(values)):  # type: ignore[misc]
            def __getattribute__(self, key: str) -> Any:
                seen.add(key)
                return super().__getattribute__(key)

        p = Spy(self.params)
        seen.clear()
        try:
            self.sample(1, 3, Stream.named("probe").generator(), p)
        except Exception:  # the run will say why
            return True
        return bool({name, "__dict__"} & seen) or super().reads(name)

    def program(self, payoff: Function | None = None, role: str = "payoff") -> LevelProgram:
        return LevelProgram(self, payoff, role)


def _pair(model: LevelModel, level: int, n: int, stream: Stream, p: Any) -> list[Floats]:
    """[fine] or [fine, coarse], each as (output, sample)."""
    try:
        pair = model.sample(level, n, stream.generator(), p)
    except Cancelled:
        raise
    except Exception as error:
        message = f"`sample` raised {type(error).__name__} at level {level}: {error}"
        raise SampleError(message + where_raised(error)) from error
    try:
        fine, coarse = pair
        # Copied, since a simulator may fill the same arrays again at its next call.
        sides = [np.array(side, np.float64) for side in (fine, coarse)[: 1 + (level > 0)]]
    except (TypeError, ValueError):
        sides = []
    if not sides or any(
        s.ndim > 2 or not s.size or s.shape[:1] != (n,) or s.shape != sides[0].shape for s in sides
    ):
        found = " and ".join(f"shape {side.shape}" for side in sides) or type(pair).__name__
        raise ModelError(
            f"`sample` must return (fine, coarse), two arrays of length n, but at level {level} "
            f"with n = {n} it returned {found}."
        )
    return [side.reshape(n, -1).T for side in sides]


class LevelProgram(CompiledProgram):
    """The payoff alone is compiled."""

    model: LevelModel
    block_normals = LANES

    def __init__(self, model: LevelModel, payoff: Function | None, role: str) -> None:
        super().__init__(model)
        self.dimension = 1
        outputs = self._probe()
        kind = floats(self.dimension if self.dimension > 1 else None)
        if payoff is not None:
            for x in outputs.T:
                self.attempt(role, payoff, nest(kind, iter(x)))
        self.finish(kind, self.dimension, payoff, role)
        self.fields = {"start_normals": 0, "normals": 1}

    def _probe(self) -> Floats:
        """Try the first two levels, and return a few outputs."""
        model, stream = self.model, Stream.named("probe")
        p, found = model.values.attributes(), []
        for level in (0, 1):
            model.work([Leg(model.ratio**level)])
            try:
                first, again = (_pair(model, level, 3, stream, p) for _ in range(2))
            except SampleError as error:
                if isinstance(error.__cause__, (IndexError, NameError, AttributeError, TypeError)):
                    raise ModelError(str(error)) from None
                continue  # the run will record it, for the tasks that it strikes
            found.append(first[0])
            self.dimension = len(found[0])
            self.check_width(first[0], level)
            if not np.allclose(first, again, rtol=1e-9, atol=0, equal_nan=True):
                raise ModelError(
                    "`sample` gave different numbers from the same generator. Draw all randomness "
                    "from `rng`, so that runs can be coupled and reproduced."
                )
        return np.hstack(found) if found else np.empty((1, 0))

    def check_width(self, x: Floats, level: int) -> None:
        if len(x) != self.dimension:
            raise ModelError(
                f"`sample` gives {len(x)} value(s) for each sample at level {level}, but "
                f"{self.dimension} at the first. Every level must give the same quantities."
            )

    def layout(self, legs: Sequence[Leg], sets: int) -> Layout:
        return Layout([], 0, [], self.dimension, 0, 1)

    def sampler(
        self,
        legs: Sequence[Leg],
        stream: Stream,
        varied: Varied | None = None,
        lanes: int = 0,
        points: Points = RANDOM,
    ) -> LevelSampler:
        if points.sobol:
            raise InputError(f"Sobol' points cannot be used, because {self.model.sobol_obstacle}.")
        return LevelSampler(self, legs, stream, varied or {})


class LevelSampler(Sampler):
    def __init__(
        self, program: LevelProgram, legs: Sequence[Leg], stream: Stream, varied: Varied
    ) -> None:
        self.legs, self.outputs = legs, program.outputs
        self._model, self._stream, self._batches = program.model, stream, 0
        self._check_width = program.check_width
        self._payoff = program.compiled_sampler(legs, stream)
        self._calls = self._model.calls(legs)
        self._batch = max(_BATCH // max(leg.resolution for leg in legs), 16)
        self.vary(varied)

    def vary(self, varied: Varied) -> None:
        self._payoff.vary(varied)

    def _outputs(self, count: int) -> Iterator[Floats]:
        model, pairs = self._model, {}
        self._batches += 1
        began = time.thread_time()
        for row, level in self._calls.items():
            checkpoint()
            stream = self._stream.child(self._batches)
            pairs[row] = _pair(model, level, count, stream, self._payoff.attributes(row))
        measured = time.thread_time() - began
        self.cost += measured if model.cost is None else count * self._payoff.unit_cost
        for leg in self.legs:
            level = model.level(leg.resolution)
            x = pairs[leg.row][self._calls[leg.row] - level]
            self._check_width(x, level)
            if not np.isfinite(x).all():
                raise SampleError(
                    f"A sample is not finite: `sample` gave NaN or inf at level {level}."
                )
            yield self._payoff.finish(x, leg.row)

    def draw(self, count: int, leading: Floats | None = None) -> Floats:
        if leading is not None and len(leading):
            raise InputError("A LevelModel draws its own normals, and cannot be given any.")
        out = np.empty((len(self.legs), self.outputs, count))
        for start in range(0, count, self._batch):
            size = min(self._batch, count - start)
            out[..., start : start + size] = list(self._outputs(size))
        return out
