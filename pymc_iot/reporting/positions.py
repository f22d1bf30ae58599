"""Where to draw each place."""

import os
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.reporting import words
from pymc_iot.reporting.study import Study
from pymc_iot.tables import read_coordinates

type Positions = dict[str, np.ndarray]


def given_coordinates(study: Study, coordinates: Any) -> Any:
    """The coordinates as given, read from their file, or stored with the result; or None."""
    if isinstance(coordinates, str | os.PathLike):
        return read_coordinates(coordinates, labels=study.table.places)
    if coordinates is None and (stored := study.group("coordinates")):
        coordinates = stored.to_dataframe()
        coordinates.attrs = dict(stored.attrs)
    return coordinates


def is_geographic(coordinates: Any) -> bool:
    """Whether they were read as longitude and latitude. Their range alone cannot show that."""
    return bool(getattr(coordinates, "attrs", {}).get("geographic", False))


def given_positions(study: Study, coordinates: Any) -> Positions | None:
    """Each place's position: as given, or as stored with the result, or None."""
    if (coordinates := given_coordinates(study, coordinates)) is None:
        return None
    try:
        if isinstance(coordinates, Mapping):
            coordinates = pd.DataFrame.from_dict(dict(coordinates), "index", columns=["x", "y"])
        points = coordinates[["x", "y"]].to_numpy(float)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError(
            "coordinates must be a file, a DataFrame with columns x and y as from "
            "read_coordinates, or a mapping of each place to (x, y)."
        ) from None
    known = {
        str(place): point
        for place, point in zip(coordinates.index, points, strict=True)
        if np.isfinite(point).all()
    }
    if lacking := [place for place in study.table.places if place not in known]:
        raise InputError(
            f"The coordinates lack {words.listed(lacking)}. Add them, with the labels of the "
            "flows, or leave the coordinates out."
        )
    return {place: known[place] for place in study.table.places}


def laid_out(places: list[str], links: list[tuple[str, str]]) -> Positions:
    """Positions that keep linked places close, the same on every run."""
    graph = nx.Graph()
    graph.add_nodes_from(places)
    graph.add_edges_from(links)
    hops = dict(nx.shortest_path_length(graph))
    # Separate clusters are set a little farther apart than any two linked places.
    far = 1 + max(max(row.values()) for row in hops.values())
    distances = {a: {b: hops[a].get(b, far) for b in places} for a in places}
    points = np.array(list(nx.kamada_kawai_layout(graph, distances).values()))
    points -= points.mean(axis=0)
    widest_first = np.linalg.svd(points, full_matrices=False)[2]
    return dict(zip(places, np.round(points @ widest_first.T, 3), strict=True))
