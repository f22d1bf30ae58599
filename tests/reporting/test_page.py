import html
import re

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.reporting import cost_findings, source_findings
from pymc_iot.reporting.study import Study

SECTIONS = [
    "trust",
    "findings",
    "explore",
    "what_if",
    "evidence",
    "fit",
    "diagnostics",
    "methods",
    "data",
    "again",
]


def read(idata, folder):
    """A report's visible text, once it has passed the checks that every report must."""
    page = iot.report(idata, folder / "report.html").read_text("utf-8")
    assert re.findall(r'<section id="(\w+)"', page) == SECTIONS
    assert page.count("<figure>") >= 6 and len(page.encode()) < 10_000_000
    text = html.unescape(re.sub(r"<(style|script).*</\1>|<[^>]*>", " ", page, flags=re.DOTALL))
    assert not re.search(r"\b(nan|inf|None)\b", text)
    return " ".join(text.split())


def figures_in(sentence):
    return [float(x.replace(",", "")) for x in re.findall(r"\d[\d,]*(?:\.\d+)?", sentence)]


def test_effects_are_given_in_the_datas_units(linear_fit):
    distance, language = cost_findings.parameter_sentences(Study(linear_fit))
    beta = linear_fit["posterior"]["beta"].values.reshape(-1, 2)
    less = 100 * (1 - np.exp(-100 * beta[:, 0]))
    assert "less flow" in distance
    np.testing.assert_allclose(
        figures_in(distance)[:4], [100, less.mean(), *np.quantile(less, [0.05, 0.95])], rtol=0.02
    )
    before, *after = figures_in(distance)[4:]
    remaining = [100 - less.mean(), *(100 - np.quantile(less, [0.95, 0.05]))]
    np.testing.assert_allclose(100 * np.array(after) / before, remaining, rtol=0.02)
    times = np.exp(-np.quantile(beta[:, 1], [0.95, 0.05]))
    wanted = times if "times" in language else 100 * (times - 1)
    assert "less" not in language
    np.testing.assert_allclose(figures_in(language)[-2:], wanted, rtol=0.04)


def test_an_effect_that_the_data_did_not_determine_gets_no_number(
    linear_truth, linear_cost, unfitted
):
    study = Study(unfitted(linear_truth["flow"], linear_cost))
    sentences = list(cost_findings.parameter_sentences(study))
    assert len(sentences) == 2
    assert all("do not quote" in x and not figures_in(x) for x in sentences)


def test_the_contrast_between_reporters_is_a_ratio_of_their_coverage(demo_fit):
    contrast, largest, total = source_findings.sentences(Study(demo_fit))
    (high, high_report), (low, low_report) = re.findall(r"(\w+)'s count of \w+ \(“(\w+)”", contrast)
    coverage = demo_fit["posterior"]["coverage"]
    ratio = coverage.sel(place=high, report=high_report) / coverage.sel(
        place=low, report=low_report
    )
    np.testing.assert_allclose(figures_in(contrast), ratio.quantile([0.5, 0.05, 0.95]), rtol=0.05)
    cell = demo_fit["harmonised"].sel(origin="PL", destination="DE")
    wanted = [136_927, 14_417, *(cell[x] for x in ("median", "lower", "upper"))]
    np.testing.assert_allclose(figures_in(largest), wanted, rtol=0.05)
    assert low in ("PL", "LU") and "“receiver” is complete on average" in total


def test_a_run_of_three_draws_in_one_chain(paper_fit, cut, tmp_path):
    text = read(cut(paper_fit, chain=[0], draw=slice(3)), tmp_path)
    assert "Do not publish" in text and "provisional" in text and "(LOO) was not computed" in text


def test_a_rectangular_table_with_gaps_and_notes(unfitted, tmp_path):
    values = np.random.default_rng(0).lognormal(size=(7, 2))
    values[1, 1], values[2, 0] = np.nan, 0
    flows = xr.DataArray(values, {"origin": list("ABCDEFG"), "destination": ["X", "Y"]})
    flows.attrs = {"source": "mine.csv", "notes": "Set aside the row Total."}
    text = read(unfitted(flows, iot.GeneralCost()), tmp_path)
    assert "1 of 14 flows was not observed" in text and "B → Y" in text
    assert "Set aside the row Total." in text and "7 origins, 2 destinations" in text


def counts(*layers, places="ABCDE"):
    coords = dict(layers) | {"origin": list(places), "destination": list(places)}
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.random.default_rng(0).integers(1, 500, shape).astype(float), coords)


def distance(places="ABCDE"):
    sites = np.random.default_rng(1).normal(size=(len(places), 2))
    lengths = np.linalg.norm(sites[:, None] - sites, axis=-1) + 0.01
    return iot.LinearCost({"log_km": pd.DataFrame(np.log(lengths), list(places), list(places))})


ONE_WAY = nx.cycle_graph("ABCDE", nx.DiGraph)
YEARS, REPORTS = ("year", [2019, 2020]), ("report", ["census", "survey"])
# tests/test_contract.py has each cost and noise. These tables are awkward for a page alone.
KINDS = {
    "unnamed reporters": (counts(REPORTS, YEARS), distance(), {}),
    "one-way graph": (counts(), iot.GraphCost(ONE_WAY), {"margins": "observed"}),
    "two places": (counts(places="AB"), iot.GeneralCost(), {}),
    "fixed beta": (counts(), distance(), {"priors": {"beta": 1.0}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model(kind, unfitted, tmp_path):
    flows, cost, choices = KINDS[kind]
    idata = unfitted(flows, cost, **choices)
    assert type(cost).__name__ in read(idata, tmp_path)
    assert "total" in " ".join(iot.summary(idata).index)


@pytest.mark.slow
def test_a_result_of_pm_sample(six_flows, six_borders, tmp_path):
    cost = iot.GraphCost(six_borders)
    with iot.build_model(six_flows[0], cost, iot.Exact(), iot.Gaussian(0.04)):
        options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
        idata = pm.sample(100, tune=100, step=iot.metropolis(), **options)
    assert "have not converged" in read(idata, tmp_path)


@pytest.mark.slow
def test_two_hundred_places_stay_under_ten_megabytes(unfitted, tmp_path):
    places = [f"Region number {k}" for k in range(200)]
    flows = counts(places=places).where(np.random.default_rng(2).random((200, 200)) > 0.1)
    assert "200 places" in read(unfitted(flows, distance(places), draws=15), tmp_path)


def test_a_failure_leaves_the_earlier_report(demo_fit, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(iot.InputError, match="coordinates lack"):
        iot.report(demo_fit, path, {"DE": (0, 0)})
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
