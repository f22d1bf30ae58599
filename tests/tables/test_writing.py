import io

import pandas as pd

from pymc_iot.tables import read_flows, write_csv
from tests.tables.samples import FLOWS, assert_is_the_table


def test_text_is_guarded_and_numbers_are_not():
    frame = pd.DataFrame({"=name": ["=1+1", "@a", "plain"], "n": [-1.5, 2, 3]}, ["-x", "y", "z"])
    write_csv(frame, text := io.StringIO(), index=True)
    assert text.getvalue() == ",'=name,n\n'-x,'=1+1,-1.5\ny,'@a,2.0\nz,plain,3.0\n"
    assert frame.iloc[0, 0] == "=1+1"


def test_guarded_labels_read_back(tmp_path):
    places = ["=1+1", "+A", "'-B", "@C"]
    write_csv(pd.DataFrame(FLOWS, places, places), tmp_path / "a.csv", index=True)
    assert_is_the_table(read_flows(tmp_path / "a.csv"), places)
