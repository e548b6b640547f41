"""Progress on stderr: a bar in a terminal or a notebook, and plain lines in a log."""

import sys
import time
from typing import Any, Self

from mlsa_dist.runtime.engine import Engine, Overdue

_QUIET_SECONDS = 0.5
_REDRAW_SECONDS = 0.2


def duration(seconds: float) -> str:
    """A time span in the unit that suits it."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.{1 if seconds < 10 * length else 0}f} {unit}"
    return f"{seconds:.2g} s" if seconds < 9.9 else f"{seconds:.0f} s"


def _describe(overdue: list[Overdue]) -> str:
    seconds, name, expected = overdue[0]
    forecast = "" if expected is None else f", against a forecast of {duration(expected)}"
    others = f" ({len(overdue) - 1:,} more are late)" if len(overdue) > 1 else ""
    return f"The task {name} has run for {duration(seconds)}{forecast}{others}"


class Progress:
    """Shows the share of the work that is done, not of the tasks. A short run shows nothing."""

    def __init__(self, title: str, enabled: bool = True) -> None:
        self._title = title
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS if enabled else float("inf")
        self._first: tuple[float, float] | None = None
        self._bar: Any = None
        self._plain: bool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, engine: Engine, detail: str) -> None:
        now = time.monotonic()
        done, left = engine.progress()
        share = None if left is None or not done else done / (done + left)
        if not engine.pool.slots:
            detail += f", {engine.pool.waiting_for()}"
        elif overdue := engine.overdue():
            detail += f". {_describe(overdue)}"
        elif share and left is not None:
            # Measured from the first result on, so that start-up and compilation do not count.
            self._first = self._first or (now, share)
            since, gained = now - self._first[0], share - self._first[1]
            steady = since > 3 and gained > 0
            seconds = since * (1 - share) / gained if steady else left / engine.pool.slots
            detail += f", {duration(max(seconds, 1))} left"
        if self._plain is None:
            self._open()
        if self._bar:
            total = None if share is None else 1.0
            self._bar.update(0, total=total, completed=share or 0, detail=detail, refresh=True)
            self._due = now + _REDRAW_SECONDS
        else:
            percent = "" if share is None else f"{int(100 * share)}%, "
            print(f"{self._title}: {percent}{detail}", file=sys.stderr, flush=True)
            self._due = now + min(max(2.0, (now - self._start) / 5), 60.0)

    def _open(self) -> None:
        self._plain = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
        if self._plain:
            return
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=24),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._bar.add_task(self._title, total=None, detail="")
        self._bar.start()
