"""Tables that are already in memory."""

import numpy as np
import pytest

from pymc_iot.tables.labelled import natural_order


@pytest.mark.parametrize(
    "ordered",
    [
        [-10, -2, 0, 2.5, 10, 100],
        ["<5", "5-9", "10-14", "85+"],
        ["under 5", "age 5", "age 10", "over 10"],
        ["Y_LT5", "Y5-9", "Y10-14", "Y_GE85"],
        ["(-5, 0]", "(0, 5]", "(5, 10]", "(10, 15]"],
        ["$500", "$9,000", "$10,000"],
        ["2019-12", "2020-02", "2020-10"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["zone-1", "zone-2", "zone-10"],
    ],
    ids=str,
)
def test_natural_order(ordered):
    shuffled = [ordered[i] for i in np.random.default_rng(1).permutation(len(ordered))]
    assert [shuffled[i] for i in natural_order(shuffled)] == ordered


@pytest.mark.parametrize("labels", [["a", "b"], ["1", "other"], ["AT11", "DE2"], ["1", "01"]])
def test_labels_without_a_natural_order(labels):
    assert natural_order(labels) is None
