"""Means, and probabilities that need no adaptive inner sampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsa_dist.methods.auto.levels import choose_levels, pilot_size
from mlsa_dist.methods.auto.purse import Doubt, Estimate, Purse
from mlsa_dist.methods.auto.steering import steer
from mlsa_dist.methods.auto.strata import Probe, Stratum
from mlsa_dist.methods.auto.survey import Equation, Reading
from mlsa_dist.methods.base import Rounds
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Expectation, Probability, Target


@dataclass(frozen=True)
class _Integrand(Probe):
    def features(self, target: Target, values: Floats) -> Floats:
        assert isinstance(target, Expectation)
        return target.integrand(values)


def total(strata: Sequence[Stratum], size: int) -> Floats:
    return np.sum([stratum.moments.mean[:size] for stratum in strata], 0)


class _Mean(Equation):
    def __init__(self, target: Expectation) -> None:
        self._target, size = target, len(target.components)
        self.probe, self.tolerances = _Integrand(), np.ones(size)
        self.event = np.full(size, 1.5 * isinstance(target, Probability))

    def read(self, strata: Sequence[Stratum], noise: Floats) -> Reading:
        value = total(strata, len(noise))
        if isinstance(self._target, Probability):
            value = np.clip(value, 0, 1)
        return Reading(value, np.ones_like(noise))

    def confirm(self, purse: Purse, estimate: Estimate, strata: Sequence[Stratum]) -> Rounds[bool]:
        """A payoff that has been constant so far may yet pay, and nothing says how much."""
        yield from ()
        silent = (estimate.stderr == 0) & (estimate.value == 0)
        if self._target.function is None or (estimate.stderr.any() and not silent.any()):
            return True
        if strata[0].count < pilot_size(self._target.model, 2**21):
            return False
        raise Doubt(
            Flag.VARIANCE,
            f"all {strata[0].count:.3g} samples of the payoff were equal, so a rarer event "
            "cannot be ruled out.",
        )


def find_mean(purse: Purse, target: Expectation, rmse: float) -> Rounds[None]:
    equation = _Mean(target)
    ladder = yield from choose_levels(purse, target, equation.probe)
    yield from steer(purse, ladder, equation, rmse)
