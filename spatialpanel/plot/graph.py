"""A weights matrix as links between places."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, WeightsError, listing
from spatialpanel.plot.canvas import BLUE, ORANGE, RED, legend, matplotlib
from spatialpanel.plot.places import Shapes, map_canvas, marker_area
from spatialpanel.weights import Weights, as_weights
from spatialpanel.weights.builders.inputs import labels_of
from spatialpanel.weights.builders.points import as_points
from spatialpanel.weights.labels import locate

_MOST_LINKS = 1_000_000


def weights_graph(W: Any, coordinates: Any, *, ids: Any = None, ax: Any = None) -> Any:
    """The links of ``W``. Those that run one way only, and units without neighbours, stand out.

    ``coordinates`` and ``ids`` are as for ``sp.weights.knn``: a DataFrame indexed by unit, an array
    in the order of W, or a GeoDataFrame, whose outlines are drawn too.
    """
    if isinstance(W, Mapping) and not hasattr(W, "tocsr"):
        raise WeightsError("Draw one period's weights at a time, as in W[1990].")
    weights, points = as_weights(W), as_points(coordinates, ids, None)
    links = (weights.sparse != 0).astype(np.int8)
    if links.nnz > _MOST_LINKS:
        raise WeightsError(f"W has {links.nnz:,} links, too many to see. See W.summary().")
    if points.xyz.shape[1] != 2 + points.spherical:
        raise DataError("coordinates must have two columns, such as longitude and latitude.")
    xy = _degrees(points.xyz) if points.spherical else points.xyz
    if hasattr(coordinates, "geom_type"):
        shapes = Shapes.read(coordinates, ids)
        xy = shapes.centroids()[_rows(weights, points.ids, len(xy))]
        ax = shapes.canvas(ax)
        if not shapes.points:
            shapes.draw(ax, slice(None), facecolor="#F4F4F4", edgecolor="#BBBBBB")
    else:
        xy = xy[_rows(weights, points.ids, len(xy))]
        first, second = getattr(labels_of(coordinates, ids)[1], "columns", ("x", "y"))
        names = None if points.spherical else (str(first), str(second))
        ax = map_canvas(ax, np.array([xy.min(axis=0), xy.max(axis=0)]), names)
    both = (links + links.T).tocoo()
    width, handles = float(np.clip(20 / np.sqrt(max(both.nnz, 1)), 0.15, 1.1)), []
    for count, label, colour, dashes in ((2, "Mutual", BLUE, "-"), (1, "One way", ORANGE, "--")):
        if (chosen := (both.data == count) & (both.row < both.col)).any():
            ends = np.stack([xy[both.row[chosen]], xy[both.col[chosen]]], axis=1)
            look = {"color": colour, "linestyle": dashes, "linewidth": width, "label": label}
            handles.append(
                ax.add_collection(matplotlib("collections").LineCollection(ends, **look))
            )
    alone, size = np.diff(links.indptr) == 0, marker_area(2 * len(xy))
    ax.scatter(*xy[~alone].T, s=size, color="black", linewidth=0, zorder=3)
    if alone.any():
        look = {"marker": "X", "color": RED, "linewidth": 0, "label": "No neighbours"}
        handles.append(ax.scatter(*xy[alone].T, s=50, zorder=3, **look))
    legend(ax, handles)
    return ax


def _degrees(xyz: Floats) -> Floats:
    x, y, z = xyz.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _rows(weights: Weights, labels: pd.Index | None, count: int) -> Any:
    """For each unit of W, its row of coordinates."""
    if labels is None or not weights.labelled:
        if count != weights.n:
            raise DataError(
                f"W has {weights.n:,} units and the coordinates {count:,}. To match them by "
                "label, give labels to both."
            )
        return np.arange(count) if labels is None else labels.argsort()
    rows = locate(labels, weights.ids)
    if (rows < 0).any():
        raise DataError(
            f"The coordinates lack {listing(weights.ids[rows < 0])}. Index them by W's labels, or "
            "name that column with ids=."
        )
    return rows
