import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.cli.main import main

PAPER = (
    "fit flows.csv --value receiver --cost graph --edges borders.csv --solver exact --sigma 0.04"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(iot.example_path("six_countries.csv"), tmp_path / "flows.csv")
    shutil.copy(iot.example_path("six_countries_borders.csv"), tmp_path / "borders.csv")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_demo_finds_something_twice_and_keeps_its_files(folder, capsys):
    assert main(["demo", "--no-progress"]) == 0
    printed, logged = capsys.readouterr()
    assert not any(x in logged for x in ("warning", "not read", "likelihood"))
    assert "The reports count differently" in printed and "twice the distance" in printed
    page = (folder / "out/report.html").read_text("utf-8")
    assert (
        page.index("count differently")
        < page.index("The harmonised table")
        < page.index('id="explore"')
    )
    page = (folder / "out/simulated/report.html").read_text("utf-8")
    for words in (
        "are simulated",
        "Beside the true values",
        "border set to 0 for every pair. The 300",
    ):
        assert words in page
    simulated = iot.load("out/simulated")
    beta, draws = simulated.posterior["beta"], ("chain", "draw")
    assert (abs(beta.mean(draws) - simulated.truth["beta"]) < 3.5 * beta.std(draws)).all()
    assert (beta.std(draws) < 0.1).all()

    written = sorted(path.name for path in (folder / "out").iterdir())
    assert written == ["harmonised.csv", "posterior.nc", "report.html", "simulated", "summary.csv"]
    assert pd.read_csv("out/summary.csv", index_col=0).loc["f[DE->PL]", "r_hat"] <= 1.01
    assert len(pd.read_csv("out/harmonised.csv")) == 30
    before = (folder / "out/posterior.nc").read_bytes()
    assert main(["demo"]) == 2
    assert "--force" in capsys.readouterr().err
    assert (folder / "out/posterior.nc").read_bytes() == before


def test_a_short_run_says_that_it_has_not_converged(folder, capsys):
    assert main([*PAPER.split(), "--draws", "50", "--tune", "0", "--seed", "1"]) == 0
    assert "not converged" in capsys.readouterr().out
    assert "not converged" in (folder / "out/report.html").read_text()


def test_the_posterior_is_saved_before_the_report_is_drawn(monkeypatch):
    monkeypatch.setattr(iot, "summary", lambda idata: 1 / 0, raising=False)
    with pytest.raises(ZeroDivisionError):
        main([*PAPER.split(), "--draws", "20"])
    assert iot.load("out").posterior.sizes["draw"] == 20


def test_input_errors_come_without_pymc_or_a_traceback(folder):
    (folder / "island.csv").write_text("source,target\nCZ,DE\nDE,PL\nDE,DK\nLU,NL\n")
    (folder / "blocked").write_text("")
    base = "fit flows.csv --value receiver"
    cases = {
        "fit nowhere.csv --cost general": "nowhere.csv",
        base: "Choose a cost",
        f"{base} --cost graph": "needs --edges",
        f"{base} --cost general --symmetric": "--symmetric is for --cost graph",
        f"{base} --edges island.csv": "no path for CZ->LU",
        f"{base} --edges borders.csv --read borders.csv colour=red": "OPTION=VALUE",
        f"{base} --cost general --solver exact --noise poisson": "Use Gaussian noise",
        f"{base} --cost general --solver exact --method nuts": "no gradient",
        f"{base} --cost general --noise poisson --alpha 3": "no use for --alpha",
        f"{base} --covariates distance": "distance",
        f"{base} --cost general -o blocked/out": "Cannot write in the folder",
        f"{base} sender --cost general --noise gaussian": "--value receiver",
    }
    script = (
        "import sys; from pymc_iot.cli.main import main\n"
        f"for line in {list(cases)!r}: assert main(line.split()) == 2, line\n"
        "assert not {'pymc', 'pytensor'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    for error, expected in zip(errors, cases.values(), strict=True):
        assert expected in error


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_draws_of_an_unbroken_one(folder, stopped_command, stop):
    command = [
        *PAPER.split(),
        "--draws",
        "200",
        "--thin",
        "5000",
        "--tune",
        "1000",
        "--chains",
        "2",
    ]
    checkpoint = folder / "out/checkpoint.npz"
    status = stopped_command(command, stop, when="arrays['clock0'][0] > 10_000")
    assert status == (130 if stop == signal.SIGINT else -stop)
    if stop == signal.SIGINT:
        partial = iot.load("out")
        assert partial.attrs["partial"] == 1
        assert 0 < partial.posterior.sizes["draw"] < 200

    assert main(command) == 2
    assert main([*command, "--resume", "--sigma", "0.05"]) == 2
    assert main([*command, "--resume"]) == 0
    assert not checkpoint.exists()
    resumed = iot.load("out")
    assert main([*command, "--seed", resumed.attrs["random_seed"], "-o", "unbroken"]) == 0
    unbroken = iot.load("unbroken")
    assert resumed["posterior"].to_dataset().equals(unbroken["posterior"].to_dataset())
    ours, theirs = (x["sample_stats"].to_dataset() for x in (resumed, unbroken))
    assert ours.drop_vars("lp").equals(theirs.drop_vars("lp"))
    # Numba's code can round otherwise in the process that compiled it.
    np.testing.assert_allclose(ours["lp"], theirs["lp"], rtol=0, atol=1e-11)


@pytest.mark.slow
def test_covariates_strata_and_priors_are_reached(linear_cost, linear_truth):
    table = linear_truth["flow"].to_dataframe().dropna()
    for name, covariate in linear_cost.covariates.items():
        table[name] = covariate.stack().astype(float).rename_axis(table.index.names)
    pd.concat({2000: table, 2010: table}, names=["year"]).to_csv("years.csv")
    command = "fit years.csv --value flow --covariates distance language --draws 200 --seed 1"
    pooled = ["--by", "year", "--strata", "pooled", "--prior", "alpha=Uniform(3, 4)"]
    assert main([*command.split(), *pooled]) == 0
    posterior = iot.load("out").posterior
    np.testing.assert_allclose(posterior["beta_stratum"][..., 0].mean(), 0.004, rtol=0.15)
    assert 3 < posterior["alpha"].min() < posterior["alpha"].max() < 4

    each = [*command.split(), "--each", "year", "--workers", "1", "-o", "each"]
    for extra, status in (([], "done"), ([], "skipped"), (["--draws", "100"], "failed")):
        assert main(each + extra) == (status == "failed")
        assert list(pd.read_csv("each/fits.csv")["status"]) == [status] * 2
    assert iot.load("each/2010.nc").posterior.sizes["draw"] == 200


def test_the_command_does_not_import_what_it_never_uses(tmp_path):
    table = iot.example_path("six_countries.csv")
    line = f"--value receiver --cost toeplitz --draws 20 --tune 20 -o {tmp_path}"
    script = (
        "import sys; from pymc_iot.cli.main import main\n"
        "not_needed = {'jax', 'dask', 'distributed', 'arviz', 'arviz_plots'}\n"
        "assert main() == 0 and not not_needed & sys.modules.keys()"
    )
    command = [sys.executable, "-c", script, "fit", table, *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "report.html").exists()


def test_what_the_results_need_loads_after_chains_start_and_arviz_still_works():
    script = """
import sys
import numpy as np
from pymc_iot import imports

imports.shorten(["jax"])
with imports.launching_chains():
    assert "nutpie" in sys.modules and not {"arviz", "arviz_stats"} & sys.modules.keys()
assert sys.modules.keys() >= set(imports.AFTER_SAMPLING)
import arviz
assert sys.modules["nutpie.sample"].arviz.from_dict is arviz.from_dict
assert arviz.from_dict({"posterior": {"x": np.ones((1, 3))}}).posterior["x"].sum() == 3
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
