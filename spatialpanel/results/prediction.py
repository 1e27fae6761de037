"""Predictions from y = A⁻¹(Xβ + Dα + u), with A = I − λW and Cov u = σ²Ω.

With r = Ay − Xβ on the fitted rows (o), the predictors of the new rows (n) are

    trend     Xβ + D_n H r,                  H = (D′Ω⁻¹D)⁻¹D′Ω⁻¹
    reduced   A⁻¹(Xβ + D_n H r)
    blup      A⁻¹(Xβ + D_n H r + Ω_no Π r)   (Goldberger 1962)

So each is A⁻¹(Xβ + P r) for some P, and at known parameters its error is A⁻¹(u_n − P u_o).
On a fitted row, ``blup`` is the mean given all other rows (Kelejian and Prucha 2007).
In a dynamic model X holds the lagged response: as observed, or after the fit as forecast.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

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
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack
from spatialpanel.estimators.strata import Covariance
from spatialpanel.estimators.structure import ErrorStructure
from spatialpanel.inference import critical_value
from spatialpanel.results.diagonals import (
    IDENTITY,
    Cells,
    Operator,
    choose_probes,
    probed_diagonal,
    product_diagonal,
)
from spatialpanel.results.equation import is_dynamic
from spatialpanel.results.fitted import Fitted, require_stable
from spatialpanel.results.forecasts import Future, Recursion, linear_terms, steps_ahead
from spatialpanel.results.newrows import NewRows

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


@dataclass(frozen=True, eq=False)
class Predictor:
    """A⁻¹(Xβ + P r). For ``blup`` it holds on the fresh rows only."""

    fit: Fitted
    rows: NewRows
    kind: str

    @cached_property
    def values(self) -> Floats:
        return self._spread(self._trend)

    @property
    def _regressors(self) -> Floats:
        return self.rows.design.X

    @property
    def _trend(self) -> Floats:
        trend = self.rows.design.X @ self.fit.estimate.beta
        if self._carried is not None:
            trend = trend + self._carried(self.fit.columns()[:, -1:])[:, 0]
        return np.asarray(trend)

    def variance(self, outcomes: bool) -> Floats:
        """Of the estimated mean; or with ``outcomes``, of the prediction error."""
        fresh = self.rows.fresh & outcomes
        noise = np.zeros(len(fresh))
        if self.kind != "blup" and not fresh.all():
            noise += self._effects_variance()
            if outcomes:
                # Another outcome in a fitted period is independent of the sample.
                alone = self.rows.model.errors
                noise += self._disturbance_variance(self._spread, alone)
        if fresh.any():
            joint = self.rows.joint
            error = Operator.of(joint.new)
            if self._carried is not None:
                error -= self._carried @ Operator.of(joint.old)
            error = Operator.of(sparse.diags_array(1.0 * fresh)) @ self._spread @ error
            noise[fresh] = self._disturbance_variance(error, joint.errors)[fresh]
        return self.fit.estimate.sigma2 * noise + self._parameter_variance()

    @cached_property
    def _spread(self) -> Operator:
        lag, lam = self.rows.model.lag, self.fit.estimate.lam
        if lag is None or self.kind == "trend":
            return IDENTITY
        return Operator(partial(lag.solve, lam), partial(lag.solve, lam, transpose=True))

    @cached_property
    def _carried(self) -> Operator | None:
        """P, or None where it is zero."""
        fit, P = self.fit, None
        if fit.model.fixed:
            P = Operator.of(self.rows.dummies) @ fit.effects
        if self.kind == "blup" and len(fit.estimate.theta):
            joint = self.rows.joint
            omega = Operator.symmetric(joint.errors.at(fit.estimate.theta).apply)
            memory = Operator.of(joint.new) @ omega @ Operator.of(joint.old.T) @ fit.pi
            P = memory if P is None else P + memory
        return P

    def _parameter_variance(self) -> Floats:
        lag, columns = self.rows.model.lag, [self._regressors]
        if lag is not None:
            columns.append(lag.lag(self.values) * (self.kind != "trend"))
        slopes = stack(columns)
        if self._carried is not None and slopes.size:
            slopes -= self._carried(self.fit.columns(expected=self.kind != "blup")[:, :-1])
        slopes = self._spread(slopes) if slopes.size else slopes
        if self.kind != "blup":
            return self.fit.variance(self.values, slopes)
        return self.fit.variance(self.values, slopes, lambda fit: replace(self, fit=fit).values)

    def _effects_variance(self) -> Floats | float:
        """diag A⁻¹D_n K⁻¹ D_n′A⁻ᵀ, where K⁻¹ = HΩH′."""
        fit, model, size = self.fit, self.fit.model, self.rows.design.panel.n_rows
        if not model.fixed:
            return 0.0
        loading = self._spread @ Operator.of(self.rows.dummies)
        weighted = loading @ fit.effects @ fit.omega @ fit.effects.T
        length = max(size, model.design.panel.n_rows)
        return product_diagonal(loading, weighted, size, _effect_cells(model), length, model.seed)

    def _disturbance_variance(self, R: Operator, errors: ErrorStructure) -> Floats:
        """diag RΩR′.

        An effect of a period or a region ties far units together, which no colouring of the rows
        can separate. Its part, φ RZZ′R′, is probed over its own levels.
        """
        model, theta = self.rows.model, errors.unpack(self.fit.estimate.theta)
        size, phis = model.design.panel.n_rows, list(theta.phi)
        length = max(size, errors.design.panel.n_rows)
        total = np.zeros(size)
        for slot, effect in enumerate(errors.design.random):
            if effect.grouping.role != "unit":
                count = len(effect.grouping.levels)
                loading = R @ Operator.of(indicators(effect.grouping.codes, count))
                cells = Cells.levels(model, count, are_units=False)
                own = product_diagonal(loading, loading, size, cells, length, model.seed, 0.1)
                total, phis[slot] = total + phis[slot] * own, 0.0
        local = Covariance(errors.layout, replace(theta, phi=tuple(phis)))
        M = R @ Operator.symmetric(local.apply) @ R.T
        return total + product_diagonal(IDENTITY, M, size, Cells.rows(model), length, model.seed)


class Forecaster(Predictor):
    """With the whole level equation in the place of A, so that errors and the parameters'
    uncertainty pass from each step to the next."""

    @cached_property
    def _recursion(self) -> Recursion:
        return Recursion(self.fit.estimate, self.rows)

    @cached_property
    def _path(self) -> tuple[Floats, Floats]:
        return self._recursion.run(self._trend)

    @cached_property
    def values(self) -> Floats:
        return self._path[0]

    @property
    def _regressors(self) -> Floats:
        return self._path[1]

    @cached_property
    def _spread(self) -> Operator:
        return self._recursion.spread


def _effect_cells(model: Model) -> Cells:
    """The columns of D: a layer for each effect, with only the units' on the graph."""
    nodes = [
        np.flatnonzero(kept) + model.design.panel.n_units * (d.grouping.role != "unit")
        for d, kept in zip(model.fixed.dummies, model.fixed.kept, strict=True)
    ]
    layer = np.repeat(np.arange(len(nodes)), list(map(len, nodes)))
    return Cells(np.concatenate(nodes), layer, lambda: model.unit_graph)


