"""Pairs of units, sorted into bands of distance."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import DataError, ModelError, WeightsError, check_whole, listing
from spatialpanel.estimators.coordinates import unit_points
from spatialpanel.estimators.settings import coordinate_names
from spatialpanel.explore.variable import Variable
from spatialpanel.weights.builders.distance import pairs_within
from spatialpanel.weights.builders.inputs import check_positive
from spatialpanel.weights.builders.points import Points, as_points
from spatialpanel.weights.labels import locate
from spatialpanel.weights.matrices import from_links

MAX_BANDS = 10_000


@dataclass(frozen=True, eq=False)
class Band:
    """The pairs that are more than ``lower`` and at most ``upper`` apart. Each is stored once."""

    lower: float
    upper: float
    distances: Sparse  #: units × units; a distance of 0 is stored too

    @property
    def pairs(self) -> Sparse:
        """Ones in place of the distances."""
        ones = self.distances.copy()
        ones.data[:] = 1.0
        return ones


def coordinate_columns(coordinates: Any) -> tuple[str, ...]:
    """The data columns to read: none if the coordinates come in a table of their own."""
    return (
        () if isinstance(coordinates, pd.DataFrame | pd.Series) else coordinate_names(coordinates)
    )


def locate_units(variable: Variable, coordinates: Any, metric: str | None) -> Points:
    """A point for each of the panel's units."""
    units = variable.panel.units
    if len(units) < 2:
        raise DataError("Distances need at least two units.")
    if names := coordinate_columns(coordinates):
        return unit_points(variable.design, names, metric)
    points = as_points(coordinates, None, metric)
    places = locate(points.labels, units)
    if (places < 0).any():
        raise DataError(
            f"coordinates has no row for {units.name} {listing(units[places < 0])}. Its index "
            "must hold the units' labels."
        )
    return Points(points.xyz[places], points.spherical, units)


def metric_of(points: Points) -> str:
    return "great-circle" if points.spherical else "euclidean"


def make_bands(points: Points, bins: Any, cutoff: float | None) -> list[Band]:
    """``bins`` bands of equal width up to ``cutoff``, or those between the edges ``bins``."""
    edges = _edges(points, bins, cutoff)
    try:
        i, j = pairs_within(points, float(edges[-1]))
    except WeightsError as error:
        raise DataError(
            f"Too many pairs of units are within {edges[-1]:.6g} of each other. {error} A random "
            "sample of the units will also do."
        ) from None
    distances = points.distances(i, j)
    # On a regular grid, pairs that lie on an edge must not be split by rounding.
    band = np.searchsorted(edges + points.noise, distances).astype(np.int16) - 1
    if edges[0] == 0:
        band = band.clip(min=0)
    order = np.argsort(band, kind="stable")
    ends = np.searchsorted(band[order], np.arange(len(edges)))
    members = (order[start:end] for start, end in pairwise(ends))
    return [
        Band(edges[k], edges[k + 1], from_links(len(points), i[rows], j[rows], distances[rows]))
        for k, rows in enumerate(members)
    ]


def _edges(points: Points, bins: Any, cutoff: float | None) -> Floats:
    if isinstance(bins, Integral):
        check_whole("bins", bins, 1)
        if cutoff is None:
            # About half the map's diameter. Longer pairs come from the map's rim alone.
            cutoff = float(np.linalg.norm(points.xyz - points.xyz.mean(axis=0), axis=1).max())
            if cutoff <= points.noise:
                raise DataError("All units lie at one place. Check the coordinates.")
        check_positive("cutoff", cutoff)
        bins = np.linspace(0.0, cutoff, min(int(bins), MAX_BANDS + 1) + 1)
    elif cutoff is not None:
        raise ModelError("The last edge in bins is the cutoff. Leave cutoff out.")
    try:
        edges = np.array(bins, dtype=np.float64)
    except (TypeError, ValueError):
        edges = np.empty(0)
    usable = edges.ndim == 1 and 2 <= len(edges) <= MAX_BANDS + 1 and np.isfinite(edges).all()
    if not usable or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise ModelError(
            f"bins must be a number of bands, at most {MAX_BANDS:,}, or their rising edges from "
            "0 up, as in [0, 100, 250, 500]."
        )
    return edges
