"""Numbers and labels as people read them."""

import math
from collections.abc import Sequence

MISSING = "–"


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= (power := int(exponent)) < max(digits, 4):
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{mantissa}e{power}"


def fixed(value: float) -> str:
    return f"{value + 0.0:.2f}" if abs(value) < 1000 else number(value)


def accuracy_label(accuracy: float) -> str:
    """1/128 rather than 0.0078125, but 0.01 rather than 1/100."""
    short, inverse = f"{accuracy:.6g}", 1 / accuracy
    whole = 2 <= inverse < 1e7 and math.isclose(inverse, round(inverse), rel_tol=1e-9)
    if whole and (round(inverse).bit_count() == 1 or float(f"{accuracy:.1g}") != accuracy):
        return f"1/{round(inverse)}"
    return short


def printable(text: str) -> str:
    """Users' text without the control characters that would steer a terminal or break a line."""
    return "".join(c if c.isprintable() else " " for c in text)


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}" + ("" if n == 1 else "s")


def listing(items: Sequence[str], most: int = 6) -> str:
    if len(items) > most:
        return f"{', '.join(items[: most - 1])} and {len(items) - most + 1} more"
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
