import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.model.table import Table

CITIES = pd.DataFrame(
    {
        "place": ["London", "Paris", "Louvre", "Pole"],
        "longitude": [-0.1278, 2.3522, 2.3522, 0.0],
        "latitude": [51.5074, 48.8566, 48.8566, 90.0],
    }
)


def covariates(cost):
    places = cost.places()[::-1]
    return cost.covariate_tables(Table(pd.DataFrame(1.0, places, places), "include"))


def test_distance_is_on_the_great_circle_and_never_zero():
    km = covariates(iot.DistanceCost(CITIES, "linear"))["distance"].to_pandas()
    assert km.loc["London", "Paris"] == pytest.approx(343.56, abs=0.01)
    assert km.loc["Pole", "London"] == pytest.approx(6371 * np.radians(90 - 51.5074))
    assert km.loc["Paris", "Louvre"] == km.loc["Paris", "Paris"] == km.loc["London", "Paris"] / 2


def test_x_and_y_are_on_the_plane():
    points = pd.DataFrame({"x": [0, 3, 9], "y": [0, 4, 1]}, list("abc"))
    found = covariates(iot.DistanceCost(points))["log_distance"]
    assert found.sel(origin="a", destination="b") == pytest.approx(np.log(5))


def test_equal_powers_in_every_band_are_one_power():
    points = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["x", "y"])
    bands = covariates(iot.DistanceCost(points, "spline"))
    whole = covariates(iot.DistanceCost(points))["log_distance"]
    assert len(bands) == 5
    assert np.ptp((sum(bands.values()) - whole).values) < 1e-12


def test_a_lacking_place_is_named():
    flows = pd.DataFrame(1.0, ["London", "Paris", "Rome"], ["London", "Paris", "Rome"])
    with pytest.raises(iot.InputError, match=r"lack .?Rome"):
        iot.build_model(flows, iot.DistanceCost(CITIES))
