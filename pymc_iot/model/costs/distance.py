"""A cost that grows with the distance between places."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from copy import copy
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import Rows, by_blocks
from pymc_iot.model.costs.linear import WeightedSum
from pymc_iot.model.table import Table
from pymc_iot.tables import read_coordinates
from pymc_iot.tables.messages import listing

logger = logging.getLogger(__name__)

EARTH_RADIUS = 6371.0
MOST_BANDS = 5


class DistanceCost(WeightedSum):
    """The cost is ``beta`` times the distance between two places, or its logarithm.

    Distance is in kilometres on the great circle where the coordinates are longitude and latitude,
    and otherwise in their own unit on the plane. Only the coordinates are saved with a fit.

    Parameters
    ----------
    coordinates : pandas.DataFrame or path
        From `read_coordinates`, or anything that it reads. Further places are ignored.
    decay : {"log", "linear", "spline"}, default "log"
        The flow falls as a power of distance, or exponentially, or along a learned curve: a power
        that changes between up to five bands of distance, with one ``beta`` for each.
    prior : optional
        The prior of ``beta``, as for `LinearCost`.

    Notes
    -----
    A move within a zone, or between two zones at one point, is given half the distance from that
    point to the nearest other. The covariate, which `predict` can change, is ``log_distance`` or
    ``distance``.

    Examples
    --------
    >>> places = iot.read_coordinates(iot.example_path("six_countries_coordinates.csv"))
    >>> iot.build_model(flows, iot.DistanceCost(places)).coords["covariate"]
    ('log_distance',)
    """

    meaning: ClassVar = "a cost that grows with distance"
    _changed: Mapping[str, xr.DataArray] = {}

    def __init__(self, coordinates: Any, decay: str = "log", prior: Any = None) -> None:
        if decay not in ("log", "linear", "spline"):
            raise InputError(f"decay must be 'log', 'linear' or 'spline', not {decay!r}.")
        if not (isinstance(coordinates, pd.DataFrame) and list(coordinates) == ["x", "y"]):
            coordinates = read_coordinates(coordinates)
        self.geographic = bool(coordinates.attrs.get("geographic", False))
        self.coordinates = coordinates.apply(pd.to_numeric, errors="coerce").rename(index=str)
        self.decay, self.prior = decay, prior
        if (twice := self.coordinates.index.duplicated()).any():
            raise InputError(f"The coordinates give {listing(coordinates.index[twice])} twice.")
        if not self.geographic:
            logger.info("Distances are on the plane. For the globe, name longitude and latitude.")

    def saved_fields(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("coordinates", "geographic", "decay")}
        return kept | {"prior": None}

    def places(self) -> list[str]:
        return list(self.coordinates.index)

    def _points(self, places: list[str]) -> np.ndarray:
        points = self.coordinates.reindex(places).to_numpy(float)
        if (lacking := ~np.isfinite(points).all(axis=1)).any():
            raise InputError(
                f"The coordinates lack {listing(np.array(places)[lacking])}; they have "
                f"{listing(self.coordinates.dropna().index)}. Give them the labels of the flows, "
                "or choose the column that has those with place= in read_coordinates."
            )
        if not self.geographic:
            return points
        east, north = np.radians(points.T)
        unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return np.column_stack(unit).round(14)  # So that 180 east is 180 west.

    def _distances(self, table: Table) -> np.ndarray:
        origins, destinations = self._points(table.origins), self._points(table.destinations)

        def between(at: Rows) -> np.ndarray:
            chords = cdist(origins[at[1]], destinations)
            if not self.geographic:
                return chords
            return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))

        lengths = by_blocks(between, table.allowed.shape)
        if not lengths.any():
            raise InputError("The coordinates put every place at one point. Correct them.")
        rows, columns = np.divmod(np.flatnonzero(lengths == 0), lengths.shape[1])
        lengths[rows, columns] = np.inf
        near = [lengths.min(axis) for axis in (1, 0)]
        lengths[rows, columns] = np.minimum(near[0][rows], near[1][columns]) / 2
        return lengths

    def covariate_tables(self, table: Table) -> dict[str, xr.DataArray]:
        lengths = self._distances(table)
        if self.decay == "spline":
            found = _bands(lengths, table.allowed)
        elif self.decay == "log":
            found = {"log_distance": np.log(lengths, out=lengths)}
        else:
            found = {"distance": lengths}
        labels = {"origin": table.origins, "destination": table.destinations}
        return {name: self._changed.get(name, xr.DataArray(x, labels)) for name, x in found.items()}

    def with_covariates(self, tables: Mapping[str, xr.DataArray]) -> DistanceCost:
        changed = copy(self)
        changed._changed = {**self._changed, **tables}
        return changed


def _bands(lengths: np.ndarray, allowed: np.ndarray) -> dict[str, np.ndarray]:
    """A linear spline in log distance, with knots spread evenly from neighbours to far places."""
    near = np.median(lengths.min(axis=1, where=allowed, initial=np.inf))
    count = int(np.clip(min(allowed.shape) // 4, 2, MOST_BANDS))
    moves = lengths[allowed]
    even = np.geomspace(near, np.quantile(moves, 0.9), count + 1)[1:-1]
    knots: list[float] = []
    for knot in (float(f"{x:.2g}") for x in even):
        # A band needs a distance of its own, or its power could be made from the others'.
        if knot < moves.max() and ((moves > (knots or [0])[-1]) & (moves < knot)).any():
            knots.append(knot)
    logs = np.log(lengths)
    if not knots:
        return {"log_distance": logs}
    names = [f"under {knots[0]:g}", *(f"from {a:g} to {b:g}" for a, b in pairwise(knots))]
    ends = pairwise([-np.inf, *np.log(knots), np.inf])
    return {
        f"log_distance {name}": logs.clip(*band)
        for name, band in zip([*names, f"over {knots[-1]:g}"], ends, strict=True)
    }
