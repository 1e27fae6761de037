"""From the units' estimates b_i = β + δ_i + e_i to their mean β, where Cov δ_i = Δ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.unitwise.blocks import BlockMatrix, summed, transposed
from spatialpanel.estimators.unitwise.coefficients import UnitCoefficients
from spatialpanel.estimators.unitwise.regressions import UnitRegressions


@dataclass(frozen=True, eq=False)
class Pooled:
    mean: Floats
    covariance: Floats
    covariance_name: str
    dispersion: Floats  #: Δ
    units: UnitCoefficients
    notes: tuple[str, ...] = ()


def estimated(
    regressions: UnitRegressions,
    coordinates: Floats,
    precision: BlockMatrix,
    variances: Floats,
    skip: int,
) -> UnitCoefficients:
    """The coefficients at these coordinates. The first ``skip`` columns are fixed effects."""
    values, dof = (regressions.root @ coordinates)[..., 0], regressions.dof
    errors = variances * np.sqrt(2 / np.maximum(dof, 1))
    root = regressions.root[:, skip:]
    return UnitCoefficients(
        values[:, skip:], values[:, :skip], variances, errors, dof, root, precision
    )


def spreads(units: UnitCoefficients) -> tuple[Floats, Floats]:
    """The sample covariance S of the b_i, and Swamy's unbiased estimate of Δ.

    With V_ij = Cov(e_i, e_j), E S = Δ + (Σ_i V_ii − Σ_ij V_ij / N)/(N − 1).
    """
    count, centred = len(units.values), units.values - units.values.mean(axis=0)
    S = centred.T @ centred / (count - 1)
    return S, S - (units.own.mean(axis=0) - units.of_mean) * count / (count - 1)


def mean_group(units: UnitCoefficients, correlated: bool) -> Pooled:
    """The plain mean (Pesaran and Smith 1995), whose variance is S/N.

    That leaves out V_ij for i ≠ j. If the errors are ``correlated``, the variance is Δ/N plus
    that of the mean error, with any negative part of Δ set to zero.
    """
    (S, unbiased), count = spreads(units), len(units.values)
    metric = units.own.mean(axis=0) + S
    scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
    sizes, vectors = linalg.eigh(unbiased / scale, metric / scale + 1e-12 * np.eye(len(S)))
    back = np.linalg.inv(vectors)
    dispersion = (back.T * np.maximum(sizes, 0.0)) @ back * scale
    covariance, name = S / count, "nonparametric, from the spread of the units' coefficients"
    if correlated:
        covariance = dispersion / count + units.of_mean
        name += " and the correlation of their errors"
    return Pooled(units.values.mean(axis=0), covariance, name, dispersion, units)


def swamy(regressions: UnitRegressions, coordinates: Floats, units: UnitCoefficients) -> Pooled:
    """GLS with the weights (Δ + V)⁻¹ (Swamy 1970), and the best linear predictors of β + δ_i.

    Both minimise (c − ĉ)′H(c − ĉ) + Σ_i ‖U_i c_i − γ‖², where Δ = LL′, U_i = L⁻¹K_i and β = Lγ.
    These are the mixed-model equations, which are as sparse as H.
    """
    H, K, count = units.precision, units.root, len(units.values)
    assert H is not None and K is not None
    dispersion, L, notes = _dispersion(units)
    U = linalg.solve_triangular(L, np.eye(len(L)), lower=True) @ K
    M = H.plus(transposed(U) @ U)
    pull, alone = M.solve(transposed(U)), M.solve(H.times(coordinates))
    information = count * np.eye(len(L)) - (U @ pull).sum(axis=0)
    half = np.linalg.inv(np.linalg.cholesky(information)).T
    centre = half @ half.T @ summed(transposed(U), alone)
    predicted = estimated(
        regressions, alone + pull @ centre, M, units.variances, units.levels.shape[1]
    )
    predicted = replace(predicted, shared=K @ pull @ half)
    covariance = L @ half @ (L @ half).T
    return Pooled((L @ centre)[:, 0], covariance, "Swamy's GLS", dispersion, predicted, notes)


def _dispersion(units: UnitCoefficients) -> tuple[Floats, Floats, tuple[str, ...]]:
    """Δ, its Cholesky factor, and a note if it is not the unbiased estimate."""
    S, unbiased = spreads(units)
    note = (
        "The unbiased estimate of the coefficients' covariance is not positive definite, so the "
        "sample covariance of the units' estimates is used, which is too large."
    )
    for dispersion, notes in ((unbiased, ()), (S, (note,))):
        try:
            L = np.asarray(np.linalg.cholesky(dispersion), dtype=float)
        except np.linalg.LinAlgError:
            continue
        if len(units.values) > len(S) and (L.diagonal() ** 2 > 1e-13 * S.diagonal()).all():
            return dispersion, L, notes
    raise ModelError(
        f"Swamy's estimator needs the covariance of {len(S)} coefficients, and the estimates of "
        f"these {len(units.values):,} units do not span it. Use fewer terms, more units, or "
        "RandomCoefficients('mean-group')."
    )
