"""Labels as times, against pandas' calendar."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_iot.errors import InputError
from pymc_iot.model.periods import in_order, later_labels, spacing
from pymc_iot.model.table import Table
from pymc_iot.tables.times import read_times

FORMS = {
    "Y": ["%Y", "%Y-12-31", "%Y-01-01 00:00:00"],
    "Q": ["%YQ%q", "Q%q %Y", "%Yq%q", "%Y-Q%q", "%Y%q"],
    "M": ["%Y%m", "%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%YM%m", "%Y-%m-%d", "%d.%m.%Y", "%Y-%m-01"],
    "W": ["%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d%b%Y", "%B %d, %Y", "%G-W%V"],
}


def drift(labels):
    flows = xr.DataArray(np.ones((2, 2)), dims=("origin", "destination")).expand_dims(t=labels)
    table = Table(in_order(flows, "t"), drift="t")
    return table.flows["t"].values, spacing(table)


@pytest.mark.parametrize(("unit", "form"), [(x, y) for x in FORMS for y in FORMS[x]])
@settings(max_examples=6)
@given(st.integers(0, 400), st.integers(1, 13), st.permutations(range(14)))
def test_shuffled_periods_get_the_calendars_order_gaps_and_sequel(unit, form, day, hole, order):
    periods = pd.period_range(pd.Timestamp(2019, 10, 1) + pd.Timedelta(days=day), None, 17, unit)
    periods = periods.end_time if unit == "W" else periods
    *labels, first, second = periods.delete(hole).strftime(form)
    found, gaps = drift([labels[k] for k in order])
    assert found.tolist() == labels
    assert gaps.tolist() == [2 if k == hole else 1 for k in range(1, 14)]
    assert later_labels(found, 2) == [first, second]


@pytest.mark.parametrize(
    ("labels", "gaps", "following"),
    [
        ([202110, 202111, 202112], [1, 1], 202201),
        ([202111.0, 202112.0, 202201.0], [1, 1], 202202),
        ([202151, 202152, 202201], [1, 1], 202202),
        (["2020w51", "2020w52", "2021w1"], [1, 1], "2021w2"),
        (["2010-11", "2011-12", "2012-13"], [1, 1], "2013-14"),
        (["1990-1995", "1995-2000", "2005-2010"], [1, 2], "2010-2015"),
        (["Nov-19", "Dec-19", "Jan-20"], [1, 1], "Feb-20"),
        (["January", "February", "April"], [1, 2], "April+1"),
        (["01/01/2020", "01/02/2020", "01/03/2020"], [1, 1], "01/03/2020+1"),
        ([20211, 20218, 20232], [1, 2], 20239),
        (["-4", "-2", "0", "4"], [1, 1, 2], "6"),
        ([2020.5, 2020.75, 2021.0], [1, 1], 2021.25),
        (["<5", "5-9", "10-14", "20+"], [1, 1, 2], "20++1"),
        (["2020-01-01 22:00", "2020-01-01 23:00"], [1], "2020-01-02 00:00:00"),
    ],
    ids=str,
)
def test_other_forms(labels, gaps, following):
    found, spaces = drift(labels[::-1])
    assert (found.tolist(), spaces.tolist()) == (labels, gaps)
    assert later_labels(found, 1) == [following]


@pytest.mark.parametrize(
    "labels",
    [
        ["01/02/2022", "08/02/2022", "01/03/2022"],
        ["17/01/2022", "01/24/2022"],
        ["2022-01-17", "24/01/2022"],
        ["2022-02-28", "2022-02-30"],
        ["2020", "2020Q1", "2020Q2"],
        ["2020-1", "2020-01"],
        [202001, 202002, 202003, 202004, 202101],
        [2020.3, 2020.4, 2021.1],
        ["2021.9", "2021.10", "2021.11"],
        ["FY98", "FY99", "FY00"],
        ["Jan 17", "Jan 24", "Feb 07"],
        ["Dec", "Feb", "Jan", "Nov"],
        ["Spring 2021", "Autumn 2020"],
    ],
    ids=str,
)
def test_doubtful_labels_are_refused_with_a_remedy(labels):
    with pytest.raises(InputError, match=r"labels of t cannot be put in order.*2022-01-31"):
        drift(labels)


def test_words_keep_their_order_and_say_so(caplog):
    assert drift(["young", "old", "middle"])[0].tolist() == ["young", "old", "middle"]
    assert "young, old, middle" in caplog.text
    assert drift(["Nov", "Dec", "Jan"])[0].tolist() == ["Nov", "Dec", "Jan"]


def test_a_period_is_the_step_that_divides_every_gap():
    assert read_times([1994, 1986, 1990, 2002], "").earlier(1).tolist() == [2, -1, 1, -1]
