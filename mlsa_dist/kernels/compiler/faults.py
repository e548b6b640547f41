"""The places at which compiled code can stop, and how it says which one it met.

A lane map that meets an error returns at once. It leaves one number in the `FAULT` field of its
record of parameters, which names the place and the lane.
"""

import linecache
import threading
from pathlib import Path
from typing import NamedTuple

FAULT = "fault code"
"""The name of the field. With its space, it cannot be that of a parameter."""
LANE_BITS = 16


def locate(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    # Without its folder, since messages go into stores, which are shared.
    return f"{Path(file).name}, line {line}" + (f":\n    {text}" if text else "")


class Place(NamedTuple):
    """A line of the user's code, and the role of the function that led to it."""

    role: str
    file: str
    line: int

    def __str__(self) -> str:
        return locate(self.file, self.line)

    @property
    def briefly(self) -> str:
        return str(self).partition(":\n")[0]


class Fault(NamedTuple):
    cause: str
    """What follows the function's name in a message, such as "raised ZeroDivisionError"."""
    place: Place

    def __str__(self) -> str:
        return f"{self.cause}\n  at {self.place}"


_faults: list[Fault] = []
_numbers: dict[Fault, int] = {}
_adding = threading.Lock()


def code_of(fault: Fault) -> int:
    """The code of this fault in lane 0, which is never 0. Add the lane to it."""
    with _adding:
        if fault not in _numbers:
            _faults.append(fault)
            _numbers[fault] = len(_faults)
        return _numbers[fault] << LANE_BITS


def decode(code: int) -> tuple[Fault, int]:
    """The fault and its lane."""
    number, lane = divmod(code, 1 << LANE_BITS)
    return _faults[number - 1], lane
