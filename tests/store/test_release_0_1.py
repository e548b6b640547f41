"""Stores and a program written by version 0.1.0, which every later version must still serve."""

import hashlib
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from llvmlite import binding

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.study.stored import versions
from tests.fixtures.release_0_1 import program
from tests.runtime.support import run

FIXTURES = Path(program.__file__).parent
RECORDED = json.loads((FIXTURES / "recorded.json").read_text())
its_own_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="a store resumes on its own Python"
)


def unpack(name, folder):
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as archive:
        archive.extractall(folder / name)
    return folder / name


def assert_same_chains(found, released):
    """To the bit on the kind of CPU and the compiler that wrote the store, and else to rounding."""
    features = hashlib.sha256(binding.get_host_cpu_features().flatten().encode()).hexdigest()[:12]
    same = features == RECORDED["cpu features"] and all(
        released.attrs["versions"][name] == versions()[name] for name in ("numpy", "llvmlite")
    )
    assert (found.status == 1).all()
    for name in ("estimate", "cost", "level_estimate", "level_samples", "revision"):
        np.testing.assert_allclose(found[name], released[name], 0 if same else 1e-6, err_msg=name)


@pytest.mark.parametrize("name", [*program.STUDIES, "unfinished"])
def test_it_opens_whole(name, tmp_path, caplog):
    store = unpack(name, tmp_path)
    results, plain = mlsa.open_results(store), xr.open_zarr(store, chunks=None)
    for key, variable in plain.variables.items():
        assert results[key].dims == variable.dims
        np.testing.assert_equal(results[key].values.tolist(), variable.values.tolist(), key)
    assert results.attrs == plain.attrs
    assert (results.revision == 1).all()
    assert results.sel(label=plain.method.values[-1]).method == plain.method.values[-1]
    assert invoke(["status", str(store)]) == invoke(["summary", str(store)]) == 0
    assert "damage" not in caplog.text


@its_own_python
@pytest.mark.parametrize("name", ["monte-carlo", "roots", "function", "arrays"])
def test_it_extends_and_says_which_revision_computed_what(name, tmp_path):
    store, study = unpack(name, tmp_path), program.STUDIES[name]
    before = mlsa.open_results(store)
    after = run(study.select(replicas=3), store)
    assert (after.status == 1).all()
    for key, old in before.data_vars.items():
        if "replica" in old.dims:
            kept = after[key].values[tuple(map(slice, old.shape))]
            np.testing.assert_array_equal(kept, old.values, key)
    for method in study._methods:
        expected = method.at[study.accuracy[0]].revision_for(study._cases[0].target)
        assert (after.revision.sel(label=method.label, replica=2) == expected).all()
    if name in ("monte-carlo", "arrays"):
        error = abs(after.estimate - after.reference).isel(replica=2)
        assert (error < 5 * after.accuracy).all()


@pytest.mark.parametrize("name", ["roots", "arrays", "finished"])
def test_stochastic_approximation_keeps_its_numbers(name, tmp_path):
    study = program.STUDIES[name]
    labels = [label for label in study.labels if label != "auto"]
    released = mlsa.open_results(unpack(name, tmp_path)).sel(label=labels)
    found = run(study.select(labels), tmp_path / "new")
    assert_same_chains(found, released.isel(level=slice(found.sizes["level"])))


@its_own_python
def test_an_unfinished_store_is_finished(tmp_path):
    store = unpack("unfinished", tmp_path)
    assert list(store.glob("journal/*.npz"))
    found = run(program.STUDIES["finished"], store)
    assert_same_chains(found, mlsa.open_results(unpack("finished", tmp_path)))
    assert not list(store.glob("journal/*.npz"))


@its_own_python
def test_an_array_recorded_in_full_is_still_compared(tmp_path):
    store, study = unpack("finished", tmp_path), program.STUDIES["finished"]
    ages = np.arange(300)
    ages[150] = 0
    other = program.study(
        "finished",
        mlsa.ExpectedShortfall(program.book.with_params({"ages": ages}), 0.9),
        [{"name": "mlsa", "coarsest": 2} | program.VAR_CHAIN],
        ["1/16"],
    )
    assert "298.0" in (store / "zarr.json").read_text()
    for _ in ("in full", "as a digest"):
        with pytest.raises(mlsa.InputError, match=r"params\.ages was .array of shape 300"):
            run(other, store)
        run(study, store)
        assert "298.0" not in (store / "zarr.json").read_text()


def test_the_program_still_runs(tmp_path):
    found, recorded = program.main(tmp_path), RECORDED["main"]
    for name in ("converged", "passed", "done", "compared", "name", "lots"):
        assert found[name] == recorded[name], name
    assert found["es"] == pytest.approx(recorded["es"], rel=1e-6)
    low, high = found["interval"]
    assert low < 1.19495766 < high < low + 0.2  # the integral of exp(t²/2) over [0, 1]
    assert found["levels"] > 1
