import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.cli.main import main

pytestmark = pytest.mark.filterwarnings("default::pymc_iot.errors.FitWarning")


@pytest.fixture(scope="module")
def demo(demo_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    iot.save(demo_fit.isel(draw=slice(0, 50)), folder / "posterior.nc")
    return folder


@pytest.fixture(scope="module")
def linear(linear_fit, tmp_path_factory):
    """The linear fit, with its first place named like a formula."""
    renamed = linear_fit.map_over_datasets(
        lambda group: group.assign_coords(
            {
                dim: ["=1+1", *group[dim].values[1:]]
                for dim in {"origin", "destination"} & set(group.dims)
            }
        )
    )
    path = tmp_path_factory.mktemp("linear") / "posterior.nc"
    iot.save(renamed, path)
    return path


def predict(*arguments):
    return main(["predict", *map(str, arguments)])


def test_a_closure_is_printed_and_written_with_its_cautions(demo, tmp_path, capsys):
    output = tmp_path / "closed.csv"
    assert predict(demo, "--close", "DE", "PL", "--scale-border", "CZ", "DE", 2, "-o", output) == 0
    printed = capsys.readouterr()
    assert "DE<->PL closed" in printed.out
    assert "rests on the prior" in printed.err
    assert "too few independent draws" in printed.err
    with pytest.warns(iot.FitWarning):
        expected = iot.predict(
            iot.load(demo), close=[("DE", "PL")], scale_borders={("CZ", "DE"): 2}, summary=True
        )
    np.testing.assert_allclose(pd.read_csv(output, index_col=[0, 1]), expected, rtol=1e-7)
    assert "{} -> {}".format(*expected["change"].abs().idxmax()) in printed.out.splitlines()[4]


def test_flags_and_files_give_one_answer_and_text_stays_text(linear, linear_cost, tmp_path):
    distance = linear_cost.covariates["distance"].rename(index={"A": "=1+1"}, columns={"A": "=1+1"})
    distance.loc["B", "C"] = 10
    pairs = distance.stack().rename_axis(["origin", "destination"]).rename("distance")
    pairs.to_csv(tmp_path / "new.csv")
    (tmp_path / "totals.csv").write_text("place,outflow,inflow\n'=1+1,5000,\nB,,7000\n")
    flags = ["--set", "distance", "B", "C", 10, "--outflow", "=1+1", 5000, "--inflow", "B", 7000]
    files = ["--covariates", tmp_path / "new.csv", "--margins", tmp_path / "totals.csv"]
    for name, what_if in (("a.csv", flags), ("b.csv", files)):
        assert predict(linear, *what_if, "--max-draws", 20, "-o", tmp_path / name) == 0
    a, b = (pd.read_csv(tmp_path / name, index_col=[0, 1]) for name in ("a.csv", "b.csv"))
    pd.testing.assert_frame_equal(a, b, rtol=1e-6)
    assert a.loc["'=1+1", "flow"].sum() == pytest.approx(5000)


def test_a_file_is_replaced_only_when_forced_and_only_by_an_answer(demo, tmp_path, capsys):
    output = tmp_path / "flows.csv"
    output.write_text("mine")
    assert predict(demo, "-o", output) == 2
    assert "--force" in capsys.readouterr().err
    assert predict(demo, "--close", "DE", "DK", "-o", output, "--force") == 2
    assert "cuts off DK" in capsys.readouterr().err
    assert output.read_text() == "mine"
    assert predict(demo, "-o", demo / "posterior.nc", "--force") == 2
    assert predict(demo, "-o", output, "--force") == 0
    assert (pd.read_csv(output)["change"] == 0).all()
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "cannot be read"),
        ("place,outflow\nDE,1,2\n", "cannot be read"),
        ("country,outflow\nDE,1\n", "has the columns country, outflow"),
        ("place,outflow\n", "holds no totals"),
        ("place,outflow\nDE,many\n", "the outflow of DE needs a number"),
        ("place,outflow\nDE,1\nDE,2\n", "twice"),
        ("place,outflow\nXX,1\n", "no origin XX"),
    ],
)
def test_a_bad_file_of_totals_is_refused(demo, tmp_path, capsys, text, message):
    (tmp_path / "totals.csv").write_text(text)
    assert predict(demo, "--margins", tmp_path / "totals.csv") == 2
    assert message in capsys.readouterr().err


def test_bad_arguments_are_refused_before_pymc_is_imported(demo):
    cases = [["nowhere.nc"], [str(demo), "--scale", "-1"], [str(demo), "--margins", "nowhere.csv"]]
    script = (
        "import sys; from pymc_iot.cli.main import main;"
        f"print([main(['predict', *case]) for case in {cases}], 'pymc' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[2, 2, 2] False"
    assert done.stderr.count("error:") == 3


@pytest.fixture(scope="module")
def zones(unsampled, counts, tmp_path_factory):
    """A folder with an origin-constrained fit, and the distances and jobs with one more zone."""
    folder, labels, rng = (
        tmp_path_factory.mktemp("zones"),
        [*"ABCDEF", "NEW"],
        np.random.default_rng(0),
    )
    km = pd.DataFrame(rng.uniform(1, 30, (7, 7)), labels, labels)
    jobs = pd.DataFrame({"jobs": rng.uniform(100, 900, 7)}, pd.Index(labels, name="zone"))
    km.to_csv(folder / "km_2030.csv")
    jobs.to_csv(folder / "zones.csv")
    pull = np.log(jobs).set_axis(["log(jobs)"], axis=1)
    model = iot.build_model(counts(), iot.LinearCost({"km": km}), pull=pull, constrained="origin")
    iot.save(unsampled(model, 20), folder / "posterior.nc")
    return folder, km, jobs


def test_an_added_place_is_in_the_file_that_is_written(zones, tmp_path, capsys):
    folder, km, jobs = zones
    place = ["--add", "NEW", "--matrix", "km", folder / "km_2030.csv", "--outflow", "NEW", 0]
    with pytest.warns(iot.FitWarning):
        expected = iot.predict(
            iot.load(folder), add="NEW", covariates={"km": km}, outflows={"NEW": 0}, pull=jobs,
            summary=True,
        )  # fmt: skip
    assert any("did not determine the pull of log(jobs)" in x for x in expected.attrs["cautions"])
    assert expected.xs("NEW", level="destination")["change"].sum() > 0
    for pull in (["--pull", folder / "zones.csv"], ["--set-pull", "jobs", "NEW", jobs.iloc[-1, 0]]):
        assert predict(folder, *place, *pull, "-o", tmp_path / "new.csv", "--force") == 0
        np.testing.assert_allclose(
            pd.read_csv(tmp_path / "new.csv", index_col=[0, 1]), expected, 1e-6
        )
        assert "Held: each place's outflow, unless" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--add NEW OTHER", "--add takes one place"),
        ("--add NEW 1 x", "--add NEW needs a number"),
        ("--pull zones.csv --set-pull jobs A 1", "not both"),
        ("--push zones.csv", "no attributes of origins"),
        ("--covariates km_2030.csv", "with --matrix COVARIATE km_2030.csv"),
        ("--matrix km km_2030.csv -o km_2030.csv --force", "is an input"),
    ],
)
def test_bad_flags_on_places_are_refused(zones, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(zones[0])
    assert predict(".", *flags.split()) == 2
    assert message in capsys.readouterr().err
