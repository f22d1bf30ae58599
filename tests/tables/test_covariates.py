import numpy as np

from pymc_iot.tables import read_covariates
from tests.tables.samples import WIDE, assert_is_the_table, pairs


def test_from_the_file_of_flows(saved):
    rows = pairs("2019,{o},{d},1,{v},-{w}") + pairs("2020,{o},{d},1,{w},0")
    path = saved("year,origin,destination,flow,distance,gap\n" + rows)
    covariates = read_covariates(path, by="year")
    assert list(covariates) == ["distance", "gap"]
    assert_is_the_table(covariates["distance"].sel(year="2019"))
    assert_is_the_table(covariates["gap"].sel(year="2019") / -2)
    assert list(read_covariates(path, "gap", by="year")) == ["gap"]


def test_a_matrix_is_named_after_its_file(saved):
    assert_is_the_table(read_covariates(saved(WIDE, "distance.csv"))["distance"])


def test_options_for_the_flows_may_name_what_is_not_here(saved):
    path = saved("origin,destination,distance\n" + pairs())
    covariates = read_covariates(path, by="year", where="sex=T", drop="Elsewhere")
    assert_is_the_table(covariates["distance"])


def test_unlisted_pairs_are_not_zero(saved):
    distance = read_covariates(saved("from,to,km\nA,B,1\nB,A,2\nA,C,3\nC,A,4\n"))["km"]
    assert np.isnan(distance.sel(origin="B", destination="C"))


def test_categories_are_coded_against_the_first(saved):
    path = saved("from,to,pact\nA,B,none\nB,A,full\nA,C,part\nC,A,\nB,C,full\nC,B,n/a\n")
    found = read_covariates(path, "pact")
    assert list(found) == ["pact[T.none]", "pact[T.part]"]
    nan = np.nan
    np.testing.assert_array_equal(found["pact[T.part]"], [[nan, 0, 1], [0, nan, 0], [nan] * 3])
