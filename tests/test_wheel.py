"""The built wheel, installed and used away from the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_an_installed_wheel_serves_a_new_user(tmp_path):
    site = tmp_path / "site"

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, ROOT)
    assert str(site) in run(sys.executable, "-c", "import mlsa_dist; print(mlsa_dist.__file__)")
    assert (site / "mlsa_dist" / "py.typed").exists()
    mlsa = [sys.executable, site / "bin" / "mlsa"]
    run(*mlsa, "init", "shipped", "--from", "quickstart")
    assert (tmp_path / "shipped" / "quickstart.toml").exists()
    run(*mlsa, "init", "mine")
    assert "mlsa" in run(*mlsa, "run", "mine/study.toml", "--replicas", "3", "--store", "s.zarr")
    assert json.loads(run(*mlsa, "solve", "mine/study.toml", "--rmse", "0.1", "--json"))[
        "converged"
    ]
    run(*mlsa, "report", "s.zarr", "--output", "report.html")
    assert (tmp_path / "report.html").stat().st_size > 10**5
