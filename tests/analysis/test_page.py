import pytest

from mlsa_dist import InputError, analysis
from tests.analysis.browser import chromium, visit
from tests.analysis.synthetic import HOSTILE, THREE, Law, synthetic, with_chains

COUNT_MARKS = """() => [...document.querySelectorAll(".plot")].map(
    (plot) => plot.querySelectorAll(".scatterlayer path, .heatmaplayer image").length)"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    laws = THREE | {label: Law(2.5, 3 + i, levels=3) for i, label in enumerate(HOSTILE)}
    results = with_chains(synthetic(laws, replicas=12, cases=2))
    results.level_resolution[:, 1] = results.level_resolution[:, 1] / results.accuracy
    results.status[0, 3, 0, 0], results.message[0, 3, 0, :2] = 2, "<b>failed</b>"
    results = results.assign_coords({"component": ["<b>var"], "<b>key": ("case", [1.0, 2.0])})
    results.attrs["study"] = {"name": "</title><b>", "methods": {label: {} for label in laws}}
    results.attrs["sources"] = {"<b>f": "return x < y  # </pre><script>alert(1)</script>"}
    return analysis.report(results, tmp_path_factory.mktemp("report") / "report.html")


@pytest.mark.parametrize("width", [1280, 360])
def test_every_figure_is_drawn_offline_and_fits(browser, report, width):
    with visit(browser, report, width) as (page, problems):
        assert page.locator(".chart").count() == 11
        assert min(page.evaluate(COUNT_MARKS)) > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("#finding").bounding_box()["y"] < 300

        assert page.locator("b, img").count() == 0
        assert page.title().startswith("</title><b>")
        assert page.locator("#cost .legend span").all_text_contents()[3:9] == HOSTILE
        assert page.locator("#cases .xtitle").first.text_content() == "<b>key"
        assert "<b>failed</b>" in page.locator("#warnings").text_content()
        assert "<script>alert(1)" in page.locator("#provenance pre").first.text_content()
        assert problems == []


def test_the_legend_hides_methods_and_a_point_tells_its_name(browser, tmp_path):
    results = synthetic({label: Law(2, 30**i) for i, label in enumerate(HOSTILE[::3])}, replicas=6)
    with visit(browser, analysis.report(results, tmp_path / "r.html")) as (page, problems):
        points = page.locator("#cost .plot").first.locator(".point")
        for index, label in enumerate(HOSTILE[::3]):
            points.nth(4 * index + 1).hover(force=True)
            page.locator("#cost .hovertext").filter(has_text=label).wait_for()
        assert points.count() == 8
        page.locator("#cost .legend button").first.click()
        points.nth(4).wait_for(state="detached")
        assert points.count() == 4
        assert problems == []


def test_a_store_with_nothing_finished_still_has_a_report(tmp_path):
    results = synthetic()
    results.status[:] = 0
    page = analysis.report(results, tmp_path / "new" / "r.html").read_text("utf-8")
    assert "No replica has finished." in page
    assert "0 replicas done, 600 pending" in page


def test_a_path_that_cannot_be_a_page_is_refused_and_nothing_is_left(tmp_path):
    results = synthetic(replicas=2)
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(InputError, match=r"Cannot write .*folder\.html"):
        analysis.report(results, tmp_path / "folder.html")
    with pytest.raises(InputError, match=r"must end in \.html"):
        analysis.report(results, tmp_path / "study.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["folder.html"]
