"""Forecasts of a dynamic model: the level equation, run forward from the end of the fit.

The formula needs a response to make ``lag(y)`` from, so future rows get a stand-in y₀. All
dynamic columns are linear in the level, so the forecast differs from y₀ by R(L)d, where R makes
the response from the level and d solves the level equation for what y₀ leaves unexplained.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Booleans, Floats, Sparse
from spatialpanel.errors import DataError, ModelError, listing
from spatialpanel.estimators.dynamic.terms import Dynamics, NotLinear, dynamics
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.panel.arrange import arrange, declared_order
from spatialpanel.panel.extend import join, on_clock
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import Table
from spatialpanel.results.diagonals import Operator
from spatialpanel.results.newrows import NewRows, find


@dataclass(frozen=True, eq=False)
class Future:
    """The caller's rows, laid out on the fitted clock."""

    design: Design  #: the fitted one
    table: Table
    panel: Panel

    @classmethod
    def of(cls, design: Design, data: Any) -> Future:
        recipe, table = _recipe(design), Table(data)
        for name in recipe.index.names:
            table.require(name, "The fitted index")
        declared = declared_order(table, recipe.index)
        declared = recipe.declared if declared is None else declared
        panel = on_clock(arrange(table, recipe.index)[0], _sample_panel(design), declared)
        return cls(design, table, panel)

    @cached_property
    def ahead(self) -> Booleans:
        return steps_ahead(self.design, self.panel) > 0

    @property
    def recursive(self) -> bool:
        """Whether any row lies beyond the first period after the fit."""
        return bool(steps_ahead(self.design, self.panel).max() > 1)

    def with_stand_ins(self, weights: object) -> pd.DataFrame:
        """The table, with one fitted value for each column that only the response's terms use."""
        recipe, table, panel = _recipe(self.design), self.table, self.panel
        given = {v for c in self.design.columns if not c.dynamic for v in c.variables}
        given |= {*recipe.index.names, weights if isinstance(weights, str) else ""}
        own = sorted(recipe.model.response.variables - given)
        if not own:
            raise ModelError(
                f"Every column in {self.design.response} is also in a regressor, so it cannot be "
                "forecast beyond one period. Make the response a column of its own."
            )
        single = [name for name in table.columns if table.columns.count(name) == 1]
        frame = pd.DataFrame({name: table.read(name) for name in single}, table.row_index)
        keep = recipe.assembled.keep
        for name in own:
            fitted = _numbers(recipe.sample.columns[name], name)
            values = np.full(len(frame), np.nan) if self.ahead.all() else self._past(name, fitted)
            values[panel.rows[self.ahead]] = fitted[-1] if keep is None else fitted[keep][-1]
            frame[name] = values
        return frame

    def _past(self, name: str, fitted: Floats) -> Floats:
        """A column as the caller gave it, or else as it was fitted."""
        if name in self.table:
            return _numbers(self.table.read(name), name)
        joined = join(self.panel, _sample_panel(self.design))
        both, values = (joined.new >= 0) & (joined.old >= 0), np.full(self.table.n_rows, np.nan)
        values[self.panel.rows[joined.new[both]]] = fitted[joined.old[both]]
        return values

    def check(self, new: Design) -> None:
        """A row that was left out has no forecast, and its stand-in must not pass for one."""
        panel = self.panel
        kept = np.bincount(new.panel.rows, minlength=self.table.n_rows)[panel.rows] > 0
        last = np.full(panel.n_units, -1)
        np.maximum.at(last, panel.unit[kept], panel.period[kept])
        if len(lost := np.flatnonzero(self.ahead & ~kept & (panel.period < last[panel.unit]))):
            raise DataError(
                f"There is no forecast for {panel.describe(lost)}, which lacks a regressor or the "
                "response before it, and later forecasts depend on it. Give complete rows for "
                f"every period after {listing(self.design.panel.periods[-1:])}."
            )
        unknown = np.isnan(new.y) & (steps_ahead(self.design, new.panel) > 0)
        if unknown.any():
            raise DataError(
                f"{new.response} cannot be carried forward to "
                f"{new.panel.describe(np.flatnonzero(unknown))}: an earlier value or a column "
                "that it needs is missing or out of range."
            )


