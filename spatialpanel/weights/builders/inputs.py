"""Checks on what the builders are given."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._extras import require
from spatialpanel._typing import Floats
from spatialpanel.errors import WeightsError, listing, suggestion
from spatialpanel.weights.labels import as_labels


def labels_of(source: Any, ids: Any) -> tuple[pd.Index | None, Any]:
    """The units' labels, and ``source`` without the column that held them.

    Even a default index counts as labels. Rows are seldom in the order of the sorted unit labels,
    and a mismatch is an error where assuming that order would be a wrong answer.
    """
    if isinstance(source, Mapping):
        source = pd.Series(source)
    has_rows = isinstance(source, Sized) and getattr(source, "ndim", 1) > 0
    if not has_rows or isinstance(source, str) or sparse.issparse(source):
        raise WeightsError(f"Expected a row for each unit, not {type(source).__name__}.")
    if not len(source):
        raise WeightsError("There are no units to build weights for.")
    if isinstance(ids, str) and isinstance(source, pd.DataFrame):
        if ids not in source.columns:
            raise WeightsError(f"ids={ids!r} is not a column.{suggestion(ids, source.columns)}")
        return as_labels(source[ids]), source.drop(columns=ids)
    if ids is None:
        if isinstance(source, pd.DataFrame | pd.Series):
            return as_labels(source.index), source
        return None, source
    labels = as_labels(ids)
    if len(labels) != len(source):
        raise WeightsError(f"There are {len(source):,} units, but ids has {len(labels):,} labels.")
    return labels, source


def numeric_table(source: Any, labels: pd.Index | None, what: str) -> Floats:
    """Finite numbers, a row for each unit."""
    try:
        values = np.array(source, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise WeightsError(f"The {what} must be numbers, a row for each unit: {error}.") from None
    if values.ndim > 2 or not values.size:
        raise WeightsError(f"The {what} need a row for each unit, not the shape {values.shape}.")
    values = values.reshape(len(values), -1)
    # Larger values overflow when they are squared.
    refuse_units(~(np.abs(values) < 1e150).all(axis=1), labels, f"missing or infinite {what}")
    return values


def geometries(source: Any, labels: pd.Index | None) -> Any:
    """An array of shapely geometries, none of them missing or empty."""
    shapely = require("shapely", "geo", "Building weights from geometries")
    try:
        shapes = np.asarray(getattr(source, "geometry", source), dtype=object).reshape(len(source))
        absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    except (TypeError, ValueError):
        raise WeightsError("Expected a GeoDataFrame, a GeoSeries or a list of shapes.") from None
    refuse_units(absent, labels, "no geometry")
    return shapes


def refuse_units(bad: Any, labels: pd.Index | None, fault: str) -> None:
    """Name the units that have ``fault``, if any."""
    if bad.any():
        units = np.flatnonzero(bad) if labels is None else labels[bad]
        raise WeightsError(f"The units {listing(units)} have {fault}. Correct or remove them.")


def check_count(argument: str, value: Any) -> None:
    """Refuse anything but a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise WeightsError(f"{argument} must be a whole number of at least 1, not {value!r}.")


def check_positive(argument: str, value: Any, *, or_zero: bool = False) -> None:
    """Refuse anything but a finite positive number."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 <= float(value) < np.inf or (value == 0 and not or_zero):
        raise WeightsError(f"{argument} must be a finite positive number, not {value!r}.")
