"""Progress: a bar in a terminal or a notebook, and plain lines on stderr in a log."""

import html
import sys
import time
from typing import Self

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


class _Lines:
    """For a log: a line at a time, and ever more rarely."""

    def __init__(self, title: str) -> None:
        self._title = title

    def draw(self, share: float | None, detail: str) -> None:
        print(self._line(share, detail), file=sys.stderr, flush=True)

    def _line(self, share: float | None, detail: str) -> str:
        percent = "" if share is None else f"{int(100 * share)}%, "
        return f"{self._title}: {percent}{detail}"

    def pause(self, elapsed: float) -> float:
        """The seconds until the next drawing."""
        return min(max(2.0, elapsed / 5), 60.0)

    def close(self) -> None:
        pass


class _TerminalBar(_Lines):
    def __init__(self, title: str) -> None:
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=24),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False, table_column=Column()),
            console=Console(stderr=True, force_jupyter=False),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(title, total=None, detail="")
        self._bar.start()

    def draw(self, share: float | None, detail: str) -> None:
        total = None if share is None else 1.0
        self._bar.update(self._task, total=total, completed=share or 0, detail=detail, refresh=True)

    def pause(self, elapsed: float) -> float:
        return _REDRAW_SECONDS

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar(_Lines):
    """One output that is updated in place, which every front end can do without widgets."""

    def __init__(self, title: str) -> None:
        super().__init__(title)
        self._output = sys.modules["IPython.display"].display(
            {"text/plain": title}, raw=True, display_id=True
        )

    def draw(self, share: float | None, detail: str) -> None:
        line, value = self._line(share, detail), "" if share is None else f' value="{share:.3f}"'
        bar = f"<progress{value}></progress> {html.escape(line)}"
        self._output.update({"text/html": bar, "text/plain": line}, raw=True)

    def pause(self, elapsed: float) -> float:
        return _REDRAW_SECONDS

    def close(self) -> None:
        self._output.update({"text/html": "", "text/plain": ""}, raw=True)


def _open_view(title: str) -> _Lines:
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _NotebookBar(title)
    return _TerminalBar(title) if sys.stderr.isatty() else _Lines(title)


class Progress:
    """Shows the share of the work that is done, not of the tasks. A short run shows nothing."""

    def __init__(self, title: str, enabled: bool = True) -> None:
        self._title = title
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS if enabled else float("inf")
        self._first: tuple[float, float] | None = None
        self._view: _Lines | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._view:
            self._view.close()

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
        self._view = self._view or _open_view(self._title)
        self._view.draw(share, detail)
        self._due = now + self._view.pause(now - self._start)
