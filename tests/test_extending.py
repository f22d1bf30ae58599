"""docs/extending.md, run as a user's file: outside the package, and with public names only."""

import re
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import ot
import pymc as pm
import pytest
from scipy import stats

import pymc_iot as iot

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {"__name__": "my_parts", "folder": tmp_path_factory.mktemp("extending")}
    with chdir(names["folder"]), warnings.catch_warnings():
        # With 24 margins for 132 cells, most runs have a few such cells, as the page says.
        warnings.filterwarnings("ignore", ".* sway the fit", iot.FitWarning)
        exec("\n".join(BLOCKS), names)
    return names


def test_the_cost_and_the_noise_are_short_and_public():
    assert all(len(block.splitlines()) <= 25 for block in BLOCKS[:2])
    assert set(re.findall(r"\biot\.(\w+)", "".join(BLOCKS))) <= set(iot.__all__)
    assert "pymc_iot." not in "".join(BLOCKS)


def test_their_parameters_are_recovered_and_judged(page):
    for name, true in {"rate": 1.5, "power": 0.6, "shape": 40}.items():
        draws = page["idata"].posterior[name]
        assert abs(draws.mean() - true) < 3.5 * draws.std()
        assert page["learned"].loc[name, "verdict"] == "learned"


def test_the_likelihood_is_the_gamma_density_about_the_plan(page):
    idata, moves = page["idata"], ~np.eye(12, dtype=bool)
    mean = iot.predict(idata).values[0, 0][moves]
    shape = idata.posterior["shape"].values[0, 0]
    expected = stats.gamma.logpdf(page["flows"].values[moves], shape, scale=mean / shape)
    np.testing.assert_allclose(idata.log_likelihood["flow"][0, 0], expected, rtol=1e-7)
    assert page["score"].n_data_points == moves.sum() and np.isfinite(page["score"].elpd)


def test_a_what_if_on_an_attribute_is_sinkhorns_answer(page):
    idata, distance = page["idata"], page["distance"].to_numpy(copy=True)
    before, after = (
        iot.predict(idata, covariates=x, max_draws=200).values[0, 0] for x in (None, page["road"])
    )
    rate, power = (idata.posterior[x].values[0, 0] for x in ("rate", "power"))
    distance[0, 1] = 0.5
    cost, total = rate * distance**power + 500 * np.eye(12), before.sum()
    plan = ot.sinkhorn(before.sum(1) / total, before.sum(0) / total, cost, 1, stopThr=1e-13)
    np.testing.assert_allclose(after, total * plan, rtol=1e-6, atol=1e-9)


def test_the_report_uses_their_own_words(page):
    text = (page["folder"] / "report.html").read_text("utf-8")
    for words in ("PowerCost: A power of distance", "the power of distance", "GammaNoise"):
        assert words in text


def test_names_that_the_package_uses_too_are_kept_apart(page, unsampled, tmp_path):
    class GraphCost(iot.Cost):
        def __init__(self, steps):
            self.steps = steps

        def parameters(self, table):
            return [iot.Parameter("beta", pm.HalfNormal.dist(1))]

        def matrix(self, table, beta):
            return beta * self.steps

    steps = abs(np.subtract(*np.indices((12, 12))))
    cost = iot.LinearCost({"km": page["distance"]}) + GraphCost(steps)
    iot.save(unsampled(iot.build_model(page["flows"], cost)), tmp_path / "posterior.nc")
    idata = iot.load(tmp_path)
    assert {"beta[km]", "beta_2"} <= set(iot.identifiability(idata).index)
    own = idata.posterior["beta_2"].values[..., None, None] * steps
    np.testing.assert_allclose(iot.cost_matrix(idata, term=1), own)


def test_what_cannot_work_is_refused_before_sampling(page):
    class Total(page["PowerCost"]):
        def parameters(self, table):
            return [iot.Parameter("total", pm.HalfNormal.dist(1))]

        def matrix(self, table, total):
            return total * table.align(self.distance)

    unsaveable = page["PowerCost"](page["distance"])
    unsaveable.helper = np.sqrt
    for cost, message in [
        (Total(page["distance"]), "both use the name total"),
        (unsaveable, "PowerCost.helper holds a ufunc"),
        (iot.Cost(), "needs a method matrix"),
    ]:
        with pytest.raises(iot.InputError, match=message):
            iot.build_model(page["flows"], cost, noise=page["GammaNoise"]())
