"""The report as a reader's browser shows it."""

import base64
import io
import shutil
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from PIL import Image

import pymc_iot as iot
from pymc_iot.tables import write_csv

NAMES = ["<script>", "$x_1$", "=1+1", "</td>&amp;\"'", "東京", "A_place_with_a_very_long_name_" * 2]
NOTE = "<img src=x onerror=alert(1)> {{ 1 + 1 }}"


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update"]
        browser = driver.chromium.launch(executable_path=chromium, args=flags)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def awkward_fit(six_flows, six_borders, unfitted):
    names = dict(zip(six_flows["origin"].values, NAMES, strict=True))
    flows = six_flows.assign_coords(origin=NAMES, destination=NAMES, report=["<b>sender", "$in$"])
    flows.attrs = {"source": "</title><script>.csv", "notes": NOTE}
    idata = unfitted(flows, iot.GraphCost(nx.relabel_nodes(six_borders, names)))
    idata.attrs["command"] = "pymc-iot fit '</title><script>.csv'"
    return idata


@pytest.fixture(scope="module")
def pages(demo_fit, awkward_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    fits = {"demo": demo_fit, "awkward": awkward_fit}
    return {name: iot.report(idata, folder / f"{name}.html") for name, idata in fits.items()}


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.parametrize("name", ["demo", "awkward"])
def test_the_page_is_whole_offline_and_fits_the_screen(browser, pages, name, width):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    events, requests = [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: events.append(what))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(pages[name].as_uri())

    assert page.locator("script").count() == 0
    assert page.locator("#trust h2").bounding_box()["y"] < 400
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for link in page.locator("nav a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    screen = np.array(Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("L"))
    images = page.locator("figure img").all()
    assert len(images) >= 9
    for image in images:
        assert image.evaluate("x => x.complete && x.naturalWidth > 0 && x.alt.length > 0")
        x, y, across, down = (int(image.bounding_box()[k]) for k in ("x", "y", "width", "height"))
        assert across > 300 and (screen[y : y + down, x : x + across] < 240).mean() > 0.02
    assert events == []
    assert [url for url in requests if not url.startswith("data:")] == [pages[name].as_uri()]
    page.close()


def test_names_stay_text_in_the_page_and_its_plots(browser, pages):
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto(pages["awkward"].as_uri())
    text = page.locator("body").inner_text()
    assert all(name in text for name in [*NAMES, NOTE, "<b>sender"])
    assert page.title().endswith("</title><script>.csv")
    for title in ("Cost of crossing", "Net cost", "Residuals", "Posterior of p"):
        source = page.locator(f'img[alt^="{title}"]').first.get_attribute("src")
        drawing = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert set(NAMES[:3]) <= {x.text for x in drawing.findall(".//{*}text")}
    page.close()


def test_names_stay_text_in_the_summary(awkward_fit):
    file = io.StringIO()
    write_csv(iot.summary(awkward_fit), file, index=True)
    lines = file.getvalue().splitlines()
    assert any(line.startswith("p[=1+1],") for line in lines)
    assert not any(line.lstrip('"')[0] in "=+-@" for line in lines)
