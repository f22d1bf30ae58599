import subprocess
import sys
import warnings

import pytest

import pymc_iot as iot
from pymc_iot.cli.main import main

COORDINATES = str(iot.example_path("six_countries_coordinates.csv"))


def test_a_saved_posterior_is_enough(paper_fit, tmp_path, capsys):
    iot.save(paper_fit, tmp_path / "posterior.nc")
    output = tmp_path / "report.html"
    output.write_text("earlier")
    assert main(["report", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err and output.read_text() == "earlier"

    assert main(["report", str(tmp_path), "--force", "--coordinates", COORDINATES]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Can this fit be trusted?") and f"Wrote {output}" in printed
    page = output.read_text("utf-8")
    assert "Proposals accepted" in page and "To draw it as a map" not in page
    assert sorted(x.name for x in tmp_path.iterdir()) == ["posterior.nc", "report.html"]


def test_the_flags_of_predict_ask_the_what_if(linear_fit, tmp_path, capsys):
    iot.save(linear_fit, tmp_path / "posterior.nc")
    assert main(["report", str(tmp_path), "--close", "A", "Z"]) == 2
    assert "no place Z" in capsys.readouterr().err
    assert main(["report", str(tmp_path), "--set", "language", "A", "B", "2"]) == 0
    assert "What if: language of A → B set to 2." in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "damaged or not netCDF"),
        (["-o", "posterior.nc", "--force"], "is an input"),
        (["--coordinates", "nowhere.csv"], "nowhere.csv"),
    ],
)
def test_bad_input_changes_nothing(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "posterior.nc").write_text("origin,destination,flow")
    assert main(["report", "posterior.nc", *flags]) == 2
    assert message in capsys.readouterr().err
    assert [x.read_text() for x in tmp_path.iterdir()] == ["origin,destination,flow"]


def test_only_warnings_that_a_user_can_act_on_are_printed(monkeypatch, capsys):
    def run(_):
        warnings.warn("PyTensor could not link to a BLAS installation.", stacklevel=1)
        warnings.warn("A cell is odd.", stacklevel=1)
        return 0

    monkeypatch.setattr("pymc_iot.cli.report.run", run)
    with warnings.catch_warnings(action="always"):
        assert main(["report", "posterior.nc"]) == 0
    assert capsys.readouterr().err == "warning: A cell is odd.\n"


def test_a_missing_file_is_refused_before_pymc_is_imported(tmp_path):
    code = (
        "import sys; from pymc_iot.cli.main import main; "
        "print(main(['report', 'absent.nc']), 'pymc' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["2", "False"] and "no file absent.nc" in done.stderr
