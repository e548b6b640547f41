"""Ctrl-C, a batch system's SIGTERM and a dropped terminal's SIGHUP all end a run in good order."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _mute_lost_terminal() -> None:
    """After a hang-up every write to the terminal fails, which would cut the tidying short."""
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            null = os.open(os.devnull, os.O_WRONLY)
            os.dup2(null, descriptor)
            if null != descriptor:
                os.close(null)


def _interrupt(*_: object) -> None:
    _mute_lost_terminal()
    # A shell repeats a hang-up for its jobs, and the second must not interrupt the tidying.
    _ignore_terminations()
    raise KeyboardInterrupt


def _ignore_terminations() -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _TERMINATIONS:
            if signal.getsignal(number) is _interrupt:
                signal.signal(number, signal.SIG_IGN)


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handlers that the program has set itself stay as they are, and so does `nohup`'s."""
    usual = (signal.default_int_handler, signal.SIG_DFL, _interrupt)
    previous = {
        number: signal.signal(number, handler)
        for number in numbers
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) in usual
    }
    try:
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, before)


@contextmanager
def terminations_interrupt() -> Iterator[Callable[[], None]]:
    """Make SIGTERM and SIGHUP raise `KeyboardInterrupt`, so that a cluster is closed after them.

    Gives a function that has them ignored for the rest of the block, to be called before closing.
    """
    with _handling(_TERMINATIONS, _interrupt):
        yield _ignore_terminations


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Gives a function that raises `KeyboardInterrupt` if a signal has come.

    The engine calls it between two steps. A second Ctrl-C raises at once.
    """
    received: list[int] = []

    def note(number: int, _: object) -> None:
        _mute_lost_terminal()
        received.append(number)
        if received.count(signal.SIGINT) > 1:
            raise KeyboardInterrupt

    def check() -> None:
        if received:
            raise KeyboardInterrupt

    with _handling([signal.SIGINT, *_TERMINATIONS], note):
        yield check
    check()
