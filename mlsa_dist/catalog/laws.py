"""Reference values from a continuous law that is known on many weighted points."""

from typing import Any

import numpy as np

from mlsa_dist.outcome import Floats


def normal_nodes(count: int) -> tuple[Floats, Floats]:
    """The points and weights of Gauss–Hermite quadrature for a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


def reference_from(target: Any, values: Floats, weights: Floats) -> list[float]:
    """The mean, probability, VaR or ES that the target asks for.

    Each point stands for a cell around it, so half of its weight counts as lying below it.
    """
    order = np.argsort(values, axis=None)
    values, weights = values.ravel()[order], weights.ravel()[order] / weights.sum()
    below = np.cumsum(weights) - weights / 2
    if target.kind == "mean":
        return [float(weights @ values)]
    if target.kind == "probability":
        chance = float(np.interp(target.threshold, values, below))
        return [chance if target.above is None else 1 - chance]
    var = np.interp(target.alphas, below, values)
    es = var + np.maximum(values - var[:, None], 0) @ weights / (1 - np.array(target.alphas))
    return [*map(float, (*es, *var) if target.kind == "es" else var)]
