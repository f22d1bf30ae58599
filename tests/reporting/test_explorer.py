"""The numbers that the report's explorer carries, and its what-if."""

import base64
import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.path import Path as Polygon

import pymc_iot as iot
from pymc_iot.model.table import Table
from pymc_iot.ops.transport import few_solves
from pymc_iot.reporting.blocks import picture
from pymc_iot.reporting.explorer import bundle, what_if
from pymc_iot.reporting.explorer.outlines import outlines
from pymc_iot.reporting.explorer.selection import largest, what_is_left_out
from pymc_iot.reporting.study import Study

COORDINATES = iot.example_path("six_countries_coordinates.csv")


def unpacked(text):
    return json.loads(gzip.decompress(base64.b64decode(text)))


def test_the_page_carries_the_what_if_that_predict_gives(linear_fit, tmp_path):
    asked = {"close": [("A", "B")], "max_draws": 100}
    page = iot.report(linear_fit, tmp_path / "report.html", what_if=asked).read_text("utf-8")
    data = unpacked(re.search(r'id="explorer" data-packed="(.+?)"', page)[1])
    with few_solves():  # The page's solver. Another's last digits would show in a change near 0.
        wanted = iot.predict(linear_fit, summary=True, **asked)
    usual = iot.predict(linear_fit, summary=True, **asked)
    np.testing.assert_allclose(wanted["flow"], usual["flow"], rtol=1e-7)
    names = ["change", "change_lower", "change_upper"]
    for field, name in zip(data["columns"]["Change"]["fields"], names, strict=True):
        carried = np.array(field["values"], float).reshape(12, 12)
        np.testing.assert_allclose(carried, wanted[name].unstack(), rtol=1e-5)
    assert "What if: A ↔ B closed. The flow that changes most is" in page
    assert "An example" not in page and data["map"] is None


def test_the_example_is_labelled_and_its_sentence_has_the_largest_change(linear_fit):
    text = next(what_if.what_if_findings(what_if.ask(Study(linear_fit), None))).text
    wanted = iot.predict(linear_fit, scale=0.9, summary=True, max_draws=200)
    origin, destination = pair = wanted["change"].abs().idxmax()
    assert text.startswith("An example") and f"{origin} → {destination}" in text
    verb, size = re.search(r"(rises|falls) by ([\d,.]+)", text).groups()
    signed = float(size.replace(",", "")) * (1 if verb == "rises" else -1)
    assert signed == pytest.approx(wanted["change"][pair], rel=0.05)


def test_a_change_of_either_sign_is_not_called_a_fall():
    columns = {"baseline": 90.0, "change": -20.0, "change_lower": -50.0, "change_upper": 10.0}
    changes = pd.DataFrame(columns, pd.MultiIndex.from_tuples([("A", "B")]))
    changes.attrs = {"cautions": [], "draws": 100}
    text = next(what_if.what_if_findings(what_if.Answer(changes))).text
    assert "A → B, may rise or fall" in text and "falls" not in text


def test_an_answer_that_rests_on_the_prior_gets_no_sentence(linear_truth, linear_cost, unfitted):
    answer = what_if.ask(Study(unfitted(linear_truth["flow"], linear_cost)), {"scale": 1.1})
    question, caution, *_ = what_if.what_if_findings(answer)
    assert "changes most" not in question.text and caution.kind == "warning"


def test_an_example_without_an_answer_is_a_sentence(paper_fit, linear_fit, monkeypatch):
    exact = what_if.ask(Study(paper_fit), None)
    assert exact.changes is None and "same flows" in exact.remark
    monkeypatch.setitem(what_if.EXAMPLE, "close", [("A", "nowhere")])
    refused = what_if.ask(Study(linear_fit), None)
    assert refused.changes is None and "no place nowhere" in refused.remark
    assert not list(what_if.what_if_findings(what_if.ask(Study(linear_fit), {})))


