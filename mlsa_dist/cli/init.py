"""`mlsa init`."""

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from mlsa_dist.cli.workflows import workflows
from mlsa_dist.errors import InputError, suggest


def command(
    folder: Annotated[Path, typer.Argument(help="Where to put the files.", metavar="FOLDER")],
    workflow: Annotated[
        str | None,
        typer.Option("--from", metavar="WORKFLOW", help="A shipped workflow: see `mlsa list`."),
    ] = None,
) -> None:
    """Start from a small model of your own with its study, or from a shipped workflow."""
    study = _find("starter/study" if workflow is None else workflow)
    files = {path: folder / path.relative_to(study.parent) for path in _with_code(study)}
    try:
        for source, copy in files.items():
            if copy.exists() and copy.read_bytes() != source.read_bytes():
                raise InputError(f"{copy} exists already, so nothing was written.")
        for source, copy in files.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(source.read_bytes())
            print(f"Wrote {copy}")
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}.") from None
    print(f"Next: mlsa run {shlex.quote(str(files[study]))}")


def _find(workflow: str) -> Path:
    known = workflows()
    spelt = {name.lower().replace("-", "_"): path for name, path in known.items()}
    name = workflow.strip().lower().removeprefix("workflows/").removesuffix(".toml")
    if name.replace("-", "_") not in spelt:
        raise InputError(f"There is no workflow {workflow!r}. {suggest(name, known)}")
    return spelt[name.replace("-", "_")]


def _with_code(study: Path) -> list[Path]:
    """A study, the Python files that it names, and the siblings that those import."""
    files = [study]
    for path in files:
        text = path.read_text(encoding="utf-8")
        pattern = r"""["']([\w/-]+)\.py:""" if path == study else r"(?m)^(?:from|import) (\w+)"
        for name in re.findall(pattern, text):
            if (named := path.parent / f"{name}.py").is_file() and named not in files:
                files.append(named)
    return files
