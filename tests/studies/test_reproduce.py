import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.kernels.simplex import exact_plan
from studies import reproduce, reproduce_claims
from studies.reproduce_runs import Run, Study


def test_shift_is_the_largest_gap_in_standard_deviations():
    a = np.array([[-1.0, -2.0], [1.0, 2.0]])
    assert reproduce_claims.shift(a, a + np.array([0.25, 3.0])) == pytest.approx(1.5)


def test_largest_drop_tells_a_jump_from_a_slope():
    assert reproduce_claims.largest_drop(np.linspace(10, 0, 11)[None]) == pytest.approx(0.1)
    assert reproduce_claims.largest_drop(np.array([[10.0, 10, 1, 0]])) == pytest.approx(0.9)


def test_a_table_is_printed_as_markdown():
    table = pd.DataFrame({"R-hat": [1.004, 1.2], "holds": [True, False]})
    assert reproduce.markdown(table).splitlines() == [
        "| R-hat | holds |",
        "| --- | --- |",
        "| 1.00 | yes |",
        "| 1.20 | no |",
    ]


def test_compared_runs_share_their_truth():
    base, *others = (
        Study().data(Run("Toeplitz", 1, **change))
        for change in ({}, {"sigma": 0.1}, {"data_epsilon": 0.04})
    )
    for other in others:
        assert all(other[name].equals(base[name]) for name in "uvf")
        assert not other["flow"].equals(base["flow"])


def test_acceptance_matches_the_sampler_written_out():
    """The paper's algorithm in NumPy shares nothing with the study but the table and solver."""
    sweeps, batches = 20_000, 20
    study, run = Study(sweeps), Run("Toeplitz", 1, steps=(0.04, 0.04, 0.04))
    moves = study.data(run)["flow"].values * (1 - np.eye(5))
    offset = np.add.outer(-np.arange(5), np.arange(5)) + 4

    def misfit(u, v, f):
        weights = np.insert(f, 4, 0)[offset]
        plan = exact_plan(u / u.sum(), v / v.sum(), weights / weights.sum() + 10 * np.eye(5))[0]
        return ((moves / moves.sum() - plan) ** 2).sum() / (2 * run.sigma**2)

    rng = np.random.default_rng(0)
    state = [np.full(size, 0.5) for size in (5, 5, 8)]
    level, accepted = misfit(*state), np.zeros((sweeps, 3))
    for sweep, block in np.ndindex(accepted.shape):
        proposal = state.copy()
        proposal[block] = rng.normal(state[block], run.steps[block])
        if (abs(proposal[block] - 0.5) < 0.5).all():
            new = misfit(*proposal)
            if new - level < rng.exponential():
                state, level, accepted[sweep, block] = proposal, new, 1

    rates = 100 * accepted.reshape(batches, -1, 3).mean(axis=1)
    error_of_difference = np.sqrt(2 / batches) * rates.std(axis=0, ddof=1)
    difference = reproduce_claims.acceptance(study, run)[1:] - rates.mean(axis=0)
    assert (abs(difference) < 4 * error_of_difference).all()


def test_too_few_sweeps_are_refused(capsys):
    with pytest.raises(SystemExit):
        reproduce.main(["--sweeps", "5"])
    assert "--sweeps must be at least" in capsys.readouterr().err


def test_a_missing_file_is_named_before_any_sampling(tmp_path, capsys):
    with pytest.raises(SystemExit):
        reproduce.main(["--europe", "absent.csv", "borders.csv", "--images", str(tmp_path)])
    assert "absent.csv" in capsys.readouterr().err


@pytest.mark.slow
def test_a_short_study_gives_every_table_and_figure(tmp_path, capsys):
    table = iot.read_flows(iot.example_path("six_countries.csv"), value="receiver")
    table.to_series().dropna().rename("flow").to_csv(tmp_path / "flows.csv")
    europe = [str(tmp_path / "flows.csv"), str(iot.example_path("six_countries_borders.csv"))]
    options = ["--sweeps", "400", "--truths", "1", "--images", str(tmp_path)]
    reproduce.main([*options, "--europe", *europe])
    printed = capsys.readouterr().out
    assert printed.count("| holds |") == 8
    assert printed.count("| Europe |") == 4
    assert "nan" not in printed
    assert len(list(tmp_path.glob("reproduction_*.png"))) == 9
