"""Continuous traits, against a Poisson regression with an effect for each person."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from pytensor.gradient import grad
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.forward import draw_forward
from pymc_iot.cli.main import main
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.matching import profile
from studies.couples import normal_couples, uneven_couples

DRAWS = ("chain", "draw")
SHORT = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
TRUTH = np.array([[0.6, 0.0, 0.0], [0.0, 0.0, -0.3]])


@pytest.fixture(scope="module")
def couples():
    return normal_couples(TRUTH, 600, np.random.default_rng(0))


def log_likelihood(model, affinity):
    observed = model["couples"]
    density = pm.logp(observed, model.rvs_to_values[observed], warn_rvs=False)
    return float(evaluate([density], {model["affinity"]: np.asarray(affinity)})[0])


def test_both_likelihoods_are_the_regressions(monkeypatch):
    monkeypatch.setattr(profile, "BLOCK_CELLS", 1)  # So that there are several blocks.
    left, right = (x.round(1) for x in normal_couples(TRUTH[:, ::2], 45, np.random.default_rng(1)))
    left.iloc[:4] = left.iloc[4:8].to_numpy()  # People with the same traits are one type.
    x, y = (((z - z.mean()) / z.std()).to_numpy() for z in (left, right))
    rows, columns = np.indices((45, 45)).reshape(2, -1)
    products = (x[rows, :, None] * y[columns, None, :]).reshape(-1, 4)
    effects, paired = np.c_[np.eye(45)[rows], np.eye(45)[columns, 1:]], (rows == columns) * 1.0

    def regression(affinity):
        offset = products @ affinity.ravel()
        return sm.GLM(paired, effects, sm.families.Poisson(), offset=offset).fit()

    exact = iot.build_matching(left, right, likelihood="exact")
    mode, information = (exact[f"affinity_{x}"].get_value() for x in ("mode", "information"))
    near, at_mode = mode + np.array([[0.02, -0.01], [0.01, 0.02]]), regression(mode)
    change = regression(near).llf - at_mode.llf
    assert log_likelihood(exact, near) - log_likelihood(exact, mode) == pytest.approx(change)
    design = np.c_[products, effects]
    covariance = np.linalg.inv(design.T * at_mode.mu @ design)[:4, :4]
    np.testing.assert_allclose(np.linalg.inv(information), covariance, rtol=1e-3, atol=1e-6)
    normal = iot.build_matching(left, right, likelihood="normal")
    assert log_likelihood(normal, near) == pytest.approx(change, rel=0.05)


def test_units_and_the_order_of_rows_do_not_matter(couples):
    left, right = couples
    models = iot.build_matching(left, right), iot.build_matching(1e4 * left + 7, right[::-1])
    first, second = (log_likelihood(model, TRUTH) for model in models)
    assert first == pytest.approx(second, rel=1e-3)


def test_text_is_coded_against_its_most_common_value(couples):
    left, right = couples
    school = pd.cut(left[0], [-9, -1, 1, 9], labels=["low", "mid", "top"]).astype(str)
    model = iot.build_matching(pd.DataFrame({"school": school, "tall": left[1] > 0}), right)
    assert model.coords["left_trait"] == ("school[T.low]", "school[T.top]", "tall")
    assert np.sign(model["affinity_mode"].get_value()[:2, 0]).tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(bmi=x[0].mask(x.index == 17)), "'bmi' in row 17"),
        (lambda x: x.assign(job=np.where(x.index == 3, " ", "clerk")), "'job' in row 3"),
        (lambda x: x.assign(pay=x[0].astype(object).mask(x.index == 5, "?")), r"'\?' in row 5"),
        (lambda x: x.assign(sex=1), "'sex' is the same for everyone"),
        (lambda x: x.assign(both=x[0] + x[1]), "made from each other"),
        (lambda x: x.assign(name=[f"p{k}" for k in x.index]), "600 different texts"),
        (lambda x: x[1:], "599 rows"),
        (lambda x: x.set_axis(x.index + 1), "different indexes"),
    ],
)
def test_bad_traits_are_named(couples, change, message):
    with pytest.raises(InputError, match=message):
        iot.build_matching(change(couples[0]), couples[1])


def test_a_likelihood_far_from_normal_is_replaced_or_reported():
    left, right = uneven_couples(np.eye(3) / 4, 60, np.random.default_rng(0))
    left["rare"], right["rare"] = left.index == 0, right.index == 0
    assert '"likelihood": "exact"' in iot.build_matching(left, right).coords["matching_settings"][0]
    with pytest.warns(FitWarning, match="rare with rare"):
        iot.build_matching(left, right, likelihood="normal")


@pytest.mark.parametrize("prior", ["sparse", "low-rank"])
def test_a_priors_draws_have_its_density(couples, prior):
    """By Stein's identity, E[f'(x) + f(x) d log p / dx] = 0 for any bounded f."""
    model = iot.build_matching(*couples, prior=prior)
    (parent, affinity), value = model.free_RVs, model["affinity"].type()
    slope = grad(pm.logp(affinity, value, warn_rvs=False).sum(), value)
    parents, draws = draw_forward([parent, affinity], 2000, np.random.default_rng(0))
    (slopes,) = evaluate_draws([slope], {parent: parents, value: draws})
    gaps = (1 - np.tanh(draws) ** 2 + np.tanh(draws) * slopes).mean(axis=(1, 2))
    assert abs(gaps.mean()) < 4 * stats.sem(gaps)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["sparse", "low-rank"])
def test_a_prior_that_suits_the_truth_lowers_the_error(prior):
    rng = np.random.default_rng(0)
    truth = np.diag([0.6, 0.4, 0, 0, 0, 0]) if prior == "sparse" else np.full((6, 6), 0.15)
    model = iot.build_matching(*normal_couples(truth, 500, rng), prior=prior)
    idata = iot.sample(model, **SHORT)
    estimates = idata["posterior"]["affinity"].mean(DRAWS), model["affinity_mode"].get_value()
    own, unshrunk = (float(((x - truth) ** 2).sum()) for x in estimates)
    assert own < 0.75 * unshrunk
    assert not idata["sample_stats"]["diverging"].any()


def test_the_command_fits_and_reports(couples, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    left = couples[0].set_axis(["his_school", "his_<b>"], axis=1)
    frame = left.join(couples[1].set_axis(["her_school", "her_height", "her_$x$"], axis=1))
    frame.to_csv("couples.csv", index=False)
    command = ["match", "couples.csv", "--left", "his_*", "--right", "her_*", "--seed", "1"]
    assert main(command) == 0
    idata = iot.load("out/posterior.nc")
    affinity = idata["posterior"]["affinity"]
    assert affinity.dims[2:] == ("left_trait", "right_trait")
    assert (abs(affinity.mean(DRAWS) - TRUTH) < 4 * affinity.std(DRAWS)).all()
    found = iot.attraction(idata)
    assert (found["p_value"] < 0.001).all()
    rebuilt = (found["strength"] * found["left_loading"] * found["right_loading"]).sum("dimension")
    np.testing.assert_allclose(rebuilt, affinity, atol=1e-12)
    assert found["left_loading"].sel(dimension=1, left_trait="his_school").min() > 0.5
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "his_school and her_school attract" in page and "her_$x$ repel" in page
    assert "his_<b>" not in page
    assert main(["report", "out/posterior.nc", "--force"]) == 0

    frame.iloc[8, 0] = np.nan
    frame.to_csv("couples.csv", index=False)
    assert main([*command, "--force"]) == 2
    assert "'his_school' in row 10" in capsys.readouterr().err


def test_the_published_affinities(public_data):
    from benchmarks.matching import against_published, dutch_couples

    model = iot.build_matching(*dutch_couples(public_data))
    idata = iot.sample(model, method="laplace", random_seed=1, progressbar=False)
    gaps, spreads = against_published(public_data, idata["posterior"]["affinity"])
    assert gaps.max() < 0.5
    assert abs(spreads - 1).max() < 0.2


@pytest.mark.slow
def test_the_calibration_study_runs(tmp_path):
    from studies.calibration_matching import ranks

    found = ranks("couples", 3, tmp_path, workers=1, progressbar=False)
    assert found.shape == (3, 9)
    assert 0.3 < found.to_numpy().mean() < 0.7
