"""`mlsa run`, `status`, `list` and `init`, as a user meets them."""

import re
import subprocess
import sys

import pytest

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.cli.workflows import workflows
from mlsa_dist.study import load_problem
from tests.runtime.support import MLSA, edit, environment, write_study


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def say(capsys):
    def command(line, status=0):
        assert invoke(line.split()) == status
        return capsys.readouterr()

    return command


def test_init_then_run_then_status(say, tmp_path):
    assert "Next: mlsa run new/study.toml" in say("init new").out
    ran = say("run new/study.toml --replicas 3 --accuracy 1/32 --workers 1")
    assert "mlsa" in ran.out and "Computed 9 replicas" in ran.err
    assert "9 of 9 replicas done" in say("status results/my-study.zarr").out
    again = say("run new/study.toml --replicas 3 --accuracy 1/32")
    assert again.out == ran.out and "Nothing to compute" in again.err
    # The put is worth 15.49 in the scenario at the 1% quantile, by Black and Scholes.
    assert mlsa.open_results("results/my-study.zarr").estimate.mean() == pytest.approx(15.5, abs=1)

    edit(tmp_path / "new/model.py", "95.0", "96.0")
    assert "exists already" in say("init new", 2).err
    assert "96.0" in (tmp_path / "new/model.py").read_text()


def test_every_workflow_is_listed_and_is_whole_when_copied(say, tmp_path):
    listing = say("list").out
    assert "exact-sa" in listing and "quadratic-option" in listing
    for number, (name, path) in enumerate(workflows().items()):
        assert re.search(rf"^  {name}\b", listing, re.MULTILINE)
        say(f"init copy-{number} --from {name}")
        assert load_problem(tmp_path / f"copy-{number}" / path.name).cases
    assert "Did you mean 'quickstart'" in say("init other --from quikstart", 2).err


def test_a_dry_run_counts_what_a_run_then_does(say, tmp_path):
    write_study(tmp_path)
    planned = say("run study.toml --dry-run").out
    assert "Expected time" in planned and not (tmp_path / "results").exists()
    say("run study.toml --workers 1")
    results = mlsa.open_results("results/study.zarr")
    counted = ["12", str(results.level_cost.count().item()), f"{results.cost.sum().item():.3g}"]
    assert re.search("total.*", planned)[0].split()[1:4] == counted
    assert re.search(r"total +2 ", say("run study.toml --dry-run --replicas 7").out)


def test_failed_work_gives_status_1_and_its_reason(say, tmp_path):
    write_study(tmp_path, replicas=20)
    edit(tmp_path / "helpers.py", "x * x", "x * x if x < 3.9 else float('nan')")
    complaint = say("run study.toml --workers 1", 1).err
    assert re.search(r"mlsa, accuracy .*, replica \d+.*: level-\d: .*not finite", complaint)
    assert set(mlsa.open_results("results/study.zarr").status.values.flat) == {1, 2}
    assert "not finite" in say("status results/study.zarr").out


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("run absent.toml", "absent.toml: there is no such file"),
        ("run .", "cannot be read"),
        ("run study.toml --method msla", "Did you mean 'mlsa'"),
        ("run study.toml --replicas 0", "replicas must be"),
        ("run study.toml --cluster gone.toml", "gone.toml"),
        ("run study.toml --store .", "is not an mlsa-dist store"),
        ("run study.toml --store book.py/s.zarr", "cannot be written"),
        ("run study.toml --fuse-more", "No such option"),
        ("status absent.zarr", "There is no store at absent.zarr"),
    ],
)
def test_bad_input_gives_status_2_before_any_work(say, tmp_path, line, named):
    write_study(tmp_path)
    said = say(line, 2)
    assert named in said.err and not said.out
    assert not (tmp_path / "results").exists()


def test_a_model_that_does_not_compile_is_named_without_a_traceback(tmp_path):
    write_study(tmp_path)
    edit(tmp_path / "helpers.py", "x * x", "open(x)")
    command = [*MLSA, "run", "study.toml"]
    ended = subprocess.run(command, capture_output=True, text=True, env=environment())
    assert ended.returncode == 2
    assert re.search(r"helpers\.py.*\b2\b", ended.stderr) and "Traceback" not in ended.stderr
    assert not (tmp_path / "results").exists()


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from mlsa_dist.cli import invoke; assert invoke(['--help']) == 0\n"
        "assert not {'numpy', 'numba', 'xarray', 'dask', 'pydantic'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=environment())
