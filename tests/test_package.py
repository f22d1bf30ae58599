import re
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


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        used = set(re.findall(r"(?:from|import) pymc_iot\.(\w+)", path.read_text()))
        assert not used & set(LAYERS[LAYERS.index(layer) + 1 :]), path.name
