import subprocess
import sys

import pytest

from mlsa_dist.cli import invoke
from tests.analysis.synthetic import Law, saved, synthetic


@pytest.fixture
def store(tmp_path):
    return saved(synthetic({"sa": Law()}, [0.1], replicas=6), tmp_path / "results" / "a.b.zarr")


def test_the_page_goes_beside_the_store_and_needs_no_compiler(store, tmp_path):
    script = (
        "import sys; from mlsa_dist.cli import invoke;"
        "assert invoke(['report', 'results/a.b.zarr/']) == 0; assert 'numba' not in sys.modules"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, "results/a.b.html\n", "")
    assert "sa reaches RMSE" in (tmp_path / "results" / "a.b.html").read_text("utf-8")


@pytest.mark.filterwarnings("error")
def test_figures_are_saved_in_each_format(store, tmp_path, capsys):
    formats = ["--format", "pdf", "--format", "svg", "--format", "png"]
    where = ["--output", str(tmp_path / "r.html"), "--figures", str(tmp_path / "f")]
    assert invoke(["report", store, *where, *formats]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 7
    for suffix, start in (("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")):
        assert (tmp_path / "f" / f"cost.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--format", "png"], "add --figures"),
        (["--output", "a.pdf"], "--figures FOLDER --format pdf"),
        (["--figures", "results/a.b.zarr/zarr.json"], "Cannot write figures"),
    ],
)
def test_bad_arguments_exit_with_their_cause(
    store, tmp_path, capsys, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    assert invoke(["report", store, *arguments]) == 2
    assert message in capsys.readouterr().err
