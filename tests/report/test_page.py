"""report.html in headless Chromium."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from conftest import AWKWARD_NAMES, awkward_table
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from torchmgm import (
    MixedGraphicalModel,
    StabilitySelection,
    TunedMixedGraphicalModel,
    VaryingGraphicalModel,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning", "ignore:Glyph")


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1400,1000"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.set_network_conditions(offline=True, latency=0, throughput=0)
        yield chrome


class Page:
    def __init__(self, browser, estimator, folder):
        estimator.export(folder, title="<i>survey</i>")
        self.browser, self.estimator = browser, estimator
        self.address = (folder / "report.html").as_uri()
        browser.get(self.address)

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def one(self, selector):
        return self.all(selector)[0]

    def column(self, number):
        return [cell.text for cell in self.all(f"#edges td:nth-child({number})")]

    def pairs(self):
        return {frozenset(pair) for pair in zip(self.column(1), self.column(2), strict=True)}


@pytest.fixture(autouse=True)
def quiet_console(browser):
    yield
    assert browser.get_log("browser") == []


@pytest.fixture(scope="module")
def fitted(browser, tmp_path_factory):
    model = MixedGraphicalModel(0.1).fit(awkward_table().assign(**{"<u>same</u>": 1}))
    return Page(browser, model, tmp_path_factory.mktemp("page"))


@pytest.fixture
def page(fitted):
    fitted.browser.get(fitted.address)
    return fitted


def test_names_settings_and_notices_are_text(page):
    assert set(AWKWARD_NAMES) < {*page.column(1), *page.column(2)}
    assert page.one("#title").text == "<i>survey</i>"
    assert "'<u>same</u>' (constant)" in page.one("#notices").text
    assert "rho\n0.1" in page.one("#settings").text
    page.all(".node")[3].click()
    assert "<img src=x" in page.one("#about").text
    assert not page.all("b, u, img, #title i, [src], a[href]")


def test_a_click_shows_a_nodes_neighbours(page):
    graph, name = page.estimator.to_networkx(), AWKWARD_NAMES[4]
    page.all(".node")[4].click()
    assert page.pairs() == {frozenset(edge) for edge in graph.edges(name)}
    assert page.one("#heading").text.startswith(f"{name}: {graph.degree(name)} neighbour")
    page.one("#reset").click()
    assert len(page.pairs()) == graph.number_of_edges()


def test_search(page):
    page.one("#search").send_keys("X_1")
    assert len(page.all(".node.found")) == 1
    assert page.pairs() and all("$x_1$" in pair for pair in page.pairs())


def test_the_slider_hides_weak_edges(page):
    page.one("#slider").click()
    kept = (
        page.estimator.evidence_["strength"] >= float(page.one("#slider").get_property("value"))
    ).sum()
    assert 0 < kept == len(page.pairs()) == len(page.all("#links > :not(.hidden)"))
    assert page.all("#links > .hidden")


def test_sorting(page):
    weights = list(map(float, page.column(5)))
    assert weights == sorted(weights, reverse=True)
    page.all("#edges th")[4].click()
    assert list(map(float, page.column(5))) == sorted(weights)
    page.all("#edges th")[2].click()
    assert page.column(3) == sorted(page.estimator.edges_["kind"])


def test_zoom_and_drag(page):
    def view():
        return list(map(float, page.one("#graph").get_dom_attribute("viewBox").split()))

    whole = view()
    page.one("#zoom-in").click()
    closer = view()
    assert closer[2] < whole[2]
    ActionChains(page.browser).drag_and_drop_by_offset(page.one("#graph"), 80, 0).perform()
    assert view()[0] < closer[0]
    origin = ScrollOrigin.from_element(page.one("#graph"))
    ActionChains(page.browser).scroll_from_origin(origin, 0, -300).pause(0.5).perform()
    assert view()[2] < closer[2]


def test_the_slider_of_stability_selection_starts_at_the_threshold(browser, tmp_path):
    stable = StabilitySelection(rhos=[0.15], n_subsamples=10, threshold=0.9).fit(awkward_table())
    page = Page(browser, stable, tmp_path)
    assert page.one("#measure").text == "frequency" and len(page.pairs()) == len(stable.edges_)
    page.one("#slider").send_keys(Keys.HOME)
    assert len(page.pairs()) == (stable.frequencies_ >= 0.3).sum() / 2 > len(stable.edges_)


def test_the_tuned_model_shows_q_values_and_filters_by_them(browser, tmp_path):
    tuned = TunedMixedGraphicalModel().fit(awkward_table())
    page = Page(browser, tuned, tmp_path)
    assert len(page.pairs()) == len(tuned.edges_) and "<0.001" in page.column(6)
    for key, fdr in ((Keys.HOME, 1e-6), (Keys.END, 0.25)):
        page.one("#q-slider").send_keys(key)
        assert len(page.pairs()) == len(tuned.evidence_at(fdr))


def two_traits():
    random = np.random.default_rng(0)
    items = random.normal(size=(400, 2)).repeat(5, axis=1) + random.normal(size=(400, 10))
    return pd.DataFrame(items).add_prefix("item ")


def test_communities_colour_the_nodes_on_request_and_centralities_are_listed(browser, tmp_path):
    page = Page(browser, MixedGraphicalModel(0.1).fit(two_traits()), tmp_path)

    def fills():
        return {node.value_of_css_property("fill") for node in page.all(".node")}

    assert len(fills()) == 1
    page.one("#colour").click()
    assert len(fills()) == page.estimator.communities().nunique() > 1
    page.one("#centrality summary").click()
    listed = [cell.text for cell in page.all("#indices td:nth-child(1)")]
    assert listed == list(
        page.estimator.centrality()["strength"].sort_values(ascending=False).index
    )


def test_clicking_an_edge_draws_its_relation_and_the_page_holds_no_rows(browser, tmp_path):
    table = awkward_table().assign(bowl=lambda t: t["d"] ** 2 + np.cos(7 * t.index) / 3)
    page = Page(browser, TunedMixedGraphicalModel().fit(table), tmp_path)
    assert not page.one("#relation").is_displayed()
    next(row for row in page.all("#edges tbody tr") if "curved" in row.text).click()
    assert page.one("#relation-title").text == "bowl, against d"
    heights = [float(p.split(",")[1]) for p in page.one("polyline").get_attribute("points").split()]
    assert max(heights[0], heights[-1]) < heights[len(heights) // 2] - 50  # a U, as y runs down
    ActionChains(browser).move_to_element(page.all("#areas path")[-2]).click().perform()
    assert page.one("#relation").is_displayed() and "bowl" not in page.one("#relation-title").text
    text = (tmp_path / "report.html").read_text("utf-8")
    assert not [value for value in table["d"] if f"{value:.6f}" in text]


def test_the_slider_of_a_varying_graph_shows_one_point_at_a_time(browser, tmp_path):
    table = two_traits().assign(age=np.linspace(20, 60, 400))
    page = Page(browser, VaryingGraphicalModel(n_points=3).fit(table, "age"), tmp_path)
    page.one("#point").send_keys(Keys.ARROW_RIGHT)
    assert [caption.text for caption in page.all("figcaption")] == ["", "age = 40 (point 2)", ""]


def test_the_bound_in_the_summary_follows_the_slider(browser, tmp_path):
    stable = StabilitySelection(n_subsamples=20).fit(awkward_table())
    page = Page(browser, stable, tmp_path)
    assert f"At most {stable.false_edge_bound_:.2f} false" in page.one("#summary").text
    page.one("#slider").send_keys(Keys.END)
    strictest = stable.set_threshold(1)
    assert f"At most {strictest.false_edge_bound_:.2f} false" in page.one("#summary").text
    assert f"Edges at this cut: {len(strictest.edges_)}." in page.one("#summary").text


def test_a_large_graph_shows_the_neighbourhood_of_an_exact_match(browser, tmp_path):
    values = np.random.default_rng(0).normal(size=(60, 1100))
    values[:, 1:200:2] += 2 * values[:, 0:200:2]
    model = MixedGraphicalModel(1.4, interactions=False).fit(pd.DataFrame(values).add_prefix("g"))
    page = Page(browser, model, tmp_path)
    assert len(page.all(".node")) == 200 and "of the 1100 nodes" in page.one("#partial").text
    page.one("#search").send_keys("g1")
    assert page.pairs() == {frozenset(["g0", "g1"])} and len(page.all(".node")) == 2

    browser.execute_script("URL.createObjectURL = (file) => { window.saved = file; return '#'; }")
    browser.execute_script("HTMLAnchorElement.prototype.click = () => {}")
    page.one("#save").click()
    saved = ElementTree.fromstring(browser.execute_async_script("saved.text().then(arguments[0])"))
    assert {text.text for text in saved.iterfind(".//{*}text")} == {"g0", "g1"}
    assert "stroke" in saved.find(".//{*}line").get("style")
