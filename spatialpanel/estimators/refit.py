"""The same model for a new response, on the compiled design and W's factorisations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, ModelError
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.panel.layout import Panel


def refit(estimate: Estimate, y: Any) -> Estimate:
    model, design = estimate.model, estimate.model.design
    if design.common or design.dynamic:
        raise ModelError(
            "refit keeps the regressors as they are, but those of a dynamic or common-factor "
            "model change with the response. Put the new response in the data and call fit."
        )
    if estimate.again is None:
        raise ModelError("This result did not come from fit, so it cannot be fitted again.")
    return estimate.again(replace(model, design=replace(design, y=_response(y, design.panel))))


def _response(y: Any, panel: Panel) -> Floats:
    """In the panel's order, from values for all the caller's rows or for those that were used."""
    every = len(panel.row_index)
    try:
        values = np.asarray(y, dtype=float)
    except (TypeError, ValueError):
        raise DataError("The new response must be a vector of numbers.") from None
    if values.shape not in ((every,), (panel.n_rows,)):
        used = "" if every == panel.n_rows else f", or of the {panel.n_rows:,} rows used"
        raise DataError(
            f"The new response has the shape {values.shape}, but needs a value for each of the "
            f"data's {every:,} rows{used}."
        )
    whole = len(values) == every
    places = panel.rows if whole else np.argsort(np.argsort(panel.rows))
    if isinstance(y, pd.Series):
        index = panel.row_index if whole else panel.row_index[np.sort(panel.rows)]
        if not y.index.equals(index):
            found = y.index.get_indexer(index) if y.index.is_unique and index.is_unique else [-1]
            if np.min(found) < 0:
                raise DataError(
                    "The new response's index does not match the data's rows. Give it their "
                    "index, or pass an array in their order."
                )
            values = values[found]
    values = values[places]
    if not np.isfinite(values).all():
        where = panel.describe(np.flatnonzero(~np.isfinite(values)))
        raise DataError(f"The new response is missing or infinite for {where}.")
    return values
