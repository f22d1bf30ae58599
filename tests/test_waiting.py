import logging
import re
import time
import warnings

import numpy as np
import pytest

import pymc_iot as iot
from pymc_iot import waiting
from pymc_iot.waiting import announced, counted


def heard(pattern, caplog, capsys):
    """What is printed until the pattern has been printed or logged."""
    printed, end = "", time.monotonic() + 30
    while not re.search(pattern, printed + caplog.text, re.DOTALL):
        assert time.monotonic() < end
        time.sleep(0.005)
        printed += capsys.readouterr().err
    return printed


@pytest.mark.parametrize("level", [logging.INFO, logging.WARNING])
def test_a_long_step_is_announced_and_a_short_one_never(level, caplog, capsys):
    caplog.set_level(level, "pymc_iot")
    with announced("Short.", 60, shown=True):
        pass
    with announced("Long.", 0, shown=True):
        printed = heard("Long", caplog, capsys)
    assert "Short" not in printed + caplog.text
    assert ("Long" in printed) == (level == logging.WARNING) != ("Long" in caplog.text)


def test_it_goes_on_saying_how_far_it_is_and_explains_itself_once(caplog, capsys, monkeypatch):
    caplog.set_level(logging.INFO, "pymc_iot")
    monkeypatch.setattr(waiting, "LONGEST_SILENCE", 0.01)
    with announced("Solving. It is slow.", 0):
        for k in counted([1, 2], "draw"):
            heard(rf"Solving: draw {k} of 2, \d+ s so far", caplog, capsys)
    assert caplog.text.count("It is slow.") == 1


@pytest.mark.parametrize(
    ("watched", "outer", "expected"),
    [(True, None, True), (False, None, False), (True, False, False)],
)
def test_it_prints_only_for_one_who_watches_and_has_not_declined(
    watched, outer, expected, capsys, monkeypatch
):
    said = []
    monkeypatch.setattr(waiting, "LONGEST_SILENCE", 0.01)
    monkeypatch.setattr(waiting, "_is_watched", lambda: watched)
    monkeypatch.setattr(waiting.logger, "isEnabledFor", lambda _: False)
    monkeypatch.setattr(waiting.logger, "info", said.append)
    with announced("Outer.", 60, shown=outer), announced("Inner.", 0):
        while len(said) < 2:
            time.sleep(0.005)
    assert ("Inner" in capsys.readouterr().err) == expected


def test_a_warning_points_at_the_users_line_through_an_announced_function():
    rng = np.random.default_rng(0)
    flows, x = rng.poisson(50, (8, 8)), rng.random((8, 8))
    with warnings.catch_warnings(record=True, action="always") as found:
        iot.build_model(flows, iot.LinearCost({"x": x, "twice": 2 * x}, sparse=True))
    assert {x.filename for x in found if x.category is iot.FitWarning} == {__file__}
