import pytensor
import pytest
from pytensor.compile.mode import Mode


@pytest.fixture(scope="session", params=["reference", "numba"])
def mode(request):
    """Each Op's two bodies. Warnings are errors, so falling back on object mode would fail."""
    return "NUMBA" if request.param == "numba" else Mode(linker="py", optimizer=None)


@pytest.fixture(scope="session")
def compiled(mode):
    return lambda inputs, outputs: pytensor.function(inputs, outputs, mode=mode)
