"""One job of a batch system: submitting it, asking after it, and reading its log."""

import getpass
import re
import shlex
import subprocess
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

_ENDED = "mlsa: the job has ended"
_LOG_BYTES = 16_384
_LOG_LINES = 20
_LISTING_TIMEOUT_SECONDS = 20


class Listing(NamedTuple):
    """How a batch system lists a user's jobs, one a line, with the job's number first."""

    command: str
    """The user's name is added to it."""
    state_column: int
    final_states: Collection[str]


_LISTINGS = {
    "slurm": Listing(
        "squeue --all --noheader --states=all --format='%i %t' --user",
        1,
        ("BF", "CA", "CD", "CG", "DL", "F", "NF", "OOM", "PR", "TO"),
    ),
    "pbs": Listing("qstat -u", -2, ("C", "F")),
    "sge": Listing("qstat -u", 4, ("Eqw",)),
    "lsf": Listing("bjobs -a -w -u", 2, ("DONE", "EXIT")),
}


def list_jobs(kind: str) -> dict[str, bool] | None:
    """Whether each of the user's jobs is alive, by its number. None if the queue does not say."""
    listing = _LISTINGS[kind]
    try:
        text = subprocess.check_output(
            [*shlex.split(listing.command), getpass.getuser()],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            errors="replace",
            timeout=_LISTING_TIMEOUT_SECONDS,
        )
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
    alive = {}
    for line in text.splitlines():
        if number := re.match(r"\s*(\d+)", line):
            with suppress(IndexError):
                alive[number[1]] = line.split()[listing.state_column] not in listing.final_states
    return alive


def _tail(file: Path) -> list[str]:
    try:
        with file.open("rb") as log:
            log.seek(max(file.stat().st_size - _LOG_BYTES, 0))
            return log.read().decode(errors="replace").splitlines()
    except OSError:
        return []


class QueuedJob:
    """A job of dask-jobqueue, and what is known of its fate."""

    def __init__(self, job: Any, logs: Path) -> None:
        self.job = job
        self.log = logs / f"{job.name}.log"
        self.last_connected: float | None = None
        """When the scheduler last had a worker of this job."""
        self.listed: bool | None = None
        """Whether the queue has it alive. None until the queue has listed it once."""
        # Some queues hand over a job's output only after its end, and not all can be asked about
        # a job. So the script keeps a log of its own, whose last line says that it has ended.
        if re.search(r"\b(ba|da|k|z)?sh\b", job.shebang):
            path = shlex.quote(str(self.log))
            job.job_header += (
                f"\nif (: >>{path}); then exec >>{path} 2>&1; fi"
                f"\ntrap 'echo \"{_ENDED} with status $?\"' EXIT"
            )

    @property
    def number(self) -> str:
        return str(self.job.job_id)

    def note(self, listing: dict[str, bool] | None) -> None:
        # A job that was never listed may be in a queue that our command does not show.
        if listing is not None and (self.number in listing or self.listed):
            self.listed = listing.get(self.number, False)

    def has_ended(self) -> bool:
        return self.listed is False or any(_ENDED in line for line in _tail(self.log))

    def last_words(self) -> str:
        """The end of its own log, and of those that the queue wrote beside it."""
        named = re.compile(rf"[-.][eo]?{self.number}(\.|$)|^{self.number}\.")
        others = sorted(file for file in self.log.parent.glob("*") if named.search(file.name))
        parts = [
            "\n    ".join([f"{file}:", *lines[-_LOG_LINES:]])
            for file in [self.log, *others]
            if (lines := _tail(file))
        ]
        return "\n".join(parts) or (
            f"It left nothing in {self.log.parent}. Check that the nodes can write there."
        )
