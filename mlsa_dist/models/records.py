"""A model's parameters as a store records them."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

LARGE_ARRAY = 256
"""A digest stands for an array with more entries. Every reader parses a store's attributes, and a
run rewrites them whenever the store grows, so they must stay small."""


def recorded(value: Any, in_full: bool = False) -> Any:
    """A number or an array, in a form that JSON can hold.

    Arrays are recorded as floats whatever their type, as version 0.1 did, unless that would round
    an integer. That version also recorded large arrays `in_full`.
    """
    array = np.asarray(value)
    if array.ndim == 0:
        return array.tolist()
    if array.dtype.kind not in "iu" or np.abs(array.astype(float)).max(initial=0) < 2**53:
        array = array.astype("<f8", copy=False)
    if in_full or array.size <= LARGE_ARRAY:
        return array.tolist()
    digest = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()[:20]
    return f"array of shape {'x'.join(map(str, array.shape))}, digest {digest}"


def recorded_params(params: Mapping[str, Any], in_full: bool = False) -> dict[str, Any]:
    return {name: recorded(value, in_full) for name, value in params.items()}
