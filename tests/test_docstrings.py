import inspect
import re

import pytest

from docs._manual.manual import public_objects

PUBLIC = dict(public_objects())


def test_the_reference_reaches_into_submodules():
    assert {"build_model", "ops.emd"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_and_argument_is_documented(name):
    found = PUBLIC[name]
    assert found.__doc__
    if not (inspect.isclass(found) and issubclass(found, Exception)):
        words = set(re.findall(r"\w+", found.__doc__))
        assert set(inspect.signature(found).parameters) <= words
