"""``predict``: checking the request, choosing a predictor for each row, and the table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    DataError,
    InferenceWarning,
    ModelError,
    WeightsError,
    check_flag,
    check_option,
    listing,
    warn,
)
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack
from spatialpanel.inference import critical_value
from spatialpanel.results.equation import is_dynamic
from spatialpanel.results.fitted import Fitted, require_stable
from spatialpanel.results.forecasts import Future, linear_terms, steps_ahead
from spatialpanel.results.leave_one_out import leave_one_out
from spatialpanel.results.newrows import NewRows
from spatialpanel.results.predictors import Forecaster, Predictor

KINDS = ("trend", "reduced", "blup")


@dataclass(frozen=True, eq=False)
class NewData:
    """The caller's table, and what comes with it. All are None for the fitted rows."""

    table: Any
    W: Any
    W_error: Any
    W_named: Any
    weights: Any


def predict(
    estimate: Estimate,
    data: NewData,
    kind: str,
    intervals: bool | str,
    alpha: float,
    one_step: bool = False,
) -> pd.Series | pd.DataFrame:
    check_option("kind", kind, KINDS)
    if isinstance(intervals, bool | np.bool_):
        intervals = "prediction" if intervals else ""
    else:
        check_option("intervals", intervals, ("prediction", "confidence"))
    if (kind, intervals) == ("blup", "confidence"):
        raise ModelError(
            "kind='blup' predicts an outcome, not a mean, so it has no confidence interval. Use "
            "intervals='prediction', or kind='reduced'."
        )
    reach = critical_value(alpha)
    check_flag("one_step", one_step)
    require_stable(estimate, "predictions")
    fit = Fitted(estimate)
    future = None if one_step else _future(estimate, data, kind)
    if future is not None:
        data = replace(data, table=future.with_stand_ins(data.weights))
    rows = new_rows(estimate, data, kind, intervals == "prediction")
    if future is not None:
        future.check(rows.design)
    values, variance = predictions(fit, rows, kind, intervals, recursive=future is not None)
    panel = rows.design.panel
    # New data keep all their rows, so that the result can be put beside them.
    kept = np.sort(panel.rows) if data.table is None else np.arange(len(panel.row_index))
    table = np.full((len(panel.row_index), 2), np.nan)
    table[panel.rows] = stack([values, np.sqrt(np.maximum(variance, 0.0))])
    (values, errors), index = table[kept].T, panel.row_index[kept]
    if not intervals:
        return pd.Series(values, index, name="prediction")
    ends = {"lower": values - reach * errors, "upper": values + reach * errors}
    return pd.DataFrame({"prediction": values, "std_error": errors, **ends}, index)


def _future(estimate: Estimate, data: NewData, kind: str) -> Future | None:
    """The new rows, if forecasts of some are the regressors of others."""
    if data.table is None or not is_dynamic(estimate):
        return None
    future = Future.of(estimate.model.design, data.table)
    if not future.recursive:
        return None
    linear_terms(estimate.model.design)
    if kind == "trend":
        raise ModelError(
            "kind='trend' takes the lagged response as known, so it reaches one period ahead. Use "
            "kind='reduced', or one_step=True."
        )
    return future


def new_rows(estimate: Estimate, data: NewData, kind: str, outcomes: bool) -> NewRows:
    """The rows to predict. Say ``outcomes`` if the variances of their errors are needed."""
    model, spec = estimate.model, estimate.model.errors.spec
    if data.table is None:
        if any(value is not None for value in vars(data).values()):
            raise DataError("Weights go with new data. Pass the data too: predict(data, W).")
        return NewRows(model, model.design)
    scaled = outcomes or (kind == "blup" and bool(spec.serial or spec.columns))
    if scaled and model.design.row_weights is not None and data.weights is None:
        raise DataError(
            "The fit has observation weights, and these predictions depend on those of the new "
            "rows. Pass weights= to predict(), as in fit()."
        )
    design = model.design.recipe.apply(
        data.table,
        data.W,
        W_error=data.W_error,
        W_named=data.W_named,
        weights=data.weights,
        extras=spec.columns if outcomes or kind == "blup" else (),
    )
    rows = NewRows(model, design)
    _check_range(estimate, rows.model)
    return rows


def _check_range(estimate: Estimate, model: Model) -> None:
    """Other weights have another range for their parameter."""
    theta, errors = estimate.model.errors.unpack(estimate.theta), model.errors
    terms = [("lambda", model.lag, estimate.lam)]
    if errors.spec.spatial == "sar":
        terms.append(("rho", errors.weights, theta.rho))
    if errors.spec.spatial in ("sar", None):
        terms.append(("rho_mu", errors.unit_weights, theta.rho_mu))
    for name, lag, value in terms:
        if lag is not None and any(f.matrix.nnz for f in lag.filters) and lag.room(value) <= 0:
            lower, upper = lag.bounds()
            raise WeightsError(
                f"{name} = {value:.4g} is outside the range ({lower:.4g}, {upper:.4g}) that the "
                "weights of the new data allow. Scale them as the fitted weights were."
            )


def predictions(
    fit: Fitted, rows: NewRows, kind: str, intervals: str, recursive: bool = False
) -> tuple[Floats, Floats]:
    """The predictions in the design's row order, and their variances; zero if none are asked."""
    values, variance = np.zeros((2, rows.design.panel.n_rows))
    if kind == "blup":
        _check_conditional(rows)
    if kind != "blup" or rows.fresh.any():
        predictor = (Forecaster if recursive else Predictor)(fit, rows, kind)
        values = predictor.values.copy()
        if intervals:
            variance = predictor.variance(outcomes=intervals == "prediction")
    if kind == "blup" and not rows.fresh.all():
        twins = rows.twins[~rows.fresh]
        found = leave_one_out(fit, bool(intervals))
        values[~rows.fresh], variance[~rows.fresh] = found[0][twins], found[1][twins]
        if len(lost := np.flatnonzero(np.isnan(values))):
            warn(
                f"No other row tells of the fixed effect at {rows.design.panel.describe(lost)}, "
                "so the prediction from the other rows is NaN there.",
                InferenceWarning,
            )
    return values, variance


def _check_conditional(rows: NewRows) -> None:
    panel, fitted = rows.design.panel, rows.fitted.design
    if fitted.dynamic and steps_ahead(fitted, panel).min() <= 0:
        raise ModelError(
            "In a dynamic model, kind='blup' is for the periods after the fit only. Leave the "
            "earlier rows out, or use kind='reduced'."
        )
    if len(altered := np.flatnonzero(rows.altered())):
        raise DataError(
            "In a fitted period, kind='blup' predicts each fitted row from the others, but the "
            f"regressors, units or weights are not the fitted ones at {panel.describe(altered)}. "
            "Use kind='reduced' for a scenario, or leave that period out."
        )
    unseen = panel.units[rows.units < 0]
    if len(unseen) and any(e.grouping.role == "unit" for e in rows.fitted.design.random):
        warn(
            f"The fit has no rows of {panel.units.name} {listing(unseen)}. Their random effects "
            "count as new draws, which widens their intervals.",
            InferenceWarning,
        )
