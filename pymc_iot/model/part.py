"""What costs, solvers and noise models share: they are saved as settings, and made again."""

from dataclasses import fields
from typing import Any, ClassVar

import xarray as xr

from pymc_iot.errors import InputError


class Part:
    """One of a model's choices. Subclasses are frozen dataclasses."""

    _kinds: ClassVar[dict[str, type["Part"]]] = {}

    def __init_subclass__(cls) -> None:
        Part._kinds[cls.__name__] = cls

    def settings(self) -> dict[str, Any]:
        """Arguments that JSON can hold. Priors are left out: their draws are what is saved."""
        names = [field.name for field in fields(self) if field.name != "prior"]  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], stored: xr.Dataset) -> "Part":
        return cls(**settings)

    def record(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self.settings()}

    @staticmethod
    def restore(record: dict[str, Any], stored: xr.Dataset) -> Any:
        settings = dict(record)
        kind = settings.pop("kind")
        if kind not in Part._kinds:
            raise InputError(f"This fit used {kind}. Import or define that class first.")
        return Part._kinds[kind].from_settings(settings, stored)
