"""The report as a reader's browser shows it."""

import base64
import csv
import io
import shutil
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import pymc_iot as iot
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import WRITTEN_ROWS, Listing
from pymc_iot.reporting.explorer.bundle import table_scripts
from pymc_iot.reporting.page import _template
from pymc_iot.reporting.trust import Trust
from pymc_iot.tables import write_csv
from pymc_iot.tables.writing import guard

pytestmark = pytest.mark.slow

NAMES = [
    "<script>",
    "$x_1$",
    "=1+1",
    "</td>&amp;\"'",
    "<b>東京%{x}",
    "A_place_with_a_very_long_name_" * 2,
]
NOTE = "<img src=x onerror=alert(1)> {{ 1 + 1 }}"
PHONE = {"width": 390, "has_touch": True, "is_mobile": True}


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
    flows = flows.expand_dims(year=[2020, 2021], axis=1)
    flows = flows * (flows["year"] - 2019)
    flows.attrs = {"source": "</title><script>.csv", "notes": NOTE}
    idata = unfitted(flows, iot.GraphCost(nx.relabel_nodes(six_borders, names)))
    idata.attrs["command"] = "pymc-iot fit '</title><script>.csv'"
    return idata


@pytest.fixture(scope="module")
def pages(demo_fit, awkward_fit, panel_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    europe = iot.example_path("six_countries_coordinates.csv")
    plane = {name: (k, k * k % 5) for k, name in enumerate(NAMES)}
    return {
        "demo": iot.report(demo_fit, folder / "demo.html", europe),
        "awkward": iot.report(awkward_fit, folder / "awkward.html", plane),
        "panel": iot.report(panel_fit, folder / "panel.html", what_if={}),
    }


@pytest.fixture
def visit(browser, pages):
    """Opens a page offline. It must then log nothing, raise nothing and ask for nothing."""
    events, opened = [], []

    def open_page(name, width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True, **options)
        opened.append(page)
        address = pages[name].as_uri()
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: events.append(what))
        local = (address, "data:", "blob:")
        page.on("request", lambda x: None if x.url.startswith(local) else events.append(x))
        page.goto(address)
        page.wait_for_selector("#still", state="hidden")
        return page

    yield open_page
    for page in opened:
        page.close()
    assert events == []


def settled(page):
    page.wait_for_selector("#explorer[aria-busy=false]")


def downloaded(page, within):
    with page.expect_download() as waiting:
        within.get_by_role("button", name="Download CSV").first.click()
    return list(csv.DictReader(io.StringIO(waiting.value.path().read_text("utf-8-sig"))))


