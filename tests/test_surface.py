import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import mlsa_dist as mlsa
from benchmarks.function_models import black_scholes, price
from mlsa_dist.patches import Patch, shape_of
from mlsa_dist.surface import Surface, hats, rebuild

OVER = {"spot": (80.0, 120.0), "vol": (0.1, 0.4)}


def random_patch(levels, rng):
    nodes = np.arange(np.prod(shape_of(levels)))
    return Patch(levels, nodes, rng.normal(size=len(nodes)), rng.uniform(size=len(nodes)))


@pytest.fixture
def surface():
    return Surface(OVER, [random_patch((2, 3), np.random.default_rng(0))], 0.01)


def test_it_interpolates_as_scipy_does(surface):
    values = random_patch((2, 3), np.random.default_rng(0)).values.reshape(5, 9)
    scipy = RegularGridInterpolator((np.linspace(80, 120, 5), np.linspace(0.1, 0.4, 9)), values)
    spot, vol = np.linspace(80, 120, 300)[:, None], np.linspace(0.1, 0.4, 301)
    np.testing.assert_allclose(surface(vol=vol, spot=spot), scipy((spot, vol)), atol=1e-12)
    assert type(surface(spot=100, vol=0.2)) is float
    assert surface(spot=[], vol=0.2).shape == (0,)
    assert surface(spot=120, vol=0.1 + 0.1 + 0.1 + 0.1 + 1e-16) == pytest.approx(values[-1, -1])


@pytest.mark.parametrize(
    ("point", "words"),
    [
        ({"spot": [100, 120.001], "vol": 0.2}, "spot = 120.001 is outside the box.*80 to 120"),
        ({"spot": 100, "vol": 0.05}, "vol = 0.05 is outside"),
        ({"spot": np.nan, "vol": 0.2}, "outside"),
        ({"spot": 100}, "needs a value for vol"),
        ({"spot": 100, "vols": 0.2}, "Did you mean 'vol'"),
        ({"spot": "high", "vol": 0.2}, "must be a number"),
        ({"spot": None, "vol": 0.2}, "must be a number"),
        ({"spot": [90, 100], "vol": [0.1, 0.2, 0.3]}, "do not broadcast"),
    ],
)
def test_a_bad_point_is_refused(surface, point, words):
    for function in surface, surface.stderr:
        with pytest.raises(mlsa.InputError, match=words):
            function(**point)


def test_a_grid_is_labelled_and_carries_its_standard_errors(surface):
    grid = surface.on_grid(5, vol=[0.2, 0.3])
    assert grid.dims == ("spot", "vol")
    assert grid.sel(spot=110, vol=0.3) == surface(spot=110, vol=0.3)
    assert grid.stderr.sel(spot=90, vol=0.2) == surface.stderr(spot=90, vol=0.2)
    assert surface.on_grid().shape == (33, 33)
    cut = surface.on_grid(spot=100)
    assert (cut.dims, float(cut.spot)) == (("vol",), 100)
    assert surface.on_grid(spot=100, vol=0.2) == surface(spot=100, vol=0.2)
    with pytest.raises(mlsa.InputError, match="10,000,000,000 points is too large"):
        surface.on_grid(100_000)
    with pytest.raises(mlsa.InputError, match="at least 2"):
        surface.on_grid(1)
    with pytest.raises(mlsa.InputError, match="outside"):
        surface.on_grid(vol=[0.2, 0.5])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 6)), min_size=1, max_size=4),
    st.sampled_from([(0.0, 1.0), (-3e-9, 1e-9), (1e6, 1e6 + 0.1)]),
)
def test_hats_rebuild_the_same_surface_whatever_the_padding(grids, ends):
    rng, over = np.random.default_rng(1), {"a": ends, "b": (0.1, 0.7)}
    patches = [random_patch(levels, rng) for levels in grids]
    stored = {
        name: np.concatenate([values, np.full_like(values, np.nan)])
        for name, (_, values) in hats(over, patches).items()
    }
    before, after = Surface(over, patches, 2.0), rebuild(over, stored | {"bias": [2.0, 2.0]})
    xr.testing.assert_identical(before.on_grid(19), after.on_grid(19))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    methods = [{"name": "mimc", "grid": "sparse"}, {"name": "mlfa", "grid": "tensor"}]
    target, path = price("call", 2, None).target, tmp_path_factory.mktemp("surface") / "s.zarr"
    study = mlsa.Study(target=target, methods=methods, accuracy=[0.8, 0.2], replicas=3)
    mlsa.run(study.select(methods=["mimc"], accuracy=[0.8]), path, progress=False)
    mlsa.run(study.select(accuracy=[0.2]), path, progress=False)
    return path


