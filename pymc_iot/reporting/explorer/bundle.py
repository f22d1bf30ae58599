"""Pack the explorer's numbers and scripts into the page.

Numbers and labels travel as compressed JSON in Base64, so nothing in them can be read as markup.
"""

import base64
import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from pymc_iot.reporting.blocks import packed
from pymc_iot.reporting.explorer.outlines import outlines
from pymc_iot.reporting.explorer.selection import Labels, largest, what_is_left_out
from pymc_iot.reporting.explorer.views import View, views
from pymc_iot.reporting.explorer.what_if import Answer
from pymc_iot.reporting.positions import Positions
from pymc_iot.reporting.study import Study

MOST_CELLS = 110_000
MOST_BYTES = 4_000_000
DIGITS = 6
_SCRIPTS = ("listing", "colours", "plots", "explorer")


@dataclass(frozen=True)
class Explorer:
    packed: str
    left_out: str
    has_map: bool
    has_outlines: bool
    kind: ClassVar = "explorer"


@dataclass(frozen=True)
class Scripts:
    own: str
    library: str
    policy: str
    """The sources for a content security policy that runs these two and nothing else."""


def _own(names: Iterable[str]) -> str:
    folder = files(__package__) / "scripts"
    return "\n".join((folder / f"{name}.js").read_text("utf-8") for name in names)


def _policy(*contents: bytes) -> str:
    digests = (base64.b64encode(hashlib.sha256(x).digest()).decode() for x in contents)
    return " ".join(f"'sha256-{digest}'" for digest in digests)


def table_scripts() -> Scripts:
    """For a page that has tables, and no explorer."""
    own = _own(_SCRIPTS[:1])
    return Scripts(own, "", _policy(own.encode()))


@cache
def scripts() -> Scripts:
    own = _own(_SCRIPTS)
    # Found through its metadata, as importing plotly would only cost time.
    library = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    plotly = Path(str(library)).read_text("utf-8").encode()
    return Scripts(own, packed(plotly), _policy(own.encode(), plotly))


def _field(array: xr.DataArray, labels: Labels, exact: bool) -> dict[str, Any]:
    dims = [dim for dim in labels if dim in array.dims]
    flat = array.reindex({dim: labels[dim] for dim in dims}).transpose(*dims).values.ravel()
    if flat.dtype.kind in "OUT":
        values: list[Any] = [x if isinstance(x, str) else None for x in flat.tolist()]
    else:
        finite = np.where(np.isfinite(flat), flat.astype(float), None)  # type: ignore[call-overload]
        values = [x if exact or not x else float(f"{x:.{DIGITS}g}") for x in finite.tolist()]
    return {"dims": dims, "values": values}


def _numbers(shown: list[View], labels: Labels) -> dict[str, Any]:
    """The views, whose columns refer by name to fields that they share."""
    columns = {column.name: column for view in shown for column in view.columns}
    return {
        "labels": [(dim, list(map(str, names))) for dim, names in labels.items()],
        "columns": {
            name: {
                "name": name,
                "exact": column.exact,
                "fields": [
                    _field(x, labels, column.exact) for x in (column.value, *column.interval)
                ],
            }
            for name, column in columns.items()
        },
        "views": [
            {
                "name": view.name,
                "note": view.note,
                "scale": view.scale,
                "cautions": view.cautions,
                "columns": [column.name for column in view.columns],
                "determined": view.determined is not None and _field(view.determined, labels, True),
            }
            for view in shown
        ],
    }


def _map(positions: Positions, labels: Labels, geographic: bool) -> dict[str, Any]:
    places = list(dict.fromkeys(labels["origin"] + labels["destination"]))
    points = np.array([positions[place] for place in places])
    return {
        "places": list(zip(places, points.tolist(), strict=True)),
        "outlines": outlines(points) if geographic else None,
    }


def explorer(
    study: Study, positions: Positions | None, geographic: bool, answer: Answer
) -> Explorer:
    shown, cells = views(study, answer), min(MOST_CELLS, study.view.table.values.size)
    while True:
        labels = largest(study.view.table, cells)
        content = _numbers(shown, labels) | {
            "map": positions and _map(positions, labels, geographic)
        }
        text = packed(json.dumps(content, separators=(",", ":"), allow_nan=False).encode())
        if len(text) <= MOST_BYTES or cells == 0:
            left_out = what_is_left_out(study.table, labels)
            return Explorer(text, left_out, bool(positions), geographic)
        cells = int(0.9 * cells * MOST_BYTES / len(text))
