"""The tail of a finite set of weighted values."""

from typing import Any

import numpy as np

from mlsa_dist.outcome import Floats

_ROUNDING = 1e-9
"""Fifty weights of 1e-4 make a tail of 0.005, whichever way their sum was rounded."""
_SORTED_WHOLE = 4096
"""Of more values than this, a sample of about as many brackets the quantile, and only the values
inside are sorted."""


def _by_sorting(values: Floats, weights: Floats, wanted: float) -> Any:
    order = np.argsort(-values, axis=-1)
    place = (np.cumsum(weights[order], axis=-1) <= wanted).sum(axis=-1, keepdims=True)
    found = np.take_along_axis(order, np.minimum(place, len(weights) - 1), -1)
    return np.take_along_axis(values, found, -1)[..., 0]


def upper_quantile(values: Floats, weights: Floats, tail: float, beyond: float = 0.0) -> Any:
    """inf{x: F(x) ≥ 1 − tail}, along the last axis. The weight `beyond` lies above all values."""
    wanted, stride = tail * (1 + _ROUNDING) - beyond, len(weights) // _SORTED_WHOLE
    if stride < 2:
        return _by_sorting(values, weights, wanted)
    if values.ndim > 1:
        return np.array([upper_quantile(each, weights, tail, beyond) for each in values])
    sample, own = values[::stride], weights[::stride] * stride
    for slack in own.sum() * np.array([0.01, 0.1]):
        high = _by_sorting(sample, own, wanted - slack) if wanted > slack else np.inf
        low = _by_sorting(sample, own, wanted + slack) if wanted + slack < own.sum() else -np.inf
        inside = np.flatnonzero((values >= low) & (values <= high))
        rest = wanted - weights[values > high].sum()
        if 0 <= rest < weights[inside].sum():
            return _by_sorting(values[inside], weights[inside], rest)
    return _by_sorting(values, weights, wanted)


def tail_shares(values: Floats, weights: Floats, tail: float) -> Floats:
    """The weights that average the worst `tail` of the weight. The values at its edge share."""
    quantile = upper_quantile(values, weights, tail)
    inside, edge = weights * (values > quantile), weights * (values == quantile)
    shares = inside + edge * max(tail - inside.sum(), 0.0) / edge.sum()
    return shares / shares.sum()
