"""Keeping standard output for the result, when another program is to read it."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

_STDOUT, _STDERR = 1, 2


def _flush() -> None:
    sys.stdout.flush()
    with suppress(OSError, TypeError, AttributeError):  # Windows has no C library by this name
        ctypes.CDLL(None).fflush(None)


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Send what is printed to stderr, whether by Python, by C, or by a process started here."""
    _flush()
    saved = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(saved, _STDOUT)
        os.close(saved)
