"""Pesaran's (2006) common correlated effects (CCE) estimators, for slopes that differ by unit.

With M removing the averages, b_i = (X_i′MX_i)⁻¹X_i′My_i. The mean-group estimate is their mean
b̄, and the pooled one weights them by A_i = X_i′MX_i. Both variances come from the spread of the
b_i, and so hold under heteroskedasticity and serial or weak spatial correlation.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.factors.estimate import FactorEstimate, dependence_tests, labelled
from spatialpanel.estimators.factors.observed import Observed
from spatialpanel.estimators.factors.surface import Surface
from spatialpanel.estimators.sample import TOLERANCE
from spatialpanel.estimators.unitwise.regressions import (
    SPARE,
    UnitRegressions,
    jackknife,
    require_periods,
)


@dataclass(frozen=True, eq=False)
class CCEEstimate(FactorEstimate):
    reader = "cce"

    regressions: UnitRegressions = field(kw_only=True)  #: on the regressors less the averages


def fit_cce(surface: Surface, pooled: bool) -> FactorEstimate:
    model, observed, data = surface.model, surface.observed, surface.data
    design, panel, n = model.design, observed.panel, observed.panel.n_units
    regressions = _regressions(observed, data, 0, "Use fewer terms, or slopes='common'.")
    own, triangles = regressions.coefficients, regressions.R
    fitted, k, notes = own, own.shape[1], list(observed.notes)
    if model.correction == "auto" and design.dynamic:
        own = jackknife(panel, regressions, partial(_half, observed, data))
        notes.append("Each unit's slopes are corrected by the half-panel jackknife.")
    centre, spread = own.mean(axis=0), own - own.mean(axis=0)
    if pooled:
        # The regressors are orthonormal, so that the A_i sum to the identity.
        centre = data[:-1] @ data[-1]
        spread = n * (triangles.swapaxes(1, 2) @ triangles @ spread[..., None])[..., 0]
        fitted = np.broadcast_to(centre, own.shape)
    spread = spread @ surface.to_values.T
    residuals = data[-1] - np.einsum("ki,ik->i", data[:-1], fitted[panel.unit])
    slopes = (fitted @ surface.to_values.T)[panel.unit]
    common = labelled(observed, design.y - np.einsum("ik,ik->i", design.X, slopes) - residuals)
    names = [p.name for p in model.parameters]
    incidental = int(observed.ranks.sum()) + (0 if pooled else (n - 1) * k)
    lost = len(observed.names)
    exact = observed.left.max() <= k
    unit_slopes = pd.DataFrame(own @ surface.to_values.T, panel.units, names)
    unscaled = regressions.triangles.copy()
    unscaled[..., :k] = unscaled[..., :k] @ np.linalg.inv(surface.to_values)
    return CCEEstimate(
        model=model,
        method="Pooled CCE" if pooled else "Mean-group CCE",
        values=surface.to_values @ centre,
        covariance=spread.T @ spread / (n * (n - 1)),
        covariance_name="nonparametric, from the spread of the units' slopes (Pesaran)",
        sigma2=float(residuals @ residuals) / max(panel.n_rows - incidental - k, 1),
        residuals=residuals,
        notes=tuple(notes),
        tests=() if exact else dependence_tests(residuals, observed, lost, model.seed),
        common=replace(common, unit_slopes=unit_slopes),
        n_incidental=incidental,
        regressions=replace(regressions, triangles=unscaled),
    )


def _regressions(observed: Observed, data: Floats, spare: int, advice: str) -> UnitRegressions:
    panel, k = observed.panel, len(data) - 1
    needed = len(observed.names) + k + spare
    require_periods(panel, observed.left < k + spare, needed, advice, half=bool(spare))
    found, units = UnitRegressions.of(observed.wide(data), observed.left), panel.units
    # Over all units each regressor has length 1.
    sizes = np.abs(found.R.diagonal(axis1=1, axis2=2))
    if (flat := (sizes <= 10 * TOLERANCE / len(units) ** 0.5).any(axis=1)).any():
        raise ModelError(
            f"Within {units.name} {listing(units[flat])} a regressor is constant, or collinear "
            f"with the others and the averages, so it has no slope of its own there. {advice}"
        )
    return found


def _half(observed: Observed, data: Floats, keep: Booleans) -> UnitRegressions:
    advice = "The jackknife needs that. Use fewer lags in csa(), or pass correction='none'."
    half = replace(observed, keep=keep)
    return _regressions(half, half.remove(data), SPARE, advice)