def tip_over(page, mark, across=0.5, down=0.5):
    mark.scroll_into_view_if_needed()
    box = mark.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=2)
    page.wait_for_timeout(200)  # Plotly answers the pointer at intervals.
    page.wait_for_selector("#tip")
    return page.locator("#tip").inner_text()


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.parametrize("name", ["demo", "awkward"])
def test_the_page_is_whole_offline_and_fits_the_screen(visit, name, width):
    page = visit(name, width)
    for view in page.get_by_role("radio").all():
        view.check()
        settled(page)
        assert page.locator("#heat .hm image").count() and page.locator("#map .point").count()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.evaluate("scrollTo(0, 0)")
    assert page.locator("#trust h2").bounding_box()["y"] < 400
    for link in page.locator("nav a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    screen = np.array(Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("L"))
    images = page.locator("figure img").all()
    assert len(images) >= 9
    for image in images:
        assert image.evaluate("x => x.complete && x.naturalWidth > 0 && x.alt.length > 0")
        x, y, across, down = (int(image.bounding_box()[k]) for k in ("x", "y", "width", "height"))
        assert across > 300 and (screen[y : y + down, x : x + across] < 240).mean() > 0.02


def test_pointing_gives_the_numbers_of_the_chosen_report(visit, demo_fit):
    page = visit("demo")
    page.get_by_role("combobox", name="report").select_option("sender")
    settled(page)
    cell = iot.residuals(demo_fit).sel(report="sender", origin="PL", destination="DE")
    lines = tip_over(page, page.locator("#heat .hm image"), 1.5 / 6, 5.5 / 6).splitlines()
    assert lines[:2] == ["PL → DE", f"Observed: {cell['observed'].item():,.0f}"]
    fitted = words.estimate(*(cell[name].item() for name in ("fitted", "lower", "upper")))
    assert lines[2] == "Fitted: {} {}".format(*fitted)

    arrows, places = (page.locator("#map .trace:has(.point)").nth(k) for k in (0, 1))
    largest = iot.residuals(demo_fit)["observed"].sel(report="sender").to_series().idxmax()
    assert tip_over(page, arrows.locator(".point").last).startswith(" → ".join(largest))
    assert tip_over(page, places.locator(".point").nth(2)) == "DK"
    page.mouse.down()
    page.mouse.up()
    settled(page)
    assert page.get_by_role("combobox", name="Place").input_value() == "DK"
    assert arrows.locator(".point").count() == 10


def test_the_keyboard_reaches_everything(visit, demo_fit):
    page = visit("demo")
    page.get_by_role("radio", name="Flows").focus()
    for key in ["ArrowRight"] * 3 + ["Tab", "ArrowDown"]:
        page.keyboard.press(key)
        settled(page)
    assert page.get_by_role("radio", name="Residuals").is_checked()

    def tab_to(selector):
        for _ in range(20):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"Tab never reached {selector}")

    def seen():
        return page.locator("#heat").evaluate("x => x.layout.xaxis.range")

    tab_to("#heat")
    page.keyboard.press("+")
    assert seen() == pytest.approx([0.7, 4.3])
    page.keyboard.press("ArrowRight")
    assert seen() == pytest.approx([1.42, 5.02])
    page.keyboard.press("0")
    assert seen() == [-0.5, 5.5]

    tab_to("#pairs input")
    page.keyboard.type("pl")
    tab_to("#pairs th:nth-child(5) button")
    page.keyboard.press("Enter")
    cells = iot.residuals(demo_fit).sel(report="receiver").to_dataframe()
    wanted = cells.loc[[("CZ", "PL"), ("PL", "CZ")]].sort_values("observed", ascending=False)
    rows = downloaded(page, page.locator("#pairs"))
    assert [(row["Origin"], row["Destination"]) for row in rows] == list(wanted.index)
    for name, column in {"Residual": "residual", "Fitted upper": "upper"}.items():
        np.testing.assert_allclose([float(x[name]) for x in rows], wanted[column], rtol=1e-5)


def test_written_tables_sort_by_value_with_their_folded_rows(visit, demo_fit):
    table = visit("demo").locator(".listing", has_text="receiver").first
    table.get_by_role("button", name="receiver").click()
    table.get_by_role("button", name="receiver").click()
    flows = iot.residuals(demo_fit)["observed"].sel(report="receiver").to_series().dropna()
    assert table.locator("td").first.inner_text() == " → ".join(flows.idxmin())
    rows = downloaded(table.page, table)
    assert [float(row["receiver"]) for row in rows] == sorted(flows)
    assert all(float(x["Estimate lower"]) < float(x["Estimate upper"]) for x in rows)


def test_names_stay_text_in_the_explorer_and_its_downloads(visit):
    page = visit("awkward")
    for labels in ("#heat .ytick text", "#map .textpoint text"):
        assert set(NAMES[:5]) <= set(page.locator(labels).all_text_contents())
    tip = tip_over(page, page.locator("#heat .hm image"), 0.5 / 6, 3.5 / 6)
    assert tip.startswith(f"{NAMES[3]} → {NAMES[0]}")
    rows = downloaded(page, page.locator("#pairs"))
    assert {row["Origin"] for row in rows} == set(map(guard, NAMES))
    assert {row["report"] for row in rows} == {"<b>sender"}


def test_a_year_can_be_chosen(visit, awkward_fit):
    page = visit("awkward")
    assert page.locator("#pairs td").nth(3).inner_text() == "2021"
    table = awkward_fit["constant_data"]["flow_table"]
    for k, year in enumerate(["2020", "2021"]):
        page.get_by_role("combobox", name="year").select_option(year)
        settled(page)
        rows = downloaded(page, page.locator("#pairs"))
        assert sum(float(row["Observed"]) for row in rows) == table[0, k].sum()


def test_costs_that_were_not_learned_are_grey(visit):
    page = visit("awkward")
    page.get_by_role("radio", name="Costs").check()
    settled(page)
    heat = page.locator("#heat .hm image").first
    red, green, blue = (
        Image.open(io.BytesIO(heat.screenshot()))
        .convert("RGB")
        .resize((6, 6), Image.Resampling.NEAREST)
        .getpixel((1, 0))
    )
    assert (red, green, blue) == (0xA9, 0xAF, 0xB7)
    assert page.locator("#pairs tbody tr:not(.doubtful)").count() == 0


