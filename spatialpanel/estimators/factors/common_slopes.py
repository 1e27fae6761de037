"""Quasi-ML with slopes that all units share, beside averages or principal components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    ModelError,
    SpatialPanelWarning,
    warn,
)
from spatialpanel.estimators.factors.correction import Correction
from spatialpanel.estimators.factors.estimate import FactorEstimate, dependence_tests, labelled
from spatialpanel.estimators.factors.number import CRITERIA, choose, criteria
from spatialpanel.estimators.factors.peaks import Height, height, maximise, on_boundary
from spatialpanel.estimators.factors.surface import Point, Surface
from spatialpanel.estimators.factors.variance import covariance
from spatialpanel.estimators.robust.settings import Vcov

_MOST_BY_DEFAULT = 8


def _free(surface: Surface) -> tuple[int, int]:
    """The units and periods that the effects and the observed factors leave."""
    panel = surface.observed.panel
    return panel.n_units - surface.by_time, panel.n_periods - len(surface.observed.names)


def _check_room(surface: Surface, r: int, what: str) -> None:
    units, periods = _free(surface)
    if r >= min(units, periods) or (units - r) * (periods - r) <= len(surface.to_values):
        raise ModelError(
            f"{what} leaves no degrees of freedom: beside the fixed effects there are {units:,} "
            f"units and {periods:,} periods. Use fewer factors or more data."
        )


def fit_given(surface: Surface, r: int, vcov: Vcov) -> FactorEstimate:
    if r:
        _check_room(surface, r, f"factors({r})")
    return _report(surface, maximise(surface, r), vcov)


def fit_chosen(surface: Surface, criterion: str, most: int | None, vcov: Vcov) -> FactorEstimate:
    units, periods = _free(surface)
    if most is None:
        # Near min(N, T) the last eigenvalues fall so fast that every criterion takes them.
        most = int(np.clip(min(units, periods) // 3, 1, _MOST_BY_DEFAULT))
    _check_room(surface, most + 1, f"Choosing among up to {most} factors")
    widest = maximise(surface, most)
    assert widest.point.components is not None
    table = criteria(widest.point.components.spectrum, units, periods, most)
    r = choose(table, criterion)
    found = _report(surface, widest if r == most else maximise(surface, r, [widest.point.x]), vcov)
    note = f"The number of factors, {r}, was chosen from 0 to {most} by {CRITERIA[criterion]}."
    if r == most:
        note += " That is the most allowed: compare criterion='gr', or raise max_factors."
        warn(note, InferenceWarning)
    return replace(found, common=replace(found.common, criteria=table), notes=(*found.notes, note))


def _check_distinct(surface: Surface, peak: Height) -> None:
    """Refuse a regressor of low rank whose coefficient drifts while a factor offsets it."""
    columns, left = surface.model.design.columns, peak.point.curvature.diagonal()
    for column, share in zip(columns, left, strict=False):
        if share < (1e-8 if peak.converged else 1e-4):
            raise ModelError(
                f"The estimated factors absorb {column.name!r}, so the likelihood has no peak. "
                + (
                    "Add fe(unit, time), or remove it with - 1."
                    if column.intercept
                    else "Remove it."
                )
            )


def _report(surface: Surface, peak: Height, vcov: Vcov) -> FactorEstimate:
    model, observed, panel = surface.model, surface.observed, surface.observed.panel
    _check_distinct(surface, peak)
    # Bai's (2009) D₀ leaves out terms that are noise when a factor is weak or superfluous.
    point = replace(peak.point, hessian=peak.point.curvature)
    correction, corrected = Correction(surface, point), model.correction == "auto"
    if correction.rows <= len(surface.to_values):
        raise ModelError("The common factors leave no degrees of freedom. Use fewer, or more data.")
    rows, r = correction.rows if corrected else panel.n_rows, correction.count
    point, found = correction.solve() if corrected else (point, height(surface, point, rows))
    matrix, name = covariance(correction, found, rows, vcov)
    values, residuals = surface.to_values @ point.x, _residuals(surface, point)
    boundary = tuple(model.parameters[j].name for j in on_boundary(surface, point.x))
    alerts = _alerts(peak.converged, found.converged, boundary)
    for message, category in alerts:
        warn(message, category)
    estimated = None if point.components is None else point.components.factors
    lost, units = len(observed.names) + r, panel.n_units - surface.by_time - r
    left = (observed.left - r).sum() * units // panel.n_units
    constant = panel.n_rows / 2 * (np.log(2 * np.pi / panel.n_rows) + 1)
    return FactorEstimate(
        model=model,
        method="Bias-corrected QML" if corrected else "QML",
        values=values,
        covariance=matrix,
        covariance_name=name,
        sigma2=point.ssr / rows,
        residuals=residuals,
        llf=None if corrected else float(peak.value - constant),
        converged=peak.converged and found.converged,
        boundary=boundary,
        notes=(*(message for message, _ in alerts), *observed.notes, *_notes(correction, vcov)),
        tests=dependence_tests(point.errors, observed, lost, model.seed),
        common=labelled(observed, _explained(surface, values, residuals), estimated),
        n_incidental=int(panel.n_rows - left),
    )


def _residuals(surface: Surface, point: Point) -> Floats:
    lag = surface.model.errors.weights
    return point.errors if lag is None else lag.solve(float(point.x[-1]), point.errors)


def _explained(surface: Surface, values: Floats, residuals: Floats) -> Floats:
    """The common component. Time effects take its mean, so that loadings sum to zero."""
    design, lag = surface.model.design, surface.model.lag
    k = len(design.columns)
    out = design.y - design.X @ values[:k] - residuals
    if lag is not None:
        out -= values[k] * lag.lag(design.y)
    if surface.by_time:
        out = (surface.grid(out) - surface.grid(out).mean(axis=1, keepdims=True)).ravel()
    return out


def _alerts(
    peaked: bool, solved: bool, boundary: tuple[str, ...]
) -> list[tuple[str, type[SpatialPanelWarning]]]:
    alerts: list[tuple[str, type[SpatialPanelWarning]]] = [
        (f"{name} is on the boundary of its range, where tests do not apply.", BoundaryWarning)
        for name in boundary
    ]
    if not peaked:
        message = "The search did not converge, so these are not the quasi-ML estimates."
        alerts.append((message, ConvergenceWarning))
    if not solved:
        message = (
            "The bias-corrected equations have no solution near the uncorrected estimate, so "
            "this is one step towards them, and some bias is left. The panel may be too short "
            "for so many factors, or the model near a unit root."
        )
        alerts.append((message, ConvergenceWarning))
    return alerts


def _notes(correction: Correction, vcov: Vcov) -> list[str]:
    model, notes = correction.surface.model, []
    if model.correction == "auto":
        notes.append(
            f"Loadings and effects leave {correction.rows:,.0f} degrees of freedom. The corrected "
            "estimates maximise no likelihood; correction='none' gives one."
        )
    if model.lag is not None and not vcov.model_based:
        notes.append(
            "Robust errors do not remove the bias that heteroskedasticity or omitted spatial "
            "correlation gives a QML estimate of lambda."
        )
    if any(not lag.exact for _, lag in correction.surface.spatial):
        notes.append("The log-determinant is approximate.")
    return notes
