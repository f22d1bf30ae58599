import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_coordinates


@pytest.mark.parametrize(
    "text",
    [
        "place,longitude,latitude\n01,8.5,47.25\nNA,17,-22.5\n",
        "Centres\n\nLat;Lon;Code\n47,25;8,5;01\n-22,5;17;NA\nSource: a map\n",
        ",x,y\n01,8.5,47.25\nNA,17,-22.5\n",
    ],
)
def test_forms(saved, text):
    frame = read_coordinates(saved(text))
    assert frame.to_dict("index") == {"01": {"x": 8.5, "y": 47.25}, "NA": {"x": 17, "y": -22.5}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("place,a,b\nA,1,2\n", "which of .* are the coordinates"),
        ("place,lon,lat\nA,1,2\nA,3,4\n", "row 3.*given twice"),
        ("place,lon,lat\nA,47,120\n", "row 2, column 3.*not a possible lat"),
        ("place,lon,lat\nA,,2\n", "row 2, column 2"),
        ("place,lon,lat\nA,1,2\nB,(68.15),(16.5)\n", "row 3, column 2"),
        ("lon,lat\n1,2\n", "no column names the places"),
    ],
)
def test_faults(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_coordinates(saved(text))


def test_the_column_that_holds_the_wanted_places_labels_them(saved):
    path = saved("id,name,lat,lon\nZ1,Alba,41,3\nZ2,Brig,42,4\n")
    assert list(read_coordinates(path).index) == ["Alba", "Brig"]
    assert list(read_coordinates(path, labels=["Z2"]).index) == ["Z1", "Z2"]


@pytest.mark.parametrize(("axes", "geographic"), [("lon,lat", True), ("x,y", False)])
def test_longitude_and_latitude_are_recorded(saved, axes, geographic):
    assert read_coordinates(saved(f"id,{axes}\nA,1,2\n")).attrs["geographic"] is geographic
