"""GeoJSON: the features' properties as a grid, and their shapes' centres and borders."""

import json
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.datums import is_in_degrees
from pymc_iot.tables.formats.frames import grid_from_frame
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.messages import Source, counted

_COLLECTION = re.compile(rb"(?:\xef\xbb\xbf)?\s*\{")


@dataclass
class Features:
    """Row ``k + 1`` of the grid holds the properties of shape ``k``."""

    grid: Grid
    shapes: np.ndarray
    is_geographic: bool


def is_geojson(data: bytes) -> bool:
    return bool(_COLLECTION.match(data[:100])) and b'"FeatureCollection"' in data


def read_geojson(data: bytes, source: Source) -> Features:
    import shapely

    try:
        collection = json.loads(data)
        features = collection["features"]
        records = [
            ({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {})
            for feature in features
        ]
        shapes = shapely.from_geojson(
            [json.dumps(f["geometry"]) if f.get("geometry") else None for f in features]
        )
        system = json.dumps(collection.get("crs") or "CRS84")
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise source.error(f"it is not valid GeoJSON ({error}). Export it again.") from None
    if not any(records):
        raise source.error("no GeoJSON feature has properties. Give each its place's name.")
    in_degrees = (np.abs(shapely.get_coordinates(shapes)) <= (360, 90.001)).all()
    is_geographic = bool(in_degrees and is_in_degrees(system))
    if in_degrees and not is_geographic:
        source.note(
            f"The coordinates could be degrees, but were read as planar, since the file's system "
            f"is {system[:120]}. If they are degrees, delete its 'crs'."
        )
    grid = grid_from_frame(pd.DataFrame(records, dtype=object), source)
    return Features(grid, shapes, is_geographic)


def _whole_shapes(features: Features) -> np.ndarray:
    import shapely

    lacking = shapely.is_missing(features.shapes) | shapely.is_empty(features.shapes)
    if lacking.any():
        raise features.grid.source.error(
            "it has no geometry. Give it one, or delete it.", f"feature {lacking.argmax() + 1}"
        )
    return shapely.make_valid(features.shapes)


def centres(features: Features) -> np.ndarray:
    """Each shape's centre of area, as x and y."""
    import shapely

    shapes = _whole_shapes(features)
    west, _, east, _ = shapely.bounds(shapes).T
    # The parts of Fiji or Alaska lie on both sides of the 180th meridian.
    is_split = features.is_geographic & (east - west > 180)
    for position in np.flatnonzero(is_split):
        moved = shapely.transform(shapes[position], lambda p: p + (p < (0, -np.inf)) * 360)
        is_split[position] = np.ptp(moved.bounds[::2]) < 180
        shapes[position] = moved if is_split[position] else shapes[position]
    points = shapely.get_coordinates(shapely.centroid(shapes))
    points[is_split & (points[:, 0] > 180), 0] -= 360
    if (shapely.get_type_id(shapes) != shapely.GeometryType.POINT).any():
        features.grid.source.note("Each place is at the centre of its shape.")
    return points


def are_areas(features: Features) -> bool:
    import shapely

    return bool((shapely.get_dimensions(features.shapes) == 2).any())


def borders(features: Features) -> np.ndarray:
    """The pairs of shapes that share more than a point."""
    import shapely

    shapes = _whole_shapes(features)
    pairs = shapely.STRtree(shapes).query(shapes, "intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    is_border = shapely.length(shapely.intersection(*shapes[pairs])) > 0
    corners = np.count_nonzero(~is_border)
    features.grid.source.note(
        "Places are neighbours if their shapes share a stretch of border."
        + (f" That leaves out {counted(corners, 'pair')} touching at a point." if corners else "")
    )
    return pairs.T[is_border]
