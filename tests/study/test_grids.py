"""Grids of settings, and random starts."""

import numpy as np
import pytest
from scipy.stats import kstest

import mlsa_dist as mlsa
from mlsa_dist import InputError, Study, catalog

OPTION = catalog.get("quadratic-option").target("var")
MLSA = {"name": "mlsa", "start": 2.0, "coarsest": 2, "step": {"gain": 9, "offset": 100}}
STILL = {"gain": 1e-300}
"""Steps so small that a chain's estimate is its start."""


def study(*methods, target=OPTION, accuracy=(1 / 16,), **more):
    return Study(target=target, methods=methods, accuracy=accuracy, **more)


def run(made, path):
    return mlsa.run(made, path, workers=1, progress=False)


@pytest.mark.parametrize("gains", [{"step.gain": [0.25, 1.0]}, {"step": {"gain": ["1/4", 1]}}])
def test_every_combination_is_a_method_with_a_label(gains):
    made = study(MLSA | {"grid": gains | {"coarsest": [8, 4]}}, "sa")
    pairs = [(gain, coarsest) for gain in (0.25, 1) for coarsest in (8, 4)]
    assert made.labels == (*(f"mlsa[step.gain={g},coarsest={c}]" for g, c in pairs), "sa")
    for method, (gain, coarsest) in zip(made._methods, pairs, strict=False):
        settings = method.at[1 / 16]
        assert (settings.step.gain, settings.step.offset, settings.coarsest) == (
            gain,
            100,
            coarsest,
        )
        assert (method.family, method.grid) == ("mlsa", {"step.gain": gain, "coarsest": coarsest})
    assert made.select(["MLSA"]).labels == made.labels[:4]
    assert made.select([made.labels[1], "sa"]).labels == (made.labels[1], "sa")


def test_a_variant_computes_what_the_same_method_written_out_does(tmp_path):
    gridded = run(study(MLSA | {"grid": {"step.gain": [1, 2]}}, replicas=3), tmp_path / "a.zarr")
    alone = MLSA | {"label": "mlsa[step.gain=2]", "step": {"gain": 2, "offset": 100}}
    written = run(study(alone, replicas=3), tmp_path / "b.zarr")
    np.testing.assert_array_equal(gridded.estimate.isel(method=1), written.estimate.isel(method=0))


def test_a_value_of_a_grid_may_be_a_list_or_a_table():
    grid = {"scale": [[1, 2]], "bounds": [[0, 5]], "step": [{"gain": 3}], "averaged": [True]}
    (method,) = study(MLSA | {"grid": grid}, accuracy=[1 / 8, 1 / 16])._methods
    assert method.label == "mlsa[scale=[1,2],bounds=[0,5],step={gain=3},averaged=true]"
    assert [(m.scale, m.bounds) for m in method.at.values()] == [(1, (0, 5)), (2, (0, 5))]


def test_the_function_methods_keep_their_own_setting_called_grid():
    varied = {"name": "mlfa", "grid": {"grid": ["sparse", "tensor"]}}
    made = study({"name": "mlfa", "grid": "sparse"}, varied)
    assert [each.at[1 / 16].grid for each in made._methods] == ["sparse", "sparse", "tensor"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"grid": {}}, "grid: it is empty"),
        ({"grid": [1, 2]}, "grid must be a table"),
        ({"grid": {"scale": []}}, "scale has no values"),
        ({"grid": {"scale": [1, "1.0"]}}, "scale has the value 1.0 twice"),
        ({"grid": {"step.gian": [1]}}, "Did you mean 'gain'"),
        ({"grid": {"scale": [1, -1]}}, r"mlsa\[scale=-1\].*greater than 0"),
        ({"grid": {"label": ["a"]}}, "label cannot vary"),
        ({"grid": {"step": [{"gain": 1}], "step.gain": [1]}}, "both set step.gain"),
        ({"grid": {"scale": range(1, 10**9)}}, "variants is over the limit"),
        ({"start": {"uniform": [3, 1]}}, r"start.uniform must be \[low, high\]"),
        ({"start": {"uniform": [1, 3]}, "bounds": [0, 2.5]}, "outside `bounds`"),
    ],
)
def test_a_mistake_is_named(changes, named):
    with pytest.raises(InputError, match=named):
        study(MLSA | changes)


def test_a_random_start_is_uniform_and_the_same_for_every_method(tmp_path):
    start = {"start": {"uniform": [1, 3]}, "step": STILL}
    methods = MLSA | start, {"name": "sa"} | start
    made = study(*methods, accuracy=[1 / 4, 1 / 8], replicas=60)
    results = run(made, tmp_path / "a.zarr").squeeze(["case", "component"])
    starts = results.estimate.values.reshape(4, -1)
    assert (starts == starts[0]).all()
    np.testing.assert_array_equal(results.drawn_start, results.estimate)
    assert kstest(starts[0], "uniform", (1, 2)).pvalue > 1e-3
    other = run(study(methods[1], replicas=2, seed=1), tmp_path / "b.zarr")
    assert not np.isin(other.estimate, starts).any()
    with pytest.raises(InputError, match=r"start.uniform was \[1.0, 3.0\]"):
        run(
            study(MLSA | start | {"start": {"uniform": [0, 4]}}, accuracy=1 / 8),
            tmp_path / "a.zarr",
        )


def test_each_unknown_of_a_root_draws_its_own_start(tmp_path):
    target = catalog.get("portfolio-choice").target()
    first, second = target.components
    law = {"uniform": [0.1, 0.9]}
    every = {"name": "sa", "start": law, "step": {"gain": 1}, "scale": 50}
    named = every | {"label": "named", "start": {first: 0.5, second: law}}
    results = run(study(every, named, target=target, accuracy=0.5, replicas=4), tmp_path / "a.zarr")
    both, one = results.drawn_start.squeeze().values
    assert len(np.unique(both)) == 8
    np.testing.assert_array_equal(one, np.column_stack([np.full(4, 0.5), both[:, 1]]))


def test_a_grid_may_vary_a_setting_that_shares_its_name_with_a_stored_variable(tmp_path):
    grid = {"start": [{"uniform": [1, 3]}, 2], "trajectory": [3]}
    results = run(study(MLSA | {"grid": grid}), tmp_path / "a.zarr")
    assert results.drawn_start.notnull().values.ravel().tolist() == [True, False]
    assert results["trajectory"].sizes["point"] == 3
    assert results["method.trajectory"].values.tolist() == [3, 3]
