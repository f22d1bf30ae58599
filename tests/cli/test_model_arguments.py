"""The flags that choose a cost and a noise, without a fit."""

from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.cli.each import _builders
from pymc_iot.cli.model_arguments import add_model_arguments, model_choices
from pymc_iot.cli.table_arguments import add_table_arguments, read_table

KM = pd.DataFrame([[1.0, 4, 9], [5, 2, 7], [8, 6, 3]], list("ABC"), list("ABC"))


@pytest.fixture
def choices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (10 * KM).to_csv("trips.csv")
    KM.to_csv("km.csv")
    parser = ArgumentParser()
    add_table_arguments(parser)
    add_model_arguments(parser)

    def make(*flags):
        args = parser.parse_args(["trips.csv", "--covariates", "km.csv", *flags])
        return model_choices(args, read_table(args))

    return make


def test_a_formula_takes_columns_from_matrices_and_lists(choices):
    pairs = KM.stack().rename_axis(["origin", "destination"]).rename("toll").iloc[::-1].to_frame()
    pairs.assign(road=np.where(pairs["toll"] > 4, "new", "old")).to_csv("roads.csv")
    tables = choices("roads.csv", "--formula", "log(km) + road")["cost"].covariates
    assert list(tables) == ["log(km)", "road[T.old]", "toll"]
    found = [x.loc[list("ABC"), list("ABC")] for x in tables.values()]
    np.testing.assert_allclose(found, [np.log(KM), KM <= 4, KM])
    with pytest.raises(iot.InputError, match=r"no column or function 'miles'.*'km'"):
        choices("--formula", "log(miles)")


def test_clusters_imply_quasi_poisson_noise(choices, tmp_path):
    noise = choices("--cluster", "place", "--errors", "sandwich")["noise"]
    assert (type(noise), noise.cluster, noise.errors) == (iot.QuasiPoisson, "place", "sandwich")
    (tmp_path / "groups.csv").write_text("zone,region\nA,north\nB,North\nC,south\nD,north\n")
    groups = choices("--cluster", "groups.csv")["noise"].cluster
    assert groups == {"A": "north", "B": "north", "C": "south", "D": "north"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cluster", "place", "--noise", "poisson"], "no use for --cluster"),
        (["--cluster", "origin"], "pair, place or a file"),
        (["--cluster", "km.csv"], "Give two"),
        (["--cluster", "groups.csv"], "row 4: give each place exactly one group"),
    ],
)
def test_faulty_clusters(choices, tmp_path, flags, message):
    (tmp_path / "groups.csv").write_text("zone,region\nA,north\nB,north\nA,south\n")
    with pytest.raises(iot.InputError, match=message):
        choices(*flags)


def test_attributes_of_places(choices, tmp_path):
    (tmp_path / "zones.csv").write_text("name,code,people,jobs\na,A,10,1\nb,B,100,2\nc,C,1000,3\n")
    found = choices(
        *("--push", "zones.csv", "log10(people)", "--pull", "zones.csv"),
        *("--constrained", "neither", "--prior", "push[log10(people)]=1", "pull[I(x==1)]=2"),
    )
    assert found["push"].to_dict() == {"log10(people)": {"A": 1, "B": 2, "C": 3}}
    assert list(found["pull"]) == ["people", "jobs"]
    assert found["constrained"] == "neither"
    assert found["priors"] == {"push": {"log10(people)": 1}, "pull": {"I(x==1)": 2}}


def test_a_table_seen_in_part(choices, tmp_path):
    (tmp_path / "trips.csv").write_text("from,A,B,C\nA,,,\nB,,,\nC,,,\n")
    (tmp_path / "zones.csv").write_text("zone,region,out,in\nA,N,5,6\nB,N,7,8\nC,S,9,7\n")
    (tmp_path / "coarse.csv").write_text("from,N,S\nN,8,4\nS,6,3\n")
    found = choices(
        *("--bounds", "0", "9", "--outflows", "zones.csv", "out", "--inflows", "zones.csv", "in"),
        *("--blocks", "zones.csv", "coarse.csv", "--read", "zones.csv", "columns=zone,region"),
    )
    assert found["bounds"] == (0, 9)
    assert found["outflows"].to_dict() == {"A": 5, "B": 7, "C": 9}
    assert found["inflows"].to_dict() == {"A": 6, "B": 8, "C": 7}
    assert found["blocks"][0].to_dict() == {"A": "N", "B": "N", "C": "S"}
    np.testing.assert_array_equal(found["blocks"][1], [[8, 4], [6, 3]])
    with pytest.raises(iot.InputError, match="the outflows could be 'out', 'in'"):
        choices("--outflows", "zones.csv")


def test_each_fit_gets_its_own_stratum(choices, tmp_path):
    pairs = pd.concat({(y, a): KM.stack() * y for y in (1, 2) for a in ("old", "young")})
    pairs = pairs.rename_axis(["year", "age", "origin", "destination"]).rename("flow")
    pairs.to_csv("trips.csv")
    pairs.groupby(["year", "origin", "destination"]).sum().to_csv("coarse.csv")
    pairs.groupby(["age", "origin", "year"]).sum().to_csv("out.csv")
    found = choices("--by", "year", "age", "--outflows", "out.csv", "--blocks", "coarse.csv")
    assert found["outflows"].index.names == ["year", "age", "place"]
    flows = iot.read_flows("trips.csv", by=["year", "age"])
    own = _builders(flows, found, "year")["2"].keywords
    assert own["outflows"]["old"].to_dict() == (2 * KM.sum(axis=1)).to_dict()
    assert own["blocks"][0] is None
    np.testing.assert_array_equal(own["blocks"][1], 4 * KM)
    with pytest.raises(iot.InputError, match="--blocks has no column age"):
        _builders(flows, found, "age")
