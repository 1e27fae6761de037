"""Getis's spatial filter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.api import caller_variables
from spatialpanel.errors import DataError, SpatialPanelWarning, WeightsError, warn
from spatialpanel.explore.screening import refuse_negative
from spatialpanel.explore.variable import read_variable


def getis_filter(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.Series:
    """x_i E(G_i)/G_i in each period, for x ≥ 0 (Getis 1990; Formánek, eq. 3.25).

    That is x_i times the mean of all other units, over the weighted mean of its neighbours.
    An island keeps its value, with a warning. The arguments are those of `moran`. The result is
    on the data's row index, for the rows used; the variable less it is the spatial component.
    """
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    x, panel, weights = found.values, found.panel, found.weights
    refuse_negative(found)
    if any((block.data < 0).any() for block in weights.blocks):
        raise WeightsError(
            "Getis's filter divides by a weighted mean, so no weight may be negative."
        )
    lag, sums = weights.lag(x), weights.lag(np.ones(len(x)))
    linked = sums > 0
    if len(rows := np.flatnonzero(linked & (lag == 0) & (x > 0))):
        raise DataError(
            f"{found.name} is 0 for all neighbours of {panel.describe(rows)}, and Getis's filter "
            "divides by their mean. Use wider neighbourhoods, or eigenvector filtering."
        )
    if len(rows := np.flatnonzero(~linked)):
        message = f"Without neighbours, {found.name} is left unfiltered at {panel.describe(rows)}."
        warn(message, SpatialPanelWarning)
    counts = np.diff(panel.starts)
    totals = np.add.reduceat(x, panel.starts[:-1]).repeat(counts)
    others = (totals - x) / np.maximum(counts - 1, 1).repeat(counts)
    filtered = x * np.divide(sums * others, lag, out=np.ones(len(x)), where=lag > 0)
    order = np.argsort(panel.rows)
    return pd.Series(filtered[order], panel.row_index[panel.rows[order]], name=found.name)
