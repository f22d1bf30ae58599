"""What a fit leaves on disk."""

from pathlib import Path
from typing import Any

import pymc_iot as iot
from pymc_iot.atomic import atomic

POSTERIOR, CHECKPOINT = "posterior.nc", "checkpoint.npz"
DERIVED = ("summary.csv", "harmonised.csv", "report.html")


def annotate(idata: Any, command: str, coordinates: Any) -> None:
    """Add what a later report needs, beyond the fit itself."""
    idata.attrs["command"] = command
    if coordinates is not None:
        stored = coordinates.rename_axis("place").to_xarray()
        geographic = int(coordinates.attrs.get("geographic", False))
        idata["coordinates"] = stored.assign_attrs(geographic=geographic)


def write_derived(
    study: Any, summary: Path, harmonised: Path, report: Path, *, what_if: Any = None
) -> list[Path]:
    """Write the files that are made from a saved posterior's `Study`, and return their paths."""
    from pymc_iot.tables import write_csv

    # Never leave an earlier fit's files beside this one's posterior.
    for path in (summary, harmonised, report):
        path.unlink(missing_ok=True)
    with atomic(summary) as temporary:
        write_csv(iot.summary(study), temporary, index=True, float_format="%.6g", encoding="utf-8")
    if filled := study.group("harmonised"):
        cells = filled.to_dataframe().dropna().reset_index()
        with atomic(harmonised) as temporary:
            write_csv(cells, temporary, float_format="%.10g", encoding="utf-8")
    iot.report(study, report, what_if=what_if)
    return [path for path in (summary, harmonised, report) if path.exists()]