def test_each_replica_is_rebuilt_whole_from_the_store(store):
    results = mlsa.open_results(store)
    nodes = {name: results[f"over.{name}"].values for name in results["parameter"].values}
    np.testing.assert_allclose(results.reference[0], black_scholes("call", **nodes))
    assert len(np.unique(results.hat_height.count("hat"))) > 3
    for method, accuracy in ("mimc", 0.8), ("mimc", 0.2), ("mlfa", 0.2):
        for replica in range(3):
            cell = {"method": method, "accuracy": accuracy, "replica": replica}
            surface, row = Surface.from_results(results, **cell), results.sel(cell).isel(case=0)
            np.testing.assert_allclose(surface(**nodes), row.estimate, rtol=1e-12)
            np.testing.assert_allclose(surface.stderr(**nodes), row.stderr, rtol=1e-12)
            np.testing.assert_allclose(row.level_estimate.sum("level"), row.estimate, atol=1e-10)
            assert Surface.from_results(row)(spot=99, vol=0.2) == surface(spot=99, vol=0.2)


@pytest.mark.parametrize("method", ["mimc", "mlfa"])
def test_plain_xarray_evaluates_a_stored_surface(store, method):
    cell = {"case": 0, "method": method, "accuracy": 0.2, "replica": 1}
    one = xr.open_zarr(store).sel(cell).load()
    point = xr.DataArray([103.0, 0.23], dims="parameter")
    hat = (1 - abs(point - one.hat_centre) / one.hat_width).clip(min=0).prod("parameter")
    surface = Surface.from_results(one)
    assert (one.hat_height * hat).sum() == pytest.approx(surface(spot=103, vol=0.23))
    stderr = ((one.hat_stderr * hat).groupby(one.hat_group).sum() ** 2).sum() ** 0.5
    assert stderr == pytest.approx(surface.stderr(spot=103, vol=0.23))


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"accuracy": 0.2}, "Give `method`. Choose from: 'mimc', 'mlfa'"),
        ({"method": "mimc", "accuracy": 0.3}, "no accuracy 0.3"),
        ({"method": "mimc", "accuracy": 0.2, "replica": 3}, "no replica 3"),
        ({"method": "mlfa", "accuracy": 0.8}, "pending"),
    ],
)
def test_a_replica_that_is_not_there_is_named(store, choice, words):
    with pytest.raises(mlsa.InputError, match=words):
        Surface.from_results(mlsa.open_results(store), **choice)


def test_other_datasets_are_refused(store):
    for other in xr.Dataset(), store:
        with pytest.raises(mlsa.InputError, match="'function' target"):
            Surface.from_results(other)


def test_rebuilding_loads_neither_numba_nor_a_model(store):
    script = (
        "import sys, mlsa_dist as mlsa\n"
        "results = mlsa.open_results(sys.argv[1])\n"
        "surface = mlsa.Surface.from_results(results, method='mlfa', accuracy=0.2)\n"
        "assert not {'numba', 'mlsa_dist.models'} & sys.modules.keys()\n"
        "print(surface(spot=100, vol=0.2))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, store])
    assert float(printed) == pytest.approx(10.450584, abs=0.8)
