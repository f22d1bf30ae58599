"""The layout of a result, and the version of it that this release writes."""

from numbers import Integral
from typing import Any

from pymc_iot.errors import InputError

SAMPLE_DIMS = ("chain", "draw")
FORMAT_VERSION = 3


def check_format(version: Any, what: str) -> None:
    if not isinstance(version, Integral) or int(version) > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade pymc-iot to open it."
        )
