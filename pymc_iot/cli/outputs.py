"""What a fit leaves on disk."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pymc_iot as iot
from pymc_iot.atomic import atomic
from pymc_iot.errors import InputError
from pymc_iot.interrupts import guarded, hold
from pymc_iot.waiting import announced

POSTERIOR, CHECKPOINT = "posterior.nc", "checkpoint.npz"
DERIVED = ("summary.csv", "harmonised.csv", "report.html")


def annotate(idata: Any, command: str, coordinates: Any) -> None:
    """Add what a later report needs, beyond the fit itself."""
    idata.attrs["command"] = command
    if coordinates is not None:
        stored = coordinates.rename_axis("place").to_xarray()
        geographic = int(coordinates.attrs.get("geographic", False))
        idata["coordinates"] = stored.assign_attrs(geographic=geographic)


def replace_posterior(idata: Any, folder: Path) -> None:
    """Save a new fit. What was made from an earlier one goes just before that one does."""
    try:
        with atomic(folder / POSTERIOR) as temporary:
            iot.save(idata, temporary)
            for name in DERIVED:
                (folder / name).unlink(missing_ok=True)
    except (OSError, InputError) as error:
        problem = f"Cannot write {folder / POSTERIOR} ({getattr(error, 'strerror', error)})."
        try:  # The draws would end with the process.
            iot.save(idata, spare := Path(tempfile.mkdtemp(prefix="pymc-iot-")) / POSTERIOR)
        except (OSError, InputError):
            resume = ", with --resume" * (folder / CHECKPOINT).exists()
            raise InputError(f"{problem} Make room, and run this again{resume}.") from None
        raise InputError(
            f"{problem} The draws are in {spare}. Move that somewhere lasting, and give it to "
            "pymc-iot report."
        ) from None


def sample_and_save(
    sample: Callable[[], Any], command: str, folder: Path, coordinates: Any = None, **groups: Any
) -> tuple[Any, bool]:
    """The saved fit, and whether Ctrl-C asked to stop, which cannot come between the two steps."""
    with guarded() as ctrl_c:
        idata = sample()
        hold()
        annotate(idata, command, coordinates)
        for name, group in groups.items():
            idata[name] = group
        replace_posterior(idata, folder)
        if not idata.attrs["partial"]:
            (folder / CHECKPOINT).unlink(missing_ok=True)
    if idata.attrs["partial"]:
        resume = " Add --resume to go on." * (folder / CHECKPOINT).exists()
        print(f"Wrote the draws so far, marked as partial, to {folder / POSTERIOR}.{resume}")
    elif ctrl_c.pressed:
        print(f"Wrote all the draws to {folder / POSTERIOR}. For the report, use pymc-iot report.")
    return idata, bool(idata.attrs["partial"] or ctrl_c.pressed)


@announced("Writing the report.")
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