def leave_one_out(fit: Fitted, intervals: bool) -> tuple[Floats, Floats]:
    """E(y_i | the other rows) = y_i − (A′Πr)_i/q_i and its variance σ²/q_i, with q = diag A′ΠA.

    Π in place of Ω⁻¹ estimates the fixed effects without the row, too.
    """
    model, y = fit.model, fit.model.design.y
    size = len(y)

    def precision(at: Fitted) -> Operator:
        A = _filter(model.lag, at.estimate.lam)
        return A.T @ at.pi @ A

    probes = choose_probes(IDENTITY, precision(fit), size, Cells.rows(model), size, model.seed)

    def surprises(at: Fitted, columns: Floats) -> tuple[Floats, Floats]:
        q = probed_diagonal(IDENTITY, precision(at), probes, size)
        q[q <= 1e-9 * model.weighted(np.ones(size)) / (1.0 + np.abs(at.estimate.theta).sum())] = (
            np.nan
        )
        return _filter(model.lag, at.estimate.lam).T(at.pi(columns)) / q[:, None], q

    def values(at: Fitted) -> Floats:
        return np.asarray(y - surprises(at, at.columns()[:, -1:])[0][:, 0])

    scaled, q = surprises(fit, fit.columns())
    level = y - scaled[:, -1]
    if not intervals:
        return level, np.zeros(size)
    slopes = scaled[:, : len(fit.estimate.beta)]
    return level, fit.estimate.sigma2 / q + fit.variance(level, slopes, values)


def _filter(lag: SpatialLag | None, lam: float) -> Operator:
    if lag is None:
        return IDENTITY
    return Operator(lambda v: v - lam * lag.lag(v), lambda v: v - lam * lag.lag(v, transpose=True))
