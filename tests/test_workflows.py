"""Every shipped study runs, at its coarsest accuracy."""

import re
from pathlib import Path

import numpy as np
import pytest

import mlsa_dist as mlsa

WORKFLOWS = sorted((Path(__file__).parents[1] / "workflows").rglob("*.toml"))
LOOSER = {"annuity": 3.2, "option_book": 32}
"""Accuracies for the large models, whose coarsest would take many seconds."""


def shortened(path, folder):
    """The study with only the ends of a long sweep, or with a looser accuracy."""
    text = path.read_text(encoding="utf-8")
    short = re.sub(r"count = \d+ }", "count = 2 }", text)
    if path.stem in LOOSER:
        short = short.replace("accuracy = [", f"accuracy = [{LOOSER[path.stem]}, ")
    if short == text:
        return path
    (folder / path.name).write_text(short, encoding="utf-8")
    return folder / path.name


@pytest.mark.parametrize("path", WORKFLOWS, ids=lambda path: path.stem)
def test_a_workflow_runs(path, tmp_path):
    study = mlsa.Study.from_file(shortened(path, tmp_path))
    small = study.select(None, [max(study.accuracy)], 1)
    results = mlsa.run(small, tmp_path / "s.zarr", workers=1, progress=False)
    assert (results.status == 1).all(), set(results.message.values.ravel())
    assert np.isfinite(results.estimate).all()
    assert (results.cost > 0).all()
