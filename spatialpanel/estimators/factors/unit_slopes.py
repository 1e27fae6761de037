"""Pesaran's (2006) common correlated effects (CCE) estimators, for slopes that differ by unit.

With M removing the averages, b_i = (X_i′MX_i)⁻¹X_i′My_i. The mean-group estimate is their mean
b̄, and the pooled one weights them by A_i = X_i′MX_i. Both variances come from the spread of the
b_i, and so hold under heteroskedasticity and serial or weak spatial correlation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.factors.estimate import FactorEstimate, dependence_tests, labelled
from spatialpanel.estimators.factors.observed import Observed
from spatialpanel.estimators.factors.surface import Surface
from spatialpanel.estimators.sample import TOLERANCE

#: The degrees of freedom that each half needs: with fewer, its slopes may have no variance.
_SPARE = 3


def fit_cce(surface: Surface, pooled: bool) -> FactorEstimate:
    model, observed, data = surface.model, surface.observed, surface.data
    design, panel, n = model.design, observed.panel, observed.panel.n_units
    own, triangles = _regressions(observed, data, 0, "Use fewer terms, or slopes='common'.")
    fitted, k, notes = own, own.shape[1], list(observed.notes)
    if model.correction == "auto" and any(column.dynamic for column in design.columns):
        own = _jackknife(observed, data, own)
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
    return FactorEstimate(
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
    )


def _regressions(
    observed: Observed, data: Floats, spare: int, advice: str
) -> tuple[Floats, Floats]:
    """Each unit's slopes, and the triangle of its regressors."""
    k, units = len(data) - 1, observed.panel.units
    if (short := observed.left < k + spare).any():
        raise ModelError(
            f"A regression for each unit needs {len(observed.names) + k + spare} periods"
            f"{' in each half of its series' if spare else ''}, which {units.name} "
            f"{listing(units[short])} lack. {advice}"
        )
    r = np.asarray(np.linalg.qr(observed.wide(data), mode="r"))[:, :k]
    # Over all units each regressor has length 1.
    flat = (np.abs(r.diagonal(axis1=1, axis2=2)) <= 10 * TOLERANCE / len(units) ** 0.5).any(axis=1)
    if flat.any():
        raise ModelError(
            f"Within {units.name} {listing(units[flat])} a regressor is constant, or collinear "
            f"with the others and the averages, so it has no slope of its own there. {advice}"
        )
    return np.linalg.solve(r[..., :k], r[..., k:])[..., 0], r[..., :k]


def _jackknife(observed: Observed, data: Floats, whole: Floats) -> Floats:
    """Each unit's slopes, extrapolated from its two halves (Chudik and Pesaran 2015).

    Their 2b − (b₁ + b₂)/2 supposes a bias in 1/T. It is nearer to 1/(T − m) with m observed
    factors, which each half loses in full, so their weights would overshoot.
    """
    panel = observed.panel
    seen = observed.wide(np.ones((1, panel.n_rows)))[..., 0].cumsum(axis=1)
    first = (2 * seen <= seen[:, -1:])[panel.unit, panel.period]
    advice = "The jackknife needs that. Use fewer lags in csa(), or pass correction='none'."
    halves = [replace(observed, keep=keep) for keep in (first, ~first)]
    parts = np.mean([_regressions(h, h.remove(data), _SPARE, advice)[0] for h in halves], axis=0)
    ratio = np.mean([observed.left / half.left for half in halves], axis=0)
    return whole + (whole - parts) / (ratio[:, None] - 1.0)
