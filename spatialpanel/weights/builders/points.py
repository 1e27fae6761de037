"""Locations, in a space where a k-d tree finds their neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._extras import require
from spatialpanel._typing import Floats
from spatialpanel.errors import WeightsError, check_option, listing
from spatialpanel.weights.builders.inputs import geometries, labels_of, numeric_table
from spatialpanel.weights.limits import MAX_LINKS

#: The Earth's mean radius (2a + b)/3 on the WGS 84 ellipsoid.
EARTH_KM = 6371.0088
_LATITUDE = ("lat", "latitude")
_LONGITUDE = ("lon", "long", "lng", "longitude")


@dataclass(frozen=True, eq=False)
class Points:
    """Cartesian coordinates. On the sphere they are in km, and chords rank as arcs do."""

    xyz: Floats
    spherical: bool
    ids: pd.Index | None

    def __len__(self) -> int:
        return len(self.xyz)

    @property
    def labels(self) -> pd.Index:
        """Labels or row numbers, for a message."""
        return pd.RangeIndex(len(self)) if self.ids is None else self.ids

    @property
    def noise(self) -> float:
        """Distances closer than this differ only by the rounding of the coordinates."""
        return 16 * float(np.spacing(np.abs(self.xyz).max()))

    def tree(self) -> Any:
        """A k-d tree of the points."""
        from scipy.spatial import KDTree

        # A tree cannot split points at one place, so each search among them visits them all.
        places, _ = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(self.xyz), index=False))
        crowds = np.bincount(places)
        if crowds @ crowds > MAX_LINKS:
            crowd = self.labels[places == crowds.argmax()]
            raise WeightsError(
                f"Too many units lie at one place: {listing(crowd)}. "
                "Merge them, or check their coordinates."
            )
        return KDTree(self.xyz, balanced_tree=False)

    def chord(self, distance: float) -> float:
        """The straight-line length that corresponds to ``distance``."""
        if not self.spherical:
            return distance
        return 2 * EARTH_KM * np.sin(min(distance / (2 * EARTH_KM), np.pi / 2))

    def distances(self, i: Any, j: Any) -> Floats:
        """The distance from each point ``i`` to its ``j``."""
        chords = np.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in self.xyz.T))
        if not self.spherical:
            return chords
        return 2 * EARTH_KM * np.arcsin(np.minimum(chords / (2 * EARTH_KM), 1.0))


def as_points(source: Any, ids: Any, metric: str | None) -> Points:
    """Coordinates from an array or a frame, or the centroids of geometries."""
    if metric is not None:
        check_option("metric", metric, ("euclidean", "great-circle"))
    labels, source = labels_of(source, ids)
    if hasattr(source, "geom_type"):
        xy, degrees = _centroids(source, labels, metric)
    else:
        source, degrees = _longitude_first(source)
        xy = numeric_table(source, labels, "coordinates")
    if len(xy) < 2:
        raise WeightsError("Weights from distances need at least two points.")
    if metric == "great-circle" or (metric is None and degrees):
        return Points(_on_sphere(xy), True, labels)
    return Points(xy, False, labels)


def _centroids(source: Any, labels: Any, metric: str | None) -> tuple[Floats, bool]:
    shapely = require("shapely", "geo", "Building weights from geometries")
    xy = shapely.get_coordinates(shapely.centroid(geometries(source, labels)))
    degrees = source.crs is not None and source.crs.is_geographic
    if metric == "great-circle" and source.crs is not None and not degrees:
        raise WeightsError(
            "Great-circle distances need longitude and latitude, but these geometries are "
            "projected. Convert them with to_crs(4326), or leave metric out."
        )
    return numeric_table(xy, labels, "coordinates"), degrees


def _longitude_first(source: Any) -> tuple[Any, bool]:
    """Two columns that are named as longitude and latitude, in that order."""
    if isinstance(source, pd.DataFrame) and source.shape[1] == 2:
        names = [str(name).strip().lower() for name in source.columns]
        for first, second in ((0, 1), (1, 0)):
            if names[first] in _LONGITUDE and names[second] in _LATITUDE:
                return source.iloc[:, [first, second]], True
    return source, False


def _on_sphere(degrees: Floats) -> Floats:
    if degrees.shape[1] != 2:
        raise WeightsError("Great-circle distances need two columns: longitude, then latitude.")
    if len(bad := degrees[(np.abs(degrees) > [360, 90]).any(axis=1)]):
        raise WeightsError(
            f"{listing([tuple(row) for row in bad[:2].tolist()])} cannot be longitude and latitude "
            "in degrees, in that order. For projected coordinates use metric='euclidean'."
        )
    lon, lat = np.radians(degrees.T)
    return EARTH_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
