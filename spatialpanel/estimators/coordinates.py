"""The locations of units, from data columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatialpanel.errors import DataError, listing
from spatialpanel.formula.design import Design
from spatialpanel.weights.builders.points import Points, as_points


def unit_points(design: Design, columns: Sequence[str], metric: str | None) -> Points:
    """A point for each unit. Each column must be numeric and constant within a unit."""
    panel = design.panel
    points = np.empty((panel.n_units, len(columns)))
    for j, name in enumerate(columns):
        column = design.extras[name]
        if not pd.api.types.is_numeric_dtype(column) or not np.isfinite(column).all():
            raise DataError(f"The coordinate {name!r} must hold finite numbers.")
        values = column.to_numpy(dtype=float)
        points[panel.unit, j] = values
        moved = np.unique(panel.unit[points[panel.unit, j] != values])
        if len(moved):
            raise DataError(
                f"The coordinate {name!r} changes over time for {listing(panel.units[moved])}. "
                "Give each unit one location."
            )
    return as_points(pd.DataFrame(points, panel.units, list(columns)), None, metric)
