import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest

import pymc_iot as iot

PACKAGE = Path(iot.__file__).parent
LAYERS = [
    "tables",
    "kernels",
    "ops",
    "sampling",
    "model",
    "fitting",
    "analysis",
    "reporting",
    "cli",
]
WITH_EXAMPLES = [path for path in sorted(PACKAGE.rglob("*.py")) if ">>> " in path.read_text()]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        used = set(re.findall(r"(?:from|import) pymc_iot\.(\w+)", path.read_text()))
        assert not used & set(LAYERS[LAYERS.index(layer) + 1 :]), path.name


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_in_docstrings_are_true(path):
    module = import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)
