"""From a model to the units' coefficients, their mean, and what the summary should say."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    SpatialPanelWarning,
    listing,
    warn,
)
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.unitwise import lagged, linked
from spatialpanel.estimators.unitwise.coefficients import UnitCoefficients
from spatialpanel.estimators.unitwise.columns import UnitColumns
from spatialpanel.estimators.unitwise.equality import System
from spatialpanel.estimators.unitwise.estimate import UnitEstimate
from spatialpanel.estimators.unitwise.pooling import Pooled, estimated, mean_group, swamy
from spatialpanel.estimators.unitwise.regressions import UnitRegressions, jackknife

_LAMBDA = "mean over the units of the spatial lag of the response, y_i = lambda_i (W y)_i + ..."


def fit_units(model: Model, by_swamy: bool) -> UnitEstimate:
    columns = UnitColumns(model)
    fit = _Fit(model, columns, columns.regress(), by_swamy)
    if model.lag is not None:
        return fit.with_lag()
    return fit.with_errors() if model.errors.parameters else fit.apart()


@dataclass(frozen=True, eq=False)
class _Fit:
    model: Model
    columns: UnitColumns
    own: UnitRegressions
    by_swamy: bool
    notes: list[str] = field(default_factory=list)

    @property
    def dynamic(self) -> bool:
        return any(column.dynamic for column in self.model.design.columns)

    def apart(self) -> UnitEstimate:
        own, skip = self.own, self.columns.skip
        coordinates, precision = own.weighted(own.variances)
        llf = None if self.by_swamy else self._llf(-float(own.left @ np.log(own.ssr)) / 2)
        if self.dynamic and self.model.correction == "auto":
            level = skip + sum(column.intercept for column in self.model.design.columns)
            moved = jackknife(self.model.design.panel, own, self.columns.regress, level)
            coordinates, llf = own.R @ moved[..., None], None
            self.notes.append("Each unit's slopes are corrected by the half-panel jackknife.")
        units = estimated(own, coordinates, precision, own.variances, skip)
        return self._report(self._pool(coordinates, units, False), own, llf=llf)

    def with_errors(self) -> UnitEstimate:
        own, products = self.own, linked.Products(self.columns, self.own)
        peak, variance = linked.maximise(products)
        rho, (coordinates, precision) = peak.system.rho, peak.system.weighted(peak.variances)
        units = estimated(own, coordinates, precision, peak.variances, self.columns.skip)
        pooled = self._pool(coordinates, units, True)
        covariance = np.pad(pooled.covariance, (0, 1))
        covariance[-1, -1] = variance
        pooled = replace(pooled, mean=np.append(pooled.mean, rho), covariance=covariance)
        self.notes.append("rho and the units' variances maximise the restricted likelihood.")
        if (low := peak.variances <= linked.FLOOR * own.variances).any():
            self._alert(
                f"In {self._named(low)} the neighbours explain nearly all of the error, so its "
                "variance is on the boundary and the unit's standard errors are too small.",
                BoundaryWarning,
            )
        if edge := products.lag.room(rho) < 1e-5 * abs(rho):
            self._alert(
                f"rho = {rho:.6g} is on the boundary of its range, where its standard error and "
                "the usual tests do not apply.",
                BoundaryWarning,
            )
        if not products.lag.exact:
            self.notes.append("The log-determinant for rho is approximate.")
        return self._report(pooled, peak.system, peak.converged, boundary=("rho",) * edge)

    def with_lag(self) -> UnitEstimate:
        surface, counted = lagged.Surface(self.columns, self.own), self.model.correction == "auto"
        peak = surface.climb(np.zeros(len(self.own.left)))
        units, regular = lagged.sandwich(self.columns, self.own, surface, peak, counted)
        if peak.bound.any():
            self._alert(
                f"lambda is on the boundary of its range, ±{np.abs(peak.lams).max():.4g}, in "
                f"{self._named(peak.bound)}. Their standard errors do not apply. They count in "
                "the means, which the boundary pulls towards zero.",
                BoundaryWarning,
            )
        if not regular:
            self._alert(
                "The likelihood is not concave at these estimates, so the standard errors are "
                "unreliable. The lambdas need more periods or stronger regressors.",
                InferenceWarning,
            )
        self.notes.append("Each unit's standard errors are the quasi-ML sandwich.")
        pooled, llf = mean_group(units, counted), self._llf(peak.value)
        return self._report(pooled, None, peak.converged, llf=llf, peak=peak)

    def _pool(self, coordinates: Floats, units: UnitCoefficients, correlated: bool) -> Pooled:
        if self.by_swamy:
            return swamy(self.own, coordinates, units)
        return mean_group(units, correlated)

    def _llf(self, concentrated: float) -> float:
        periods = self.own.left
        constant = periods @ (np.log(periods / (2 * np.pi)) - 1) / 2
        return float(concentrated + constant + np.log(self.columns.scale).sum())

    def _named(self, which: Booleans) -> str:
        units = self.model.design.panel.units
        return f"{units.name} {listing(units[which])}"

    def _alert(self, message: str, category: type[SpatialPanelWarning]) -> None:
        warn(message, category)
        self.notes.append(message)

    def _report(
        self, pooled: Pooled, system: System | None, converged: bool = True, **more: Any
    ) -> UnitEstimate:
        model, units = self.model, pooled.units
        if not converged:
            message = "The search did not converge, so these are not maximum-likelihood estimates."
            self._alert(message, ConvergenceWarning)
        if self.dynamic and model.correction == "none":
            self.notes.append("With a lag of the response, the estimates have a bias of order 1/T.")
        method = "Swamy" if self.by_swamy else "Mean-group QML" if model.lag else "Mean-group"
        labels = (replace(p, meaning=_LAMBDA) if p.role == "lag" else p for p in model.parameters)
        estimate = UnitEstimate(
            model=model,
            method=method,
            values=pooled.mean,
            covariance=pooled.covariance,
            covariance_name=pooled.covariance_name,
            sigma2=float(units.variances.mean()),
            residuals=self.columns.residuals(units.levels, units.values),
            converged=converged,
            notes=(*pooled.notes, *self.notes),
            labels=tuple(labels),
            units=units,
            dispersion=pooled.dispersion,
            regressions=self.own,
            **more,
        )
        return replace(estimate, tests=estimate.equality(estimate.slopes, system))