def steps_ahead(fitted: Design, panel: Panel) -> Any:
    """For each row, the periods since the last fitted one."""
    return panel.clock[panel.period] - fitted.panel.clock[-1]


def linear_terms(design: Design) -> Dynamics:
    try:
        return dynamics(design)
    except NotLinear as reason:
        raise ModelError(
            f"{reason} So the model can be predicted only one period ahead, or with one_step=True."
        ) from reason


def _numbers(values: Any, name: str) -> Floats:
    try:
        return np.asarray(pd.Series(values).to_numpy(float, True, np.nan))
    except (TypeError, ValueError):
        raise DataError(f"To forecast the response, {name!r} must hold numbers.") from None


def _recipe(design: Design) -> StoredFormula:
    assert isinstance(design.recipe, StoredFormula)
    return design.recipe


def _sample_panel(design: Design) -> Panel:
    """All rows that the fit was given, on the design's clock."""
    recipe = _recipe(design)
    return replace(recipe.sample.panel, clock=recipe.sample.panel.clock - recipe.assembled.origin)


class Recursion:
    """The level equation over the rows to predict. Only future rows feed later ones."""

    def __init__(self, estimate: Estimate, rows: NewRows) -> None:
        design, self._lag = rows.design, rows.model.lag
        self._design, self._terms = design, linear_terms(estimate.model.design)
        self._level = level = self._terms.level(estimate.values)
        ahead = steps_ahead(estimate.model.design, design.panel) > 0
        self._stand_in = np.where(ahead, design.y, 0.0)
        self._shifts = [_shift(design.panel, ahead, k) for k in range(self._terms.order + 1)]
        self._past = self._polynomial(np.append(0.0, level.tau))
        if level.eta.any():
            W = SpatialLag.build(design.weights[MAIN]).matrix
            self._past = self._past + W @ self._polynomial(np.append(0.0, level.eta))
        #: from shocks to the equation, to the response
        self.spread = Operator.of(self._polynomial(self._terms.response)) @ Operator(
            self._forward, self._backward
        )

    def run(self, trend: Floats) -> tuple[Floats, Floats]:
        """The forecasts and their regressors, from Xβ + Dα + û at the stand-ins."""
        design, terms, start = self._design, self._terms, self._stand_in
        lagged = 0.0 if self._lag is None else self._level.delta * self._lag.lag(start)
        gap, X = self._forward(trend - start + lagged), design.X.copy()
        for j, spatial, lags in zip(terms.columns, terms.spatial, terms.lags, strict=True):
            moved = self._polynomial(lags) @ gap
            X[:, j] += design.weights[MAIN].lag(moved) if spatial else moved
        return start + self._polynomial(terms.response) @ gap, X

    def _polynomial(self, weights: Floats) -> Sparse:
        return sparse.csr_array(sum(w * L for w, L in zip(weights, self._shifts, strict=True)))

    def _forward(self, shocks: Floats) -> Floats:
        return self._sweep(shocks, self._past, False)

    def _backward(self, shocks: Floats) -> Floats:
        return self._sweep(shocks, sparse.csr_array(self._past.T), True)

    def _sweep(self, shocks: Floats, carry: Sparse, transpose: bool) -> Floats:
        panel, lag, out = self._design.panel, self._lag, np.zeros(shocks.shape)
        for t in range(panel.n_periods)[:: -1 if transpose else 1]:
            rows = panel.span(t)
            out[rows] = shocks[rows] + carry[rows] @ out
            if lag is not None:
                single = lag.filters[lag.weights.block_of[t]]
                out[rows] = single.solve(self._level.delta, out[rows], transpose)
        return out


def _shift(panel: Panel, ahead: Booleans, k: int) -> Sparse:
    """L^k, from future rows to the same unit's rows."""
    cells = panel.clock[panel.period] * panel.n_units + panel.unit
    source = find(cells, cells - k * panel.n_units)
    rows = np.flatnonzero((source >= 0) & (ahead[source] | (k == 0)))
    return sparse.csr_array((np.ones(len(rows)), (rows, source[rows])), shape=(len(cells),) * 2)
