import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.markers import CARETUP

from mlsa_dist import analysis
from mlsa_dist.analysis import export, paper, traces
from mlsa_dist.analysis.plots import charts, spec
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.tables import Summary
from tests.analysis.synthetic import HOSTILE, Law, synthetic, with_chains


def drawn(results):
    return {chart.name: chart for chart in charts(Summary(Replicas(results)))}


def of(panel, label):
    return next(series for series in panel.series if series.style.label == label)


def test_only_what_the_store_supports_is_drawn():
    assert list(drawn(synthetic({"sa": Law()}, [0.1], replicas=5))) == ["cost", "coverage"]
    assert list(drawn(with_chains(synthetic(cases=2)))) == [
        *("cost", "accuracy", "speedup", "levels", "histograms", "qq", "coverage", "cases"),
        *("refinements", "trajectories"),
    ]
    unknown = drawn(synthetic().drop_vars("reference"))
    assert "coverage" not in unknown
    assert "excludes bias" in unknown["cost"].panels[0].y.label


def test_guides_have_the_slopes_of_the_theory():
    chart = drawn(synthetic())["cost"]
    guides = [s for s in chart.panels[0].series if s.style.marker is None]
    slopes = [np.diff(np.log(s.x)) / np.diff(np.log(s.y)) for s in guides]
    np.testing.assert_allclose(np.ravel(slopes), [-2, -2.5, -3])


def test_a_guide_stays_by_its_points_when_overheads_set_the_time():
    results = synthetic({"sa": Law(3, bias=1, sd=0)})
    results["seconds"] = 1e-3 + 1e-9 * results.cost
    guide, points = drawn(results)["cost"].panels[1].series
    beside = np.interp(np.log(guide.y), np.log(points.y[::-1]), np.log(points.x[::-1]))
    assert np.abs(np.log(guide.x) - beside).max() < 0.15 * np.ptp(np.log(points.x))


def test_a_bar_that_is_cut_ends_in_an_arrowhead(monkeypatch):
    results = synthetic({"sa": Law()}, [0.1])
    assert "arrowhead" not in drawn(results)["cost"].caption
    monkeypatch.setattr(spec, "_LONGEST_BAR", 1.05)
    chart = drawn(results)["cost"]
    assert "arrowhead" in chart.caption
    top = 1.05 * chart.panels[0].series[0].y[0]
    arrow = traces.plot(chart.panels[0], chart.legend)["data"][-1]
    assert (arrow["marker"]["symbol"], arrow["y"]) == ("arrow-up", [pytest.approx(top)])
    lines = paper.draw(chart).axes[0].lines
    assert [line.get_ydata()[0] for line in lines if line.get_marker() == CARETUP] == [top]


def test_figures_take_the_width_of_a_column():
    figure = analysis.figures(synthetic(replicas=2), width="8.4cm")["cost"]
    figure.draw_without_rendering()
    assert figure.get_figwidth() == pytest.approx(8.4 / 2.54)
    upper, lower = (axes.get_position() for axes in figure.axes)
    assert upper.y0 > lower.y1
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    with pytest.raises(ValueError, match=r"width must be .* not '8,4 cm'"):
        analysis.figures(synthetic(replicas=2), width="8,4 cm")


def test_methods_keep_a_style_of_their_own_everywhere():
    results = with_chains(synthetic({f"m{i}": Law(levels=3) for i in range(9)}, replicas=20))
    results.attrs["study"] = {"methods": {label: {} for label in results.method.values}}
    styles = {s for chart in drawn(results).values() for s in chart.legend if s.marker}
    assert len(styles) == len({s.colour for s in styles}) == len({s.marker for s in styles}) == 9
    assert drawn(results.isel(method=[7]))["cost"].legend[0] in styles


def test_bias_over_h_shows_its_constant():
    results = synthetic({"sa": Law(3, bias=2, sd=0)})
    results["level_resolution"] = 0 * results.level_resolution + 1 / results.accuracy
    plain, scaled = (of(panel, "sa") for panel in drawn(results)["bias"].panels)
    np.testing.assert_allclose(plain.y, 2 * plain.x)
    np.testing.assert_allclose(scaled.y, 2)
    np.testing.assert_allclose(scaled.x, [16, 32, 64, 128])


