"""A loan book under a one-factor Gaussian copula, after Glasserman and Li (2005)."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from mlsa_dist.catalog.discrete import discrete_reference
from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models import PlainModel
from mlsa_dist.outcome import Floats

LOANS = 1000
_MOST_LOSS = 2**16
"""The exact law is computed on the whole numbers up to this."""


def loss(u: Any, p: Any) -> Any:
    """The first normal is the economy, and each of the others is one borrower's own fortune."""
    distress = p.loading * u[0] + math.sqrt(1.0 - p.loading**2) * u[1:]
    return np.sum(p.exposure * (distress > p.barrier))


def model() -> PlainModel:
    """Chances of default swing between 0 and 2%, and exposures rise from 1 to 25."""
    k = np.arange(1, LOANS + 1)
    chances = np.maximum(0.01 + 0.01 * np.sin(16 * np.pi * k / LOANS), 1e-12)
    barrier = [-NormalDist().inv_cdf(chance) for chance in chances.tolist()]
    params = {"loading": 0.5, "barrier": barrier, "exposure": np.ceil(5 * k / LOANS) ** 2}
    return PlainModel(loss, LOANS + 1, params)


@lru_cache(8)
def _law(loading: float, barriers: tuple[float, ...], exposures: tuple[int, ...]) -> Floats:
    """The chance of each whole loss. Given the economy, the loans default independently."""
    from scipy.special import ndtr

    economy = np.linspace(-8.0, 8.0, 401)  # the trapezoidal rule, since the integrand is steep
    chances = ndtr((loading * economy - np.array(barriers)[:, None]) / math.sqrt(1 - loading**2))
    size = 1 << sum(exposures).bit_length()
    spectrum = np.ones((len(economy), size // 2 + 1), complex)
    for exposure in set(exposures) - {0}:
        alike = chances[np.array(exposures) == exposure]
        defaults = np.zeros((len(alike) + 1, len(economy)))
        defaults[0] = 1.0
        for count, chance in enumerate(alike, 1):
            moved = defaults[:count] * chance
            defaults[:count] -= moved
            defaults[1 : count + 1] += moved
        losses = np.zeros((len(economy), size))
        losses[:, : exposure * len(defaults) : exposure] = defaults.T
        spectrum *= np.fft.rfft(losses)
    weights = np.exp(-(economy**2) / 2)
    return np.maximum(np.fft.irfft(weights @ spectrum / weights.sum()), 0.0)


def reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    whole = np.round(np.abs(p.exposure)).astype(int)
    if (whole != p.exposure).any() or not 0 < whole.sum() < _MOST_LOSS or abs(p.loading) > 0.6:
        return None
    law = _law(p.loading, tuple(p.barrier.tolist()), tuple(whole.tolist()))
    return discrete_reference(target, np.arange(float(len(law))), law)


PROBLEMS = [
    Problem(
        name="loans",
        description="The credit loss of 1,000 loans under a Gaussian copula (plain)",
        model=model(),
        targets={
            "var": {"alpha": 0.999},
            "es": {"alpha": 0.999},
            "probability": {"above": 2000.0},
            "mean": {},
        },
        reference=reference,
    )
]
