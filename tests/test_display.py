"""Results in a notebook: the example runs in a real kernel, and shows tables and progress."""

import copy
import pickle
import re

import nbformat
import xarray as xr
from nbclient import NotebookClient

from mlsa_dist.display import html_paragraphs, html_table, shown_as
from tests.runtime.support import ROOT


class Client(NotebookClient):
    """Also keeps the outputs that later ones replace."""

    updates = ()

    def process_message(self, message, *arguments):
        if message["msg_type"] == "update_display_data":
            self.updates += (message["content"]["data"]["text/html"],)
        return super().process_message(message, *arguments)


def headings(cell):
    page = cell.outputs[-1].data["text/html"].partition("<details")[0]
    return set(re.findall(r"<th [^>]*>([^<]*)</th>", page))


def test_the_example_shows_tables_and_progress_without_widgets(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "docs/example.ipynb", 4)
    nbformat.validate(notebook)
    before = (
        "import sys; sys.modules['ipywidgets'] = None\n"
        "from mlsa_dist.runtime import progress; progress._QUIET_SECONDS = 0"
    )
    after = "low, high = solution.interval(0.9999); assert low < 15.494 < high"
    first, last = map(nbformat.v4.new_code_cell, (before, after))
    notebook.cells = [first, *notebook.cells, last]
    client = Client(notebook, timeout=900, resources={"metadata": {"path": str(tmp_path)}})
    client.execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    solution, diagnosis, summary = map(headings, code[2:5])
    assert {"var", "cost"} <= solution
    assert {"level", "variance", "kurtosis"} <= diagnosis
    assert {"method", "RMSE", "cost"} <= summary
    assert [o.text for cell in code for o in cell.outputs if o.output_type == "stream"] == []
    assert any("<progress" in bar and "replicas" in bar for bar in client.updates)
    assert client.updates[-1] == ""


def test_a_users_text_stays_text():
    text = "<script>a & b</script>"
    page = html_table([text], [[text]], text) + html_paragraphs([text])
    assert page.count("&lt;script&gt;a &amp; b") == 4
    assert "<script" not in page


def test_a_shown_dataset_is_still_an_ordinary_one():
    plain = xr.Dataset({"x": ("level", [1.0, 2.0])}, {"level": [0, 1]}, {"passed": True})
    shown = shown_as(plain, lambda: "<table>ours</table>")
    assert shown.identical(plain)
    assert repr(shown) == repr(plain)
    assert shown._repr_html_().startswith("<table>ours")
    for other in (shown.isel(level=[1]), pickle.loads(pickle.dumps(shown)), copy.deepcopy(shown)):
        assert other.x[-1] == 2
        assert "ours" not in other._repr_html_()
