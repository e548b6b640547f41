"""The SLURM recipe with a real SLURM on loopback, whose one node has four CPUs."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import dask
import pytest

import mlsa_dist as mlsa
from mlsa_dist.runtime.sites.base import require
from tests.runtime.queues import RECIPES, SITE, daemon, slurm
from tests.runtime.support import assert_same_numbers, closed_port, count_done, edit, run, wait_for
from tests.runtime.toys import toy_study

pytestmark = pytest.mark.cluster


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    """The shipped recipe, with at most two jobs that fit the node together."""
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm/slurm.conf"))
    monkeypatch.chdir(tmp_path)
    (recipe := tmp_path / "slurm.toml").write_text((RECIPES / recipe.name).read_text())
    edit(recipe, "cores = 16", "cores = 2")
    edit(recipe, '"8GB"', '"4GB"')
    edit(recipe, "maximum = 20", "maximum = 2")
    require("dask_jobqueue", "jobqueue")
    with (
        dask.config.set({f"jobqueue.slurm.{key}": value for key, value in SITE.items()}),
        daemon("slurm", tmp_path / "slurm", closed_port(), closed_port()),
    ):
        yield recipe
        wait_for(lambda: not jobs("running,pending"), seconds=30)
    assert not list(tmp_path.rglob("*.pem"))


def jobs(states, fields="%i"):
    time.sleep(0.5)
    listing = slurm("squeue", "--noheader", "--name=mlsa", f"-o{fields}", f"--states={states}")
    return set(listing.splitlines())


def test_it_scales_up_and_replaces_killed_jobs(recipe, study_file, tmp_path, undisturbed):
    assert_same_numbers(run(study_file, tmp_path / "s.zarr", recipe), undisturbed)
    store = tmp_path / "toy.zarr"
    with ThreadPoolExecutor(1) as thread:
        driver = thread.submit(run, toy_study({"pause": 0.2}, replicas=40), store, recipe)
        first = wait_for(lambda: len(now := jobs("running")) == 2 and count_done(store) and now)
        slurm("scancel", "--signal=KILL", *first)
        wait_for(lambda: jobs("running") - first)
        assert_same_numbers(driver.result(), run(toy_study(replicas=40), tmp_path / "t.zarr"))


def test_jobs_that_slurm_cannot_start_stop_the_run(recipe, tmp_path):
    edit(recipe, "# queue =", 'job_extra_directives = ["-o /no/such/folder/out"]\n# queue =')
    with pytest.raises(mlsa.MlsaError, match="jobs in a row ended before a worker connected"):
        run(toy_study(), tmp_path / "s.zarr", recipe)


def test_a_long_wait_and_expiring_wall_times_change_no_bit(recipe, tmp_path):
    edit(recipe, "processes = 1 ", "processes = 2 ")
    edit(recipe, "04:00:00", "00:01:00")
    (brake := tmp_path / "brake").touch()

    def sample(level, n, rng, p):
        time.sleep(1.0 if brake.exists() else 0.0)
        coarse = rng.normal(size=n)
        return coarse + 2.0**-level * rng.normal(size=n), coarse

    study = mlsa.Study(
        target=mlsa.ValueAtRisk(mlsa.LevelModel(sample, cost=lambda level: 2**level), 0.9),
        methods=[{"name": "mlsa", "start": 1, "coarsest": 2, "step": {"gain": 1, "offset": 10}}],
        accuracy=1 / 8,
        replicas=600,
    )
    slurm("sbatch", "--cpus-per-task=4", "--job-name=other", "--wrap=sleep 80")
    with ThreadPoolExecutor(1) as thread:
        driver = thread.submit(run, study, tmp_path / "s.zarr", recipe)
        try:
            # With two jobs at a time, the fifth to expire is of the third generation.
            wait_for(lambda: len(jobs("timeout")) >= 5 or driver.done(), seconds=900)
            expired, withdrawn = jobs("timeout", "%i %V %S"), jobs("cancelled")
            done = count_done(tmp_path / "s.zarr")
        finally:
            brake.unlink()
        results = driver.result()
    moments = [list(map(datetime.fromisoformat, re.findall(r"\S+T\S+", job))) for job in expired]
    longest_wait = max((start - submitted).total_seconds() for submitted, start in moments)
    print(f"{len(expired)} jobs expired, after up to {longest_wait} s in the queue; {done} done")
    assert len(expired) >= 5
    assert longest_wait > 60
    assert not withdrawn
    assert 0 < done < study.replicas
    assert_same_numbers(results, run(study, tmp_path / "threads.zarr"))
