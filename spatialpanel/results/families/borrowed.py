"""What the families with varying coefficients borrow from the standard form: the checks of a
likelihood-ratio test, and the frame of a prediction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, check_flag, check_option
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.formula.design import Design
from spatialpanel.results.equation import is_dynamic
from spatialpanel.results.forecasts import Future
from spatialpanel.results.newrows import NewRows
from spatialpanel.results.prediction import KINDS, NewData


@dataclass(frozen=True, eq=False)
class StandIn(Estimate):
    """An estimate in the standard form that counts another's parameters."""

    count: int = field(kw_only=True)

    @classmethod
    def of(cls, estimate: Estimate, **changes: Any) -> StandIn:
        shared = {f.name: getattr(estimate, f.name) for f in fields(Estimate)}
        return cls(**(shared | changes), count=estimate.n_parameters)

    @property
    def n_parameters(self) -> int:
        return self.count


def point_predictions(
    estimate: Extended,
    new: NewData,
    kind: str,
    intervals: bool | str,
    one_step: bool,
    predictor: Callable[[NewRows, bool], Floats],
) -> pd.Series:
    """``predictor`` gives the trend of the rows, or with True their reduced form."""
    check_option("kind", kind, KINDS)
    if kind == "blup" or intervals:
        estimate.refuse("kind='blup'" if kind == "blup" else "An interval for predictions")
    design = _design(estimate, new, one_step)
    panel, values = design.panel, predictor(NewRows(estimate.model, design), kind == "reduced")
    kept = np.sort(panel.rows) if new.table is None else np.arange(len(panel.row_index))
    table = np.full(len(panel.row_index), np.nan)
    table[panel.rows] = values
    return pd.Series(table[kept], panel.row_index[kept], name="prediction")


def _design(estimate: Extended, new: NewData, one_step: bool) -> Design:
    design = estimate.model.design
    check_flag("one_step", one_step)
    if new.table is None:
        if any(value is not None for value in vars(new).values()):
            raise DataError("Weights go with new data. Pass the data too: predict(data, W).")
        return design
    if is_dynamic(estimate) and not one_step and Future.of(design, new.table).recursive:
        estimate.refuse("A forecast beyond one period, without one_step=True,")
    return design.recipe.apply(
        new.table, new.W, W_error=new.W_error, W_named=new.W_named, weights=new.weights
    )