def test_one_long_replica_gives_bias_its_error_bars():
    results = synthetic({"sa": Law(3, bias=2, sd=0.1)}, replicas=1)
    results["level_resolution"] = 0 * results.level_resolution + 1 / results.accuracy
    scaled = of(drawn(results)["bias"].panels[1], "sa")
    np.testing.assert_allclose(scaled.high - scaled.y, 0.196, rtol=1e-3)


def test_many_cases_share_their_rmse_with_their_neighbours():
    results = synthetic({"sa": Law(sd=0)}, [0.1], replicas=1, cases=50)
    strikes = np.random.default_rng(0).permutation(50) + 100.0
    results = results.assign_coords(strike=("case", strikes))
    results["estimate"] += results.strike // 5
    rmse = of(drawn(results)["cases"].panels[1], "sa")
    np.testing.assert_allclose(rmse.x, np.arange(102, 150, 5))
    np.testing.assert_allclose(rmse.y, np.arange(20, 30))


@pytest.mark.parametrize("methods", [3, 4, 9])
def test_legends_fit_their_figure(methods):
    laws = {
        f"ml{i}" if methods < 9 else f"sigma-admlsa-{i}": Law(2 + i / 2) for i in range(methods)
    }
    figure = paper.draw(drawn(synthetic(laws, replicas=2))["cost"])
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width


def test_histograms_are_densities_beside_the_reported_law():
    results = synthetic({"sa": Law(bias=3)}, replicas=3000)
    results["stderr"] *= 2
    panel = drawn(results)["histograms"].panels[0]
    bars, law = panel.series[0], of(panel, "limit law, as reported")
    assert np.trapezoid(bars.y, bars.x) == pytest.approx(1)
    assert law.x[law.y.argmax()] == pytest.approx(3, abs=4 / np.sqrt(3000))
    assert law.y.max() == pytest.approx(1 / (2 * np.sqrt(2 * np.pi)))


def test_refinements_and_trajectories_show_what_is_stored():
    found = drawn(with_chains(synthetic(replicas=400)))
    np.testing.assert_allclose(of(found["refinements"].panels[0], "multi").y, [80, 20])
    rms = found["trajectories"].panels[0].series[-1]
    np.testing.assert_allclose(rms.y, np.sqrt(1 / rms.x**2 + 1 / rms.x), rtol=4 / np.sqrt(800))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 2), st.sampled_from([1, 2, 6, 30]))
@pytest.mark.filterwarnings("error")
def test_ragged_and_degenerate_stores_can_be_reported(seed, cases, replicas):
    rng = np.random.default_rng(seed)
    results = with_chains(synthetic(cases=cases, replicas=replicas, seed=seed))
    results.status[:] = rng.choice(3, results.status.shape, p=rng.dirichlet([1, 2, 1]))
    results.status[:, rng.integers(3), rng.integers(4)] = 0
    for name in rng.choice(["estimate", "stderr", "cost", "seconds", "level_variance"], 2):
        results[name][:, rng.integers(3)] = rng.choice([0, 2, np.nan, 1e200])
    if rng.random() < 0.3:
        results.reference[0] = np.nan
    summary = Summary(Replicas(results))
    assert sum(r["done"] + r["pending"] + r["failed"] for r in summary.rows) == results.status.size
    assert "nan" not in export.to_latex(summary) + " ".join(summary.finding)
    for chart in charts(summary):
        assert all(traces.plot(panel, chart.legend)["data"] for panel in chart.panels)


@pytest.mark.filterwarnings("error")
def test_matplotlib_draws_the_same_numbers_and_plain_labels(tmp_path):
    results = synthetic(dict.fromkeys(HOSTILE, Law()), replicas=10)
    figure = analysis.figures(results)["cost"]
    figure.savefig(tmp_path / "cost.svg")
    assert [text.get_text() for text in figure.legends[0].get_texts()][:6] == HOSTILE
    line = next(line for line in figure.axes[0].lines if line.get_label() == "=1+1")
    summary = analysis.summarize(results).isel(method=1)
    np.testing.assert_array_equal(line.get_data(), [summary.cost, summary.rmse])
    assert (figure.axes[0].get_xscale(), figure.axes[0].get_yscale()) == ("log", "log")
