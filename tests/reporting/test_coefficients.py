import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm

import pymc_iot as iot
from pymc_iot.cli.main import main
from pymc_iot.reporting.exportable import Exportable

QUICK = {"chains": 2, "method": "laplace", "random_seed": 1, "progressbar": False}
DUMMY = "=[a_b & 5%|<i>]"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    facts = {"log_km": rng.random((10, 10)), DUMMY: 1.0 * (rng.random((10, 10)) < 0.3)}
    flows = 1.0 * rng.poisson(300 * np.exp(-2 * facts["log_km"] + 0.5 * facts[DUMMY]))
    flows[0, 1] = np.nan
    return flows, facts


@pytest.fixture(scope="module")
def fits(table):
    flows, facts = table
    choices = {"quasi": iot.QuasiPoisson(), "Poisson": iot.Poisson()}
    costs = {"quasi": {"log_km": facts["log_km"]}, "Poisson": facts}
    return {
        name: iot.sample(iot.build_model(flows, iot.LinearCost(costs[name]), noise=x), 200, **QUICK)
        for name, x in choices.items()
    }


def test_the_table_is_that_of_a_poisson_regression(table, fits):
    flows, facts = table
    rows, columns = cells = np.nonzero(~np.isnan(flows) & ~np.eye(10, dtype=bool))
    design = [*(x[cells] for x in facts.values()), np.eye(10)[rows], np.eye(10)[columns, 1:]]
    known = sm.GLM(flows[cells], np.column_stack(design), sm.families.Poisson()).fit()
    found = iot.coefficients(fits, sign="regression", percent=True)
    column = found["Poisson"]
    for name, value, error in zip(facts, known.params, known.bse, strict=False):
        assert column[name, "estimate"] == pytest.approx(value, abs=0.2 * error)
        assert column[name, "sd"] == pytest.approx(error, rel=3 / np.sqrt(2 * 400))
        assert column[name, "verdict"] == "learned"
    percent = [column[DUMMY, f"% change{x}"] for x in (", lower 90%", " in flow", ", upper 90%")]
    ends = known.params[1] + known.bse[1] * np.array([-1.645, 0, 1.645])
    np.testing.assert_allclose(np.log1p(np.divide(percent, 100)), ends, atol=0.4 * known.bse[1])
    assert ("log_km", "% change in flow") not in found.index
    assert pd.isna(found["quasi"][DUMMY, "estimate"])
    assert list(found.loc[("cells", "")]) == [known.nobs] * 2
    assert "jackknife" in found["quasi"]["errors", ""]
    assert column["errors", ""] == "Poisson likelihood"

    as_cost = iot.coefficients(fits["Poisson"], interval=True, percent=True)["(1)"]
    assert as_cost[DUMMY, "% change in flow"] == column[DUMMY, "% change in flow"]
    low, middle, high = (as_cost[DUMMY, x] for x in ("lower 90%", "estimate", "upper 90%"))
    assert low < middle == -column[DUMMY, "estimate"] < high


def test_fixed_and_drifting_coefficients_and_failed_checks_are_shown(table, counts, unsampled):
    flows = counts(list(map(str, range(10))), year=[2001, 2002, 2003])
    cost, noise = iot.LinearCost({"log_km": table[1]["log_km"]}), iot.Poisson()
    fits = {
        "fixed": unsampled(iot.build_model(flows, cost, noise=noise, priors={"beta": [1.5]})),
        "drift": unsampled(iot.build_model(flows, cost, noise=noise, drift="year")),
    }
    with pytest.warns(iot.FitWarning, match="Do not publish"):
        found = iot.coefficients(fits)
    assert found["fixed"]["log_km"].dropna().to_dict() == {
        "estimate": 1.5,
        "verdict": "fixed by the model",
    }
    assert found["drift"]["log_km"].isna().all()
    last = fits["drift"].posterior["beta"].isel(year=-1).mean()
    assert found["drift"]["log_km (2003)", "estimate"] == pytest.approx(float(last))
    assert list(found.loc[("checks", "")]) == ["FAILED"] * 2


def test_bad_arguments_are_refused(fits, counts, unsampled):
    free = unsampled(iot.build_model(counts(), iot.ToeplitzCost()))
    for given, options, message in (
        (fits, {"sign": "flow"}, "sign must be"),
        (list(fits.values()), {}, "must name each result"),
        ({"a": "out/posterior.nc"}, {}, "The fit a: .* load"),
        ({"b": free}, {}, "The fit b: Its cost has no covariates"),
    ):
        with pytest.raises(iot.InputError, match=message):
            iot.coefficients(given, **options)


def test_text_stays_text_and_small_numbers_keep_their_digits(tmp_path):
    index = pd.MultiIndex.from_product([[DUMMY], ["estimate", "sd"]])
    frame = Exportable([[-0.00791533, "#N/A"], [np.nan, 12000]], index, ["a_b", "*x*"], object)
    first = (
        r"={[}a\_b \& 5\%\textbar{}\textless{}i\textgreater{}{]} & estimate & $-$0.00792 & \#N/A"
    )
    assert first in frame.to_latex()
    assert r"a\_b" in frame[["a_b"]].to_latex()
    lines = [[x.strip() for x in line.split(" | ")] for line in frame.to_markdown().splitlines()]
    assert lines[0][-2:] == ["a_b", r"\*x\* |"]
    assert lines[2] == [r"| =\[a_b \& 5%\|\<i\>\]", "estimate", "-0.00792", "#N/A |"]
    assert "<i>" not in frame._repr_html_()

    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(["=1+1"]).to_excel(book, startrow=10)
        frame.to_excel(book)
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    found = [(x.value, x.data_type) for x in sheet[2]]
    assert found == [(DUMMY, "s"), ("estimate", "s"), (-0.00791533, "n"), ("#N/A", "s")]
    assert sheet["B12"].data_type == "f"  # The user's own formula is left alone.
    frame.to_excel(tmp_path / "b.xlsx")
    assert openpyxl.load_workbook(tmp_path / "b.xlsx").active["A2"].data_type == "s"


def test_the_command_writes_the_table(fits, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iot.save(fits["Poisson"], "plain/posterior.nc")
    known = iot.coefficients({"plain": fits["Poisson"]}, sign="regression")
    for name in ("a.tex", "a.xlsx"):
        assert main(["coefficients", "plain", "--sign", "regression", "-o", name]) == 0
    assert (tmp_path / "a.tex").read_text() == known.to_latex()
    assert pd.read_excel("a.xlsx", engine="openpyxl")["plain"][0] == pytest.approx(known.iloc[0, 0])
    assert "Poisson likelihood" in capsys.readouterr().out
    assert main(["coefficients", "plain", "plain"]) == 2
    assert main(["coefficients", "plain", "-o", "a.docx"]) == 2
    errors = capsys.readouterr().err
    assert "--names" in errors and "cannot be written as .docx" in errors