def tap(page, mark, across=0.5, down=0.5, aside=0):
    """The numbers that are still shown a moment after a tap."""
    mark.scroll_into_view_if_needed()
    box = mark.bounding_box()
    page.touchscreen.tap(box["x"] + across * box["width"] + aside, box["y"] + down * box["height"])
    page.wait_for_timeout(300)
    assert page.locator("#tip").is_visible()
    shown = page.locator("#tip").bounding_box()
    assert shown["x"] >= 0 and shown["x"] + shown["width"] <= 390 and 0 <= shown["y"] < 900
    return page.locator("#tip").inner_text()


def test_a_tap_gives_the_numbers(visit):
    page = visit("demo", **PHONE)
    assert tap(page, page.locator("#heat .hm image"), 1.5 / 6, 5.5 / 6).startswith("PL → DE")
    arrows, places = (page.locator("#map .trace:has(.point)").nth(k) for k in (0, 1))
    assert "Observed: 136,927" in tap(page, arrows.locator(".point").last, aside=5)
    box = places.locator(".point").nth(2).bounding_box()
    page.touchscreen.tap(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    assert page.get_by_role("combobox", name="Place").input_value() == "DK"


def named_download(within, button="Download CSV"):
    with within.page.expect_download() as waiting:
        within.get_by_role("button", name=button).first.tap()
    frame = pd.read_csv(waiting.value.path(), encoding="utf-8-sig")
    return waiting.value.suggested_filename, frame


def test_a_pair_is_found_in_any_notation_year_and_view(visit, panel_fit):
    page, flows = visit("panel", **PHONE), panel_fit["constant_data"]["flow_table"]
    pairs = page.locator("#pairs")

    def first_row():
        return pairs.locator("tbody tr").first.locator("td").all_inner_texts()[:4]

    def wanted(year):
        return ["P2", "P1", str(year), f"{flows.loc[year, 'P2', 'P1'].item():.0f}"]

    # P20 and P12 match too, but come later.
    for query in ("P2 → P1", "p2->p1", "P2 to P1"):
        pairs.locator("input").fill(query)
        assert first_row() == wanted(2021)
    pairs.locator("input").fill("P21 <-> P20")
    assert pairs.locator("tbody tr").count() == 2
    pairs.locator("input").fill("P2 → P1 (2020)")
    assert first_row() == wanted(2020)
    page.get_by_role("combobox", name="year").select_option("2021")
    assert first_row() == wanted(2021)
    page.get_by_role("radio", name="Residuals").tap()
    settled(page)
    assert first_row()[:3] == wanted(2021)[:3]

    name, part = named_download(pairs)
    assert name == f"residuals_2021_{len(part)}_of_462_rows.csv"
    name, whole = named_download(pairs, "Download every pair and year")
    assert name == "residuals.csv" and len(whole) == 2 * 462
    assert whole["Observed"].sum() == flows.sum() - np.trace(flows.sum("year"))

    table = page.locator("#forecast .listing")
    assert table.locator(".sideways").is_visible()
    name, forecast = named_download(table)
    assert name == "forecast.csv" and len(forecast) == 462 > WRITTEN_ROWS
    last = forecast.iloc[-1]
    table.locator("input").fill(last["Move"])
    assert table.locator("td").first.inner_text() == last["Move"]
    draws = iot.forecast(panel_fit, 3).loc[:, :, 2024, *last["Move"].split(" → ")]
    assert last["Forecast for 2024 upper"] == pytest.approx(draws.quantile(0.95).item(), rel=0.06)


def test_a_table_with_no_room_for_every_row_says_so(visit, pages, monkeypatch, tmp_path):
    monkeypatch.setattr("pymc_iot.reporting.blocks.MOST_PACKED", 10)
    rows = [[f"A → B{k}", str(k)] for k in range(500)]
    blocks = [Listing(["Move", "Flow"], rows, "lr", name="flows", elsewhere="iot.harmonise")]
    html = _template().render(
        title="",
        subtitle="",
        trust=Trust("sound", "", "", {}, []),
        sections=[("a", "A", blocks)],
        scripts=table_scripts(),
    )
    (path := tmp_path / "cut.html").write_text(html, "utf-8")
    monkeypatch.setitem(pages, "cut", path)
    section = visit("cut", **PHONE).locator("#a")
    section.locator("input").fill("A → B499")
    assert "0 of the first 400 rows" in section.inner_text()
    assert "only the first 400 of 500 rows. iot.harmonise gives" in section.inner_text()
    section.locator("input").fill("")
    assert named_download(section)[0] == "flows_400_of_500_rows.csv"


def other_kind(kind, counts):
    """A quick fit, the arguments of its report, a section, and a row to look up there."""
    rng, places = np.random.default_rng(0), list("ABCDEFGHIJ")
    quick = {"method": "laplace", "progressbar": False, "random_seed": 1}
    if kind == "couples":
        left = pd.DataFrame(rng.normal(size=(400, 3)), columns=["his_a", "his_b", "his_c"])
        right = (left + 2 * rng.normal(size=left.shape)).rename(columns=lambda x: f"her{x[3:]}")
        return iot.sample(iot.build_matching(left, right), 100, **quick), {}, "findings", "his_c"
    facts = {"distance": pd.DataFrame(rng.random((10, 10)), places, places)}
    flows = (counts(places) * np.exp(3 - 2 * facts["distance"].to_numpy())).round()
    choices, arguments, found = {"diagonal": "include"}, {}, ("explore", "J → A")
    if kind == "singles":
        choices["unmatched"] = (pd.Series(900, places), pd.Series(700, places))
    elif kind == "totals":
        choices |= {"outflows": flows.sum("destination"), "inflows": flows.sum("origin")}
        flows, quick = flows * np.nan, quick | {"method": "nuts", "tune": 100, "chains": 1}
    elif kind == "attributes":
        choices |= {"pull": np.log(flows.sum("origin")), "constrained": "origin"}
    else:
        arguments = {"equilibrium": {"substitution": 5, "close": [("A", "B")], "max_draws": 50}}
        found = ("equilibrium", "J")
    model = iot.build_model(flows, iot.LinearCost(facts), **choices)
    return iot.sample(model, 100, **quick), arguments, *found


@pytest.mark.parametrize("kind", ["singles", "couples", "equilibrium", "totals", "attributes"])
def test_other_kinds_of_report_work_on_a_phone(kind, visit, pages, counts, tmp_path, monkeypatch):
    idata, arguments, section, query = other_kind(kind, counts)
    monkeypatch.setitem(pages, kind, iot.report(idata, tmp_path / "report.html", **arguments))
    page = visit(kind, **PHONE)
    within = page.locator(f"#{section}")
    within.locator("input[type=search]").first.fill(query)
    assert within.locator("td").first.inner_text() == query.split()[0]
    assert len(named_download(within)[1]) >= 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert "We used pymc_iot" in page.locator("#methods").inner_text()
    if kind != "couples":
        assert tap(page, page.locator("#heat .hm image").first, 0.05, 0.95).startswith("J → A")


def test_no_other_script_can_run(browser, pages):
    page = browser.new_page(offline=True)
    page.goto(pages["demo"].as_uri())
    add = "document.head.append(Object.assign(document.createElement('script'), {text: 'ran = 1'}))"
    page.evaluate(add)
    assert page.evaluate("typeof ran") == "undefined"
    page.close()


def test_print_keeps_the_plots_and_tables_and_drops_the_buttons(visit):
    page = visit("demo")
    page.emulate_media(media="print")
    assert page.locator("#map").is_visible() and page.locator("#pairs td").first.is_visible()
    assert page.locator(".tools button:visible, .tools input:visible").count() == 0


def test_names_stay_text_in_the_page_and_its_plots(browser, pages):
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto(pages["awkward"].as_uri())
    text = page.locator("body").inner_text()
    assert all(name in text for name in [*NAMES, NOTE, "<b>sender"])
    assert page.locator("#still").is_visible() and page.locator("#explorer").is_hidden()
    assert page.title().endswith("</title><script>.csv")
    for title in ("Cost of crossing", "Net cost", "Residuals", "Posterior of p"):
        source = page.locator(f'img[alt^="{title}"]').first.get_attribute("src")
        drawing = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        labels = [x.text or "" for x in drawing.findall(".//{*}text")]
        assert set(NAMES[:3]) <= {label.removeprefix("2021, ") for label in labels}
    page.close()


def test_names_stay_text_in_the_summary(awkward_fit):
    file = io.StringIO()
    write_csv(iot.summary(awkward_fit), file, index=True)
    lines = file.getvalue().splitlines()
    assert any(line.startswith('"p[2021, =1+1]",') for line in lines)
    assert not any(line.lstrip('"')[0] in "=+-@" for line in lines)
