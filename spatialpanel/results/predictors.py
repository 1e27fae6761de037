"""Predictions from y = A⁻¹(Xβ + Dα + u), with A = I − λW and Cov u = σ²Ω.

With r = Ay − Xβ on the fitted rows (o), the predictors of the new rows (n) are

    trend     Xβ + D_n H r,                  H = (D′Ω⁻¹D)⁻¹D′Ω⁻¹
    reduced   A⁻¹(Xβ + D_n H r)
    blup      A⁻¹(Xβ + D_n H r + Ω_no Π r)   (Goldberger 1962)

So each is A⁻¹(Xβ + P r) for some P, and at known parameters its error is A⁻¹(u_n − P u_o).
In a dynamic model X holds the lagged response: as observed, or after the fit as forecast.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack
from spatialpanel.estimators.strata import Covariance
from spatialpanel.estimators.structure import ErrorStructure
from spatialpanel.results.diagonals import (
    IDENTITY,
    Cells,
    Operator,
    product_diagonal,
)
from spatialpanel.results.fitted import Fitted
from spatialpanel.results.forecasts import Recursion
from spatialpanel.results.newrows import NewRows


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
