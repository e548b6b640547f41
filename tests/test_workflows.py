"""Every shipped study runs, at its coarsest accuracy."""

from pathlib import Path

import numpy as np
import pytest

import mlsa_dist as mlsa

WORKFLOWS = sorted((Path(__file__).parents[1] / "workflows").rglob("*.toml"))


@pytest.mark.parametrize("path", WORKFLOWS, ids=lambda path: path.stem)
def test_a_workflow_runs(path, tmp_path):
    study = mlsa.Study.from_file(path)
    small = study.select(None, [max(study.accuracy)], 1)
    results = mlsa.run(small, tmp_path / "s.zarr", workers=1, progress=False)
    assert (results.status == 1).all(), set(results.message.values.ravel())
    assert np.isfinite(results.estimate).all()
    assert (results.cost > 0).all()
