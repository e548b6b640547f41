"""The tail of a finite set of weighted values."""

from typing import Any

import numpy as np

from mlsa_dist.outcome import Floats

_ROUNDING = 1e-9
"""Fifty weights of 1e-4 make a tail of 0.005, whichever way their sum was rounded."""
_SORTED_WHOLE = 4096
"""Of more values than this, the largest are first picked out, which takes linear time."""


def upper_quantile(values: Floats, weights: Floats, tail: float, beyond: float = 0.0) -> Any:
    """inf{x: F(x) ≥ 1 − tail}, along the last axis. The weight `beyond` lies above all values."""
    size, wanted = values.shape[-1], tail * (1 + _ROUNDING) - beyond
    count = size if size <= _SORTED_WHOLE else int(1.25 * max(wanted, 0) / weights.mean()) + 16
    while True:
        if 2 * count > size:
            count, top = size, np.argsort(-values, axis=-1)
        else:
            top = np.argpartition(values, size - count, axis=-1)[..., size - count :]
            order = np.argsort(-np.take_along_axis(values, top, -1), axis=-1)
            top = np.take_along_axis(top, order, -1)
        place = (np.cumsum(weights[top], axis=-1) <= wanted).sum(axis=-1, keepdims=True)
        if count == size or (place < count).all():
            found = np.take_along_axis(top, np.minimum(place, size - 1), -1)
            return np.take_along_axis(values, found, -1)[..., 0]
        count *= 8


def tail_shares(values: Floats, weights: Floats, tail: float) -> Floats:
    """The weights that average the worst `tail` of the weight. The values at its edge share."""
    quantile = upper_quantile(values, weights, tail)
    inside, edge = weights * (values > quantile), weights * (values == quantile)
    shares = inside + edge * max(tail - inside.sum(), 0.0) / edge.sum()
    return shares / shares.sum()
