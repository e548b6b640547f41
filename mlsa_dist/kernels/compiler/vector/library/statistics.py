"""The normal law of `scipy.stats`, and those of `scipy.special` that take whole arrays.

This is imported only when a model calls SciPy, since `scipy.stats` is slow to import.
"""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from mlsa_dist.kernels.compiler.vector.library.registry import written_for

_ROOT = math.sqrt(2 * math.pi)


def _valid(scale: Any) -> Any:
    return np.where(np.greater(scale, 0), scale, np.nan)


def _standard(x: Any, loc: Any, scale: Any) -> Any:
    return np.subtract(x, loc) / _valid(scale)


@written_for(stats.norm.cdf)
def _cdf(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    return special.ndtr(_standard(x, loc, scale))


@written_for(stats.norm.sf)
def _sf(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    return special.ndtr(-_standard(x, loc, scale))


@written_for(stats.norm.pdf)
def _pdf(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    return np.exp(-(_standard(x, loc, scale) ** 2) / 2) / _ROOT / scale


@written_for(stats.norm.logpdf)
def _logpdf(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    return -(_standard(x, loc, scale) ** 2) / 2 - math.log(_ROOT) - np.log(scale)


@written_for(stats.norm.ppf)
def _ppf(q: Any, loc: Any = 0, scale: Any = 1) -> Any:
    return special.ndtri(q) * _valid(scale) + loc


@written_for(stats.norm.isf)
def _isf(q: Any, loc: Any = 0, scale: Any = 1) -> Any:
    return -special.ndtri(q) * _valid(scale) + loc


@written_for(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None) -> Any:
    top = np.max(a, axis, keepdims=True)
    shift = np.where(np.isfinite(top), top, 0.0)
    return np.log(np.sum(np.exp(np.subtract(a, shift)), axis)) + np.sum(shift, axis)


@written_for(special.softmax)
def _softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(np.subtract(x, np.max(x, axis, keepdims=True)))
    return weights / np.sum(weights, axis, keepdims=True)
