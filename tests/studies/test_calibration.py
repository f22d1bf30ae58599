import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_iot.backend.evaluation import evaluate
from studies.calibration import main
from studies.calibration_models import SIGMA, STUDIES
from studies.calibration_ranks import LIKELIHOOD, rank, summarise, uniformity


def conjugate_ranks(rng, shift=0.0, width=1.0, replications=200, quantities=30):
    """Exact ranks of a standard normal mean seen once with unit noise, unless spoilt."""
    truth = rng.normal(size=(replications, quantities))
    centre = rng.normal(truth) / 2
    return pd.DataFrame(stats.norm.cdf((truth - centre) / np.sqrt(0.5), shift, width))


def test_ranks_are_uniform_with_few_draws_and_many_ties():
    rng = np.random.default_rng(0)
    values = rng.poisson(1.0, (6, 20_000))
    assert stats.kstest(rank(values[0], values[1:], rng), "uniform").pvalue > 0.001


@pytest.mark.parametrize("replications", [12, 200])
def test_false_alarms_allow_for_the_number_of_quantities(replications):
    rng, trials = np.random.default_rng(0), 400
    tables = (conjugate_ranks(rng, replications=replications) for _ in range(trials))
    alarms = sum(uniformity(ranks).min() < 0.05 for ranks in tables)
    low, high = stats.binom.interval(0.999, trials, 0.05)
    assert low <= alarms <= high


def test_p_values_agree_with_scipys():
    ranks = conjugate_ranks(np.random.default_rng(0), shift=0.4, quantities=3)
    tests = [stats.kstest(x, "uniform", axis=0).pvalue for x in (ranks, abs(2 * ranks - 1))]
    np.testing.assert_allclose(uniformity(ranks), 6 * np.min(tests, axis=0), rtol=0.01)


@pytest.mark.parametrize("fault", [{"shift": 0.5}, {"width": 0.6}, {"width": 1.6}])
def test_one_wrong_posterior_among_many_is_found(fault):
    rng = np.random.default_rng(0)
    ranks = conjugate_ranks(rng).assign(wrong=conjugate_ranks(rng, **fault)[0])
    p_values = uniformity(ranks)
    assert p_values.idxmin() == "wrong"
    assert p_values.min() < 0.05


def test_copies_of_a_quantity_do_not_shrink_the_error_of_coverage():
    ranks = (np.arange(200) + 0.5) / 200
    one = pd.DataFrame({"replication": range(200), "rank": ranks, "r_hat": 1, "ess": 400})
    copies = [one.assign(quantity=name, divergent=0) for name in [*"abcdef", LIKELIHOOD]]
    summary = summarise(pd.concat(copies))
    assert summary["coverage"] == pytest.approx(0.9)
    assert summary["coverage_error"] == pytest.approx(np.sqrt(0.9 * 0.1 / 199))


@pytest.mark.parametrize("name", STUDIES)
def test_each_fit_observes_its_own_draw_unchanged(name):
    study = STUDIES[name]
    model, flow = study.model(3), study.truth(3)["flow"]
    np.testing.assert_array_equal(evaluate([model.rvs_to_values[model["flow"]]])[0], flow)
    assert not np.array_equal(flow, study.truth(4)["flow"])


def test_gaussian_draws_are_neither_clipped_nor_rescaled():
    totals = [STUDIES["toeplitz-exact"].truth(k)["flow"].sum() for k in range(200)]
    assert stats.kstest(totals, stats.norm(1, 5 * SIGMA).cdf).pvalue > 0.001


def run_study(name, replications, folder):
    options = ["--only", name, "--replications", str(replications), "--workers", "1"]
    assert main([*options, "-o", str(folder)]) == 0
    return pd.read_csv(folder / "summary.csv", index_col="study").loc[name]


def test_a_small_study_of_the_papers_model_is_calibrated(tmp_path):
    summary = run_study("graph-exact", 12, tmp_path)
    assert summary["uniform"]
    assert abs(summary["coverage"] - 0.9) < 4 * summary["coverage_error"]
    assert (tmp_path / "calibration-ranks.png").is_file()


@pytest.mark.slow
def test_a_wrong_likelihood_is_caught(tmp_path):
    summary = run_study("wrong", 40, tmp_path)
    assert not summary["uniform"]
    assert summary["coverage"] < 0.9 - 2 * summary["coverage_error"]
