import logging
import time

import pytest

from pymc_iot.waiting import announced


@pytest.mark.parametrize("level", [logging.INFO, logging.WARNING])
def test_a_long_step_is_announced_once_and_a_short_one_never(level, caplog, capsys):
    caplog.set_level(level, "pymc_iot")
    with announced("Short.", 60, shown=True):
        pass
    said = ""
    with announced("Long.", 0, shown=True):
        while "Long." not in said + caplog.text:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert "Short." not in said + caplog.text
    assert ("Long." in said) == (level == logging.WARNING) != ("Long." in caplog.text)
