import subprocess
import sys

import xarray as xr

from pymc_iot.cli.main import build_parser, main
from pymc_iot.cli.table_arguments import read_table
from pymc_iot.tables import read_flows

MATRIX = "Moves\nto,A,B,=C,Total\nA,50,2,:,52\nB,1200,60,0,1260\n=C,3.5,4,70,77.5\n"


def inspect(tmp_path, *flags):
    (tmp_path / "moves.csv").write_text(MATRIX)
    return main(["inspect", str(tmp_path / "moves.csv"), *flags])


def test_summary(tmp_path, capsys):
    assert inspect(tmp_path, "--rows", "destination") == 0
    summary = capsys.readouterr().out
    for fact in (
        "3: A, B, =C",
        "rows are destinations",
        "1,209.5 between different places",
        "180 on the diagonal",
        "of 6 pairs, 1 not observed and 1 zero",
        "largest flows\n  A -> B: 1,200\n",
        "total 'Total' among the origins; it agrees",
    ):
        assert fact in summary


def test_csv_is_safe_and_reads_back(tmp_path, capsys):
    assert inspect(tmp_path, "--rows", "destination", "--csv") == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("origin,destination,flow\nA,A,50\nA,B,1200\nA,'=C,3.5\n")
    assert "note: Set aside" in printed.err
    (tmp_path / "tidy.csv").write_text(printed.out)
    xr.testing.assert_equal(
        read_flows(tmp_path / "tidy.csv"), read_flows(tmp_path / "moves.csv", rows="destination")
    )


def test_an_error_is_one_line(tmp_path, capsys):
    assert inspect(tmp_path) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("\n") == 1
    assert "--rows destination" in printed.err


def test_pymc_is_not_imported_and_any_terminal_will_do(tmp_path):
    (tmp_path / "a.csv").write_text("from,to,n\n北,南,1\n南,北,2\n", encoding="utf-8")
    script = (
        "import sys; from pymc_iot.cli.main import main; sys.stdout.reconfigure(encoding='ascii');"
        "assert main(['inspect', sys.argv[1]]) == 0;"
        "assert not {'pymc', 'pytensor', 'numba', 'arviz'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], capture_output=True)
    assert done.returncode == 0, done.stderr


def test_columns_that_a_fit_uses_are_not_called_unread(tmp_path):
    path = tmp_path / "flows.csv"
    path.write_text("origin,destination,flow,km,Border,sea km,m\nA,B,5,1,0,3,7\nB,A,6,2,1,4,8\n")
    command = ["fit", str(path), "--covariates", "border", "--formula", "log(km) + `sea km`"]
    notes = read_table(build_parser().parse_args(command)).attrs["notes"]
    assert "Columns not read into this table: 'm'." in notes


def test_ranges_and_totals_are_shown_and_read_back(tmp_path, capsys):
    (path := tmp_path / "moves.csv").write_text(
        "from,A,B,C,Total\nA,,12,<10,15\nB,1-9,,30,37\nC,20,40,,60\n"
    )
    assert main(["inspect", str(path), "--totals"]) == 0
    summary = capsys.readouterr().out
    assert "ranges       for 2 of the cells not observed: 1 to 18 in all" in summary
    assert "outflows     3 of 3 known: 112 in all" in summary
    assert main(["inspect", str(path), "--totals", "Total", "--csv"]) == 0
    (tidy := tmp_path / "tidy.csv").write_text(capsys.readouterr().out)
    xr.testing.assert_equal(read_flows(tidy, totals=True), read_flows(path, totals=True))
