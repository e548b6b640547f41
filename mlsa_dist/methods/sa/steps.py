"""The step sizes γₙ of a chain, from a formula or from a function of the user's."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from mlsa_dist.errors import InputError, MlsaError, SampleError
from mlsa_dist.kernels.chains.steps import KNOTS_PER_DOUBLING, NO_TABLE
from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.methods.base import Settings
from mlsa_dist.outcome import Floats

_BLOCK = 2**12
"""A function is called for this many iterations at a time."""
_KEPT_BLOCKS = 2**11
"""A process keeps this many blocks (64 MB), so that all chains share the calls into Python."""
_FAR = 2**30, 2**40
"""Two iterations so late that an offset no longer shows in the steps between them."""
_SLOWEST_DECAY = 0.25
"""Steps that fall more slowly would call for ε⁻⁸ iterations or more. They count as constant."""

_blocks: dict[str, dict[int, Floats]] = {}


class Step(Settings):
    """The step sizes γₙ = gain/(offset + n)^power, for n from 1. The papers call `power` β.

    With a `function`, γₙ is `function(n)`. The other three then only describe it to the formulas
    for the iteration counts, and are fitted to it where they are left out.
    """

    gain: float | None = Field(None, gt=0)
    offset: float | None = Field(None, ge=0)
    power: float | None = Field(None, gt=0, le=1)
    function: Callable[[int], float] | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_function(cls, given: Any) -> Any:
        return {"function": given} if callable(given) else given

    def described(self) -> Step:
        """These steps, with the power law that a function follows in the long run."""
        if self.function is None:
            return self
        try:
            first = _evaluate(self.function, range(1, 9))[0]
            if self.gain is not None and self.power is not None:
                return self
            early, late = _evaluate(self.function, _FAR)
        except SampleError as error:
            raise InputError(str(error)) from None
        decay = math.log(early / late) / math.log(_FAR[1] / _FAR[0])
        if decay < _SLOWEST_DECAY:
            return self.model_copy(update={"gain": self.gain or 1.0})
        # Rounding recovers a formula such as 2/(100 + n)^(2/3) exactly, and with it its counts.
        power = self.power or min(float(Fraction(decay).limit_denominator(100)), 1.0)
        gain = self.gain or float(f"{late * _FAR[1] ** power:.6g}")
        offset = max(round((gain / first) ** (1 / power) - 1, 3), 0.0)
        offset = offset if self.offset is None else self.offset
        return self.model_copy(update={"gain": gain, "offset": offset, "power": power})


def _evaluate(function: Callable[[int], float], iterations: Iterable[int]) -> Floats:
    steps = []
    for n in iterations:
        try:
            step = float(function(n))
        except MlsaError:
            raise
        except Exception as error:
            raise SampleError(
                f"The `step` function raised {type(error).__name__} at n = {n:,}: {error}"
            ) from None
        if not 0 < step < math.inf:
            raise SampleError(f"The `step` function must be above 0, but is {step} at n = {n:,}.")
        steps.append(step)
    return np.array(steps)


@dataclass(frozen=True)
class StepFunction:
    """A user's γ(n). It is called as plain Python, and kernels read its values from tables."""

    function: Callable[[int], float]
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "digest", Reach({"step": self.function}).digest)

    def table(self, done: int, count: int, iterations: int) -> Floats:
        """The steps after `done`: at least `count` of them, or all that the chain has left."""
        end = min(done + count, iterations)
        starts = range(done - done % _BLOCK, end, _BLOCK)
        blocks = [self._block(start, min(_BLOCK, iterations - start)) for start in starts]
        return (blocks[0] if len(blocks) == 1 else np.concatenate(blocks))[done % _BLOCK :]

    def _block(self, start: int, size: int) -> Floats:
        kept = _blocks.setdefault(self.digest, {})
        if len(block := kept.get(start, NO_TABLE)) >= size:
            return block
        block = _evaluate(self.function, range(start + 1, start + size + 1))
        if sum(map(len, list(_blocks.values()))) >= _KEPT_BLOCKS:
            for digest in _blocks.keys() - {self.digest}:
                _blocks.pop(digest, None)
        if start < _BLOCK * _KEPT_BLOCKS:  # the earliest steps are those that every chain takes
            kept[start] = block
        return block


class Steps(NamedTuple):
    """A `Step` with nothing left out."""

    gain: float
    offset: float
    power: float
    function: StepFunction | None = None

    @property
    def formula(self) -> tuple[float, float, float]:
        return self.gain, self.offset, self.power

    def after(self, done: int) -> tuple[float, float, float]:
        """(gain, the next iteration's denominator, power), as kernels take them."""
        return self.gain, self.offset + done + 1.0, self.power

    def at(self, n: int) -> float:
        """γₙ."""
        if self.function is not None:
            return float(_evaluate(self.function.function, [n])[0])
        gain, denominator, power = self.after(n - 1)
        return float(gain / denominator**power)

    def table(self, done: int, count: int, iterations: int) -> Floats:
        """What a kernel reads in place of the formula for the next `count` iterations."""
        if self.function is None or done >= iterations:
            return NO_TABLE
        return self.function.table(done, max(count, 1), iterations)

    def knots(self, iterations: int) -> Floats:
        """What the kernels of the standard error read in place of the formula."""
        if self.function is None:
            return NO_TABLE
        indices = np.arange(KNOTS_PER_DOUBLING * math.log2(iterations) + 2)
        places = np.minimum(np.rint(2 ** (indices / KNOTS_PER_DOUBLING)), iterations)
        return _evaluate(self.function.function, places.astype(int).tolist())
