import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_iot.reporting import words


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (136927, "137,000"),
        (0.00791533, "0.00792"),
        (999.7, "1,000"),
        (-0.5, "\N{MINUS SIGN}0.500"),
        (0, "0"),
        (float("nan"), "\N{EM DASH}"),
        (2e-9, "2e\N{MINUS SIGN}09"),
    ],
)
def test_numbers(value, text):
    assert words.number(value) == text


@given(st.floats(1e-4, 1e9), st.floats(1e-4, 0.9))
def test_the_ends_of_an_interval_can_be_told_apart(centre, share):
    middle, interval = words.estimate(centre, centre * (1 - share), centre * (1 + share))
    low, value, high = (float(x.replace(",", "")) for x in interval.replace("to", middle).split())
    assert low < value < high
    assert value == pytest.approx(centre, abs=centre * share / 2)


def test_lists():
    assert [words.listed("ABCD"[:n], 3) for n in range(5)] == [
        "",
        "A",
        "A and B",
        "A, B and C",
        "A, B, C and 1 more",
    ]
