"""Weights from touching: polygons, the cells of a grid, and neighbours of neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._extras import require
from spatialpanel._typing import Sparse
from spatialpanel.errors import WeightsError, check_option
from spatialpanel.weights.builders.inputs import (
    check_count,
    check_positive,
    geometries,
    labels_of,
    refuse_units,
)
from spatialpanel.weights.core import Weights, as_weights
from spatialpanel.weights.limits import check_links, check_units
from spatialpanel.weights.matrices import canonical, from_links, without_diagonal

_POLYGONAL = (3, 6)  # shapely's type ids of Polygon and MultiPolygon
_STEPS = {"rook": [(0, 1), (1, 0)], "queen": [(0, 1), (1, 0), (1, 1), (1, -1)]}


def queen(polygons: Any, *, ids: Any = None, tolerance: float = 0.0) -> Weights:
    """Binary weights on the polygons that share at least a point, or overlap.

    ``polygons`` is a GeoDataFrame, a GeoSeries or a list of shapes. ``ids`` gives the labels or
    names their column; by default they are the index. Gaps up to ``tolerance``, in the units of
    the coordinates, count as touching.
    """
    check_positive("tolerance", tolerance, or_zero=True)
    return _contiguity(polygons, ids, tolerance, by_edge=False)


def rook(polygons: Any, *, ids: Any = None) -> Weights:
    """Binary weights on the polygons that share a stretch of border, or overlap; see `queen`."""
    return _contiguity(polygons, ids, 0.0, by_edge=True)


def lattice(
    rows: int, columns: int, contiguity: str = "rook", *, torus: bool = False, ids: Any = None
) -> Weights:
    """Binary weights on a grid whose cells are numbered row by row.

    ``contiguity`` is ``"rook"`` (4 neighbours) or ``"queen"`` (8). A ``torus`` joins opposite
    edges.
    """
    check_count("rows", rows)
    check_count("columns", columns)
    check_option("contiguity", contiguity, _STEPS)
    n = int(rows) * int(columns)
    check_units(n, "The lattice has")
    check_links(2 * len(_STEPS[contiguity]) * n, "Use a smaller lattice.")
    r, c = np.divmod(np.arange(n), columns)
    origins, targets = [], []
    for down, right in _STEPS[contiguity]:
        inside = bool(torus) | ((r + down < rows) & (c + right >= 0) & (c + right < columns))
        origins.append(np.flatnonzero(inside))
        targets.append(((r + down) % rows * columns + (c + right) % columns)[inside])
    return Weights(_undirected(n, np.concatenate(origins), np.concatenate(targets)), ids)


def higher_order(W: Any, order: int, *, cumulative: bool = False) -> Weights:
    """Binary weights on the units whose shortest path in ``W`` has exactly ``order`` links.

    With ``cumulative``, on those with at most ``order``. A unit is never its own neighbour.
    """
    check_count("order", order)
    weights = as_weights(W)
    step = ring = reached = _binary(weights.sparse)
    for _ in range(order - 1):
        if not ring.nnz:
            break
        ring = _next_ring(ring, step, reached)
        reached = reached + ring
    return Weights(reached if cumulative else ring, weights.ids if weights.labelled else None)


def _next_ring(ring: Sparse, step: Sparse, reached: Sparse) -> Sparse:
    # Each row of the product has at most this many entries; blocks of rows keep it in bounds.
    bound = np.minimum(ring @ np.diff(step.indptr).astype(np.float64), step.shape[0])
    cuts = np.flatnonzero(np.diff(np.cumsum(bound) // 5e6)) + 1
    parts, links = [], reached.nnz
    for start, end in zip([0, *cuts], [*cuts, step.shape[0]], strict=True):
        further = _binary(ring[start:end] @ step)
        parts.append(canonical(further - further.multiply(reached[start:end])))
        check_links(links := links + parts[-1].nnz, "Choose a lower order.")
    return without_diagonal(sparse.vstack(parts, format="csr"))


def _contiguity(polygons: Any, ids: Any, tolerance: float, by_edge: bool) -> Weights:
    shapely = require("shapely", "geo", "Building weights from polygons")
    labels, polygons = labels_of(polygons, ids)
    shapes = geometries(polygons, labels)
    refuse_units(~np.isin(shapely.get_type_id(shapes), _POLYGONAL), labels, "no polygon")
    try:
        tree = shapely.STRtree(shapes)
        i, j = tree.query(shapes, *(("dwithin", tolerance) if tolerance else ("intersects",)))
        i, j = i[i < j], j[i < j]
        if by_edge:
            # In the DE-9IM matrix, entry 0 is interior with interior and 4 is border with border.
            codes = shapely.relate(shapes[i], shapes[j])
            keep = np.array([code[4] == "1" or code[0] == "2" for code in codes], dtype=bool)
            i, j = i[keep], j[keep]
    except shapely.errors.GEOSException as error:
        raise WeightsError(f"A polygon is invalid ({error}). Mend it with make_valid().") from None
    return Weights(_undirected(len(shapes), i, j), labels)


def _undirected(n: int, i: Any, j: Any) -> Sparse:
    one_way = from_links(n, i, j)
    return _binary(without_diagonal(one_way + one_way.T))


def _binary(matrix: Sparse) -> Sparse:
    return (matrix != 0).astype(np.float64)
