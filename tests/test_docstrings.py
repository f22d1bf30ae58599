import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pymc_iot as iot
from docs._manual.manual import public_objects

PUBLIC = dict(public_objects())
COMPILING = {"compare", "find_map", "forecast", "metropolis", "sample_many"}


def test_the_reference_reaches_into_submodules():
    assert {"build_model", "ops.emd"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_and_argument_is_documented(name):
    found = PUBLIC[name]
    assert found.__doc__
    if not (inspect.isclass(found) and issubclass(found, Exception)):
        words = set(re.findall(r"\w+", found.__doc__))
        assert set(inspect.signature(found).parameters) <= words


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example(name):
    assert re.search(r"^Examples\n-+\n.*>>> ", inspect.cleandoc(PUBLIC[name].__doc__), re.M | re.S)


@pytest.fixture(scope="module")
def assumed(six_flows, six_borders, demo_fit):
    """The names that docs/reference.md says an example may use."""
    model = iot.build_model(six_flows, iot.GraphCost(six_borders))
    modules = {"iot": iot, "np": np, "pd": pd}
    return modules | {"flows": six_flows, "borders": six_borders, "model": model, "idata": demo_fit}


# Examples run short chains, which warn that they are short.
@pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in COMPILING)) for x in PUBLIC]
)
def test_every_example_runs(name, assumed, tmp_path, monkeypatch):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(text, dict(assumed), name, None, 0)
    output = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(test, out=output.append)
    pyplot.close("all")
    assert attempted and not failed, "".join(output)
