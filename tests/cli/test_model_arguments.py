"""The flags that choose a cost and a noise, without a fit."""

from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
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
    (tmp_path / "groups.csv").write_text("zone,region\nA,north\nB,north\nC,south\n")
    groups = choices("--cluster", "groups.csv")["noise"].cluster
    assert groups == {"A": "north", "B": "north", "C": "south"}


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
