"""Function targets, on stores that real methods wrote."""

import numpy as np
import pytest
from scipy.special import ndtr

import mlsa_dist as mlsa
from mlsa_dist import analysis
from mlsa_dist.analysis.plots import charts
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.tables import Summary
from tests.analysis.browser import chromium, visit

STUDY = """
name = "calls"
seed = 1
replicas = 6
accuracy = [0.1]
method = [{{ name = "{method}" }}]

[problem]
model = "gbm"
target = "function"
payoff = "call"
params = {{ vol = 0.2 }}
over = {{ {over} }}
"""


def run(folder, method, over):
    (folder / "study.toml").write_text(STUDY.format(method=method, over=over))
    return mlsa.run(folder / "study.toml", store=folder / "calls.zarr")


def drawn(results):
    return {chart.name: chart for chart in charts(Summary(Replicas(results)))}


def black_scholes(spot, vol, strike=100.0, rate=0.05):
    d = (np.log(spot / strike) + rate) / vol + vol / 2
    return spot * ndtr(d) - strike * np.exp(-rate) * ndtr(d - vol)


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    return run(tmp_path_factory.mktemp("plane"), "mimc", "spot = [80, 120], vol = [0.1, 0.4]")


def test_errors_are_root_mean_squares_over_the_box(plane):
    summary = analysis.summarize(plane).squeeze()
    assert summary.rmse == pytest.approx(np.sqrt(((plane.estimate - plane.reference) ** 2).mean()))
    assert summary.variance == pytest.approx(plane.estimate.var("replica", ddof=1).mean())
    assert summary.bias**2 == pytest.approx(max(summary.rmse**2 - summary.variance, 0))


def test_maps_lie_the_right_way_round(plane):
    value, _, error = (panel.image for panel in drawn(plane)["surface"].panels)
    np.testing.assert_allclose(value.values, black_scholes(value.x, value.y[:, None]), atol=1)
    node = plane.sel(component=f"spot={error.x[2]:.15g}, vol={error.y[9]:.15g}").isel(replica=0)
    assert error.values[9, 2] == (node.estimate - node.reference).item()


def test_the_variances_of_a_call_fall_at_their_rates(plane):
    grids, steps, _ = (panel.series[0] for panel in drawn(plane)["levels"].panels)
    assert np.polyfit(np.log(grids.x), np.log(grids.y), 1)[0] == pytest.approx(-3, abs=0.5)
    assert (np.diff(steps.y) < 0).all()


def test_maps_are_drawn_in_both_libraries(plane, tmp_path):
    analysis.figures(plane)["surface"].savefig(tmp_path / "surface.png", dpi=30)
    path = analysis.report(analysis.compare({"a": plane, "b": plane}), tmp_path / "r.html")
    with chromium() as browser, visit(browser, path, 360) as (page, problems):
        assert page.locator("#surface .heatmaplayer image").count() == 6
        assert problems == []


def test_one_parameter_gives_curves(tmp_path):
    results = run(tmp_path, "mlfa", "spot = [80, 120]")
    curve = drawn(results)["surface"].panels[0].series[0]
    np.testing.assert_allclose(curve.y, black_scholes(curve.x, 0.2), atol=1)
    assert len(drawn(results.drop_vars("reference"))["surface"].panels) == 2


def test_three_parameters_give_a_slice_through_the_middle(tmp_path):
    results = run(tmp_path, "mlfa", "spot = [80, 120], vol = [0.1, 0.4], strike = [80, 100]")
    panels = drawn(results)["surface"].panels
    value = panels[0].image
    np.testing.assert_allclose(value.values, black_scholes(value.x, value.y[:, None], 90), atol=1)
    assert [panel.x.label for panel in panels[2:]] == ["spot", "vol", "strike"]
