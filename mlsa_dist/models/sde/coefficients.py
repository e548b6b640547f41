"""An SDE's functions in plain Python, for the few hundred calls of a check or a pilot."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler.lanes import nest
from mlsa_dist.kernels.compiler.translate import definition
from mlsa_dist.kernels.compiler.usercode import plain
from mlsa_dist.models.base import Function
from mlsa_dist.outcome import Floats

if TYPE_CHECKING:
    from mlsa_dist.models.sde.model import SDEModel


@contextmanager
def quietly() -> Iterator[None]:
    """Probes go to states where a model may overflow, and that is no news to its user."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class Coefficients:
    """Each result is an array, which is NaN if the function fails. Call them `quietly`."""

    def __init__(self, model: SDEModel, state: Any, dimension: int, noises: int) -> None:
        self.model, self._state, self._p = model, state, model.values.attributes()
        self.dimension, self.noises = dimension, noises

    def evaluate(self, function: Function, size: int, *arguments: Any) -> Floats:
        try:
            return np.array(plain(function)(*arguments, self._p), np.float64).reshape(size)
        except Exception:
            return np.full(size, np.nan)

    def initial(self) -> Floats:
        if callable(initial := self.model.initial):
            return self.evaluate(initial, self.dimension)
        return np.array(initial, ndmin=1)

    def drift(self, t: float, x: Floats) -> Floats:
        return self.evaluate(self.model.drift, self.dimension, t, nest(self._state, iter(x)))

    def diffusion(self, t: float, x: Floats) -> Floats:
        """As (coordinate, noise)."""
        size, point = self.dimension * self.noises, nest(self._state, iter(x))
        return self.evaluate(self.model.diffusion, size, t, point).reshape(-1, self.noises)

    def jacobian(self, t: float, x: Floats, nudges: Floats) -> Floats:
        """The drift's, by forward differences. An entry that cannot be measured is 0."""
        rises = np.array([self.drift(t, x + nudge) for nudge in np.diag(nudges)]) - self.drift(t, x)
        slopes = rises.T / nudges
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def check_commutative(self, t: float, x: Floats) -> None:
        """Milstein without Lévy areas needs the derivative of column k along j to be symmetric."""
        columns = self.diffusion(t, x).T
        nudges = 1e-5 * self.model.horizon**0.5 * columns
        slopes = np.array([self.diffusion(t, x + c) - self.diffusion(t, x - c) for c in nudges])
        gap = np.abs(slopes - slopes.transpose(2, 1, 0))
        tolerance = 1e-4 * np.abs(slopes).max((0, 2)) + 1e-12 * np.abs(columns).max(0)
        if (gap.max((0, 2)) > tolerance).any():
            raise ModelError(
                'scheme="milstein" needs commutative noise: scalar, or diagonal with each entry '
                'depending on its own coordinate alone. This diffusion has neither, so use "euler".'
                f"\n  at {definition(self.model.diffusion)}"
            )
