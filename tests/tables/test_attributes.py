import numpy as np
import pandas as pd
import pytest

from pymc_iot import InputError
from pymc_iot.tables import read_attributes

ZONES = "zone,kind,jobs,area\n01,town,100,2\n02,farm,1000,\n03,town,10,4\nTotal,,1110,6\n"
PANEL = "year,country,wage\n2011,B,8\n2010,A,1\n2011,A,2\n2010,B,4\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "places.csv").write_text(text)
        return read_attributes(tmp_path / "places.csv", **options)

    return read


def test_every_column_of_numbers_is_read_by_default(read):
    found = read(ZONES)
    index = pd.Index(["01", "02", "03"], name="place")
    expected = pd.DataFrame({"jobs": [100.0, 1000, 10], "area": [2, np.nan, 4]}, index)
    pd.testing.assert_frame_equal(found, expected, check_index_type=False)
    assert "left out 'kind'" in found.attrs["notes"]
    assert "of totals" in found.attrs["notes"]


def test_columns_may_be_terms_of_a_formula(read):
    found = read(ZONES, columns=["log10(jobs)", "kind", "I(jobs / area)"])
    assert list(found) == ["log10(jobs)", "kind[T.town]", "I(jobs / area)"]
    np.testing.assert_allclose(found, [[2, 1, 50], [3, 0, np.nan], [1, 1, 2.5]])


def test_truth_values_and_a_total_under_another_heading(read):
    found = read("year,zone,port\n2020,A,TRUE\n2020,B,FALSE\nTotal,,\n", columns="port")
    assert found["port"].to_dict() == {"A": 1, "B": 0}


@pytest.mark.parametrize(
    "text",
    [
        ",jobs\n101,5\n102,6\n",
        ",jobs,area\n101,5,1\n102,6,2\n",
        '"","county","jobs"\n"1","101",5\n"2","102",6\n',
    ],
)
def test_row_labels_without_a_heading(read, text):
    assert read(text)["jobs"].to_dict() == {"101": 5, "102": 6}


def test_a_lag_stays_within_a_place(read):
    found = read(PANEL, by=["year", "sex"], columns=["wage", "lag(wage)"])
    assert found.index.names == ["year", "place"]
    assert found["lag(wage)"].dropna().to_dict() == {("2011", "B"): 4, ("2011", "A"): 1}


def test_the_needed_places_choose_their_column(read):
    found = read("name,iso,gdp\nFrance,FR,3\nSpain,ES,2\n", labels=["FR", "ES"])
    assert found["gdp"].to_dict() == {"FR": 3, "ES": 2}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PANEL, {}, "row 4: '2011' is given twice.*--by"),
        (ZONES, {"columns": "log(job)"}, "cannot be worked out.*'jobs'"),
        (ZONES, {"columns": "log(-jobs)"}, "no finite value"),
        (ZONES.replace("1000", "many"), {}, "row 3, column 3: 'many' is not a number"),
        ("zone\nA\nB\n", {}, "a column of places, and one of numbers"),
    ],
)
def test_faults_are_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
