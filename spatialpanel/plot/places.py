"""Units on a page: their shapes, matched to values by label."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._extras import require
from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import DataError, DroppedWarning, listing, warn
from spatialpanel.plot.canvas import canvas, matplotlib, name_axes
from spatialpanel.weights.builders.inputs import geometries, labels_of, refuse_units
from spatialpanel.weights.labels import locate, near_matches, unmatched

_POINT, _POLYGONAL = 0, (3, 6)  # shapely's type ids


@dataclass(frozen=True, eq=False)
class Shapes:
    """A polygon for each unit, or a point for each."""

    labels: pd.Index
    shapes: Any
    crs: Any
    points: bool

    @classmethod
    def read(cls, polygons: Any, ids: Any) -> Shapes:
        if not hasattr(polygons, "geom_type") or not hasattr(polygons, "crs"):
            raise DataError(f"A map needs a GeoDataFrame, not this {type(polygons).__name__}.")
        labels, source = labels_of(polygons, ids)
        assert labels is not None
        shapes = geometries(source, labels)
        kinds = _shapely().get_type_id(shapes)
        points = bool((kinds == _POINT).all())
        if not points:
            refuse_units(~np.isin(kinds, _POLYGONAL), labels, "no polygon")
        return cls(labels, shapes, polygons.crs, points)

    def rows_of(self, units: pd.Index) -> Integers:
        """For each shape, the position of its label among ``units``; −1 where it has none."""
        places = locate(self.labels, units)
        absent, unused = unmatched(self.labels, units, places)
        if len(absent) == len(units):
            raise DataError(
                f"None of the units ({listing(units, 3)}) is on the map, whose labels are "
                f"{listing(self.labels, 3)}. Index the map by unit, or name that column with ids=."
            )
        if len(absent):
            lost = f"The map has no shape for {listing(absent)}, which are not drawn."
            warn(lost + near_matches(absent, unused), DroppedWarning)
        rows = np.full(len(self.labels), -1)
        rows[places[places >= 0]] = np.flatnonzero(places >= 0)
        return rows

    def centroids(self) -> Floats:
        return np.asarray(_shapely().get_coordinates(_shapely().centroid(self.shapes)))

    def canvas(self, ax: Any) -> Any:
        bounds = _shapely().total_bounds(self.shapes).reshape(2, 2)
        if self.crs is not None and self.crs.is_geographic:
            return map_canvas(ax, bounds, None)
        unit = f" ({self.crs.axis_info[0].unit_name})" if self.crs and self.crs.axis_info else ""
        return map_canvas(ax, bounds, (f"x{unit}", f"y{unit}"))

    def draw(self, ax: Any, chosen: Any, **look: Any) -> Any:
        """One collection, with a path or a point for each of the ``chosen`` shapes in order."""
        shapes = self.shapes[chosen]
        look = {"edgecolor": "#555555", "linewidth": min(0.5, 12 / len(self.shapes) ** 0.5), **look}
        if self.points:
            drawn = ax.scatter(
                *_shapely().get_coordinates(shapes).T, s=marker_area(len(self.shapes))
            )
        else:
            drawn = ax.add_collection(matplotlib("collections").PathCollection(_paths(shapes)))
        drawn.set(**look)
        ax.autoscale_view()
        return drawn


def map_canvas(ax: Any, bounds: Any, names: tuple[str, str] | None) -> Any:
    """Axes on which a kilometre is as long either way. Without ``names``, they are in degrees."""
    aspect = 1.0 if names else 1 / max(np.cos(np.radians(bounds[:, 1].mean())), 0.1)
    width, height = bounds[1] - bounds[0]
    shape = aspect * height / width if width else 1.0
    ax = canvas(ax, height=float(np.clip(1.0 + 5.4 * shape, 3.0, 6.5)), width=7.0)
    ax.set_aspect(aspect)
    name_axes(ax, *(names or ("Longitude (°)", "Latitude (°)")))
    return ax


def marker_area(count: int) -> float:
    return float(np.clip(2000 / count, 1.0, 40.0))


def _shapely() -> Any:
    return require("shapely", "geo", "A map")


def _paths(shapes: Any) -> list[Any]:
    shapely, Path = _shapely(), matplotlib("path").Path
    # A hole stays empty only if it winds against its outline.
    parts, shape_of = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    xy, ring_of = shapely.get_coordinates(rings, return_index=True)
    codes = np.full(len(xy), Path.LINETO)
    starts = np.flatnonzero(np.diff(ring_of, prepend=-1))
    codes[starts], codes[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
    cuts = np.flatnonzero(np.diff(shape_of[part_of[ring_of]])) + 1
    return list(map(Path, np.split(xy, cuts), np.split(codes, cuts)))
