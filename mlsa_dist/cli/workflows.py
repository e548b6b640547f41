"""The study files that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def workflows() -> dict[str, Path]:
    """Each by name: inside the package in a wheel, and beside it in a checkout."""
    folder = _PACKAGE / "_workflows"
    folder = folder if folder.is_dir() else _PACKAGE.parent / "workflows"
    found = sorted(folder.rglob("*.toml"))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in found}


def description(path: Path) -> str:
    """The first sentence of a workflow's opening comment."""
    paragraph = []
    for line in path.read_text(encoding="utf-8").splitlines():
        if not line.startswith("#") or not line.strip("# "):
            break
        paragraph.append(line.strip("# "))
    return " ".join(paragraph).partition(". ")[0].rstrip(".")
