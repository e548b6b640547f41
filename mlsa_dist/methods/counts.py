"""Turning the papers' real-valued formulas into whole numbers."""

import math

from mlsa_dist.errors import InputError

_SLACK = 1e-12
_MOST = 2**53


def round_up(count: float) -> int:
    """The ceiling, at least 1. A value that is whole but for rounding stays as it is."""
    if not count < _MOST:
        raise InputError(f"This asks for {count:.3g} samples. Ask for a coarser accuracy.")
    return max(math.ceil(count - min(count * _SLACK, 0.5)), 1)


def power(base: float, exponent: float) -> float:
    """base**exponent, with infinity in place of Python's OverflowError."""
    try:
        return float(base**exponent)
    except OverflowError:
        return math.inf


def levels_to_reach(factor: float, ratio: float) -> int:
    """The least L >= 0 with ratio**L >= factor. `ceil(log/log)` is off by one at exact powers."""
    return max(math.ceil(math.log(factor) / math.log(ratio) - 1e-9), 0)
