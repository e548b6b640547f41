"""The README and the docs: their examples run, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.methods import all_methods

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """(language, file name, text). A block with a file name is saved under it."""
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def name(page):
    return str(page.relative_to(ROOT))


def make_stores(text):
    """An example that opens a shipped workflow's store finds a small part of it."""
    for path in (ROOT / "workflows").glob("*.toml"):
        title = re.search(r'^name = "(.*)"', path.read_text(encoding="utf-8"), re.MULTILINE)[1]
        if f'"results/{title}.zarr"' in text:
            study = mlsa.Study.from_file(path)
            accuracy = None if title == "quickstart" else study.accuracy[:1]
            mlsa.run(study.select(None, accuracy, 4), progress=False)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    scope = {}
    for number, (language, file, text) in enumerate(blocks(page)):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            make_stores(text)
            (script := tmp_path / f"example_{number}.py").write_text(text, encoding="utf-8")
            scope |= runpy.run_path(str(script), scope)
        elif language == "console":
            for line in re.findall(r"^\$ mlsa (.*)", text, re.MULTILINE):
                assert invoke(shlex.split(line)) == 0, line
    sys.modules.pop("model", None)
    assert scope
    if page.name == "README.md":
        low, high = scope["result"].interval(0.9999)
        assert low < 15.494 < high < low + 0.1  # Black's formula, at the 1% scenario


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_method_and_public_name_is_documented():
    methods, api = ((ROOT / "docs" / page).read_text("utf-8") for page in ("methods.md", "api.md"))
    assert [each for each in all_methods() if f"`{each}`" not in methods] == []
    assert [each for each in mlsa.__all__ if f"`{each}" not in api] == []
