"""A store of each released format, kept as it was written. Never write these again."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(FIXTURES / "format-1.zarr", tmp_path / "format-1.zarr")


def test_format_1_opens_whole(store, tmp_path):
    results = mlsa.open_results(store)
    # Each variable's dimensions, count of values and sum, as plain xarray read them at the time.
    for name, (dims, count, total) in json.loads((FIXTURES / "format-1.json").read_text()).items():
        found = results[name]
        assert (list(found.dims), found.count(), found.sum()) == (dims, count, pytest.approx(total))
    assert results.method.values.tolist() == ["mlsa", "adaptatif à σ"]
    assert results["params.tau"].values.tolist() == [0.5, 2.0]
    assert "math domain error" in results.message.values[1, 0, 0, 0]
    assert "def loss" in results.attrs["sources"]["loss"]
    assert invoke(["summary", str(store)]) == 0
    assert invoke(["report", str(store), "--output", str(tmp_path / "report.html")]) == 0


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a store resumes on its own Python")
def test_format_1_can_be_extended(store):
    before = mlsa.open_results(store).estimate
    study = mlsa.Study.from_file(FIXTURES / "format-1.toml").select(replicas=4)
    after = mlsa.run(study, store, workers=1, progress=False)
    assert after.estimate.isel(replica=slice(3)).equals(before)
    assert (after.status.isel(case=0) == 1).all()
