"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Problem = Annotated[Path, Argument(help="A file with a [problem] table.", metavar="STUDY")]
Seed = Annotated[int | None, Option(metavar="N", help="In place of the study's.")]
Cluster = Annotated[
    str, Option(metavar="WHERE", help="threads, processes, a scheduler's address, or a file.")
]
Workers = Annotated[int | None, Option(metavar="N", help="Workers to start. [default: one a core]")]
