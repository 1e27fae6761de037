"""Predictions and effects with several spatial lags or estimated weights.

At given parameters the model is a standard one with the matrix B = Σ λ_j W_j, whose code gives the
values and the part of their variance that the errors cause. The part from the parameters is added
by the delta method, with difference derivatives.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, SpatialPanelWarning
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.lags.family import Family
from spatialpanel.estimators.lags.filter import combine
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.inference import critical_value, inference_frame
from spatialpanel.results.families.lag_impacts import require_admissible
from spatialpanel.results.prediction import NewData, predict
from spatialpanel.results.uncertainty import delta_errors


@dataclass(frozen=True, eq=False)
class _Recipe:
    """The family's recipe at given parameters, with B under the name of the main weights."""

    family: Family
    lam: Floats
    kappa: Floats
    compiled: list[Design] = field(default_factory=list)  #: the new rows, shared by all values

    def lay(self, source: Design) -> Design:
        design = self.family.lay(source, self.kappa)
        if not self.family.lags:
            return design
        total = combine(self.family.matrices(design), self.lam)
        return replace(design, weights={**design.weights, MAIN: total})

    def apply(self, new_data: Any, W: Any = None, **others: Any) -> Design:
        if not self.compiled:
            self.compiled.append(self.family.source.recipe.apply(new_data, W, **others))
        return self.lay(self.compiled[0])

    def derivatives(self, design: Design, variable: str, lag: int) -> dict[str, Floats]:
        return self.family.source.recipe.derivatives(design, variable, lag)


def _known(estimate: LagsEstimate, values: Floats, compiled: list[Design]) -> Estimate:
    """The standard estimate whose parameters are known to be ``values``."""
    family, (beta, lam, theta, kappa) = estimate.family, estimate.split(values)
    model = family.with_lag(family.at(kappa), lam)
    recipe = _Recipe(family, lam, kappa, compiled)
    model = replace(model, design=replace(model.design, recipe=recipe))
    own = np.concatenate([beta, [1.0] * bool(family.lags), theta])
    zero = np.zeros((len(own), len(own)))
    return Estimate(model, estimate.method, own, zero, "", estimate.sigma2, estimate.residuals)


def _parameter_errors(
    estimate: LagsEstimate, function: Callable[[Floats], Any], level: Floats
) -> Floats:
    """Covariance parameters without a usable standard error are taken as known."""
    used, slopes = [], []
    for j, (p, error) in enumerate(zip(estimate.parameters, estimate.errors, strict=True)):
        in_mean = p.role in ("regressor", "lag")
        if in_mean and not np.isfinite(error):
            raise ModelError(f"{p.name} is not identified, so there are no standard errors.")
        if 0 < error < np.inf and (in_mean or p.name not in estimate.boundary):
            # Every range holds the stretch from the estimate to zero.
            values = estimate.values.copy()
            step = -1e-6 * values[j] if abs(values[j]) > 1e-3 * error or p.role == "lag" else 0.0
            step = step or 1e-6 * error
            values[j] += step
            with warnings.catch_warnings():  # The values themselves have given any warning.
                warnings.simplefilter("ignore", SpatialPanelWarning)
                slopes.append((np.asarray(function(values)) - level) / step)
            used.append(j)
    return delta_errors(estimate, used, np.column_stack(slopes))


def predict_lags(
    estimate: LagsEstimate,
    new: NewData,
    kind: str,
    intervals: bool | str,
    alpha: float,
    one_step: bool,
) -> pd.Series | pd.DataFrame:
    require_admissible(estimate, "predictions")
    if estimate.family.decays is not None and new.W is not None:
        raise ModelError("The weights of this fit are estimated, so predict() takes no W.")
    unweighted = estimate.family.variances and estimate.model.design.row_weights is None
    if unweighted and new.table is not None and new.weights is None:
        new = replace(new, weights=np.ones(len(new.table)))  # The groups alone weight the rows.
    compiled: list[Design] = []

    def at(values: Floats, intervals: bool | str = False) -> Any:
        return predict(_known(estimate, values, compiled), new, kind, intervals, alpha, one_step)

    table = at(estimate.values, intervals)
    if isinstance(table, pd.Series):
        return table
    level = table["prediction"].to_numpy()
    errors = np.hypot(table["std_error"].to_numpy(), _parameter_errors(estimate, at, level))
    reach = critical_value(alpha) * errors
    return table.assign(std_error=errors, lower=level - reach, upper=level + reach)


def effects_table(
    estimate: LagsEstimate, standard: Callable[[Estimate], pd.DataFrame], alpha: float
) -> pd.DataFrame:
    """The table of fixed or random effects that ``standard`` makes for a standard estimate."""
    require_admissible(estimate, "standard errors of effects")
    table = standard(_known(estimate, estimate.values, []))
    level = table["estimate"].to_numpy()
    added = _parameter_errors(
        estimate, lambda v: standard(_known(estimate, v, []))["estimate"], level
    )
    frame = inference_frame(level, np.hypot(table["std_error"].to_numpy(), added), alpha)
    return frame.set_axis(table.index)
