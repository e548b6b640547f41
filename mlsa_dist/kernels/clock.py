"""Timing and interrupting the work of one thread."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class Cancelled(Exception):
    """The task was told to stop."""


class _ThreadState(threading.local):
    should_stop: Callable[[], bool] | None = None
    compiling = 0
    compile_seconds = 0.0


_state = _ThreadState()


class _CompileTimer(event.Listener):
    """numba holds one re-entrant lock while it compiles or loads, and announces each use."""

    def on_start(self, _: Any) -> None:
        if _state.compiling == 0:
            _state.compile_seconds -= time.thread_time()
        _state.compiling += 1

    def on_end(self, _: Any) -> None:
        _state.compiling -= 1
        if _state.compiling == 0:
            _state.compile_seconds += time.thread_time()


event.register("numba:compiler_lock", _CompileTimer())


def work_seconds() -> float:
    """This thread's CPU time, less what it spent compiling."""
    if _state.compiling:  # the clock stands at the moment when the compilation began
        return -_state.compile_seconds
    return time.thread_time() - _state.compile_seconds


@contextmanager
def interruptible(should_stop: Callable[[], bool]) -> Iterator[None]:
    """Make `checkpoint` raise `Cancelled` in this thread once `should_stop()` is true."""
    previous, _state.should_stop = _state.should_stop, should_stop
    try:
        yield
    finally:
        _state.should_stop = previous


def checkpoint() -> None:
    """Called between slices of compiled work, which cannot be interrupted."""
    if _state.should_stop is not None and _state.should_stop():
        raise Cancelled


class Pace:
    """How many units of work to do between checkpoints. It must never change a result."""

    SECONDS = 0.05

    def __init__(self, units: int) -> None:
        self._units = max(units, 1)

    def slices(self, total: int, multiple: int = 1) -> Iterator[tuple[int, int]]:
        """(start, count) pairs that cover `total`. Each start is a multiple of `multiple`."""
        start = 0
        while start < total:
            checkpoint()
            count = min(max(self._units // multiple, 1) * multiple, total - start)
            began = time.perf_counter()
            yield start, count
            seconds = max(time.perf_counter() - began, 1e-7)
            self._units = int(min(count * self.SECONDS / seconds, 64 * max(self._units, count)))
            start += count