@pytest.mark.parametrize(
    ("asked", "message"),
    [(0.9, "must be a mapping"), ({"shut": []}, "has shut"), ({"close": [("A", "Z")]}, "place Z")],
)
def test_a_faulty_what_if_is_an_error(linear_fit, tmp_path, asked, message):
    with pytest.raises(iot.InputError, match=message):
        iot.report(linear_fit, tmp_path / "report.html", what_if=asked)
    assert not list(tmp_path.iterdir())


def gravity(origins, destinations, **layers):
    """A table whose places grow with their numbers."""
    coords = layers | {"origin": origins, "destination": destinations}
    values = np.outer(1.0 + np.arange(len(origins)), 1.0 + np.arange(len(destinations)))
    return Table(xr.DataArray(np.broadcast_to(values, [*map(len, coords.values())]), coords))


def test_a_large_table_keeps_its_largest_places_and_says_so():
    places = [f"p{k}" for k in range(100)]
    table = gravity(places, places, year=[2000, 2001])
    kept = largest(table, 2 * 40**2)
    assert kept["origin"] == kept["destination"] == places[60:] and len(kept["year"]) == 2
    share = table.counted[:, 60:, 60:].sum() / table.counted.sum()
    assert f"40 largest of the 100 places, with {share:.0%}" in what_is_left_out(table, kept)
    assert what_is_left_out(table, largest(table, table.values.size)) == ""


def test_narrow_tables_and_many_strata_fit_too():
    many, few = [f"p{k}" for k in range(500)], ["X", "Y", "Z"]
    assert largest(gravity(many, few), 300) == {"origin": many[400:], "destination": few}
    table = gravity(few, few, day=many)
    assert largest(table, 900)["day"] == many[400:]
    assert "last 100 of the 500 values of day" in what_is_left_out(table, largest(table, 900))


def test_the_numbers_shrink_until_they_fit(linear_fit, monkeypatch):
    monkeypatch.setattr("pymc_iot.reporting.explorer.selection.FEWEST_PLACES", 2)
    monkeypatch.setattr(bundle, "MOST_BYTES", 3000)
    block = bundle.explorer(Study(linear_fit), None, False, what_if.Answer())
    assert len(block.packed) <= 3000 and "largest of the 12 places" in block.left_out


def test_a_still_picture_does_not_grow_with_its_table(linear_fit):
    def noise(idata, ax):
        return ax.imshow(np.random.default_rng(0).random((1500, 1500)), interpolation="none").axes

    assert len(picture(noise, Study(linear_fit), "").source) < 1_000_000


@pytest.mark.parametrize(
    ("land", "sea"),
    [
        ([(13.4, 52.5), (-3.7, 40.4), (-1.9, 52.5)], [(3, 56), (-5, 45.5)]),  # Europe
        ([(262, 39), (280, 36)], [(270, 25)]),  # The United States, counted eastwards
        ([(134, -25), (-55, -10), (20, 10)], [(-30, 30), (80, -20)]),  # The world
    ],
)
def test_outlines_put_land_where_it_is(land, sea):
    found = outlines(np.array(land, float))
    shapes = [Polygon(np.transpose(shape)) for shape in found["land"]]
    on_land = np.any([shape.contains_points(land + sea) for shape in shapes], axis=0)
    assert on_land.tolist() == [True] * len(land) + [False] * len(sea)
    assert found["countries"]


def test_only_longitudes_and_latitudes_get_outlines(demo_fit):
    from pymc_iot.cli.outputs import annotate
    from pymc_iot.reporting.positions import given_coordinates, is_geographic

    read, stored = iot.read_coordinates(COORDINATES), demo_fit.copy()
    annotate(stored, "", read)
    assert is_geographic(given_coordinates(Study(stored), None))
    assert is_geographic(given_coordinates(Study(demo_fit), COORDINATES))
    assert not is_geographic(given_coordinates(Study(stored), dict(read.T.items())))
